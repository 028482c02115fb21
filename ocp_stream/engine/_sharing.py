"""What the horizons of a series have in common, and which forecasts may be shown it.

It holds outcomes up to some time. A forecast whose origin is before that time stands alone.
"""

import math

import numpy as np

from ocp_stream._intrinsics import array_at
from ocp_stream._jit import Floats, Struct, inlined, kernel, view
from ocp_stream.engine._calendar import steps_between
from ocp_stream.engine._pending import OUTCOME, is_deferred, seek
from ocp_stream.engine._table import NONE, Table, timeline_of
from ocp_stream.methods import _intervals
from ocp_stream.methods._intervals import CompiledSpec, forecast_of, progress_of
from ocp_stream.records._batch import BY_TIME, NO_HORIZON


@view
def shared_of(table: Table, series: int, is_wanted: bool) -> Floats:
    """The series' shared state. It is empty if it is not wanted, or there is none."""
    at = timeline_of(table, series).shared_at if is_wanted else NONE
    size = 0 if at == NONE else table.shared.shape[1]
    return array_at(table.shared, at * size, size, np.float64)


@inlined
def share(
    table: Table, spec: CompiledSpec, series: int, issued: Floats, y: float, time: float
) -> None:
    """An outcome without a time is not shared, since it may be from after the next origin."""
    is_wanted = forecast_of(issued).horizon != NO_HORIZON and not math.isnan(time)
    _intervals.share(spec, shared_of(table, series, is_wanted), issued, y, time)


@inlined
def comes_before_its_window(table: Table, series: int, record: Struct) -> bool:
    """Whether a paired record is at horizon 0 or 1, and the next must not see its outcome."""
    late = timeline_of(table, series)
    has_others = late.shared_at != NONE and late.horizons > 1
    is_second = late.counts_from_zero and record.horizon == 1
    return (is_second or (has_others and 0 <= record.horizon <= 1)) and not math.isnan(record.time)


@inlined
def goes_by_horizon(late: Struct, record: Struct) -> bool:
    """Whether a record is among the rows of a backtest whose origins only their horizons tell."""
    is_among = not math.isnan(record.y) or (late.lacks_cutoffs and late.deferred > 0)
    return is_among and record.horizon != NO_HORIZON and math.isnan(record.cutoff)


@kernel
def catch_up(table: Table, spec: CompiledSpec, series: int, record: Struct, horizon: int) -> bool:
    """Bring the shared state to a forecast's origin. False if it has passed that already."""
    late, counts = timeline_of(table, series), table.counts[0]
    if late.shared_at == NONE:
        # Most series whose horizon is 1 by implication never have another.
        is_implied = record.horizon == NO_HORIZON and math.isnan(record.cutoff)
        if (is_implied and horizon == 1) or table.shared.shape[1] == 0:
            return False
        late.shared_at, counts.shared = counts.shared, counts.shared + 1
    known, is_paired = progress_of(shared_of(table, series, True)), not math.isnan(record.y)
    if not math.isnan(record.cutoff):
        return known.time <= record.cutoff
    if math.isnan(record.time) or record.role != BY_TIME:
        return not is_paired  # It is made as it comes.
    if not (is_paired or goes_by_horizon(late, record)) and known.time < record.time:
        is_implied = record.horizon == NO_HORIZON
        steps = steps_between(known.time, record.time, late.usual_step, late.weekdays)
        if is_implied or steps >= horizon:
            return True
    unknown, at = first_unknown(table, series, record.time, horizon), late.first
    while at != NONE and table.pending[at].time < unknown:
        pending = table.pending[at]
        if is_deferred(pending):
            share(table, spec, series, table.issued[at], pending.y, pending.time)
        at = pending.after
    return known.time < unknown


@kernel
def first_unknown(table: Table, series: int, time: float, horizon: int) -> float:
    """All before this was known a horizon before a time, by the records' count or by the clock."""
    late, at = timeline_of(table, series), seek(table, series, time, OUTCOME)
    step, horizon = late.step, horizon + late.counts_from_zero
    by_clock = time - max(horizon - 0.5, 0.0) * step if step else -math.inf
    while horizon > 1 and at != NONE and time > by_clock:
        horizon -= table.pending[at].time < time
        time, at = table.pending[at].time, table.pending[at].before
    return max(time, by_clock) if horizon <= 1 else by_clock
