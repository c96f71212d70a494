"""Build the argument structs of the kernels as ctypes structures.

Their layouts are parsed from kernels/jobs.h, so that Python and C++ share one declaration.
"""

import ctypes
import re
from functools import cache
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

KERNELS = Path(__file__).with_name("kernels")

_SCALARS = {"int64_t": ctypes.c_int64, "double": ctypes.c_double}
_POINTEES = {"int64_t": torch.int64, "double": torch.float64}


class Job(ctypes.Structure):
    """The arguments of one kernel. It keeps the tensors that it points to alive."""

    # For each field: its name, whether it is an array, and the type of an array's entries. None
    # stands for the floating-point type of the batch.
    layout: list[tuple[str, bool, torch.dtype | None]]
    tensors: list[Tensor]


def job(name: str, like: Tensor, **fields: Tensor | float | None) -> Job:
    """Fill the struct `name` for a batch with the shape, (count, m, k), and type of `like`."""
    count, m, k = like.shape
    single = like.dtype == torch.float32
    return struct(name, like.dtype, count=count, m=m, k=k, single=single, **fields)


def struct(name: str, dtype: torch.dtype | None = None, **fields: Tensor | float | None) -> Job:
    """Fill the struct `name`, whose arrays of type void hold `dtype`. Every field must be given.

    A tensor that is not contiguous is copied, so any that a kernel writes to must be contiguous.
    """
    kind = _declared()[name]
    if len(fields) != len(kind.layout):
        raise TypeError(f"{name} has the fields {[field for field, _, _ in kind.layout]}")
    values, tensors = [], []
    for field, is_array, entries in kind.layout:
        value: Any = fields[field]
        if is_array and value is not None:
            if value.dtype is not (entries or dtype):
                raise TypeError(f"{name}.{field} cannot point to {value.dtype}")
            if not value.is_contiguous() or value.is_neg():
                value = value.resolve_neg().contiguous()
            if not (address := value.data_ptr()):  # autograd's lazy zeros have no memory
                value = torch.zeros(value.shape, dtype=value.dtype, device=value.device)
            tensors.append(value)
            value = address or value.data_ptr()
        values.append(value)
    filled = kind(*values)
    filled.tensors = tensors
    return filled


@cache
def _declared() -> dict[str, type[Job]]:
    header = re.sub(r"//.*", "", (KERNELS / "jobs.h").read_text(encoding="utf-8"))
    kinds: dict[str, type[Job]] = {}
    for name, base, body in re.findall(r"struct (\w+)(?: : (\w+))? \{(.*?)\};", header, re.DOTALL):
        fields: list[Any] = list(kinds[base]._fields_) if base else []
        layout = list(kinds[base].layout) if base else []
        for scalar, declarators in re.findall(r"(?:const )?(\w+) ([^;]+);", body):
            for star, field in re.findall(r"(\*?)(\w+)", declarators):
                fields.append((field, ctypes.c_void_p if star else _SCALARS[scalar]))
                layout.append((field, bool(star), _POINTEES.get(scalar)))
        kinds[name] = type(name, (Job,), {"_fields_": fields, "layout": layout})
    return kinds
