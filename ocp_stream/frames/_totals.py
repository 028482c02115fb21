"""Sums over a hierarchy, which are added to a frame as series of their own."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._decoding.keys import tidied
from ocp_stream._files.typed_tables import cells_in
from ocp_stream._jit import Array, Floats
from ocp_stream.frames._arrays import Groups
from ocp_stream.frames._awaited_totals import TOTAL, AwaitedTotals
from ocp_stream.frames._decoding import Decoded, Model, bad_row
from ocp_stream.frames._total_rows import AddedRows, with_rows
from ocp_stream.records._batch import NO_HORIZON

Groupings = Sequence[Sequence[str]]


class _Sums(NamedTuple):
    """Rows of totals. Each takes its time and its labels from the row of one of its series."""

    rows: Array
    names: Array
    timings: Array
    y: Floats
    y_pred: Floats  # A column for each model.


def groupings_in(totals: Any) -> list[list[str]]:
    """The argument `totals`, checked."""
    is_nested = isinstance(totals, list | tuple) and all(
        isinstance(g, list | tuple) for g in totals
    )
    if not is_nested or not all(isinstance(name, str) for group in totals for name in group):
        raise TypeError(
            f"totals is a list of lists of columns, like [['store'], []], not {totals!r}"
        )
    return [list(group) for group in dict.fromkeys(tuple(sorted({*group})) for group in totals)]


def with_totals(
    decoded: Decoded, groupings: Groupings, awaited: AwaitedTotals, is_update: bool
) -> Decoded:
    """A frame with rows for the totals of its forecasts, and of the outcomes that are complete.

    An update may hold the totals that `predict` added, and need not have the columns to group by.
    """
    if not decoded.choice.series or "ts" not in decoded.choice:
        raise ValueError(
            "totals need a column of series and one of times; give key_col and time_col"
        )
    return _Hierarchy(decoded, groupings, awaited).summed(is_update)


def _is_summed_over(part_of_key: str) -> bool:
    return not part_of_key or part_of_key.partition("/")[0] == TOTAL


class _Hierarchy:
    def __init__(self, decoded: Decoded, groupings: Groupings, awaited: AwaitedTotals) -> None:
        self._decoded, self._groupings, self._awaited = decoded, groupings, awaited
        self._table, first = decoded.frame.table, decoded.models[0]
        suffix = f"/{first.forecast.suffix}" if first.forecast.suffix else ""
        self._members = awaited.codes_of(key.removesuffix(suffix) for key in first.keys)
        self._times = first.timings["time"][decoded.timings.of_row]
        self._y = decoded.numbers_of(first, "y")
        self._y_pred = np.column_stack([decoded.numbers_of(m, "y_pred") for m in decoded.models])
        timings = np.column_stack([first.timings[name] for name in ("time", "cutoff", "horizon")])
        alike = np.unique(np.nan_to_num(timings, nan=math.inf), axis=0, return_inverse=True)[1]
        self._timings = alike[decoded.timings.of_row]
        self._is_total = self._find_totals()[decoded.series.of_row]
        once = Groups.crossed([decoded.series, Groups.of(self._timings)], len(self._table))
        rows = np.sort(once.first_rows)
        self._rows = rows[~self._is_total[rows] & ~np.isnan(self._times[rows])]

    def summed(self, is_update: bool) -> Decoded:
        decoded = self._decoded
        for row in np.flatnonzero(self._is_total)[: int(not is_update)].tolist():
            raise bad_row(row, "it is a total, or lacks a part of its key; give only the series")
        parts = []
        for columns in self._groupings if not np.isnan(self._y_pred).all() else ():
            if absent := [name for name in columns if name not in self._table.columns]:
                if is_update and self._awaited.has_begun:
                    continue
                raise ValueError(f"totals names {absent[0]!r}, which is no column of the frame")
            parts.append(self._sums_of_forecasts(columns))
        parts.append(self._completed_outcomes())
        return self._with(_Sums(*map(np.concatenate, zip(*parts, strict=True))), decoded)

    def _find_totals(self) -> Array:
        """For each series, whether it is labelled as the rows of totals are."""
        decoded = self._decoded
        found = np.zeros(len(decoded.series.first_rows), bool)
        for name in decoded.columns_for("key"):
            cells = cells_in(self._table.get_column(name)[decoded.series.first_rows])
            found |= np.array([_is_summed_over(str(cell)) for cell in cells], bool)
        return found

    def _sums_of_forecasts(self, columns: Sequence[str]) -> _Sums:
        decoded, rows = self._decoded, self._rows
        if set(decoded.columns_for("key")) <= set(columns):
            raise ValueError(
                f"totals names {list(columns)}, but that tells the series apart, so there is "
                "nothing to add up; name all columns of the key in key_col"
            )
        groups, totals = self._totals_by(columns)
        sums = Groups.crossed([groups, Groups.of(self._timings[rows])], len(rows))
        first = rows[sums.first_rows]
        y: Array = np.bincount(sums.of_row, self._y[rows])
        y_pred: Array = np.column_stack([np.bincount(sums.of_row, f[rows]) for f in self._y_pred.T])
        own, times = totals[groups.of_row[sums.first_rows]], self._times[first]
        is_whole = self._has_enough_series(groups, sums, ~np.isnan(y))
        if 2 * np.count_nonzero(is_whole[sums.of_row]) < len(rows):
            self._awaited.warnings.append(
                f"most rows are in no total by {list(columns)}, since their series lack a common "
                "cutoff or span of time; forecast all series from the same origins"
            )
        # What is awaited is settled only once every series has reported, whatever this frame has.
        is_whole &= np.isnan(y) | ~self._awaited.holds(own, times)
        y[~is_whole], y_pred[~is_whole] = math.nan, math.nan
        waits = (np.isnan(y) & ~np.isnan(y_pred).all(axis=1))[sums.of_row]
        terms = totals[groups.of_row], self._times[rows], self._members[decoded.series.of_row[rows]]
        self._awaited.expect(*(own[waits] for own in terms))
        self._awaited.follow(*(own[is_whole[sums.of_row]] for own in terms))
        return _Sums(first, own, decoded.timings.of_row[first], y, y_pred)

    def _totals_by(self, columns: Sequence[str]) -> tuple[Groups, Array]:
        """The rows that belong to one total, and the code of each total's name."""
        given = [self._table.get_column(name)[self._rows] for name in columns]
        groups = Groups.crossed(map(Groups.of_column, given), len(self._rows))
        names = [TOTAL] * len(groups.first_rows)
        for column in given:
            values = [str(cell).removesuffix(".0") for cell in cells_in(column[groups.first_rows])]
            if not all(values):
                row = int(self._rows[groups.first_rows[values.index("")]])
                raise bad_row(row, f"{column.name!r} is missing, so its total is unknown")
            names = [f"{n}/{column.name}={v}" for n, v in zip(names, tidied(values), strict=True)]
        codes = self._awaited.codes_of(names)  # Values that are spelled apart may be one.
        groups = Groups.of(of_row := codes[groups.of_row])
        return groups, of_row[groups.first_rows]

    def _has_enough_series(self, groups: Groups, sums: Groups, has_outcome: Array) -> Array:
        """Whether each sum has all the series that the frame has at its time.

        To learn from, most will do, since a backtest gives a series that has ended its own cutoffs.
        A few such series are no total, even at a time that they have to themselves.
        """
        rows, times = self._rows, np.unique(self._times[self._rows], return_inverse=True)[1]
        at_time = Groups.crossed([groups, Groups.of(times)], len(rows))
        series = Groups.of(self._decoded.series.of_row[rows])
        sizes = np.bincount(at_time.of_row[Groups.crossed([at_time, series], len(rows)).first_rows])
        fullest = np.zeros(len(groups.first_rows), int)
        np.maximum.at(fullest, groups.of_row[at_time.first_rows], sizes)
        own, at_its_time = np.bincount(sums.of_row), sizes[at_time.of_row[sums.first_rows]]
        has_most = (2 * own > at_its_time) & (2 * own >= fullest[groups.of_row[sums.first_rows]])
        return np.where(has_outcome, has_most, own == at_its_time)

    def _completed_outcomes(self) -> _Sums:
        decoded, rows = self._decoded, self._rows[~np.isnan(self._y[self._rows])]
        members = self._members[decoded.series.of_row[rows]]
        totals, y, last = self._awaited.report(members, self._times[rows], self._y[rows])
        without_origin = decoded.timings.of_row[rows[last]] + len(decoded.raw_ts)
        y_pred = np.full((len(y), len(decoded.models)), math.nan)
        return _Sums(rows[last], totals, without_origin, y, y_pred)

    def _with(self, sums: _Sums, decoded: Decoded) -> Decoded:
        count, totals = len(self._table), Groups.of(sums.names)
        names = self._awaited.names_of(sums.names[totals.first_rows])
        models = [self._model_with(sums, names, place) for place in range(len(decoded.models))]
        values = dict.fromkeys(decoded.columns_for("y"), np.append(self._y, sums.y))
        forecasts = np.concatenate([self._y_pred, sums.y_pred])
        for model, y_pred in zip(decoded.models, forecasts.T, strict=True):
            if column := model.forecast.column:
                values[self._table.columns[column.index]] = y_pred
        added = AddedRows(sums.rows, names[totals.of_row], values)
        series = np.append(decoded.series.of_row, totals.of_row + len(decoded.series.first_rows))
        return with_rows(decoded, added, self._groupings)._replace(
            series=Groups(series, np.append(decoded.series.first_rows, totals.first_rows + count)),
            timings=decoded.timings._replace(
                of_row=np.append(decoded.timings.of_row, sums.timings)
            ),
            raw_ts=np.tile(decoded.raw_ts, 2),
            models=models,
        )

    def _model_with(self, sums: _Sums, names: Array, place: int) -> Model:
        """Its timings come twice, the second time for outcomes, which have no origin."""
        model, y_pred = self._decoded.models[place], sums.y_pred[:, place]
        added = dict.fromkeys(model.numbers, np.full(len(y_pred), math.nan))
        added |= {"y": sums.y, "y_pred": y_pred}
        bare = model.timings.copy()
        bare["cutoff"], bare["horizon"] = math.nan, NO_HORIZON
        return model._replace(
            keys=np.append(model.keys, names + (f"/{s}" if (s := model.forecast.suffix) else "")),
            timings=np.append(model.timings, bare),
            numbers={field: np.append(own, added[field]) for field, own in model.numbers.items()},
            is_empty=np.append(
                model.is_empty | self._is_total, np.isnan(sums.y) & np.isnan(y_pred)
            ),
        )
