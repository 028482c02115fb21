"""The paper's plots, labelled for a reader who has not seen the paper."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter
from numpy.lib.stride_tricks import sliding_window_view

from ocp_stream._jit import Floats
from ocp_stream._names import METHOD_NAMES
from ocp_stream.evaluation._figures import Scored
from ocp_stream.evaluation._text import printable

_TOLERANCE = 0.03
#: The first is red, for the default method.
_COLOURS = (
    *("C3", "C4", "C5", "C6", "C7", "C8", "gold"),
    *("C9", "C0", "teal", "magenta", "C1", "C2", "lime", "navy"),
)


def _colour(name: str) -> str:
    return _COLOURS[METHOD_NAMES.index(name.split()[0]) % len(_COLOURS)]


def _style(name: str, names: Any) -> dict[str, Any]:
    variants = [other for other in names if _colour(other) == _colour(name)]
    dashes = ("-", "--", ":", "-.")[variants.index(name) % 4]
    return {"color": _colour(name), "linestyle": dashes, "label": name}


def rolling(title: str, runs: Mapping[str, Scored], alpha: float, skip: int, window: int) -> Figure:
    """A row for each method: so many lines in one panel could not be told apart."""
    steps = np.arange(skip + window, len(next(iter(runs.values())).covered) + 1)
    figure = Figure((11, 1.3 + 1.15 * len(runs)), layout="constrained")
    axes = figure.subplots(len(runs), 2, sharex=True, sharey="col", squeeze=False)
    lowest = 1 - 2 * alpha
    for (left, right), (name, run) in zip(axes, runs.items(), strict=True):
        coverage = sliding_window_view(run.covered[skip:], window).mean(axis=1)
        width = sliding_window_view(run.sizes[skip:], window).mean(axis=1)
        lowest = min(lowest, coverage.min())
        style = {"color": _colour(name), "linewidth": 1, "marker": "." if window == 1 else ""}
        left.plot(steps, coverage, **style)
        left.axhline(1 - alpha, color="black", linewidth=0.8, linestyle="--")
        left.set_ylabel(name.replace(" ", "\n"), rotation=0, ha="right", va="center")
        left.yaxis.set_major_formatter(PercentFormatter(1, 0))
        right.plot(steps, np.where(np.isinf(width), np.nan, width), **style)
        if np.isinf(width).any():
            spans = {"transform": right.get_xaxis_transform(), "color": "0.88", "linewidth": 0}
            right.fill_between(steps, 0, 1, where=np.isinf(width), **spans)
    axes[0, 0].set(title="Coverage (dashed: the target)", ylim=(lowest - 0.02, 1.02))
    axes[0, 1].set(title="Mean width (grey: some interval was infinite)", ylim=(0, None))
    for bottom in axes[-1]:
        bottom.set_xlabel("Point in the series")
        bottom.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    figure.suptitle(printable(title)[:120], parse_math=False)
    return figure


def pareto(sweep: Mapping[str, Floats], repeats: bool) -> Figure:
    """`sweep` is indexed by alpha, series, and coverage or size. `repeats` adds error bars."""
    figure = Figure((8.5, 5.5), layout="constrained")
    axes, infinite = figure.subplots(), []
    for name, points in sweep.items():
        points = points[:, ~np.isnan(points[:, :, 1]).any(axis=0)]  # Those have no width yet.
        finite = np.isfinite(points[:, :, 1]).all(axis=1)
        if not finite.all():
            infinite.append(name)
        if not points[finite].size:
            continue
        coverage, size = points[finite].mean(axis=1).T
        axes.plot(coverage, size, marker=".", markersize=4, linewidth=1, **_style(name, sweep))
        if repeats:
            errors = points[finite].std(axis=1, ddof=1).T[:, ::7] / np.sqrt(points.shape[1])
            bars = {"xerr": errors[0], "yerr": errors[1], "fmt": "none", "linewidth": 0.8}
            axes.errorbar(coverage[::7], size[::7], ecolor=_colour(name), **bars)
    notes = ["Each dot is one target coverage, from 75% to 95%."]
    notes += ["Bars: the standard error over seeds."] if repeats else []
    notes += [f"\nLeft out where their mean width is infinite: {', '.join(infinite)}."] * bool(
        infinite
    )
    axes.set(xlabel=f"Coverage achieved\n\n{' '.join(notes)}", ylabel="Mean interval width")
    axes.set_title("What coverage costs: lower and further right is better")
    return _finished(figure, axes)


def calibration(sweep: Mapping[str, Floats], target: Floats) -> Figure:
    figure = Figure((8.5, 5.5), layout="constrained")
    axes = figure.subplots()
    axes.fill_between(
        target, target - _TOLERANCE, target + _TOLERANCE, color="0.92", label="within 3 points"
    )
    axes.plot(target, target, color="black", linewidth=0.8, linestyle="--", label="on target")
    for name, points in sweep.items():
        axes.plot(target, points[:, :, 0].mean(axis=1), linewidth=1.2, **_style(name, sweep))
    axes.set(xlabel="Coverage asked for", ylabel="Coverage achieved")
    axes.set_title("Does each method deliver the coverage that it is asked for?")
    axes.yaxis.set_major_formatter(PercentFormatter(1))
    return _finished(figure, axes)


def _finished(figure: Figure, axes: Any) -> Figure:
    axes.xaxis.set_major_formatter(PercentFormatter(1))
    axes.grid(alpha=0.3)
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
