"""Validation of Boolean arguments."""

from typing import Any

import numpy as np
import torch

from torchstiefel._inputs.warn import warn

# Python treats these strings as true, which is the opposite of what a caller means by them.
_DENIALS = ("0", "f", "false", "n", "no", "none", "never", "off", "disable", "disabled")


def check_flag(name: str, value: Any, lenient: bool = False) -> bool:
    """Return `value` as a bool, and raise TypeError for anything else, such as `scale=2`.

    `lenient` is for flags to which existing programs pass any value for its truth. Such a flag
    accepts None and anything equal to 0 or 1, refuses arrays and strings that mean false, and
    accepts other values with a warning.
    """
    if isinstance(value, (bool, np.bool_)):
        return bool(value)
    is_denial = isinstance(value, str) and value.strip().lower() in _DENIALS
    is_array = any(size != 1 for size in getattr(value, "shape", ()))
    if not lenient or is_denial or is_array:
        raise TypeError(f"{name} must be True or False, not {value!r}")
    # A warning would break a compiled graph.
    if not (value is None or value in (0, 1) or torch.compiler.is_compiling()):
        warn(f"{name} should be True or False; {value!r} is taken as {bool(value)}", UserWarning)
    return bool(value)
