"""The intervals that a frame gave, as arrays, and as the columns that Nixtla would name."""

import dataclasses
from collections.abc import Iterator, Sequence
from typing import Any

import narwhals.stable.v2 as nw
import numpy as np

from ocp_stream._jit import Array
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.frames._arguments import level_name, quantile_name
from ocp_stream.frames._arrays import Groups, as_times, new_frame, with_columns, without
from ocp_stream.frames._decoding import Decoded
from ocp_stream.methods._known import NAME
from ocp_stream.records._batch import NO_HORIZON


def interval_dtype(settings: Settings) -> np.dtype:
    """That of a forecast with its bounds at every level."""
    levels = len(settings.alphas)
    return np.dtype(
        [
            *((name, "f8") for name in ("time", "y", "y_pred")),
            *([("p_value", "f8")] if settings.p_values else ()),
            *((name, "f8", (levels,)) for name in ("lower", "upper")),
            ("quantiles", "f8", (len(settings.quantiles),)),
            *((name, "i4") for name in ("row", "series", "horizon")),
            *([("groups", NAME, (len(settings.known.groups),))] if settings.known.groups else ()),
            ("model", "u2"),
            ("is_own", "?"),  # Whether it is the row's forecast, and not just settled by the row.
            ("covered", "?", (levels,)),
        ],
        align=True,
    )


def intervals_in(result: Result, models: Array, series: Array) -> Array:
    """Those of a batch. `models` has an entry for each of its records, `series` for each row."""
    levels = result.intervals.reshape(-1, len(result.settings.alphas))
    found, first = np.zeros(len(levels), interval_dtype(result.settings)), levels[:, 0]
    for field in ("lower", "upper", "covered"):
        found[field] = levels[field]
    for field in ("y", "y_pred", "horizon"):
        found[field] = first[field]
    if result.quantiles is not None:
        found["quantiles"] = result.quantiles[:: levels.shape[1]]
    if result.p_values is not None:
        found["p_value"] = result.p_values[:: levels.shape[1]]
    if result.groups is not None:
        found["groups"] = result.groups[:: levels.shape[1]]
    records, values = first["record"].astype(int), result.batch.values
    found["row"] = values["number"][records]
    found["time"] = np.where(np.isnan(first["time"]), values["time"][records], first["time"])
    found["model"], found["series"] = models[records], series[found["row"]]
    found["is_own"] = first["y_pred"] == values["y_pred"][records]
    if result.settings.forecast:
        found["is_own"] |= np.isnan(values["y_pred"][records]) & (first["horizon"] == NO_HORIZON)
    return found


def column_names(model: str, alphas: Sequence[float], quantiles: Sequence[float]) -> list[str]:
    return [name for name, *_ in _parts(model, alphas, quantiles)]


def _parts(
    model: str, alphas: Sequence[float], quantiles: Sequence[float]
) -> Iterator[tuple[str, str, float]]:
    """Each column of a model, with its field and its alpha or probability."""
    yield from ((f"{model}-lo-{level_name(a)}", "lower", a) for a in sorted(alphas))
    yield from ((f"{model}-hi-{level_name(a)}", "upper", a) for a in sorted(alphas, reverse=True))
    yield from ((f"{model}-q-{quantile_name(p)}", "quantiles", p) for p in quantiles)


@dataclasses.dataclass(frozen=True)
class Intervals:
    table: Array
    settings: Settings
    #: The name of each model. NeuralProphet's columns for horizons share one.
    models: list[str]
    #: For each series, the columns that tell it apart, as a frame of narwhals.
    labels: Any
    names_totals: bool  # Whether the last of those has the names of totals.
    time_dtype: Any

    def only(self, chosen: Array) -> "Intervals":
        if chosen.all():
            return self
        return dataclasses.replace(self, table=self.table.take(np.flatnonzero(chosen)))

    def judged(self) -> "Intervals":
        return self.only(~np.isnan(self.table["y"]))

    def beside_forecasts(
        self, frame: Any, names: Sequence[str], asked: Settings, with_coverage: bool = False
    ) -> Any:
        """The frame of narwhals that these came from, with the intervals of its own forecasts.

        `names` has the column of each model, and `asked` the levels and quantiles to add.
        """
        table, columns = self.table, dict[str, Array]()
        for model, name in enumerate(names):
            own = np.flatnonzero((table["model"] == model) & table["is_own"])
            places = np.full(len(frame), -1)
            places[table["row"][own]] = own
            if asked.forecast and name not in frame.columns:
                columns[name] = _taken(table["y_pred"], places)
            columns |= self._columns(name, places, asked, with_coverage)
        return with_columns(frame, columns)

    def as_settled(self, decoded: Decoded) -> Any:
        """A frame of narwhals with a row for each outcome and horizon, and each model's columns."""
        table = self.table
        # A late outcome settles running totals for later times too.
        times = np.unique(table["time"], return_inverse=True)[1]
        codes = table["row"], times, table["horizon"] - NO_HORIZON
        settled = Groups.crossed(map(Groups.of, codes), len(table))
        first = table.take(settled.first_rows)
        outcomes = _keys_and_times(decoded, first)
        columns: dict[str, Array] = {}
        if not len(first) or (first["horizon"] != NO_HORIZON).any():
            columns["horizon"] = np.ma.masked_equal(first["horizon"].astype(int), NO_HORIZON)
        columns[str(next(iter(decoded.columns_for("y")), "y"))] = first["y"]
        for name in dict.fromkeys(self.models):
            own = np.flatnonzero(np.equal(self.models, name)[table["model"]])
            places = np.full(len(first), -1)
            places[settled.of_row[own]] = own
            columns[name] = _taken(table["y_pred"], places)
            columns |= self._columns(name, places, self.settings, with_coverage=True)
        if not outcomes.columns:
            return new_frame(columns, outcomes.implementation)
        return with_columns(nw.maybe_reset_index(outcomes), columns)

    def _columns(
        self, model: str, places: Array, asked: Settings, with_coverage: bool
    ) -> dict[str, Array]:
        """A model's columns, from the intervals at some places; -1 where there is none."""
        table, settings, columns = self.table, self.settings, {}
        for name, field, which in _parts(model, asked.alphas, asked.quantiles):
            place = (settings.quantiles if field == "quantiles" else settings.alphas).index(which)
            columns[name] = _taken(table[field][:, place], places)
        for alpha in sorted(asked.alphas, reverse=True) if with_coverage else ():
            covered = _taken(table["covered"][:, settings.alphas.index(alpha)], places) == 1
            is_unknown = np.isnan(_taken(table["y"], places))
            columns[f"{model}-covered-{level_name(alpha)}"] = np.ma.array(covered, mask=is_unknown)
        if with_coverage and settings.p_values:
            columns["p_value" if len({*self.models}) == 1 else f"{model}-p_value"] = _taken(
                table["p_value"], places
            )
        return columns


def _keys_and_times(decoded: Decoded, settled: Array) -> Any:
    """Those of the outcomes' rows, unless a late outcome has settled a later running total."""
    outcomes = decoded.frame.table[settled["row"]][:, decoded.labels + decoded.columns_for("ts")]
    own = decoded.models[0].timings["time"][decoded.timings.of_row[settled["row"]]]
    later = np.flatnonzero(settled["time"] > own)
    for name in decoded.columns_for("ts") if len(later) else ():
        column, times = outcomes.get_column(name), settled["time"][later]
        is_plain = column.dtype.is_numeric() and (column.to_numpy() == own).all()
        if given := times.tolist() if is_plain else as_times(times, column.dtype):
            values = nw.new_series(name, given, backend=column.implementation).cast(column.dtype)
            outcomes = outcomes.with_columns(column.scatter(later.tolist(), values))
        else:
            outcomes = outcomes.with_columns(without(column, later))
    return outcomes


def _taken(values: Array, places: Array) -> Array:
    """With NaN for the place -1."""
    return np.append(values, np.nan)[places]
