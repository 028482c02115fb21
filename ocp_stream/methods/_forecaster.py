"""The forecast for a series that has none: one step ahead, from its own values, in fixed memory.

It is a blend of simple guesses, each weighted by its recent mean error. Three are smoothed values.
The others are the value of one season ago, plus the last or the usual difference from that.
"""

import math

import numba
import numpy as np

from ocp_stream._intrinsics import struct_at
from ocp_stream._jit import Array, Floats, Struct, address_of, inlined, kernel
from ocp_stream._structs import float_struct

_SMOOTHING_RATES, _DIFFERENCE_RATES = (1.0, 0.3, 0.05), (1.0, 0.1)
_SEASONS = (1, 4, 7, 12, 24, 48, 52, 96, 168, 288)  # In steps. That of 1 follows a trend.
_SMOOTHERS, _HISTORY = len(_SMOOTHING_RATES), max(_SEASONS)
_GUESSES = _SMOOTHERS + len(_SEASONS) * len(_DIFFERENCE_RATES)
_ERROR_RATE, _SHARPNESS, _FEWEST_ERRORS = 0.01, 6, 3
_CLEARLY_BETTER, _LEASH = 0.9, 3.0
_WILD, _PEAK_FADES, _FIRST_VALUES, _LONGEST_BURST = 10.0, 0.999, 3, 12
_SAME_STEP, _MOST_VOTES, _MOST_STEPS = 0.25, 16, 2.0**52

#: A new series has 0 throughout. The first guess is the last value.
FORECASTER = float_struct(
    *("values", "time", "step", "step_votes", "place"),
    *("peak_error", "had_negative"),
    *("burst", "last_wild"),  # How many wild values have come in a row, and the last of them.
    *("former", "former_limit"),  # The level that a long burst left, and how near counts as back.
    offsets=_GUESSES,  # A smoothed value, or a difference from the value of a season ago.
    errors=_GUESSES,
    counts=_GUESSES,
    history=_HISTORY,  # By place, with NaN for a step that had no value.
)


def addresses() -> Array:
    """Of `forecast`, `is_repeat` and `learn`, which are compiled if need be."""
    floats, number = numba.float64[::1], numba.float64
    return np.array(
        [
            address_of(forecast, number, floats, number),
            address_of(is_repeat, numba.int64, floats, number, number),
            address_of(learn, numba.void, floats, number, number),
        ]
    )


@inlined
def forecast(state: Floats, time: float) -> float:
    """The next value, or NaN before the first. Its `time` may be NaN."""
    own = struct_at(state, 0, FORECASTER)
    if own.burst > 1:
        return own.last_wild
    return _blend(own, _steps_to(own, time)) if own.values else math.nan


@inlined
def is_repeat(state: Floats, y: float, time: float) -> int:
    """Whether the series has lately had this value for this time."""
    own = struct_at(state, 0, FORECASTER)
    if not (own.values and time <= own.time):
        return 0
    steps = 0 if time == own.time else _steps_to(own, time)
    return int(-_HISTORY < steps <= 0 and own.history[_place(own, steps)] == y)


@inlined
def learn(state: Floats, y: float, time: float) -> None:
    """Take the next value. Wild ones are left out, until so many in a row start a new series.

    So does a return to the level before them, or their errors would long outweigh the usual ones.
    """
    own = struct_at(state, 0, FORECASTER)
    steps = _steps_to(own, time)
    if abs(y - own.former) < own.former_limit:
        own.peak_error, own.former_limit = own.former_limit, 0.0
        own.values = 0
    expected = _blend(own, steps) if own.values else y
    error = abs(y - expected)
    limit = own.peak_error if own.burst else _WILD * own.peak_error
    is_wild = own.values >= _FIRST_VALUES and error > 0 and error >= limit
    _follow_time(own, time)
    if is_wild and own.burst < _LONGEST_BURST:
        # The limit rises once for each burst, so that those which keep coming are learned.
        own.burst, own.last_wild, own.peak_error = own.burst + 1, y, limit or error
        _remember(own, steps, math.nan)
        return
    if is_wild and (own.values > _HISTORY or not own.former_limit):
        own.former, own.former_limit = expected, own.peak_error
    if is_wild or not own.values:
        _start(own)
    if own.values >= _FIRST_VALUES:
        own.peak_error = max(own.peak_error * _PEAK_FADES, error)
    own.values, own.burst = own.values + 1, 0
    own.had_negative = own.had_negative or y < 0
    if own.values > _FIRST_VALUES:
        _teach_guesses(own, steps, y)
        _remember(own, steps, y)
    else:
        _take_first_value(own, steps, y)


@inlined
def _steps_to(own: Struct, time: float) -> int:
    """From the last value. A gap skips steps and an earlier time goes back, so seasons stay put."""
    steps = (time - own.time) / own.step
    return (round(steps) or 1) if abs(steps) < _MOST_STEPS else 1


@inlined
def _follow_time(own: Struct, time: float) -> None:
    """The step is the gap that most recent ones are like."""
    gap, own.time = time - own.time if own.values else math.nan, time
    if abs(gap - own.step) < _SAME_STEP * own.step:
        own.step_votes = min(own.step_votes + 1, _MOST_VOTES)
        own.step += (gap - own.step) / _MOST_VOTES
    elif gap > 0 and own.step_votes:
        own.step_votes -= 1
    elif gap > 0:
        own.step = gap


@inlined
def _place(own: Struct, steps: int) -> int:
    return (int(own.place) + steps) % _HISTORY


@kernel
def _base(own: Struct, guess: int, steps: int) -> float:
    """What a guess adds its offset to; NaN if the series had no value a season ago."""
    if guess < _SMOOTHERS:
        return 0.0
    season = _SEASONS[(guess - _SMOOTHERS) // len(_DIFFERENCE_RATES)]
    return own.history[_place(own, steps - season)] if steps <= season else math.nan


@kernel
def _blend(own: Struct, steps: int) -> float:
    last, last_error = own.offsets[0], own.errors[0]
    least, total, weights = math.inf, 0.0, 0.0
    for guess in range(_GUESSES):
        away, error = _base(own, guess, steps) + own.offsets[guess] - last, own.errors[guess]
        if math.isnan(away) or own.counts[guess] < _FEWEST_ERRORS:
            continue
        if error > _CLEARLY_BETTER * last_error:  # Or a jump would echo a season later.
            away = min(max(away, -_LEASH * last_error), _LEASH * last_error)
        # Weights are relative to the best guess so far, which keeps them in range.
        if error < least:
            shrink, least = (error / least) ** _SHARPNESS, error
            total, weights = total * shrink, weights * shrink
        weight = 1.0 if error == least else (least / error) ** _SHARPNESS
        total, weights = total + weight * away, weights + weight
    blend = last + total / weights if weights else last
    return blend if own.had_negative else max(blend, 0.0)


@inlined
def _teach_guesses(own: Struct, steps: int, y: float) -> None:
    last_error = own.errors[0]
    for guess in range(_GUESSES):
        miss = y - _base(own, guess, steps) - own.offsets[guess]
        if math.isnan(miss):
            continue
        own.counts[guess] = count = own.counts[guess] + 1
        if count == 1:  # A guess that joins later begins as the equal of the last value.
            own.errors[guess] = last_error or abs(miss)
        own.errors[guess] += (abs(miss) - own.errors[guess]) * max(_ERROR_RATE, 1 / (count + 1))
        if guess < _SMOOTHERS:
            rate = max(_SMOOTHING_RATES[guess], 1 / (count + 1))
        else:
            rate = max(_DIFFERENCE_RATES[(guess - _SMOOTHERS) % len(_DIFFERENCE_RATES)], 1 / count)
        own.offsets[guess] += miss * rate
    own.offsets[0] = y  # Exactly, so that a constant series has no errors.


@kernel
def _remember(own: Struct, steps: int, y: float) -> None:
    for skipped in range(1, min(steps, _HISTORY + 1)):
        own.history[_place(own, skipped)] = math.nan
    own.place = _place(own, steps)
    own.history[int(own.place)] = y


@inlined
def _start(own: Struct) -> None:
    own.values = 0
    for guess in range(_GUESSES):
        own.offsets[guess] = own.errors[guess] = own.counts[guess] = 0
    for place in range(_HISTORY):
        own.history[place] = math.nan


@inlined
def _take_first_value(own: Struct, steps: int, y: float) -> None:
    """Any of the first three may be wild, so the guesses start from their median."""
    one, other = own.offsets[0], own.offsets[1]
    own.offsets[0], own.offsets[1] = y, one
    if own.values == _FIRST_VALUES:
        low, high = min(one, other, y), max(one, other, y)
        median = max(min(one, other), min(max(one, other), y))
        # Three values often lie close together by chance.
        usual = _WILD * min(median - low, high - median)
        own.peak_error = max(own.peak_error, min(usual, high - low))
        for guess in range(_SMOOTHERS):
            own.offsets[guess] = median
        if high - low > _WILD * own.peak_error:
            _remember(own, 2 * _HISTORY, median)  # So long a gap wipes out the wild one.
            return
        own.offsets[0] = y
    _remember(own, steps, y)
