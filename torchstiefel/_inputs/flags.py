"""Arguments that are true or false."""

from typing import Any

import numpy as np
import torch

from torchstiefel._inputs.warn import warn

# Python takes these for true, which is the opposite of what their writer means.
_DENIALS = ("0", "f", "false", "n", "no", "none", "never", "off", "disable", "disabled")


def check_flag(name: str, value: Any, lenient: bool = False) -> bool:
    """Refuse a value that only looks like a flag, such as a scale of 2.

    Programs rely on a `lenient` flag to take any value by its truth. It accepts None and whatever
    equals 0 or 1, refuses a word for false, and warns of the rest.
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
