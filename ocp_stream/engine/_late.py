"""Forecasts and outcomes that arrive apart, in either order. See docs/late-outcomes.md."""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine import _silence
from ocp_stream.engine._entries import OUTCOME, holds, insert, is_deferred, remove, seek
from ocp_stream.engine._events import TOO_MANY, TOO_OLD, UNTIMED, note
from ocp_stream.engine._settle import Shard, issue, learn, publish
from ocp_stream.engine._table import NONE, Table
from ocp_stream.methods import _track
from ocp_stream.records._batch import NO_HORIZON

_REMEMBERED_OUTCOMES = 4
_LONGEST_LOOK_BACK = 256
_DEFAULT_AGE_STEPS = 10_000
_USED = np.uint64(1) << np.uint64(63)


@inlined
def _bit(horizon: int) -> np.uint64:
    """Horizons too long for a bit of their own are not remembered as settled."""
    place = horizon - NO_HORIZON
    return np.uint64(1) << np.uint64(place) if place < 63 else np.uint64(0)


@inlined
def is_backtested(record: Struct) -> bool:
    """Whether a forecast was made before outcomes that come ahead of it in the input."""
    paired_ahead = record.horizon > 1 and not math.isnan(record.y + record.time)
    return paired_ahead or not math.isnan(record.cutoff)


@kernel
def take_forecast(shard: Shard, series: int, track: int, record: Struct) -> None:
    """Publish a forecast's interval. If its outcome is known, judge it too."""
    table, plan, _, events = shard
    time, horizon, cursor = record.time, table.tracks[track].horizon, events.cursor[0]
    outcome = seek(table, series, time, OUTCOME)
    if not holds(table, outcome, time, OUTCOME):
        outcome = NONE
    at = seek(table, series, time, horizon)
    revises = holds(table, at, time, horizon)
    step = float(table.tracks[track].issued)
    if revises:
        step = _track.issued_step(plan, table.receipts[at])
    issue(shard, track, record, events.receipt, step)
    if (outcome != NONE and table.entries[outcome].settled & _bit(horizon)) or (
        revises
        and (
            is_deferred(table.entries[at])
            or (math.isnan(record.y) and _track.same_forecast(table.receipts[at], events.receipt))
        )
    ):
        cursor.duplicates += 1
        return
    if revises:
        cursor.revised += 1
    else:
        table.tracks[track].issued += 1
        at = insert(table, series, at, time, horizon)
    entry = table.entries[at]
    entry.track, entry.had_bounds = track, not math.isnan(record.lower)
    for i in range(len(events.receipt)):
        table.receipts[at, i] = events.receipt[i]
    table.late[track].forecast_time = time
    y = record.y
    if math.isnan(y):
        publish(shard, series, track, events.receipt, y)
        if outcome == NONE:
            _silence.count_forecast(shard, series)
            return
        y = table.entries[outcome].y
    _settle(shard, series, at, outcome, y, is_backtested(record))


@kernel
def take_untimed(shard: Shard, series: int, track: int, record: Struct) -> None:
    """Publish the interval of a forecast that no outcome can ever be matched to."""
    row = shard.table.tracks[track]
    issue(shard, track, record, shard.events.receipt, float(row.issued))
    row.issued += 1
    publish(shard, series, track, shard.events.receipt, math.nan)
    note(shard.events, UNTIMED, record.time, record.form, row.horizon).expected = record.y_pred


@kernel
def take_outcome(shard: Shard, series: int, time: float, y: float) -> None:
    """Settle every forecast for this time, and keep the outcome for those still to be read."""
    table = shard.table
    outcome = seek(table, series, time, OUTCOME)
    if holds(table, outcome, time, OUTCOME):
        shard.events.cursor[0].duplicates += 1
        return
    shard.events.cursor[0].out_of_order += time < table.late[series].learned_until
    outcome = insert(table, series, outcome, time, OUTCOME)
    table.entries[outcome].y = y
    _silence.count_outcome(shard, series)
    at = table.entries[outcome].after
    while at != NONE and table.entries[at].time == time:
        following = table.entries[at].after
        if not is_deferred(table.entries[at]):
            _settle(shard, series, at, outcome, y, False)
        at = following
    _forget_used(table, series, outcome)


@kernel
def _settle(shard: Shard, series: int, at: int, outcome: int, y: float, defer: bool) -> None:
    """Publish an outcome. A deferred one is learned only once a later cutoff has passed it."""
    table = shard.table
    entry, late = table.entries[at], table.late[series]
    if outcome != NONE:
        late.used += table.entries[outcome].settled == 0
        table.entries[outcome].settled |= _USED | _bit(entry.horizon)
    entry.y, entry.seq = y, table.tracks[series].seq
    late.forecasts -= 1
    late.deferred += 1
    if not defer:
        _learn_entry(shard, series, at)
    publish(shard, series, entry.track, table.receipts[at], y)
    if not defer:
        remove(table, series, at)


@kernel
def _learn_entry(shard: Shard, series: int, at: int) -> None:
    entry, late = shard.table.entries[at], shard.table.late[series]
    receipt = shard.table.receipts[at]
    learn(shard, entry.track, receipt, entry.y, entry.had_bounds, entry.time, entry.seq)
    if not late.learned_until > entry.time:
        late.learned_until = entry.time


@kernel
def release(shard: Shard, series: int, until: float) -> None:
    """Learn the deferred outcomes up to a time."""
    table = shard.table
    at = table.late[series].first
    while at != NONE and table.late[series].deferred and not table.entries[at].time > until:
        following = table.entries[at].after
        if is_deferred(table.entries[at]):
            _learn_entry(shard, series, at)
            remove(table, series, at)
        at = following


@kernel
def release_before_horizon(shard: Shard, series: int, track: int, time: float) -> None:
    """Learn the deferred outcomes of one track that were known a horizon before a time.

    Neither the rows nor the clock can overstate the steps in between, so either may show it.
    """
    table = shard.table
    late, horizon, waiting = table.late[series], table.tracks[track].horizon, 0
    known_until = time - (horizon - 0.5) * late.step if late.step else -math.inf
    at = late.first
    while at != NONE and table.entries[at].time < time:
        waiting += table.entries[at].track == track and is_deferred(table.entries[at])
        at = table.entries[at].after
    at = late.first
    while waiting and (waiting >= horizon or table.entries[at].time <= known_until):
        following = table.entries[at].after
        if table.entries[at].track == track and is_deferred(table.entries[at]):
            _learn_entry(shard, series, at)
            remove(table, series, at)
            waiting -= 1
        at = following


@inlined
def _forget_used(table: Table, series: int, newest: int) -> None:
    """Drop the outcomes that every horizon has passed, but for a few to tell duplicates by."""
    late = table.late[series]
    if late.used <= _REMEMBERED_OUTCOMES:
        return
    passed, track = math.inf, series
    while track != NONE:
        if table.late[track].forecast_time < passed:
            passed = table.late[track].forecast_time
        track = table.late[track].next_track
    at, kept = newest, 0
    for _ in range(_LONGEST_LOOK_BACK):
        if at == NONE or kept >= late.used:
            break
        entry, earlier = table.entries[at], table.entries[at].before
        if entry.settled and kept >= _REMEMBERED_OUTCOMES and entry.time < passed:
            remove(table, series, at)
        elif entry.settled:
            kept += 1
        at = earlier


@kernel
def expire(shard: Shard, series: int, record: Struct) -> None:
    """Drop the oldest entries while they are too old or too many."""
    table, _, policy, events = shard
    late = table.late[series]
    now = record.cutoff
    if math.isnan(now):
        now = record.time - max(record.horizon, 0) * late.step
    oldest = now - (policy.max_age or _DEFAULT_AGE_STEPS * late.step or math.inf)
    most = policy.max_pending * max(1, late.horizons)
    while late.first != NONE:
        entry = table.entries[late.first]
        too_old = entry.time < oldest and not is_deferred(entry)
        crowded = late.entries - min(late.used, _REMEMBERED_OUTCOMES) > most
        if not (too_old or crowded):
            break
        if not entry.settled:
            kind = TOO_OLD if too_old else TOO_MANY
            expired = note(events, kind, entry.time, record.form, entry.horizon)
            expired.observed = entry.y
            if entry.horizon != OUTCOME:
                expired.expected = table.receipts[late.first, _track.Y_PRED]
        remove(table, series, late.first)
