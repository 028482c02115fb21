"""Values that stand for a missing one, such as -9999, although nobody has said so.

A marker is far from the other half of its pair, looks like no true value, and comes again. The
first is learned like any wild value, which the methods get over.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream.engine._table import NEW_ROW, UNKNOWN_ERROR, digest

_PARTS = 8  # Of a doubling, in `log_error`.
_ABSURD = round(_PARTS * math.log2(40))  # How far beyond the usual error a marker's must be.
_SMALLEST, _HUGE, _TIMES_THE_OTHER, _LARGER_THAN_ANY_READING = 99.0, 1e5, 1e3, 1e15
_INTEGER_LIMITS = (255.0, 2.0**15 - 1, 2.0**15, 2.0**16 - 1, 2.0**31 - 1, 2.0**31, 2.0**32 - 1)
_ANY_CODE = 2**15  # In place of a digest, since a feed may have several codes.


def find_markers(records: Array) -> Array:
    """Which of one series' paired records the engine would reject for a marker."""
    found = np.zeros(len(records), bool)
    _find_markers(NEW_ROW.copy(), records, found)
    return found


@compiled
def _find_markers(rows: Array, records: Array, found: Array) -> None:
    for index in range(len(records)):
        found[index] = marker_in(rows[0], records[index].y, records[index].y_pred) != 0


@inlined
def marker_in(series: Struct, y: float, y_pred: float) -> float:
    """Whichever of an outcome and its forecast is a marker; 0 if neither is.

    `log_error` follows the larger errors: it rises by up to a doubling, and falls by a part.
    """
    if not abs(y - y_pred) > 0:
        return 0.0
    error, usual = round(_PARTS * math.log2(abs(y - y_pred))), series.log_error
    if error > usual + _ABSURD:
        value = y if _looks_false(y, y_pred) else y_pred if _looks_false(y_pred, y) else 0.0
        if value:
            before = series.odd_value
            series.odd_value = _ANY_CODE if _is_code(abs(value)) else digest(value) + 1
            if usual == UNKNOWN_ERROR:
                return 0.0
            if series.odd_value == before:
                return value
        elif usual != UNKNOWN_ERROR:
            series.odd_value = 0  # The series has true errors of this kind too, then.
    if y:  # The zeros of sparse demand say nothing of how large a sale can be.
        is_first = usual == UNKNOWN_ERROR
        series.log_error = error if is_first else min(max(error, usual - 1), usual + _PARTS)
    return 0.0


@kernel
def _looks_false(value: float, other: float) -> bool:
    is_huge = abs(value) >= max(_HUGE, _TIMES_THE_OTHER * abs(other))
    return is_huge or (value <= -_SMALLEST and other >= 0) or _is_code(abs(value))


@kernel
def _is_code(size: float) -> bool:
    """Whether a number is one that programs write for a missing value: 99.9, 999, 8888, 65535."""
    if size >= _LARGER_THAN_ANY_READING or size in _INTEGER_LIMITS:
        return True
    digits = int(size * 100 + 0.5)
    if size <= _SMALLEST or abs(digits - size * 100) > 1e-7 * digits:
        return False
    while digits % 10 == 0:
        digits //= 10
    last, rest = digits % 10, digits
    while rest % 10 == last:
        rest //= 10
    return rest == 0 and digits >= size and (last == 9 or digits > 1000)
