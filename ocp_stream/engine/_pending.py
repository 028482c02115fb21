"""Each series' list of waiting forecasts and outcomes, in order of time and then horizon."""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._table import NONE, Table, timeline_of
from ocp_stream.records._batch import NO_HORIZON

OUTCOME = -2  # In place of a horizon, so that an outcome comes before the forecasts for its time.
COLD = 1  # A forecast whose interval came from a row that knew other horizons.


@inlined
def _is_after(pending: Struct, time: float, horizon: int) -> bool:
    return pending.time > time or (pending.time == time and pending.horizon > horizon)


@kernel
def seek(table: Table, series: int, time: float, horizon: int) -> int:
    """The last pending record that is not after this time and horizon, or NONE."""
    late = timeline_of(table, series)
    at = late.near_outcome if horizon == OUTCOME else late.near_forecast
    if at == NONE:
        at = late.first
    while at != NONE and _is_after(table.pending[at], time, horizon):
        at = table.pending[at].before
    while at != NONE and table.pending[at].after != NONE:
        if _is_after(table.pending[table.pending[at].after], time, horizon):
            break
        at = table.pending[at].after
    return at


@inlined
def holds(table: Table, at: int, time: float, horizon: int) -> bool:
    return at != NONE and table.pending[at].time == time and table.pending[at].horizon == horizon


@inlined
def is_deferred(pending: Struct) -> bool:
    """A forecast whose outcome is known, but may not be learned yet."""
    return pending.horizon != OUTCOME and not math.isnan(pending.y)


@inlined
def is_used(pending: Struct) -> bool:
    """An outcome that has settled a forecast, and is only kept to tell repeats by."""
    return pending.horizon == OUTCOME and pending.settled != 0


@kernel
def outcome_at(table: Table, series: int, time: float) -> int:
    at = seek(table, series, time, OUTCOME)
    return at if holds(table, at, time, OUTCOME) else NONE


@kernel
def first_forecast(table: Table, series: int, time: float, near_forecasts: bool) -> int:
    """Where the forecasts for a time begin, if there are any. The last argument is only a hint."""
    at = seek(table, series, time, NO_HORIZON if near_forecasts else OUTCOME)
    if holds(table, at, time, NO_HORIZON):
        return at
    return timeline_of(table, series).first if at == NONE else table.pending[at].after


@kernel
def awaits_outcome(table: Table, series: int, time: float, near_forecasts: bool) -> bool:
    at = NONE
    if timeline_of(table, series).forecasts:
        at = first_forecast(table, series, time, near_forecasts)
    while at != NONE and table.pending[at].time == time:
        if not is_deferred(table.pending[at]):
            return True
        at = table.pending[at].after
    return False


@kernel
def insert(table: Table, series: int, before: int, time: float, horizon: int) -> int:
    late, counts = timeline_of(table, series), table.counts[0]
    at = counts.free
    if at == NONE:
        at = counts.pending
        counts.pending += 1
    else:
        counts.free = table.pending[at].after
    pending = table.pending[at]
    pending.time, pending.horizon, pending.row = time, horizon, series
    pending.y, pending.settled = math.nan, 0
    pending.before, pending.after = (
        before,
        late.first if before == NONE else table.pending[before].after,
    )
    if before == NONE:
        late.first = at
    else:
        table.pending[before].after = at
    if pending.after != NONE:
        table.pending[pending.after].before = at
    if horizon == OUTCOME:
        late.near_outcome = at
    else:
        late.near_forecast = at
        late.forecasts += 1
    late.pending += 1
    return at


@kernel
def remove(table: Table, series: int, at: int) -> None:
    late, counts = timeline_of(table, series), table.counts[0]
    pending = table.pending[at]
    if pending.before == NONE:
        late.first = pending.after
    else:
        table.pending[pending.before].after = pending.after
    if pending.after != NONE:
        table.pending[pending.after].before = pending.before
    if late.near_forecast == at:
        late.near_forecast = pending.before
    if late.near_outcome == at:
        late.near_outcome = pending.before
    late.pending -= 1
    late.forecasts -= math.isnan(pending.y)
    late.deferred -= is_deferred(pending)
    late.used -= is_used(pending)
    pending.after, counts.free = counts.free, at


@inlined
def settled_bit(horizon: int) -> np.uint64:
    """A horizon's bit in `settled`; 0 if it is too long to have one."""
    place = horizon - NO_HORIZON
    return np.uint64(1) << np.uint64(place) if place < 63 else np.uint64(0)


@inlined
def has_settled(outcome: Struct, horizon: int, row: Struct) -> bool:
    """Whether an outcome has settled the forecast for its time at a horizon, which a row serves."""
    if settled_bit(horizon):
        return outcome.settled & settled_bit(horizon) != 0
    return outcome.settled != 0 and outcome.time <= row.newest


@inlined
def was_settled(table: Table, series: int, row: int, time: float) -> bool:
    """Whether an outcome that is still remembered has settled the row's forecast for a time."""
    if math.isnan(time) or not timeline_of(table, series).used:
        return False
    outcome = outcome_at(table, series, time)
    entry = table.rows[row]
    return outcome != NONE and has_settled(table.pending[outcome], entry.horizon, entry)


@inlined
def is_pending(table: Table, series: int, row: int, time: float) -> bool:
    """Whether the row's forecast for a time is waiting for its outcome."""
    horizon = table.rows[row].horizon
    at = seek(table, series, time, horizon)
    return holds(table, at, time, horizon) and not is_deferred(table.pending[at])
