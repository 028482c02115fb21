"""Which of a series' rows serves a horizon, and what a new row starts from.

A horizon that is only implied gets a row once it has an outcome to learn, or once its series'
windows overlap. Until then the nearest row lends its intervals, so outcomes that lag or stop add no
rows. In a series that began without named horizons, the series' own row is horizon 1.
"""

import math

import numpy as np

from ocp_stream._jit import Array, inlined, kernel
from ocp_stream.engine._pending import first_forecast, is_deferred
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import EVERY_PHASE, LEARNED, NONE, Table, add, find, timeline_of
from ocp_stream.engine._windows import LONGEST_LAG, goes_one_at_a_time
from ocp_stream.methods._intervals import forecast_of
from ocp_stream.records._batch import NO_HORIZON


@inlined
def add_row(
    context: KernelContext, key: Array, hashed: np.uint64, horizon: int, series: int
) -> int:
    """Add a series, or a horizon of one. NONE if no more are allowed."""
    cursor = context.output.cursor[0]
    if cursor.rows_allowed <= 0:
        return NONE
    cursor.rows_allowed -= 1
    row = add(context.table, key, hashed, horizon, series)
    context.table.rows[row].heard_at = cursor.clock
    return row


@kernel
def row_at(table: Table, key: Array, hashed: np.uint64, horizon: int) -> int:
    """`find`, compiled once for all of its callers that are in no hurry."""
    return find(table, key, hashed, horizon)


@kernel
def is_own_first(table: Table, series: int, key: Array, hashed: np.uint64) -> bool:
    """Whether the series' own row is its horizon 1."""
    if timeline_of(table, series).horizons == 0:
        return True
    return table.rows[series].issued > 0 and row_at(table, key, hashed, 1) == NONE


@kernel
def serving(table: Table, series: int, key: Array, hashed: np.uint64, horizon: int) -> int:
    """The row that learns an implied horizon, or NONE if it has none yet."""
    may_be_own = horizon == 1 or goes_one_at_a_time(timeline_of(table, series))
    if may_be_own and is_own_first(table, series, key, hashed):
        return series
    return row_at(table, key, hashed, horizon)


@kernel
def add_awaited_row(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, time: float
) -> None:
    """Give its own row to a forecast with a lent interval, whose outcome has come."""
    table = context.table
    at = first_forecast(table, series, time, False)
    while at != NONE and table.pending[at].time == time:
        pending = table.pending[at]
        horizon, at = pending.horizon, pending.after
        is_outage = horizon > LONGEST_LAG and goes_one_at_a_time(timeline_of(table, series))
        has_row = horizon == table.rows[pending.row].horizon
        if has_row or horizon == NO_HORIZON or is_outage:
            continue
        if serving(table, series, key, hashed, horizon) == NONE:
            row = add_row(context, key, hashed, horizon, series)
            if row != NONE:
                start_row(context, series, row, NONE)
            return  # A record is sure of room for only so many.


@kernel
def start_row(context: KernelContext, series: int, row: int, source: int) -> None:
    """Hand a new row the forecasts that wait at its horizon, and a copy of the row that lent them.

    If none waits it is a copy of `source`, or with NONE starts like a new series.
    """
    table, by_count = context.table, not context.spec.step_seconds
    new, at, has_begun = table.rows[row], timeline_of(table, series).first, False
    new.form = table.rows[series].form
    while at != NONE:
        pending, forecast = table.pending[at], forecast_of(table.issued[at])
        at = pending.after
        if pending.horizon != new.horizon or is_deferred(pending):
            continue
        if not has_begun and forecast.learned > 0:
            _copy(table, series, row, pending.row)
        has_begun, timeline_of(table, series).lent = True, 0
        if forecast.learned <= table.states[row, LEARNED]:
            pending.row, table.late[row].forecast_time = row, pending.time
            # A season in steps is read from the count of forecasts.
            if by_count and forecast.learned == 0:
                forecast.step = new.issued
            new.issued = int(forecast.step) + 1 if by_count else new.issued + 1
    if not has_begun and source != NONE and table.states[source, LEARNED] > 0:
        _copy(table, series, row, source)


@kernel
def _copy(table: Table, series: int, row: int, source: int) -> None:
    """Start a row from another. It is warm only if that is its equal."""
    whole, new = table.rows[series], table.rows[row]
    for i in range(len(table.initial_state)):
        table.states[row, i] = table.states[source, i]
    new.issued = table.rows[source].issued + (max(new.horizon - 1, 0) if source == series else 0)
    new.stride, table.late[row].phases = table.rows[source].stride, EVERY_PHASE
    if source == series and new.horizon <= 1:
        new.misses, new.newest, new.gained = whole.misses, whole.newest, whole.gained
        new.last_gap = whole.last_gap
    else:
        table.late[row].copied, table.late[row].cold_from = True, table.states[row, LEARNED]


@inlined
def outcomes_since_copy(table: Table, row: int) -> float:
    """How many a row has learned, without those of the row that it is a copy of."""
    late = table.late[row]
    return table.states[row, LEARNED] - late["copied"] * late["cold_from"]


@kernel
def nearest_taught(table: Table, series: int, horizon: int) -> int:
    """The row of the next longer horizon that has learned something, or else of the longest.

    If none has, it is the series' own.
    """
    nearest, least, row = series, math.inf, series
    while row != NONE:
        further = float((1 if row == series else table.rows[row].horizon) - horizon)
        distance = further if further >= 0 else 2.0**32 - further
        if outcomes_since_copy(table, row) > 0 and distance <= least:
            nearest, least = row, distance
        row = table.late[row].next_row
    return nearest
