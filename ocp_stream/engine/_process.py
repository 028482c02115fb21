"""The loop over a batch: find each record's series, and decide what kind of record it is."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream.engine import _events, _late, _silence
from ocp_stream.engine._entries import holds, is_deferred, seek
from ocp_stream.engine._events import note
from ocp_stream.engine._settle import Shard, issue, learn, publish
from ocp_stream.engine._table import CHANGED, NONE, Table, add, find, look_ahead
from ocp_stream.methods._track import WATCH
from ocp_stream.records._batch import EMPTY, NO_HORIZON, REJECTED

ACCEPTED = -1
_AHEAD = 3  # Records; with many series, waiting for memory is most of the work.
_STEP_DECAY = 1 - 1 / 64


@compiled
def process(
    shard: Shard, records: Array, text: Array, ends: Array, hashes: Array, chosen: Array
) -> int:
    """Take the chosen records in order, and return how many there was room for."""
    table, plan, _, events = shard
    cursor = events.cursor[0]
    for done in range(len(chosen)):
        if done + 2 * _AHEAD < len(chosen):
            look_ahead(table, hashes[chosen[done + _AHEAD]], hashes[chosen[done + 2 * _AHEAD]])
        cursor.record = index = chosen[done]
        record, key = records[index], text[ends[index] : ends[index + 1]]
        series = find(table, key, hashes[index], NO_HORIZON)
        cursor.waiting = table.late[series].entries if len(table.late) and series != NONE else 0
        simple = is_simple(record) and cursor.waiting == 0
        if not _has_room(shard, len(key), simple):
            return done
        cursor.records += 1
        if record.status == EMPTY:
            cursor.empty += 1
            continue
        fault = _events.BAD_RECORD if record.status == REJECTED else ACCEPTED
        if fault == ACCEPTED and not math.isnan(record.y_pred):
            if plan.step_seconds and math.isnan(record.time):
                fault = _events.NEEDS_TIME
            elif plan.model_bounds == WATCH and math.isnan(record.lower):
                fault = _events.NEEDS_BOUNDS
        if fault == ACCEPTED and series == NONE:
            series = _add_track(shard, key, hashes[index], NO_HORIZON, NONE)
            fault = _events.FULL if series == NONE else ACCEPTED
        if fault == ACCEPTED:
            table.homes[series] = CHANGED
            if simple:
                cursor.out_of_order += record.time < table.tracks[series].time
                _silence.hear(shard, series, record)
                _take_pair(shard, series, series, record)
            else:
                fault = _take_other(shard, series, key, hashes[index], record)
        if fault != ACCEPTED:
            note(events, fault, record.time, record.form, record.horizon)
    return len(chosen)


@inlined
def is_simple(record: Struct) -> bool:
    """Whether a record can be dealt with without the table's second part."""
    return record["status"] in (EMPTY, REJECTED) or (
        record["horizon"] == NO_HORIZON
        and math.isnan(record["cutoff"])
        and not math.isnan(record["y"] + record["y_pred"])
    )


@inlined
def room_for(waiting: int, levels: int) -> tuple[int, int]:
    """The most intervals and notes that one record can cause."""
    return (waiting + 2) * levels, 3 * waiting + 8


@inlined
def _has_room(shard: Shard, key_size: int, simple: bool) -> bool:
    table, plan, _, events = shard
    counts, cursor = table.counts[0], events.cursor[0]
    intervals, notes = room_for(cursor.waiting, len(plan.params))
    return (
        counts.rows + 2 <= len(table.tracks)
        and counts.text + key_size <= len(table.text)
        and cursor.intervals + intervals <= len(events.intervals)
        and cursor.notes + notes <= len(events.notes)
        and (simple or (len(table.late) > 0 and counts.entries < len(table.entries)))
    )


@inlined
def _add_track(shard: Shard, key: Array, hashed: np.uint64, horizon: int, series: int) -> int:
    cursor = shard.events.cursor[0]
    if cursor.rows_allowed <= 0:
        return NONE
    cursor.rows_allowed -= 1
    row = add(shard.table, key, hashed, horizon, series)
    shard.table.tracks[row].heard_at = cursor.clock
    return row


@inlined
def _take_pair(shard: Shard, series: int, track: int, record: Struct) -> None:
    tracks, receipt = shard.table.tracks, shard.events.receipt
    issue(shard, track, record, receipt, float(tracks[track].issued))
    tracks[track].issued += 1
    had_bounds = not math.isnan(record.lower)
    learn(shard, track, receipt, record.y, had_bounds, record.time, tracks[series].seq)
    publish(shard, series, track, receipt, record.y)


@kernel
def _take_other(shard: Shard, series: int, key: Array, hashed: np.uint64, record: Struct) -> int:
    """Take a record that has a horizon or a cutoff, or lacks a forecast or an outcome."""
    table, cursor = shard.table, shard.events.cursor[0]
    late, horizon = table.late[series], int(record.horizon)
    has_cutoff, has_y = not math.isnan(record.cutoff), not math.isnan(record.y)
    if has_cutoff:
        if has_y and record.cutoff < late.learned_until:
            return _events.CUTOFF_PASSED
        if horizon == NO_HORIZON:
            horizon = _rank(late, record)
            if horizon == NO_HORIZON:
                return _events.OUT_OF_RANK
        if math.isnan(record.y_pred):
            cursor.empty += 1
            return ACCEPTED
    track = series
    if horizon != NO_HORIZON and not math.isnan(record.y_pred):
        track = find(table, key, hashed, horizon)
        if track == NONE:
            track = _add_track(shard, key, hashed, horizon, series)
        if track == NONE:
            return _events.FULL
        table.tracks[track].form = record.form
    if record.time > table.tracks[series].time:
        late.step = max(record.time - table.tracks[series].time, late.step * _STEP_DECAY)
    _silence.hear(shard, series, record)
    if late.deferred and has_y and not has_cutoff and track != series:
        _late.release_before_horizon(shard, series, track, record.time)
    elif late.deferred:
        _late.release(shard, series, record.cutoff if has_cutoff else record.time)
    _dispatch(shard, series, track, record)
    _late.expire(shard, series, record)
    return ACCEPTED


@inlined
def _dispatch(shard: Shard, series: int, track: int, record: Struct) -> None:
    table = shard.table
    is_pair = not math.isnan(record.y) and math.isnan(record.cutoff)
    if math.isnan(record.y_pred) or (is_pair and _is_pending(table, series, track, record.time)):
        _late.take_outcome(shard, series, record.time, record.y)
    elif is_pair:
        shard.events.cursor[0].out_of_order += record.time < table.late[track].forecast_time
        table.late[track].forecast_time = record.time
        _silence.count_outcome(shard, series)
        if _late.is_backtested(record):
            _late.take_forecast(shard, series, track, record)
        else:
            _take_pair(shard, series, track, record)
    elif math.isnan(record.time):
        _late.take_untimed(shard, series, track, record)
    else:
        _late.take_forecast(shard, series, track, record)


@inlined
def _is_pending(table: Table, series: int, track: int, time: float) -> bool:
    if math.isnan(time):
        return False
    horizon = table.tracks[track].horizon
    at = seek(table, series, time, horizon)
    return holds(table, at, time, horizon) and not is_deferred(table.entries[at])


@inlined
def _rank(late: Struct, record: Struct) -> int:
    """The horizon of a forecast that has only a cutoff: its place among those of that cutoff."""
    if record.cutoff != late.cutoff:
        late.cutoff, late.rank = record.cutoff, 1
    elif record.time < late.ranked_time:
        return NO_HORIZON
    else:
        late.rank += record.time > late.ranked_time
    late.ranked_time = record.time
    return late.rank
