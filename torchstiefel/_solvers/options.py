"""The options that the solver calls share. `solve_qpsm` documents them."""

from dataclasses import dataclass, field
from typing import Any

import torch

from torchstiefel._backends.progress import Progress
from torchstiefel._linalg.precision import is_double, promised_accuracy

# About √ε, which makes the objective exact to rounding. Single precision asks for a little more,
# which the stages in double precision deliver.
_DOUBLE_TOL, _SINGLE_TOL = 1e-8, 1e-5
# Only Algorithm 1 comes near this. The default method moves on to its second stage far sooner.
_STEPS = 10_000
# The value of `certify` that adds the search for squares.
THOROUGH = "thorough"


def _default_tol(precision: torch.dtype) -> float:
    return _DOUBLE_TOL if is_double(precision) else _SINGLE_TOL


@dataclass(frozen=True)
class Options:
    method: str = "auto"
    init: Any = None
    alpha: Any = None
    tol: float | None = None
    max_iter: int | None = None
    restarts: int | None = None
    generator: torch.Generator | None = None
    history: bool = False
    progress: Progress = field(default_factory=Progress)
    check_errors: bool = True
    tau: float | None = None
    certify: bool | str = False
    warns: bool = True  # false for a solve inside another call, which reports the status itself

    def tolerance(self, precision: torch.dtype) -> float:
        """`tol`, or its default for input of this precision."""
        return _default_tol(precision) if self.tol is None else float(self.tol)

    def accuracy(self, precision: torch.dtype) -> float:
        """The error of W to rule out. It is 0 where a loose `tol`, or none, waives the promise."""
        is_promised = 0 < self.tolerance(precision) <= _default_tol(precision)
        return promised_accuracy(precision) if is_promised else 0.0

    @property
    def steps(self) -> int:
        """The most steps that one descent may take."""
        return _STEPS if self.max_iter is None else int(self.max_iter)

    @property
    def allow_sync(self) -> bool:
        """Whether input checks may read values, which makes the host wait for the device."""
        return self.check_errors or self.tol != 0

    @property
    def wants_only_the_answer(self) -> bool:
        """Whether the call would be served by the global minimum, however it is found."""
        steers = self.init is not None or self.alpha is not None or self.tol == 0
        return self.method == "auto" and not (steers or self.history or self.certify)

    @property
    def is_default(self) -> bool:
        """Whether the search itself is the default one, and is not watched."""
        limits = self.tol, self.max_iter, self.restarts, self.init, self.alpha
        is_watched = self.history or self.progress.is_shown
        return self.method == "auto" and not is_watched and all(x is None for x in limits)

    @property
    def is_fixed(self) -> bool:
        """Whether this is the fixed-step mode, whose steps never read a value from the device."""
        asked = self.tol == 0 and self.max_iter is not None and not self.restarts
        return asked and self.method == "auto"
