"""The derivatives of a QPSM's solution in A and B."""

from collections.abc import Callable

from torch import Tensor

from torchstiefel._autodiff import implicit
from torchstiefel._autodiff.implicit import Point
from torchstiefel._inputs.finite import zero_non_finite
from torchstiefel._linalg.algebra import inner
from torchstiefel._linalg.precision import widest_dtype
from torchstiefel._linalg.sparse import cross, times

Product = Callable[[Tensor], Tensor]


def dense_product(A: Tensor, invalid: Tensor | None) -> Product:
    """X ↦ herm(A)X. The widest type keeps autocast and TF32 out of backward."""

    def product(X: Tensor) -> Tensor:
        wide = X.to(widest_dtype(X))
        tracked = (A if invalid is None else zero_non_finite(A)).to(wide.dtype)
        return ((times(tracked, wide) + cross(tracked, wide)) / 2).to(X.dtype)

    return product


def evaluated(product: Product, B: Tensor, W: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """As `implicit.Evaluate`."""
    G = product(W) - B
    return inner(W, G - B), G, -(W.mH @ B)


def changes(
    point: Point, invalid: Tensor | None, order: int, product: Product, B: Tensor
) -> list[Tensor]:
    """For W and the objective. The `invalid` items, (*, 1, 1), get no derivative."""
    B = (B if invalid is None else zero_non_finite(B)).to(point.W.dtype)
    W, value = implicit.changes(point, lambda W: evaluated(product, B, W), order)
    return without(invalid, W, value[..., 0, 0])


def without(invalid: Tensor | None, *zeros: Tensor) -> list[Tensor]:
    """The changes, but none for the `invalid` items, whose gradients may well be NaN."""
    if invalid is None:
        return list(zeros)
    batch = invalid.shape[:-2]
    return [
        X.masked_fill(invalid.reshape((*batch, *[1] * (X.ndim - len(batch)))), 0) for X in zeros
    ]
