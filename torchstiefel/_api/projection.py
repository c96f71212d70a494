"""The nearest matrix with orthonormal columns or rows, as a differentiable function."""

import math
from typing import Any

import torch
from torch import Tensor

from torchstiefel._inputs.arrays import as_tensors, is_dense
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.sharded import on_whole_items
from torchstiefel._linalg.precision import working_dtype
from torchstiefel._polar import for_onnx
from torchstiefel._polar.rules import differentiable_polar


def project(M: Any, *, rotation: bool = False) -> Tensor:
    """The nearest matrix to M with orthonormal columns, or orthonormal rows if M is wide.

    With M = USVᴴ this is the polar factor UVᴴ. It is orthonormal to rounding at any rank, condition
    and scale. An item that holds NaN or infinity gives NaN, and leaves the others alone.

    Derivatives of every order exist in forward and reverse mode. They divide by sᵢ + sⱼ, and by sⱼ
    if M is not square, so repeated singular values are harmless. Where a divisor is zero to
    rounding the answer is not unique, and that term of the derivative is taken as zero.

    Args:
        M: (*, m, k), real or complex. Half precision is computed in single; autocast is ignored.
            A DTensor gives a DTensor, and every rank must make the call.
        rotation: give the nearest matrix with determinant +1. M must be real and square.

    Returns:
        (*, m, k), with the device and dtype of M. Integers and lists give float64.

    Example:
        >>> project(torch.tensor([[0.0, -2.0], [3.0, 0.0]]))
        tensor([[ 0., -1.],
                [ 1.,  0.]])
    """
    if not (is_dense(M) and (M.is_floating_point() or M.is_complex())):
        (M,), dtype = as_tensors(M=M)
        M = M.to(dtype)
    if M.ndim < 2:
        raise ValueError(
            f"M must have shape (*, m, k), but has shape {tuple(M.shape)}; "
            "for a vector pass M[..., None]"
        )
    rotation = check_flag("rotation", rotation)
    if rotation and M.shape[-2] != M.shape[-1]:
        raise ValueError(
            f"rotation=True needs square matrices, but M has shape {tuple(M.shape)}; "
            "only a square matrix has a determinant, so leave rotation=False"
        )
    if rotation and M.is_complex():
        raise ValueError(
            "rotation=True needs real M; leave rotation=False for the nearest unitary matrix"
        )
    return on_whole_items(lambda local: project_tensor(local, rotation), M, M.ndim - 2)


def project_tensor(M: Tensor, rotation: bool = False, least_scale: float = 0.0) -> Tensor:
    """Do the work of `project` on a tensor that has been checked and is not a DTensor.

    An item whose entries are all below `least_scale` gets the derivative it would have at that
    size.
    """
    if torch.compiler.is_dynamo_compiling():
        # Dynamo really runs an import that it meets while tracing.
        import torchstiefel._polar.rules_dynamo  # noqa: F401

    *batch, m, k = M.shape
    dtype, working = M.dtype, working_dtype(M.dtype)
    X = M if dtype == working else M.to(working)  # even a no-op `.to` slows a small call
    tall = X if m >= k else X.transpose(-2, -1)
    if _is_exporting_to_onnx():
        items = tall.reshape(math.prod(batch), *tall.shape[-2:])
        Q = for_onnx.polar(items, rotation).reshape(tall.shape)
    else:
        Q = differentiable_polar(tall, rotation, least_scale)
    Q = Q if m >= k else Q.transpose(-2, -1).contiguous()
    return Q if dtype == working else Q.to(dtype)


def _is_exporting_to_onnx() -> bool:
    # Naming torch.onnx imports it, which an ordinary call should not pay for.
    is_traced = torch.compiler.is_exporting() or torch.jit.is_tracing()
    return is_traced and torch.onnx.is_in_onnx_export()
