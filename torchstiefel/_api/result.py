"""What the solver calls return."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from typing import Any

import torch
from torch import Tensor
from torch.utils import _pytree

from torchstiefel._manifold.solution import Status


class Certificate(tuple[Tensor, Tensor]):
    """What is known of a W's optimality. Unpacks as `is_global, gap`.

    Attributes:
        is_global: (*,). True proves that W is a global minimum, up to the tolerance that
            `certify` documents. False means only "not proven".
        gap: (*,), an upper bound on f(W) − f*.
        estimated: (*,). True where A is not dense and the two rest on an estimated eigenvalue.
    """

    estimated: Tensor

    def __new__(cls, is_global: Tensor, gap: Tensor, estimated: Tensor) -> Certificate:
        certificate = super().__new__(cls, (is_global, gap))
        certificate.estimated = estimated
        return certificate

    def __getnewargs__(self) -> tuple[Tensor, ...]:
        return (*self, self.estimated)

    @property
    def is_global(self) -> Tensor:
        return self[0]

    @property
    def gap(self) -> Tensor:
        return self[1]

    def __repr__(self) -> str:
        return f"Certificate(is_global={self[0]}, gap={self[1]}, estimated={self.estimated})"


@dataclass(frozen=True, eq=False)
class Result:
    """The answer to a batch of problems. `*` stands for the batch dimensions.

    Attributes:
        W: (*, m, k), with orthonormal columns, or rows if k > m. (*, m) from `lsqe`.
        objective: (*,). For the least-squares calls, the squared error itself.
        residual: (*,), the relative stationarity residual that `tol` bounds.
        iterations: (*,), steps taken, over all stages and restarts.
        status: (*,), integer codes of `Status`.
        converged: (*,), true where `status` is `Status.CONVERGED`.
        bias: (*, k) from `olsr`, else None.
        history: with `history=True`, (*, steps + 1): the objective at the start and after each
            step. An item that has finished repeats its last value.
        certificate: with `certify=True`, what `certify` says of W.
        path: "fused" if a compiled CPU or CUDA kernel ran, else "torch". A call that was traced or
            transformed as one operator does not know, and has "operator".
        scale: (*,), the s ≥ 0 of a fit with `scale=True`, else None.
    """

    W: Tensor
    objective: Tensor
    residual: Tensor
    iterations: Tensor
    status: Tensor
    converged: Tensor
    bias: Tensor | None = None
    history: Tensor | None = None
    certificate: Certificate | None = None
    path: str = "torch"
    scale: Tensor | None = None


_DIFFERENTIABLE = ("W", "objective", "bias", "scale")


def differentiable(result: Result) -> list[Tensor]:
    """The fields that have derivatives, as far as they are there."""
    return [X for X in (getattr(result, name) for name in _DIFFERENTIABLE) if X is not None]


def with_differentiable(result: Result, values: Sequence[Tensor]) -> Result:
    names = [name for name in _DIFFERENTIABLE if getattr(result, name) is not None]
    others: dict[str, Any] = dict(zip(names, values, strict=True))
    return replace(result, **others)


def to_tensors(result: Result) -> list[Tensor]:
    """What an operator gives. Exported programs store this order."""
    proof = [] if result.certificate is None else _parts(result.certificate)
    return [*differentiable(result), result.residual, result.iterations, result.status, *proof]


def from_tensors(tensors: Sequence[Tensor], has_bias: bool, has_scale: bool) -> Result:
    W, objective, count = tensors[0], tensors[1], 2 + has_bias + has_scale
    bias, scale = tensors[2] if has_bias else None, tensors[count - 1] if has_scale else None
    residual, iterations, status, *proof = tensors[count:]
    return Result(
        W, objective, residual, iterations, status, status == int(Status.CONVERGED), bias,
        certificate=Certificate(*proof) if proof else None, path="operator", scale=scale,
    )  # fmt: skip


def mapped(function: Callable[[Tensor], Tensor], result: Result) -> Result:
    """With `function` of each tensor."""
    return _pytree.tree_map(function, result)


def joined(results: Sequence[Result]) -> Result:
    """Along the first batch dimension. In a history, a finished item repeats its last value."""
    histories = [result.history for result in results if result.history is not None]
    if histories:
        steps = torch.arange(max(X.shape[-1] for X in histories), device=histories[0].device)
        histories = [X[..., steps.clamp(max=X.shape[-1] - 1)] for X in histories]
        results = [replace(r, history=X) for r, X in zip(results, histories, strict=True)]
    alike = [replace(result, path=results[0].path) for result in results]
    return _pytree.tree_map(lambda *parts: torch.cat(parts), *alike)


def _parts(certificate: Certificate) -> list[Tensor]:
    return [*certificate, certificate.estimated]


def _register(kind: type, names: Sequence[str], build: Callable[..., Any]) -> None:
    """As a container of the named tensors that are not None. A path is part of its structure."""

    def flatten(value: Any) -> tuple[list[Any], str]:
        present = [name for name in names if getattr(value, name) is not None]
        context = " ".join([getattr(value, "path", "-"), *present])
        return [getattr(value, name) for name in present], context

    def with_keys(value: Any) -> tuple[list[Any], str]:
        children, context = flatten(value)
        return list(
            zip(map(_pytree.GetAttrKey, context.split()[1:]), children, strict=True)
        ), context

    def unflatten(children: Any, context: str) -> Any:
        path, *present = context.split()
        return build(path=path, **dict(zip(present, children, strict=True)))

    _pytree.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=f"torchstiefel.{kind.__name__}",
        flatten_with_keys_fn=with_keys,
    )  # fmt: skip


# So that a function under vmap, or an exported module, may return a whole result.
_register(Result, [field.name for field in fields(Result) if field.name != "path"], Result)
_register(
    Certificate, ("is_global", "gap", "estimated"), lambda path, **parts: Certificate(**parts)
)
