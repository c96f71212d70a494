"""Orthonormal weights that stay plain parameters, kept so by two hooks on an optimiser.

Before a step, each gradient G at a weight W becomes its tangent part G − W·herm(WᴴG). After the
step, W is replaced by the nearest orthonormal matrix. With SGD that is Riemannian gradient descent
with the polar retraction: Absil, Mahony and Sepulchre, Optimization Algorithms on Matrix Manifolds
(2008), sections 3.6 and 4.1. L-BFGS is the exception: see `_Keeper._through_projection`.
"""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import nullcontext
from functools import wraps
from itertools import count
from typing import Any
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor
from torch.optim import LBFGS, Optimizer
from torch.utils.hooks import RemovableHandle

from torchstiefel import _torch_internals as internals
from torchstiefel._api.projection import project_tensor
from torchstiefel._backends import has_polar_products
from torchstiefel._inputs.sharded import is_dtensor, laid_out_as, whole
from torchstiefel._inputs.warn import warn
from torchstiefel._inputs.weights import Options, check_weight, checked_options, matrix_shape
from torchstiefel._linalg import factorisations
from torchstiefel._linalg.precision import epsilon, full_precision, working_dtype
from torchstiefel._manifold.stiefel import tangent
from torchstiefel._polar.choice import factorise_large, factorise_lone
from torchstiefel._polar.retraction import LARGEST_DEFECT, closer, rounds_needed

__all__ = ["keep_orthonormal"]

# Weights of one shape are stacked up to this many entries, which bounds the memory of a step.
_STACKED_ENTRIES = 2**24
# A weight that projecting would move by at most so many rounding errors is orthonormal already.
_UNMOVED = 16
# For each optimiser, the calls whose hooks it still has.
_KEEPERS: WeakKeyDictionary[Optimizer, WeakSet["_Keeper"]] = WeakKeyDictionary()
# The packages whose wrappers of an optimiser are known to move no weight themselves.
_PASSIVE = ("accelerate", "lightning", "lightning_fabric", "pytorch_lightning")
# The key in the state of L-BFGS for the matrix whose projection a weight is. Checkpoints hold it.
_POINT = "unconstrained"


def keep_orthonormal(
    optimizer: Optimizer,
    params: Tensor | Iterable[Tensor],
    *,
    batch_dims: int = 0,
    rotation: bool = False,
) -> RemovableHandle:
    """Make `params` orthonormal now, and again after every step of `optimizer`.

    The model is not changed, so it is saved, loaded, tied and sharded as it was. A weight of shape
    (out, *rest) counts as a matrix of `out` rows. Its columns are orthonormal if it is tall, and
    its rows if it is wide. A step that leaves NaN or infinity in a weight raises
    FloatingPointError. The hooks are not in an optimiser's `state_dict`, pickle or deep copy, so
    call this again for each optimiser that you make.

    Args:
        optimizer: any `torch.optim.Optimizer`. Its gradients are made tangent before each step,
            or after each call of a closure.
        params: one or more of its parameters. With FSDP2, take them after `fully_shard`.
        batch_dims: how many leading dimensions index separate matrices, such as heads or blocks.
        rotation: keep the determinant at +1. The matrices must be real and square.

    Returns:
        A handle whose `remove()` ends the constraint.

    Example:
        >>> layer = torch.nn.Linear(3, 5)
        >>> optimizer = torch.optim.Adam(layer.parameters())
        >>> handle = keep_orthonormal(optimizer, layer.weight)
        >>> layer(torch.ones(3)).sum().backward()
        >>> optimizer.step()
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(3), atol=1e-5)
        True
    """
    # The gradients are used by the innermost optimiser. A wrapper may move the weights again.
    *wrappers, optimizer = _nested(optimizer)
    if not _runs_hooks(optimizer):
        raise TypeError(
            "optimizer must be a torch.optim.Optimizer that has run Optimizer.__init__, "
            f"not {type(optimizer).__name__}"
        )
    outer = [each for each in wrappers if _runs_hooks(each)]
    for each in wrappers:
        if each not in outer and type(each).__module__.partition(".")[0] not in _PASSIVE:
            warn(
                f"{type(each).__name__}.step runs no hooks, so weights that it moves itself are "
                "not orthonormal until the next step. If it moves any, use the layers of "
                "torchstiefel.nn; otherwise pass the optimizer that it wraps",
                UserWarning,
            )
    keeper = _Keeper(params, checked_options(batch_dims, rotation))
    keeper.check_held_by(optimizer)
    for other in _KEEPERS.setdefault(optimizer, WeakSet()):
        keeper.check_agrees_with(other)
    keeper.project()
    _KEEPERS[optimizer].add(keeper)
    return _Handle(
        optimizer.register_step_pre_hook(keeper.before_step),
        *(each.register_step_post_hook(keeper.after_step) for each in (optimizer, *outer)),
    )


def _nested(optimizer: Any) -> list[Any]:
    """An optimiser, and those within it. SAM and Lookahead share their groups with the next."""
    groups, named = getattr(optimizer, "param_groups", None), getattr(optimizer, "optimizer", None)
    for inner in (named, *getattr(optimizer, "__dict__", {}).values()):
        if isinstance(inner, Optimizer) and (inner is named or inner.param_groups is groups):
            return [optimizer, *_nested(inner)]
    return [optimizer]


def _runs_hooks(optimizer: Any) -> bool:
    """`Optimizer.__init__` wraps the class's `step` in the code that runs them, and marks it."""
    is_initialised = isinstance(optimizer, Optimizer) and internals.has_own_hooks(optimizer)
    return is_initialised and hasattr(type(optimizer).step, "hooked")


class _Handle(RemovableHandle):
    def __init__(self, *handles: RemovableHandle) -> None:
        self._handles = handles

    def remove(self) -> None:
        for handle in self._handles:
            handle.remove()

    def __reduce__(self) -> tuple[Any, ...]:
        return _Handle, ()  # a copy of an optimiser has no hooks to remove


class _Keeper:
    """The weights of one call, and the two hooks."""

    def __init__(self, params: Any, options: Options) -> None:
        if isinstance(params, torch.nn.Module) or not isinstance(params, Iterable):
            raise TypeError(
                f"params must be a parameter or several, not a {type(params).__name__}; "
                "pass the weights, such as [layer.weight]"
            )
        self._options, self._labels = options, dict[Tensor, str]()  # tied weights count once
        for place, weight in enumerate([params] if isinstance(params, Tensor) else params):
            label = f"params[{place}]"
            if not isinstance(weight, Tensor):
                raise TypeError(f"{label} must be a parameter, not a {type(weight).__name__}")
            if torch.nn.parameter.is_lazy(weight) or weight.is_meta:
                raise ValueError(f"{label} has no values yet; initialise the model first")
            check_weight(label, weight, options)
            self._labels.setdefault(weight, label)
        if not self._labels:
            raise ValueError("params is empty; a generator may have been used up already")

    def check_held_by(self, optimizer: Optimizer) -> None:
        held = {id(weight) for group in optimizer.param_groups for weight in group["params"]}
        for weight, label in self._labels.items():
            is_frozen = isinstance(weight, torch.nn.Parameter) and not weight.requires_grad
            if not (is_frozen or id(weight) in held):
                raise ValueError(
                    f"{label}, of shape {tuple(weight.shape)}, is not a parameter of the "
                    "optimizer. Call keep_orthonormal after anything that replaces parameters, "
                    "such as fully_shard, and not on a weight's .data or a layer of torchstiefel.nn"
                )

    def check_agrees_with(self, other: "_Keeper") -> None:
        for weight, label in self._labels.items():
            if weight in other._labels and self._options != other._options:
                raise ValueError(
                    f"{label} is already kept orthonormal with another batch_dims or rotation; "
                    "remove() the first handle"
                )

    @torch.no_grad()
    def project(self) -> None:
        """What is orthonormal already keeps its bits, so that a resumed run repeats itself."""
        for weight in filter(Tensor.numel, self._labels):
            Q = self._projected([weight], X := self._matrices([weight]))
            if (X - Q).abs().amax() > epsilon(weight.dtype) + _UNMOVED * epsilon(X.dtype):
                self._store([weight], Q)

    def before_step(self, optimizer: Optimizer, args: Any, kwargs: Any) -> tuple[Any, Any]:
        self.check_held_by(optimizer)
        wrap = self._through_projection if isinstance(optimizer, LBFGS) else self._constrained
        if kwargs.get("closure") is not None:
            return args, {**kwargs, "closure": wrap(optimizer, kwargs["closure"])}
        if len(args) > 1 and callable(args[1]):  # the first is the optimiser
            return (args[0], wrap(optimizer, args[1]), *args[2:]), kwargs
        self._make_tangent()
        return args, kwargs

    @torch.no_grad()
    def after_step(self, optimizer: Optimizer, *_: Any) -> None:
        """A first round of products is taken blind. One look then tells what is left to do."""
        moved = [X for X in self._labels if X.requires_grad or X.grad is not None]
        for weight in moved if isinstance(optimizer, LBFGS) else ():
            optimizer.state[weight].setdefault(_POINT, weight.clone())  # the hook may run twice
        stacks = list(self._stacks(moved))
        defects: list[Any] = [self._retract(weights, 1) for weights in stacks]
        if away := [X for X in defects if isinstance(X, Tensor) and not X.is_cpu]:
            defects = torch.stack([torch.as_tensor(X).to(away[0]) for X in defects]).tolist()
        for weights, defect in zip(stacks, map(float, defects), strict=True):
            if not defect < LARGEST_DEFECT:
                self._store(weights, self._projected(weights, self._matrices(weights)))
            elif rounds := rounds_needed(defect, working_dtype(weights[0].dtype)):
                self._retract(weights, rounds)

    def _constrained(self, optimizer: Optimizer, closure: Callable[..., Any]) -> Callable[..., Any]:
        """A line search moves the weights between its calls of the closure."""
        calls = count()

        @wraps(closure, updated=())
        def constrained(*args: Any, **kwargs: Any) -> Any:
            if next(calls):
                self.after_step(optimizer)
            loss = closure(*args, **kwargs)
            self._make_tangent()
            return loss

        return constrained

    @torch.no_grad()
    def _through_projection(self, optimizer: Optimizer, closure: Callable[..., Any]) -> Any:
        """Have L-BFGS move a free matrix, of which the closure sees only the projection.

        L-BFGS learns curvature from the steps that it believes it took. Retracting them misleads
        it, and it diverges. So it goes on from its own last point, unless the weight has been set.
        """
        weights = [X for X in self._labels if X.requires_grad and X.numel()]
        for weight in weights:
            point, X = optimizer.state[weight].pop(_POINT, weight), self._matrices([weight])
            Q = project_tensor(self._matrices([point.to(weight)]), self._options[1])
            if (X - Q).abs().amax() < epsilon(weight.dtype) ** 0.5:
                weight.data.copy_(point)

        def projected() -> Any:
            points, images = [], []
            for weight in weights:
                points.append(weight.detach().clone().requires_grad_())
                images.append(self._projected([weight], self._matrices(points[-1:])))
                self._store([weight], images[-1].detach())
            loss = closure()
            for weight, point, Q in zip(weights, points, images, strict=True):
                if weight.grad is not None:
                    G = self._matrices([weight.grad.to_dense()])
                    weight.grad = torch.autograd.grad(Q, point, G)[0].contiguous()
                weight.data.copy_(point.detach())
            return loss

        return projected

    @torch.no_grad()
    def _make_tangent(self) -> None:
        for weights in self._stacks(X for X in self._labels if X.grad is not None):
            gradients: Any = [weight.grad for weight in weights]
            if any(G.layout != torch.strided for G in gradients):
                raise TypeError("keep_orthonormal needs dense gradients; use sparse=False")
            with full_precision(weights[0].device):
                self._store(gradients, tangent(self._matrices(weights), self._matrices(gradients)))

    def _retract(self, weights: list[Tensor], rounds: int) -> Tensor | float:
        """Gives the largest defect that the last round met: NaN for NaN, and 1 for a reflection."""
        X = given = self._matrices(weights)
        if has_polar_products(X):  # the CPU kernel takes all the products of small matrices at once
            lone = None if self._options[1] else factorise_lone(X)
            with nullcontext() if lone else full_precision(X.device):
                Q = (lone or factorise_large(X, self._options[1])).Q
            self._store(weights, Q)
            return 0.0 if lone else Q.sum() * 0
        with full_precision(X.device):
            for _ in range(rounds):
                X, defects = closer(X)
            if self._options[1]:  # the products would change which direction is the weakest
                is_reflection = factorisations.slogdet(given).sign[:, None, None] < 0
                X, defects = given.where(is_reflection, X), defects.masked_fill(is_reflection, 1)
        self._store(weights, X)
        return defects.amax()

    def _projected(self, weights: list[Tensor], X: Tensor) -> Tensor:
        finite = X.isfinite().reshape(len(weights), -1).all(1).tolist()
        if not all(finite):
            weight = weights[finite.index(False)]
            raise FloatingPointError(
                f"{self._labels[weight]} of keep_orthonormal, of shape {tuple(weight.shape)}, "
                "holds NaN or infinity, so no orthonormal matrix is nearest. If a step did that, "
                "go back to a checkpoint, and check the loss and the learning rate"
            )
        return project_tensor(X, self._options[1])

    def _stacks(self, weights: Iterable[Tensor]) -> Iterator[list[Tensor]]:
        """Made anew each time, as a model may be moved or converted."""
        alike: dict[Any, list[Tensor]] = {}
        for weight in filter(Tensor.numel, weights):
            alike.setdefault((weight.shape, weight.dtype, weight.device), []).append(weight)
        for (shape, *_), members in alike.items():
            size = max(1, _STACKED_ENTRIES // math.prod(shape))
            yield from (members[first : first + size] for first in range(0, len(members), size))

    def _matrices(self, tensors: list[Tensor]) -> Tensor:
        """One batch of tall matrices, whole on every rank, in at least single precision."""
        rows, columns = matrix_shape(tensors[0].shape, self._options[0])
        X = whole(tensors[0]) if len(tensors) == 1 else torch.stack([whole(Y) for Y in tensors])
        X, dtype = X.reshape(-1, rows, columns), working_dtype(X.dtype)
        X = X if X.dtype == dtype else X.to(dtype)
        return X if rows >= columns else X.mT

    def _store(self, tensors: list[Tensor], X: Tensor) -> None:
        rows, columns = matrix_shape(tensors[0].shape, self._options[0])
        values, shape = X if rows >= columns else X.mT, tensors[0].shape
        parts = values.reshape(-1, *shape).unbind() if tensors[1:] else [values.reshape(shape)]
        for tensor, value in zip(tensors, parts, strict=True):
            # By .data, so that a weight that the step has left alone keeps any graph valid.
            tensor.data.copy_(laid_out_as(tensor, value) if is_dtensor(tensor) else value)
