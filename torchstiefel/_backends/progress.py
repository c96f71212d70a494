"""A progress bar on standard error."""

import sys
import threading
import time

from torch import Tensor

# Seconds between updates of the bar, and its length in characters.
_INTERVAL, _WIDTH = 0.1, 24
# Seconds between updates of the clock while a single step or factorisation lasts.
_TICK = 0.5


class Progress:
    """Shows how many items of the current pass have finished, the steps so far, and the time.

    A call holds it open, as a context, from its first check to its certificate.
    """

    def __init__(self, is_shown: bool = False) -> None:
        self.is_shown = is_shown
        self._steps = self._count = 0
        self._started = self._shown = 0.0
        self.begin("preparing", 0)

    def __enter__(self) -> None:
        if self.is_shown:
            self._started, self._ended = time.monotonic(), threading.Event()
            self._clock = threading.Thread(target=self._tick, daemon=True)
            self._clock.start()

    def __exit__(self, error: type | None, *_: object) -> None:
        if not self.is_shown:
            return
        self._ended.set()
        self._clock.join()
        if error is None:
            self._label, self._total, self._done = "finished", self._count, self._count
        self._show("\n")

    def begin(self, label: str, total: int) -> None:
        self._label, self._total, self._done = label, total, 0

    def advance(self, finished: int, steps: Tensor | int) -> None:
        """Add finished items and steps. If `steps` has a count per item, the largest is added."""
        if not self.is_shown:
            return
        self._done = min(self._done + finished, self._total)
        self._steps += int(steps.max()) if isinstance(steps, Tensor) else steps
        if time.monotonic() - self._shown > _INTERVAL:
            self._show("")

    def solved(self, count: int) -> None:
        """All `count` items have an answer, which has yet to be checked and reported."""
        self._label, self._count = "checking", count
        self._total = self._done = count

    def _tick(self) -> None:
        while not self._ended.wait(_TICK):
            self._show("")

    def _show(self, end: str) -> None:
        self._shown = time.monotonic()
        share = self._done / self._total if self._total else float(self._label == "finished")
        bar = "#" * round(_WIDTH * share)
        seconds = self._shown - self._started
        counts = f"{self._done}/{self._total} items, {self._steps} steps, {seconds:.1f} s"
        sys.stderr.write(f"\r{self._label:<10} {share:4.0%} |{bar:<{_WIDTH}}| {counts:<44}{end}")
        sys.stderr.flush()
