"""Classify torch functions by name: which arguments they overwrite, and for what purpose.

_handle.py uses this to detect writes to a weight, and to decide whether they deserve a warning.
"""

from collections.abc import Callable
from numbers import Number
from typing import Any

from torch import Tensor

# These fill with random numbers, and so start an initialisation.
RANDOM = {
    "normal_", "uniform_", "kaiming_uniform_", "bernoulli_", "cauchy_", "exponential_",
    "geometric_", "log_normal_", "random_", "normal", "rand", "randn",
}  # fmt: skip
_CONSTANT = {"zero_", "fill_", "fill_diagonal_", "constant_", "eye", "zeros", "ones", "full"}
# Functions that write to their first argument, though their names do not end in one underscore.
_UNMARKED = {
    "__setitem__", "__iadd__", "__isub__", "__imul__", "__idiv__", "__itruediv__", "__ipow__",
    "__imod__", "__ifloordiv__", "broadcast", "all_reduce",
}  # fmt: skip
# And those whose names do, though they leave the entries alone.
_HARMLESS = {"requires_grad_", "detach_", "share_memory_"}
# These give a tensor other memory or another shape, as assigning its `data` does.
RESHAPING = {"set_", "t_", "transpose_", "swapaxes_", "swapdims_", "as_strided_"}


def name_of(function: Callable[..., Any]) -> str:
    """One name for a method, its operator overloads and its foreach form."""
    return getattr(function, "__name__", "").partition(".")[0].removeprefix("_foreach_")


def targets(name: str, args: tuple[Any, ...], kwargs: dict[str, Any]) -> list[Any]:
    """The arguments that the call overwrites."""
    is_marked = name.endswith("_") and not name.endswith("__") and name not in _HARMLESS | RESHAPING
    if is_marked or name in _UNMARKED or kwargs.get("inplace"):
        written = args[0] if args else kwargs.get("tensor", kwargs.get("input"))
    else:
        written = kwargs.get("out")
    return list(written) if isinstance(written, (list, tuple)) else [written]


def is_constant(name: str, args: tuple[Any, ...]) -> bool:
    """Whether the call fills with a constant."""
    return name in _CONSTANT or (name == "__setitem__" and isinstance(args[2], Number))


def is_partial(name: str, args: tuple[Any, ...], entries: int) -> bool:
    """Whether the call writes to fewer than all the entries of a weight."""
    target = args[0][args[1]] if name == "__setitem__" else next(iter(args), None)
    return isinstance(target, Tensor) and target.numel() < entries


def may_be_mended(name: str, args: tuple[Any, ...], is_partial: bool) -> bool:
    """Whether the call may be one step in building an orthonormal matrix, so a warning can wait.

    Such a step copies in part of the matrix, or multiplies it by a number.
    """
    if name in ("mul_", "__imul__"):
        return isinstance(args[-1], Number)
    return is_partial and name in ("copy_", "__setitem__") and not is_constant(name, args)
