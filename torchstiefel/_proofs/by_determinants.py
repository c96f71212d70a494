"""The second test for global optimality, in closed form, for real W with k < m.

It shows that q(D) = tr(DᵀAD) − tr(DᵀDΛ) is nonnegative for every D that makes W + D feasible, which
proves that a stationary W is a global minimum.

Let N complete W to an orthonormal basis in which NᵀAN = diag(a), and put ν = min a, e = a − ν and
F = NᵀAW. For a parameter d > 0, called the width, diagonalise S = WᵀAW − Λ − Fᵀdiag(e/(e + d)²)F,
with eigenvalues s. In that basis let Γ = Fᵀdiag(d/(e + d))²F and Kᵢⱼ = 1/(sᵢ + sⱼ). With ∘ for the
entrywise product, the test passes if s > 0 and

    T = νI − Λ − K∘Γ − Diag(K diag Γ) ≻ 0.

The derivation is our own, and is in docs/proofs.md. It bounds a nuclear norm by an integral of
log-determinants.
"""

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import diagonal, identity, indices

# Every width gives a valid test. These are tried in turn, as multiples of ν − λmax(Λ), which is an
# upper bound on T's lowest eigenvalue. Two more would prove only 0.1% more of the benchmark's
# problems.
_WIDTHS = (1.0, 0.3)


def holds(A: Tensor, W: Tensor, multiplier: Tensor, rounding: Tensor) -> Tensor:
    """Flags for the items that pass the test.

    `rounding` is the rounding error of A's eigenvalues. It is added to each width, and must be
    positive.
    """
    count, m, k = W.shape
    N = factorisations.qr(W, mode="complete").Q[..., k:]
    a, basis = factorisations.eigh(N.mT @ A @ N)
    AW, lowest = A @ W, a[:, :1, None]
    F, above = (N @ basis).mT @ AW, a[..., None] - lowest
    S, margin = W.mT @ AW - multiplier, lowest * identity(k, W) - multiplier
    room = factorisations.eigvalsh(margin)[:, :1, None]
    is_proven = torch.zeros(count, dtype=torch.bool, device=W.device)
    for width in _WIDTHS if m > k + 1 else _WIDTHS[:1]:  # with one row, e = 0 and d cancels
        i = indices(~is_proven & (room.view(-1) > 0))
        if len(i):
            s, T = lower_bound(S[i], F[i], above[i], margin[i], width * room[i] + rounding[i])[:2]
            is_proven[i] = (s[:, 0] > 0) & (factorisations.cholesky_ex(T).info == 0)
    return is_proven


def lower_bound(
    S: Tensor, F: Tensor, above: Tensor, margin: Tensor, width: Tensor
) -> tuple[Tensor, Tensor, Tensor]:
    """Return s, T, and the eigenvectors of the module's S, which are the basis that T is in.

    In the module's notation, the arguments are WᵀAW − Λ, F, e, νI − Λ and d. If s > 0, then
    q(V − W) ≥ tr(T(I − WᵀVVᵀW)) for every feasible V, with W's columns in that basis.
    """
    moved = F * above.sqrt() / (above + width)
    s, basis = factorisations.eigh(S - moved.mT @ moved)
    kept = F * (width / (above + width)) @ basis
    gram, K = kept.mT @ kept, 1 / (s[:, :, None] + s[:, None])
    T = basis.mT @ margin @ basis - K * gram - (K @ diagonal(gram))[..., 0].diag_embed()
    return s, T, basis
