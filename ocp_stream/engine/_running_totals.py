"""The outcomes of forecasts that are running totals, whose horizon is the number of their steps.

A pending forecast is told the sum of the outcomes before its own by the one a step before it.
"""

import math

from ocp_stream._jit import inlined
from ocp_stream.engine._pending import OUTCOME
from ocp_stream.engine._table import NONE, Table


@inlined
def begin_total(table: Table, at: int, cutoff: float) -> None:
    """Give a new forecast its sum so far, which in a backtest is known already."""
    pending, before = table.pending[at], table.pending[at].before
    pending.earlier = 0.0 if pending.horizon == 1 else math.nan
    while pending.horizon > 1 and before != NONE and table.pending[before].time > cutoff:
        other = table.pending[before]
        if other.horizon == pending.horizon - 1 and other.time < pending.time:
            pending.earlier = other.y
            return
        before = other.before


@inlined
def pass_total_on(table: Table, at: int, total: float) -> None:
    pending = table.pending[at]
    at = next_forecast(table, at, pending.time)
    time = table.pending[at].time if at != NONE else math.nan
    while at != NONE and table.pending[at].time == time:
        following = table.pending[at]
        if following.horizon == pending.horizon + 1 and math.isnan(following.earlier):
            following.earlier = total
        at = following.after


@inlined
def next_forecast(table: Table, at: int, time: float) -> int:
    """The first forecast from `at` on that is for a later time, or NONE."""
    while at != NONE and (table.pending[at].time <= time or table.pending[at].horizon == OUTCOME):
        at = table.pending[at].after
    return at
