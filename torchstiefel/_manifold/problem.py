"""`Problem`, the validated batch of problems that every public call hands to the solvers.

Each item is to minimise tr(WᴴAW) − 2 Re tr(WᴴB) subject to WᴴW = I, and the caller's batch
dimensions are flattened into one. A problem may also have a `basis`, in which A and B are stored
compactly, or a `complement`, a subspace to which W is constrained. `Problem.reduced` removes either
by a change of coordinates.
"""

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

# Rounding A's entries changes the curvature along a dense vector by about 0.3ε/√m times A's
# diagonal, and the errors of computing A change it by several times that. This multiple of ε/√m
# covers both. It is within the accuracy promise, whose 100 roundings allow for a multiple of 30.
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
    # With a basis Q, the problem's matrices are QAQᴴ and QB, which need never be formed. A is then
    # a Gram matrix.
    basis: Stack | None = None
    invalid: Tensor | None = None  # flags for non-finite input, which is replaced by zeros here
    # Flags for the items whose A is diagonal and exact, so that its small entries are significant
    # however large the others are.
    graded: Tensor | None = None
    complement: Complement | None = None  # the subspace in which W's columns must lie
    preconditioner: Inverse | None = None  # one that the caller has supplied
    rotation: bool = False  # det W must be +1
    rounding: float = 0.0  # the ε of A's type if its entries are the caller's own, and otherwise 0

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of rows and columns of W."""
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
        """The spurious curvature that rounding the entries of a dense A could cause.

        It is relative to the size of the terms that are summed into a curvature.
        """
        _, m, k = self.B.shape
        return 0.0 if self.A.entries is None else _BLUR_ERRORS * self.rounding / (k * m**0.5)

    def take(self, index: Tensor) -> Problem:
        """The items in `index`, which must be distinct and in order.

        The problem must have neither a basis nor a complement.
        """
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
        """Validate a caller's m×k matrices, such as `init`, and flatten their batch dimensions."""
        X = self.check_type_and_device(value, name).detach()
        return flatten(X.to(self.B.device, self.B.dtype), name, self.batch, self.shape)

    def check_type_and_device(self, value: Any, name: str) -> Tensor:
        """Convert `value` to a tensor, and check that it can be used with this problem.

        It must be on the problem's device or the CPU, and may be complex only if the problem is.
        """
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
        """Raise an error for the items with non-finite input, or else mark them as `invalid`.

        `flags` maps the name of each argument to flags for its non-finite items, or to None.
        """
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
        """An equivalent problem with no basis or complement, and the maps into it and back.

        A basis is first extended so that its span contains the columns of `blocks`.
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
        """`reduced` for a problem with a complement."""
        # The widest type is used, so that the change of coordinates adds nothing to the input's
        # rounding error.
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
        """Flatten a (*, 1, 1) tensor that broadcasts to the batch into one number for each item."""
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
