"""The figures. Each function takes measurements and returns a matplotlib figure."""

from collections.abc import Sequence

import numpy as np
from matplotlib import colormaps
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from benchmarks.paper.experiments import DEFAULT, GPI, SECULAR, Counterexample, Curves, Timing
from benchmarks.paper.settings import TAU

STYLES = {
    "RSR": {"color": "tab:green", "marker": "v"},
    "LSR": {"color": "tab:purple", "marker": "^"},
    "SP": {"color": "tab:orange", "marker": "s"},
    "EB": {"color": "tab:red", "marker": "D"},
    "LR": {"color": "tab:brown", "marker": "P"},
    SECULAR: {"color": "tab:orange", "marker": "s"},
    GPI: {"color": "tab:blue", "marker": "o"},
    DEFAULT: {"color": "black", "marker": "x", "linestyle": "--"},
}
# Differences below this are lost in the stopping rule, and a logarithmic axis cannot show zero.
FLOOR = 1e-7


def _figure(title: str, panels: int) -> tuple[Figure, Sequence[Axes]]:
    figure = Figure(figsize=(1.6 + 2.9 * max(panels, 1.5), 3.2), layout="constrained")
    figure.suptitle(title)
    axes = figure.subplots(1, panels, squeeze=False)[0]
    for panel in axes:
        panel.grid(alpha=0.25)
    return figure, axes


def _legend(figure: Figure, panel: Axes) -> None:
    figure.legend(*panel.get_legend_handles_labels(), loc="outside right center", frameon=False)


def plot_curves(problems: Sequence[Curves], title: str) -> Figure:
    """The objective's excess over the best known value by iteration, a panel for each problem."""
    figure, axes = _figure(title, len(problems))
    for panel, curves in zip(axes, problems, strict=True):
        shades = colormaps["viridis"](np.linspace(0, 0.9, len(curves.runs)))
        for (name, run), shade in zip(curves.runs.items(), shades, strict=True):
            excess = run.history - curves.best
            # A curve ends where it leaves the plot.
            below = np.flatnonzero(excess <= FLOOR)
            excess = np.maximum(excess[: below[0] + 1] if len(below) else excess, FLOOR**2)
            style = STYLES.get(name, {"color": shade})
            panel.semilogy(
                excess, label=name, markersize=4, markevery=1 + len(excess) // 25, **style
            )
        panel.axhline(TAU, color="grey", linestyle=":", label="τ")
        panel.xaxis.set_major_locator(MaxNLocator(5, integer=True))
        panel.set_title(f"(n, m, k) = {curves.shape}", fontsize="medium")
        panel.set(xlabel="iteration", ylim=(max(FLOOR, panel.get_ylim()[0]), None))
    axes[0].set_ylabel("objective − best known")
    _legend(figure, axes[0])
    return figure


def plot_times(rows: Sequence[Timing], title: str) -> Figure:
    """Each method's time against m. A capped run has no point."""
    figure, (panel,) = _figure(title, 1)
    sizes = [row.shape[1] for row in rows]
    for name in rows[0].runs:
        times = [row.seconds[name] if row.runs[name].finished else np.nan for row in rows]
        panel.plot(sizes, times, label=name, **STYLES[name])
    panel.set(xlabel="m", ylabel="seconds", ylim=(0, None))
    _legend(figure, panel)
    return figure


def plot_counterexample(example: Counterexample) -> Figure:
    """The objective on the circle, coloured by where GPI ends, and the paths there."""
    figure, (circle, paths) = _figure("A = diag(0, 2), B = (0.5, 0)ᵀ: two local minima", 2)
    degrees, values = np.degrees(example.angles), example.histories[:, 0]
    for starts, colour in ((~example.trapped, "tab:blue"), (example.trapped, "tab:red")):
        histories = example.histories[starts]
        label = f"GPI ends at {histories[:, -1].mean():.3g}:\n{starts.mean():.0%} of starts"
        circle.plot(degrees, np.where(starts, values, np.nan), color=colour, lw=2.5, label=label)
        paths.plot(histories[:: 1 + len(histories) // 24, :16].T, color=colour, lw=0.8, alpha=0.6)
    circle.plot(degrees, example.default, "k--", label="where the\ndefault ends")
    circle.set(xlabel="angle of the start, degrees", ylabel="objective", xticks=range(-90, 271, 90))
    paths.set(xlabel="GPI iteration", xticks=range(0, 16, 5))
    paths.sharey(circle)
    _legend(figure, circle)
    return figure
