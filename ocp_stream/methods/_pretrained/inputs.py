"""The network's inputs, in the order that its weights were trained for.

Errors are in the series' unit. A surprise is what the regressions left of an error. Fast, medium
and slow are the rates of moving averages.
"""

import math

import numpy as np

from ocp_stream._jit import Array, inlined
from ocp_stream.methods._pretrained.vectors import log2

#: Positive numbers, of which the network sees the logarithm.
_RATIOS = (
    *("age", "steps_ahead", "exact_run", "peak", "root_mean_square"),
    *("last_size", "fast_size", "medium_size", "slow_size"),
    *("last_surprise", "fast_surprise", "medium_surprise", "typical"),
    *("usual_in_season", "size_a_season_ago", "relative_level", "variation_of_level"),
    *("level", "model_width", "unscaled_size"),
)
#: Numbers of either sign, of which it sees the logarithm of 1 more than the size, with the sign.
_SIGNED = (
    *("last_error", "previous_error", "fast_bias", "medium_bias"),
    *("gap_to_last_outcome", "move_of_forecast", "guess_by_recent", "guess_by_season"),
    *("above_low", "below_high", "first_seasonal", "second_seasonal"),
)
#: Numbers that are small already, and then flags.
_PLAIN = (
    *("sign", "skew", "exact_share", "share_at_low", "season_correlation"),
    *("clustering", "season_fit", "power", "change_of_level"),
    *("weight_of_last_error", "weight_of_gap", "youth"),
    *("has_unit", "has_bounds", "has_forecasts", "is_positive"),
)
NAMED = np.dtype([(name, "f4") for name in (*_RATIOS, *_SIGNED, *_PLAIN)])

SIGNED_AT, PLAIN_AT = len(_RATIOS), len(_RATIOS) + len(_SIGNED)
_LEAST, _MOST = np.float32(2**-7), np.float32(2**10)


@inlined
def compress(inputs: Array, signed_at: int, plain_at: int) -> None:
    """Bound the inputs that may be of any size, and take their logarithms."""
    for k in range(signed_at):
        inputs[k] = log2(min(max(inputs[k], _LEAST), _MOST))
    for k in range(signed_at, plain_at):
        inputs[k] = math.copysign(log2(min(abs(inputs[k]), _MOST) + np.float32(1)), inputs[k])
