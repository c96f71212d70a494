"""Draw a batch of problems from its name: its family, the sweep's seed and a number."""

from __future__ import annotations

import zlib
from collections.abc import Iterator
from dataclasses import dataclass, field, replace

import numpy as np

from benchmarks.accuracy.double_double import adjoint, norm
from benchmarks.accuracy.families import FAMILIES, FITS, Family
from benchmarks.accuracy.oracle import Loss, Model

# The decades of ‖B‖/‖A‖, and the most that the columns' scales span: in general, and if mild.
_RATIOS, _MILD_RATIOS, _SPAN, _MILD_SPAN = (-8, 4), (0, 1), 8, 0.5
_SCALINGS = (
    "two small",
    "even",
    "one large",
    "one large",
    "one small",
    "graded",
    "graded",
    "turned",
)
# The decades by which cI may exceed A, or a mean the deviation: about half of the type's digits.
_OFFSET = {True: 4, False: 8}
# The share of quadratic problems whose W has a large part in every row of A, however large that is.
_PLANTED = 0.15
# A sparse matrix has about this many entries in a row.
_ENTRIES_IN_A_ROW = 6


@dataclass
class Case:
    """One call. Arrays have shape (count, rows, columns), and hold values of the call's type."""

    name: str
    family: str
    call: str
    dtype: np.dtype
    form: str
    options: set[str]
    way: str  # of differentiating, if any
    kernel: bool
    model: Model = field(default_factory=Model)
    inputs: dict[str, np.ndarray] = field(default_factory=dict)
    start: np.ndarray | None = None  # a random feasible W
    lengths: np.ndarray | None = None  # of sets of different sizes
    loss: Loss | None = None
    wanted: tuple[str, ...] = ()  # the inputs whose gradients are checked
    direction: np.ndarray | None = None  # of the first of those, for forward mode
    route: str = ""  # that is forced, if any
    notes: list[str] = field(default_factory=list)

    @property
    def count(self) -> int:
        return len(self.start)

    @property
    def is_single(self) -> bool:
        return np.finfo(self.dtype).bits == 32

    @property
    def shared(self) -> str | None:
        """The input of which the call is given one for the whole batch."""
        name = "X" if self.call in FITS else "A"
        return name if self.form in ("shared", "sparse", "graph") else None

    def take(self, items: list[int]) -> Case:
        arrays = {name: getattr(self, name) for name in ("start", "lengths", "direction")}
        return replace(
            self,
            inputs={name: X[items] for name, X in self.inputs.items()},
            loss=self.loss and self.loss.take(items),
            **{name: X[items] for name, X in arrays.items() if X is not None},
        )

    def __str__(self) -> str:
        shapes = (f"{name} {X.shape[1]}×{X.shape[2]}" for name, X in self.inputs.items())
        way = [f"{self.way} of {self.loss.output}"] if self.loss else []
        engine = "kernel" if self.kernel else "no kernel"
        words = [self.call, self.dtype.name, engine, self.form, *shapes, *sorted(self.options)]
        return ", ".join(words + self.notes + way)


def names(count: int, seed: int, families: dict[str, Family] = FAMILIES) -> Iterator[str]:
    """Names of batches with at least `count` problems in all, with the families in proportion."""
    drawn = dict.fromkeys(families, 0)
    while count > 0:
        family = min(families, key=lambda name: (drawn[name] + 0.5) / families[name].turns)
        yield f"{family.replace(' ', '-')}:{seed}:{drawn[family]}"
        drawn[family] += 1
        count -= families[family].items


def draw(name: str) -> Case:
    """The batch of this name. A suffix such as "@7" keeps only that item."""
    batch, _, item = name.partition("@")
    title, seed, number = batch.split(":")
    family = title.replace("-", " ")
    random = np.random.default_rng([zlib.crc32(title.encode()), int(seed), int(number)])
    case = _Drawing(name, family, int(number), random).case
    return case.take([int(item)]) if item else case


class _Drawing:
    def __init__(self, name: str, title: str, number: int, random: np.random.Generator):
        self.random, self.family = random, FAMILIES[title]
        family, pick = self.family, self.pick
        m, k, *rows = family.shapes[number % len(family.shapes)]
        call, options = pick(family.calls), set(pick(family.options).split())
        dtype = np.dtype(pick(family.types))
        if m != k or dtype.kind == "c":
            options.discard("rotation")
        if call != "project" and (call == "certify" or random.random() < 0.6):
            options |= set() if call == "orthogonal_iteration" else {"certify"}
        # The few dear batches must reach the kernel's thresholds, so they first all use it.
        kernel = random.random() < 0.6 or (not family.is_quick and number < len(family.shapes))
        self.case = case = Case(
            name, title, call, dtype, pick(family.forms), options, pick(family.ways), kernel
        )
        case.route, null = family.routes[number % len(family.routes)], 0
        case.notes += [f"by {case.route}"] * bool(case.route)
        if call in (*FITS, "lsqe"):
            self.rows(rows[0] if rows else 3 * max(m, k) + int(random.integers(6, 30)), m, k)
        elif call == "project":
            case.inputs["M"] = self.scaled(self.normal(max(m, k), min(m, k)))
            case.inputs["M"] = case.inputs["M"] if m >= k else adjoint(case.inputs["M"])
        else:
            null = self.quadratic(m, k)
        if case.shared:
            case.inputs[case.shared] = case.inputs[case.shared][:1].repeat(family.items, 0)
        case.inputs = {name: self.rounded(X) for name, X in case.inputs.items()}
        case.start = self.rounded(self.orthonormal(m, k))
        case.model = Model(
            centred=call == "olsr",
            scale="scale" in options,
            rotation="rotation" in options,
            null=null,
            is_underdetermined=family.freedom == "few rows",
            is_dominant=call == "orthogonal_iteration",
        )
        if case.way:
            self.derivative(m, k)

    def pick(self, choices):
        return choices[self.random.integers(len(choices))]

    def normal(self, *shape: int) -> np.ndarray:
        real, imaginary = self.random.normal(size=(2, self.family.items, *shape))
        return real + 1j * imaginary if self.case.dtype.kind == "c" else real

    def orthonormal(self, m: int, k: int) -> np.ndarray:
        return np.linalg.qr(self.normal(m, k))[0] if m >= k else adjoint(self.orthonormal(k, m))

    def rounded(self, X: np.ndarray) -> np.ndarray:
        dtype = self.case.dtype if np.iscomplexobj(X) else np.finfo(self.case.dtype).dtype
        return X.astype(dtype).astype(X.dtype)

    def power(self, what: str, low: float, high: float) -> np.ndarray:
        """A power of ten for each item. Those of a batch are within a decade, so they go alike."""
        centre = self.random.uniform(low, high)
        self.case.notes.append(f"{what} 1e{centre:.0f}")
        spread = self.random.uniform(-0.5, 0.5, (self.family.items, 1, 1))
        return 10 ** np.clip(centre + spread, low, high)

    def scaled(self, X: np.ndarray, may_turn: bool = True) -> np.ndarray:
        """With columns of different scales, or such directions if they are turned."""
        kind, m = self.pick(_SCALINGS if may_turn else _SCALINGS[:-1]), X.shape[-1]
        if kind == "even":
            return X
        first = np.arange(m) == 0
        shares = {
            "one large": 1.0 * first,
            "one small": -1.0 * first,
            "two small": -1.0 * (np.arange(m) < 2),
        }
        exponents = self.random.permutation(shares.get(kind, np.linspace(0, 1, m)))
        X = X * self.power(kind, 0, _MILD_SPAN if self.family.is_mild else _SPAN) ** exponents
        return X @ self.orthonormal(m, m) if kind == "turned" else X

    def factor(self, A: np.ndarray, B: np.ndarray) -> np.ndarray:
        """A factor for B: one that sets ‖B‖/‖A‖, or one for the targets as they are."""
        low, high = _MILD_RATIOS if self.family.is_mild else _RATIOS
        ratio = (norm(B) / norm(A))[:, None, None]
        if self.random.random() < 0.5:
            return self.power("‖B‖/‖A‖", low, high) / ratio
        return np.clip(self.power("targets", low, high), 10.0**low / ratio, 10.0**high / ratio)

    def pattern(self, n: int, m: int) -> np.ndarray:
        """Where a sparse matrix has entries. A diagonal gives it full rank."""
        share = min(_ENTRIES_IN_A_ROW / m, 0.6)
        return (self.random.random((n, m)) < share) | (np.arange(n)[:, None] % m == np.arange(m))

    def quadratic(self, m: int, k: int) -> int:
        """Draws A, B and any C, and gives the number of B's columns that are zero."""
        case, kind = self.case, self.pick(("definite", "definite", "indefinite", "shifted"))
        if case.form == "graph":
            A, B = self.laplacian(m), self.normal(m, k)
        else:
            E, is_sparse = self.normal(2 * m, m), case.form == "sparse"
            A = self.normal(m, m) if kind == "indefinite" else adjoint(E) @ E / (2 * m)
            if is_sparse:
                A = A * self.pattern(m, m)
            D = self.scaled(np.eye(m) + np.zeros_like(A), not is_sparse)
            A, B = adjoint(D) @ A @ D, self.normal(m, k)
            A, B = (A + adjoint(A)) / 2, adjoint(D) @ B if self.random.random() < 0.7 else B
            case.notes.append(kind)
        if case.shared:
            A = A[:1].repeat(len(A), 0)
        if case.form != "graph" and not self.family.freedom and self.random.random() < _PLANTED:
            B = (
                A @ self.orthonormal(m, k)
                + self.power("planted, noise", -2, 1) * B / norm(B)[:, None, None]
            )
        else:
            B = B * self.factor(A, B)
        if kind == "shifted" and case.call != "orthogonal_iteration":
            c = self.power("cI", 0, _OFFSET[case.is_single]) * self.pick((-1, 1))
            A = A + c * norm(A)[:, None, None] / m**0.5 * np.eye(m)
        null = k if case.call == "orthogonal_iteration" else 0
        if self.family.freedom == "zero columns":
            null = self.pick((k, int(self.random.integers(1, k + 1))))
            case.notes.append(f"{null} zero columns")
        B[..., k - null :] = 0
        case.inputs |= {"A": A, "B": B}
        if m - k < 3:  # which leaves no room for the constraint
            case.options.discard("orthogonal_to")
        if "orthogonal_to" in case.options:  # turned columns could leave its rank in doubt
            case.inputs["C"] = self.scaled(self.normal(m, self.pick((1, 2))), may_turn=False)
        return null

    def laplacian(self, m: int) -> np.ndarray:
        """That of a ring with random weights, whose condition of about m² slows plain descent."""
        edges = np.roll(np.eye(m), 1, 1) * self.random.uniform(0.1, 1, m)
        edges = edges + edges.T
        return (np.diag(edges.sum(1)) - edges)[None].repeat(self.family.items, 0)

    def rows(self, n: int, m: int, k: int) -> None:
        case, random, freedom = self.case, self.random, self.family.freedom
        is_sparse = case.form == "sparse"
        X = self.scaled(self.normal(n, m) * (self.pattern(n, m) if is_sparse else 1), not is_sparse)
        if case.shared:
            X = X[:1].repeat(len(X), 0)
        if freedom == "classes":  # whose indicators lose one rank to centring
            Y = np.eye(k)[np.arange(n) % k][None].repeat(len(X), 0)
            X = X * self.power("features", -2, 4)
        elif random.random() < self.family.planted:
            Y = X @ self.orthonormal(m, k) + self.power("planted, noise", -4, 0) * self.normal(n, k)
            Y = Y * self.power("scale", -4, 4) if "scale" in case.options else Y
        else:
            Y = self.normal(n, k)
            Y = Y * self.factor(X @ adjoint(X) if n < m else adjoint(X) @ X, adjoint(X) @ Y)
        if case.call == "olsr" and not is_sparse and freedom != "classes" and random.random() < 0.3:
            mean = self.power("means", 0, _OFFSET[case.is_single])
            X, Y = (Z + mean * Z.std(1, keepdims=True) * self.normal(1, Z.shape[2]) for Z in (X, Y))
        case.inputs |= {"X": X, "Y": Y}
        kind = self.pick(("", "", "", "even", "zero", "wide"))
        if kind:
            weights = random.uniform(0.1, 1, (len(X), n, 1))
            if kind == "zero" and not freedom and not is_sparse:
                weights[:, random.permutation(n)[: n // 4]] = 0
                case.notes.append("zero weights")
            if kind == "wide" and not self.family.is_mild:  # they scale rows as far as columns go
                weights = self.power("weights over", 0, _SPAN) ** random.random(weights.shape)
            case.inputs["weights"] = weights
        if case.form == "nested" and case.dtype.kind == "c":
            case.form = "list"  # torch cannot differentiate a complex nested tensor
        if case.form in ("nested", "list"):
            case.lengths = random.integers(2 * n // 3 + 1, n + 1, len(X))

    def derivative(self, m: int, k: int) -> None:
        """A loss that ignores any freedom of W, and the inputs in which it is not constant."""
        case, model = self.case, self.case.model
        outputs = ["W"] * 5 + ["scale"] * 2 * model.scale
        if not model.is_underdetermined:
            outputs += ["objective"] * (case.call != "project") + ["bias"] * model.centred
        output, Q = self.pick(outputs), None
        G = self.normal(*{"W": (m, k), "bias": (1, k)}.get(output, (1, 1)))
        G = G.real if output in ("objective", "scale") else G
        if model.null and output == "W":
            G[..., k - model.null :], Q = 0, self.rounded(self.normal(m, 2))
        constant = {"A"} if m == k and output == "W" else set()
        if model.is_underdetermined:  # a loss of XW. The weights do not move an exact fit.
            X, constant = case.inputs["X"], {"weights"}
            X = X - model.centred * X.mean(1, keepdims=True)
            G = adjoint(X) @ self.normal(X.shape[1], k) / norm(X)[:, None, None]
        case.loss = Loss(output, self.rounded(G), Q)
        case.wanted = tuple(name for name in case.inputs if name not in constant)
        if case.shared and case.way not in ("backward", "create_graph"):
            case.way = "backward"  # only there is one item's share of the gradient to be had
        if "history" in case.options and case.way == "vmap":
            case.way = "func"  # vmap refuses that option
        if case.way == "create_graph" and (
            case.form in ("sparse", "function") or "C" in case.inputs
        ):
            # The manual offers no second order in those.
            case.wanted = tuple(name for name in case.wanted if name in ("B", "Y", "weights"))
        if case.way == "forward":
            case.wanted = (self.pick(case.wanted),)
            direction = self.normal(*case.inputs[case.wanted[0]].shape[1:])
            case.direction = self.rounded(direction.real if "weights" in case.wanted else direction)
