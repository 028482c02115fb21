"""Forecasts and outcomes that the join by id has paired already."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, kernel
from ocp_stream.engine import _events, _silence
from ocp_stream.engine._apply import follow_season
from ocp_stream.engine._events import EXPIRY, add_event, add_notice, reject
from ocp_stream.engine._markers import reject_if_marker
from ocp_stream.engine._overlap import is_old, is_passed_over, reach
from ocp_stream.engine._repeats import backfill, drop_repeat
from ocp_stream.engine._rows import add_row
from ocp_stream.engine._settle import KernelContext, has_same_known, issue, learn, publish
from ocp_stream.engine._table import CHANGED, NONE, find, timeline_of
from ocp_stream.engine._tickets import Slots
from ocp_stream.methods._intervals import forecast_of
from ocp_stream.records._batch import (
    EARLY_OUTCOME,
    FORECAST_EXPIRED,
    NO_HORIZON,
    OUTCOME_EXPIRED,
    REPEAT,
)

_MOMENT = 1e-3  # Requests may share the time of the newest one that an earlier file settled.


@kernel
def take_request(
    context: KernelContext, slots: Slots, series: int, key: Array, hashed: np.uint64, record: Struct
) -> None:
    """Publish a forecast's interval, and keep it in its slot."""
    table, spec, config, output = context
    horizon = int(record.horizon)
    row = series if horizon == NO_HORIZON else find(table, key, hashed, horizon)
    if row == NONE:
        row = add_row(context, key, hashed, horizon, series)
        if row == NONE:
            reject(output, _events.FULL, record)
            return
    entry, late = table.rows[row], table.late[row]
    is_new = is_passed_over(entry, record.time, output.cursor[0].present)
    if record.cause in (_events.ID_MOVED, _events.ID_SETTLED):
        add_notice(output, record.cause, record, horizon)
    if not record.ticket:  # Its id has been settled.
        backfill(context, series, row, record, horizon)
        return
    ticket, issued = slots.tickets[record.slot], slots.issued[record.slot]
    if (
        record.cause == _events.ID_REPEATED
        and ticket.row != NONE
        and has_same_known(context, issued)
    ):
        output.cursor[0].repeated += 1
        publish(context, series, row, issued, math.nan)
        return
    if is_old(entry, record, record.time + _MOMENT) and not is_new:
        backfill(context, series, row, record, horizon)
        return
    _silence.hear(config, output, table.rows[series], record)
    entry.form = record.form
    if spec.step_seconds:
        follow_season(context, row, record)
    if not math.isnan(record.time):
        late.forecast_time = record.time
    step = float(entry.issued)
    if ticket.row == NONE:
        entry.issued += 1
    else:
        step = forecast_of(issued).step
        output.cursor[0].revised += 1
    ticket.row = row
    issue(context, series, row, record, issued, step, horizon)
    publish(context, series, row, issued, math.nan)
    _silence.count_forecast(context, series, config.most_pending_ids)


@kernel
def take_joined(context: KernelContext, slots: Slots, series: int, record: Struct) -> None:
    """Take any other record that has a role. None of them starts a series."""
    table, _, config, output = context
    if record.role == REPEAT:
        drop_repeat(output, record, record.y_pred if record.cause == _events.RESTATED else math.nan)
        if record.cause == _events.ID_SETTLED:
            add_notice(output, _events.ID_SETTLED, record, NO_HORIZON)
    if record.role in (REPEAT, EARLY_OUTCOME):
        return
    row = slots.tickets[record.slot].row if record.ticket and record.slot != NONE else NONE
    if row != NONE:
        slots.tickets[record.slot].row, table.segment_index[series] = NONE, CHANGED
    if record.role == OUTCOME_EXPIRED:
        _expire(context, record, record.cause)
    elif record.role == FORECAST_EXPIRED:
        if row != NONE:
            _expire(context, record, record.cause)
            if record.cause == _events.TOO_MANY_IN_ALL:
                _silence.lack_room(output, table.rows[series], timeline_of(table, series))
    elif row == NONE:
        _expire(context, record, _events.FORECAST_GONE)
    else:
        issued = slots.issued[record.slot]
        whole, y_pred = table.rows[series], forecast_of(issued).y_pred
        if config.rejects_extremes and reject_if_marker(output, whole, record, record.y, y_pred):
            return
        _hear_outcome(context, series, record)
        _silence.count_outcome(context, series)
        reach(table.rows[row], record.time, output.cursor[0].present)
        reach(table.rows[series], record.time, output.cursor[0].present)
        learn(context, series, row, issued, record.y, record.time, table.rows[series].seq)
        publish(context, series, row, issued, record.y)


@kernel
def _hear_outcome(context: KernelContext, series: int, record: Struct) -> None:
    """Outcomes have the time of their forecasts, which must not take the series back."""
    whole = context.table.rows[series]
    time = whole.time
    _silence.hear(context.config, context.output, whole, record)
    whole.time = np.fmax(whole.time, time)


@kernel
def _expire(context: KernelContext, record: Struct, cause: int) -> None:
    expired = add_event(context.output, EXPIRY, cause, record.time, record.form, record.horizon)
    expired.observed, expired.expected = record.y, record.y_pred
