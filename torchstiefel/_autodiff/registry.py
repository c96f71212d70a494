"""Registering operators, whose kernels may branch on values, which no tracer can follow."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchstiefel._linalg.precision import full_precision

# torch.library.custom_op would import Dynamo on the first call, which takes about a second.
library = torch.library.Library("torchstiefel", "FRAGMENT")


def register(schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """The operator. The first argument of its kernel must be a tensor."""

    def run(*arguments: Any) -> Any:
        with _as_eager(arguments[0]):
            return kernel(*arguments)

    # A CUDA graph can hold neither a wait for the host, nor a choice that the host makes, nor the
    # first use of a fused kernel.
    name = library.define(schema, tags=[torch.Tag.cudagraph_unsafe])
    library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchstiefel::{name}", fake, lib=library)
    return getattr(torch.ops.torchstiefel, name).default


def register_map(signature: str, kernel: Callable[..., Tensor]) -> Any:
    """An operator whose one result has the shape and type of its first argument."""
    return register(
        f"{signature} -> Tensor",
        lambda *arguments: kernel(*arguments).resolve_conj().contiguous(),
        lambda first, *_: first.new_empty(first.shape),
    )


@contextmanager
def _as_eager(like: Tensor) -> Iterator[None]:
    """Under a dispatch mode, such as a FLOP counter, torch ignores the lazy conjugate of `.mH`."""
    exclude, keys = torch._C._SetExcludeDispatchKeyGuard, torch.DispatchKey
    with (
        full_precision(like.device),
        exclude(keys.Conjugate, False),
        exclude(keys.Negative, False),
        exclude(keys.ADInplaceOrView, True),  # autograd need not hear of a kernel's views
    ):
        yield


def mapped_first(
    size: int, dims: Sequence[int | None], matrices: Sequence[Tensor | None]
) -> list[Any]:
    """Batches of matrices with vmap's dimension before their broadcast ones.

    The first gets it in any case. Of the others, one that lacks it stays shared.
    """
    given = list(zip(matrices, dims, strict=True))
    ndim = max(X.ndim - (dim is not None) for X, dim in given if X is not None)

    def moved(X: Tensor | None, dim: int | None) -> Any:
        if X is None or dim is None:
            return X
        X = X.movedim(dim, 0)
        return X.reshape(size, *[1] * (ndim + 1 - X.ndim), *X.shape[1:])

    first, *others = (moved(*pair) for pair in given)
    if dims[0] is None:
        first = moved(first.expand(size, *first.shape), 0)
    return [first, *others]
