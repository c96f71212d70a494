"""Conversion of tensors, NumPy arrays, data frames and nested lists to dense tensors."""

from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.masked import MaskedTensor

from torchstiefel._inputs.missing import unmasked, with_nan_for_missing
from torchstiefel._linalg.devices import has_float64


def as_tensor(value: Any, name: str) -> Tensor:
    """A dense tensor of `value`, sharing its memory where it can. Integers stay integers."""
    if isinstance(value, Tensor):
        if value.is_nested:
            raise TypeError(
                f"{name} cannot be a nested tensor, as its matrices must have one shape; make a "
                f"call for each matrix in {name}.unbind()"
            )
        if value.layout != torch.strided:
            raise TypeError(f"{name} must be dense; pass {name}.to_dense()")
        return unmasked(value)
    if hasattr(value, "tocsr"):
        raise TypeError(f"{name} must be dense; pass {name}.toarray()")
    try:
        if _holds_only_tensors(value):
            return _stacked(value)
        array = _numeric_array(value)
    except (TypeError, ValueError, RuntimeError) as error:
        raise TypeError(
            f"{name} must be a rectangular array of numbers (a tensor, NumPy array, DataFrame or "
            f"nested list), but this {type(value).__name__} is not: {error}"
        ) from error
    return _share(array)


def as_tensors(**values: Any) -> tuple[list[Tensor], torch.dtype]:
    """Return the values as tensors on one device, and the floating type that a result should have.

    The device is that of `device_of`. The type is the common type of the floating tensors and
    arrays. Lists of numbers and integer arrays do not affect it. If there is nothing else, it is
    float64, or float32 on a device without double precision.
    """
    first, *others = values.values()
    if isinstance(first, Tensor) and all(_is_like(value, first) for value in (first, *others)):
        return [first, *others], first.dtype
    devices = {name: value.device for name, value in values.items() if isinstance(value, Tensor)}
    if len(set(devices.values())) > 1:
        places = ", ".join(f"{name} is on {device}" for name, device in devices.items())
        raise ValueError(f"{places}; move them to one device with .to(device)")
    device = device_of(*values.values())
    tensors = [as_tensor(value, name) for name, value in values.items()]
    typed = [
        tensor.dtype
        for tensor, value in zip(tensors, values.values(), strict=True)
        if (tensor.is_floating_point() or tensor.is_complex())
        and not (isinstance(value, (list, tuple)) and not _holds_arrays(value))
    ]
    dtype = typed[0] if typed else torch.float64 if has_float64(device) else torch.float32
    for other in typed[1:]:
        dtype = torch.promote_types(dtype, other)
    if not has_float64(device):  # the device cannot hold NumPy's default type, float64
        dtype = {torch.float64: torch.float32, torch.complex128: torch.complex64}.get(dtype, dtype)
    if any(tensor.is_complex() for tensor in tensors):
        dtype = torch.promote_types(dtype, torch.complex64)
    return [t if t.device == device else t.to(device, dtype) for t in tensors], dtype


def device_of(*values: Any) -> torch.device:
    """The device of the first tensor, or else of the first list of tensors that is off the CPU."""
    for value in values:
        if isinstance(value, Tensor):
            return value.device
    for value in values:
        while isinstance(value, (list, tuple)) and value:
            value = value[0]
        if isinstance(value, Tensor) and not value.is_cpu:
            return value.device
    return torch.device("cpu")


def is_dense(value: Any) -> bool:
    """Whether it is a tensor that `as_tensor` would return as it is."""
    is_strided = isinstance(value, Tensor) and value.layout == torch.strided
    return is_strided and not value.is_nested and not isinstance(value, MaskedTensor)


def _is_like(value: Any, first: Tensor) -> bool:
    """Whether it is a dense floating tensor with the type and device of `first`."""
    if not is_dense(value):
        return False
    return value.dtype == first.dtype and value.device == first.device and value.is_floating_point()


def _holds_only_tensors(value: Any) -> bool:
    if isinstance(value, (list, tuple)):
        return bool(value) and all(map(_holds_only_tensors, value))
    return isinstance(value, Tensor)


def _stacked(value: Any) -> Tensor:
    return unmasked(value) if isinstance(value, Tensor) else torch.stack(list(map(_stacked, value)))


def _holds_arrays(values: list[Any] | tuple[Any, ...]) -> bool:
    return bool(values) and isinstance(values[0], (Tensor, np.ndarray))


def _numeric_array(value: Any) -> np.ndarray:
    array = np.asarray(with_nan_for_missing(value))
    if array.dtype == object:  # such as a DataFrame of mixed columns
        # NumPy would parse text, and would count the ticks of a date, even of a missing one.
        others = (str, bytes, np.datetime64, np.timedelta64)
        if array.ndim == 0 or any(isinstance(entry, others) for entry in array.flat):
            raise TypeError("it holds something other than numbers")
        is_complex = any(isinstance(entry, complex) for entry in array.flat)
        array = array.astype(np.complex128 if is_complex else np.float64)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"its entries have type {array.dtype}")
    return array


def _share(array: np.ndarray) -> Tensor:
    """A tensor that shares the array's memory, or that of a copy if torch cannot represent it."""
    kind, width = array.dtype.kind, array.dtype.itemsize
    if kind == "u" and width > 1:
        kind, width = "f", 8
    native = np.dtype(f"{kind}{min(width, 16 if kind == 'c' else 8)}")
    odd_strides = any(step < 0 or step % array.itemsize for step in array.strides)
    if array.dtype != native or odd_strides or not array.flags.aligned:
        array = np.array(array, dtype=native, order="C")
    if not array.flags.writeable:
        array = np.asarray(_WritableView(array))
    return torch.from_numpy(array.view(native))


class _WritableView:
    """Presents a read-only array as writable. Torch warns otherwise, and nothing here writes."""

    def __init__(self, array: np.ndarray) -> None:
        self.array = array  # keeps the memory alive
        interface = array.__array_interface__
        self.__array_interface__ = {**interface, "data": (interface["data"][0], False)}
