"""A preconditioner that the caller supplies."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchstiefel._linalg.algebra import largest_entry
from torchstiefel._linalg.pseudo_random import pseudo_random_like
from torchstiefel._operators.base import Operator
from torchstiefel._operators.inverse import Inverse
from torchstiefel._operators.matrix_free import MatrixFree, batched, first_call


@dataclass(frozen=True, eq=False)
class UserPreconditioner(Inverse):
    """The caller's approximation to (A − σI)⁻¹.

    The caller has chosen σ, so `shifts` and `gap` are ignored. No solver relies on the function
    being positive definite, or even linear.
    """

    function: Operator

    @staticmethod
    def accept(value: Any, batch: tuple[int, ...], B: Tensor) -> UserPreconditioner:
        """Wrap the caller's function, which is called in the same way as a function A.

        It is tried at once on pseudo-random input, so that a mistake is reported early.
        """
        if not MatrixFree.recognises(value):
            raise TypeError(
                "preconditioner must be a function R ↦ about (A − σI)⁻¹R or a LinearOperator, not "
                f"{type(value).__name__}; for a matrix M pass lambda R: M @ R"
            )
        call = batched(value, "preconditioner", batch, B)

        def finite(R: Tensor) -> Tensor:
            with torch.no_grad():
                Z = call(R).detach()
            if not largest_entry(Z).isfinite().all():
                raise ValueError(
                    "preconditioner returned NaN or infinity for a finite R. If it factorises "
                    "A − σI, take σ further below A's spectrum. It must accept columns of zeros"
                )
            return Z

        if len(B):
            first_call(call, pseudo_random_like(B, draw=105), "preconditioner", batch)
            finite(pseudo_random_like(B, draw=106).clone())
        return UserPreconditioner(MatrixFree(finite, B))

    def take(self, index: Tensor) -> UserPreconditioner:
        return UserPreconditioner(self.function.take(index))

    def __call__(self, R: Tensor, shifts: Tensor, gap: Tensor) -> Tensor:
        return self.function @ R
