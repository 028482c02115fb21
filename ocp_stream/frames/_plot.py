"""One series: its outcomes, the intervals that they met, and its forecast in a fan of levels."""

import io
from typing import Any

import numpy as np
from matplotlib.dates import AutoDateLocator, ConciseDateFormatter
from matplotlib.figure import Figure

from ocp_stream._jit import Array
from ocp_stream._time import NUMBER, is_moment
from ocp_stream.evaluation._text import printable
from ocp_stream.frames._arguments import level_name, quantile_name
from ocp_stream.frames._arrays import as_times
from ocp_stream.frames._history import History
from ocp_stream.frames._intervals import Intervals
from ocp_stream.records._fields import brief

_PAST, _FORECAST, _MISS = "0.45", "C0", "C3"
_WIDEST_IN_VIEW = 2  # Times the median reach of the past intervals.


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
    label = tuple(map(str, given if isinstance(given, tuple | list) else [given]))
    own = [_of_series(part, label, model) for part in parts]
    if not any(len(part.table) for part in own):
        first = _labels(parts[-1])[0]
        example = brief(first[0] if len(first) == 1 else first)
        raise ValueError(f"there is no series {brief(series)}; they have names such as {example}")
    axes = axes or _Shown((10, 4), layout="constrained").subplots()
    drawing = _Drawing(axes, history.time_dtype)
    drawing.past(own[: len(own) - len(predicted)], last)
    if predicted and len(own[-1].table):
        drawing.forecast(own[-1])
    drawing.finish()
    axes.set_title(printable(" / ".join([*label, model])), loc="left", parse_math=False)
    axes.grid(alpha=0.25)
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), frameon=False)
    return axes.figure


def _labels(part: Intervals) -> list[tuple[Any, ...]]:
    return part.labels.rows() if part.labels.columns else [()]


def _of_series(part: Intervals, label: tuple[str, ...], model: str) -> Intervals:
    is_it = np.array([tuple(map(str, own)) == label for own in _labels(part)], bool)
    table = part.table
    return part.only(is_it[table["series"]] & np.equal(part.models, model)[table["model"]])


class _Drawing:
    def __init__(self, axes: Any, time_dtype: Any) -> None:
        self._axes, self._time_dtype = axes, time_dtype
        self._drawn = 0  # Points without a time are numbered.
        self._bands: list[tuple[Array, Array, Array, dict[str, Any]]] = []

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
        self._band(x, lower, upper, _PAST, 0.18, f"past {level_name(alpha)}% interval")
        # The first intervals are wide guesses, which would flatten all the rest.
        for bound in (lower, upper):
            reach = np.abs(bound - y_pred)
            self._keep_in_view(bound[reach <= _WIDEST_IN_VIEW * np.median(reach)])
        if (missed := covered == 0).any():
            self._axes.plot(x[missed], y[missed], "o", color=_MISS, label="outside it", zorder=4)

    def forecast(self, part: Intervals) -> None:
        table = part.table[_nearest(part.table["time"], part.table["horizon"])]
        x, alphas = self._places(table["time"]), part.settings.alphas
        self._axes.plot(x, table["y_pred"], color=_FORECAST, marker=".", label="forecast", zorder=3)
        for rank, level in enumerate(np.argsort(alphas)):
            lower, upper = table["lower"][:, level], table["upper"][:, level]
            self._keep_in_view(lower, upper)
            opacity = 0.2 + 0.3 * rank / len(alphas)
            self._band(
                x, lower, upper, _FORECAST, opacity, f"{level_name(alphas[level])}% interval"
            )
        for k, probability in enumerate(part.settings.quantiles):
            style = {"color": f"C{1 + k % 2}", "linestyle": "--", "linewidth": 1, "marker": "_"}
            label = f"{quantile_name(probability)}% quantile"
            self._axes.plot(x, table["quantiles"][:, k], label=label, **style)

    def finish(self) -> None:
        """Fix the picture's edges, and draw the bands up to them. Some have no bound."""
        axes = self._axes
        axes.autoscale_view()
        edges = axes.set_ylim(axes.get_ylim())
        for x, lower, upper, style in self._bands:
            if len(x) == 1:
                axes.vlines(x, lower.clip(*edges), upper.clip(*edges), linewidth=10, **style)
            else:
                axes.fill_between(x, lower.clip(*edges), upper.clip(*edges), linewidth=0, **style)

    def _band(
        self, x: Array, lower: Array, upper: Array, colour: str, opacity: float, label: str
    ) -> None:
        self._bands.append((x, lower, upper, {"color": colour, "alpha": opacity, "label": label}))

    def _keep_in_view(self, *bounds: Array) -> None:
        values = np.concatenate(bounds)
        self._axes.dataLim.update_from_data_y(values[np.isfinite(values)], ignore=False)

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
