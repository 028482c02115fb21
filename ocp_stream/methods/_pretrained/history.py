"""The signed errors of the last steps, at four bits each, and the lag at which they repeat best."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, inlined
from ocp_stream.methods._pretrained.vectors import clip, log2, put

#: The periods of the calendar. One more is the series' own, whether it was given or found.
_LAGS = np.array([4, 7, 12, 24, 48, 52, 96, 168, 0])
_CANDIDATES = len(_LAGS)
HISTORY = np.dtype([("correlations", "i2", (_CANDIDATES,))])

_SHORTEST, _MOST_CYCLES, _ONE = 192, 8, 8000
# A code is a size on a log scale, in two's complement.
_SIZES = [0.0, 0.32, 0.73, 1.25, 1.9, 2.72, 3.75, 5.05]
_VALUES = np.array([*_SIZES, 0.0, *np.negative(_SIZES[:0:-1])])
_CUT_VALUES = _VALUES.clip(-2, 2)


def memory_for(period: int) -> int:
    """In floats."""
    return math.ceil(max(period, _SHORTEST) / 16)


@inlined
def _place_of(codes: Array, step: float) -> int:
    length = 2 * len(codes)
    return min(max(int(step - length * np.floor(step / length)), 0), length - 1)


@inlined
def _code_before(codes: Array, place: int, steps: int) -> int:
    place += 2 * len(codes) * (place < steps) - steps
    return (codes[np.uint64(place >> 1)] >> 4 * (place & 1)) & 15


@inlined
def recall(
    history: Struct, codes: Array, period: int, step: float, ahead: float, age: int, out: Array
) -> tuple[float, float]:
    """Write the error one cycle back, and its mean over the cycles.

    Returns the correlation at that lag, and the mean size. `ahead` steps back are not yet known.
    """
    best, lag = 0, 0
    for k in range(_CANDIDATES):
        candidate, correlation = _LAGS[k] or period, int(history.correlations[k])
        if ahead <= candidate and abs(correlation) > abs(best):
            best, lag = correlation, candidate
    place, known = _place_of(codes, step), min(2 * len(codes), age + ahead - 1)
    cycles, total, sizes = 0, 0.0, 1.0
    while lag and cycles < _MOST_CYCLES and (cycles + 1) * lag <= known:
        cycles += 1
        value = _VALUES[_code_before(codes, place, cycles * lag)]
        total, sizes = total + value, sizes + abs(value)
    last = _VALUES[_code_before(codes, place, lag)] if cycles else 0.0
    put(out, 0, last, total / (cycles + 1))
    return best / _ONE, sizes / (cycles + 1)


@inlined
def learn(history: Struct, codes: Array, period: int, step: float, error: float, age: int) -> None:
    """`error` is in multiples of its usual size."""
    place, rate, cut = _place_of(codes, step), max(1 / 256, 1 / (age + 8)), _ONE * clip(error, 2.0)
    for k in range(_CANDIDATES):
        lag, correlation = _LAGS[k] or period, history.correlations[k]
        if 0 < lag <= 2 * len(codes):
            product = cut * _CUT_VALUES[_code_before(codes, place, lag)]
            history.correlations[k] = np.floor(correlation + (product - correlation) * rate + 0.5)
        else:
            history.correlations[k] = 0
    code = min(int(3 * log2(1 + 0.8 * abs(error)) + 0.5), 7)
    shift = 4 * (place & 1)
    others = codes[place >> 1] & (240 >> shift)
    codes[place >> 1] = others | ((code if error > 0 else -code) & 15) << shift


@inlined
def forget(codes: Array, step: float) -> None:
    """Erase the error of this step, if it is of the largest size."""
    place = _place_of(codes, step)
    if abs(_VALUES[_code_before(codes, place, 0)]) == _VALUES[7]:
        codes[place >> 1] &= 240 >> 4 * (place & 1)
