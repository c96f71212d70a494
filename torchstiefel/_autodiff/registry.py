"""Register functions as PyTorch custom operators.

The solvers branch on tensor values, which no tracer can follow. A tracer records an operator as a
single node, and needs only a "fake" implementation that gives the shapes of its outputs.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _torch_internals as internals
from torchstiefel._linalg.precision import full_precision

# torch.library.custom_op would import Dynamo on the first call, which takes about a second.
library = torch.library.Library("torchstiefel", "FRAGMENT")


def register(schema: str, kernel: Callable[..., Any], fake: Callable[..., Any]) -> Any:
    """Define the operator `torchstiefel::<schema>`. Its first argument must be a tensor."""

    def run(*arguments: Any) -> Any:
        with _as_eager(arguments[0]):
            return kernel(*arguments)

    # These operators are unsafe in a CUDA graph, which cannot capture a synchronisation with the
    # host, a branch taken on the host, or the first use of a fused kernel.
    name = library.define(schema, tags=[torch.Tag.cudagraph_unsafe])
    library.impl(name, run, "CompositeExplicitAutograd")
    torch.library.register_fake(f"torchstiefel::{name}", fake, lib=library)
    return getattr(torch.ops.torchstiefel, name).default


def register_map(signature: str, kernel: Callable[..., Tensor]) -> Any:
    """Define an operator whose single result has the shape and type of its first argument."""
    return register(
        f"{signature} -> Tensor",
        lambda *arguments: kernel(*arguments).resolve_conj().contiguous(),
        lambda first, *_: first.new_empty(first.shape),
    )


@contextmanager
def _as_eager(like: Tensor) -> Iterator[None]:
    """Give an operator's implementation the dispatch keys of eager code, and full precision.

    Otherwise, under a dispatch mode such as a FLOP counter, torch ignores the lazy conjugation that
    `.mH` sets.
    """
    exclude, keys = internals.exclude_dispatch_key, torch.DispatchKey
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
    """Turn the dimension that vmap maps into the leading batch dimension of each matrix.

    `dims` gives its position in each, and `size` its length. Dimensions of length 1 are inserted so
    that the other batch dimensions still broadcast. The first matrix is expanded if it is not
    mapped. Any other that is not mapped is left as it is, and so stays shared.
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
