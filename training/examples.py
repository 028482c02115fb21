"""The first network's inputs on made-up streams, worked out by the product's own kernels."""

import math

import numba
import numpy as np
from numpy.random import Generator

from ocp_stream._jit import Array, Floats
from ocp_stream.methods._interface import FORECAST
from ocp_stream.methods._pretrained import summary
from ocp_stream.methods._pretrained.network import NETWORK
from training.fit import Examples, shuffled
from training.forecasts import Stream, made_up_stream

_KEPT_SHARE, _ALL_KEPT = 0.12, 6
_LARGEST_ERROR, _LARGEST_WEIGHT = 1e4, 3


def made_up_examples(streams: int, rng: Generator) -> Examples:
    return shuffled([_examples_of(made_up_stream(rng), rng) for _ in range(streams)], rng)


def _examples_of(stream: Stream, rng: Generator) -> Examples:
    errors, length = stream.y - stream.y_pred, len(stream.y)
    forecasts = np.zeros(length, FORECAST)
    forecasts["y_pred"] = math.nan if stream.unsigned else stream.y_pred
    forecasts["anchor"], forecasts["step"] = stream.y_pred, np.arange(length)
    forecasts["has_bounds"] = ~np.isnan(stream.half_width)
    forecasts["unit"] = np.nan_to_num(stream.half_width, nan=1.0)
    noted, inputs = np.zeros(length, summary.NOTED), np.zeros((length, NETWORK.inputs), np.float32)
    setup, state = summary.new_summary(stream.period, timed=False)
    own, memory = state["summary"], state["memory"][0]
    _replay(setup, own, memory, forecasts, stream.y, stream.lags, noted, inputs)
    units = noted["unit"] * forecasts["unit"]
    # Neighbours in a long series are much alike, so fewer of them are kept.
    share = np.maximum(_KEPT_SHARE, _ALL_KEPT / (forecasts["learned"] + stream.lags / 4 + 1))
    kept = (units > 0) & (rng.random(length) < share) & errors.any()
    in_units = (errors[kept] / units[kept]).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    # The loss counts as it would in the series' own score, unless the unit is far too large.
    weights = np.minimum(units[kept] / np.abs(errors).mean(), _LARGEST_WEIGHT)
    # While a series is young, that would favour the cases in which its unit was too large.
    weights **= 1 - 1 / (1 + forecasts["learned"][kept] / 4)
    return Examples(inputs[kept], noted["guesses"][kept], *np.float32([in_units, weights]))


@numba.njit(error_model="numpy")
def _replay(
    setup: Array,
    state: Array,
    memory: Floats,
    forecasts: Array,
    y: Floats,
    lags: Array,
    noted: Array,
    inputs: Array,
) -> None:
    learned = 0
    for t in range(len(y)):
        while learned < t - lags[t]:
            due, lag = forecasts[learned], learned - forecasts[learned].learned
            summary.learn(setup[0], state[0], memory, due, noted[learned], y[learned], lag)
            learned += 1
        forecasts[t].learned = learned
        summary.describe(setup[0], state[0], memory, forecasts[t], noted[t], inputs[t], 1)
