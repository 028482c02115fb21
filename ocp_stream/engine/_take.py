"""Decide what kind of record one is, and which row it belongs to."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, inlined, kernel
from ocp_stream.engine import _events, _horizons, _late, _phases, _silence
from ocp_stream.engine._events import add_notice
from ocp_stream.engine._overlap import LEAP, is_backtested, is_old, reach, was_learned
from ocp_stream.engine._pending import awaits_outcome, holds, is_deferred, outcome_at, seek
from ocp_stream.engine._settle import KernelContext, issue, learn, publish
from ocp_stream.engine._table import EVERY_PHASE, LEARNED, NONE, Table, add, find
from ocp_stream.records._batch import NO_HORIZON

ACCEPTED = -1
_STEP_DECAY = 1 - 1 / 64


@inlined
def add_row(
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
def take_simple(context: KernelContext, series: int, record: Struct) -> None:
    """Take a paired record of a series that has nothing pending."""
    table, spec, config, output = context
    whole = table.rows[series]
    if was_learned(whole, record, output.cursor[0].present):
        skip(context, record)
        return
    output.cursor[0].out_of_order += record.time < whole.time
    _notice_repeat(context, series, record)
    _silence.hear(config, output, whole, record)
    if spec.step_seconds:
        _phases.learn_stride(table, series, record.time)
    _take_pair(context, series, series, record)


@kernel
def take_other(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, record: Struct
) -> int:
    """Take a record that has a horizon or a cutoff, or lacks a forecast or an outcome."""
    table, cursor = context.table, context.output.cursor[0]
    whole, late, horizon = table.rows[series], table.late[series], int(record.horizon)
    has_cutoff, has_y = not math.isnan(record.cutoff), not math.isnan(record.y)
    has_forecast, has_time = not math.isnan(record.y_pred), not math.isnan(record.time)
    awaited = has_y and has_time and awaits_outcome(table, series, record.time, has_forecast)
    if has_cutoff:
        # A backtest that is exported again begins before the end of the last one.
        goes_on = awaited or is_old(whole, record, record.cutoff) or whole.is_ahead
        if has_y and record.cutoff < late.learned_until and not goes_on:
            return _events.CUTOFF_PASSED
        if horizon == NO_HORIZON:
            horizon = _horizons.by_rank(late, record)
            if horizon == NO_HORIZON:
                return _events.OUT_OF_RANK
        if not has_forecast:
            cursor.empty += 1
            return ACCEPTED
    own_row = has_forecast and horizon != NO_HORIZON
    row = find(table, key, hashed, horizon) if own_row else series
    old = row != NONE and was_learned(table.rows[row], record, cursor.present)
    if old and not (awaited or (not has_y and _outcome_waits(table, series, record.time))):
        skip(context, record)
        return ACCEPTED
    bare = has_forecast and has_time and horizon == NO_HORIZON and late.horizons > 0
    by_its_time = bare and _horizons.learns_by_horizon(table, series)
    if by_its_time and not awaited:
        if has_y:
            horizon = _horizons.first_horizon(table, series)
        else:
            horizon = _horizons.by_time(table, series, record.time, cursor.present)
        own_row, row = True, find(table, key, hashed, horizon)
    is_new = row == NONE
    if is_new:
        row = add_row(context, key, hashed, horizon, series)
        if row == NONE:
            return _events.FULL
    if own_row:
        table.rows[row].form = record.form
    leaps = record.time - whole.time > LEAP * late.step > 0
    if record.time > whole.time:
        late.step = max(record.time - whole.time, late.step * _STEP_DECAY)
    _silence.hear(context.config, context.output, whole, record)
    if late.deferred and has_y and not has_cutoff and own_row and not by_its_time:
        _late.release_before_horizon(context, series, row, record.time)
    elif late.deferred:
        _late.release(context, series, record.cutoff if has_cutoff else record.time)
    if is_new and (by_its_time or not has_y):
        _horizons.start_row(table, series, row, by_its_time)
    only_outcome = not has_forecast or (awaited and (old or by_its_time))
    if context.spec.step_seconds and not only_outcome:
        follow_season(context, row, record)
    if has_y and not (only_outcome or awaited or is_backtested(record)):
        _notice_repeat(context, row, record)
    if has_time:
        _horizons.follow_time(table, series, horizon, record, cursor.present)
    _dispatch(context, series, row, record, awaited, only_outcome)
    _late.expire(context, series, record, horizon if by_its_time else record.horizon, leaps)
    return ACCEPTED


@inlined
def _dispatch(
    context: KernelContext, series: int, row: int, record: Struct, awaited: bool, only_outcome: bool
) -> None:
    table, cursor = context.table, context.output.cursor[0]
    has_cutoff = not math.isnan(record.cutoff)
    is_pair = not math.isnan(record.y) and not has_cutoff
    only_outcome = only_outcome or (awaited and _is_pending(table, series, row, record.time))
    if awaited and has_cutoff:
        _late.take_backtested_outcome(context, series, record.time, record.y)
    if only_outcome:
        if not has_cutoff:
            _late.take_outcome(context, series, record)
    elif is_pair:
        cursor.out_of_order += record.time < table.late[row].forecast_time
        table.late[row].forecast_time = record.time
        _silence.count_outcome(context, series)
        if is_backtested(record):
            _late.take_forecast(context, series, row, record)
        elif row != series and _late.was_settled(table, series, row, record.time):
            cursor.duplicates += 1
        else:
            _late.notice_passed_over(context, series, record)
            _take_pair(context, series, row, record)
            if awaited and row == series and table.late[series].copied:
                _late.take_outcome(context, series, record)
    elif math.isnan(record.time):
        _late.take_untimed(context, series, row, record)
    else:
        _late.take_forecast(context, series, row, record)


@inlined
def _take_pair(context: KernelContext, series: int, row: int, record: Struct) -> None:
    table, spec, _, output = context
    issue(spec, table.states[row], record, output.issued, float(table.rows[row].issued))
    table.rows[row].issued += 1
    reach(table.rows[row], record.time, output.cursor[0].present)
    learn(context, series, row, output.issued, record.y, record.time, table.rows[series].seq)
    publish(context, series, row, output.issued, record.y)


@inlined
def _notice_repeat(context: KernelContext, row: int, record: Struct) -> None:
    """Paired records may share a time, and those with an id often do."""
    if record.time <= context.table.rows[row].newest and not record.ticket:
        add_notice(context.output, _events.TIME_REPEATS, record, record.horizon)


@inlined
def skip(context: KernelContext, record: Struct) -> None:
    context.output.cursor[0].duplicates += 1
    add_notice(context.output, _events.ALREADY_LEARNED, record, record.horizon)


@kernel
def follow_season(context: KernelContext, row: int, record: Struct) -> None:
    """A horizon that moves to another part of the season has to warm up again."""
    table, season = context.table, float(context.output.cursor[0].season)
    own, late = table.rows[row], table.late[row]
    _phases.learn_stride(table, row, record.time)
    watched = own.horizon != NO_HORIZON and season > 0 and late.phases != EVERY_PHASE
    if watched and _phases.moves_in_season(own, late, record.time, season):
        late.cold_from = table.states[row, LEARNED]
        add_notice(context.output, _events.MOVED_IN_SEASON, record, own.horizon)


@inlined
def _is_pending(table: Table, series: int, row: int, time: float) -> bool:
    horizon = table.rows[row].horizon
    at = seek(table, series, time, horizon)
    return holds(table, at, time, horizon) and not is_deferred(table.pending[at])


@inlined
def _outcome_waits(table: Table, series: int, time: float) -> bool:
    outcome = outcome_at(table, series, time)
    return outcome != NONE and table.pending[outcome].settled == 0
