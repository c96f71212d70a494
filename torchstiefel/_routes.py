"""The choice of route: which method solves a problem, and when it gives way to the next.

Every choice compares estimated costs for the whole batch, in the unit of _linalg/costs.py.
`python -m benchmarks cliffs` times each choice against its alternatives.

For the quadratic problem, `writes_out` first decides whether an A that is sparse or a function is
converted to a dense matrix. With method="auto" (_solvers/auto.py), the items then pass through
these stages, each of which receives those on which the previous one was too slow:

1. Riemannian conjugate gradients, the cheapest method on a well-conditioned problem.
2. The subspace method, a preconditioned block iteration, if `takes_subspace`. It suits a large A,
   and is also chosen when A is not dense or the caller supplies a preconditioner.
3. Newton's method on the span of W, if `takes_span`. It suits a dense A and many columns.
4. The Riemannian trust-region method.

No cheap test tells in advance whether a stage will converge quickly. Each of the first three is
therefore given a budget, called its patience, that is derived from the cost of the stage after it.
An item is passed on once its rate of convergence predicts that it will exceed the budget or, in the
third stage, once the budget is spent.

For a least-squares fit, `for_data` chooses how the data X is turned into A = XᴴX, and `for_square`
chooses among the short cuts for a square W, which has a closed form.
"""

import math
from typing import Literal, NamedTuple

from torch import Tensor

from torchstiefel._linalg import block_basis, costs
from torchstiefel._linalg.costs import CALL
from torchstiefel._operators import Operator
from torchstiefel._operators.factors import LARGEST_FACTOR

# The typical number of steps of each stage. The figure for the trust-region method includes its
# start from the relaxation, and that for Newton's method on the span includes the restarts that it
# uses instead.
_FIRST_ORDER_STEPS, _TRUST_REGION_STEPS, _SPAN_STEPS, _SUBSPACE_STEPS = 100, 50, 40, 15
# With a budget of fewer steps than this, conjugate gradients would seldom finish, and would save
# little if they did.
WORTH_TRYING = 3 * _FIRST_ORDER_STEPS
# The number of torch calls in one step of each stage. A fused kernel makes none.
_FIRST_ORDER_CALLS, _TRUST_REGION_CALLS, _SPAN_CALLS, _SUBSPACE_CALLS = 70, 300, 200, 1500
# The typical number of steps of an inner linear solve, the torch calls in each of them, and the
# typical degree of the Chebyshev preconditioner.
_INNER_STEPS, _INNER_CALLS, _DEGREE = 10, 20, 50
# A fused kernel gives each item one thread and simple loops, so a multiplication there costs this
# many times as much as one in a large matrix product.
_KERNEL_SLOWNESS = 3
# With more columns, the trust-region method's system for the k(k + 1)/2 constraints is better
# solved by LAPACK than by a fused kernel.
FUSED_COLUMNS = 32
# The search for a free scale repeats the solve about this many times, apart from the factorisation
# of A.
_SCALE_SOLVES = 15
# The trust-region method is preferred to Newton's method on the span for up to _FEW_COLUMNS
# columns, and whenever it costs at most _SURENESS times as much. Its start from the relaxation
# finds more global minima, and it follows an ill-conditioned valley better.
_FEW_COLUMNS, _SURENESS = 16, 2
# For a fit in closed form: the number of torch calls, their further cost for each item, the cost
# for each entry of the data of a kernel's pass over it, and the factor by which torch's passes cost
# more.
_FIT_CALLS, _ITEM, _READING, _SUMS_SLOWNESS = 300, 3e4, 40, 4
# On a large matrix, conjugate gradients slow down to about this fraction of their initial rate of
# convergence. Their budget is reduced by the same factor.
_EARLY_RATE = 0.1
# Preconditioned by an exact factorisation, the subspace method takes about this fraction of its
# typical number of steps.
_WITH_FACTORS = 0.85
# A minimum that fails the test for optimality is left along an eigenvector of an m×m matrix. The
# subspace method finds that within its basis, but the dense methods need an eigendecomposition. A
# hard problem, or the few such items of a batch, takes about this many.
_ESCAPES = 2
# A is made dense only if that would slow a well-conditioned solve by at most this factor.
_WRITING_LOSS = 3.5


class Sizes(NamedTuple):
    """The dimensions of a batch of problems with m×k unknowns, and the costs that follow."""

    items: int
    m: int
    k: int
    matrices: int = 1  # the number of distinct matrices A
    is_fused: bool = False  # whether a kernel runs conjugate gradients and the trust region

    @staticmethod
    def of(A: Operator, B: Tensor, is_fused: bool = False) -> "Sizes":
        count, m, k = B.shape
        return Sizes(count, m, k, 1 if A.entries is None else A.entries.matrices.shape[0], is_fused)

    @property
    def width(self) -> int:
        """The number of columns in a block of the subspace method."""
        return block_basis.block_width(self.k, self.k)

    def first_order_step(self, product: float) -> float:
        """The cost of a step of conjugate gradients, given that of one item's product AW."""
        work = self.items * (product + 8 * self.m * self.k**2)
        return _KERNEL_SLOWNESS * work if self.is_fused else work + _FIRST_ORDER_CALLS * CALL

    def trust_region(self) -> float:
        """The cost of a whole run of the trust-region method.

        It works in the eigenbasis of A, and at each step it factorises a dense system for the
        k(k + 1)/2 constraints.
        """
        _, m, k, matrices, is_fused = self
        constraints = k * (k + 1) / 2
        step = 4 * costs.product(m, m, k) + m * k**3 + costs.cholesky(constraints)
        step = self.items * (step + 4 * _INNER_STEPS * (m * k * k + constraints**2))
        work = matrices * costs.eigh(m) + _TRUST_REGION_STEPS * step
        calls = _TRUST_REGION_STEPS * _TRUST_REGION_CALLS * CALL
        return _KERNEL_SLOWNESS * work if is_fused and k <= FUSED_COLUMNS else work + calls

    def span_step(self, inner_steps: float = _INNER_STEPS) -> float:
        """The cost of one step of Newton's method on the span of W.

        It needs no system for the constraints, but diagonalises A on the orthogonal complement of W
        at every step.
        """
        count, m, k, *_ = self
        work = costs.eigh(m - k) + costs.eigh(k) + costs.svd(k, k) + 4 * m**3
        work += 4 * inner_steps * m * k * k
        return count * work + (_SPAN_CALLS + inner_steps * _INNER_CALLS) * CALL

    def span_newton(self) -> float:
        """The cost of a whole run of Newton's method on the span of W."""
        return _SPAN_STEPS * self.span_step()

    def span_patience(self) -> float:
        """The cost after which Newton's method on the span gives way to the trust region.

        This is the geometric mean of their typical costs. A run that has spent so much is probably
        converging very slowly.
        """
        return math.sqrt(self.span_newton() * self.trust_region())

    def sure(self) -> float:
        """The cost of the second-order method that would be tried first on a dense A.

        That is Newton's method on the span or the trust region. Both apply to any dense A.
        """
        return self.span_newton() if has_many_columns(self) else self.trust_region()

    def subspace(self, product: float) -> float:
        """The cost of the subspace method, given that of one item's product of A with a block.

        It is infinite if m is too small for the method's basis.
        """
        if not block_basis.fits(self.m, self.width):
            return math.inf
        small = Sizes(self.items, 3 * self.width, self.k, self.items, True)
        step = self.items * (_DEGREE * product + 40 * self.m * self.width**2)
        step += small.trust_region() / _TRUST_REGION_STEPS
        return _SUBSPACE_STEPS * (step + _SUBSPACE_CALLS * CALL)


def has_many_columns(sizes: Sizes) -> bool:
    """Whether k is so large that Newton's method on the span goes before the trust region."""
    return sizes.k > _FEW_COLUMNS and _SURENESS * sizes.span_newton() < sizes.trust_region()


def takes_span(A: Operator, B: Tensor, is_fused: bool) -> bool:
    """Whether Newton's method on the span is used, which needs a dense A and m > k."""
    sizes = Sizes.of(A, B, is_fused)
    return A.entries is not None and sizes.m > sizes.k and has_many_columns(sizes)


def takes_subspace(A: Operator, B: Tensor, is_preconditioned: bool = False) -> bool:
    """Whether block iteration is used for the low end of A's spectrum, if that proves hard.

    The basis must fit in m dimensions. Given that, it is used if the caller supplies a
    preconditioner, if A is not dense, or if it costs less than the dense second-order methods
    together with the search for their restarts.
    """
    sizes = Sizes.of(A, B)
    cost = sizes.subspace(A.product_cost(sizes.m, sizes.width))
    dense = sizes.sure() + _ESCAPES * costs.eigh(sizes.m)
    return cost < math.inf and (is_preconditioned or A.entries is None or cost < dense)


def first_order_patience(A: Operator, B: Tensor, is_fused: bool, by_subspace: bool) -> float:
    """The budget of conjugate gradients: the number of steps that cost as much as the next stage.

    If that stage is the subspace method (`by_subspace`), the budget is scaled by _EARLY_RATE. For a
    dense A it is not scaled below WORTH_TRYING. Such an A is often well-conditioned, so that the
    early rate lasts, and it has no cheap factorisation to shorten the subspace method.
    """
    sizes = Sizes.of(A, B, is_fused)
    step = sizes.first_order_step(A.product_cost(sizes.m, sizes.k))
    if not by_subspace:
        return sizes.sure() / step
    steps = sizes.subspace(A.product_cost(sizes.m, sizes.width)) / step
    least = 0 if A.entries is None else min(steps, WORTH_TRYING)
    return max(_EARLY_RATE * steps, least)


def subspace_patience(A: Operator, B: Tensor) -> float:
    """The budget of the subspace method, as a number of products of A with a block.

    It equals the cost of the dense second-order methods, and is infinite if A is not dense.
    """
    sizes = Sizes.of(A, B)
    product = sizes.items * A.product_cost(sizes.m, sizes.width)
    return math.inf if A.entries is None else sizes.sure() / product


def writes_out(A: Operator, B: Tensor) -> bool:
    """Whether an A that is sparse or a function should be converted to a dense matrix.

    That makes the dense second-order methods available. It is done if A is small enough to
    factorise, those methods are cheaper than the subspace method, and a well-conditioned problem,
    which needs neither, would not be slowed too much.
    """
    sizes = Sizes.of(A, B)
    _, m, k, *_ = sizes
    own, dense = (sizes.first_order_step(c) for c in (A.product_cost(m, k), costs.product(m, m, k)))
    easy = A.products_to_write(m, k) * own + _FIRST_ORDER_STEPS * dense
    is_sooner = sizes.sure() < _WITH_FACTORS * sizes.subspace(A.product_cost(m, sizes.width))
    return m <= LARGEST_FACTOR and is_sooner and easy <= _WRITING_LOSS * _FIRST_ORDER_STEPS * own


def for_data(
    count: int, n: int, m: int, k: int, entries: int | None, has_scale: bool, can_iterate: bool
) -> Literal["gram", "svd", "products"]:
    """Choose how to fit an m×k matrix W to data X with n rows, for each of `count` items.

    - "gram" forms A = XᴴX as a dense matrix.
    - "svd" works in the row space of X, from its SVD. It replaces "gram" when m > n + 2k.
    - "products" never forms A, and iterates with products by an X that all items share. It is
      forced for a sparse X whose dense route would need too much memory. Otherwise it competes on
      cost if `can_iterate` and X is sparse or has m > n.

    `entries` is the number of stored entries of a sparse X, and None for a dense one. `has_scale`
    says whether the fit includes a free scale.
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
        # Only Newton's method can confirm that such a W is accurate, and that doubles the number of
        # torch calls.
        solve = sizes.subspace(product(sizes.width)) + sizes.subspace(0)
        solve += _FIRST_ORDER_STEPS * count * product(k)
        prices["products"] = solve * (_SCALE_SOLVES if has_scale else 1)
    return min(prices, key=prices.__getitem__)


def for_square(count: int, sets: int, n: int, m: int) -> Literal["one pass", "sums", "span"]:
    """Choose how to fit an m×m matrix W to each of `count` pairs of point sets with n rows.

    `sets` is the number of distinct point sets, which is below 2·count if items share them.

    - "span" takes the SVD within the span of the 2n rows, which pays if 2n is well below m.
    - "sums" forms the cross products of all pairs in one large matrix product, which pays if many
      items share their sets.
    - "one pass" has a fused kernel read both sets of each item.
    """
    small = 2 * n
    lift = count * (4 * m * small**2 + m * m * small) + _FIT_CALLS * CALL
    if 0 < small < m and count * costs.svd(small, small) + lift < count * costs.svd(m, m):
        return "span"
    reading = _READING * n * m
    by_sums = _SUMS_SLOWNESS * sets * reading + count * n * m * m + _FIT_CALLS * CALL
    return "sums" if by_sums + count * _ITEM < 2 * count * reading else "one pass"
