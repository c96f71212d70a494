"""The public calls for least squares with orthonormal coefficients.

Each minimises a form of ‖XW − Y‖², which _least_squares/ reduces to the quadratic problem with
A = XᴴX and B = XᴴY.
"""

from dataclasses import replace
from typing import Any

from torch import Tensor

from torchstiefel._api.dispatch import dispatch
from torchstiefel._api.operators import NAMES
from torchstiefel._api.options import checked_options
from torchstiefel._api.result import Result
from torchstiefel._inputs.arrays import as_tensor
from torchstiefel._inputs.flags import check_flag
from torchstiefel._inputs.labels import check_rows, check_transposed
from torchstiefel._inputs.ragged import Sets, is_ragged
from torchstiefel._inputs.sparse import as_data, is_sparse


def procrustes(
    E: Any,
    G: Any,
    *,
    weights: Any = None,
    rotation: bool = False,
    scale: bool = False,
    **options: Any,
) -> Result:
    """Minimise ‖s·EW − G‖² over m×k matrices W with orthonormal columns, or rows if k > m.

    For k ≥ m the answer is in closed form. W, the scale and the objective, which is the squared
    error, have derivatives with respect to E, G and the weights, under the rules of `solve_qpsm`.

    Args:
        E: (*, n, m), dense or sparse (torch or SciPy). Point sets of different sizes can be given
            as a nested tensor or a list of matrices, with G and the weights in the same way.
        G: (*, n, k).
        weights: (*, n), the factor of each row's squared error. 0 drops a row, 2 duplicates it.
        rotation: require det W = +1, which rules out a reflection. W must be real and square.
        scale: fit s ≥ 0 as well, and give it as `scale`. Otherwise s is 1.
        **options: those of `solve_qpsm` from `method` on.

    Example:
        >>> procrustes([[1, 0], [0, 2]], [[0, 1], [2, 0]]).W.abs().round()
        tensor([[0., 1.],
                [1., 0.]], dtype=torch.float64)
    """
    return _call("procrustes", E, G, weights, rotation, scale, options)


def olsr(
    X: Any,
    Y: Any,
    *,
    weights: Any = None,
    rotation: bool = False,
    scale: bool = False,
    **options: Any,
) -> Result:
    """Orthogonal least squares regression: minimise ‖s·XW + bias − Y‖², with W as in `procrustes`.

    With `rotation` this is the rigid motion of Kabsch, and with `scale` as well the similarity of
    Umeyama (1991), doi 10.1109/34.88573. The bias has derivatives too.

    Args:
        X: (*, n, m), a row for each sample, in any form that `procrustes` takes. Centring does not
            fill in a sparse one.
        Y: (*, n, k).
        weights, rotation, scale: as in `procrustes`.
        **options: those of `solve_qpsm` from `method` on.

    Example:
        >>> olsr([[0, 0], [1, 0], [0, 1]], [[5], [6], [5]]).bias.round()
        tensor([5.], dtype=torch.float64)
    """
    return _call("olsr", X, Y, weights, rotation, scale, options)


def lsqe(E: Any, g: Any, *, weights: Any = None, **options: Any) -> Result:
    """Least squares with a quadratic equality constraint: minimise ‖Ew − g‖² with ‖w‖ = 1.

    This is `procrustes` with one column. The default method always finds the global minimum.
    `W` and `init` have shape (*, m).

    Args:
        E: (*, n, m), in any form that `procrustes` takes.
        g: (*, n).
        weights: (*, n), as in `procrustes`.
        **options: those of `solve_qpsm` from `method` on.

    Example:
        >>> lsqe([[1, 0], [0, 3]], [0.5, 0.5]).W
        tensor([0.9843, 0.1763], dtype=torch.float64)
    """
    checked = checked_options(**options)
    check_rows(E=E, g=g, weights=weights)
    check_transposed("init", checked.init, "E", E, is_vector=True)
    if is_ragged(E):
        E, g, weights = Sets(E, g, weights, NAMES["lsqe"], ndim=1).padded()
    E, g, dtype = as_data("E", E, g=g)
    if g.ndim == 0 or (E.ndim >= 2 and g.shape[-1] != E.shape[-2]):
        raise ValueError(
            f"g must have shape (*, n), an entry for each row of E, but E has shape "
            f"{tuple(E.shape)} and g has {tuple(g.shape)}; for a matrix of targets use procrustes"
        )
    if checked.init is not None:
        init = as_tensor(checked.init, "init")
        init = init if isinstance(checked.init, Tensor) else init.to(g.device, dtype)
        checked = replace(checked, init=init[..., None])
    E = E if is_sparse(E) else E.to(dtype)
    result = dispatch("lsqe", E, g.to(dtype)[..., None], weights, False, False, checked)
    return replace(result, W=result.W[..., 0])


def _call(
    call: str, X: Any, Y: Any, weights: Any, rotation: Any, scale: Any, options: Any
) -> Result:
    flags = check_flag("rotation", rotation), check_flag("scale", scale)
    return dispatch(call, X, Y, weights, *flags, checked_options(**options))
