"""An exact preconditioner from factors of A − σI, and the rule for when to make those.

The rule is that of renting skis: a polynomial serves until it is on course to have cost as much as
the factors would. Then the total is within a small factor of the better choice in hindsight.
"""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

from torch import Tensor

from torchstiefel._linalg import costs, factorisations
from torchstiefel._linalg.costs import CALL
from torchstiefel._operators.inverse import Inverse

# R ↦ (A − σI)⁻¹R for an m×c matrix R, and the number of entries that its factors hold.
Solver = tuple[Callable[[Tensor], Tensor], int]

# The most rows of a dense matrix that is factorised. It then takes 300 MB.
LARGEST_FACTOR = 6144
# The least distance of σ from the spectrum, in rounding errors of A.
LEAST_SHIFT = 64
# A distance for a matrix of zeros, whose reciprocal is in range in any type.
_TINY = 1e-30
# The factors that a solve takes in all, and the calls that are still to come at any time.
_FACTORS_AHEAD, _CALLS_AHEAD = 5, 8
# The torch calls for each product of a polynomial, and for the further steps that it needs.
_PRODUCT_CALLS, _WASTED_CALLS = 3, 1200
# A factor serves any σ whose distance from the spectrum is within this ratio of its own.
_REACH = 4
# Factors are forgotten, oldest first, once they hold this many entries.
_KEPT_ENTRIES = 2**26


class Prices(NamedTuple):
    """As in _linalg/costs.py."""

    product: float  # of A with a block
    first: float  # of writing out what is to be factorised
    each: float  # of a factor
    use: float  # of a solve with one, for a block


class Factors:
    """Of one matrix A, for any σ below its spectrum.

    `factorise(σ)` gives None if σ is too high. No σ is nearer to the spectrum than `least`, or
    rounding would spoil its factor. `floor` is a lower bound on the spectrum.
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
        """Whether to take factors in place of this polynomial. Otherwise it counts as spent."""
        product, first, each, use = self._prices
        rent = max(degree * (product + _PRODUCT_CALLS * CALL) + _WASTED_CALLS * CALL - use, 0)
        self._spent += rent
        return self.are_made or self._spent + _CALLS_AHEAD * rent > first + _FACTORS_AHEAD * each

    def solve(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        """As `Inverse`."""
        count, m, c = R.shape
        # About where the spectrum begins: at the floor if that is near, or else a gap above any σ.
        edge, reach = float(shifts.amax()), float(gap.amin())
        if self._floor < 0 and abs(edge) <= reach and self._makes(-self._least):
            self._floor = 0.0  # as for a normalised Laplacian, whose known floor is lower
        is_near = edge - reach <= self._floor
        edge, reach = (self._floor, self._least) if is_near else (edge, max(reach, self._least))
        distances = (edge - shifts).clamp(min=reach).expand(count, 1, c).flatten().tolist()
        chosen = [self._shift_for(edge, distance) for distance in distances]
        Z = R.transpose(0, 1).reshape(m, -1).clone()
        for shift in set(chosen):
            columns = [j for j, own in enumerate(chosen) if own == shift]
            Z[:, columns] = self._solvers[shift][0](Z[:, columns])
        while len(self._solvers) > 1 and sum(n for _, n in self._solvers.values()) > _KEPT_ENTRIES:
            del self._solvers[next(iter(self._solvers))]
        return Z.view(m, count, c).transpose(0, 1)

    def _shift_for(self, edge: float, distance: float) -> float:
        """The σ of a factor that is about this far below the edge. It is made if need be."""
        while True:
            for shift in self._solvers:
                if distance / _REACH <= edge - shift <= distance * _REACH:
                    return shift
            if self._makes(edge - distance):
                return edge - distance
            distance *= _REACH

    def _makes(self, shift: float) -> bool:
        if shift < self._too_high and (solver := self._factorise(shift)) is not None:
            self._solvers[shift] = solver
            return True
        self._too_high = min(self._too_high, shift)
        return False


def dense_prices(product: float, first: float, m: int, columns: int) -> Prices:
    """For Cholesky factors. A triangular solve runs at half of a product's speed."""
    return Prices(product, first, costs.cholesky(m), 2 * costs.product(m, m, columns))


def cholesky_solver(A: Tensor, shift: float) -> Solver | None:
    """For a dense, Hermitian A."""
    shifted = A.clone()
    shifted.diagonal().sub_(shift)
    L, info = factorisations.cholesky_ex(shifted)

    def solve(R: Tensor) -> Tensor:
        half = factorisations.solve_triangular(L, R, upper=False)
        return factorisations.solve_triangular(L.mH, half, upper=True)

    return None if info else (solve, L.numel())


@dataclass(frozen=True, eq=False)
class Rented(Inverse):
    """The polynomial, until factors pay."""

    polynomial: Inverse
    factors: Factors

    def take(self, index: Tensor) -> Rented:
        return Rented(self.polynomial.take(index), self.factors)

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
