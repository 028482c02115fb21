"""The second network, for a horizon whose series has others to learn from.

It is shown what the first network says from this horizon's errors alone, beside the averages that
all horizons share, and gives the distribution anew. Its inputs are bounded, and free of units.
"""

import math

import numpy as np

from ocp_stream._intrinsics import stack_array, struct_at
from ocp_stream._jit import Array, Struct, inlined
from ocp_stream.methods._pretrained import means, network
from ocp_stream.methods._pretrained.errors import FAST, LAST, MEDIUM, SLOW, TINY
from ocp_stream.methods._pretrained.inputs import compress
from ocp_stream.methods._pretrained.levels import Scales
from ocp_stream.methods._pretrained.network import ABOVE, BELOW
from ocp_stream.methods._pretrained.vectors import clip, exp2, log2, put
from ocp_stream.methods._units import half_width_of

# The three kinds are as in `inputs.py`. What is "own" is of this horizon alone.
_RATIOS = (
    *("times", "errors_a_time", "horizon", "furthest", "own_age", "steps_ahead"),
    *("level", "variation_of_level", "size", "size_by_size", "squared_root", "peak"),
    *("slow_size", "quick_size", "fast_size", "swing", "spread"),
    *("error_move", "forecast_move", "slow_move", "quick_move"),
    *("model_width", "relative_model_width"),
    *("own_width", "own_below", "own_inner_below", "own_inner_above", "own_far_above"),
    *("own_size", "own_fast_size", "own_peak"),
)
_SIGNED = (
    *("bias", "bias_here", "quick_bias", "last_error"),
    *("gap_to_last_outcome", "gap_to_quick_level", "gap_to_slow_level", "gap_to_high"),
    *("own_centre", "own_bias", "own_last_error", "own_gap_to_last_outcome"),
    *("slope", "by_slope", "power", "by_power", "slope_of_level"),
    *("by_own_bias", "by_own_gap", "by_gap", "by_own_size"),
)
_PLAIN = (
    *("further", "last_further", "variance_of_horizons", "relative_level"),
    *("zero_share", "exact_share", "sign", "own_share_at_low", "own_weight", "youth"),
    *("trust_in_own_bias", "trust_in_own_gap", "trust_in_gap", "trust_in_own_size"),
    *("fit_of_own_bias", "fit_of_own_gap", "fit_of_gap", "fit_of_own_size"),
    *("has_bounds", "is_positive"),
)
NAMED = np.dtype([(name, "f4") for name in (*_RATIOS, *_SIGNED, *_PLAIN)])
_SIGNED_AT, _PLAIN_AT = len(_RATIOS), len(_RATIOS) + len(_SIGNED)

#: Its centre weighs this many guesses of the error.
GUESSES = 12
NETWORK = network.Shape(len(NAMED.names or ()), 32, 16, network.OUTPUTS + GUESSES - BELOW)
new_inputs, new_guesses = stack_array(NETWORK.inputs, np.float32), stack_array(GUESSES, np.float32)
new_outputs, evaluate = stack_array(NETWORK.outputs, np.float32), network.evaluator(NETWORK)

#: Real series surprise it a little more often than made-up ones do.
LOG_MARGIN = 0.04

_CUSHION, _MOST_LEVEL = 0.03, 64.0  # Of a forecast's size over the usual one.
_USUAL_SLOPE, _USUAL_POWER, _REACH_PER_SIZE = 0.1, 0.4, 3.0
_EVEN_AGE, _GROWN_UP, _MOST_OCTAVES, _MOST_RATIO, _LARGEST_GUESS = 16, 512, 4.0, 1e3, 8.0


@inlined
def has_others(shared: Struct) -> bool:
    """Whether there have been outcomes at several horizons, and an error."""
    known = means.scaled(shared.means, means.new_scaled())
    return known.size > 0 and shared.nearest < shared.furthest


@inlined
def describe(
    shared: Struct,
    own: Struct,
    forecast: Struct,
    noted: Struct,
    alone: Scales,
    inputs: Array,
    guesses: Array,
) -> float:
    """Write the network's inputs and its guesses, and return their unit, in that of the outcomes.

    `own` is the horizon's summary, and `alone` is what the first network made of it.
    """
    counted, named = shared.means, struct_at(inputs, 0, NAMED)
    known, age = means.scaled(counted, means.new_scaled()), min(own.errors.age, _GROWN_UP)
    named.own_age, named.steps_ahead = age + 1, noted.steps + own.unseen_lag
    named.horizon, named.furthest = max(forecast.horizon, 0.5), max(shared.furthest, 0.5)
    named.has_bounds, named.is_positive = forecast.has_bounds, not counted.had_negative
    _describe_series(named, counted, known)
    unit = max(known.size * exp2(_describe_place(named, counted, known, forecast)), TINY)

    # The more outcomes a horizon has had, the more its own interval sets the unit.
    reach = _describe_shape(named, alone.outputs) * alone.unit * forecast.unit / _REACH_PER_SIZE
    named.own_weight = age / (age + _EVEN_AGE + named.steps_ahead) if own.errors.unit else 0.0
    ratio = min(max(reach / unit, 1 / _MOST_RATIO), _MOST_RATIO)
    unit *= exp2(named.own_weight * clip(log2(ratio), _MOST_OCTAVES))
    per_unit = 1 / unit
    named.own_width, named.size = _bounded(reach * per_unit), known.size * per_unit
    named.level = _bounded(abs(forecast.anchor) * per_unit + 0.1)
    named.model_width = _bounded(half_width_of(forecast) * per_unit) if forecast.has_bounds else 1.0
    named.own_centre = _bounded(alone.centre * _bounded(alone.unit * forecast.unit * per_unit))
    _describe_own(named, own, forecast, noted, per_unit)
    _describe_centres(named, counted, known, forecast, per_unit)
    _describe_hints(named, counted, means.size_hint(known, forecast, noted))
    gap = (counted.last_y - forecast.anchor) / max(noted.unit * forecast.unit, TINY)
    noted.gap_at_origin = _bounded(gap)
    put(guesses, 0, 1.0, named.own_centre, named.own_bias, named.bias_here, named.last_error)
    put(guesses, 5, named.gap_to_last_outcome, named.gap_to_quick_level, named.gap_to_slow_level)
    put(guesses, 8, named.by_own_bias, named.by_own_gap, named.by_gap, named.quick_bias)
    for k in range(GUESSES):
        guesses[k] = clip(guesses[k], _LARGEST_GUESS)
    compress(inputs, _SIGNED_AT, _PLAIN_AT)
    return unit


@inlined
def centre_of(guesses: Array, outputs: Array) -> float:
    """The gaps lie between the weights of the first guesses and those of the rest."""
    centre = 0.0
    for k in range(GUESSES):
        centre += guesses[k] * outputs[k if k < BELOW else k + network.OUTPUTS - BELOW]
    return centre


@inlined
def _bounded(ratio: float) -> float:
    return clip(ratio, _MOST_RATIO)


@inlined
def _describe_series(named: Struct, counted: Struct, known: Struct) -> None:
    """Write the inputs that are the same whatever the forecast."""
    per_size, per_slow = 1 / max(known.size, TINY), 1 / max(known.slow_size, TINY)
    named.times, named.youth = min(counted.times, _GROWN_UP), 1 / math.sqrt(counted.times)
    named.errors_a_time = counted.errors / counted.times
    named.zero_share, named.exact_share = counted.zero_share, counted.exact_share
    named.sign, named.peak = counted.sign, known.peak * per_size
    named.size_by_size = known.size_by_size * per_size
    named.squared_root, named.slow_size = known.squared_root * per_size, known.slow_size * per_size
    named.quick_size, named.fast_size = known.quick_size * per_slow, known.fast_size * per_slow
    named.swing, named.error_move = known.swing * per_slow, known.error_move * per_slow
    named.spread, named.slow_move = known.spread * per_size, known.slow_move * per_size
    named.forecast_move = known.forecast_move * per_size
    named.quick_move = known.quick_move / known.slow_move if known.slow_move else 1.0


@inlined
def _describe_place(named: Struct, counted: Struct, known: Struct, forecast: Struct) -> float:
    """Say how errors vary with the horizon and the forecast, and where this one lies in both.

    Returns the logarithm of the error that this leads one to expect, over the usual one.
    """
    usual = counted.log_horizon
    named.further = further = clip(means.log_horizon(forecast.horizon) - usual, 2 * _MOST_OCTAVES)
    named.last_further = clip(counted.last_log_horizon - usual, _MOST_OCTAVES)
    named.variance_of_horizons = min(max(counted.log_horizon_square - usual * usual, 0.0), 4.0)
    per_variance = 1 / (named.variance_of_horizons + 0.1)
    named.slope = slope = (counted.log_horizon_by_size - usual) * per_variance / math.log(2)
    level = variation = power = named.slope_of_level = 0.0
    if known.forecast:
        ratio = min(abs(forecast.anchor) / known.forecast, _MOST_LEVEL)
        level = log2((ratio + _CUSHION) / (1 + _CUSHION))
        variation = min(max(known.forecast_by_forecast / known.forecast - 1, 0.0), _MOST_RATIO)
        power = clip((known.size_by_forecast / known.size - 1) / (variation + 0.05), 4.0)
        named.slope_of_level = 2 * (counted.log_horizon_by_forecast - usual) * per_variance
    named.relative_level, named.variation_of_level, named.power = level, variation + 0.01, power
    named.by_slope, named.by_power = slope * further, power * level
    expected = further * min(max(_USUAL_SLOPE + slope / 2, -0.3), 0.8) + _USUAL_POWER * level
    named.relative_model_width = 1.0
    if forecast.has_bounds and known.half_width:
        width = min(max(half_width_of(forecast) / known.half_width, 1 / 16), 16.0)
        named.relative_model_width, expected = width, (expected + log2(width)) / 2
    return clip(expected, _MOST_OCTAVES)


@inlined
def _describe_shape(named: Struct, gaps: Array) -> float:
    """Of the first network's distribution. Returns the half-width of its 95% interval."""
    below = gaps[BELOW] + gaps[BELOW + 1] + gaps[BELOW + 2]
    reach = (below + gaps[ABOVE] + gaps[ABOVE + 1] + gaps[ABOVE + 2]) / 2
    named.own_below, named.own_far_above = below / reach, gaps[ABOVE + 3] / reach
    named.own_inner_below, named.own_inner_above = gaps[BELOW] / reach, gaps[ABOVE] / reach
    return reach


@inlined
def _describe_own(
    named: Struct, own: Struct, forecast: Struct, noted: Struct, per_unit: float
) -> None:
    past, seen = own.errors, own.values
    ratio = _bounded(noted.unit * forecast.unit * per_unit) if past.unit else 0.0
    named.own_size = past.sizes[SLOW] * ratio if past.unit else 1.0
    named.own_fast_size, named.own_peak = past.sizes[FAST] or 1.0, past.peak or 1.0
    named.own_bias = _bounded(past.signed[MEDIUM] * ratio)
    named.own_last_error = _bounded(past.signed[LAST] * ratio)
    gap = (seen.last_y - forecast.anchor) * per_unit if seen.count else 0.0
    named.own_gap_to_last_outcome, named.own_share_at_low = _bounded(gap), seen.share_at_low


@inlined
def _describe_hints(named: Struct, counted: Struct, own_size: float) -> None:
    named.trust_in_own_bias = means.trust(counted, means.OWN_BIAS)
    named.trust_in_own_gap = means.trust(counted, means.OWN_GAP)
    named.trust_in_gap = means.trust(counted, means.GAP_AT_ORIGIN)
    named.trust_in_own_size = means.trust(counted, means.OWN_SIZE)
    named.by_own_bias = named.trust_in_own_bias * named.own_bias
    named.by_own_gap = named.trust_in_own_gap * named.own_gap_to_last_outcome
    named.by_gap = named.trust_in_gap * named.gap_to_last_outcome
    named.by_own_size = named.trust_in_own_size * own_size
    products = counted.hint_times_error
    named.fit_of_own_bias = named.trust_in_own_bias * products[means.OWN_BIAS]
    named.fit_of_own_gap = named.trust_in_own_gap * products[means.OWN_GAP]
    named.fit_of_gap = named.trust_in_gap * products[means.GAP_AT_ORIGIN]
    named.fit_of_own_size = named.trust_in_own_size * products[means.OWN_SIZE]


@inlined
def _describe_centres(
    named: Struct, counted: Struct, known: Struct, forecast: Struct, per_unit: float
) -> None:
    """Write the places where the outcome might be expected, less the forecast."""
    gap = counted.last_y - forecast.anchor
    named.gap_to_last_outcome = _bounded(gap * per_unit)
    named.gap_to_quick_level = _bounded((gap + known.quick_level) * per_unit)
    named.gap_to_slow_level = _bounded((gap + known.slow_level) * per_unit)
    named.gap_to_high = _bounded((gap + known.high) * per_unit)
    named.bias, named.quick_bias = known.bias * per_unit, _bounded(known.quick_bias * per_unit)
    named.last_error = _bounded(known.last_error * per_unit)
    covariance = (known.bias_times_log_horizon - known.bias * counted.log_horizon) * per_unit
    named.bias_here = named.bias + named.further * covariance / (named.variance_of_horizons + 0.5)
