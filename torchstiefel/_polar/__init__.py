"""The polar factor of a batch of matrices, and its derivatives.

An m×k matrix M with m ≥ k has a polar decomposition M = QH, in which QᴴQ = I and H is Hermitian
positive semidefinite. In terms of the thin SVD M = USVᴴ,

    Q = UVᴴ,    H = VSVᴴ = (MᴴM)^(1/2).

The polar factor Q is a nearest matrix to M with orthonormal columns, and it maximises Re tr(QᴴM)
over the Stiefel manifold. It is unique if M has full column rank. See Higham, Functions of Matrices
(2008), chapter 8. With `rotation`, M is real and square and det Q = 1 is required, which may mean
changing the sign of the singular pair with the smallest value.

No one algorithm is fastest at every size and accurate at every condition number, so choice.py
selects among three:

- Small matrices go to a fused Jacobi kernel (_backends/kernels/polar.h), since torch's overhead
  would exceed the arithmetic.
- Large, well-conditioned matrices go to by_products.py, which uses only matrix products, as they
  run much faster than an eigendecomposition. spectral_bounds.py bounds the singular values,
  newton_schulz.py computes Q, and lyapunov.py solves the equation for its derivative. A CPU kernel
  of the same algorithm also takes a single matrix of moderate size.
- All others go to decomposition.py, which uses the eigendecomposition of MᴴM and falls back on an
  SVD for ill-conditioned items. It handles any rank and scale.

The solvers call `choice.polar`, which uses only the first and the last of these. Two more
algorithms have one use each. retraction.py restores a nearly orthonormal matrix after a step of an
optimiser, without waiting for the device. for_onnx.py is a fixed sequence of products for export to
ONNX, which has no factorisations.

The derivatives are in three layers. derivative.py has the formulas, operators.py registers the
decomposition and its first derivative as torch operators, and rules.py connects those to autograd
and torch.func. rules_dynamo.py makes the result traceable by torch.compile.
"""
