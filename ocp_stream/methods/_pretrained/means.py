"""Moving averages of the errors at all of a series' horizons, and of its outcomes.

One outcome may settle many horizons. Each of those errors counts in the averages that tell the
horizons apart, but only the first, which looked least far ahead, counts in the others.
"""

import math

import numpy as np

from ocp_stream._intrinsics import array_at, stack_array, struct_at
from ocp_stream._jit import Floats, Struct, inlined, kernel
from ocp_stream._structs import float_struct
from ocp_stream.methods._pretrained.errors import TINY
from ocp_stream.methods._pretrained.summary import BIAS, GAP
from ocp_stream.methods._pretrained.vectors import clip, log2, toward
from ocp_stream.methods._units import half_width_of

#: The averages that are in the outcomes' units. A size is that of an error, and "a by b" is the
#: mean of a when it is weighted by b.
SCALED = float_struct(
    # Over all errors.
    *("size", "bias", "bias_times_log_horizon", "size_by_size", "squared_root", "peak"),
    *("forecast", "size_by_forecast", "forecast_by_forecast", "half_width"),
    # Over the first error of each time. A move is the size of a change from one time to the next.
    *("slow_size", "quick_size", "fast_size", "quick_bias", "swing", "last_error"),
    *("error_move", "forecast_move", "slow_move", "quick_move", "spread"),
    # Of the outcomes, less the last one.
    *("quick_level", "slow_level", "high"),
)
_COUNT = len(SCALED.names or ())
_PLAIN = (
    *("errors", "times", "log_horizon", "log_horizon_square", "last_log_horizon"),
    *("log_horizon_by_size", "log_horizon_by_forecast"),
    *("zero_share", "exact_share", "sign", "had_negative"),
)
#: Hints of an error that were known at its origin: three guesses of it, and one of its size.
HINTS = OWN_BIAS, OWN_GAP, GAP_AT_ORIGIN, OWN_SIZE = range(4)
MEANS = np.dtype(
    [
        ("unit", "f8"),  # The largest of the scaled averages, which are stored as shares of it.
        ("last_y", "f8"),
        ("shares", "f4", (_COUNT,)),
        *((name, "f4") for name in _PLAIN),
        *((name, "f4", (len(HINTS),)) for name in ("hint_times_error", "hint_square")),
    ]
)
_NUMBERS = _COUNT + len(_PLAIN) + 2 * len(HINTS)

# The memories are counted in windows, each as long as the furthest horizon, and then in times.
_SLOW_WINDOWS, _LEAST_SLOW, _MOST_SLOW, _LEAST_QUICK, _MOST_QUICK = 12, 96, 1024, 4, 48
_FAST_RATE, _PEAK_LIVES, _OUTDATED, _NEGLIGIBLE = 0.4, 2, 32, 1e-30
_LARGEST_HINT, _MOST_RATIO = 4.0, 1e3

new_scaled = stack_array(_COUNT, np.float64)


@inlined
def log_horizon(horizon: int) -> float:
    return log2(max(horizon, 0.5))


@inlined
def scaled(means: Struct, room: Floats) -> Struct:
    """The scaled averages in the outcomes' units, written into `room`."""
    for k in range(_COUNT):
        room[k] = means.unit * means.shares[k]
    return struct_at(room, 0, SCALED)


@inlined
def copy(source: Struct, target: Struct) -> None:
    target.unit, target.last_y = source.unit, source.last_y
    numbers = array_at(source.shares, 0, _NUMBERS, np.float32)  # The plain ones follow the shares.
    for k in range(_NUMBERS):
        array_at(target.shares, 0, _NUMBERS, np.float32)[k] = numbers[k]


@kernel
def learn(
    means: Struct, forecast: Struct, noted: Struct, y: float, is_new_time: bool, furthest: int
) -> None:
    room = new_scaled()
    own, error = scaled(means, room), y - forecast.anchor
    if is_new_time or not means.times:
        _learn_time(means, own, forecast, y, furthest)
    means.errors += 1
    means.had_negative = means.had_negative or y < 0 or forecast.y_pred < 0
    _learn_error(means, own, forecast, error, 1 / means.errors)
    if own.size and noted.unit:
        _learn_hints(means, own, forecast, noted, error)
    means.unit = TINY
    for k in range(_COUNT):
        means.unit = max(means.unit, abs(room[k]))
    per_unit = 1 / means.unit
    for k in range(_COUNT):
        share = room[k] * per_unit
        means.shares[k] = share if abs(share) > _NEGLIGIBLE else 0.0


@inlined
def _moved(average: float, x: float, rate: float) -> float:
    return average + (x - average) * rate


@inlined
def _learn_error(means: Struct, own: Struct, forecast: Struct, error: float, rate: float) -> None:
    size, level, ahead = abs(error), abs(forecast.anchor), log_horizon(forecast.horizon)
    means.log_horizon = toward(means.log_horizon, ahead, rate)
    means.log_horizon_square = toward(means.log_horizon_square, ahead * ahead, rate)
    means.exact_share = toward(means.exact_share, error == 0, rate)
    means.sign = toward(means.sign, (error > 0) - (error < 0), rate)
    own.size, own.bias = _moved(own.size, size, rate), _moved(own.bias, error, rate)
    own.bias_times_log_horizon = _moved(own.bias_times_log_horizon, error * ahead, rate)
    own.forecast = _moved(own.forecast, level, rate)
    own.peak = max(own.peak * (1 - rate / _PEAK_LIVES), size)
    if own.peak:  # Roots of ratios are the same in whatever unit the series is measured.
        root = _moved(math.sqrt(own.squared_root / own.peak), math.sqrt(size / own.peak), rate)
        own.squared_root = root * root * own.peak
    if own.size:
        weight = rate * size / own.size
        own.size_by_size = _moved(own.size_by_size, size, weight)
        means.log_horizon_by_size = toward(means.log_horizon_by_size, ahead, weight)
    if own.forecast:
        weight = rate * level / own.forecast
        own.size_by_forecast = _moved(own.size_by_forecast, size, weight)
        own.forecast_by_forecast = _moved(own.forecast_by_forecast, level, weight)
        means.log_horizon_by_forecast = toward(means.log_horizon_by_forecast, ahead, weight)
    if forecast.has_bounds:
        own.half_width = _moved(
            own.half_width, half_width_of(forecast), rate if own.half_width else 1.0
        )


@inlined
def size_hint(own: Struct, forecast: Struct, noted: Struct) -> float:
    """The logarithm of the error that a horizon's own past leads one to expect, over the usual."""
    ratio = min(max(noted.unit * forecast.unit / own.size, 1 / _MOST_RATIO), _MOST_RATIO)
    return clip(log2(ratio), _LARGEST_HINT) if forecast.learned else 0.0


@inlined
def _learn_hints(means: Struct, own: Struct, forecast: Struct, noted: Struct, error: float) -> None:
    """Only all horizons together have enough outcomes to show how far a hint can be trusted."""
    ratio = min(noted.unit * forecast.unit / own.size, _MOST_RATIO)
    signed = clip(error / own.size, _LARGEST_HINT)
    _learn_hint(means, OWN_BIAS, noted.recent[BIAS] * ratio, signed)
    _learn_hint(means, OWN_GAP, noted.recent[GAP] * ratio, signed)
    _learn_hint(means, GAP_AT_ORIGIN, noted.gap_at_origin * ratio, signed)
    _learn_hint(means, OWN_SIZE, size_hint(own, forecast, noted), abs(signed) - 1)


@inlined
def _learn_hint(means: Struct, k: int, hint: float, error: float) -> None:
    hint, rate = clip(hint, _LARGEST_HINT), 1 / means.errors
    means.hint_times_error[k] = toward(means.hint_times_error[k], hint * error, rate)
    means.hint_square[k] = toward(means.hint_square[k], hint * hint, rate)


@inlined
def trust(means: Struct, k: int) -> float:
    """The slope of the error on a hint, which leaves 0 only on evidence."""
    return clip(means.hint_times_error[k] / (means.hint_square[k] + 0.02 + 2 / means.errors), 2.0)


@inlined
def _learn_time(means: Struct, own: Struct, forecast: Struct, y: float, furthest: int) -> None:
    error, move = y - forecast.anchor, y - means.last_y if means.times else 0.0
    quick_memory = min(max(furthest + 1, _LEAST_QUICK), _MOST_QUICK)
    memory = min(max(_SLOW_WINDOWS * furthest, _LEAST_SLOW), _MOST_SLOW)
    if move and _OUTDATED * max(own.quick_size, abs(error)) < own.slow_size:
        memory = quick_memory  # Errors that have shrunk so much would be remembered for too long.
    if means.times >= memory:
        means.errors *= (memory - 1) / means.times
        means.times = memory - 1
    means.times += 1
    slow = 1 / means.times
    quick = max(slow, 1 / quick_memory)
    if means.times > 1:
        rate = 1 / (means.times - 1)
        own.error_move = _moved(own.error_move, abs(error - own.last_error), rate)
        own.forecast_move = _moved(own.forecast_move, abs(move - error + own.last_error), rate)
        own.slow_move = _moved(own.slow_move, abs(move), rate)
        own.quick_move = _moved(own.quick_move, abs(move), max(rate, quick))
        own.spread = _moved(own.spread, abs(move - own.quick_level), rate)
    own.slow_size = _moved(own.slow_size, abs(error), slow)
    own.quick_size = _moved(own.quick_size, abs(error), quick)
    own.fast_size = _moved(own.fast_size, abs(error), max(slow, _FAST_RATE))
    own.quick_bias = _moved(own.quick_bias, error, quick)
    own.swing = _moved(own.swing, abs(own.quick_bias), quick)
    own.quick_level = (own.quick_level - move) * (1 - quick)
    own.slow_level = (own.slow_level - move) * (1 - slow)
    own.high = max((own.high - move) * (1 - 1 / memory), 0.0)
    own.last_error, means.last_y = error, y
    means.zero_share = toward(means.zero_share, y == 0, slow)
    means.last_log_horizon = log_horizon(forecast.horizon)
