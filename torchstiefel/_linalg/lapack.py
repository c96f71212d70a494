"""Wrappers that make torch.linalg's factorisations work for any batch, on any device.

They compute what the torch functions of the same names do, and `_factorise` adds four things:

- Under vmap, the mapped dimensions become ordinary batch dimensions, so that the true size of the
  batch is known.
- The work moves to the CPU if the device lacks the routine, or if the CPU would be quicker.
- A batch that is too large for cuSOLVER is split into parts.
- A factorisation that takes many seconds can be interrupted by Ctrl-C (`interruptible`).

The rest of the package calls these through factorisations.py.
"""

import math
import threading
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchstiefel import _torch_internals as internals
from torchstiefel._linalg import costs, devices

# cuSOLVER's batched eigh fails above about 32,000 matrices.
LARGEST_BATCH = 8192
# Its work space is a quarter of a megabyte for even the smallest matrix, or 0.5 GB for this many.
_LARGEST_EIGH_BATCH = 2048
# The work space for larger matrices is a few times their size, and is counted in 32 bits. This
# many entries take 128 MiB in double precision.
_LARGEST_ENTRIES = 2**24
# With more rows than this, torch loops over a batch on a GPU: always in the SVD, and in eigh before
# version 2.12.
BATCHED_ROWS, _EIGH_IS_BATCHED = 32, torch.__version__ >= "2.12"
_ITERATIVE = ("eigh", "eigvalsh", "svd", "svdvals")
# Fixed costs of an iterative factorisation, in the unit of costs.py. A call on a GPU is dozens of
# kernel launches in a row, which we assume to take a millisecond. On the CPU even the smallest
# matrix takes two microseconds.
_DEVICE_CALL, _HOST_ITEM = 3e7, 6e4
_HAS_MKL = torch.backends.mkl.is_available()
# A factorisation with a larger rows·columns² takes over half a second on one core.
LONG_WORK = 2**29
# The seconds between checks for a signal, on systems where a signal does not interrupt a wait.
_POLL = 0.1


def _factorise(name: str, *matrices: Tensor, **options: Any) -> Any:
    """Call the `torch.linalg` function `name`, with the safeguards listed for this module."""
    if is_mapped(matrices):
        if torch.compiler.is_dynamo_compiling():
            # Dynamo really runs an import that it meets while tracing.
            import torchstiefel._linalg.lapack_dynamo  # noqa: F401
        return factorise_mapped(name, *matrices, **options)
    device = matrices[0].device
    # The iterative routines make the host wait in any case. A complete QR does not, but it is only
    # ever used next to an eigendecomposition, which does.
    waits = name in _ITERATIVE or options.get("mode") == "complete"
    is_small = waits and _can_move(matrices[0]) and _is_quicker_on_host(name, matrices[0].shape)
    if is_small or not devices.has_linear_algebra(device):
        there = _factorise(name, *(X.cpu() for X in matrices), **options)
        return _by_field(lambda X: X.to(device), there)

    function, batch, entries = (
        partial(interruptible, getattr(torch.linalg, name)),
        matrices[0].shape[:-2],
        1,
    )
    for X in matrices:
        entries = max(entries, X.shape[-2] * X.shape[-1])
        if X.shape[:-2] != batch:
            batch = torch.broadcast_shapes(batch, X.shape[:-2])
    largest = _LARGEST_EIGH_BATCH if name.startswith("eig") else LARGEST_BATCH
    size = max(1, min(largest, _LARGEST_ENTRIES // entries))
    if math.prod(batch) <= size:
        return function(*matrices, **options)
    runs = (X.expand(*batch, -1, -1).flatten(0, -3).split(size) for X in matrices)
    parts = [function(*run, **options) for run in zip(*runs, strict=True)]
    return _by_field(lambda *fields: torch.cat(fields).unflatten(0, batch), *parts)


def _can_move(X: Tensor) -> bool:
    """Whether X is a plain tensor with values on an accelerator, in a call that is not traced."""
    return not (X.is_cpu or X.is_meta or torch.compiler.is_compiling()) and type(X) is Tensor


def _is_quicker_on_host(name: str, shape: Sequence[int]) -> bool:
    """Whether the CPU would factorise a batch of this shape sooner than the GPU.

    The copy is not counted, as this is asked only of factorisations that make the host wait anyway.
    """
    count, (n, m) = math.prod(shape[:-2]), shape[-2:]
    is_eigh = name.startswith("eig")
    loops = name == "qr" or (max(n, m) > BATCHED_ROWS and not (is_eigh and _EIGH_IS_BATCHED))
    on_host = (costs.eigh(m) if is_eigh else costs.svd(n, m)) + _HOST_ITEM
    return count * on_host < (count if loops else 1) * _DEVICE_CALL


def eigh(S: Tensor) -> Any:
    """`torch.linalg.eigh`, computed in double precision for complex64 input on CUDA.

    In complex64, cuSOLVER's batched routine can return eigenvectors that are not orthonormal.
    """
    if S.dtype != torch.complex64 or not S.is_cuda:
        return _factorise("eigh", S)
    wide = _factorise("eigh", S.to(torch.complex128))
    return type(wide)([wide.eigenvalues.float(), wide.eigenvectors.to(S.dtype)])


def cholesky_ex(S: Tensor) -> Any:
    """`torch.linalg.cholesky_ex`, with `info` positive also when the factor contains NaN.

    Some of the libraries behind torch report success in that case.
    """
    found = _factorise("cholesky_ex", S)
    if S.is_cpu and _HAS_MKL:
        return found
    is_broken = found.L.diagonal(dim1=-2, dim2=-1).isnan().any(-1)
    return type(found)([found.L, found.info + is_broken])


def upper_cholesky(S: Tensor) -> Tensor:
    """The upper Cholesky factor of an S that is known to be positive definite, unchecked."""
    return _factorise("cholesky_ex", S, upper=True).L


def factorise_mapped(name: str, *matrices: Tensor, **options: Any) -> Any:
    """`_factorise` for matrices that have batch dimensions hidden by vmap."""
    return _Unmapped.apply(partial(_factorise, name, **options), *matrices)


def _by_field(function: Callable[..., Tensor], *results: Any) -> Any:
    """Apply `function` to `results` if they are tensors, or field by field if they are tuples."""
    if isinstance(results[0], Tensor):
        return function(*results)
    return type(results[0])([function(*fields) for fields in zip(*results, strict=True)])


def is_mapped(matrices: Sequence[Tensor]) -> bool:
    """Whether vmap hides a part of the batch."""
    if not internals.under_torch_func():
        return False
    if torch.compiler.is_dynamo_compiling():
        return any(internals.is_batched_by_vmap(X) for X in matrices)
    return any(torch.func.debug_unwrap(X).ndim > X.ndim for X in matrices)


class _Unmapped(torch.autograd.Function):
    """Calls a function of batches with vmap's dimensions as ordinary ones."""

    @staticmethod
    def forward(function: Callable[..., Any], *matrices: Tensor) -> Any:
        return function(*matrices)

    @staticmethod
    def setup_context(ctx: Any, inputs: tuple[Any, ...], output: Any) -> None:
        pass

    @staticmethod
    def vmap(
        info: Any, dims: Sequence[int | None], function: Callable[..., Any], *matrices: Tensor
    ) -> tuple[Any, int]:
        moved = [
            X.expand(info.batch_size, *X.shape) if dim is None else X.movedim(dim, 0)
            for X, dim in zip(matrices, dims[1:], strict=True)
        ]
        rank = max(X.ndim for X in moved)
        return function(*(X.unflatten(0, (-1, *[1] * (rank - X.ndim))) for X in moved)), 0


eigvalsh = partial(_factorise, "eigvalsh")
qr = partial(_factorise, "qr")
slogdet = partial(_factorise, "slogdet")
solve_triangular = partial(_factorise, "solve_triangular")
svd = partial(_factorise, "svd")
svdvals = partial(_factorise, "svdvals")


def interruptible(function: Callable[..., Any], *matrices: Tensor, **options: Any) -> Any:
    """Call `function(*matrices, **options)` so that Ctrl-C can interrupt a long factorisation.

    Python handles a signal only in the main thread, and only between operations. So if the first
    matrix is large, the call runs in another thread while the main one waits. After an interrupt,
    that thread runs to completion and its result is discarded.
    """
    X = matrices[0]
    if torch.compiler.is_compiling() or not _is_long(X) or not _is_free_to_move(matrices):
        return function(*matrices, **options)
    threads, ended = torch.get_num_threads(), threading.Event()
    outcome: dict[str, Any] = {}

    def work() -> None:
        try:
            torch.set_num_threads(threads)  # the BLAS keeps this for each thread
            outcome["result"] = function(*matrices, **options)
        except Exception as error:
            outcome["error"] = error
        finally:
            ended.set()

    threading.Thread(target=work, daemon=True).start()
    while not ended.wait(_POLL):
        pass
    if "error" in outcome:
        raise outcome["error"]
    return outcome["result"]


def _is_long(X: Tensor) -> bool:
    return X.is_cpu and math.prod(X.shape) * min(X.shape[-2:]) > LONG_WORK


def _is_free_to_move(matrices: tuple[Tensor, ...]) -> bool:
    """Whether this is the main thread, and the call depends on none of its thread-local state.

    Transforms, dispatch modes and autograd's mode would not follow the call to another thread.
    """
    return (
        threading.current_thread() is threading.main_thread()
        and not internals.under_torch_func()
        and not internals.count_dispatch_modes()
        and all(type(X) is Tensor and not X.requires_grad for X in matrices)
    )
