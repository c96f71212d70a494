"""A preconditioned sequential subspace method, the stage of method="auto" for a large, hard A.

As in arXiv 2404.13301, each step restricts W to a small subspace. With an orthonormal basis V of
that subspace and W = Vy, it solves the same kind of problem in few dimensions:

    minimise tr(yᴴHy) − 2 Re tr(yᴴVᴴB)   subject to   yᴴy = I,   where H = VᴴAV.

The subspace is that of LOBPCG (_linalg/block_basis.py). It is spanned by a block X, the block's
last step and its preconditioned residuals. X spans both W and approximations to the lowest
eigenvectors of A.

If B is small, the solution lies near those eigenvectors, whose eigenvalues may have tiny gaps, and
rotating W's columns within their span meets almost no curvature. Both causes of ill-conditioning
are confined to the small problem, where a second-order method deals with them cheaply.

- iteration.py updates the subspace, chooses the preconditioner's shifts and decides when to stop.
- small_problem.py solves the problem within the subspace.
- stage.py connects the iteration to auto.py, keeps each item's block for its restarts, and tests
  the answer for optimality within that block.
"""
