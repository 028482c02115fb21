"""One series: its outcomes, the intervals that they met, and its forecast in a fan of levels."""

import io
from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ocp_stream._files.typed_tables import cells_in
from ocp_stream._jit import Array
from ocp_stream._time import NUMBER, is_moment
from ocp_stream.evaluation._shading import Shading
from ocp_stream.evaluation._text import printable
from ocp_stream.frames._arguments import level_name, quantile_name
from ocp_stream.frames._arrays import as_times
from ocp_stream.frames._awaited_totals import TOTAL
from ocp_stream.frames._history import History
from ocp_stream.frames._intervals import Intervals
from ocp_stream.records._fields import brief

_PAST, _MISS = "0.45", "C3"


class _Shown(Figure):
    """A figure that a notebook shows, although pyplot does not know of it."""

    def _repr_png_(self) -> bytes:
        self.savefig(image := io.BytesIO(), format="png")
        return image.getvalue()


def plot(history: History, series: Any, model: str | None, last: int, axes: Any) -> Figure:
    predicted = [history.predicted] if history.predicted else []
    parts = [*history.judged(), *predicted]
    models = list(dict.fromkeys(name for part in parts for name in part.models))
    if not models:
        raise ValueError("there is nothing to plot yet; fit, predict or update comes first")
    if model is not None and model not in models:
        raise ValueError(f"there is no model {model!r}; there are {', '.join(map(repr, models))}")
    model = model or models[0]
    given = _labels(parts[-1])[0] if series is None else series
    label = _label(given if isinstance(given, tuple | list) else [given])
    own = [_of_series(part, label, model) for part in parts]
    if not any(len(part.table) for part in own):
        first = _labels(parts[-1])[0]
        example = brief(first[0] if len(first) == 1 else first)
        raise ValueError(f"there is no series {brief(series)}; they have names such as {example}")
    axes = axes or _Shown((10, 4), layout="constrained").subplots()
    shading = Shading(axes)
    drawing = _Drawing(axes, shading, history.time_dtype)
    drawing.past(own[: len(own) - len(predicted)], last)
    if predicted and len(own[-1].table):
        drawing.forecast(own[-1])
    shading.finish()
    axes.set_title(printable(" / ".join([*label, model])), loc="left", parse_math=False)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes.figure


def _labels(part: Intervals) -> list[tuple[str, ...]]:
    """A total that has a column for its name is known by that alone."""
    if not part.labels.columns:
        return [()]
    rows = zip(*map(cells_in, part.labels.iter_columns()), strict=True)
    if part.names_totals:
        return [_label(row[-1:] if row[-1] else row[:-1]) for row in rows]
    return list(map(_label, rows))


def _label(values: Iterable[Any]) -> tuple[str, ...]:
    """A part of the key that is missing was summed over."""
    return tuple(TOTAL if value in (None, "") else str(value) for value in values)


def _of_series(part: Intervals, label: tuple[str, ...], model: str) -> Intervals:
    is_it = np.array([own == label for own in _labels(part)], bool)
    table = part.table
    return part.only(is_it[table["series"]] & np.equal(part.models, model)[table["model"]])


class _Drawing:
    def __init__(self, axes: Any, shading: Shading, time_dtype: Any) -> None:
        self._axes, self._shading, self._time_dtype = axes, shading, time_dtype
        self._drawn = 0  # Points without a time are numbered.

    def past(self, parts: list[Intervals], last: int) -> None:
        """Each outcome, with the widest interval of the last forecast that was made for it."""
        if not (parts := [part for part in parts if len(part.table)]):
            return
        alpha = min(parts[0].settings.alphas)
        rows = []
        for part in parts:
            table, level = part.table, part.settings.alphas.index(alpha)
            bounds = (table[field][:, level] for field in ("lower", "upper", "covered"))
            rows.append([table["time"], table["horizon"], table["y"], table["y_pred"], *bounds])
        time, horizon, *values = np.concatenate(rows, axis=1)
        shown = _nearest(time, horizon)[-last:]
        x, (y, y_pred, lower, upper, covered) = (
            self._places(time[shown]),
            np.array(values)[:, shown],
        )
        self._axes.plot(x, y, color="black", marker=".", linewidth=1, label="outcome", zorder=3)
        self._axes.plot(x, y_pred, color=_PAST, linewidth=1, label="past forecast")
        label = f"past {level_name(alpha)}% interval"
        self._shading.band(x, y_pred, lower, upper, color=_PAST, alpha=0.18, label=label)
        if (missed := covered == 0).any():
            self._axes.plot(x[missed], y[missed], "o", color=_MISS, label="outside it", zorder=4)

    def forecast(self, part: Intervals) -> None:
        table = part.table[_nearest(part.table["time"], part.table["horizon"])]
        x, alphas = self._places(table["time"]), part.settings.alphas
        levels = {
            level_name(alphas[level]): (table["lower"][:, level], table["upper"][:, level])
            for level in np.argsort(alphas)
        }
        self._shading.fan(x, table["y_pred"], levels)
        for k, probability in enumerate(part.settings.quantiles):
            style = {"color": f"C{1 + k % 2}", "linestyle": "--", "linewidth": 1, "marker": "_"}
            label = f"{quantile_name(probability)}% quantile"
            self._axes.plot(x, table["quantiles"][:, k], label=label, **style)

    def _places(self, time: Array) -> Array:
        self._drawn += len(time)
        if np.isnan(time).any():
            return np.arange(self._drawn - len(time), self._drawn)
        if as_times([], self._time_dtype) is None and not is_moment(time[0], NUMBER):
            return time
        zone = getattr(self._time_dtype, "time_zone", None)
        self._axes.xaxis.set_major_locator(locator := AutoDateLocator(tz=zone))
        self._axes.xaxis.set_major_formatter(ConciseDateFormatter(locator, tz=zone))
        return (time * 1e6).astype("datetime64[us]")


def _nearest(time: Array, horizon: Array) -> Array:
    """The place of the shortest horizon for each time, in order of time."""
    order = np.lexsort((horizon, time))
    return order[np.diff(time[order], prepend=np.nan) != 0]
