"""Check the options that the solver calls share."""

import math
import numbers
from dataclasses import fields
from typing import Any

import torch

from torchstiefel._backends.progress import Progress
from torchstiefel._inputs.flags import check_flag
from torchstiefel._solvers.options import THOROUGH, Options
from torchstiefel._solvers.search import METHODS

_NAMES = dict.fromkeys(field.name for field in fields(Options))
_NUMBERS: dict[str, type] = {"tol": numbers.Real, "tau": numbers.Real}
_NUMBERS |= {"max_iter": numbers.Integral, "restarts": numbers.Integral}
_FLAGS = ("history", "progress", "check_errors", "certify")


def checked_options(**given: Any) -> Options:
    """Check the names, types and ranges of the caller's keyword arguments, and return `Options`."""
    if not given.keys() <= _NAMES.keys():
        unknown = next(name for name in given if name not in _NAMES)
        raise TypeError(f"unknown option {unknown!r}; the options are {', '.join(_NAMES)}")
    for name in _FLAGS:
        value = given.get(name, False)
        is_thorough = name == "certify" and isinstance(value, str) and value == THOROUGH
        if not (isinstance(value, bool) or is_thorough):
            given[name] = check_flag(name, given[name], lenient=True)
    given["progress"] = Progress(given.get("progress", False))
    options = Options(**given)
    if not (isinstance(options.method, str) and options.method in METHODS):
        choices = " or ".join(repr(name) for name in METHODS)
        raise ValueError(f"method must be {choices}, not {options.method!r}")
    for name, kind in _NUMBERS.items():
        if given.get(name) is not None:
            check_number(name, given[name], kind)
    if options.tau is not None and options.method != "gpi":
        raise ValueError("tau is the paper's stopping rule; pass method='gpi' with it")
    if options.generator is not None and not isinstance(options.generator, torch.Generator):
        raise TypeError(
            f"generator must be a torch.Generator, not {type(options.generator).__name__}; "
            "pass torch.Generator().manual_seed(seed)"
        )
    return options


def check_number(name: str, value: Any, kind: type) -> None:
    """Refuse a value that is neither None nor a finite, non-negative number of this kind."""
    if value is None:
        return
    what = "an integer" if kind is numbers.Integral else "a number"
    if isinstance(value, bool) or not isinstance(value, kind):
        raise TypeError(f"{name} must be {what} or None, not {type(value).__name__}")
    if not 0 <= value < math.inf:  # type: ignore[operator]
        raise ValueError(f"{name} must be finite and at least 0, not {value}")
