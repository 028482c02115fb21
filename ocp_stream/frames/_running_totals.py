"""Forecasts as running totals from their origin. The engine adds up their outcomes."""

import math

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.frames._arrays import Groups
from ocp_stream.frames._decoding import Decoded, bad_row
from ocp_stream.records._batch import NO_HORIZON


def as_running_totals(decoded: Decoded, is_backtest: bool, reached: Floats | None) -> Decoded:
    """The same rows, whose forecasts are sums, and whose horizons count the steps in those.

    An update has the time that each series has `reached`. Its rows are just outcomes unless their
    window goes beyond that, since they may be any part of a forecast that went out before.
    """
    timings = decoded.models[0].timings[decoded.timings.of_row]
    y = decoded.numbers_of(decoded.models[0], "y")
    has_origin = ~np.isnan(timings["cutoff"]) | (timings["horizon"] != NO_HORIZON)
    if "ts" not in decoded.choice or decoded.models[0].forecast.horizon is not None:
        raise ValueError("cumulative=True needs a row for each forecast, with its time")
    if is_backtest and not has_origin.any():
        raise ValueError(
            "cumulative=True needs to know where the backtest's totals begin; "
            "give cutoff_col or horizon_col"
        )
    series, is_live = decoded.series.of_row, reached is None and not is_backtest
    rows = np.flatnonzero((has_origin | is_live) & ~np.isnan(timings["time"]))
    if not any("y_pred" in model.numbers for model in decoded.models):
        return decoded
    if reached is not None:
        is_old = _Windows(series[rows], timings[rows]).last_times <= reached[series[rows]]
        timings["cutoff"][rows[is_old]], timings["horizon"][rows[is_old]] = math.nan, NO_HORIZON
        rows = rows[~is_old]
    windows = _Windows(series[rows], timings[rows])
    _require_every_step(timings[rows], windows.steps, rows)
    timings["horizon"][rows], timings["is_estimated"] = windows.steps, False
    timings["cutoff"][rows] = windows.cutoffs
    models = []
    for model in decoded.models:
        y_pred = np.full(len(timings), math.nan)
        y_pred[rows] = windows.running_totals(decoded.numbers_of(model, "y_pred")[rows])
        is_empty = model.is_empty | (np.isnan(y) & np.isnan(y_pred))
        models.append(model._replace(numbers={"y": y, "y_pred": y_pred}, is_empty=is_empty))
    return _with_timings(decoded._replace(models=models), timings)


def _require_every_step(timings: Array, steps: Array, rows: Array) -> None:
    horizons = timings["horizon"]
    lacking, is_named = horizons - steps, (horizons != NO_HORIZON) & ~timings["is_estimated"]
    for place in np.flatnonzero(is_named & (lacking > lacking[is_named].min(initial=0)))[:1]:
        reason = f"its horizon is {horizons[place]}, and a running total needs every step before"
        raise bad_row(int(rows[place]), reason)


class _Windows:
    """The forecasts of a series that have one origin."""

    def __init__(self, series: Array, timings: Array) -> None:
        times, cutoffs, horizons = timings["time"], timings["cutoff"], timings["horizon"]
        by_horizon = np.isnan(cutoffs) & (horizons != NO_HORIZON)
        ranks, gaps = _ranks_and_gaps(series, times) if by_horizon.any() else (0, math.nan)
        origins = np.where(by_horizon, ranks - horizons, np.nan_to_num(cutoffs, nan=math.inf))
        self._order = order = np.lexsort((times, origins, series))
        begins = _changes(series[order]) | _changes(origins[order])
        self._is_new = begins | _changes(times[order])  # A row may be there twice.
        starts = np.maximum.accumulate(np.where(begins, np.arange(len(order)), 0))
        counts = self._is_new.cumsum()
        self._steps = counts - counts[starts] + 1
        #: For each row, how many times its total has.
        self.steps = self._in_given_order(self._steps)
        first_times = self._in_given_order(times[order][starts])
        self.cutoffs = np.where(by_horizon, first_times - gaps, cutoffs)
        ends = np.flatnonzero(np.roll(begins, -1))[begins.cumsum() - 1]
        self.last_times = self._in_given_order(times[order][ends])

    def running_totals(self, values: Floats) -> Floats:
        """Step by step, so that a missing or a huge value spoils only its own window."""
        ordered = values[self._order]
        totals, steps = ordered[self._is_new], self._steps[self._is_new]
        by_step = steps.argsort(kind="stable")
        for places in np.split(by_step, np.bincount(steps).cumsum())[2:]:
            totals[places] += totals[places - 1]
        before = np.append(0, totals)[self._is_new.cumsum() - 1]
        return self._in_given_order(ordered + np.where(self._steps > 1, before, 0))

    def _in_given_order(self, values: Array) -> Array:
        placed = np.empty_like(values)
        placed[self._order] = values
        return placed


def _ranks_and_gaps(series: Array, times: Floats) -> tuple[Array, Floats]:
    """For each row: its place among its series' times, and the least gap between those."""
    order, ranks = np.lexsort((times, series)), np.empty(len(times), int)
    ranks[order] = (_changes(series[order]) | _changes(times[order])).cumsum()
    gaps, least = np.diff(times[order], prepend=math.nan), np.full(series.max() + 1, math.nan)
    counts = ~_changes(series[order]) & (gaps > 0)
    np.fmin.at(least, series[order][counts], gaps[counts])
    return ranks, least[series]


def _changes(values: Array) -> Array:
    return np.append(True, values[1:] != values[:-1])[: len(values)]


def _with_timings(decoded: Decoded, of_rows: Array) -> Decoded:
    cutoffs = np.unique(of_rows["cutoff"], return_inverse=True)[1]
    codes = decoded.timings.of_row, of_rows["horizon"] - NO_HORIZON, cutoffs
    groups = Groups.crossed(map(Groups.of, codes), len(of_rows))
    return decoded._replace(
        timings=groups,
        raw_ts=decoded.raw_ts[decoded.timings.of_row[groups.first_rows]],
        models=[model._replace(timings=of_rows[groups.first_rows]) for model in decoded.models],
    )
