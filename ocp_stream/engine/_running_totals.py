"""The outcomes of forecasts that are running totals, whose horizon is the number of their steps.

A pending forecast is told the sum of the outcomes before its own by the one a step before it.
"""

import math

from ocp_stream._jit import inlined
from ocp_stream.engine._pending import OUTCOME, settled_bit
from ocp_stream.engine._table import NONE, Table


@inlined
def begin_total(table: Table, at: int, cutoff: float) -> None:
    """Give a new forecast its sum so far, if the outcomes before its own are known already."""
    pending, before = table.pending[at], table.pending[at].before
    steps, time, total = pending.horizon - 1, pending.time, 0.0
    while steps and before != NONE and not table.pending[before].time <= cutoff:
        other = table.pending[before]
        if other.time < time and other.horizon == steps:
            steps, total = 0, total + other.y
        elif other.time < time and other.horizon == OUTCOME and other.settled & settled_bit(steps):
            steps, time, total = steps - 1, other.time, total + other.y  # That one is judged.
        before = other.before
    pending.earlier = math.nan if steps else total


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
