"""The solvers for the quadratic problem on the Stiefel manifold.

For a Hermitian m×m matrix A and an m×k matrix B, the problem is to

    minimise f(W) = tr(WᴴAW) − 2 Re tr(WᴴB)   subject to   WᴴW = I.

Throughout this package, G = AW − B is half the Euclidean gradient and Λ = herm(WᴴG) is the Lagrange
multiplier. The residual R = G − WΛ is half the Riemannian gradient, and half the Riemannian Hessian
is the tangent part of X ↦ AX − XΛ. A tangent vector WΩ, with Ω skew-Hermitian, is called a turn: it
rotates the columns of W within their span. ε is the machine epsilon, and the widest type is double
precision wherever the device and A support it. An item is one problem of a batch.

There can be several local minima, so a solve has four layers. From the outside in:

1. solve.py removes any basis or linear constraint from the problem.
2. verification.py runs the search, and then makes sure that each converged W is as accurate as
   promised, which a small residual alone does not show.
3. search.py looks for the global minimum. It restarts the items that fail the test for global
   optimality (_manifold/certificate.py), from the points of starts.py and relaxation.py.
   closed_form.py solves for a rotation or a wide W, which needs no search.
4. A `Method` (method.py) descends to a local minimum. gpi.py is the paper's generalized power
   iteration, with its α from shift.py. auto.py is the default method.

The default method passes each item through these iterations until one of them finishes it:

- riemannian_cg.py, Riemannian conjugate gradients;
- subspace/, a preconditioned sequential subspace method for a large A;
- span_newton.py, a trust-region method on the Grassmann manifold for many columns;
- trust_region.py, a Riemannian trust-region method for whatever is left.

Each of them is an `Iteration`, which loop.py runs on a batch. options.py holds the caller's
options, and host.py moves the last few items of a batch from a GPU to the CPU.

Three files work near a minimum that has been found. newton.py refines ("polishes") W by Newton's
method, and solves the linear system in the Hessian that derivatives need. irregular.py does both
where the Hessian is singular or nearly so. minimum.py combines the two for certificates and
derivatives.

Two related problems have solvers of their own. free_scale/ optimises a scalar factor together with
W, and orthogonal_iteration.py finds a dominant eigenspace.
"""
