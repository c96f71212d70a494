"""`Result` and `Certificate`, which the solver calls return, and helpers that rearrange them."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, fields, replace
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _torch_internals as internals
from torchstiefel._api.similarity import Similarity
from torchstiefel._linalg.precision import real_dtype, widest_dtype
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
        bias: (*, k) from `olsr`, (*, sets, m) from `generalized_procrustes`, else None.
        history: with `history=True`, (*, steps + 1): the objective at the start and after each
            step. An item that has finished repeats its last value.
        certificate: with `certify=True`, what `certify` says of W.
        path: "fused" if a compiled CPU or CUDA kernel found W, else "torch". A call that was traced
            or transformed as one operator does not know, and has "operator".
        scale: (*,), the s ≥ 0 of a fit with `scale=True`, else None.
        mean: (*, n, m), the mean shape from `generalized_procrustes`, else None.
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
    mean: Tensor | None = None
    # For `rmsd`: the sum of the weights, and the objective before it was rounded to a narrower
    # type. Results that were stored in formats 1 and 2 lack these, and get the defaults.
    _total_weight: Tensor | None = field(default=None, repr=False)
    _wide_objective: Tensor | None = field(default=None, repr=False)

    @property
    def rmsd(self) -> Tensor:
        """(*,), the root mean square distance of a fit: √(objective / Σ weights).

        It has no derivative at an exact fit. Its gradient there is finite, and zero if it is zero.
        """
        total = self._total_weight
        if total is None:
            raise AttributeError(
                "rmsd is known only for a least-squares fit that was made by torchstiefel 0.2 or "
                "later; for an older one it is (objective / the sum of the weights).sqrt()"
            )
        error = self.objective if self._wide_objective is None else self._wide_objective
        # 0, infinity and NaN are their own roots, and must not put NaN in a shared gradient.
        is_usual = (error > 0) & error.isfinite()
        root = error.where(is_usual, 1).sqrt() / total.where(is_usual, 1).sqrt()
        return root.where(is_usual, error.detach()).to(self.objective.dtype)

    def transform(self, X: Any) -> Any:
        """Apply the fit: s·XW + bias, in full precision whatever autocast says.

        Args:
            X: (*, n, m), whose batch dimensions broadcast with W's, or one point (m,). It may be
                sparse, or hold sets of different sizes, one for each item.

        Returns:
            (*, n, k), or (*, n) for `lsqe`.

        Example:
            >>> import torchstiefel as ts
            >>> fit = ts.olsr([[0, 0], [1, 0], [0, 1]], [[5, 5], [5, 6], [4, 5]])
            >>> fit.transform([2, 0]).round()
            tensor([5., 7.], dtype=torch.float64)
        """
        return self._similarity().apply(X, "X", is_inverse=False)

    def inverse_transform(self, Y: Any) -> Any:
        """Undo the fit: (Y − bias)Wᴴ/s. Y is (*, n, k), in the forms that `transform` takes.

        For k < m that is the point in W's span that `transform` maps to Y. For s = 0 it is zero.
        """
        return self._similarity().apply(Y, "Y", is_inverse=True)

    def _similarity(self) -> Similarity:
        is_vector = self.W.ndim == self.objective.ndim + 1
        return Similarity(
            self.W[..., None] if is_vector else self.W, self.bias, self.scale, is_vector
        )


_FIELDS = tuple(part.name for part in fields(Result))
_DIFFERENTIABLE = ("W", "objective", "bias", "scale")


def differentiable(result: Result) -> list[Tensor]:
    """Return the fields that have derivatives: W, the objective, and any bias and scale."""
    return [X for X in (getattr(result, name) for name in _DIFFERENTIABLE) if X is not None]


def _changed(result: Result, changes: dict[str, Any]) -> Result:
    """`dataclasses.replace`, in a form that is quicker and that torch 2.9 can compile."""
    parts = {name: getattr(result, name) for name in _FIELDS}
    parts.update(changes)
    return Result(**parts)


def with_differentiable(result: Result, values: Sequence[Tensor]) -> Result:
    names = [name for name in _DIFFERENTIABLE if getattr(result, name) is not None]
    others: dict[str, Any] = dict(zip(names, values, strict=True))
    return _changed(result, others)


def with_total(result: Result, weights: Tensor | None, rows: int) -> Result:
    """Record the total weight for `rmsd`: the sum of `weights`, (*, rows), or else `rows`."""
    like = result.objective
    wide = widest_dtype(like)  # in the objective's type, the sum of large weights could overflow
    total = like.new_full((), rows) if weights is None else weights.sum(-1, dtype=wide)
    added: dict[str, Any] = {"_total_weight": total.expand(like.shape)}
    return _changed(result, added)


def narrowed(result: Result) -> Result:
    """Round the objective to W's precision, and keep the unrounded value for `rmsd`.

    Until this last step, a fit holds its objective in at least single precision.
    """
    real = real_dtype(result.W.dtype)
    if result.objective.dtype == real:
        return result
    return replace(result, objective=result.objective.to(real), _wide_objective=result.objective)


def to_tensors(result: Result) -> list[Tensor]:
    """List a result as the operator's outputs. Exported programs depend on this order."""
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
    """Apply `function` to each tensor of a result."""
    return internals.tree_map(function, result)


def joined(results: Sequence[Result]) -> Result:
    """Concatenate results along the first batch dimension.

    Shorter histories are padded by repeating their last value.
    """
    histories = [result.history for result in results if result.history is not None]
    if histories:
        steps = torch.arange(max(X.shape[-1] for X in histories), device=histories[0].device)
        histories = [X[..., steps.clamp(max=X.shape[-1] - 1)] for X in histories]
        results = [replace(r, history=X) for r, X in zip(results, histories, strict=True)]
    alike = [replace(result, path=results[0].path) for result in results]
    return internals.tree_map(lambda *parts: torch.cat(parts), *alike)


def _parts(certificate: Certificate) -> list[Tensor]:
    return [*certificate, certificate.estimated]


def _register(kind: type, names: Sequence[str], build: Callable[..., Any]) -> None:
    """Register a class as a pytree node, whose children are the named fields that are not None.

    `path` is a string, so it is stored in the structure of the tree.
    """

    def flatten(value: Any) -> tuple[list[Any], str]:
        present = [name for name in names if getattr(value, name) is not None]
        context = " ".join([getattr(value, "path", "-"), *present])
        return [getattr(value, name) for name in present], context

    def with_keys(value: Any) -> tuple[list[Any], str]:
        children, context = flatten(value)
        return list(
            zip(map(internals.attribute_key, context.split()[1:]), children, strict=True)
        ), context

    def unflatten(children: Any, context: str) -> Any:
        path, *present = context.split()
        return build(path=path, **dict(zip(present, children, strict=True)))

    internals.register_pytree_node(
        kind, flatten, unflatten, serialized_type_name=f"torchstiefel.{kind.__name__}",
        flatten_with_keys_fn=with_keys,
    )  # fmt: skip


# So that a function under vmap, or an exported module, may return a whole result.
_register(Result, [name for name in _FIELDS if name != "path"], Result)
_register(
    Certificate, ("is_global", "gap", "estimated"), lambda path, **parts: Certificate(**parts)
)
