"""Forward plus backward of `project` beside other ways to an orthonormal matrix, in float32.

Peers that are not installed are reported as such. `python -m benchmarks.projection` prints only
the table for one matrix of each size.
"""

import importlib
import math
from collections.abc import Callable, Iterator
from functools import partial
from types import ModuleType

import torch
from torch import Tensor, nn
from torch.nn.utils import parametrizations

import torchstiefel as ts
from benchmarks import timing
from torchstiefel._linalg.devices import has_float64

SHAPES = [(65536, 3, 3), (4096, 16, 4), (256, 64, 16), (4096, 64), (512, 512)]
# Some peers pad a tall matrix to a square one. Past this size one call takes many seconds.
LARGEST_PADDING = 2048
# How far training has moved each column of a weight from its orthonormal start.
DRIFT = 0.1
# One weight, of each size that a layer may have, beside autograd through an SVD.
WEIGHTS = [(2**power, 2**power) for power in range(4, 11)] + [(64, 32), (1024, 256)]

Step = Callable[[], tuple[Tensor, Tensor]]


class Unavailable(Exception):
    """A peer cannot do this case, for the reason given."""


def peer(name: str) -> ModuleType:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise Unavailable("not installed") from None


def step_of(function: Callable[[Tensor], Tensor], M: Tensor, G: Tensor) -> Step:
    M = M.clone().requires_grad_()

    def step() -> tuple[Tensor, Tensor]:
        Q = function(M)
        return Q.detach(), torch.autograd.grad(Q, M, G)[0]

    return step


def by_svd(M: Tensor, rotation: bool = False) -> Tensor:
    U, _, Vh = torch.linalg.svd(M, full_matrices=False)
    if rotation:
        sign = torch.linalg.slogdet((U @ Vh).detach()).sign
        U = torch.cat([U[..., :-1], U[..., -1:] * sign[..., None, None]], -1)
    return U @ Vh


def torch_polar(M: Tensor, G: Tensor) -> Step:
    if not hasattr(torch.linalg, "polar"):
        raise Unavailable("needs torch 2.14")
    return step_of(lambda M: torch.linalg.polar(M)[0], M, G)


def roma(M: Tensor, G: Tensor, rotation: bool = False) -> Step:
    if M.shape[-2] != M.shape[-1]:
        raise Unavailable("square matrices only")
    if M.shape[-1] > 128:
        raise Unavailable(f"its backward needs {4 * M.shape[-1] ** 4 / 1e9:.0f} GB")
    return step_of(partial(peer("roma").procrustes, force_rotation=rotation), M, G)


def parametrised(register: Callable[[nn.Module], object], pads: bool, M: Tensor, G: Tensor) -> Step:
    """A parametrisation, at a point a little way from where it starts, as in training."""
    if pads and M.shape[-2] > LARGEST_PADDING:
        raise Unavailable(f"not run: pads to {M.shape[-2]}×{M.shape[-2]}")
    holder = nn.Module()
    # Small, because some maps start from these values and the exponential slows as they grow.
    spread = DRIFT / math.sqrt(M.shape[-2])
    holder.weight = nn.Parameter(M * spread)
    register(holder)
    (free,) = holder.parameters()
    with torch.no_grad():
        free.add_(torch.randn_like(free).tril(-1), alpha=spread)

    def step() -> tuple[Tensor, Tensor]:
        Q = holder.weight
        return Q.detach(), torch.autograd.grad(Q, free, G)[0]

    return step


def torch_orthogonal(name: str) -> Callable[[Tensor, Tensor], Step]:
    # Without the trivialisation it saves a product with a square matrix, and is at its fastest.
    register = partial(parametrizations.orthogonal, orthogonal_map=name, use_trivialization=False)
    return partial(parametrised, register, name != "householder")


def geotorch(name: str) -> Callable[[Tensor, Tensor], Step]:
    return partial(parametrised, lambda m: peer("geotorch").orthogonal(m, triv=name), True)


PROJECTIONS = {
    "torchstiefel": partial(step_of, ts.project),
    "autograd through SVD": partial(step_of, by_svd),
    "torch.linalg.polar": torch_polar,
    "roma": roma,
}
# These give some orthonormal matrix, not the nearest one, so they can stand in only for a weight.
PARAMETRISATIONS = {
    "torch orthogonal, householder": torch_orthogonal("householder"),
    "torch orthogonal, cayley": torch_orthogonal("cayley"),
    "torch orthogonal, matrix_exp": torch_orthogonal("matrix_exp"),
    "geotorch, cayley": geotorch("cayley"),
    "geotorch, expm": geotorch("expm"),
}
ROTATIONS = {
    "torchstiefel": partial(step_of, partial(ts.project, rotation=True)),
    "autograd through SVD": partial(step_of, partial(by_svd, rotation=True)),
    "roma": partial(roma, rotation=True),
}


def weight(noise: Tensor) -> Tensor:
    """An orthonormal matrix that has drifted along standard normal `noise`."""
    start = torch.linalg.qr(torch.randn_like(noise)).Q.contiguous()
    return start + DRIFT / math.sqrt(noise.shape[-2]) * noise


def weight_row(shape: tuple[int, int], device: torch.device) -> list[str]:
    torch.manual_seed(0)
    noise, G = torch.randn(2, *shape, device=device)
    inputs = [weight(noise), weight(noise).double(), noise]
    row = ["×".join(map(str, shape))]
    for M in inputs:
        if M.dtype == torch.float64 and not has_float64(device):
            row += ["", ""]
            continue
        steps = {f.__name__: step_of(f, M, G.to(M.dtype)) for f in (ts.project, by_svd)}
        ours, theirs = timing.race(steps, rounds=2, turn=0.05).values()
        row += [timing.duration(ours), f"{theirs / ours:.2f}"]
    return row


def weights() -> None:
    inputs = ("Near orthogonal", "The same in float64", "Gaussian")
    header = ["Shape", *(title for name in inputs for title in (name, "SVD / ours"))]
    for device in timing.devices(torch.float32):
        table = (weight_row(shape, device) for shape in WEIGHTS)
        timing.print_table(f"Projection of one matrix on {device}", header, table)


def rows(
    shape: tuple[int, ...], device: torch.device, rotation: bool = False, is_weight: bool = False
) -> Iterator[list[str]]:
    torch.manual_seed(0)
    noise, G = torch.randn(2, *shape, device=device)
    M = weight(noise) if is_weight else noise
    exact_Q, exact_gradient = step_of(partial(by_svd, rotation=rotation), M.double(), G.double())()
    steps, missing = {}, {}
    for name, build in (ROTATIONS if rotation else PROJECTIONS | PARAMETRISATIONS).items():
        try:
            steps[name] = build(noise if name in PARAMETRISATIONS else M, G)
        except Unavailable as reason:
            missing[name] = str(reason)
    times = timing.race(steps)
    for name, step in steps.items():
        Q, gradient = (result.double() for result in step())
        deviation = (Q.mT @ Q - torch.eye(shape[-1], device=device)).abs().max()
        errors = ["another map"] * 2
        if name not in PARAMETRISATIONS:
            norm = torch.linalg.matrix_norm
            relative = norm(gradient - exact_gradient) / norm(exact_gradient)
            errors = [f"{(Q - exact_Q).abs().max():.0e}", f"{relative.max():.0e}"]
        ratio = f"{times[name] / times['torchstiefel']:.2f}"
        yield [name, timing.duration(times[name]), ratio, f"{deviation:.0e}", *errors]
    for name, reason in missing.items():
        yield [name, reason, "", "", "", ""]


def main() -> None:
    header = ["Method", "Time", "Time / ours", "Error of QᵀQ", "Error of Q", "Error of gradient"]
    cases = [("Projection of", shape, {}) for shape in SHAPES] + [
        ("Projection of a weight near orthogonal,", SHAPES[-1], {"is_weight": True}),
        ("Rotation of", SHAPES[0], {"rotation": True}),
    ]
    print("Errors are the worst over the batch, against an SVD in float64.\n")
    for device in timing.devices():
        for name, shape, options in cases:
            title = f"{name} {shape} on {device}"
            timing.print_table(title, header, rows(shape, device, **options))
    weights()


if __name__ == "__main__":
    weights()
