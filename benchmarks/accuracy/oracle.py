"""The exact answer of each call near a given W, and its gradients. It uses nothing of the package.

Every call is reduced to a `Quadratic`, in double-double from the input as given. With g the loss's
gradient for Z = sW, and v = H⁺g for the reduced Hessian H, the gradient for any input is that of
−Re⟨v, AZ − B⟩ at fixed v and Z. Complex gradients follow PyTorch's convention.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from benchmarks.accuracy import newton
from benchmarks.accuracy.double_double import DD, adjoint, herm, inner, lift, norm, trace
from benchmarks.accuracy.newton import Gram, Point, Quadratic

# Where rows are too few to fix W, curvature below this share of A's least non-zero eigenvalue is
# free. The pseudo-inverse is then right to about as many digits.
_FREE_CURVATURE = 1e-12
# A singular value of X below this share of the largest is a zero that centring has rounded.
_ZERO_SINGULAR_VALUE = 1e-14


@dataclass(frozen=True)
class Model:
    """What a call minimises. Its inputs are A, B and maybe C; or X, Y and maybe weights; or M."""

    centred: bool = False
    scale: bool = False
    rotation: bool = False
    null: int = 0  # the last columns of B or Y that are zero
    is_underdetermined: bool = False  # whether X may have too few rows to fix W
    is_dominant: bool = False  # whether W is to span A's eigenvalues of largest magnitude


class Loss(NamedTuple):
    """Re⟨G, output⟩, plus ½‖QᴴW‖² if there is a Q. Outputs have shape (count, rows, columns)."""

    output: str  # "W", "objective", "bias" or "scale"
    G: np.ndarray
    Q: np.ndarray | None = None

    def take(self, index) -> Loss:
        return Loss(self.output, self.G[index], None if self.Q is None else self.Q[index])


class Minimum(NamedTuple):
    W: DD
    scale: DD
    reached: np.ndarray  # whether Newton's method converged, at a positive definite Hessian

    def take(self, index) -> Minimum:
        return Minimum(*(part[index] for part in self))


class Oracle:
    """For a batch of inputs by name, each with shape (count, rows, columns)."""

    def __init__(self, model: Model, inputs: dict[str, np.ndarray | DD]):
        self.model, self.inputs = model, {name: lift(X) for name, X in inputs.items()}
        given, damping = self.inputs, None
        if "X" in given:
            A, B = self._from_rows()
            damping = self._damping() if model.is_underdetermined else None
        elif "M" in given:
            B = given["M"]
            A = DD(np.zeros((*B.shape[:2], B.shape[1]), B.hi.dtype))
        else:
            A, B = herm(given["A"]), given["B"]
            A = -(A @ A) if model.is_dominant else A
        C = self._constraint() if "C" in given else None
        self._whole = self.problem = Quadratic(A, B, C, model.scale, model.null, damping)
        _, m, k = B.shape
        self._is_wide = k > m
        if k >= m:  # then WWᴴ = I, so only A's trace counts, and only for the scale
            A = trace(A) / m * (model.scale * np.eye(k, dtype=B.hi.dtype))
            self.problem = replace(self.problem, A=A, B=self._upright(B))

    def take(self, index) -> Oracle:
        return Oracle(self.model, {name: X[index] for name, X in self.inputs.items()})

    def rounded(self, epsilon: float, random: np.random.Generator) -> Oracle:
        """With each real number of the input multiplied by 1 ± ε/2."""
        inputs = {name: _jittered(X, epsilon / 2, random) for name, X in self.inputs.items()}
        return Oracle(self.model, inputs)

    def shaken(self, random: np.random.Generator) -> Oracle:
        """With A and B moved by more than their own rounding, to show the oracle's own error."""
        other = self.rounded(newton.ROUNDING, random)
        A, B = other.problem.A, _jittered(other.problem.B, newton.ROUNDING, random)
        A = A if isinstance(A, Gram) else herm(_jittered(A, newton.ROUNDING, random))
        other.problem = replace(other.problem, A=A, B=B)
        return other

    def minimum(self, W: np.ndarray | DD, scale: np.ndarray | DD | None = None) -> Minimum:
        """The local minimum next to a nearly feasible W."""
        scale = lift(np.ones((W.shape[0], 1, 1)) if scale is None else scale)
        W, scale, reached = newton.minimise(self.problem, self._upright(lift(W)), scale)
        return Minimum(self._upright(W), scale, reached)

    def answers(self, at: Minimum, loss: Loss | None) -> dict[str, np.ndarray]:
        """W, any scale and bias, and the loss's gradient for each input, as "dA" and so on."""
        found, Z = {"W": at.W}, at.W * at.scale
        if self.model.scale:
            found["scale"] = at.scale
        if self.model.centred:
            found["bias"] = self._y_mean - self._x_mean @ Z
        if loss is not None and loss.output == "objective":
            found |= {f"d{name}": g * loss.G for name, g in self._of_objective(Z).items()}
        elif loss is not None:
            found |= {f"d{name}": g for name, g in self._implicit(at, loss).items()}
        return {name: X.hi for name, X in found.items()}

    def excess(self, Z: DD, other: DD) -> np.ndarray:
        """The objective at Z less that at the other point. Neither need be feasible."""
        return inner(Z - other, self._whole.A @ (Z + other) - self._whole.B * 2).hi.ravel()

    def excess_rounding(self, Z: DD, other: DD) -> np.ndarray:
        """The root mean square of its change when the input is rounded once in float64."""
        first, second = self._of_objective(Z), self._of_objective(other)
        squares = (norm((first[n] - second[n]).hi * X.hi) ** 2 for n, X in self.inputs.items())
        noise = newton.ROUNDING * sum(norm(first[n].hi * X.hi) for n, X in self.inputs.items())
        half = np.finfo(float).eps / 2
        if "X" in self.inputs:  # at an exact fit, the change is of second order
            X, weights = self.inputs["X"].hi, self.inputs.get("weights")
            terms = abs(X) ** 2 @ abs(Z.hi) ** 2 * (1 if weights is None else weights.hi)
            noise = noise + half**2 * terms.sum((1, 2))
        return half * np.sqrt(sum(squares)) + noise

    def value_rounding(self, Z: DD) -> np.ndarray:
        """The same for the objective at Z, when Z itself is rounded once in float64."""
        return np.finfo(float).eps * norm((self._whole.A @ Z - self._whole.B).hi * Z.hi)

    def feasible(self, W: DD) -> DD:
        return self._upright(self.problem.feasible(self._upright(W)))

    def lowest(self, at: Minimum, others: Callable[[], list[np.ndarray]]) -> DD:
        """The best W that is found at the same scale, for a minimum that is not proven global.

        The search starts from the `others`, from W with its weakest direction turned round,
        and from W reflected along a direction in which the sufficient test fails.
        """
        best = self._upright(at.W).map(np.copy)
        if self.model.rotation or isinstance(self.problem.A, Gram):
            return at.W  # the only local minimum among rotations is global
        problem = replace(self.problem, B=self.problem.B / at.scale, has_scale=False)
        one = DD(np.ones(at.scale.shape))
        is_proven, u = Point(problem, best, one).sufficient_test()
        if not len(index := np.flatnonzero(at.reached & ~is_proven)):
            return at.W
        problem, W, u = problem[index], best.hi[index], u[index]
        q = np.linalg.eigh(herm(adjoint(W) @ problem.B).hi)[1][..., :1]
        starts = [self._upright(DD(start[index])).hi for start in others()]
        for start in (W - 2 * W @ q @ adjoint(q), W - 2 * u @ adjoint(u) @ W, *starts):
            # Any feasible point can refute a proof, so it does not matter if this converges.
            V, _, _ = newton.minimise(problem, DD(start), one[index])
            is_lower = (problem.value(V) - problem.value(best[index])).hi.ravel() < 0
            best[index[is_lower]] = V[is_lower]
        return self._upright(best)

    def _upright(self, W: DD) -> DD:
        return W.H if self._is_wide else W

    def _from_rows(self) -> tuple[DD | Gram, DD]:
        X, Y = self.inputs["X"], self.inputs["Y"]
        weights = self.inputs.get("weights", DD(np.ones((*X.shape[:2], 1))))
        self._total = weights.H @ np.ones((X.shape[1], 1))
        if self.model.centred:
            self._x_mean, self._y_mean = (weights.H @ Z / self._total for Z in (X, Y))
            X, Y = X - self._x_mean, Y - self._y_mean
        self._X, self._Y, self._weights, weighted = X, Y, weights, X * weights
        is_huge = X.shape[-1] > newton.MOST_UNKNOWNS
        return Gram(weighted, X) if is_huge else herm(weighted.H @ X), weighted.H @ Y

    def _damping(self) -> np.ndarray:
        values = np.linalg.svd(self._X.hi * np.sqrt(self._weights.hi), compute_uv=False)
        least = np.where(values > _ZERO_SINGULAR_VALUE * values[:, :1], values, np.inf).min(1)
        return _FREE_CURVATURE * least[:, None, None] ** 2

    def _constraint(self) -> DD:
        """An orthonormal basis of C, which must have full rank."""
        C = self.inputs["C"]
        T = np.linalg.inv(np.linalg.qr(C.hi, "r"))
        basis = newton.orthonormalised(C @ T)
        self._pseudo_inverse = (T @ (2 * np.eye(T.shape[-1]) - basis.H @ (C @ T))) @ basis.H
        return basis

    def _of_objective(self, Z: DD) -> dict[str, DD]:
        """The gradients at a fixed Z, which at a minimum are those of its value."""
        if "X" in self.inputs:
            E = self._X @ Z - self._Y
            pull = E * self._weights * 2
            return {"X": pull @ Z.H, "Y": -pull, "weights": _row_inner(E, E)}
        found = {"A": Z @ Z.H, "B": Z * -2, "M": Z * -2}
        if "C" in self.inputs:
            found["C"] = Z @ (self._pseudo_inverse @ (self._whole.A @ Z - self._whole.B)).H * -2
        return found

    def _implicit(self, at: Minimum, loss: Loss) -> dict[str, DD]:
        W, s, G = at.W, at.scale, DD(loss.G)
        Z, rank = W * s, min(W.shape[1:])
        if loss.output == "W":
            g = G if loss.Q is None else G + loss.Q @ (adjoint(loss.Q) @ W)
            g = (g - W * (inner(W, g) / rank)) / s if self.model.scale else g
        else:
            g = W * G / rank if loss.output == "scale" else -(self._x_mean.H @ G)
        point = Point(self.problem, self._upright(W), s)
        v = self._upright(point.solve(self._upright(g)))
        if "X" not in self.inputs:
            found = {"A": -herm(v @ Z.H), "B": v, "M": v}
            if "C" in self.inputs:
                force, dual = (self._pseudo_inverse @ R for R in (point.G, g - self._whole.A @ v))
                found["C"] = v @ force.H - W @ dual.H
            return found
        E, pull = self._X @ Z - self._Y, self._X @ v
        if loss.output == "bias":  # which also follows the means at a fixed Z
            pull = pull + G / self._total
        return {
            "X": -(E @ v.H + pull @ Z.H) * self._weights,
            "Y": pull * self._weights,
            "weights": -_row_inner(pull, E),
        }


def _row_inner(X: DD, Y: DD) -> DD:
    return (X[..., None].H @ Y[..., None]).real[..., 0]


def _jittered(X: DD, size: float, random: np.random.Generator) -> DD:
    def moved(part: np.ndarray) -> np.ndarray:
        return part * random.choice((-size, size), part.shape)

    return X + (moved(X.hi.real) + 1j * moved(X.hi.imag) if np.iscomplexobj(X.hi) else moved(X.hi))
