"""The problem and its solution, and the geometry of the Stiefel manifold at a point.

The problem is to minimise f(W) = tr(WᴴAW) − 2 Re tr(WᴴB) over the m×k matrices with WᴴW = I, for a
Hermitian A. The manifold has the metric ⟨X, Y⟩ = Re tr(XᴴY) of the space that it is embedded in.
With herm(X) = (X + Xᴴ)/2 and skew(X) = (X − Xᴴ)/2, the files here share this notation:

    G = AW − B       half the Euclidean gradient,
    Λ = herm(WᴴG)    the Lagrange multiplier of the constraint,
    R = G − WΛ       half the Riemannian gradient, which is called the residual.

An item is one problem of a batch. Tensors have the shape (count, ·, ·), and a number for each item
is usually (count, 1, 1). A turn is a tangent vector WΩ with Ω skew-Hermitian, which rotates W's
columns within their span. A is dense, or written out, if its entries are stored as a matrix. The
accuracy promise is that of docs/accuracy.md.

The data that the solvers take and return:

- problem.py has `Problem`, a validated batch in the caller's units.
- scaled.py has `ScaledProblem`, the shifted and scaled form that iterations work on, and their
  stopping rule.
- solution.py has `Solution` and the status codes.

First-order geometry:

- stiefel.py has the projection onto the tangent space, the retraction and the default start.
- graded.py measures stationarity when the rows of A differ greatly in size.
- cone.py adds the direction in which W grows, for fits with a free scale.

The Hessian, in two forms:

- hessian.py is the model on the whole tangent space, for the trust-region method and for singular
  Hessians. preconditioner.py is its constraint preconditioner.
- reduced_hessian.py eliminates the turns, for Newton's method and for derivatives. eigenbases.py
  gives it coordinates that suit many columns.
- deflation.py preconditions either form when A is large.

Global optimality:

- certificate.py is the first test of docs/proofs.md. The other two are in _proofs/.
- low_modes.py finds the lowest eigenpairs of that test's matrix when A is large, for the test
  itself and for deflation.py.
"""
