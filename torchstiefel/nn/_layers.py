"""The ready-made layers."""

import inspect
from typing import Any

import torch
from torch import Tensor, nn

from torchstiefel._api.projection import project
from torchstiefel._api.qpsm import solve_qpsm
from torchstiefel._inputs.flags import check_flag
from torchstiefel.nn._constrained import Constrained, unconstrained
from torchstiefel.nn._constraint import orthogonal


class StiefelProjection(nn.Module):
    """`torchstiefel.project` as a layer: (*, m, k) to the nearest orthonormal (*, m, k).

    Args:
        rotation: give determinant +1. The input must then be real and square.
    """

    def __init__(self, *, rotation: bool = False) -> None:
        super().__init__()
        self.rotation = check_flag("rotation", rotation)

    def forward(self, M: Tensor) -> Tensor:
        return project(M, rotation=self.rotation)

    def extra_repr(self) -> str:
        return "rotation=True" if self.rotation else ""


class OrthogonalLinear(Constrained, nn.Linear):
    """A `torch.nn.Linear` whose weight stays orthonormal under any optimiser.

    `weight`, (out_features, in_features), is the projection of the parameter
    `weight_unconstrained`. Its columns are orthonormal if out_features ≥ in_features, so that the
    layer preserves lengths, and its rows otherwise. Assigning or writing to `weight` sets it to
    the projection of the new value.

    The arguments are those of `torch.nn.Linear`, and `rotation=True` keeps the determinant at +1.
    The weight must then be real and square.

    Example:
        >>> layer = OrthogonalLinear(3, 5)
        >>> torch.allclose(layer.weight.T @ layer.weight, torch.eye(3), atol=1e-6)
        True
    """

    _plain_class = nn.Linear

    def __init__(
        self,
        in_features: int,
        out_features: int,
        bias: bool = True,
        device: torch.device | str | int | None = None,
        dtype: torch.dtype | None = None,
        *,
        rotation: bool = False,
    ) -> None:
        bias = check_flag("bias", bias, lenient=True)
        super().__init__(in_features, out_features, bias, device, dtype)
        orthogonal(self, rotation=rotation)

    def reset_parameters(self) -> None:
        """Initialise as `torch.nn.Linear` does, then project the weight."""
        with unconstrained(self):
            super().reset_parameters()


class QPSMLayer(nn.Module):
    """`torchstiefel.solve_qpsm` as a layer, with implicit gradients for A and B.

    `layer(A, B, init=None)` takes A (*, m, m) and B (*, m, k), and returns the minimiser W
    (*, m, k) of tr(WᴴAW) − 2 Re tr(WᴴB) with WᴴW = I. It compiles, exports and maps whole.

    Args:
        **options: keyword arguments of `solve_qpsm`, used in every call.
    """

    def __init__(self, **options: Any) -> None:
        super().__init__()
        parameters = inspect.signature(solve_qpsm).parameters.values()
        known = [p.name for p in parameters if p.kind is p.KEYWORD_ONLY and p.name != "init"]
        if "init" in options:
            raise TypeError("init belongs to one problem; pass it in the call: layer(A, B, init)")
        for name in options:
            if name not in known:
                raise TypeError(f"QPSMLayer has no option {name!r}; choose from {', '.join(known)}")
        self.options = options

    def forward(self, A: Tensor, B: Tensor, init: Tensor | None = None) -> Tensor:
        return solve_qpsm(A, B, init=init, **self.options).W

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={value!r}" for name, value in self.options.items())
