"""The operator for an A that is given as a function W ↦ AW, or as a SciPy LinearOperator."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cache
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor, as_tensors
from torchstiefel._inputs.finite import non_finite, zero_non_finite
from torchstiefel._inputs.tracking import check_unmapped, is_tracked
from torchstiefel._linalg.algebra import (
    hermitian,
    identity,
    inner,
    largest_entry,
    norm,
    power_of_two,
)
from torchstiefel._linalg.block_basis import block_width
from torchstiefel._linalg.precision import epsilon
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._operators.base import Accepted, Operator, Product, side_by_side
from torchstiefel._operators.factors import (
    LARGEST_FACTOR,
    LEAST_SHIFT,
    FactorCache,
    cholesky_solver,
    dense_prices,
)

# A function may hide an inexact solve, so only an asymmetry far above rounding is refused: this
# share of a typical product, or 10√ε if that is more.
_ASYMMETRY = 1e-4
# A function may apply a different matrix to each item, so a dense copy needs count·m² entries. It
# is made only up to this many.
_MOST_WRITTEN = 2**20


@dataclass(frozen=True, eq=False)
class MatrixFree(Operator):
    """A function W ↦ AW that is only ever called with the shape and type of `template`.

    `template` is B with its batch dimensions flattened. `items` holds the indices in it that this
    operator represents, or is None for all. Other arguments are split into blocks of k columns and
    padded with zeros to that shape.
    """

    function: Product
    template: Tensor
    items: Tensor | None = None

    @classmethod
    def recognises(cls, value: Any) -> bool:
        return hasattr(value, "matmat") or callable(value)

    @classmethod
    def convert(cls, value: Any, B: Any) -> tuple[Any, Tensor, torch.dtype]:
        if not hasattr(value, "matmat"):  # any `shape` of a function need not be the matrix's
            return super().convert(lambda W: value(W), B)
        (_, B), dtype = as_tensors(A=np.zeros(0, getattr(value, "dtype", None) or bool), B=B)
        return value, B, dtype

    @classmethod
    def accept(cls, value: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
        return _accept(value, batch, B, allow_sync)

    def without_non_finite(self) -> MatrixFree:
        return replace(self, function=lambda W: zero_non_finite(self.function(W)))

    def __matmul__(self, X: Tensor) -> Tensor:
        products = []
        for block in X.split(self.template.shape[-1], dim=-1):
            items, columns = slice(None) if self.items is None else self.items, block.shape[-1]
            # Always a fresh tensor, so a function that works in place harms nothing.
            padded = self.template.new_zeros(self.template.shape)
            padded[items, :, :columns] = block.to(padded.dtype)
            products.append(self.function(padded)[items, :, :columns])
        return torch.cat(products, dim=-1).to(X.dtype)

    def written_out(self, like: Tensor) -> Tensor | None:
        count, m, _ = like.shape
        if count * m * m > _MOST_WRITTEN:
            return None
        return self @ identity(m, like).expand(count, -1, -1)

    def factors(self, like: Tensor) -> FactorCache | None:
        count, m, k = self.template.shape
        if count > 1 or m > LARGEST_FACTOR:
            return None
        matrix = cache(lambda: hermitian(self @ identity(m, like)[None])[0])
        call, width = self.product_cost(m, k), block_width(k, k)
        prices = dense_prices(call * width / k, call * m / k, m, width)
        least = LEAST_SHIFT * epsilon(like.dtype) * float(self.diagonal(like).abs().amax())
        return FactorCache(lambda shift: cholesky_solver(matrix(), shift), prices, -math.inf, least)

    def take(self, index: Tensor) -> MatrixFree:
        return replace(self, items=index if self.items is None else self.items[index])

    def widest(self, like: Tensor) -> torch.dtype:
        return self.template.dtype


def batched(function: Any, name: str, batch: tuple[int, ...], B: Tensor) -> Product:
    """Wrap a caller's function or LinearOperator to take arguments shaped like the flattened B.

    A function is called with the original `batch` dimensions. Every result is checked.
    """

    def call(X: Tensor) -> Tensor:
        if hasattr(function, "matmat"):
            return side_by_side(
                lambda Y: _checked(function.matmat(Y.numpy(force=True)), Y, name), X
            )
        W = X.reshape(*batch, *B.shape[1:])
        return _checked(function(W), W, name).reshape(B.shape)

    return call


def first_call(call: Product, X: Tensor, name: str, batch: tuple[int, ...]) -> Tensor:
    """Call on a copy of X. If that fails, raise an error that explains what the function gets."""
    try:
        return call(X.clone())
    except (RuntimeError, IndexError) as error:
        raise ValueError(
            f"{name} failed on a W with B's shape {(*batch, *X.shape[1:])} and type {X.dtype}: "
            f"{error}. {name} must map such a W to a matrix of the same shape"
        ) from error


def _accept(A: Any, batch: tuple[int, ...], B: Tensor, allow_sync: bool) -> Accepted:
    """Wrap a caller's A, and test it on pseudo-random matrices for finiteness and symmetry."""
    call = batched(A, "A", batch, B)

    def plain(X: Tensor) -> Tensor:
        with torch.no_grad():
            return call(X).detach()

    def product(X: Tensor) -> Tensor:
        # Only the Hermitian part of A matters, so the derivative must be that of (AX + AᴴX)/2. The
        # two terms have equal values but different derivatives. Autograd supplies AᴴX.
        point = X.detach().requires_grad_()
        with torch.enable_grad():
            image = call(point.clone())
            (adjoint,) = torch.autograd.grad(image, point, X, create_graph=True)
        return (call(X.clone()) + adjoint) / 2

    if len(B) == 0:
        return Accepted(MatrixFree(plain, B))
    X, Y = (pseudo_random_like(B, draw) for draw in (105, 106))
    AX = first_call(call, X, "A", batch)
    tracked, AX = is_tracked(AX), AX.detach()
    if allow_sync:
        check_unmapped(AX)  # the function may close over a mapped tensor
        _check_hermitian(X, Y, AX, plain(Y.clone()))
    return Accepted(MatrixFree(plain, B), non_finite(AX, allow_sync), product if tracked else None)


def _checked(image: Any, W: Tensor, name: str) -> Tensor:
    AW = as_tensor(image, f"what {name} returns")
    if AW.shape != W.shape:
        raise ValueError(
            f"{name} returned shape {tuple(AW.shape)} for a W of shape {tuple(W.shape)}; "
            "it must return a matrix of W's shape"
        )
    if AW.is_complex() and not W.is_complex():
        raise TypeError(f"{name} returned complex values but B is real; pass a complex B")
    return AW.to(W.device, W.dtype)


def _check_hermitian(X: Tensor, Y: Tensor, AX: Tensor, AY: Tensor) -> None:
    """Raise unless YᴴAX and (AY)ᴴX agree to within the allowed asymmetry."""
    size = power_of_two(largest_entry(AX))
    AX, AY = AX / size, AY / size
    difference = norm(Y.mH @ AX - AY.mH @ X)
    # Between random vectors, a product is typically √m times smaller than their norms allow.
    typical = (inner(AX, AX) * inner(Y, Y) / X.shape[1]).sqrt()
    if (difference > max(_ASYMMETRY, 10 * epsilon(X.dtype) ** 0.5) * typical).any():
        raise ValueError(
            "A is not Hermitian (symmetric) and linear: ⟨Y, AX⟩ differs from ⟨AY, X⟩. "
            "Pass its Hermitian part, W ↦ (AW + AᴴW)/2"
        )
