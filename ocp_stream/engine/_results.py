"""What the engine made of some records, and the output records for that."""

import dataclasses
import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import repeat
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream._time_forms import format_time
from ocp_stream.alarms import _stale
from ocp_stream.alarms._alarm import Description, Episode
from ocp_stream.alarms._fleet import STEP
from ocp_stream.engine import _events
from ocp_stream.engine._events import ALARM, EVENT, EXPIRY, INTERVAL, NOTICE, REJECTION, STALE
from ocp_stream.engine._pager import TimedAlarm
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import NO_STEPS
from ocp_stream.methods._known import TOO_MANY_GROUPS
from ocp_stream.records._batch import BY_TIME, Batch, Rejection, Status, join_arrays
from ocp_stream.records._fields import brief
from ocp_stream.records._limits import MAX_HORIZON
from ocp_stream.records._outputs import (
    AlarmRecord,
    ErrorRecord,
    ExpiredRecord,
    IntervalRecord,
    show_payload,
)

_STALE_MESSAGES = {
    _events.SILENCE: _stale.describe_silence,
    _events.NO_OUTCOMES: _stale.describe_unanswered,
    _events.NO_ROOM: _stale.describe_crowding,
}
_DROPPED = "The series was idle for so long that it has been dropped."
_EXPIRIES = {
    _events.TOO_OLD: "it waited longer than max_age",
    _events.TOO_MANY: "its series had more than max_pending waiting",
    _events.UNTIMED: "it has no readable ts to match an outcome by",
    _events.TOO_MANY_IN_ALL: "the waiting records of all series filled max_memory",
    _events.FORECAST_GONE: "its forecast was rejected, skipped or forgotten",
}
_REJECTIONS = {
    _events.FULL: "no new series or horizon fits: a limit is reached (--max-series, --max-memory)",
    _events.NEEDS_TIME: "a season that is a duration needs a ts that is a date or a number",
    _events.NEEDS_BOUNDS: "watching the model's bounds needs lower and upper",
    _events.CUTOFF_PASSED: "the series has already learned outcomes from after this cutoff",
    _events.OUT_OF_RANK: "the forecasts of one cutoff must come in time order, or have a horizon",
    _events.OFF_STEP: (
        "--freq does not fit this ts: it is less than a step after another of its cutoff, more "
        f"than {MAX_HORIZON:,} steps after that cutoff, or a date though the step has no unit"
    ),
    _events.TOO_MANY_GROUPS: TOO_MANY_GROUPS,
    _events.FAR_AHEAD: (
        "the outcome's ts is far ahead of its series and of the present, and no record follows on "
        "from it. If such times are true, pass --accept-extremes"
    ),
    _events.MARKER: (
        "{value:.15g} is absurd beside this series, and not the first. If it marks a missing "
        "value, pass --missing {value:.15g}; if it is true, pass --accept-extremes"
    ),
    _events.RESTATED: (
        "the outcome {value:.15g} restates {known:.15g}, which came first for this ts and stands"
    ),
}
_NOTICES = {
    _events.ALREADY_LEARNED: (
        "rows are skipped as already learned, and counted as duplicates: earlier input took their "
        "series to their time or beyond, as for {key} at {ts}. If they are new rows, give them "
        "later times, or use another --state"
    ),
    _events.STARTS_AGAIN: (
        "{key} begins at {ts} again with another outcome, so its times are taken to be row "
        "numbers, and all its rows to be new"
    ),
    _events.MOVED_IN_SEASON: (
        "horizon {number} of {key} at {ts} falls in a part of the --season that it has not "
        "learned, as when forecasts are issued at another hour than before. Such intervals are not "
        "warm, and may miss too often; a backtest with cutoffs at the same hour avoids that"
    ),
    _events.SAME_RANK: (
        "{key} has two forecasts for {ts} in place {number} of their cutoffs, so the second is "
        "not judged. If the backtest lacks rows, pass --sort always, or give it a horizon column"
    ),
    _events.TIME_REPEATS: (
        "paired records repeat a series and a time, or go back in time, as for {key} at {ts}, and "
        "each is learned. If they are of several series, name those with --key-col; if they are "
        "sent again, as in a second snapshot of a table, --id-col drops repeats by their id"
    ),
    _events.RESTATED: (
        "outcomes differ in value from those that came first for their times, as for {key} at "
        "{ts}. The first stand, and the others are error records. To learn corrected files, take "
        "back the runs since the wrong value with `ocp-stream state --undo DIR`, one at a time, "
        "and give the files again. Of running totals, send only the final one"
    ),
    _events.NOT_COMPARED: (
        "outcomes are too old to compare with what was learned for their times, as for {key} at "
        "{ts}. If they are corrections, they are neither learned nor reported as errors"
    ),
    _events.PASSED_OVER: (
        "later times were settled while {number} forecasts wait, as for {key} at {ts}. A missing y "
        "is not taken as 0; if the producer leaves out zeros, as Protobuf's text forms do, have it "
        "send them"
    ),
    _events.ID_MOVED: (
        "forecasts with one id differ in their time, as for {key} at {ts}. Each replaces the one "
        "before, and only the last is judged; if they are for different times, drop --id-col"
    ),
    _events.ID_SETTLED: (
        "another forecast came for an id that was settled, as for {key} at {ts}. Such records are "
        "never judged or learned; each request needs an id of its own"
    ),
}


class Restated(NamedTuple):
    """Where an outcome differs from the one that stands. The older of two is the lesser."""

    time: float
    key: str
    ts: str


@dataclasses.dataclass(eq=False)
class IntervalRecords:
    """Makes each record only when it is asked for, so that it stays in the processor's cache."""

    intervals: Array
    batch_keys: list[str]
    raw_ts: list[Any]
    alphas: Sequence[float]
    ids: list[Any] | None
    probabilities: Sequence[float]
    quantiles: Floats | None
    p_values: Floats | None
    group_columns: Sequence[str]
    groups: Array | None

    def __len__(self) -> int:
        return len(self.intervals)

    def keys(self) -> Iterator[str]:
        return self._of_each(self.batch_keys)

    def __iter__(self) -> Iterator[IntervalRecord]:
        intervals, alphas = self.intervals, self.alphas
        unknown, unset = np.isnan(intervals["y"]), intervals["horizon"] < 0
        columns = (
            self.keys(),
            self._of_each(self.raw_ts),
            intervals["seq"].data,
            np.take(alphas, intervals["level"]).data if alphas[1:] else repeat(alphas[0]),
            intervals["y_pred"].data,
            _finite_values(intervals["lower"]),
            _finite_values(intervals["upper"]),
            _values(intervals["y"], unknown),
            _values(intervals["covered"], unknown),
            _finite_values(intervals["next_radius"]),
            intervals["warm"].data,
            _values(intervals["horizon"], unset),
        )
        last: list[Any] = [self._of_each(self.ids)] if self.ids else []
        if self.quantiles is not None:
            names, rows = list(map(str, self.probabilities)), self.quantiles.tolist()
            last = [*(last or [repeat(None)]), map(dict, map(zip, repeat(names), rows))]
        if self.p_values is not None:
            last = [*last, *[repeat(None)] * (2 - len(last)), _values(self.p_values, unknown)]
        if self.groups is not None:
            rows = [[name.decode() for name in row] for row in self.groups.tolist()]
            last += [repeat(None), repeat(None), repeat(msgspec.UNSET)][len(last) :]
            last.append(map(dict, map(zip, repeat(self.group_columns), rows)))
        return map(IntervalRecord, *columns, *last)

    def _of_each(self, column: list[Any]) -> Iterator[Any]:
        """What the record of each interval has in a column of the batch."""
        sources = self.intervals["record"]
        is_one_each = len(sources) == len(column) and (np.diff(sources) == 1).all()
        return iter(column) if is_one_each else map(column.__getitem__, sources.data)


@dataclasses.dataclass(eq=False)
class Result:
    settings: Settings
    batch: Batch
    intervals: Array
    events: Array
    counts: list[int]  # In the order of COUNTED.
    steps: Array = dataclasses.field(default_factory=lambda: NO_STEPS.sums)
    quantiles: Floats | None = None  # A row for each interval, if any are asked for.
    p_values: Floats | None = None  # Likewise.
    groups: Array | None = None  # Likewise, with the name of its group in each column, as bytes.
    gauges: dict[int, dict[str, int]] = dataclasses.field(default_factory=dict)  # By shard.
    status: Status | None = None  # What the source had just said.

    def events_of(self, *categories: int) -> Array:
        if not len(self.events):
            return self.events
        return self.events[np.isin(self.events["category"], categories)]

    def raised_kinds(self) -> list[str]:
        raised = self.events[self.events["raised"]]
        return [self._kind_of(*event) for event in raised[["category", "cause"]].tolist()]

    def interval_records(self) -> IntervalRecords:
        batch, settings = self.batch, self.settings
        return IntervalRecords(
            self.intervals,
            batch.keys,
            batch.raw_ts,
            settings.alphas,
            batch.ids,
            settings.quantiles,
            self.quantiles,
            self.p_values,
            settings.known.groups,
            self.groups,
        )

    def alarm_records(self, most: int | None = None) -> list[AlarmRecord]:
        records = []
        for event, key, ts in self._with_records(self.events_of(ALARM, STALE)[:most]):
            observed, expected, message, severity = self._describe(event)
            records.append(
                AlarmRecord(
                    key=key,
                    ts=ts,
                    seq=event.seq,
                    kind=self._kind_of(event.category, event.cause),
                    state="raised" if event.raised else "cleared",
                    alpha=self.settings.alphas[0],
                    horizon=event.horizon if event.horizon >= 0 else None,
                    since=format_time(event.since, event.form),
                    events=event.events,
                    observed=_finite(round(observed, 4)),
                    expected=_finite(round(expected, 6)),
                    message=_DROPPED if event.dropped else message,
                    scope="series",
                    severity=round(severity, 1),
                )
            )
        return records

    def timed_alarms(self) -> list[TimedAlarm]:
        events, levels = self.events_of(ALARM, STALE), len(self.settings.alphas)
        times = events[["time", "form"]].tolist() if len(events) else ()
        return [
            TimedAlarm.of(record, time, form, count=record.seq / levels)
            for record, (time, form) in zip(self.alarm_records(), times, strict=True)
        ]

    def expired_records(self) -> list[ExpiredRecord]:
        ids, roles = self.batch.ids, self.batch.values["role"]
        return [
            ExpiredRecord(
                key=key,
                ts=ts,
                horizon=event.horizon if event.horizon >= 0 else None,
                y_pred=_finite(event.expected),
                y=_finite(event.observed),
                reason=_EXPIRIES[event.cause],
                id=ids[event.record] if ids and roles[event.record] != BY_TIME else None,
            )
            for event, key, ts in self._with_records(self.events_of(EXPIRY))
        ]

    def error_records(self, most: int | None = None) -> list[ErrorRecord]:
        batch, records = self.batch, []
        for event, key, _ in self._with_records(self.events_of(REJECTION)[:most]):
            given = batch.payloads[event.record]
            if event.cause != _events.BAD_RECORD:
                column = (*self.settings.known.groups, "")[event.events]
                reason = _REJECTIONS[event.cause].format(
                    value=event.observed, known=event.expected, column=column
                )
                given = Rejection(reason, given)
            number = int(batch.values["number"][event.record])
            position = batch.origins[event.record].position(number)
            records.append(
                ErrorRecord(key, show_payload(given.reason), position, show_payload(given.payload))
            )
        return records

    def oldest_restated(self) -> Restated | None:
        events = self.events_of(REJECTION)
        events = events[(events["cause"] == _events.RESTATED) & ~np.isnan(events["time"])]
        for event, key, ts in self._with_records(events[events["time"].argsort()[:1]]):
            return Restated(event.time, str(key), str(ts))
        return None

    def notices(self) -> dict[int, str]:
        """Lines for the log, by their cause."""
        lines, ids = {}, self.batch.ids
        for event, key, ts in self._with_records(self.events_of(NOTICE)[::-1]):
            if ids and ids[event.record] is not None:
                ts = f"the id {brief(ids[event.record])}"
            lines[event.cause] = _NOTICES[event.cause].format(
                key=brief(key), ts=ts, number=event.horizon
            )
        duplicates = self.counts[_events.COUNTED.index("duplicates")]
        if not duplicates:  # The skipped rows were all restated.
            lines.pop(_events.ALREADY_LEARNED, None)
        return lines

    def _kind_of(self, category: int, cause: int) -> str:
        return _stale.STALE if category == STALE else self.settings.watched_kinds[cause]

    def _describe(self, event: Any) -> Description:
        if event.category == STALE:
            describe = _STALE_MESSAGES[event.cause]
            message = describe(event.raised, event.events, event.observed, event.expected)
            return Description(event.observed, event.expected, message, _stale.SEVERITY)
        kind = self.settings.watched_kinds[event.cause]
        (alarm,) = (alarm for alarm in self.settings.alarms if kind in alarm.kinds)
        episode = Episode(
            kind,
            event.raised,
            event.events,
            event.observed,
            event.severity,
            event.value,
            event.usual,
        )
        return alarm.describe(episode, self.settings.alphas[0])

    def _with_records(self, events: Array) -> Iterator[tuple[Any, str, Any]]:
        """Each event with its key and time: as it came, if it is the record's."""
        for values in events.tolist():
            event, batch = _Event(*values), self.batch
            is_given = math.isnan(event.time) or event.time == batch.values["time"][event.record]
            ts = batch.raw_ts[event.record] if is_given else format_time(event.time, event.form)
            yield event, batch.keys[event.record], ts


_Event = dataclasses.make_dataclass("_Event", EVENT.names or ())


def merge(results: Iterable[Result]) -> list[Result]:
    """Put the shards' results for each batch back into the order of its records."""
    groups: dict[int, list[Result]] = {}
    for result in results:
        groups.setdefault(id(result.batch), []).append(result)
    return [group[0] if len(group) == 1 else _merge_group(group) for group in groups.values()]


def _merge_group(group: list[Result]) -> Result:
    intervals = join_arrays([result.intervals for result in group], INTERVAL)
    events = join_arrays([result.events for result in group if len(result.events)], EVENT)
    order = intervals["record"].argsort(kind="stable")
    quantiles = [result.quantiles for result in group if result.quantiles is not None]
    p_values = [result.p_values for result in group if result.p_values is not None]
    names = [result.groups for result in group if result.groups is not None]
    return Result(
        group[0].settings,
        group[0].batch,
        intervals.take(order),
        events.take(events["record"].argsort(kind="stable")),
        [sum(counts) for counts in zip(*(result.counts for result in group), strict=True)],
        join_arrays([result.steps for result in group], STEP),
        np.concatenate(quantiles)[order] if quantiles else None,
        np.concatenate(p_values)[order] if p_values else None,
        np.concatenate(names)[order] if names else None,
    )


def _values(column: Array, absent: Array) -> Iterable[Any]:
    count = np.count_nonzero(absent)
    if count == len(column):
        return repeat(None)
    return np.where(absent, np.array(None), column).tolist() if count else column.data


def _finite_values(column: Array) -> Iterable[Any]:
    return _values(column, ~np.isfinite(column))


def _finite(value: float) -> float | None:
    return value if math.isfinite(value) else None
