"""What the engine made of some records, and the output records for that."""

import dataclasses
import math
from collections.abc import Iterable, Iterator
from itertools import islice, repeat
from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._time import format_time
from ocp_stream.alarms import _error_growth, _overcoverage, _stale, _undercoverage
from ocp_stream.engine import _events
from ocp_stream.engine._events import INTERVAL, NOTE
from ocp_stream.records._batch import Batch, Rejection, join_arrays
from ocp_stream.records._outputs import (
    AlarmRecord,
    ErrorRecord,
    ExpiredRecord,
    IntervalRecord,
    show_payload,
)

ALARMS = {
    _events.UNDERCOVERAGE: ("undercoverage", _undercoverage.describe),
    _events.OVERCOVERAGE: ("overcoverage", _overcoverage.describe),
    _events.ERROR_GROWTH: ("error_growth", _error_growth.describe),
    _events.SILENCE: ("stale", _stale.describe_silence),
    _events.NO_OUTCOMES: ("stale", _stale.describe_unanswered),
}
_EXPIRIES = {
    _events.TOO_OLD: "it waited longer than max_age",
    _events.TOO_MANY: "its series had more than max_pending waiting",
    _events.UNTIMED: "it has no readable ts to match an outcome by",
}
_REJECTIONS = {
    _events.FULL: "no new series or horizon fits: the limit is reached (--max-series)",
    _events.NEEDS_TIME: "a season that is a duration needs a ts that is a date or a number",
    _events.NEEDS_BOUNDS: "watching the model's bounds needs lower and upper",
    _events.CUTOFF_PASSED: "the series has already learned outcomes from after this cutoff",
    _events.OUT_OF_RANK: "the forecasts of one cutoff must come in time order, or have a horizon",
}


@dataclasses.dataclass(eq=False)
class IntervalRecords:
    """Makes the records only as they are sliced, so that a sink can take a chunk at a time."""

    intervals: Array
    keys: list[str]
    stamps: list[Any]
    alphas: list[float]

    def __len__(self) -> int:
        return len(self.intervals)

    def __getitem__(self, part: slice) -> list[IntervalRecord]:
        intervals, alphas = self.intervals[part], self.alphas
        sources = intervals["record"]
        if len(sources) and (np.diff(sources) == 1).all():
            own = slice(sources[0], sources[-1] + 1)
            keys, stamps = self.keys[own], self.stamps[own]
        else:
            places = sources.tolist()
            keys, stamps = [self.keys[i] for i in places], [self.stamps[i] for i in places]
        unknown, unset = np.isnan(intervals["y"]), intervals["horizon"] < 0
        columns = (
            keys,
            stamps,
            intervals["seq"].tolist(),
            np.take(alphas, intervals["level"]).tolist() if alphas[1:] else repeat(alphas[0]),
            intervals["y_pred"].tolist(),
            _finite_values(intervals["lower"]),
            _finite_values(intervals["upper"]),
            _values(intervals["y"], unknown),
            _values(intervals["covered"], unknown),
            _finite_values(intervals["next_radius"]),
            intervals["warm"].tolist(),
            _values(intervals["horizon"], unset),
        )
        return list(map(IntervalRecord, *columns))


@dataclasses.dataclass(eq=False)
class Result:
    batch: Batch
    intervals: Array
    notes: Array
    counts: list[int]  # In the order of COUNTED.
    census: dict[int, dict[str, int]] = dataclasses.field(default_factory=dict)  # By shard.

    def interval_records(self, alphas: list[float]) -> "IntervalRecords":
        return IntervalRecords(self.intervals, self.batch.keys, self.batch.stamps, alphas)

    def alarm_records(self, alpha: float, most: int | None = None) -> list[AlarmRecord]:
        records = []
        for note, key, ts in islice(self._notes(ALARMS), most):
            kind, describe = ALARMS[note.kind]
            observed, expected = note.observed, note.expected
            if note.kind == _events.ERROR_GROWTH:
                expected = 1.0
            elif kind != "stale":
                observed, expected = 1 - observed, 1 - alpha
            records.append(
                AlarmRecord(
                    key=key,
                    ts=ts,
                    seq=note.seq,
                    kind=kind,
                    state="raised" if note.raised else "cleared",
                    alpha=alpha,
                    horizon=note.horizon if note.horizon >= 0 else None,
                    since=format_time(note.since, note.form),
                    events=note.events,
                    observed=_finite(round(observed, 4)),
                    expected=_finite(round(expected, 6)),
                    message=describe(note.raised, note.events, observed, expected),
                )
            )
        return records

    def expired_records(self) -> list[ExpiredRecord]:
        return [
            ExpiredRecord(
                key=key,
                ts=ts,
                horizon=note.horizon if note.horizon >= 0 else None,
                y_pred=_finite(note.expected),
                y=_finite(note.observed),
                reason=_EXPIRIES[note.kind],
            )
            for note, key, ts in self._notes(_EXPIRIES)
        ]

    def error_records(self, most: int | None = None) -> list[ErrorRecord]:
        batch, records = self.batch, []
        for note, key, _ in islice(self._notes([_events.BAD_RECORD, *_REJECTIONS]), most):
            given = batch.payloads[note.record]
            if note.kind != _events.BAD_RECORD:
                given = Rejection(_REJECTIONS[note.kind], given)
            position = batch.origins[note.record].position(int(batch.values["number"][note.record]))
            records.append(
                ErrorRecord(key, show_payload(given.reason), position, show_payload(given.payload))
            )
        return records

    def _notes(self, kinds: Iterable[int]) -> Iterator[tuple[Any, str, Any]]:
        """Each note of these kinds, with its key and time: as it came, if it is the record's."""
        for values in self.notes.tolist():
            note = _Note(*values)
            if note.kind in kinds:
                own = math.isnan(note.time) or note.time == self.batch.values["time"][note.record]
                ts = self.batch.stamps[note.record] if own else format_time(note.time, note.form)
                yield note, self.batch.keys[note.record], ts


_Note = dataclasses.make_dataclass("_Note", NOTE.names or ())


def merge(results: Iterable[Result]) -> list[Result]:
    """Put the shards' results for each batch back into the order of its records."""
    groups: dict[int, list[Result]] = {}
    for result in results:
        groups.setdefault(id(result.batch), []).append(result)
    return [group[0] if len(group) == 1 else _merge_group(group) for group in groups.values()]


def _merge_group(group: list[Result]) -> Result:
    intervals = join_arrays([result.intervals for result in group], INTERVAL)
    notes = join_arrays([result.notes for result in group if len(result.notes)], NOTE)
    return Result(
        group[0].batch,
        intervals.take(intervals["record"].argsort(kind="stable")),
        notes.take(notes["record"].argsort(kind="stable")),
        [sum(counts) for counts in zip(*(result.counts for result in group), strict=True)],
    )


def _values(column: Array, absent: Array) -> Iterable[Any]:
    count = np.count_nonzero(absent)
    if count == len(column):
        return repeat(None)
    if count:
        column = column.astype(object)
        column[absent] = None
    return column.tolist()


def _finite_values(column: Array) -> Iterable[Any]:
    return _values(column, ~np.isfinite(column))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
