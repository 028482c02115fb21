"""The records of a frame in the order of the command's sorter, some whole series at a time.

Series are independent, so only the order within each one matters. Most series of a frame have the
same times, and what depends on those alone is worked out once for all of them.
"""

import functools
import itertools
import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp_stream._files.backtest import (
    TELLING_ROWS,
    Targets,
    Window,
    horizons_at_holes,
    targets_in,
    window_after,
)
from ocp_stream._files.sorter import lacks_horizon
from ocp_stream._jit import Array, Floats
from ocp_stream.engine._calendar import StepEstimate
from ocp_stream.engine._order import due_in_backtest, due_times, is_paired_ahead, leads
from ocp_stream.frames._decoding import ORIGIN, Decoded
from ocp_stream.records._batch import NO_HORIZON, VALUES, Batch

_BATCH_RECORDS = 2**15
# The fleet alarm adds up the series of each time, which is cheap where many come together.
_SERIES_TOGETHER = 1024


class FrameBatch(NamedTuple):
    batch: Batch  # The `number` of a record is its row.
    models: Array  # For each record, its place among the frame's models.
    turns: Array  # For each record, its place in the sorter's order.
    share: float  # Of all the frame's records.


class Batches:
    """Iterating gives all the records. After that, `window` has taken in the frame's cutoffs."""

    def __init__(self, decoded: Decoded, reading: int, window: Window | None) -> None:
        self._decoded, self._reading, self.window = decoded, reading, window
        self._timings = timings = decoded.models[0].timings
        self._is_counted = lacks_horizon(timings)
        pairs = np.column_stack([timings["cutoff"], timings["time"]])
        self._targets, self._target_of = np.unique(pairs, axis=0, return_inverse=True)
        self._times, self._time_of = np.unique(timings["time"], return_inverse=True)
        self._sizes: set[int] = set()
        self._horizons_for = functools.lru_cache(1024)(self._horizons_of_targets)
        self._step_for = functools.lru_cache(1024)(self._step_of_times)

    def __iter__(self) -> Iterator[FrameBatch]:
        decoded = self._decoded
        series, count = decoded.series.of_row, len(decoded.series.first_rows)
        together = max(_SERIES_TOGETHER, _BATCH_RECORDS * count // max(len(series), 1))
        parts = (series // together).astype(np.uint16)
        order = parts.argsort(kind="stable")
        for rows in filter(len, np.split(order, np.bincount(parts).cumsum())):
            yield from self._batches_of(rows)
        if self._sizes:
            self.window = window_after(self.window, self._sizes, self._targets_of_first_series())

    def _batches_of(self, rows: Array) -> Iterator[FrameBatch]:
        decoded = self._decoded
        values, models = self._records_of(rows)
        owners = decoded.series.of_row[values["number"]]
        due = self._due_times(values, owners)
        order = np.lexsort((np.nan_to_num(values["time"], nan=math.inf), due))
        for start in range(0, len(order), _BATCH_RECORDS):
            chosen = order[start : start + _BATCH_RECORDS]
            # One series after another, so that its horizons stay in the processor's cache.
            chosen = chosen[turns := owners[chosen].argsort(kind="stable")]
            own, size = values.take(chosen), len(chosen)
            keys = self._keys[models[chosen], decoded.series.of_row[own["number"]]].tolist()
            raw_ts = decoded.raw_ts[decoded.timings.of_row[own["number"]]].tolist()
            share = size / len(order) * len(rows) / len(decoded.series.of_row)
            batch = Batch(keys, raw_ts, [None] * size, [ORIGIN] * size, own)
            batch.known = {name: row[own["number"]].tolist() for name, row in decoded.known.items()}
            yield FrameBatch(batch, models[chosen], turns, share)

    def _due_times(self, values: Array, series: Array) -> Floats:
        paired, times = is_paired_ahead(values), values["time"]
        is_ahead = paired | (leads(values) > 0)
        steps = self._steps_of(values["number"]) if is_ahead.any() else 0.0
        due = due_times(values, steps, -math.inf)
        if paired.any():
            freq = self._decoded.choice.sample.layout._freq
            horizons = np.where(is_ahead, values["horizon"], NO_HORIZON)
            timed, steps = np.flatnonzero(~np.isnan(times)), np.broadcast_to(steps, len(due))
            timed = timed[series[timed].argsort(kind="stable")]
            for own in np.split(timed, np.flatnonzero(np.diff(series[timed])) + 1):
                found = due_in_backtest(times[own], horizons[own], paired[own], steps[own[0]], freq)
                due[own] = np.where(np.isnan(found), due[own], found)
        return due

    @functools.cached_property
    def _keys(self) -> Array:
        return np.stack([model.keys for model in self._decoded.models])

    def _records_of(self, rows: Array) -> tuple[Array, Array]:
        """Those of all models, row by row, and the model of each."""
        models, timings = self._decoded.models, self._decoded.timings.of_row[rows]
        values = np.empty((len(rows), len(models)), VALUES)
        horizons = self._horizons_of(rows, timings)
        at_holes = np.flatnonzero(horizons != NO_HORIZON)
        for own, model in zip(values.T, models, strict=True):
            own.view(f"V{VALUES.itemsize}")[:] = model.timings.view(f"V{VALUES.itemsize}")[timings]
            for field, numbers in model.numbers.items():
                own[field] = numbers[rows]
            own["number"], own["reading"] = rows, self._reading
            own["horizon"][at_holes], own["is_estimated"][at_holes] = horizons[at_holes], True
        is_kept = ~np.column_stack([model.is_empty[rows] for model in models])
        if models[0].forecast.horizon is not None:
            # A horizon without a forecast adds nothing, but the row's outcome must come once.
            has_forecast = ~np.isnan(values["y_pred"])
            has_forecast[~has_forecast.any(axis=1), 0] = True
            is_kept &= has_forecast
        kept = np.flatnonzero(is_kept)
        return values.ravel() if is_kept.all() else values.take(kept), kept % len(models)

    def _horizons_of(self, rows: Array, timings: Array) -> Array:
        """For each row whose place in its cutoff may not be its horizon; else NO_HORIZON."""
        horizons, is_counted = np.full(len(rows), NO_HORIZON), self._is_counted[timings]
        if is_counted.any():
            series = self._decoded.series.of_row[rows[is_counted]]
            patterns, places = _by_series(series, self._target_of[timings[is_counted]])
            found = [self._horizons_for(pattern.tobytes()) for pattern in patterns]
            horizons[is_counted] = np.concatenate(found)[places]
        return horizons

    def _horizons_of_targets(self, pattern: bytes) -> Array:
        pairs = self._targets[np.frombuffer(pattern, int)].tolist()
        targets = targets_in(pairs)
        self._sizes.add(max(map(len, targets.values())))
        found = {row[:2]: row[2] for row in horizons_at_holes(targets, self.window)}
        return np.array([found.get(tuple(pair), NO_HORIZON) for pair in pairs])

    def _targets_of_first_series(self) -> Targets:
        series, timings = self._decoded.series.of_row, self._decoded.timings.of_row
        is_counted = self._is_counted[timings]
        first = min(np.flatnonzero(np.bincount(series[is_counted])), key=self._keys[0].__getitem__)
        own = np.unique(self._target_of[timings[is_counted & (series == first)]])
        return targets_in(self._targets[own[:TELLING_ROWS]].tolist())

    def _steps_of(self, rows: Array) -> Floats | float:
        """The step of each row's series."""
        decoded = self._decoded
        if freq := decoded.choice.sample.layout._freq:
            return freq.step
        times = self._time_of[decoded.timings.of_row[rows]]
        patterns, places = _by_series(decoded.series.of_row[rows], times)
        steps = [self._step_for(pattern.tobytes()) for pattern in patterns]
        return np.repeat(steps, list(map(len, patterns)))[places]

    def _step_of_times(self, pattern: bytes) -> float:
        estimate = StepEstimate()
        for time in self._times[np.frombuffer(pattern, int)].tolist():
            estimate.add(time)
        return estimate.usual_step


def _by_series(series: Array, codes: Array) -> tuple[list[Array], Array]:
    """The distinct codes of each series in order, and each row's place among all of those."""
    size = int(codes.max()) + 1
    distinct, places = np.unique(series.astype(int) * size + codes, return_inverse=True)
    owners, own_codes = np.divmod(distinct, size)
    edges = [0, *(np.flatnonzero(np.diff(owners)) + 1).tolist(), len(distinct)]
    return [own_codes[start:end] for start, end in itertools.pairwise(edges)], places
