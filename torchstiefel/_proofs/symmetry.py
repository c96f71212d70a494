"""Whether a reflection of W leaves the objective unchanged, so that minima tie in pairs.

The reflection W(I − 2vvᵀ) does so if Bv = 0. The reflection (I − 2uuᵀ)W does so if Au = λu and
Bᵀu = 0, that is, if the rows of [A − λI, B] are dependent. The latter is the Popov–Belevitch–Hautus
test for a pair (A, B) that is not controllable. Least-squares data with a null space have λ = 0.
"""

import math

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import column_norms, identity, indices, norm, ratio
from torchstiefel._manifold.scaled import ScaledProblem


def has_mirror(problem: ScaledProblem, A: Tensor) -> Tensor:
    """Flags for the items with such a symmetry, to within rounding. A is the problem's matrix."""
    B, (_, m, k) = problem.B, problem.B.shape
    noise = math.sqrt(m) * problem.roundoff
    # Adding BBᵀ keeps u and λ, and moves away the other eigenvalues that were equal to λ.
    values, Q = factorisations.eigh(A + ratio(B, problem.b_norm) @ B.mT)
    likeliest = values.unsqueeze(1).take_along_dim(column_norms(B.mT @ Q).argmin(-1, True), -1)
    # For a graded A the computed λ is too rough, so the caller's zero is tried as well.
    found = torch.zeros_like(likeliest, dtype=torch.bool)
    for value in (likeliest, -problem.shift / problem.scale):
        rows = torch.cat([A - value * identity(m, A), B], -1)
        sizes = column_norms(rows.mT).mT
        # Each row gets unit length, so that a row that is merely small is not taken for a null one.
        rows = torch.where(sizes > noise * norm(rows), rows / sizes, 0.0)
        found |= _has_dependent_rows(rows, noise)
    return found | _has_dependent_rows(rows[..., -k:].mT, noise)


def _has_dependent_rows(X: Tensor, noise: float) -> Tensor:
    """Whether the least singular value of a wide X is at most `noise` times its norm."""
    # A Cholesky factorisation of the Gram matrix clears most items far more cheaply than an SVD.
    size = norm(X)
    gram = X @ X.mT - noise * size**2 * identity(X.shape[1], X)
    flags = factorisations.cholesky_ex(gram).info > 0
    if len(i := indices(flags)):
        flags[i] = factorisations.svdvals(X[i])[:, -1] <= noise * size[i].view(-1)
    return flags.view_as(size)
