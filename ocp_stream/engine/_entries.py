"""Each series' list of waiting forecasts and outcomes, in order of time and then horizon."""

import math

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._table import NONE, Table

OUTCOME = -2  # In place of a horizon, so that an outcome comes before the forecasts for its time.


@inlined
def _is_after(entry: Struct, time: float, horizon: int) -> bool:
    return entry.time > time or (entry.time == time and entry.horizon > horizon)


@inlined
def seek(table: Table, series: int, time: float, horizon: int) -> int:
    """The last entry that is not after this time and horizon, or NONE."""
    entries, late = table.entries, table.late[series]
    at = late.near_outcome if horizon == OUTCOME else late.near_forecast
    if at == NONE:
        at = late.first
    while at != NONE and _is_after(entries[at], time, horizon):
        at = entries[at].before
    while at != NONE and entries[at].after != NONE:
        if _is_after(entries[entries[at].after], time, horizon):
            break
        at = entries[at].after
    return at


@inlined
def holds(table: Table, at: int, time: float, horizon: int) -> bool:
    return at != NONE and table.entries[at].time == time and table.entries[at].horizon == horizon


@inlined
def is_deferred(entry: Struct) -> bool:
    """A forecast whose outcome is known, but may not be learned yet."""
    return entry.horizon != OUTCOME and not math.isnan(entry.y)


@kernel
def insert(table: Table, series: int, before: int, time: float, horizon: int) -> int:
    entries, late, counts = table.entries, table.late[series], table.counts[0]
    at = counts.free
    if at == NONE:
        at = counts.entries
        counts.entries += 1
    else:
        counts.free = entries[at].after
    entry = entries[at]
    entry.time, entry.horizon, entry.track, entry.y, entry.settled = (
        time,
        horizon,
        series,
        math.nan,
        0,
    )
    entry.before, entry.after = before, late.first if before == NONE else entries[before].after
    if before == NONE:
        late.first = at
    else:
        entries[before].after = at
    if entry.after != NONE:
        entries[entry.after].before = at
    if horizon == OUTCOME:
        late.near_outcome = at
    else:
        late.near_forecast = at
        late.forecasts += 1
    late.entries += 1
    return at


@kernel
def remove(table: Table, series: int, at: int) -> None:
    entries, late, counts = table.entries, table.late[series], table.counts[0]
    entry = entries[at]
    if entry.before == NONE:
        late.first = entry.after
    else:
        entries[entry.before].after = entry.after
    if entry.after != NONE:
        entries[entry.after].before = entry.before
    if late.near_forecast == at:
        late.near_forecast = entry.before
    if late.near_outcome == at:
        late.near_outcome = entry.before
    late.entries -= 1
    late.forecasts -= math.isnan(entry.y)
    late.deferred -= is_deferred(entry)
    late.used -= entry.settled != 0
    entry.after, counts.free = counts.free, at
