"""Which route a problem takes, from what each is estimated to cost. This is the one such choice.

Every descent begins with conjugate gradients, which are the cheapest way if the problem is easy.
Nothing cheap tells whether it is, so each stage gets the price of the next as its patience, and
hands an item on once that is on course to be spent. Costs are those of _linalg/costs.py, for the
whole batch. `python -m benchmarks cliffs` times each choice against the others.
"""

import math
from typing import Literal, NamedTuple

from torch import Tensor

from torchstiefel._linalg import costs, subspace
from torchstiefel._linalg.costs import CALL
from torchstiefel._operators import Operator
from torchstiefel._operators.factors import LARGEST_FACTOR

# The steps that a stage usually takes. Those of the trust region include its relaxed start, and
# those on the span the restarts that stand in for one.
_FIRST_ORDER_STEPS, _TRUST_REGION_STEPS, _SPAN_STEPS, _SUBSPACE_STEPS = 100, 50, 40, 15
# With less patience, conjugate gradients would seldom finish, and save little if they did.
WORTH_TRYING = 3 * _FIRST_ORDER_STEPS
# The torch calls in one such step. A kernel makes none.
_FIRST_ORDER_CALLS, _TRUST_REGION_CALLS, _SPAN_CALLS, _SUBSPACE_CALLS = 70, 300, 200, 1500
# The usual steps of an inner solve, the calls in each, and the usual degree of a polynomial.
_INNER_STEPS, _INNER_CALLS, _DEGREE = 10, 20, 50
# A kernel gives an item one thread and simple loops, so its multiplications cost this many times.
_KERNEL_SLOWNESS = 3
# Beyond this many columns the trust region's constraints are work for LAPACK, and not for a kernel.
FUSED_COLUMNS = 32
# A search over a free scale repeats all but the factorisation of A about this often.
_SCALE_SOLVES = 15
# The trust region is kept for up to so many columns, and while it costs at most so many times the
# method on the span. Its relaxed start finds more minima, and it follows a stiff valley better.
_FEW_COLUMNS, _SURENESS = 16, 2
# The torch calls of a fit in closed form, and what they cost for each item. A kernel's pass costs
# _READING for each entry of the data, and torch's passes cost so many times that.
_FIT_CALLS, _ITEM, _READING, _SUMS_SLOWNESS = 300, 3e4, 40, 4
# On a large spectrum, conjugate gradients keep about this share of the rate with which they begin.
_EARLY_RATE = 0.1
# With exact factors, the subspace method takes about this share of its usual steps.
_WITH_FACTORS = 0.75
# Writing A out may make an easy solve this many times slower.
_WRITING_LOSS = 3.5


class Sizes(NamedTuple):
    """Of a batch, with the costs of its stages."""

    items: int
    m: int
    k: int
    matrices: int = 1  # how many different A it has
    is_fused: bool = False  # whether a kernel takes the first order and the trust region

    @staticmethod
    def of(A: Operator, B: Tensor, is_fused: bool = False) -> "Sizes":
        count, m, k = B.shape
        return Sizes(count, m, k, 1 if A.entries is None else len(A.entries.matrices), is_fused)

    @property
    def width(self) -> int:
        return subspace.block_width(self.k, self.k)

    def first_order_step(self, product: float) -> float:
        work = self.items * (product + 8 * self.m * self.k**2)
        return _KERNEL_SLOWNESS * work if self.is_fused else work + _FIRST_ORDER_CALLS * CALL

    def trust_region(self) -> float:
        """In A's eigenbasis, with a dense system for the k(k + 1)/2 constraints."""
        _, m, k, matrices, is_fused = self
        constraints = k * (k + 1) / 2
        step = 4 * costs.product(m, m, k) + m * k**3 + costs.cholesky(constraints)
        step = self.items * (step + 4 * _INNER_STEPS * (m * k * k + constraints**2))
        work = matrices * costs.eigh(m) + _TRUST_REGION_STEPS * step
        calls = _TRUST_REGION_STEPS * _TRUST_REGION_CALLS * CALL
        return _KERNEL_SLOWNESS * work if is_fused and k <= FUSED_COLUMNS else work + calls

    def span_step(self, inner_steps: float = _INNER_STEPS) -> float:
        """It has no such system, but diagonalises A outside W's span."""
        count, m, k, *_ = self
        work = costs.eigh(m - k) + costs.eigh(k) + costs.svd(k, k) + 4 * m**3
        work += 4 * inner_steps * m * k * k
        return count * work + (_SPAN_CALLS + inner_steps * _INNER_CALLS) * CALL

    def span_newton(self) -> float:
        return _SPAN_STEPS * self.span_step()

    def span_patience(self) -> float:
        """Between its usual cost and the trust region's. By then it is probably crawling."""
        return math.sqrt(self.span_newton() * self.trust_region())

    def sure(self) -> float:
        """The first of those two that is taken. They serve any A that is written out."""
        return self.span_newton() if has_many_columns(self) else self.trust_region()

    def subspace(self, product: float) -> float:
        """For an A whose product with a block costs so much."""
        if not subspace.fits(self.m, self.width):
            return math.inf
        small = Sizes(self.items, 3 * self.width, self.k, self.items, True)
        step = self.items * (_DEGREE * product + 40 * self.m * self.width**2)
        step += small.trust_region() / _TRUST_REGION_STEPS
        return _SUBSPACE_STEPS * (step + _SUBSPACE_CALLS * CALL)


def has_many_columns(sizes: Sizes) -> bool:
    """Whether Newton's method on W's span goes before the trust region."""
    return _SURENESS * sizes.span_newton() < sizes.trust_region() and sizes.k > _FEW_COLUMNS


def takes_span(A: Operator, B: Tensor, is_fused: bool) -> bool:
    """Whether that holds for this problem. It needs A written out, and rows outside W's span."""
    sizes = Sizes.of(A, B, is_fused)
    return A.entries is not None and sizes.m > sizes.k and has_many_columns(sizes)


def takes_subspace(A: Operator, B: Tensor, is_preconditioned: bool = False) -> bool:
    """Whether block iteration is the way to the low modes of A, if that turns out to be hard."""
    sizes = Sizes.of(A, B)
    cost = sizes.subspace(A.product_cost(sizes.m, sizes.width))
    return cost < (math.inf if is_preconditioned or A.entries is None else sizes.sure())


def first_order_patience(A: Operator, B: Tensor, is_fused: bool, by_subspace: bool) -> float:
    """The steps of conjugate gradients that the next stage costs."""
    sizes = Sizes.of(A, B, is_fused)
    price = sizes.sure()
    if by_subspace:
        price = _EARLY_RATE * sizes.subspace(A.product_cost(sizes.m, sizes.width))
    return price / sizes.first_order_step(A.product_cost(sizes.m, sizes.k))


def subspace_patience(A: Operator, B: Tensor) -> float:
    """The products with a block that the next stage costs, if there is one."""
    sizes = Sizes.of(A, B)
    product = sizes.items * A.product_cost(sizes.m, sizes.width)
    return math.inf if A.entries is None else sizes.sure() / product


def writes_out(A: Operator, B: Tensor) -> bool:
    """Whether a sparse or function A is better written out. It then gets the sure methods."""
    sizes = Sizes.of(A, B)
    _, m, k, *_ = sizes
    own, dense = (sizes.first_order_step(c) for c in (A.product_cost(m, k), costs.product(m, m, k)))
    easy = A.products_to_write(m, k) * own + _FIRST_ORDER_STEPS * dense
    is_sooner = sizes.sure() < _WITH_FACTORS * sizes.subspace(A.product_cost(m, sizes.width))
    return m <= LARGEST_FACTOR and is_sooner and easy <= _WRITING_LOSS * _FIRST_ORDER_STEPS * own


def for_data(
    count: int, n: int, m: int, k: int, entries: int | None, has_scale: bool, can_iterate: bool
) -> Literal["gram", "svd", "products"]:
    """How to fit n rows: from XᴴX, in the span of the rows, or by products with one shared X.

    `entries` are those of a sparse X.
    """
    sizes = Sizes(count, m, k)

    def product(columns: int) -> float:
        if entries is None:
            return 2 * costs.product(n, m, columns)
        return 2 * costs.sparse_product(entries, columns)

    prices: dict[Literal["gram", "svd", "products"], float] = {}
    prices["gram"] = product(m) / 2 + sizes.sure()
    if n > 0 and m > n + 2 * k:  # XᴴX is singular, and the SVD has room for W and a gradient
        prices = {"svd": costs.svd(n, m)}
    if entries is not None and m * (n if "svd" in prices else m) > LARGEST_FACTOR**2:
        return "products"  # the others would fill too much memory
    if can_iterate and (entries is not None or m > n):
        # Nothing less than Newton's method shows such a W to be exact, which doubles the calls.
        solve = sizes.subspace(product(sizes.width)) + sizes.subspace(0)
        solve += _FIRST_ORDER_STEPS * count * product(k)
        prices["products"] = solve * (_SCALE_SOLVES if has_scale else 1)
    return min(prices, key=prices.__getitem__)


def for_square(count: int, sets: int, n: int, m: int) -> Literal["one pass", "sums", "span"]:
    """How to fit a square W to items that are made of so many different `sets` of n rows.

    A kernel reads both sets for each item. The sums of all pairs are one large product. With few
    rows, the SVD can be taken within their span.
    """
    small = 2 * n
    lift = count * (4 * m * small**2 + m * m * small) + _FIT_CALLS * CALL
    if 0 < small < m and count * costs.svd(small, small) + lift < count * costs.svd(m, m):
        return "span"
    reading = _READING * n * m
    by_sums = _SUMS_SLOWNESS * sets * reading + count * n * m * m + _FIT_CALLS * CALL
    return "sums" if by_sums + count * _ITEM < 2 * count * reading else "one pass"
