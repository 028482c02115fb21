"""Times and values that cannot be true, and so make a record an error.

Only what is certain is rejected here. The rest does no lasting harm: the methods get over a wild
value, and `_overlap.come_back` over a time that was too late.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream._time import is_moment
from ocp_stream._time_forms import KIND
from ocp_stream.engine._overlap import LEAP, OVER_A_YEAR, follows_a_rejected_time
from ocp_stream.engine._table import CHANGED, NEW_ROW, NONE, UNKNOWN_SIZE, Table, digest

_is_moment = inlined(is_moment)
_NEIGHBOURS = 16
# A count of steps is absurd if it is both so many times the last, and so many steps after it.
_TIMES_THE_COUNT, _STEPS_AHEAD = 100, 1000
# How many times its series' usual size a value must be: one like 9999, and any other.
_TIMES_FOR_A_CODE, _TIMES_FOR_ANY, _SMALLEST_OF_ANY = 6, 5000, 1e5
_INTEGER_LIMITS = (2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1)
_LARGER_THAN_ANY_READING = 1e15
_PARTS = 8  # Of a doubling, in `log_size`. It rises by a doubling at most, and falls by a part.


@inlined
def is_far_ahead(table: Table, series: int, record: Struct, future: float) -> bool:
    """Whether an outcome is dated far beyond both the present and its series."""
    if math.isnan(record.y):
        return False
    if series == NONE or math.isnan(table.rows[series].newest):
        return record.time > future
    whole = table.rows[series]
    leap = record.time - whole.newest
    if record.time > future and leap > OVER_A_YEAR:
        return True
    return (
        record.time > _TIMES_THE_COUNT * abs(whole.newest)
        and leap > _STEPS_AHEAD * whole.last_gap
        and not _is_moment(whole.newest, whole.form & KIND)
    )


@kernel
def stands_alone(
    table: Table, series: int, records: Array, hashes: Array, chosen: Array, at: int, future: float
) -> bool:
    """Whether nothing bears out the time of `chosen[at]`, an outcome that is far ahead.

    After a true gap its series goes on from there, and made-up input may all lie in the future.
    """
    index = chosen[at]
    time, newest = records[index].time, math.nan if series == NONE else table.rows[series].newest
    near = OVER_A_YEAR if math.isnan(newest) else (time - newest) / LEAP
    if math.isnan(newest) and not _is_among_the_present(records, index, future):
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


def find_markers(records: Array) -> Array:
    """Which of one series' records the engine would reject for a marker."""
    found = np.zeros(len(records), bool)
    _find_markers(NEW_ROW.copy(), records, found)
    return found


@compiled
def _find_markers(rows: Array, records: Array, found: Array) -> None:
    for index in range(len(records)):
        found[index] = marker_in(rows[0], records[index]) != 0


@inlined
def marker_in(series: Struct, record: Struct) -> float:
    """A record's outcome or forecast, if that is absurd and the same as the last that was; else 0.

    Both are measured by `log_size`, which follows the larger ones of the series' outcomes.
    """
    known = series.log_size
    usual = 0.0 if known == UNKNOWN_SIZE else 2.0 ** (known / _PARTS)
    for value in (record.y, record.y_pred):
        stands_out = abs(value) > _TIMES_FOR_A_CODE * usual or (
            value < 0 and not series.was_negative
        )
        if stands_out and _is_marker(series, value, usual):
            return value
    if abs(record.y) > 0 and (usual or series.odd_value != digest(record.y) + 1):
        size = round(_PARTS * math.log2(abs(record.y)))
        series.log_size = min(max(size, known - 1), known + _PARTS) if usual else size
    return 0.0


@kernel
def _is_marker(series: Struct, value: float, usual: float) -> bool:
    size = abs(value)
    if _is_code(size) or (usual > 0 and size > max(_TIMES_FOR_ANY * usual, _SMALLEST_OF_ANY)):
        before, series.odd_value = series.odd_value, digest(value) + 1
        return series.odd_value == before and usual > 0
    series.was_negative |= value < 0
    if usual > 0:
        series.odd_value = 0  # The series has other odd values too, then.
    return False


@kernel
def _is_code(size: float) -> bool:
    """Whether a number is one that programs write for a missing value: 99.9, 999, 8888, 65535."""
    if size >= _LARGER_THAN_ANY_READING or size in _INTEGER_LIMITS:
        return True
    digits = int(size * 100 + 0.5)
    if size < 99 or abs(digits - size * 100) > 1e-7 * digits:
        return False
    while digits % 10 == 0:
        digits //= 10
    last, rest = digits % 10, digits
    while rest % 10 == last:
        rest //= 10
    return rest == 0 and digits >= size and (last == 9 or digits > 1000)
