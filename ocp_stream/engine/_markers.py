"""Values that stand for a missing one, such as -9999, although nobody has said so.

A marker is far from the other half of its pair, looks like no true value, and comes again. The
first is learned like any wild value, which the methods get over. An unbroken run of one value is
a change, unless that value is a code such as 9999.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream.engine._events import MARKER, Output, reject
from ocp_stream.engine._table import NEW_ROW, UNKNOWN_ERROR, digest

_PARTS = 8  # Of a doubling, in `log_error`.
_ABSURD = round(_PARTS * math.log2(40))  # How far beyond the usual error a marker's must be.
_SMALLEST, _HUGE, _TIMES_THE_OTHER, _LARGER_THAN_ANY_READING = 99.0, 1e5, 1e3, 1e15
_INTEGER_LIMITS = (2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1)
_SMALL_CODES, _SMALLEST_CODE = (99.9, 99.99, 255.0), 999.0
# `odd_value` is a digest, or one value for all codes, with a bit for having been the last record's.
_ANY_CODE, _JUST_NOW = 2**14 + 1, 2**15


def find_markers(records: Array) -> Array:
    """Which of one series' paired records the engine would reject for a marker."""
    found = np.zeros(len(records), bool)
    _find_markers(NEW_ROW.copy(), records, found)
    return found


@compiled
def _find_markers(rows: Array, records: Array, found: Array) -> None:
    for index in range(len(records)):
        record = records[index]
        found[index] = _marker_in(rows[0], record.y, record.y_pred, record.time) != 0


@inlined
def reject_if_marker(
    output: Output, series: Struct, record: Struct, y: float, y_pred: float
) -> bool:
    """Reject a record if the pair that it completes holds a marker, and say whether it did."""
    marker = _marker_in(series, y, y_pred, record.time)
    if marker:
        reject(output, MARKER, record).observed = marker
    return marker != 0


@inlined
def _marker_in(series: Struct, y: float, y_pred: float, time: float) -> float:
    """Whichever of an outcome and its forecast is a marker; 0 if neither is.

    `log_error` follows the larger errors: it rises by up to a doubling, and falls by a part.
    """
    if math.isnan(y - y_pred):
        return 0.0
    usual, before = series.log_error, series.odd_value
    series.odd_value &= _JUST_NOW - 1
    if y == y_pred:
        return 0.0
    error = round(_PARTS * math.log2(abs(y - y_pred)))
    if error > usual + _ABSURD:
        value = y if _looks_false(y, y_pred) else y_pred if y and is_code(abs(y_pred)) else 0.0
        if value and _comes_again(series, before, value, time) and usual != UNKNOWN_ERROR:
            return value
        if value and usual == UNKNOWN_ERROR:
            return 0.0
        if not value and usual != UNKNOWN_ERROR:
            series.odd_value = 0  # The series has true errors of this kind too, then.
    if y:  # The zeros of sparse demand say nothing of how large a sale can be.
        is_first = usual == UNKNOWN_ERROR
        series.log_error = error if is_first else min(max(error, usual - 1), usual + _PARTS)
    return 0.0


@kernel
def _comes_again(series: Struct, before: int, value: float, time: float) -> bool:
    """Note an odd value, and say whether it has come before. A backtest repeats its first time."""
    code = _ANY_CODE if is_code(abs(value)) else digest(value) + 1
    series.odd_value = code + _JUST_NOW
    if before % _JUST_NOW != code:
        series.odd_time = digest(time)
        return False
    is_a_change = before >= _JUST_NOW and code != _ANY_CODE
    return not is_a_change and (math.isnan(time) or digest(time) != series.odd_time)


@kernel
def _looks_false(y: float, y_pred: float) -> bool:
    is_huge = abs(y) >= max(_HUGE, _TIMES_THE_OTHER * abs(y_pred))
    return is_huge or (y <= -_SMALLEST and y_pred >= 0) or y in _SMALL_CODES or is_code(abs(y))


@kernel
def is_code(size: float) -> bool:
    """Whether a number is one that programs write for a missing value: 999.9, 8888, 65535."""
    if size >= _LARGER_THAN_ANY_READING or size in _INTEGER_LIMITS:
        return True
    digits = int(size * 100 + 0.5)
    if size < _SMALLEST_CODE or abs(digits - size * 100) > 1e-7 * digits:
        return False
    while digits % 10 == 0:
        digits //= 10
    last, rest = digits % 10, digits
    while rest % 10 == last:
        rest //= 10
    return rest == 0 and digits >= size and (last == 9 or digits > 1000)
