"""Act on a record that `_resolve.py` has placed: move its series on, then publish or learn."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, inlined, kernel
from ocp_stream.engine import (
    _events,
    _horizons,
    _late,
    _phases,
    _repeats,
    _resolve,
    _rows,
    _silence,
)
from ocp_stream.engine._calendar import follow_longest_gap
from ocp_stream.engine._events import add_notice, reject
from ocp_stream.engine._overlap import LEAP, reach, was_learned
from ocp_stream.engine._resolve import Resolved
from ocp_stream.engine._settle import KernelContext, issue, learn, publish
from ocp_stream.engine._sharing import goes_by_horizon
from ocp_stream.engine._table import EVERY_PHASE, LEARNED, NONE, timeline_of
from ocp_stream.records._batch import NO_HORIZON


@inlined
def apply_simple(context: KernelContext, series: int, record: Struct) -> None:
    """Take a paired record of a series that has nothing pending, which needs no resolving."""
    table, spec, config, output = context
    whole = table.rows[series]
    if was_learned(whole, record, output.cursor[0].present):
        output.cursor[0].duplicates += 1
        add_notice(output, _events.ALREADY_LEARNED, record, record.horizon)
        return
    output.cursor[0].out_of_order += record.time < whole.time
    _notice_repeat(context, series, record)
    _silence.hear(config, output, whole, record)
    if spec.step_seconds:
        _phases.learn_stride(table, series, record.time, config.step)
    _issue_and_learn(context, series, series, record)


@kernel
def apply(
    context: KernelContext,
    series: int,
    key: Array,
    hashed: np.uint64,
    record: Struct,
    resolved: Resolved,
) -> None:
    table, _, _, output = context
    kind, row = resolved.kind, resolved.row
    if kind == _resolve.REJECTED:
        reject(output, resolved.detail, record)
    elif kind == _resolve.EMPTY:
        output.cursor[0].empty += 1
    elif kind == _resolve.ALREADY_LEARNED:
        add_notice(output, _events.ALREADY_LEARNED, record, record.horizon)
        _repeats.drop_repeat(output, record, _repeats.known_outcome(table, series, record.time))
    elif kind == _resolve.TOO_LATE and record.reading:
        row = _rows.nearest_taught(table, series, resolved.horizon) if row == NONE else row
        _repeats.backfill(context, series, row, record, resolved.horizon)
    else:
        late, gap = timeline_of(table, series), record.time - table.rows[series].time
        leaps = gap > LEAP * late.step > 0
        follow_longest_gap(late, gap)
        _move_on(context, series, record, resolved)
        if resolved.is_awaited:
            _rows.add_awaited_row(context, series, key, hashed, record.time)
        _take_values(context, series, record, resolved)
        has_row = resolved.is_implied and row != NONE
        _late.expire(
            context, series, record, table.rows[row].horizon if has_row else record.horizon, leaps
        )


@inlined
def _move_on(context: KernelContext, series: int, record: Struct, resolved: Resolved) -> None:
    """Bring a series up to a record's origin, so that it has learned all that was known then."""
    table, spec, config, output = context
    row, has_y, has_cutoff = resolved.row, not math.isnan(record.y), not math.isnan(record.cutoff)
    _silence.hear(config, output, table.rows[series], record)
    late = timeline_of(table, series)
    if has_y and row != series and not resolved.is_implied:
        late.lacks_cutoffs = not has_cutoff
        late.counts_from_zero |= record.horizon == 0 and not has_cutoff
    if late.deferred:
        if row != series and row != NONE and goes_by_horizon(late, record):
            _late.release_before_horizon(context, series, row, record.time)
        else:
            _late.release(context, series, record.cutoff if has_cutoff else record.time)
    if resolved.is_new_row:
        has_history = not has_y and table.states[series, LEARNED] > 0
        nearest = _rows.nearest_taught(table, series, resolved.horizon)
        _rows.start_row(
            context, series, row, nearest if resolved.is_implied or has_history else NONE
        )
    if row != NONE and row != series:
        table.rows[row].form = record.form
    if spec.step_seconds and resolved.kind > _resolve.OUTCOME and row != NONE:
        follow_season(context, row, record)
    if resolved.kind in (_resolve.PAIR, _resolve.SETTLED_PAIR) and not resolved.is_awaited:
        _notice_repeat(context, row, record)
    if not math.isnan(record.time):
        _horizons.follow_time(table, series, resolved.horizon, record, output.cursor[0].present)


@inlined
def _take_values(context: KernelContext, series: int, record: Struct, resolved: Resolved) -> None:
    table, kind, row, horizon = context.table, resolved.kind, resolved.row, resolved.horizon
    has_cutoff = not math.isnan(record.cutoff)
    if resolved.is_awaited and has_cutoff:
        _late.take_backtested_outcome(context, series, record.time, record.y)
    if kind >= _resolve.PAIR:
        context.output.cursor[0].out_of_order += record.time < table.late[row].forecast_time
        table.late[row].forecast_time = record.time
        _silence.count_outcome(context, series)
    if kind == _resolve.OUTCOME:
        if not has_cutoff:
            _late.take_outcome(context, series, record)
    elif kind == _resolve.FORECAST or kind == _resolve.PAIR_AHEAD:
        is_lent = row == NONE
        row = _rows.nearest_taught(table, series, horizon) if is_lent else row
        _late.take_forecast(context, series, row, record, horizon, is_lent, resolved.is_cold)
    elif kind == _resolve.UNTIMED_FORECAST:
        _late.take_untimed(context, series, row, record)
    elif kind == _resolve.PAIR:
        _late.notice_passed_over(context, series, record)
        _issue_and_learn(context, series, row, record)
        if resolved.is_awaited and row == series:
            _late.take_outcome(context, series, record)
    elif kind == _resolve.REPEAT and record.reading:
        _repeats.publish_again(context, series, resolved.detail)
    else:
        known = _repeats.known_outcome(table, series, record.time)
        _repeats.drop_repeat(context.output, record, known)


@inlined
def _issue_and_learn(context: KernelContext, series: int, row: int, record: Struct) -> None:
    table, _, _, output = context
    entry = table.rows[row]
    issue(context, series, row, record, output.issued, float(entry.issued), entry.horizon)
    entry.issued += 1
    reach(entry, record.time, output.cursor[0].present)
    learn(context, series, row, output.issued, record.y, record.time, table.rows[series].seq)
    publish(context, series, row, output.issued, record.y)


@inlined
def _notice_repeat(context: KernelContext, row: int, record: Struct) -> None:
    """Paired records may share a time, and those with an id often do."""
    if record.time <= context.table.rows[row].newest and not record.ticket:
        add_notice(context.output, _events.TIME_REPEATS, record, record.horizon)


@kernel
def follow_season(context: KernelContext, row: int, record: Struct) -> None:
    """Note where in the season a forecast falls. A horizon that moves has to warm up again."""
    table, season = context.table, float(context.output.cursor[0].season)
    horizon, late = table.rows[row].horizon, table.late[row]
    _phases.learn_stride(table, row, record.time, context.config.step)
    is_watched = horizon != NO_HORIZON and season > 0 and late.phases != EVERY_PHASE
    if is_watched and _phases.moves_in_season(table.rows[row], late, record.time, season):
        late.cold_from = table.states[row, LEARNED]
        add_notice(context.output, _events.MOVED_IN_SEASON, record, horizon)
