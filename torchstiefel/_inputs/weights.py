"""Validation of a layer's weight, and of the options of a constraint on it.

A weight of shape (*batch, rows, *rest) is treated as a batch of matrices, with `rest` flattened
into the columns. `batch_dims` is the number of dimensions in `batch`.
"""

import math

import torch
from torch import Tensor, nn

from torchstiefel._inputs.flags import check_flag
from torchstiefel._torch_internals import own_parameters

# (batch_dims, rotation). Users' saved files contain these options, so they are a plain tuple.
Options = tuple[int, bool]


def checked_options(batch_dims: int, rotation: bool) -> Options:
    if isinstance(batch_dims, bool) or not hasattr(batch_dims, "__index__"):
        raise TypeError(f"batch_dims must be an integer, not {batch_dims!r}")
    if batch_dims < 0:
        raise ValueError(
            f"batch_dims counts leading dimensions, so it must be 0 or more, not {batch_dims}"
        )
    return int(batch_dims), check_flag("rotation", rotation)


def check_weight(label: str, weight: Tensor, options: Options) -> None:
    """Raise unless `weight` can be projected with these options."""
    (batch_dims, rotation), shape = options, tuple(weight.shape)
    if weight.ndim < batch_dims + 2:
        need = f"batch_dims={batch_dims} needs" if batch_dims else "name"
        raise ValueError(
            f"{label} has shape {shape}; {need} a weight with {batch_dims + 2} or more dimensions"
        )
    if weight.layout != torch.strided or not (weight.is_floating_point() or weight.is_complex()):
        raise TypeError(f"{label} must be a dense floating-point or complex parameter")
    if rotation and weight.is_complex():
        raise ValueError(f"rotation=True needs a real weight, but {label} is complex")
    rows, columns = matrix_shape(shape, batch_dims)
    if rotation and rows != columns:
        raise ValueError(
            f"rotation=True needs square matrices, but {label} of shape {shape} counts as "
            f"{rows}×{columns}; only a square matrix has a determinant"
        )


def matrix_shape(shape: tuple[int, ...], batch_dims: int) -> tuple[int, int]:
    return shape[batch_dims], math.prod(shape[batch_dims + 1 :])


def check_place(module: nn.Module, name: str = "weight") -> None:
    if not isinstance(module, nn.Module):
        raise TypeError(
            f"module must be a torch.nn.Module, not {type(module).__name__}; "
            "for a tensor use torchstiefel.project"
        )
    if not isinstance(name, str):
        raise TypeError(f"name must be a string such as 'weight', not {name!r}")


def parameter_of(module: nn.Module, name: str) -> Tensor:
    owner = type(module).__name__
    weight = own_parameters(module).get(name)
    if weight is None:
        choices = [key for key, _ in module.named_parameters(recurse=False)]
        raise ValueError(
            f"name={name!r} is not a parameter of this {owner}, whose own parameters are "
            f"{choices}; pass one of those, or the submodule that holds the weight"
        )
    if nn.parameter.is_lazy(weight):
        raise ValueError(f"{owner}.{name} has no shape yet; run the lazy module once first")
    return weight


def check_module(module: nn.Module, new_name: str) -> None:
    """Raise unless the module can take a constraint that adds the attribute `new_name`."""
    owner = type(module).__name__
    if isinstance(module, (nn.Embedding, nn.EmbeddingBag)) and module.sparse:
        raise ValueError(f"the constraint makes gradients dense; build {owner} with sparse=False")
    if hasattr(module, new_name):
        raise ValueError(f"{owner} already has an attribute {new_name!r}; rename it")
