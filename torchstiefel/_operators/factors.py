"""An exact preconditioner from factorisations of A − σI, and the rule for when to compute them.

A factorisation is expensive once and cheap to apply, whereas the Chebyshev polynomial is expensive
at every call, and the number of calls is not known in advance. This is the ski-rental problem. The
polynomial is used until its cost so far, plus that of a few more calls, exceeds the cost of the
factorisations. The total is then within a small factor of the better choice in hindsight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchstiefel._linalg import costs, factorisations
from torchstiefel._linalg.algebra import listed
from torchstiefel._linalg.costs import CALL
from torchstiefel._operators.inverse import Inverse

# The map R ↦ (A − σI)⁻¹R for an m×c matrix R, and the number of entries in its factors.
Solver = tuple[Callable[[Tensor], Tensor], int]

# The largest order of a dense matrix that is factorised. It takes 300 MB in double precision.
LARGEST_FACTOR = 6144
# The least distance of σ below the spectrum, as a multiple of ε times the scale of A.
LEAST_SHIFT = 64
# The least distance if A is zero. Its reciprocal does not overflow in single precision.
_TINY = 1e-30
# The number of factorisations that a whole solve is expected to need, and the number of calls of
# the preconditioner that are assumed to remain at any time.
_FACTORS_AHEAD, _CALLS_AHEAD = 5, 8
# The torch calls for each product in the polynomial, and those in the extra steps that the solver
# takes because the polynomial is inexact.
_PRODUCT_CALLS, _WASTED_CALLS = 3, 1200
# A factorisation is reused for any σ whose distance from the spectrum is within this factor of that
# of its own shift.
_REACH = 4
# Factorisations are discarded, oldest first, once together they hold more entries than this.
_KEPT_ENTRIES = 2**26


class Prices(NamedTuple):
    """The costs that decide whether to factorise, in the unit of _linalg/costs.py."""

    product: float  # one product of A with a block
    first: float  # forming the matrix to be factorised, which is done once
    each: float  # one factorisation
    use: float  # one solve with the factors, for a block


class FactorCache:
    """A cache of factorisations of A − σI, for one matrix A and shifts σ below its spectrum.

    `factorise(σ)` returns a `Solver`, or None if A − σI is not positive definite. `floor` is a
    lower bound on the spectrum. Shifts are kept at least `least` below the spectrum, since rounding
    would ruin a factorisation that is nearer to singular.
    """

    def __init__(
        self,
        factorise: Callable[[float], Solver | None],
        prices: Prices,
        floor: float,
        least: float,
    ) -> None:
        self._factorise, self._prices, self._floor = factorise, prices, floor
        self._least = least or _TINY
        self._solvers: dict[float, Solver] = {}
        self._spent = 0.0
        self._too_high = math.inf

    @property
    def are_made(self) -> bool:
        return bool(self._solvers)

    def pays(self, degree: float) -> bool:
        """Whether to use factorisations instead of a polynomial of this degree.

        Each call adds the polynomial's extra cost to the running total that decides this.
        """
        product, first, each, use = self._prices
        rent = max(degree * (product + _PRODUCT_CALLS * CALL) + _WASTED_CALLS * CALL - use, 0)
        self._spent += rent
        return self.are_made or self._spent + _CALLS_AHEAD * rent > first + _FACTORS_AHEAD * each

    def solve(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """Solve for each column of R with a factorisation whose shift is near the one asked for.

        The arguments are those of `Inverse.__call__`.
        """
        count, m, c = R.shape
        # `edge` estimates where the spectrum begins: at the floor if that is within a gap of the
        # largest σ, and otherwise at that σ. Shifts are kept at least `reach` below it.
        edge, reach = float(shifts.amax()), float(gap.amin())
        if self._floor < 0 and abs(edge) <= reach and self._makes(-self._least):
            self._floor = 0.0  # as for a normalised Laplacian, whose known floor is lower
        is_near = edge - reach <= self._floor
        edge, reach = (self._floor, self._least) if is_near else (edge, max(reach, self._least))
        distances = listed((edge - shifts).clamp(min=reach).expand(count, 1, c).flatten())
        chosen = [self._shift_for(edge, distance) for distance in distances]
        Z = R.transpose(0, 1).reshape(m, -1).clone()
        for shift in set(chosen):
            columns = [j for j, own in enumerate(chosen) if own == shift]
            Z[:, columns] = self._solvers[shift][0](Z[:, columns])
        while len(self._solvers) > 1 and sum(n for _, n in self._solvers.values()) > _KEPT_ENTRIES:
            del self._solvers[next(iter(self._solvers))]
        return Z.view(m, count, c).transpose(0, 1)

    def _shift_for(self, edge: float, distance: float) -> float:
        """The shift of a factorisation about `distance` below `edge`, computed if none is cached.

        The distance is increased until the shifted matrix is positive definite.
        """
        while 0 < distance < math.inf and math.isfinite(edge):
            for shift in self._solvers:
                if distance / _REACH <= edge - shift <= distance * _REACH:
                    return shift
            if self._makes(edge - distance):
                return edge - distance
            distance *= _REACH
        raise FloatingPointError("no multiple of I makes A definite; check A for NaN or overflow")

    def _makes(self, shift: float) -> bool:
        """Try to factorise A − shift·I and cache the result. Return whether that succeeded."""
        if shift < self._too_high and (solver := self._factorise(shift)) is not None:
            self._solvers[shift] = solver
            return True
        self._too_high = min(self._too_high, shift)
        return False


def dense_prices(product: float, first: float, m: int, columns: int) -> Prices:
    """The `Prices` for dense Cholesky. A triangular solve runs at half the speed of a product."""
    return Prices(product, first, costs.cholesky(m), 2 * costs.product(m, m, columns))


def cholesky_solver(A: Tensor, shift: float) -> Solver | None:
    """A `Solver` for the dense Hermitian A − shift·I, or None if it is not positive definite."""
    shifted = A.clone()
    shifted.diagonal().sub_(shift)
    L, info = factorisations.cholesky_ex(shifted)

    def solve(R: Tensor) -> Tensor:
        half = factorisations.solve_triangular(L, R, upper=False)
        return factorisations.solve_triangular(L.mH, half, upper=True)

    return None if info else (solve, L.numel())


@dataclass(frozen=True, eq=False)
class ChebyshevThenFactors(Inverse):
    """A preconditioner that applies `polynomial` until `factors` become cheaper, and then those."""

    polynomial: Inverse
    factors: FactorCache

    def take(self, index: Tensor) -> ChebyshevThenFactors:
        return ChebyshevThenFactors(self.polynomial.take(index), self.factors)

    def headroom(self, shift: Tensor, gap: Tensor) -> Tensor:
        return self.polynomial.headroom(shift, gap) * (not self.factors.are_made)

    def blur(self, gap: Tensor) -> Tensor:
        return gap * (not self.factors.are_made)

    def cost(self, shifts: Tensor, gap: Tensor) -> float:
        return self.polynomial.cost(shifts, gap)

    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        if self.factors.pays(self.cost(shifts, gap)):
            return self.factors.solve(R, shifts, gap)
        return self.polynomial(R, shifts, gap)
