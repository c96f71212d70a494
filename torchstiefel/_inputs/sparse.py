"""Conversion of sparse input, from torch or SciPy."""

from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensor, as_tensors, device_of
from torchstiefel._linalg.devices import has_linear_algebra
from torchstiefel._linalg.precision import single_dtype
from torchstiefel._linalg.sparse import Entries, quiet_sparse


def is_sparse(value: Any) -> bool:
    is_torch = isinstance(value, Tensor) and value.layout not in (torch.strided, torch.jagged)
    return is_torch or hasattr(value, "tocsr")


def as_data(name: str, value: Any, **beside: Any) -> tuple[Tensor, Tensor, torch.dtype]:
    """Like `as_tensors`, for a `value` that may be sparse and one dense keyword argument.

    Returns the two as tensors, and the floating type that a result should have.
    """
    ((other, dense),) = beside.items()
    if not is_sparse(value):
        (value, dense), dtype = as_tensors(**{name: value, other: dense})
        return value, dense, dtype
    device = device_of(value, dense)
    value = value if isinstance(value, Tensor) else _from_scipy(value, name)
    # Without CSR on the device, the matrix stays on the CPU.
    value = value.to(device) if has_linear_algebra(device) else value.cpu().to(single_dtype(value))
    stand_in = torch.empty(0, dtype=value.dtype, device=device)
    (_, dense), dtype = as_tensors(**{name: stand_in, other: dense})
    return value, dense, dtype


def coalesced(matrix: Tensor, name: str) -> Tensor:
    """The matrix in COO form, with its entries sorted and duplicates summed."""
    if matrix.dense_dim():
        raise ValueError(
            f"a sparse {name} must be sparse in all its dimensions; use {name}.to_sparse()"
        )
    with quiet_sparse():
        return (matrix if matrix.is_sparse else matrix.to_sparse_coo()).coalesce()


def entries_of(matrix: Tensor, name: str, device: torch.device) -> Entries:
    """A sparse tensor as `Entries`. The items of a batch get the union of their patterns."""
    matrix, (*batch, n, m) = coalesced(matrix, name), matrix.shape
    (*owners, rows, columns), values = matrix.indices(), matrix.values()
    if owners:
        places, slots = (rows * m + columns).unique(return_inverse=True)
        zeros = values.new_zeros(*batch, len(places))
        rows, columns, values = places // m, places % m, zeros.index_put((*owners, slots), values)
    return Entries(rows.to(device), columns.to(device), values.to(device).unsqueeze(-1), (n, m))


def _from_scipy(A: Any, name: str) -> Tensor:
    if A.ndim != 2:
        raise ValueError(f"a SciPy sparse {name} must be a matrix, but has shape {A.shape}")
    A = A.tocsr()
    if not A.has_canonical_format:  # SciPy sorts a row at a time, far faster than torch sorts all
        A = A.copy()
        A.sum_duplicates()
    A = A.tocoo()
    indices, values = torch.from_numpy(np.stack([A.row, A.col])), as_tensor(A.data, name)
    with quiet_sparse():
        return torch.sparse_coo_tensor(
            indices, values, A.shape, device="cpu", check_invariants=True, is_coalesced=True
        )
