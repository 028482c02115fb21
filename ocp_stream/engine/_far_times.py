"""Outcomes whose time is too far ahead to be true.

Only what is certain is rejected. A series gets over other wrong times, as `_overlap.py` describes.
"""

import math

from ocp_stream._jit import Array, Struct, inlined, kernel
from ocp_stream._time import is_moment
from ocp_stream._time_forms import KIND
from ocp_stream.engine._overlap import LEAP, OVER_A_YEAR, follows_a_rejected_time
from ocp_stream.engine._table import CHANGED, NONE, Table

is_dated = inlined(is_moment)
_NEIGHBOURS = 16
# A count of steps is absurd if it is both so many times the last, and so many steps after it.
_TIMES_THE_COUNT, _STEPS_AHEAD = 100, 1000
_FEWEST_STEPS = 10  # Before which a series' step is not known well enough for that.


@inlined
def is_far_ahead(table: Table, series: int, record: Struct, present: float) -> bool:
    """Whether an outcome is dated far beyond both the present and its series."""
    if math.isnan(record.y):
        return False
    is_in_future = record.time > present + OVER_A_YEAR
    if series == NONE or math.isnan(table.rows[series].newest):
        return is_in_future
    whole = table.rows[series]
    leap = record.time - whole.newest
    if is_in_future and leap > OVER_A_YEAR:
        return not leap <= 2 * whole.last_gap < math.inf
    return (
        whole.seq >= _FEWEST_STEPS
        and record.time > _TIMES_THE_COUNT * abs(whole.newest)
        and leap > _STEPS_AHEAD * whole.last_gap
        and not is_dated(whole.newest, whole.form & KIND)
    )


@kernel
def stands_alone(
    table: Table, series: int, records: Array, hashes: Array, chosen: Array, at: int, present: float
) -> bool:
    """Whether nothing bears out the time of `chosen[at]`, an outcome that is far ahead.

    After a true gap its series goes on from there, and made-up input may all lie in the future.
    """
    index = chosen[at]
    time, newest = records[index].time, math.nan if series == NONE else table.rows[series].newest
    near = OVER_A_YEAR if math.isnan(newest) else (time - newest) / LEAP
    if math.isnan(newest) and not _is_among_the_present(records, index, present + OVER_A_YEAR):
        return False
    for place in range(at + 1, len(chosen)):
        later, is_own = records[chosen[place]], hashes[chosen[place]] == hashes[index]
        if is_own and not math.isnan(later.y) and abs(later.time - time) > 0:
            if 0 < later.time - time < near:
                return False
            break
    if series == NONE:
        return True
    table.segment_index[series] = CHANGED
    return not follows_a_rejected_time(table.rows[series], time)


@inlined
def _is_among_the_present(records: Array, index: int, future: float) -> bool:
    votes = 1  # To cancel its own.
    for other in range(max(index - _NEIGHBOURS, 0), min(index + _NEIGHBOURS + 1, len(records))):
        votes += int(records[other].time <= future) - int(records[other].time > future)
    return votes > 0
