"""One frame's way through the pipeline, which is like one run of the command."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from tqdm import tqdm

from ocp_stream._columns.memory import COLUMNS
from ocp_stream._files.backtest import Window
from ocp_stream._files.input import next_reading
from ocp_stream._jit import Array
from ocp_stream.engine import _events
from ocp_stream.engine._fleet_stage import FleetResult
from ocp_stream.engine._pipeline import AnyResult
from ocp_stream.engine._results import Result
from ocp_stream.frames._batches import Batches
from ocp_stream.frames._decoding import Decoded, bad_row
from ocp_stream.frames._intervals import Intervals, interval_dtype, intervals_in
from ocp_stream.frames._state import State
from ocp_stream.records._batch import Batch, join_arrays
from ocp_stream.records._outputs import AlarmRecord, ErrorRecord

_SECONDS_BEFORE_PROGRESS = 3
# Every retry repeats rows, and restated outcomes have a warning of their own.
_UNREMARKABLE = (_events.ALREADY_LEARNED, _events.RESTATED)


class Outputs(NamedTuple):
    state: State
    intervals: Intervals
    alarms: list[AlarmRecord]
    #: Outcomes that differ from those that were learned for their times.
    restated: list[ErrorRecord]
    warnings: list[str]


def run(state: State, decoded: Decoded) -> Outputs:
    """Take a frame's records. It raises ValueError for the first row that the engine rejects."""
    return _Run(state, decoded).outputs()


class _Run:
    def __init__(self, state: State, decoded: Decoded) -> None:
        self._state, self._decoded = state, decoded
        self._models = np.zeros(0, int)  # Of the records in the batch that is under way.
        self._intervals: list[Array] = []
        self._alarms: list[AlarmRecord] = []
        self._restated: list[ErrorRecord] = []
        self._rejected: list[ErrorRecord] = []
        self._notices: dict[Any, str] = {}

    def outputs(self) -> Outputs:
        decoded, positions = self._decoded, self._state.copy_of_positions()
        positions["reading"], window = next_reading(positions), positions.get("window")
        batches = Batches(decoded, positions["reading"], window and Window(*window))
        keys = [key for model in decoded.models for key in model.keys.tolist()]
        state = self._state.after(keys, self._with_progress(batches), self._take)
        if self._rejected:
            first = min(self._rejected, key=lambda error: error.position["row"])
            raise bad_row(first.position["row"], first.reason)
        positions["window"] = batches.window and list(batches.window)
        intervals = self._joined_intervals(positions[COLUMNS]["model"] or "y_pred")
        warned = [*self._of_restated(), *self._notices.values()]
        return Outputs(
            state.with_positions(positions), intervals, self._alarms, self._restated, warned
        )

    def _with_progress(self, batches: Batches) -> Iterator[Batch]:
        rows = len(self._decoded.frame.table)
        style: Any = {"desc": "Calibrating", "unit": " rows", "unit_scale": True, "leave": False}
        with tqdm(total=rows, delay=_SECONDS_BEFORE_PROGRESS, mininterval=1, **style) as progress:
            for batch, self._models, share in batches:
                yield batch
                progress.update(int(share * rows))

    def _take(self, result: AnyResult) -> None:
        if isinstance(result, FleetResult):
            self._alarms += result.alarms
            return
        if len(result.intervals):
            self._intervals.append(intervals_in(result, self._models, self._decoded.series.of_row))
        if len(result.events):
            self._take_events(result)

    def _take_events(self, result: Result) -> None:
        self._alarms += result.alarm_records()
        rejections = result.events_of(_events.REJECTION)
        is_restated = rejections["cause"] == _events.RESTATED
        self._restated += _errors_for(result, rejections[is_restated])
        bad = rejections[~is_restated]
        first = result.batch.values["number"][bad["record"]].argsort(kind="stable")[:1]
        self._rejected += _errors_for(result, bad[first])
        for cause, line in result.notices().items():
            if cause not in _UNREMARKABLE:
                self._notices.setdefault(cause, line)
        expiries = result.events_of(_events.EXPIRY)
        expiries = expiries[expiries["cause"] != _events.UNTIMED][:1]
        for record in dataclasses.replace(result, events=expiries).expired_records():
            line = f"waiting records are dropped, as for {record.key!r} at {record.ts}"
            self._notices.setdefault(record.reason, f"{line}: {record.reason}")

    def _of_restated(self) -> Iterator[str]:
        for error in self._restated[:1]:
            yield (
                f"restated() has {len(self._restated):,} outcomes of this frame that are not "
                f"learned, such as that of {error.key!r} in row {error.position['row']}: "
                f"{error.reason}"
            )

    def _joined_intervals(self, only_model: str) -> Intervals:
        """`only_model` is the name of the one whose keys have no suffix."""
        decoded, settings, names = self._decoded, self._state.settings, []
        for forecast in (model.forecast for model in decoded.models):
            column = forecast.column if forecast.horizon is None else None
            names.append(column.name if column else forecast.suffix or only_model)
        table, times = decoded.frame.table, decoded.columns_for("ts")
        return Intervals(
            join_arrays(self._intervals, interval_dtype(settings)),
            settings,
            names,
            labels=table[decoded.series.first_rows][:, decoded.columns_for("key")],
            keys=decoded.models[0].keys,
            time_dtype=table.get_column(times[0]).dtype if len(times) == 1 else None,
        )


def _errors_for(result: Result, rejections: Array) -> list[ErrorRecord]:
    return dataclasses.replace(result, events=rejections).error_records()
