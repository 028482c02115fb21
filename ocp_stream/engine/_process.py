"""The loop over a batch: find each record's series, screen the record, resolve it and apply it."""

import math

import numpy as np

from ocp_stream._intrinsics import array_at, call, prefetch
from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.engine import _events, _own_forecasts
from ocp_stream.engine._apply import apply, apply_simple
from ocp_stream.engine._by_id import take_joined, take_request
from ocp_stream.engine._events import Output, add_notice, reject
from ocp_stream.engine._far_times import is_far_ahead, stands_alone
from ocp_stream.engine._late import with_counterpart
from ocp_stream.engine._markers import is_code, reject_if_marker
from ocp_stream.engine._overlap import begin_reading, go_on_behind, is_old, is_passed_over
from ocp_stream.engine._pending import awaits_outcome
from ocp_stream.engine._resolve import resolve
from ocp_stream.engine._rows import add_row
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import (
    CACHE_LINE,
    CHANGED,
    LEARNED,
    NONE,
    Table,
    find,
    look_ahead,
    timeline_of,
)
from ocp_stream.engine._tickets import Slots
from ocp_stream.methods._intervals import WATCH, CompiledSpec
from ocp_stream.records._batch import BY_TIME, EMPTY, FORECAST, NO_HORIZON, REJECTED, USABLE, WAITED

_AHEAD = 2  # Records; with many series, waiting for memory is most of the work.


@compiled
def process(
    context: KernelContext,
    records: Array,
    text: Array,
    ends: Array,
    hashes: Array,
    chosen: Array,
    late: bool | None,
    slots: Slots | None,
) -> int:
    """Take the chosen records in order, and return how many there was room for.

    `late` is None until the table has its second part. Numba then drops the branch for late
    outcomes before compiling, which spares a run of paired records half of the time that takes.
    Likewise, `slots` is None unless records are joined by id.
    """
    table, spec, config, output = context
    cursor = output.cursor[0]
    for done in range(len(chosen)):
        if done + 4 * _AHEAD < len(chosen):
            # Each fetch needs what an earlier one has brought.
            near, far = chosen[done + 3 * _AHEAD], chosen[done + 4 * _AHEAD]
            prefetch(hashes, far, 0)
            prefetch(ends, far, 0)
            prefetch(text, ends[near], 0)
            prefetch(records, near, 0)
            prefetch(records, near, CACHE_LINE)
            prefetch(records, near + 1, -1)
            following, soon = chosen[done + _AHEAD], chosen[done + 2 * _AHEAD]
            look_ahead(table, hashes[following], hashes[soon], hashes[near])
        cursor.record = index = chosen[done]
        record = records[index]
        key = array_at(text, ends[index], ends[index + 1] - ends[index], np.uint8)
        series = find(table, key, hashes[index], NO_HORIZON)
        cursor.waiting = _waiting(table, series) if len(table.late) and series != NONE else 0
        is_ours = is_first = False
        if len(config.forecaster) and _needs_forecast(context, series, record, late):
            is_ours, is_first = True, not _own_forecasts.pair_up(context, series, record)
            record = output.paired[0]
        simple = is_simple(record) and cursor.waiting == 0
        if not _has_room(context, len(key), simple):
            return done
        cursor.records += record.role < WAITED
        if slots is not None and record.role > FORECAST:
            take_joined(context, slots, series, record)
            continue
        if record.status == EMPTY:
            cursor.empty += 1
            continue
        fault = _fault_in(spec, record)
        if (
            fault == NONE
            and config.rejects_extremes
            and is_far_ahead(table, series, record, cursor.present)
            and stands_alone(table, series, records, hashes, chosen, done, cursor.present)
        ):
            fault = _events.FAR_AHEAD
        if fault == NONE and series == NONE:
            series = add_row(context, key, hashes[index], NO_HORIZON, NONE)
            fault = _events.FULL if series == NONE else NONE
        if fault != NONE:
            reject(output, fault, record)
            continue
        _follow_reading(context, series, record)
        # Our own forecast is no marker, though it may be a true value that looks like one.
        is_screened = config.rejects_extremes and not (is_ours and is_code(abs(record.y_pred)))
        if is_screened and _rejects_marker(context, series, record, late):
            continue
        if spec.admit and not math.isnan(record.y_pred):
            # A series' own row keeps count of the groups of all its horizons.
            column = call(
                np.int64, spec.admit, spec.known, table.states[series], output.known[index]
            )
            if column != NONE:
                reject(output, _events.TOO_MANY_GROUPS, record).events = column
                continue
        is_behind = record.time <= table.rows[series].newest
        before = cursor.intervals, cursor.duplicates, cursor.rejections
        if is_ours and _own_forecasts.is_sent_again(context, series, record):
            cursor.duplicates += 1
        elif is_first:
            _own_forecasts.take_first_value(context, series, record)
        elif simple:
            apply_simple(context, series, record)
        elif slots is not None and record.role == FORECAST:
            take_request(context, slots, series, key, hashes[index], record)
        elif late is not None:
            resolved = resolve(context, series, key, hashes[index], record)
            apply(context, series, key, hashes[index], record, resolved)
        is_taken = cursor.duplicates == before[1] and cursor.rejections == before[2]
        if len(config.forecaster) and is_taken and _own_forecasts.is_next_value(record):
            _own_forecasts.learn_value(context, series, record)
        if is_behind or len(output.fates):
            _note_fate(output, series, record, is_behind, before)
    return len(chosen)


@inlined
def _needs_forecast(context: KernelContext, series: int, record: Struct, late: bool | None) -> bool:
    """Whether a value has no forecast, neither beside it nor waiting for it."""
    if not _own_forecasts.lacks_forecast(record):
        return False
    if late is not None and context.output.cursor[0].waiting and not math.isnan(record.time):
        return not awaits_outcome(context.table, series, record.time, False)
    return True


@inlined
def _note_fate(
    output: Output, series: int, record: Struct, is_behind: bool, before: tuple[int, int, int]
) -> None:
    """Tell the ledger what became of an outcome, which shows in what was counted `before` it."""
    cursor, fate = output.cursor[0], _events.TAKEN
    intervals, duplicates, rejections = before
    if math.isnan(record.y + record.time) or cursor.rejections > rejections:
        return
    if cursor.duplicates > duplicates and cursor.intervals == intervals:
        fate = _events.SKIPPED
    elif is_behind and cursor.intervals == intervals and math.isnan(record.cutoff):
        fate = _events.BEHIND
    if record.reading and len(output.fates):
        noted = output.fates[cursor.fates]
        noted.record, noted.series, noted.fate = cursor.record, series, fate
        cursor.fates += 1
    elif fate == _events.BEHIND:
        add_notice(output, _events.NOT_COMPARED, record, record.horizon)


@inlined
def _fault_in(spec: CompiledSpec, record: Struct) -> int:
    """Why a record must be rejected whatever its series, or NONE."""
    if record.status == REJECTED:
        return _events.BAD_RECORD
    if math.isnan(record.y_pred):
        return NONE
    if spec.step_seconds and math.isnan(record.time):
        return _events.NEEDS_TIME
    return _events.NEEDS_BOUNDS if spec.model_bounds == WATCH and math.isnan(record.lower) else NONE


@inlined
def _follow_reading(context: KernelContext, series: int, record: Struct) -> None:
    """Note that a series has changed, and where its input begins anew or goes back in time."""
    table, _, _, output = context
    table.segment_index[series] = CHANGED
    is_new = record.reading != 0 and record.reading != table.rows[series].reading
    if is_new and begin_reading(table, series, record):
        add_notice(output, _events.STARTS_AGAIN, record, NO_HORIZON)
    if is_passed_over(table.rows[series], record.time, output.cursor[0].present):
        go_on_behind(table, series, record)


@inlined
def _rejects_marker(context: KernelContext, series: int, record: Struct, late: bool | None) -> bool:
    """Reject a new record for a marker. Half of a pair is judged beside the half that waits."""
    whole, y, y_pred = context.table.rows[series], record.y, record.y_pred
    if is_old(whole, record, record.time):
        return False
    if late is not None and record.role == BY_TIME and math.isnan(y + y_pred):
        y, y_pred = with_counterpart(context.table, series, record)
    return reject_if_marker(context.output, whole, record, y, y_pred)


@inlined
def _waiting(table: Table, series: int) -> int:
    """Its pending records; at least 1 if it has learned only at horizons."""
    late = timeline_of(table, series)
    return max(late.pending, int(late.horizons > 0 and table.states[series, LEARNED] == 0))


@inlined
def is_simple(record: Struct) -> bool:
    """Whether a record can be dealt with without the table's second part."""
    return record["status"] != USABLE or (
        record["horizon"] == NO_HORIZON
        and math.isnan(record["cutoff"])
        and not math.isnan(record["y"] + record["y_pred"])
        and record["role"] == BY_TIME
    )


@inlined
def room_for(waiting: int, levels: int, alarms: int) -> tuple[int, int]:
    """The most intervals and events that one record can cause. Steps are fewer than intervals."""
    return (waiting + 2) * levels, (2 * alarms + 3) * (waiting + 1) + 10


@inlined
def _has_room(context: KernelContext, key_size: int, simple: bool) -> bool:
    table, spec, config, output = context
    counts, cursor = table.counts[0], output.cursor[0]
    intervals, events = room_for(cursor.waiting, len(output.radii), len(config.alarms))
    return (
        counts.rows + 2 <= len(table.rows)
        and (len(table.late) == 0 or counts.timelines < len(table.timelines))
        and counts.text + key_size <= len(table.text)
        and cursor.intervals + intervals <= len(output.intervals)
        and cursor.steps + intervals <= len(output.steps)
        and cursor.events + events <= len(output.events)
        and (simple or _has_late_room(table, spec))
    )


@inlined
def _has_late_room(table: Table, spec: CompiledSpec) -> bool:
    counts, can_share = table.counts[0], table.shared.shape[1] == 0 or spec.sharing[0] != 0
    return can_share and counts.pending < len(table.pending) and counts.shared < len(table.shared)
