"""Gathers the shards' sums until each step is complete, and has the fleet alarm judge them."""

import math
from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._migrations.fleet import load_paces
from ocp_stream._structs import copy_of, field_list, load_by_name
from ocp_stream._time_forms import format_time
from ocp_stream.alarms import _fleet
from ocp_stream.alarms._fleet import CHANGE, FLEET, NAMED, PACE, PACES, STEP
from ocp_stream.alarms._fleet_signal import Limits
from ocp_stream.engine._pager import TimedAlarm
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import NO_STEPS, Steps, join
from ocp_stream.records._fields import brief
from ocp_stream.records._outputs import AlarmRecord

#: Seconds that a step must have been left alone. Workers are less than an epoch apart.
SETTLE_SECONDS = 2.0
_MOST_AWAITED, _MOST_FROM_FILES, _JOINED_AT = 64, 100_000, 50_000


class FleetWatch:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._fleet, self._paces = np.zeros(1, FLEET), np.zeros(PACES, PACE)
        self._steps, self._added, self._added_count = NO_STEPS, list[Steps](), 0
        #: The time of the newest step that was judged.
        self.judged_until = -math.inf
        #: Steps from this time on lack series whose records are still to be read.
        self.read_until = math.inf

    @property
    def gauges(self) -> dict[str, int]:
        fleet = self._fleet[0]
        return {k: int(fleet["open"] and fleet["cause"] == i) for i, k in enumerate(_fleet.KINDS)}

    def add(self, steps: Steps, now: float) -> None:
        steps.sums["touched"] = now
        self._added.append(steps)
        self._added_count += len(steps.sums)
        if self._added_count > max(_JOINED_AT, len(self._steps.sums)):
            self._joined()

    def judge_all(self) -> list[TimedAlarm]:
        return self._judge(np.arange(len(self._joined())))

    def judge_overflow(self) -> list[TimedAlarm]:
        """For files, whose steps are not complete before their end. Memory has its limit."""
        if len(self._steps.sums) <= _MOST_FROM_FILES:
            return []
        order = _in_time_order(self._joined())
        return self._judge(order[: len(order) // 2])

    def judge_settled(self, now: float) -> list[TimedAlarm]:
        """Those that are left alone, and that half of their series have gone past."""
        sums = self._joined()
        is_settled = sums["touched"] <= now - SETTLE_SECONDS
        for pace, places in _by_pace(sums):
            counts = sums["count"][places]
            later = np.append(np.maximum.accumulate(counts[::-1])[::-1][1:], 0)
            usual = max(self._paces["series"][pace] or counts.max(), _fleet.FEWEST_SERIES)
            is_passed = later >= usual / 2
            # The fleet may have shrunk, or some series may be far ahead of it.
            is_passed[sums["touched"][places].argsort(kind="stable")[:-_MOST_AWAITED]] = True
            is_settled[places] &= is_passed
        return self._judge(np.flatnonzero(is_settled & ~(sums["time"] >= self.read_until)))

    def judge_ahead(self) -> list[TimedAlarm]:
        """Judge what has come so far if that raises the alarm, and else go on waiting for more."""
        sums = self._joined()
        is_enough = sums["count"] >= self._paces["series"][sums["id"] % PACES] / 2
        chosen = _in_time_order(
            sums, np.flatnonzero(is_enough & ~(sums["time"] >= self.read_until))
        )
        changes = self._changes(copy_of(self._fleet), copy_of(self._paces), chosen)
        raised = changes["step"][changes["raised"]]
        return self._judge(chosen[: raised[0] + 1]) if len(raised) else []

    def stored(self) -> dict[str, Any]:
        sums, paces = self._joined(), np.flatnonzero(self._paces["series"])
        arrays = {"fleet": self._fleet, "paces": self._paces.take(paces), "steps": sums}
        return {
            **{name: (array.tobytes(), field_list(array.dtype)) for name, array in arrays.items()},
            "known_paces": paces.tolist(),
            "keys": self._steps.keys.ravel().tolist(),
        }

    def restore(self, stored: dict[str, Any], now: float) -> None:
        def load(name: str, dtype: np.dtype) -> Array:
            data, fields = stored[name]
            return copy_of(load_by_name(data, fields, np.zeros(1, dtype)))

        self._fleet = load("fleet", FLEET)
        self._paces[stored["known_paces"]] = load_paces(*stored["paces"])
        keys = np.array(stored["keys"], object).reshape(-1, NAMED)
        self._steps = Steps(load("steps", STEP), keys)
        self.touch(now)

    def touch(self, now: float) -> None:
        self._joined()["touched"] = now

    def _joined(self) -> Array:
        if self._added:
            self._steps = join([self._steps, *self._added])
            self._added, self._added_count = [], 0
        return self._steps.sums

    def _changes(self, fleet: Array, paces: Array, order: Array) -> Array:
        if not (self._steps.sums["count"][order] >= _fleet.FEWEST_SERIES).any():
            return np.zeros(0, CHANGE)  # A run of a few series need not even compile the alarm.
        changes = np.empty(len(order), CHANGE)
        limits = Limits.of(self._settings.false_alarm_every)
        return changes[: _fleet.judge(fleet, paces, self._steps.sums, order, limits, changes)]

    def _judge(self, chosen: Array) -> list[TimedAlarm]:
        if not len(chosen):
            return []
        sums = self._steps.sums
        order = _in_time_order(sums, chosen)
        changes = self._changes(self._fleet, self._paces, order)
        records = [self._record(change, order[change["step"]]) for change in changes]
        self.judged_until = float(np.fmax.reduce(sums["time"][order], initial=-math.inf))
        self._steps = self._steps.take(np.delete(np.arange(len(sums)), order))
        return records

    def _record(self, change: Any, index: int) -> TimedAlarm:
        step, keys = self._steps.sums[index], self._steps.keys[index]
        form, is_timed = int(step["form"]), step["id"] % PACES != _fleet.UNTIMED
        worst = [brief(key) for key in dict.fromkeys(keys)]
        observed, expected, message, severity = _fleet.describe(change, worst)
        record = AlarmRecord(
            key="",
            ts=format_time(float(step["time"]), form) if is_timed else None,
            seq=int(change["seq"]),
            kind=_fleet.KINDS[change["cause"]],
            state="raised" if change["raised"] else "cleared",
            alpha=self._settings.alphas[0],
            horizon=None,
            since=format_time(float(change["since"]), form) if is_timed else None,
            events=int(change["events"]),
            observed=round(observed, 4),
            expected=round(expected, 4),
            message=message,
            scope="fleet",
            severity=round(severity, 1),
        )
        time = float(step["time"])
        return TimedAlarm.of(record, time if is_timed else math.nan, form, count=time)


def _in_time_order(sums: Array, chosen: Array | None = None) -> Array:
    chosen = np.arange(len(sums)) if chosen is None else chosen
    return chosen[sums["time"][chosen].argsort(kind="stable")]


def _by_pace(sums: Array) -> list[tuple[int, Array]]:
    paces = sums["id"] % PACES
    return [(pace, np.flatnonzero(paces == pace)) for pace in np.unique(paces).tolist()]
