"""Conversion of missing values to NaN, which every call then reports as non-finite input.

NumPy's own conversion would lose many of them: it drops the mask of a masked array, for example.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

_NUMBERS = {bool, int, float, complex}


def unmasked(tensor: Tensor) -> Tensor:
    """A MaskedTensor as a plain tensor with NaN for its missing entries, or any other as it is."""
    if not isinstance(tensor, MaskedTensor):
        return tensor
    masked: Any = tensor
    data, mask = masked.get_data(), masked.get_mask()
    is_inexact = data.is_floating_point() or data.is_complex()
    return torch.where(mask, data if is_inexact else data.double(), torch.nan)


def with_nan_for_missing(value: Any) -> Any:
    """An equivalent of `value` that NumPy converts to an array with NaN for the missing entries."""
    if isinstance(value, Sequence) and not isinstance(value, (str, bytes, memoryview)):
        is_plain = set(map(type, value)) <= _NUMBERS
        return value if is_plain else [with_nan_for_missing(entry) for entry in value]
    if isinstance(value, Tensor):
        return unmasked(value)
    if type(value).__name__ == "NAType":  # pandas' marker. NumPy itself takes None for NaN
        return np.nan
    if hasattr(value, "isna"):
        return _from_pandas(value)
    if not hasattr(value, "__array__") or isinstance(value, np.generic):
        return value
    array = np.asanyarray(value)  # which may be masked, even if the value is no array
    if np.ma.is_masked(array) and array.dtype.kind in "biufcO":
        inexact = array.dtype if array.dtype.kind in "fcO" else np.float64
        array = np.ma.filled(array.astype(inexact), np.nan)
    if array.dtype == object and array.ndim:
        entries = np.frompyfunc(with_nan_for_missing, 1, 1)
        return entries(np.asarray(array))
    return array


def _from_pandas(value: Any) -> Any:
    """Replace pandas' missing values by NaN. Numeric NumPy columns use NaN for them already."""
    types = value.dtypes if getattr(value, "ndim", 1) == 2 else [value.dtype]
    if all(isinstance(kind, np.dtype) and kind.kind != "O" for kind in types):
        return value
    missing = np.asarray(value.isna())
    if not missing.any():
        return value
    entries = value.astype(object)
    return (
        entries.where(~missing, np.nan)
        if hasattr(value, "where")
        else np.where(missing, np.nan, entries)
    )
