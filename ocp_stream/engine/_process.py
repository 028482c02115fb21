"""The loop over a batch: find each record's series, and decide what kind of record it is."""

import math

import numpy as np

from ocp_stream._intrinsics import array_at
from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream.engine import _events, _late, _silence
from ocp_stream.engine._events import add_event
from ocp_stream.engine._pending import holds, is_deferred, seek
from ocp_stream.engine._settle import KernelContext, issue, learn, publish
from ocp_stream.engine._table import CHANGED, NONE, Table, add, find, look_ahead
from ocp_stream.methods._intervals import WATCH
from ocp_stream.records._batch import EMPTY, NO_HORIZON, REJECTED

ACCEPTED = -1
_AHEAD = 3  # Records; with many series, waiting for memory is most of the work.
_STEP_DECAY = 1 - 1 / 64


@compiled
def process(
    context: KernelContext,
    records: Array,
    text: Array,
    ends: Array,
    hashes: Array,
    chosen: Array,
    late: bool | None,
) -> int:
    """Take the chosen records in order, and return how many there was room for.

    `late` is None until the table has its second part. Numba then drops the branch for late
    outcomes before compiling, which spares a run of paired records half of the time that takes.
    """
    table, spec, config, output = context
    cursor = output.cursor[0]
    for done in range(len(chosen)):
        if done + 2 * _AHEAD < len(chosen):
            look_ahead(table, hashes[chosen[done + _AHEAD]], hashes[chosen[done + 2 * _AHEAD]])
        cursor.record = index = chosen[done]
        record = records[index]
        key = array_at(text, ends[index], ends[index + 1] - ends[index], np.uint8)
        series = find(table, key, hashes[index], NO_HORIZON)
        cursor.waiting = table.late[series].pending if len(table.late) and series != NONE else 0
        simple = is_simple(record) and cursor.waiting == 0
        if not _has_room(context, len(key), simple):
            return done
        cursor.records += 1
        if record.status == EMPTY:
            cursor.empty += 1
            continue
        fault = _events.BAD_RECORD if record.status == REJECTED else ACCEPTED
        if fault == ACCEPTED and not math.isnan(record.y_pred):
            if spec.step_seconds and math.isnan(record.time):
                fault = _events.NEEDS_TIME
            elif spec.model_bounds == WATCH and math.isnan(record.lower):
                fault = _events.NEEDS_BOUNDS
        if fault == ACCEPTED and series == NONE:
            series = _add_row(context, key, hashes[index], NO_HORIZON, NONE)
            fault = _events.FULL if series == NONE else ACCEPTED
        if fault == ACCEPTED:
            table.segment_index[series] = CHANGED
            if simple:
                cursor.out_of_order += record.time < table.rows[series].time
                _silence.hear(config, output, table.rows[series], record)
                _take_pair(context, series, series, record)
            elif late is not None:
                fault = _take_other(context, series, key, hashes[index], record)
        if fault != ACCEPTED:
            add_event(output, _events.REJECTION, fault, record.time, record.form, record.horizon)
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
def room_for(waiting: int, levels: int, alarms: int) -> tuple[int, int]:
    """The most intervals and events that one record can cause."""
    return (waiting + 2) * levels, (alarms + 1) * (waiting + 1) + 4


@inlined
def _has_room(context: KernelContext, key_size: int, simple: bool) -> bool:
    table, _, config, output = context
    counts, cursor = table.counts[0], output.cursor[0]
    intervals, events = room_for(cursor.waiting, len(output.radii), len(config.alarms))
    return (
        counts.rows + 2 <= len(table.rows)
        and counts.text + key_size <= len(table.text)
        and cursor.intervals + intervals <= len(output.intervals)
        and cursor.events + events <= len(output.events)
        and (simple or (len(table.late) > 0 and counts.pending < len(table.pending)))
    )


@inlined
def _add_row(
    context: KernelContext, key: Array, hashed: np.uint64, horizon: int, series: int
) -> int:
    cursor = context.output.cursor[0]
    if cursor.rows_allowed <= 0:
        return NONE
    cursor.rows_allowed -= 1
    row = add(context.table, key, hashed, horizon, series)
    context.table.rows[row].heard_at = cursor.clock
    return row


@inlined
def _take_pair(context: KernelContext, series: int, row: int, record: Struct) -> None:
    table, spec, _, output = context
    issue(spec, table.states[row], record, output.issued, float(table.rows[row].issued))
    table.rows[row].issued += 1
    learn(context, row, output.issued, record.y, record.time, table.rows[series].seq)
    publish(context, series, row, output.issued, record.y)


@kernel
def _take_other(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, record: Struct
) -> int:
    """Take a record that has a horizon or a cutoff, or lacks a forecast or an outcome."""
    table, cursor = context.table, context.output.cursor[0]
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
    row = series
    if horizon != NO_HORIZON and not math.isnan(record.y_pred):
        row = find(table, key, hashed, horizon)
        if row == NONE:
            row = _add_row(context, key, hashed, horizon, series)
        if row == NONE:
            return _events.FULL
        table.rows[row].form = record.form
    if record.time > table.rows[series].time:
        late.step = max(record.time - table.rows[series].time, late.step * _STEP_DECAY)
    _silence.hear(context.config, context.output, table.rows[series], record)
    if late.deferred and has_y and not has_cutoff and row != series:
        _late.release_before_horizon(context, series, row, record.time)
    elif late.deferred:
        _late.release(context, series, record.cutoff if has_cutoff else record.time)
    _dispatch(context, series, row, record)
    _late.expire(context, series, record)
    return ACCEPTED


@inlined
def _dispatch(context: KernelContext, series: int, row: int, record: Struct) -> None:
    table = context.table
    is_pair = not math.isnan(record.y) and math.isnan(record.cutoff)
    if math.isnan(record.y_pred) or (is_pair and _is_pending(table, series, row, record.time)):
        _late.take_outcome(context, series, record.time, record.y)
    elif is_pair:
        context.output.cursor[0].out_of_order += record.time < table.late[row].forecast_time
        table.late[row].forecast_time = record.time
        _silence.count_outcome(context, series)
        if _late.is_backtested(record):
            _late.take_forecast(context, series, row, record)
        else:
            _take_pair(context, series, row, record)
    elif math.isnan(record.time):
        _late.take_untimed(context, series, row, record)
    else:
        _late.take_forecast(context, series, row, record)


@inlined
def _is_pending(table: Table, series: int, row: int, time: float) -> bool:
    if math.isnan(time):
        return False
    horizon = table.rows[row].horizon
    at = seek(table, series, time, horizon)
    return holds(table, at, time, horizon) and not is_deferred(table.pending[at])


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
