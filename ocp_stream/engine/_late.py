"""Forecasts and outcomes that arrive apart, in either order. See docs/late-outcomes.md."""

import math

import numpy as np

from ocp_stream._jit import Struct, compiled, inlined, kernel
from ocp_stream.engine import _silence
from ocp_stream.engine._events import (
    EXPIRY,
    PASSED_OVER,
    SAME_RANK,
    TOO_MANY,
    TOO_MANY_IN_ALL,
    TOO_OLD,
    UNTIMED,
    Output,
    add_event,
    add_notice,
)
from ocp_stream.engine._overlap import has_earlier_reading, is_backtested, reach
from ocp_stream.engine._pending import (
    COLD,
    OUTCOME,
    awaits_outcome,
    first_forecast,
    has_settled,
    holds,
    insert,
    is_deferred,
    is_used,
    outcome_at,
    remove,
    seek,
    settled_bit,
)
from ocp_stream.engine._repeats import drop_repeat, is_same_forecast, publish_pending, take_twin
from ocp_stream.engine._running_totals import begin_total, next_forecast, pass_total_on
from ocp_stream.engine._settle import KernelContext, issue, learn, publish
from ocp_stream.engine._sharing import first_unknown
from ocp_stream.engine._table import CHANGED, NONE, Table, timeline_of
from ocp_stream.engine._windows import goes_one_at_a_time, implies_horizons
from ocp_stream.methods._intervals import forecast_of
from ocp_stream.records._batch import NO_HORIZON

_REMEMBERED_OUTCOMES = 4
_LONGEST_LOOK_BACK = 256
_FEWEST_PASSED_OVER = 3
_DEFAULT_AGE_STEPS = 10_000
_USED = np.uint64(1) << np.uint64(63)


@kernel
def with_counterpart(table: Table, series: int, record: Struct) -> tuple[float, float]:
    """The outcome and the forecast for a record's time, of which it has one. NaN if none waits."""
    if not math.isnan(record.y):
        at = first_forecast(table, series, record.time, False)
        if at != NONE and table.pending[at].time == record.time:
            return record.y, forecast_of(table.issued[at]).y_pred
    elif record.time <= table.rows[series].newest:
        at = outcome_at(table, series, record.time)
        if at != NONE:
            return table.pending[at].y, record.y_pred
    return record.y, record.y_pred


@kernel
def take_forecast(
    context: KernelContext,
    series: int,
    row: int,
    record: Struct,
    horizon: int,
    is_lent: bool,
    is_cold: bool,
) -> None:
    """Publish a forecast's interval. If its outcome is known, judge it too.

    If it `is_lent`, the row stands in for a horizon that has none yet.
    """
    table, spec, _, output = context
    time, y, entry, late = record.time, record.y, table.rows[row], timeline_of(table, series)
    outcome = outcome_at(table, series, time)
    at = seek(table, series, time, horizon)
    revises = holds(table, at, time, horizon)
    if revises and is_deferred(table.pending[at]):
        repeats = is_same_forecast(spec, forecast_of(table.issued[at]), record)
        take_twin(context, series, row, record, at, repeats)
        ranked = record.horizon == NO_HORIZON and not math.isnan(record.cutoff)
        # In a later reading, the first may be the forecast that went out live.
        if ranked and not (repeats or has_earlier_reading(table.rows[series])):
            add_notice(output, SAME_RANK, record, horizon)
        return
    if outcome != NONE and has_settled(table.pending[outcome], horizon, entry):
        drop_repeat(output, record, table.pending[outcome].y)
        return
    step = float(entry.issued)
    if revises:
        step = forecast_of(table.issued[at]).step
        output.cursor[0].revised += 1
    else:
        at = insert(table, series, at, time, horizon)
        if context.config.cumulative:
            begin_total(table, at, record.cutoff)
        if not is_lent:
            entry.issued += 1
        elif row == series:
            step, late.lent = step + late.lent, late.lent + 1
    is_lag = row == series and not is_lent and goes_one_at_a_time(late)
    issue(context, series, row, record, table.issued[at], step, NO_HORIZON if is_lag else horizon)
    pending = table.pending[at]
    pending.row, pending.seq, pending.settled = row, table.rows[series].seq, COLD * is_cold
    if not is_lent:
        table.late[row].forecast_time = time
    if math.isnan(y) or (context.config.cumulative and math.isnan(pending.earlier)):
        publish_pending(context, series, at, math.nan)
        if outcome == NONE:
            _silence.count_forecast(context, series, context.config.max_pending)
            return
        y = table.pending[outcome].y
    _settle(context, series, at, outcome, y, is_backtested(record) or not math.isnan(record.y))


@kernel
def take_untimed(context: KernelContext, series: int, row: int, record: Struct) -> None:
    """Publish the interval of a forecast that no outcome can ever be matched to."""
    table, _, _, output = context
    entry = table.rows[row]
    issue(context, series, row, record, output.issued, float(entry.issued), entry.horizon)
    entry.issued += 1
    publish(context, series, row, output.issued, math.nan)
    expired = add_event(output, EXPIRY, UNTIMED, record.time, record.form, entry.horizon)
    expired.expected = record.y_pred


@kernel
def take_outcome(context: KernelContext, series: int, record: Struct) -> None:
    """Settle every forecast for this time, and keep the outcome for those still to be read."""
    table, time, y = context.table, record.time, record.y
    outcome = seek(table, series, time, OUTCOME)
    if holds(table, outcome, time, OUTCOME):
        drop_repeat(context.output, record, table.pending[outcome].y)
        return
    context.output.cursor[0].out_of_order += time < timeline_of(table, series).learned_until
    outcome = insert(table, series, outcome, time, OUTCOME)
    table.pending[outcome].y = y
    _silence.count_outcome(context, series)
    _settle_all(context, series, table.pending[outcome].after, outcome, time, y)
    if context.config.cumulative:
        _settle_later_totals(context, series, outcome)
    _forget_used(table, series, outcome, context.config.cumulative)


@inlined
def _settle_later_totals(context: KernelContext, series: int, outcome: int) -> None:
    """Settle the running totals that lacked only this outcome, since their own came before it."""
    table = context.table
    while outcome != NONE:
        at = next_forecast(table, outcome, table.pending[outcome].time)
        outcome = NONE if at == NONE else outcome_at(table, series, table.pending[at].time)
        if outcome != NONE:
            known = table.pending[outcome]
            _settle_all(context, series, at, outcome, known.time, known.y)


@kernel
def notice_passed_over(context: KernelContext, series: int, record: Struct) -> None:
    """Of a paired record: whether several forecasts for earlier times came without an outcome."""
    table, at, count = context.table, timeline_of(context.table, series).first, 0
    for _ in range(
        0 if context.output.cursor[0].noticed >> PASSED_OVER & 1 else _LONGEST_LOOK_BACK
    ):
        if at == NONE or not table.pending[at].time < record.time:
            break
        count += math.isnan(table.pending[at].y)
        at = table.pending[at].after
    if count >= _FEWEST_PASSED_OVER:
        add_notice(context.output, PASSED_OVER, record, count)


@kernel
def take_backtested_outcome(context: KernelContext, series: int, time: float, y: float) -> None:
    """Settle the forecasts that were issued for the time of a backtest's row."""
    _silence.count_outcome(context, series)
    first = first_forecast(context.table, series, time, True)
    _settle_all(context, series, first, NONE, time, y)


@kernel
def _settle_all(
    context: KernelContext, series: int, at: int, outcome: int, time: float, y: float
) -> None:
    """Settle the forecasts for a time, from `at` on. Only a backtest has no `outcome` record."""
    table = context.table
    while at != NONE and table.pending[at].time == time:
        following = table.pending[at].after
        if not is_deferred(table.pending[at]):
            _settle(context, series, at, outcome, y, outcome == NONE)
        at = following


@kernel
def _settle(
    context: KernelContext, series: int, at: int, outcome: int, y: float, defer: bool
) -> None:
    """Publish an outcome. A deferred one is learned only once a later cutoff has passed it."""
    table = context.table
    pending, late = table.pending[at], timeline_of(table, series)
    if context.config.cumulative:
        y += pending.earlier
        if math.isnan(y):
            return
        pass_total_on(table, at, y)
    if outcome != NONE:
        late.used += table.pending[outcome].settled == 0
        table.pending[outcome].settled |= _USED | settled_bit(pending.horizon)
    pending.y, pending.seq = y, table.rows[series].seq
    reach(table.rows[pending.row], pending.time, context.output.cursor[0].present)
    late.forecasts -= 1
    late.deferred += 1
    if not defer:
        _learn_pending(context, series, at)
    publish_pending(context, series, at, y)
    if not defer:
        remove(table, series, at)


@kernel
def _learn_pending(context: KernelContext, series: int, at: int) -> None:
    pending, late = context.table.pending[at], timeline_of(context.table, series)
    issued = context.table.issued[at]
    learn(context, series, pending.row, issued, pending.y, pending.time, pending.seq)
    if not late.learned_until > pending.time:
        late.learned_until = pending.time


@kernel
def release(context: KernelContext, series: int, until: float) -> None:
    """Learn the deferred outcomes up to a time."""
    table = context.table
    at = timeline_of(table, series).first
    while at != NONE and timeline_of(table, series).deferred and not table.pending[at].time > until:
        following = table.pending[at].after
        if is_deferred(table.pending[at]):
            _learn_pending(context, series, at)
            remove(table, series, at)
        at = following


@kernel
def release_before_horizon(context: KernelContext, series: int, row: int, time: float) -> None:
    """Learn the deferred outcomes of one row that were known a horizon before a time.

    Neither the records nor the clock can overstate the steps in between, so either may show it.
    """
    table = context.table
    late, horizon, waiting = timeline_of(table, series), table.rows[row].horizon, 0
    unknown, at = first_unknown(table, series, time, horizon), late.first
    horizon += late.counts_from_zero
    while at != NONE and table.pending[at].time < time:
        waiting += table.pending[at].row == row and is_deferred(table.pending[at])
        at = table.pending[at].after
    at = late.first
    while waiting and (waiting >= horizon or table.pending[at].time < unknown):
        following = table.pending[at].after
        if table.pending[at].row == row and is_deferred(table.pending[at]):
            _learn_pending(context, series, at)
            remove(table, series, at)
            waiting -= 1
        at = following


@inlined
def _forget_used(table: Table, series: int, newest: int, has_totals: bool) -> None:
    """Drop the outcomes that every horizon has passed, but for a few to tell duplicates by."""
    late = timeline_of(table, series)
    if late.used <= _REMEMBERED_OUTCOMES:
        return
    passed, row = math.inf, series
    if implies_horizons(late):  # A row that a late day has added may never be used again.
        passed, row = late.ranked_time, NONE
    while row != NONE:
        if table.late[row].forecast_time < passed:
            passed = table.late[row].forecast_time
        row = table.late[row].next_row
    at, kept = newest, 0
    for _ in range(_LONGEST_LOOK_BACK):
        if at == NONE or kept >= late.used:
            break
        pending, earlier = table.pending[at], table.pending[at].before
        if is_used(pending) and kept >= _REMEMBERED_OUTCOMES and pending.time < passed:
            if not (has_totals and awaits_outcome(table, series, pending.time, False)):
                remove(table, series, at)
        elif is_used(pending):
            kept += 1
        at = earlier


@kernel
def expire(context: KernelContext, series: int, record: Struct, horizon: int, leaps: bool) -> None:
    """Drop the oldest pending records while they are too old or too many.

    If the record's time `leaps` ahead it may be wrong, and the next one says what is too old.
    """
    table, _, config, output = context
    late = timeline_of(table, series)
    now = record.cutoff
    if math.isnan(now):
        now = record.time - max(horizon, 0) * late.step
    oldest = now - (config.max_age or _DEFAULT_AGE_STEPS * late.step or math.inf)
    most = config.max_pending * max(1, late.horizons)
    while late.first != NONE:
        pending = table.pending[late.first]
        too_old = pending.time < oldest and not (leaps or is_deferred(pending))
        crowded = late.pending - min(late.used, _REMEMBERED_OUTCOMES) > most
        if not (too_old or crowded):
            break
        _drop_oldest(table, output, series, TOO_OLD if too_old else TOO_MANY, record.form)


@compiled
def shed(table: Table, output: Output, most: int, excess: int) -> None:
    """Drop so many of the oldest pending records, from the series that have more than `most`.

    The `record` of each event is its series' row.
    """
    for series in range(table.counts[0].rows):
        whole, late = table.rows[series], timeline_of(table, series)
        output.cursor[0].record, forecasts = series, late.forecasts
        while late.pending > most and excess > 0:
            _drop_oldest(table, output, series, TOO_MANY_IN_ALL, whole.form)
            table.segment_index[series] = CHANGED
            excess -= 1
        if late.forecasts < forecasts:
            _silence.lack_room(output, whole, late)


@inlined
def _drop_oldest(table: Table, output: Output, series: int, cause: int, form: int) -> None:
    at = timeline_of(table, series).first
    pending = table.pending[at]
    if not is_used(pending):
        expired = add_event(output, EXPIRY, cause, pending.time, form, pending.horizon)
        expired.observed = pending.y
        if pending.horizon != OUTCOME:
            expired.expected = forecast_of(table.issued[at]).y_pred
    remove(table, series, at)
