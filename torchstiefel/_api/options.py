"""Check the options that the solver calls share."""

import math
import numbers
from dataclasses import fields
from typing import Any

import torch

from torchstiefel._backends.progress import Progress
from torchstiefel._inputs.flags import check_flag
from torchstiefel._solvers.options import Options
from torchstiefel._solvers.search import METHODS

_NAMES = [field.name for field in fields(Options)]
_FLAGS = ("history", "progress", "check_errors", "certify")


def checked_options(**given: Any) -> Options:
    for name, value in list(given.items()):
        if name not in _NAMES:
            raise TypeError(f"unknown option {name!r}; the options are {', '.join(_NAMES)}")
        if name in _FLAGS and not isinstance(value, bool):
            given[name] = check_flag(name, value, lenient=True)
    options = Options(**{**given, "progress": Progress(given.get("progress", False))})
    if options.method not in list(METHODS):
        choices = " or ".join(repr(name) for name in METHODS)
        raise ValueError(f"method must be {choices}, not {options.method!r}")
    for name in ("tol", "tau"):
        check_number(name, getattr(options, name), numbers.Real)
    for name in ("max_iter", "restarts"):
        check_number(name, getattr(options, name), numbers.Integral)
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
