"""A constraint preconditioner for the tangent space, from the weighted metric Σ Dᵢⱼ|Xᵢⱼ|².

The positive weights D approximate the Hessian by a diagonal matrix, and the linearised constraint
herm(WᴴZ) = 0 is kept exactly. See Keller, Gould and Wathen (2000), doi 10.1137/S0895479899351805.
With division taken entry by entry, the preconditioner maps X to

    Z = (X − WS)/D,    where the Hermitian S solves herm(Wᴴ((WS)/D)) = herm(Wᴴ(X/D)).

In this metric the normal directions are (WS)/D for Hermitian S. If D is close to the Hessian, a
correction along them moves W mostly where the curvature is low, which the ordinary orthogonal
projection does not. So they are also used to return to the manifold after a step.
"""

from functools import lru_cache

import torch
from torch import Tensor

from torchstiefel._linalg import factorisations
from torchstiefel._linalg.algebra import hermitian, identity, norm
from torchstiefel._linalg.precision import epsilon

# Weights that differ between columns need a dense linear system for S. It is cheap with up to the
# first number of unknowns, and still feasible with up to the second.
_FEW_UNKNOWNS, _MAX_UNKNOWNS = 640, 5120
# `restore` converges linearly. It continues while a step leaves at most this fraction of ‖YᴴY − I‖.
# The limit on its steps is enough to gain all the digits available when convergence is fast.
RESTORE_RATE, RESTORE_STEPS = 0.8, 24


def unknowns(W: Tensor) -> int:
    """The number of real constraints in WᴴW = I."""
    k = W.shape[-1]
    return k * k if W.is_complex() else k * (k + 1) // 2


def can_weigh_columns(W: Tensor, at_any_cost: bool = True) -> bool:
    """Whether weights may differ by column: if feasible with `at_any_cost`, else only if cheap."""
    return unknowns(W) <= (_MAX_UNKNOWNS if at_any_cost else _FEW_UNKNOWNS)


class Preconditioner:
    """The preconditioner at W for the weights D.

    D is (count, m, k), or (count, m, 1) if the weights depend on the row alone.
    """

    def __init__(self, W: Tensor, D: Tensor) -> None:
        self.W, self.inverse = W, D.reciprocal()
        by_row = D.shape[-1] == 1
        self._solve = (_RowSystem if by_row else EntrySystem)(W, self.inverse)

    def multiplier(self, X: Tensor) -> Tensor:
        """The Hermitian S for which (X − WS)/D is tangent."""
        return self._solve(torch.bmm(self.W.mH, X * self.inverse))

    def precondition(self, X: Tensor) -> tuple[Tensor, Tensor]:
        """Return X − WS and the tangent vector (X − WS)/D, as `conjugate_gradients` needs them."""
        X = torch.baddbmm(X, self.W, self.multiplier(X), alpha=-1)
        return X, X * self.inverse

    def restore(self, Y: Tensor, goal: Tensor) -> Tensor:
        """Move Y, which is near W, along the normal directions until ‖YᴴY − I‖ is below `goal`.

        This is Newton's method for YᴴY = I, with the Jacobian fixed at W. An item stops early if it
        converges too slowly, so the result still has to be retracted.
        """
        eye = identity(Y.shape[-1], Y)
        defect = torch.baddbmm(eye, Y.mH, Y, beta=-1)
        error = norm(defect)
        going = error > goal
        for _ in range(RESTORE_STEPS):
            if not going.any():
                break
            trial = torch.addcmul(
                Y, torch.bmm(self.W, self._solve(defect)), self.inverse, value=-0.5
            )
            defect = torch.baddbmm(eye, trial.mH, trial, beta=-1)
            error, before = norm(defect), error
            going &= error < RESTORE_RATE * before
            Y = torch.where(going, trial, Y)
            going &= error > goal
        return Y


class _RowSystem:
    """The system for S when the weights depend on the row alone.

    It is then the Lyapunov equation herm(KS) = herm(M) with K = Wᴴ(W/D), which is solved in K's
    eigenbasis.
    """

    def __init__(self, W: Tensor, inverse: Tensor) -> None:
        values, self.basis = factorisations.eigh(torch.bmm(W.mH, W * inverse))
        values = torch.maximum(values, values[:, -1:] * epsilon(W.dtype))
        self.weights = 2 / (values[:, :, None] + values[:, None, :])

    def __call__(self, M: Tensor) -> Tensor:
        V = self.basis
        return hermitian(V @ ((V.mH @ hermitian(M) @ V) * self.weights) @ V.mH)


class EntrySystem:
    """The system herm(Wᴴ((WS)/D)) = herm(M) for S, when each entry has its own weight.

    Its matrix is formed in the real coordinates of the Hermitian S, and factorised by Cholesky's
    method. `inverse` is 1/D.
    """

    def __init__(self, W: Tensor, inverse: Tensor) -> None:
        count, _, k = W.shape
        self.size = size = unknowns(W)
        # The index tensors are cached only in inference mode, where they are sure to be plain
        # tensors that are safe to keep between calls.
        make = _coordinates if torch.is_inference_mode_enabled() else _coordinates.__wrapped__
        self.where, self.sign, places, signs = make(k, W.dtype, W.device)
        # Column j of S is multiplied only by the block Kⱼ = Wᴴ diag(1/Dⱼ) W, for column Dⱼ of D.
        outer = (W.conj()[..., None] * W[..., None, :]).flatten(2)
        blocks = torch.bmm(inverse.mT.to(W.dtype), outer).view(count, k, 1, k, 1, k)
        system = inverse.new_zeros(count, size * size)
        system = system.index_add_(1, places, (signs * blocks).real.flatten(1)).view(
            count, size, size
        )
        # Raising the diagonal by its rounding error keeps the matrix positive definite.
        system.diagonal(dim1=1, dim2=2).mul_(1 + 4 * k * epsilon(W.dtype))
        self.factor = factorisations.cholesky_ex(system).L

    def __call__(self, M: Tensor) -> Tensor:
        count, k, _ = M.shape
        entries = (self.sign.conj() * M[:, None]).real if M.is_complex() else M
        rhs = entries.new_zeros(count, self.size, 1)
        rhs.index_add_(1, self.where, entries.reshape(count, -1, 1))
        half = factorisations.solve_triangular(self.factor, rhs, upper=False)
        x = factorisations.solve_triangular(self.factor.mT, half, upper=True)
        parts = x.index_select(1, self.where)
        return (
            (self.sign * parts.view(count, 2, k, k)).sum(1)
            if M.is_complex()
            else parts.view(count, k, k)
        )


@lru_cache(maxsize=2)
def _coordinates(k: int, dtype: torch.dtype, device: torch.device) -> tuple[Tensor, ...]:
    """Index tensors that relate a Hermitian k×k matrix S to its vector x of real coordinates.

    The relation is Sᵢⱼ = Σₚ sign[p, i, j] · x[where[p, i, j]], where p runs over the real part and,
    for a complex type, the imaginary part. Returns `where` flattened, `sign`, and the corresponding
    positions and signs with which the entries of the blocks Kⱼ are added into the system's matrix.
    """
    i = torch.arange(k, device=device)[:, None]
    high, low = torch.maximum(i, i.T), torch.minimum(i, i.T)
    where, sign = (high * (high + 1) // 2 + low)[None], torch.ones_like(low)[None]
    if dtype.is_complex:
        where = torch.stack([high * k + low, low * k + high])
        sign = torch.stack([sign[0], 1j * (i - i.T).sign()])
    size, sign = k * k if dtype.is_complex else k * (k + 1) // 2, sign.to(dtype)
    by_column, sign_by_column = where.permute(2, 0, 1), sign.permute(2, 0, 1)
    places = by_column[..., None, None] * size + by_column[:, None, None]
    signs = sign_by_column.conj()[..., None, None] * sign_by_column[:, None, None]
    return where.flatten(), sign, places.flatten(), signs
