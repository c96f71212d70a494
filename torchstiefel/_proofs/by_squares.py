"""The third test for global optimality, a search for a sum of squares, for real W with k < m.

It shows that q(D) = tr(DᵀAD) − tr(DᵀDΛ) is nonnegative for every D that makes V = W + D feasible.
For any k×m matrix U and symmetric k×k matrix Ψ, and with Z = U + ΨWᵀ, such a D satisfies

    ½‖DU + UᵀDᵀ + VΨVᵀ − WΨWᵀ‖² = ‖DZ‖² + tr(UDUD) − tr(DᵀW(Z + U)DΨ).

The left side is a square, and the right side is a quadratic form in D. Subtract a few such forms
from q, and let M be the matrix of what remains. If M is positive definite, then q ≥ 0 for feasible
V, however the multipliers U and Ψ were found. L-BFGS searches for them by raising M's lowest
eigenvalues.

The multipliers are a low-rank part of the dual of the Kron relaxation of Burer and Park (2024),
doi 10.1007/s10957-023-02168-6. docs/proofs.md has the derivation.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, identity, indices, inner, norm, ratio
from torchstiefel._linalg.lbfgs import LBFGS
from torchstiefel._linalg.precision import ROUNDING, epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random

# The number of squares. With fewer the search fails more often, and more only cost time.
_SQUARES = 4
# The search tries to raise all of M's eigenvalues to a margin. A wide margin is reached in few
# steps, but a narrow one is attainable more often. Each round is a margin and its fraction of the
# steps.
_ROUNDS = ((3e-2, 0.2), (3e-3, 0.3), (1e-4, 0.5))
# Each step is an eigendecomposition of M. An item gets _MOST_STEPS steps if M's order is at most
# _FULL_ORDER. Above that it gets as many as cost the same, which is a few seconds. If that would be
# fewer than _LEAST_STEPS, the search is not tried.
_MOST_STEPS, _FULL_ORDER, _LEAST_STEPS = 200, 320, 20
# The spread of Λ's eigenvalues is reduced to this multiple of the size of B, since that is the
# scale which the squares have to resolve.
_SPREAD = 3
# In `merged`, ν is lowered from the least eigenvalue of the merged block by this fraction of its
# distance to A's least eigenvalue outside W's span. Lowering it less would make the Schur
# complement subtract more from the rows that are kept.
_LOWERING = 0.9


def kept_rows(k: int) -> int:
    """The number of directions that `merged` keeps: W's span and k + 2 more of least curvature."""
    return 2 * k + 2


def order(m: int, k: int) -> int:
    """The order of M, the matrix that must be positive definite."""
    return min(m, kept_rows(k) + 1) * k


def steps_allowed(m: int, k: int) -> int:
    """The most steps of L-BFGS for one item, or 0 if M is too large to try."""
    steps = int(_MOST_STEPS * min(1.0, (_FULL_ORDER / order(m, k)) ** 3))
    return steps if steps >= _LEAST_STEPS else 0


def holds(
    A: Tensor, W: Tensor, multiplier: Tensor, tie: Tensor, advance: Callable[[int, int], None]
) -> Tensor:
    """Flags for the items for which the search finds multipliers that make M positive definite.

    Eigenvalues of A and Λ that are within `tie` of each other count as equal. `advance` reports
    progress, and is called with the numbers of items and of steps that have just been finished.
    """
    count, m, k = W.shape
    form, steps = Form.of(A, W, multiplier, tie), steps_allowed(m, k)
    size = _SQUARES * k * (form.W.shape[-2] + k)
    x = (pseudo_random(size, 1, W, draw=105).mT * k**0.5 / 2).expand(count, 1, size)
    index = torch.arange(count, device=W.device)
    is_proven = torch.zeros_like(index, dtype=torch.bool)
    for margin, share in _ROUNDS:
        state = LBFGS.at(x)
        for _ in range(int(share * steps)):
            x = state.trial()
            M, pull_back = form.matrix(x)
            values, vectors = factorisations.eigh(M.nan_to_num(0, 0, 0))
            terms = values[:, -1] + x.square().sum((1, 2))
            is_definite = values[:, 0] > ROUNDING * epsilon(M.dtype) * M.shape[-1] ** 0.5 * terms
            # The loss is half the squared distance of M from the set of matrices ⪰ margin·I.
            short = (margin - values[:, None]).clamp(min=0)
            gradient = -pull_back((vectors * short) @ vectors.mT)
            state = state.updated(x, inner(short, short) / 2, gradient)
            is_proven[index], left = is_definite, indices(~is_definite)
            advance(len(index) - len(left), 1)
            if not len(left):
                return is_proven
            if len(left) < len(index):
                index, state, form = index[left], state.take(left), form.take(left)
        x = state.x
    advance(len(index), 0)
    return is_proven


class Form(NamedTuple):
    """The quadratic form q, prepared for the search.

    Each field is (count, 1, ·, ·), so that it broadcasts over the squares. The validity of a proof
    depends only on the first four fields, and on `rows` excluding the merged row.

    The last three fields restrict the multipliers. If W belongs to a continuous family of equally
    good minima, then q is zero on that family, and no proof exists unless every square is zero on
    it too. The restrictions make sure of that.
    """

    A: Tensor
    W: Tensor
    multiplier: Tensor
    weights: Tensor  # a column that scales D's rows, so that stiff ones do not dominate
    rows: Tensor  # the projector on the rows that U may touch
    columns: Tensor  # the projector on the eigenvectors of Λ whose eigenvalue A shares
    block: Tensor  # Ψ's block on those columns must be a multiple of this, which has norm 1

    @staticmethod
    def of(A: Tensor, W: Tensor, multiplier: Tensor, tie: Tensor) -> Form:
        """Build a form that is a lower bound on q for feasible points, up to a positive factor.

        These are the three preparations in docs/proofs.md: rows are merged, the spread of Λ is
        reduced, and the rows of D are scaled.
        """
        _, m, k = W.shape
        values, basis = factorisations.eigh(multiplier)
        top = values[:, -1:, None]
        A, W, values = A - top * identity(m, A), W @ basis, values[:, None] - top
        size = norm(W.mT @ A @ W - values * identity(k, A)) / k**0.5 + tie
        if m > kept_rows(k) + 1:
            A, W = merged(A, W, A - (W * values) @ W.mT)
        eye = identity(A.shape[-1], A)
        # If A shares an eigenvalue with Λ, rotating W within that eigenspace of A leaves the
        # objective unchanged.
        a, vectors = factorisations.eigh(A)
        is_shared = (a[..., None] - values).abs() <= tie
        free = (vectors * is_shared.any(2)[:, None]) @ vectors.mT
        columns = is_shared.any(1, keepdim=True).to(A.dtype)
        block = _pseudo_inverse((W * columns).mT @ free @ (W * columns))
        rows = eye - free
        if len(eye) < m:
            rows[:, -1], rows[:, :, -1] = 0, 0
        # Replacing A by A + WTWᵀ and Λ by Λ + T, for any T ⪰ 0, can only lower q. This is
        # inequality (3) of docs/proofs.md.
        lift = (-values - _SPREAD * size).clamp(min=0) * (1 - columns)
        A, values = (A + (W * lift) @ W.mT) / size, (values + lift) / size
        c, basis = factorisations.eigh(A - (W * values) @ W.mT)
        parts = (
            basis.mT @ A @ basis, basis.mT @ W, values[:, 0].diag_embed(),
            (c.abs() + 1).rsqrt()[..., None], basis.mT @ rows @ basis, columns[:, 0].diag_embed(),
            block * ratio(torch.ones_like(size), norm(block)),
        )  # fmt: skip
        return Form(*(part[:, None] for part in parts))

    def take(self, index: Tensor) -> Form:
        return Form(*(part[index] for part in self))

    def multipliers(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The U and Ψ of each square, which are linear functions of the search's variables x."""
        count, _, m, k = self.W.shape
        U, Psi = x.reshape(count, -1, k, m + k).split([m, k], -1)
        Psi = self._allowed(Psi)
        return (U - self.columns @ (U + Psi @ self.W.mT)) @ self.rows, Psi

    def matrix(self, x: Tensor) -> tuple[Tensor, Callable[[Tensor], Tensor]]:
        """Return M for the variables x, and the function G ↦ ∇ₓ⟨M, G⟩ for symmetric G.

        M is the matrix of q minus the squares, as a quadratic form in the entries of D/weights.
        """
        (count, _, m, k), W, weights = self.W.shape, self.W, self.weights
        U, Psi = self.multipliers(x)
        Z, scaled, outer = U + Psi @ W.mT, U * weights.mT, weights * weights.mT
        # Apart from tr(UDUD), the form is a sum of terms tr(Dᵀ·left·D·right).
        minus_one = -identity(m, W).expand_as(self.A)
        left = torch.cat([self.A, minus_one, hermitian(W @ (Z + U))], 1) * outer
        shifted = self.multiplier + (Z @ Z.mT).sum(1, keepdim=True)
        right = torch.cat([identity(k, W).expand_as(shifted), shifted, Psi], 1)
        M = torch.einsum("nrab,nrij->naibj", left, right)
        M = M - torch.einsum("nrja,nrib->naibj", scaled, scaled)

        def pull_back(G: Tensor) -> Tensor:
            # `in_z` is the gradient in Z, and so on. `in_sum` is the gradient in Z + U.
            G = G.view(count, m, k, m, k)
            in_right = torch.einsum("naibj,nrab->nrij", G, left[:, 1:])
            in_sum = W.mT @ (torch.einsum("naibj,nrij->nrab", G, Psi) * outer)
            in_z = 2 * in_right[:, :1] @ Z + in_sum
            crossed = torch.einsum("naibj,nrib->nrja", G, scaled) * weights.mT
            in_u = (in_z + in_sum - 2 * crossed) @ self.rows
            in_psi = self._allowed((in_z - self.columns @ in_u) @ W + in_right[:, 1:])
            return torch.cat([in_u - self.columns @ in_u, in_psi], -1).reshape(count, 1, -1)

        return M.reshape(count, m * k, m * k), pull_back

    def _allowed(self, X: Tensor) -> Tensor:
        """The orthogonal projection of X onto the symmetric Ψ that `block` allows."""
        return hermitian(X - self.columns @ X @ self.columns + inner(X, self.block) * self.block)


def merged(A: Tensor, W: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
    """A and W in new coordinates, with one last row that stands for all the directions not kept.

    The directions kept are W's span and the lowest eigenvectors of `curvature`. In a basis that
    begins with them, let A = [[A₁, Gᵀ], [G, A₂]] and take ν < λmin(A₂). Then A is bounded below by
    the block-diagonal matrix of the Schur complement A₁ − Gᵀ(A₂ − νI)⁻¹G and νI. The result is that
    matrix, with νI reduced to a single entry.
    """
    k = W.shape[-1]
    kept = kept_rows(k)
    weakest = factorisations.eigh(curvature)[1][..., : kept - k]
    Q = factorisations.qr(torch.cat([W, weakest], -1), mode="complete").Q
    A = Q.mT @ A @ Q
    a, basis = factorisations.eigh(A[:, kept:, kept:])
    lead = (a[:, :1] - factorisations.eigvalsh(A[:, k:, k:])[:, :1]).clamp(min=0)
    drop = _LOWERING * lead + ROUNDING * epsilon(A.dtype) * norm(A)[:, 0]
    moved = basis.mT @ A[:, kept:, :kept] * (a - a[:, :1] + drop).rsqrt()[..., None]
    small = pad(A[:, :kept, :kept] - moved.mT @ moved, (0, 1, 0, 1))
    small[:, -1, -1:] = a[:, :1] - drop
    return small, pad(Q[..., :kept].mT @ W, (0, 0, 0, 1))


def _pseudo_inverse(gram: Tensor) -> Tensor:
    """The pseudo-inverse of a symmetric matrix with eigenvalues in [0, 1], cut off at √ε."""
    values, vectors = factorisations.eigh(gram)
    inverses = torch.where(values > epsilon(gram.dtype) ** 0.5, 1 / values, 0.0)
    return (vectors * inverses[:, None]) @ vectors.mT
