"""Newton's method in double-double for min tr(ZᴴAZ) − 2 Re tr(ZᴴB), with Z = sW and WᴴW = I.

The KKT equations are AW − B/s = WΛ + CΓ and CᴴW = 0, with s = 1, or tr Λ = 0 if s is free. Each
step solves their linearisation by the null-space method: the reduced Hessian V ↦ P(AV − VΛ) is
written out in a basis of the tangent space. Its inertia shows whether a point is a minimum, and
its inverse gives the implicit derivatives. A congruence, repeated in double-double where one in
float64 is not enough, brings it to ±I at conditions of up to about 1e28.

There is no line search. Minima of badly scaled problems lie in curved valleys, which a full step
leaves and the next ones regain, while a monotone method would crawl. Levenberg's damping keeps the
steps within the basin, and from drifting along a set of solutions.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np
from scipy.linalg import lapack
from scipy.sparse import csr_array

from benchmarks.accuracy.double_double import DD, adjoint, herm, inner, join, lift, norm, trace

# Starts near a minimum need under ten steps. Those from afar need a few more for each radian, at
# each level of a graded problem.
_MOST_STEPS = 200
# Levenberg's damping, in units of the residual, which bounds the false curvature off a valley.
_LEVENBERG = 2
# No step turns W by more than about 25°, where the quadratic model ends.
_LONGEST_STEP = 0.5
# A step ends the iteration if it is this short, and if the share by which it can change the least
# curvature is the second number. Convergence is quadratic from there.
_SHORT_STEP, _CURVATURE_CHANGE = 1e-9, 1e-6
# At a huge condition, so many short steps in a row end it too. Regaining a valley takes three.
_QUIET_STEPS = 4
# As many steps below the first length at negative curvature show a saddle, left by the second.
_SADDLE_STEP, _ESCAPE = 1e-3, 0.3
# Up to this condition an inverse in float64 has five digits, which refinement builds on.
_FLOAT64_CONDITION = 1e11
# Eigenvalues below this share of the largest are noise to float64.
_NOISE = 1e-15
# Rounds of iterative refinement, and the relative correction below which they end. The gradients
# of badly scaled fits cancel 16 digits, but conjugate gradients never meet those.
_REFINEMENTS, _REFINED, _REFINED_BY_CG = 8, 1e-20, 1e-9
# With more rows, it saves time to try the Hessian in float64 before forming it in double-double.
_FEW_ROWS = 48
# A Hessian with more unknowns is not written out, and conjugate gradients take its place.
MOST_UNKNOWNS = 1600
# Their relative residual, and their limit, which suffices up to a condition of about 1e4.
_CG_ACCURACY, _CG_STEPS = 1e-6, 1000
# A matrix with a smaller share of non-zeros multiplies faster as a sparse one.
_SPARSE_SHARE = 0.1
# A defect of WᴴW = I below this leaves only double-double's rounding after one more correction.
_NEARLY_ORTHONORMAL = 1e-15
# The rounding error of double-double, with room for a sum of many terms.
ROUNDING = 1e-30


@dataclass
class Gram:
    """A = XᴴY, for an X that is too wide for A to be written out."""

    X: DD
    Y: DD

    def __getitem__(self, index) -> Gram:
        return Gram(self.X[index], self.Y[index])

    def __matmul__(self, V: DD) -> DD:
        return self.X.H @ (self.Y @ V)

    def in_float64(self, V: np.ndarray) -> np.ndarray:
        return np.stack([X @ (Y @ v) for (X, Y), v in zip(self._factors, V, strict=True)])

    @cached_property
    def _factors(self) -> list:
        is_sparse = np.count_nonzero(self.Y.hi) < _SPARSE_SHARE * self.Y.hi.size
        form = csr_array if is_sparse else np.asarray
        return [(form(X), form(Y)) for X, Y in zip(adjoint(self.X.hi), self.Y.hi, strict=True)]


@dataclass
class Quadratic:
    """A batch of problems."""

    A: DD | Gram
    B: DD
    C: DD | None = None  # with orthonormal columns
    has_scale: bool = False
    null: int = 0  # B's last columns that are zero, among which W's can turn freely
    damping: np.ndarray | None = None  # (count, 1, 1): far below any curvature that is not zero

    def __getitem__(self, index) -> Quadratic:
        parts = {name: getattr(self, name) for name in ("A", "B", "C", "damping")}
        return replace(self, **{name: X[index] for name, X in parts.items() if X is not None})

    def feasible(self, W: DD) -> DD:
        return orthonormalised(W if self.C is None else W - self.C @ (self.C.H @ W))

    def value(self, Z: DD) -> DD:
        return inner(Z, self.A @ Z - self.B * 2)


def orthonormalised(W: DD) -> DD:
    """The polar factor, by the Newton-Schulz iteration. Singular values must be below √3."""
    for _ in range(_MOST_STEPS):
        defect = (np.eye(W.shape[-1]) - W.H @ W).hi
        W = W + W.hi @ defect / 2
        if not (abs(defect) > _NEARLY_ORTHONORMAL).any():
            break
    return W


def minimise(problem: Quadratic, W: DD, s: DD) -> tuple[DD, DD, np.ndarray]:
    """The local minimum that Newton's method reaches, and whether it did reach one."""
    W, s = problem.feasible(W), s.map(np.copy)
    count = W.shape[0]
    active, reached = np.arange(count), np.zeros(count, bool)
    quiet, stuck = np.zeros(count, int), np.zeros(count, int)
    for _ in range(_MOST_STEPS):
        point = Point(problem[active], W[active], s[active], is_damped=True)
        inverse = point.inverse
        V = -inverse(point.R)
        length = norm(V)
        quiet = np.where(length < _SHORT_STEP, quiet + 1, 0)
        stuck = np.where(~inverse.is_definite & (length < _SADDLE_STEP), stuck + 1, 0)
        V = V * (_LONGEST_STEP / np.maximum(length, _LONGEST_STEP))[:, None, None]
        if (leaves := stuck >= _QUIET_STEPS).any():
            V = V + point.project(DD(inverse.lowest)) * (_ESCAPE * leaves)[:, None, None]
            stuck[leaves] = 0
        growth = 1 + inner(point.W, V) / W.shape[-1] if problem.has_scale else DD(1.0)
        W[active], s[active] = point.problem.feasible((point.W + V) / growth), point.s * growth
        is_last = (quiet > 0) & (length * inverse.condition < _CURVATURE_CHANGE)
        reached[active] = done = inverse.is_definite & (is_last | (quiet >= _QUIET_STEPS))
        active, quiet, stuck = active[~done], quiet[~done], stuck[~done]
        if not len(active):
            break
    return W, s, reached


class Point:
    """The derivatives of half the objective over s², at a feasible point."""

    def __init__(self, problem: Quadratic, W: DD, s: DD, is_damped: bool = False):
        self.problem, self.W, self.s = problem, W, s
        self.G = problem.A @ W - (problem.B / s if problem.has_scale else problem.B)
        self.multiplier = self._normal(W.H @ self.G)
        self.R = self.project(self.G)
        self.damping = problem.damping
        if is_damped:
            least = 0 if problem.damping is None else problem.damping
            self.damping = least + _LEVENBERG * norm(self.R)[:, None, None]

    def _normal(self, K: DD) -> DD:
        k, S = K.shape[-1], herm(K)
        return S - trace(S) / k * np.eye(k) if self.problem.has_scale else S

    def project(self, X: DD) -> DD:
        """On the tangent space, less the rotations within B's null space."""
        C, K = self.problem.C, self.W.H @ X
        removed, free = self._normal(K), np.s_[:, -self.problem.null :, -self.problem.null :]
        if self.problem.null:
            removed[free] = removed[free] + K[free] - herm(K[free])
        X = X - self.W @ removed
        return X if C is None else X - C @ (C.H @ X)

    def hessian(self, V: DD) -> DD:
        return self.project(self.problem.A @ V - V @ self.multiplier)

    @cached_property
    def inverse(self) -> _Dense | _Iterative:
        _, m, k = self.W.shape
        unknowns = (m * k - k * k // 2) * (2 if np.iscomplexobj(self.W.hi) else 1)
        return _Dense(self) if unknowns <= MOST_UNKNOWNS else _Iterative(self)

    def solve(self, g: DD) -> DD:
        """The Hessian's pseudo-inverse times g."""
        v = self._refined(self.project(g))
        # A curvature h gives h/(h + δ)², which is 1/h far above the damping δ, and 0 at 0.
        return v if self.damping is None else self._refined(self.hessian(v))

    def _refined(self, g: DD) -> DD:
        v = self.inverse(g)
        goal = _REFINED if isinstance(self.inverse, _Dense) else _REFINED_BY_CG
        for _ in range(_REFINEMENTS):
            left = g - self.hessian(v)
            change = self.inverse(left if self.damping is None else left - v * self.damping)
            v = v + change
            if (norm(change) <= goal * norm(v)).all():
                break
        return v

    def frame(self, is_exact: bool = True) -> tuple[DD, DD]:
        """An orthonormal U = [W N] that spans the complement of C, and UᴴAU."""
        A, C = self.problem.A, self.problem.C
        taken = self.W if C is None else join([self.W, C], 2)
        N = DD(np.linalg.qr(taken.hi, "complete")[0][..., taken.shape[-1] :])
        if is_exact:
            N = orthonormalised(N - taken.hi @ (taken.H @ N).hi)
        U = join([self.W, N], 2)
        return U, U.H @ (A @ U) if is_exact else DD(adjoint(U.hi) @ A.hi @ U.hi)

    def sufficient_test(self) -> tuple[np.ndarray, np.ndarray]:
        """Whether A − μI + W(μI − Λ)Wᴴ ⪰ 0 for μ = λmax(Λ), which proves a stationary W global
        at this scale. Also gives a unit vector of negative curvature where it is not."""
        (U, M), k = self.frame(), self.W.shape[-1]
        top = np.linalg.eigh(self.multiplier.hi)[1][..., -1:]
        mu = inner(top, self.multiplier @ top) / inner(top, top)
        slack = ROUNDING * norm(M)[:, None, None]
        M = M - (mu - slack) * np.eye(M.shape[-1])
        M[:, :k, :k] = M[:, :k, :k] + mu * np.eye(k) - self.multiplier
        T, is_definite = _congruence(M)
        return is_definite, _unit(U.hi @ T.hi[..., :1])


class _Dense:
    """An approximate inverse of the reduced Hessian, in which negative curvature changes sign."""

    def __init__(self, point: Point):
        self._point = point
        for is_exact in (False, True) if point.W.shape[1] > _FEW_ROWS else (True,):
            self._U, A = point.frame(is_exact)
            size = norm(A) + norm(point.multiplier)
            self._T, self.is_definite = _congruence(self._written_out(A), is_exact)
            self.condition = size * norm(self._T) ** 2
            if (self.condition < _FLOAT64_CONDITION).all():
                break

    def __call__(self, R: DD) -> DD:
        x = self._T @ (self._T.H @ self._coordinates(self._U.H @ R))
        return self._point.project(self._U @ x.map(self._matrix))

    @property
    def lowest(self) -> np.ndarray:
        return _unit(self._U.hi @ self._matrix(self._T.hi[..., :1]))

    @cached_property
    def _basis(self):
        shape = self._U.shape[-1], self._point.W.shape[-1]
        return _tangent_basis(*shape, self._point.problem.null, np.iscomplexobj(self._U.hi))

    def _written_out(self, A: DD) -> DD:
        point, (rows, columns, values) = self._point, self._basis
        if point.damping is not None:
            A = A + point.damping * np.eye(A.shape[-1])
        H = DD(np.zeros((A.shape[0], rows.shape[1], rows.shape[1])))
        # ⟨E, AF − FΛ⟩ for basis matrices E and F pairs entries in one column, and in one row.
        terms = (A, columns, rows), (-point.multiplier.map(np.conj), rows, columns)
        for M, shared, own in terms:
            for a, b in np.ndindex(2, 2):
                p, q = _pairs(shared[a], shared[b], values[a], values[b])
                factor = values[a][p].conj() * values[b][q]
                H[:, p, q] = H[:, p, q] + M[:, own[a][p], own[b][q]].map(factor.__mul__).real
        if not point.problem.has_scale:
            return H
        k = point.W.shape[-1]
        image = A[..., :k] - np.eye(A.shape[-1], k) @ point.multiplier
        border = self._coordinates(image)
        return join([join([H, border[:, :-1].H], 1), border], 2)

    def _coordinates(self, X: DD) -> DD:
        first, second = (
            X[:, i, j].map(c.conj().__mul__).real for i, j, c in zip(*self._basis, strict=True)
        )
        x = (first + second)[..., None]
        return join([x, trace(X[:, : X.shape[-1]])], 1) if self._point.problem.has_scale else x

    def _matrix(self, x: np.ndarray) -> np.ndarray:
        X = np.zeros((len(x), self._U.shape[-1], self._point.W.shape[-1]), self._U.hi.dtype)
        for i, j, c in zip(*self._basis, strict=True):
            np.add.at(X, (slice(None), i, j), c * x[:, : len(c), 0])
        return X + x[:, -1:] * np.eye(*X.shape[1:]) if self._point.problem.has_scale else X


class _Iterative:
    """The same by conjugate gradients in float64, for large problems of moderate condition.

    The Hessian counts as definite if a solve with a random right side converges without meeting
    negative curvature. That is evidence and no proof.
    """

    def __init__(self, point: Point):
        self._point = point
        probe = point.project(DD(np.random.default_rng(0).normal(size=point.W.shape))).hi
        self.lowest = _unit(probe)
        x, self.is_definite = self._solve(probe)
        self.condition = norm(x) * norm(self._hessian(probe)) / norm(probe) ** 2

    def __call__(self, R: DD) -> DD:
        return self._point.project(DD(self._solve(R.hi)[0]))

    def _project(self, X: np.ndarray) -> np.ndarray:
        W, problem = self._point.W.hi, self._point.problem
        assert problem.C is None and not problem.null
        K = adjoint(W) @ X
        S, k = (K + adjoint(K)) / 2, K.shape[-1]
        return X - W @ (S - problem.has_scale * S.trace(0, 1, 2)[:, None, None] / k * np.eye(k))

    def _hessian(self, V: np.ndarray) -> np.ndarray:
        A, damping = self._point.problem.A, self._point.damping
        AV = A.in_float64(V) if isinstance(A, Gram) else A.hi @ V
        HV = self._project(AV - V @ self._point.multiplier.hi)
        return HV if damping is None else HV + damping * V

    def _solve(self, g: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        def dot(X, Y):
            return (X.conj() * Y).real.sum((1, 2), keepdims=True)

        r = p = self._project(g)
        x, square = np.zeros_like(r), dot(r, r)
        goal, going = _CG_ACCURACY**2 * square, square > 0
        for _ in range(_CG_STEPS):
            if not going.any():
                break
            Hp = self._hessian(p)
            going &= (curvature := dot(p, Hp)) > 0
            step = going * square / np.where(going, curvature, 1)
            x, r, last = x + step * p, self._project(r - step * Hp), square
            going &= (square := dot(r, r)) > goal
            p = going * (r + square / np.where(going, last, 1) * p)
        return x, (square <= goal).ravel()


@cache
def _tangent_basis(m: int, k: int, null: int, is_complex: bool):
    """A basis of the m×k matrices whose top block is skew. Each has two entries, one maybe zero.

    Gives their rows, columns and values, each with shape (2, dimension).
    """
    entries = [
        ((i, j), (j, min(i, k - 1)), (unit, -np.conj(unit) if j < i < k else 0))
        for unit in ((1, 1j) if is_complex else (1,))
        for j in range(k)
        for i in range(j + (unit == 1), m)
        if not (i < k and j >= k - null)
    ]
    return tuple(np.array(part).T for part in zip(*entries, strict=True))


def _pairs(first, second, first_values, second_values):
    return np.nonzero(
        (first[:, None] == second) & (first_values != 0)[:, None] & (second_values != 0)
    )


def _congruence(H: DD, may_repeat: bool = True) -> tuple[DD, np.ndarray]:
    """T for which TᴴHT is nearly diagonal, with any −1 before the +1, and whether H ≻ 0."""
    T, is_definite = _in_float64(H.hi)
    result = DD(T)
    again = np.flatnonzero(norm(H) * norm(T) ** 2 > _FLOAT64_CONDITION)
    if may_repeat and len(again):
        first = lift(T[again])
        second, is_definite[again] = _in_float64(herm(first.H @ (H[again] @ first)).hi)
        result[again] = first @ second
    return result, is_definite


def _in_float64(H: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    T, is_definite = np.empty_like(H), np.zeros(len(H), bool)
    cholesky, invert = lapack.get_lapack_funcs(("potrf", "trtri"), (H,))
    for i, item in enumerate(H):
        factor, failure = cholesky(item)
        if not failure:
            T[i], is_definite[i] = invert(factor)[0], True
    if not is_definite.all():
        values, vectors = np.linalg.eigh(H[~is_definite])
        sizes = abs(values) + _NOISE * abs(values).max(1, keepdims=True) + np.finfo(float).tiny
        T[~is_definite] = vectors / np.sqrt(sizes)[:, None]
    return T, is_definite


def _unit(X: np.ndarray) -> np.ndarray:
    return X / norm(X)[:, None, None]
