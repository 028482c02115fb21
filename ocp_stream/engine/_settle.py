"""The steps that every forecast goes through: published, learned from, and watched."""

import math
from typing import NamedTuple

from ocp_stream._jit import Floats, Struct, inlined, kernel
from ocp_stream.alarms import _error_growth, _miss_rate
from ocp_stream.alarms._episode import UNCHANGED
from ocp_stream.engine._events import ERROR_GROWTH, OVERCOVERAGE, UNDERCOVERAGE, Events, note
from ocp_stream.engine._settings import Policy
from ocp_stream.engine._table import Table
from ocp_stream.methods import _track
from ocp_stream.methods._rule import LEARNED_AT_ISSUE
from ocp_stream.methods._track import Plan


class Shard(NamedTuple):
    """Everything that a kernel of the engine works on."""

    table: Table
    plan: Plan
    policy: Policy
    events: Events


@inlined
def _is_warm(shard: Shard, receipt: Floats) -> bool:
    return receipt[shard.plan.tickets_at + LEARNED_AT_ISSUE] >= shard.policy.warm_after


@inlined
def issue(shard: Shard, track: int, record: Struct, receipt: Floats, counted_step: float) -> None:
    plan, state = shard.plan, shard.table.states[track]
    step = _track.step_for(plan, counted_step, record.time)
    _track.issue(plan, state, receipt, record.y_pred, record.lower, record.upper, step)


@inlined
def publish(shard: Shard, series: int, track: int, receipt: Floats, y: float) -> None:
    """Put out a record for each level. `y` is NaN while the outcome is unknown."""
    table, plan, _, events = shard
    cursor = events.cursor[0]
    upcoming = float(table.tracks[track].issued)
    if plan.step_seconds:
        upcoming = _track.issued_step(plan, receipt) + 1
    _track.next_radii(plan, table.states[track], events.spare, upcoming, events.radii)
    for level in range(len(plan.params)):
        interval = events.intervals[cursor.intervals]
        cursor.intervals += 1
        interval.record, interval.level = cursor.record, level
        interval.horizon = table.tracks[track].horizon
        interval.seq = table.tracks[series].seq
        table.tracks[series].seq += 1
        interval.y_pred, interval.y = receipt[_track.Y_PRED], y
        interval.lower = _track.lower_of(receipt, level)
        interval.upper = _track.upper_of(receipt, level)
        interval.covered = _track.covers(plan, receipt, level, y)
        interval.next_radius, interval.warm = events.radii[level], _is_warm(shard, receipt)


@inlined
def learn(
    shard: Shard, row: int, receipt: Floats, y: float, had_bounds: bool, time: float, seq: int
) -> None:
    """Teach a track an outcome, and show its first level to the detectors."""
    table, plan, policy, events = shard
    track, state = table.tracks[row], table.states[row]
    lag, missed = _track.lag_of(plan, state, receipt), not _track.covers(plan, receipt, 0, y)
    _track.learn(plan, state, receipt, y, had_bounds)
    track.misses += missed
    error = abs(y - receipt[_track.Y_PRED])
    if _is_warm(shard, receipt):
        if _miss_rate.observe(track.under, policy.under, missed, lag, time) != UNCHANGED:
            _alarm(events, track, UNDERCOVERAGE, time, seq)
        # An exact forecast is covered at any width, and an outcome on a bound needed all of it.
        tied = error == 0 or y == _track.lower_of(receipt, 0) or y == _track.upper_of(receipt, 0)
        if not tied and _miss_rate.observe(track.over, policy.over, missed, lag, time) != UNCHANGED:
            _alarm(events, track, OVERCOVERAGE, time, seq)
    if _error_growth.observe(track.growth, policy.log_threshold, error, time) != UNCHANGED:
        _alarm(events, track, ERROR_GROWTH, time, seq)


@kernel
def _alarm(events: Events, track: Struct, kind: int, time: float, seq: int) -> None:
    alarm = note(events, kind, time, track.form, track.horizon)
    alarm.seq = seq
    if kind == UNDERCOVERAGE:
        _describe(alarm, track.under)
    elif kind == OVERCOVERAGE:
        _describe(alarm, track.over)
    else:
        _describe(alarm, track.growth)


@inlined
def _describe(alarm: Struct, episode: Struct) -> None:
    alarm.raised, alarm.since, alarm.events = episode.open, episode.since, episode.events
    alarm.observed = episode.total / episode.events if episode.events else math.nan
