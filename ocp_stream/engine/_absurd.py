"""Times and values that cannot be true, and so make a record an error.

Only what is certain is rejected here. The rest does no lasting harm: the methods get over a wild
value, and `_overlap.come_back` over a time that was too late.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream._time import is_moment
from ocp_stream._time_forms import KIND
from ocp_stream.engine._overlap import LEAP, OVER_A_YEAR, REJECTED_TIME
from ocp_stream.engine._table import CHANGED, NEW_ROW, NONE, Table

_is_moment = inlined(is_moment)
_NEIGHBOURS = 16
# A count of steps is absurd if it is both so many times the last, and so many steps after it.
_TIMES_THE_COUNT, _STEPS_AHEAD = 100, 1000
# How many times its series' usual size a value must be: one like 9999, and any other.
_TIMES_FOR_A_CODE, _TIMES_FOR_ANY, _SMALLEST_OF_ANY = 6, 5000, 1e5
_INTEGER_LIMITS = (2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1)
_LARGER_THAN_ANY_READING = 1e15
_SIZE_RISE, _SIZE_FALL, _SIZE_RANGE = 2.0, 0.9, 1e30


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
        and leap > _STEPS_AHEAD * (whole.newest - whole.earlier)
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
    whole = table.rows[series]
    if whole.aside_kind == REJECTED_TIME and 0 < time - whole.aside < near:
        return False
    whole.aside, whole.aside_kind, table.segment_index[series] = time, REJECTED_TIME, CHANGED
    return True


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
        found[index] = holds_marker(rows[0], records[index])


@inlined
def holds_marker(series: Struct, record: Struct) -> bool:
    """Whether a record's outcome or forecast is absurd, and the same as the last value that was.

    Both are measured by `usual_size`, which follows the larger ones of the series' outcomes.
    """
    if _is_marker(series, record.y) or _is_marker(series, record.y_pred):
        return True
    size, usual = abs(record.y), float(series.usual_size)
    if size > 0 and record.y != series.odd_value and not usual:
        series.usual_size = min(max(size, 1 / _SIZE_RANGE), _SIZE_RANGE)
    elif size > 0:
        series.usual_size = min(max(size, _SIZE_FALL * usual), _SIZE_RISE * usual, _SIZE_RANGE)
    return False


@inlined
def _is_marker(series: Struct, value: float) -> bool:
    size, usual = abs(value), float(series.usual_size)
    if not (size > _TIMES_FOR_A_CODE * usual or (value < 0 and not series.was_negative)):
        return False
    if _is_code(size) or (usual > 0 and size > max(_TIMES_FOR_ANY * usual, _SMALLEST_OF_ANY)):
        has_come_before, series.odd_value = value == series.odd_value, value
        return has_come_before and usual > 0
    series.was_negative |= value < 0
    if 0 < series.odd_value / value < _TIMES_FOR_A_CODE:
        series.odd_value = 0.0  # The series does come near it, then.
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
