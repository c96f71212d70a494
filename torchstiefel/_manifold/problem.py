"""A checked, flattened batch of problems, as every public call hands it on."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.finite import HOW_TO_GO_ON, non_finite, zero_non_finite
from torchstiefel._inputs.shapes import flatten, name_item
from torchstiefel._linalg.complement import Complement
from torchstiefel._linalg.precision import promised_accuracy, working_dtype
from torchstiefel._linalg.span import Span
from torchstiefel._linalg.stack import Stack
from torchstiefel._manifold.scaled import ScaledProblem
from torchstiefel._operators import Dense, Inverse, Operator, Product
from torchstiefel._operators.restricted import RestrictedInverse, restricted

# Rounding moves the curvature along a dense vector by about 0.3ε/√m of A's diagonal, and computing
# A by several times that. This many ε cover both, and the promise of accuracy allows for 30.
_BLUR_ERRORS = 16


@dataclass(frozen=True, eq=False)
class Problem:
    """Minimise tr(WᴴAW) − 2 Re tr(WᴴB), with B (count, m, k). No tensor takes part in autograd.

    W has orthonormal columns, or orthonormal rows if k > m.
    """

    A: Operator
    B: Tensor
    batch: tuple[int, ...]  # the caller's batch dimensions
    dtype: torch.dtype  # of the result
    init: Tensor | None = None
    unit: Tensor | float = 1.0  # the caller's objective is this times ours
    # With a basis Q the matrices are QAQᴴ and QB, which need never be formed. A is a Gram matrix.
    basis: Stack | None = None
    invalid: Tensor | None = None  # items with non-finite input, which are zeros here
    # Items whose A is diagonal and exact, so that its small entries count beside any large ones.
    graded: Tensor | None = None
    complement: Complement | None = None  # W must lie in this
    preconditioner: Inverse | None = None  # the caller's
    rotation: bool = False  # det W must be +1
    rounding: float = 0.0  # the ε of A's entries, if they are the caller's own

    @property
    def shape(self) -> tuple[int, int]:
        """W's rows and columns."""
        rows = self.B.shape[1] if self.basis is None else self.basis.matrices.shape[1]
        return rows, self.B.shape[2]

    @property
    def has_only_closed_form(self) -> bool:
        """Whether W is a rotation or is wide. Then A plays no part, and no descent applies."""
        m, k = self.shape
        return self.rotation or k > m

    @property
    def precision(self) -> torch.dtype:
        """The type that the caller's input is computed in, whatever a solver widens it to."""
        return working_dtype(self.dtype)

    @property
    def accuracy(self) -> float:
        """The error that a converged W and its derivatives may have."""
        return promised_accuracy(self.precision)

    @property
    def blur(self) -> float:
        """The curvature that the rounding of a written A could fake, as a share of its terms."""
        _, m, k = self.B.shape
        return 0.0 if self.A.entries is None else _BLUR_ERRORS * self.rounding / (k * m**0.5)

    def take(self, index: Tensor) -> Problem:
        """The given items, distinct and in order, of a problem without a basis or a constraint."""
        if len(index) == len(self.B):
            return self
        return replace(
            self,
            A=self.A.take(index),
            B=self.B.index_select(0, index),
            batch=(len(index),),
            init=None,
            unit=1.0,
            invalid=None,
            graded=None if self.graded is None else self.graded[index],
            preconditioner=self.preconditioner and self.preconditioner.take(index),
        )

    @cached_property
    def scaled(self) -> ScaledProblem:
        """The problem as iterations see it. It may hold a copy of A."""
        return ScaledProblem.of(self.A, self.B, self.B.dtype)

    def point(self, value: Any, name: str) -> Tensor:
        """A caller's m×k matrices, checked and flattened."""
        X = self.check_beside(value, name).detach()
        return flatten(X.to(self.B.device, self.B.dtype), name, self.batch, self.shape)

    def check_beside(self, value: Any, name: str) -> Tensor:
        """The value as a tensor, if it suits the problem's type and is on its device or the CPU."""
        X = as_tensor(value, name)
        if isinstance(value, Tensor) and not X.is_cpu and X.device != self.B.device:
            raise ValueError(
                f"{name} is on {X.device} but the problem is on {self.B.device}; "
                f"move it with {name}.to(device)"
            )
        if X.is_complex() and not self.B.is_complex():
            raise TypeError(f"{name} is complex but the problem is real; make the problem complex")
        return X

    def starting_at(self, value: Any, allow_sync: bool, raises: bool) -> Problem:
        """The problem with the caller's `init`, if there is one."""
        if value is None:
            return self
        init = self.point(value, "init")
        flags = non_finite(init, allow_sync)
        problem = self.screened({"init": flags}, raises)
        return replace(problem, init=init if flags is None else zero_non_finite(init))

    def screened(self, flags: dict[str, Tensor | None], raises: bool) -> Problem:
        """Deal with items that are non-finite in the named arguments: raise, or mark them."""
        invalid = self.invalid
        for name, flag in flags.items():
            if flag is not None and raises:
                where = name_item(flag, self.batch)
                raise ValueError(f"{name} holds NaN or infinity{where}. Clean it{HOW_TO_GO_ON}")
            if flag is not None:
                invalid = flag.expand(len(self.B)) if invalid is None else flag | invalid
        if invalid is self.invalid:
            return self
        A, B = self.A.without_non_finite(), zero_non_finite(self.B)
        return replace(self, A=A, B=B, invalid=invalid)

    def reduced(self, *blocks: Tensor) -> tuple[Problem, Product, Product]:
        """The problem without a basis or a constraint, in coordinates that can express `blocks`.

        Also gives the maps into those coordinates and back.
        """
        if self.complement is not None:
            return self._within(self.complement)
        if self.basis is None:
            return self, lambda X: X, lambda X: X
        span, stack = Span(self.basis, list(blocks)), self.A.entries
        assert stack is not None
        extra, pad = span.extra.shape[-1], torch.nn.functional.pad
        A = Dense(stack.holding(pad(stack.matrices, (0, extra, 0, extra))), semidefinite=True)
        B = pad(self.B, (0, 0, 0, extra))
        return replace(self, A=A, B=B, init=None, basis=None), span.into, span.back

    def _within(self, complement: Complement) -> tuple[Problem, Product, Product]:
        # In the widest type, so that new coordinates do not add to the input's rounding.
        dtype, given = self.A.widest(self.B), self.preconditioner
        B = self.B.to(dtype)
        reduced = replace(
            self,
            A=restricted(self.A, complement, B),
            B=complement.into(B),
            init=None,
            complement=None,
            preconditioner=given and RestrictedInverse(given, complement),
        )
        return reduced, lambda X: complement.into(X.to(dtype)), complement.back

    def flat(self, X: Tensor) -> Tensor:
        """A number per item, from a (*, 1, 1) that broadcasts to the batch."""
        return flatten(X, "the data", self.batch, (1, 1)).reshape(-1)

    def masked(self, X: Tensor, fill: float = torch.nan) -> Tensor:
        """Per-item values with `fill` for the invalid items."""
        if self.invalid is None:
            return X
        return X.masked_fill(self.invalid.view(-1, *[1] * (X.ndim - 1)), fill)

    @property
    def shaped_invalid(self) -> Tensor | None:
        """The flags of the invalid items, as (*, 1, 1)."""
        return None if self.invalid is None else self.invalid.reshape(*self.batch, 1, 1)

    def shaped(self, X: Tensor) -> Tensor:
        """Per-item values with the caller's batch dimensions."""
        if len(self.batch) == 1:
            return X
        return X.reshape((*self.batch, *X.shape[1:])) if self.batch else X.squeeze(0)
