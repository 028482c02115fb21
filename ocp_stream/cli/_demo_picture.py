"""The demo's picture: a panel for each series that looks one step ahead, and a fan of levels."""

from datetime import datetime
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure

from ocp_stream.evaluation._shading import Shading

Records = list[dict[str, Any]]
_BAND, _INK, _ORANGE, _RED = "#5b93d6", "#1c2430", "#e07b00", "#c02626"
_PAST_POINTS = 36


def draw(
    intervals: dict[str, Records],
    raised: dict[str, Records],
    fault: tuple[str, slice],
    ahead: Records,
) -> Figure:
    """`fault` is a series and its faulty records. `ahead` has one series at several levels."""
    figure = Figure((10, 7.6), layout="constrained")
    keys, (faulty, span) = list(intervals), fault
    mosaic: Any = [keys[:2], keys[2:], [ahead[0]["key"]] * 2]
    panels = figure.subplot_mosaic(mosaic)
    times = _times(intervals[faulty][span])
    panels[faulty].axvspan(times[0], times[-1], color="#fbe3e3", label="injected fault")
    for key, records in intervals.items():
        _draw_series(panels[key], records, raised[key])
    _draw_fan(panels[ahead[0]["key"]], ahead)
    for key, axes in panels.items():
        axes.set_title(key, loc="left")
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    labels = panels[faulty].get_legend_handles_labels()
    figure.legend(*labels, loc="outside upper center", ncols=5, frameon=False)
    return figure


def _draw_series(axes: Any, records: Records, raised: Records) -> None:
    times, y, missed = _times(records), _column(records, "y"), _column(records, "covered") == 0
    axes.plot(times, y, color=_INK, linewidth=0.7, label="outcome")
    axes.plot(times[missed], y[missed], ".", color=_ORANGE, markersize=4, label="missed")
    axes.margins(y=0.2)
    shading, y_pred = Shading(axes), _column(records, "y_pred")
    shading.band(times, y_pred, *_bounds(records), color=_BAND, alpha=0.6, label="95% interval")
    shading.finish()
    for i, time in enumerate(_times(raised)):
        axes.axvline(time, color=_RED, label=None if i else "alarm")


def _draw_fan(axes: Any, records: Records) -> None:
    """The last outcomes, and then each level of the forecasts that still wait for theirs."""
    alphas = sorted({record["alpha"] for record in records})
    past = [r for r in records if r["y"] is not None and r["alpha"] == alphas[0]][-_PAST_POINTS:]
    axes.plot(_times(past), _column(past, "y"), color=_INK, linewidth=0.9, label="outcome")
    levels, shading = {}, Shading(axes)
    for alpha in alphas:
        future = [r for r in records if r["y"] is None and r["alpha"] == alpha]
        levels[f"{100 - 100 * alpha:g}"] = _bounds(future)
    shading.fan(_times(future), _column(future, "y_pred"), levels)
    shading.finish()
    axes.legend(loc="upper left", ncols=len(alphas) + 2, frameon=False)


def _bounds(records: Records) -> tuple[Any, Any]:
    return _column(records, "lower"), _column(records, "upper")


def _times(records: Records) -> Any:
    return np.array([datetime.fromisoformat(record["ts"]) for record in records])


def _column(records: Records, name: str) -> Any:
    return np.array([record[name] for record in records], float)
