"""A small interval method, and a pattern for a real one. See docs/architecture.md."""

import numpy as np

from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._structs import extended, float_struct, new_struct
from ocp_stream.methods._interface import IntervalRule
from ocp_stream.methods._interval_method import IntervalMethod

# The params and the state have one of these for each level. So has what is noted for later.
PARAMS = float_struct("lr", "each_side")
SHARES = float_struct("below", "above")
STATE = float_struct("longest_lag")  # The state begins with this.


def predict(params, state, forecast, issued, bounds):
    shares, noted = (
        array_at(state, 1, len(bounds), SHARES),
        array_at(issued, 0, len(bounds), SHARES),
    )
    size = abs(forecast.anchor)
    for level in range(len(bounds)):
        noted[level].below, noted[level].above = shares[level].below, shares[level].above
        bounds[level].lower = forecast.anchor - shares[level].below * size
        bounds[level].upper = forecast.anchor + shares[level].above * size
        bounds[level].radius = (bounds[level].upper - bounds[level].lower) / 2 / forecast.unit


def update(params, state, forecast, issued, y, lag):
    levels, own = len(issued) // 2, struct_at(state, 0, STATE)
    own.longest_lag = max(own.longest_lag, lag)
    shares, noted = array_at(state, 1, levels, SHARES), array_at(issued, 0, levels, SHARES)
    error, size = y - forecast.anchor, abs(forecast.anchor)
    for level in range(levels):
        settings, share = array_at(params, 0, levels, PARAMS)[level], shares[level]
        too_low, too_high = -error > noted[level].below * size, error > noted[level].above * size
        share.below = max(0.0, share.below + settings.lr * (too_low - settings.each_side))
        share.above = max(0.0, share.above + settings.lr * (too_high - settings.each_side))


class Proportional(IntervalMethod, name="proportional"):
    """Tracks each side's quantile of the error as a share of the forecast."""

    def __init__(self, alpha=0.05, lr=0.02):
        self.lr = lr
        super().__init__(alpha)

    def _interval_rule(self, alphas, sides):
        levels, count = (len(alphas),), 1 if sides in ("lower", "upper") else 2
        each = [(self.lr, alpha / count) for alpha in alphas]
        params = new_struct(np.dtype([("levels", PARAMS, levels)]), levels=each)
        state = new_struct(extended(STATE, ("levels", SHARES, levels)), levels=(0.1, 0.1))
        issued = np.dtype([("levels", SHARES, levels)])
        return IntervalRule(predict, update, lambda: params, state, issued)
