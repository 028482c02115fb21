"""Forecasts and outcomes that a series has had before. Nothing is learned from them.

A forecast of a file or a frame gets its interval all the same. On a topic it is a redelivery.
"""

import math

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._events import RESTATED, Output, add_notice, reject
from ocp_stream.engine._ledger import is_same_outcome
from ocp_stream.engine._overlap import was_learned
from ocp_stream.engine._pending import (
    COLD,
    first_forecast,
    has_settled,
    is_deferred,
    outcome_at,
    settled_bit,
)
from ocp_stream.engine._settle import KernelContext, has_same_known, issue, publish
from ocp_stream.engine._table import NONE, Table, timeline_of
from ocp_stream.methods._intervals import IGNORE, CompiledSpec, forecast_of
from ocp_stream.methods._units import half_width_of

_is_same_outcome = inlined(is_same_outcome)


@kernel
def is_same_forecast(spec: CompiledSpec, forecast: Struct, record: Struct) -> bool:
    """Whether a record has the values that an interval was issued for."""
    has_bounds = spec.model_bounds != IGNORE and not math.isnan(record.lower)
    if forecast.y_pred != record.y_pred or (forecast.has_bounds != 0) != has_bounds:
        return False
    middle, reach = (record.lower + record.upper) / 2, (record.upper - record.lower) / 2
    return not has_bounds or (
        forecast.anchor == middle and abs(half_width_of(forecast) - reach) <= 1e-14 * reach
    )


@kernel
def repeated_by(
    context: KernelContext, series: int, record: Struct, horizon: int, or_any: bool
) -> int:
    """The pending forecast that a record repeats at a horizon, `or_any` other; else NONE."""
    table, found = context.table, NONE
    at = first_forecast(table, series, record.time, True)
    while at != NONE and table.pending[at].time == record.time:
        pending = table.pending[at]
        may_be = pending.horizon == horizon or (or_any and found == NONE)
        if may_be and not is_deferred(pending):
            is_same = is_same_forecast(context.spec, forecast_of(table.issued[at]), record)
            found = at if is_same and has_same_known(context, table.issued[at]) else found
        at = pending.after
    return found


@kernel
def is_too_late(
    context: KernelContext, series: int, row: int, record: Struct, horizon: int
) -> bool:
    """Whether a forecast comes after its outcome has been used. `row` may be NONE."""
    table, present = context.table, context.output.cursor[0].present
    if not record.time <= table.rows[series].newest:
        return False
    outcome = outcome_at(table, series, record.time)
    if outcome == NONE:
        is_known = not math.isnan(known_outcome(table, series, record.time))
        return is_known or was_learned(table.rows[series], record, present)
    if not table.pending[outcome].settled:
        return False
    if table.pending[outcome].settled & settled_bit(horizon):
        return True
    if row != NONE and has_settled(table.pending[outcome], horizon, table.rows[row]):
        return True
    if horizon != record.horizon and math.isnan(record.cutoff):
        # Its horizon was another when it first came. Where windows overlap, it may be a new one.
        return record.reading != 0 or timeline_of(table, series).lag_votes >= 0
    other = table.late[series].next_row
    while other != NONE and not was_learned(table.rows[other], record, present):
        other = table.late[other].next_row
    return other != NONE


@kernel
def publish_pending(context: KernelContext, series: int, at: int, y: float) -> None:
    """Publish a pending forecast, whose horizon need not be that of its row."""
    pending = context.table.pending[at]
    publish(context, series, pending.row, context.table.issued[at], y)
    relabel(context.output, pending.horizon, pending.settled == COLD, NONE)
    output = context.output
    output.intervals[output.cursor[0].intervals - len(output.radii)].time = pending.time


@kernel
def publish_again(context: KernelContext, series: int, at: int) -> None:
    """Publish a pending forecast's interval as it first went out."""
    whole, pending = context.table.rows[series], context.table.pending[at]
    context.output.cursor[0].repeated += 1
    publish_pending(context, series, at, math.nan)
    if pending.seq == NONE:
        pending.seq = whole.seq - len(context.output.radii)
    else:
        whole.seq -= len(context.output.radii)
        relabel(context.output, pending.horizon, pending.settled == COLD, pending.seq)


@kernel
def backfill(context: KernelContext, series: int, row: int, record: Struct, horizon: int) -> None:
    """Publish an interval from what is known now. That may include its outcome, so it is cold."""
    table, _, _, output = context
    output.cursor[0].backfilled += 1
    issue(context, series, row, record, output.issued, float(table.rows[row].issued), horizon)
    publish(context, series, row, output.issued, math.nan)
    relabel(output, horizon, True, NONE)


@kernel
def take_twin(
    context: KernelContext, series: int, row: int, record: Struct, at: int, repeats: bool
) -> None:
    """Take a backtest's forecast whose time and horizon are those of one that was just judged."""
    output = context.output
    known = known_outcome(context.table, series, record.time)
    if not record.reading or _restates(record, known):
        drop_repeat(output, record, known)
    if record.reading and repeats and has_same_known(context, context.table.issued[at]):
        output.cursor[0].repeated += 1
        publish_pending(context, series, at, math.nan)
    elif record.reading:
        backfill(context, series, row, record, context.table.pending[at].horizon)


@kernel
def relabel(output: Output, horizon: int, is_cold: bool, seq: int) -> None:
    """Amend the levels that were just published. With a `seq` of NONE they keep their numbers."""
    first = output.cursor[0].intervals - len(output.radii)
    for level in range(len(output.radii)):
        interval = output.intervals[first + level]
        interval.horizon, interval.warm = horizon, interval.warm and not is_cold
        if seq != NONE:
            interval.seq = seq + level


@kernel
def known_outcome(table: Table, series: int, time: float) -> float:
    """The outcome for a time, if it is among the series' pending records; else NaN."""
    at = outcome_at(table, series, time)
    if at == NONE:
        at = first_forecast(table, series, time, True)
    while at != NONE and table.pending[at].time == time:
        pending = table.pending[at]
        if not math.isnan(pending.y):
            return pending.y - pending.earlier if is_deferred(pending) else pending.y
        at = pending.after
    return math.nan


@inlined
def _restates(record: Struct, known: float) -> bool:
    return not (math.isnan(record.y + known) or _is_same_outcome(record.y, known))


@kernel
def drop_repeat(output: Output, record: Struct, known: float) -> None:
    """Count a record as a duplicate, unless its outcome differs from the one that is known."""
    if not _restates(record, known):
        output.cursor[0].duplicates += 1
    else:
        rejection = reject(output, RESTATED, record)
        rejection.observed, rejection.expected = record.y, known
        add_notice(output, RESTATED, record, record.horizon)
