"""The range of a series' outcomes, the usual size of its forecasts, and how errors follow that.

Errors are taken to grow with a power of the forecast's size: 0 if they ignore it, and 1 if they
are in proportion. The power is learned.
"""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined
from ocp_stream.methods._pretrained.errors import TINY
from ocp_stream.methods._pretrained.vectors import clip, exp2, log2, toward

VALUES = np.dtype(
    [
        *((name, "f8") for name in ("last_y", "last_forecast", "low", "high")),
        ("size", "f8"),  # Of the forecasts.
        ("recent_log_size", "f4"),  # Sizes are ratios to that.
        ("log_size_square", "f4"),
        ("power", "f4"),
        ("share_at_low", "f4"),
        ("count", "u1"),  # 0 while only the sizes of errors are given.
        ("had_negative", "u1"),
    ]
)

FIRST_POWER, _LEAST_POWER, _MOST_POWER = 0.5, -0.25, 1.25
_MEMORY, _GLITCH, _MOST_RATIO = 32, 50, 64.0
_CUSHION = 0.03  # A forecast of 0 can still be wrong.
_DAMPING = 0.2


@inlined
def log_size(values: Struct, forecast: float) -> float:
    """Of a forecast's size over the usual one."""
    if values.size == 0:
        return 0.0
    return log2(min((abs(forecast) / values.size + _CUSHION) / (1 + _CUSHION), _MOST_RATIO))


@inlined
def error_factor(values: Struct, log_size: float) -> float:
    return exp2(values.power * log_size)


@inlined
def learn_power(values: Struct, log_size: float, surprise: float, rate: float) -> None:
    """`surprise` is an error's size over the usual one. This is a step of Newton's method."""
    values.log_size_square = toward(values.log_size_square, log_size * log_size, 2 * rate)
    slope = (min(surprise, 5.0) - 1) * log_size / math.log(2)
    power = values.power + clip(rate * slope / (values.log_size_square + _DAMPING), 0.2)
    values.power = min(max(power, _LEAST_POWER), _MOST_POWER)


@inlined
def learn(values: Struct, forecast: float, y: float) -> float:
    """Returns the factor by which the usual error should follow the change in the usual size."""
    if values.count == 0:
        values.low = values.high = y
    at_low = y == values.low and values.count > 0
    values.count = min(values.count + 1, _MEMORY)
    rate, before = 1 / values.count, values.size
    values.share_at_low = toward(values.share_at_low, at_low, rate)
    values.low, values.high = min(values.low, y), max(values.high, y)
    values.last_y, values.last_forecast = y, forecast
    size = min(abs(forecast), _GLITCH * before) if before else abs(forecast)
    values.size += (size - before) * rate
    values.size *= values.size >= TINY
    values.recent_log_size = toward(values.recent_log_size, log_size(values, size), max(0.25, rate))
    if not (before and values.size) or size < abs(forecast):
        return 1.0
    return error_factor(values, log2(values.size / before))


@inlined
def forget(
    values: Struct,
    forecast: float,
    y: float,
    wild: float,
    usual: float,
    since: int,
    is_spoilt: bool,
) -> None:
    """Take out of the range what an error of the size `wild` put there. The rest is ordinary."""
    far = _GLITCH * max(usual, abs(forecast), abs(y))
    above, below = values.high - forecast, forecast - values.low
    if above > far or abs(above - wild) < wild / 2:
        values.high = max(y, values.last_y) + 2 * usual
    if below > far or abs(below - wild) < wild / 2:
        values.low = min(y, values.last_y) - 2 * usual
        # No outcome could be at the low in the meantime.
        unseen = min(since, values.count - 1) / values.count
        values.share_at_low = min(values.share_at_low / (1 - unseen), 1.0)
    if not values.had_negative:
        values.low = max(values.low, 0.0)
    size = max(abs(forecast), abs(values.last_forecast))
    if is_spoilt:
        values.power, values.log_size_square, values.recent_log_size = FIRST_POWER, 0.0, 0.0
    if (is_spoilt and values.size > 2 * size and _MEMORY * values.size > wild) or values.size > far:
        values.size = (abs(forecast) + abs(values.last_forecast)) / 2
