"""One frame's way through the pipeline, which is like one run of the command."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple

from tqdm import tqdm

from ocp_stream._columns.memory import COLUMNS
from ocp_stream._files.backtest import Window
from ocp_stream._files.input import next_reading
from ocp_stream._jit import Array
from ocp_stream.engine import _events
from ocp_stream.engine._fleet_stage import FleetResult
from ocp_stream.engine._pipeline import AnyResult
from ocp_stream.engine._results import Result
from ocp_stream.frames._batches import Batches, FrameBatch
from ocp_stream.frames._decoding import Decoded, bad_row
from ocp_stream.frames._intervals import Intervals, interval_dtype, intervals_in
from ocp_stream.frames._state import State
from ocp_stream.records._batch import Batch, join_arrays
from ocp_stream.records._outputs import AlarmRecord, ErrorRecord

_SECONDS_BEFORE_PROGRESS = 3
# Every retry repeats rows, and restated outcomes have a warning of their own.
_UNREMARKABLE = (_events.ALREADY_LEARNED, _events.RESTATED)


class Restated(NamedTuple):
    """An outcome that differs from the one that was learned for its time."""

    key: str
    ts: Any
    y: float
    learned: float


class Outputs(NamedTuple):
    state: State
    intervals: Intervals
    alarms: list[AlarmRecord]
    restated: list[Restated]
    warnings: list[str]


def run(state: State, decoded: Decoded) -> Outputs:
    """Take a frame's records. It raises ValueError for the first row that the engine rejects."""
    return _Run(state, decoded).outputs()


class _Run:
    def __init__(self, state: State, decoded: Decoded) -> None:
        self._state, self._decoded = state, decoded
        self._under_way: FrameBatch | None = None
        self._intervals: list[Array] = []
        self._alarms: list[AlarmRecord] = []
        self._restated: dict[int, Restated] = {}  # By row, since each model has the outcome.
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
        restated = [self._restated[row] for row in sorted(self._restated)]
        return Outputs(state.with_positions(positions), intervals, self._alarms, restated, warned)

    def _with_progress(self, batches: Batches) -> Iterator[Batch]:
        rows = len(self._decoded.frame.table)
        style: Any = {"desc": "Calibrating", "unit": " rows", "unit_scale": True, "leave": False}
        with tqdm(total=rows, delay=_SECONDS_BEFORE_PROGRESS, mininterval=1, **style) as progress:
            for self._under_way in batches:
                yield self._under_way.batch
                progress.update(int(self._under_way.share * rows))

    def _take(self, result: AnyResult) -> None:
        if isinstance(result, FleetResult):
            self._alarms += result.alarms
            return
        if (own := self._under_way) and own.batch is result.batch:
            self._intervals.append(intervals_in(result, own.models, self._decoded.series.of_row))
            in_turn = own.turns[result.events["record"]].argsort(kind="stable")
            result = dataclasses.replace(result, events=result.events[in_turn])
            self._take_restated(own, result.events_of(_events.REJECTION))
        if len(result.events):
            self._take_events(result)

    def _take_events(self, result: Result) -> None:
        self._alarms += result.alarm_records()
        rejections = result.events_of(_events.REJECTION)
        bad = rejections[rejections["cause"] != _events.RESTATED]
        first = result.batch.values["number"][bad["record"]].argsort(kind="stable")[:1]
        self._rejected += dataclasses.replace(result, events=bad[first]).error_records()
        for cause, line in result.notices().items():
            if cause not in _UNREMARKABLE:
                self._notices.setdefault(cause, line)
        expiries = result.events_of(_events.EXPIRY)
        expiries = expiries[expiries["cause"] != _events.UNTIMED][:1]
        for record in dataclasses.replace(result, events=expiries).expired_records():
            line = f"waiting records are dropped, as for {record.key!r} at {record.ts}"
            self._notices.setdefault(record.reason, f"{line}: {record.reason}")

    def _take_restated(self, own: FrameBatch, rejections: Array) -> None:
        batch, events = own.batch, rejections[rejections["cause"] == _events.RESTATED]
        for record, y, learned in events[["record", "observed", "expected"]].tolist():
            suffix = self._decoded.models[own.models[record]].forecast.suffix
            key = batch.keys[record].removesuffix(suffix or "").removesuffix("/" * bool(suffix))
            row = int(batch.values["number"][record])
            self._restated[row] = Restated(key, batch.raw_ts[record], y, learned)

    def _of_restated(self) -> Iterator[str]:
        if self._restated:
            row, own = min(self._restated.items())
            yield (
                f"the outcome of {own.key!r} in row {row} is {own.y:.15g}, but {own.learned:.15g} "
                "was learned for its time, and stands. restated() lists all such outcomes "
                f"({len(self._restated):,} in this frame). To learn corrections, go on from "
                "a state that was saved before the wrong values; `ocp-stream state DIR --undo` "
                "takes back a save"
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
            labels=table[decoded.series.first_rows][:, decoded.labels],
            names_totals=bool(decoded.total_column),
            time_dtype=table.get_column(times[0]).dtype if len(times) == 1 else None,
        )
