"""The second network's inputs on made-up backtests, worked out by the product's own kernels."""

import functools

import numba
import numpy as np
from numpy.random import Generator

from ocp_stream import PretrainedUP
from ocp_stream._intrinsics import struct_at
from ocp_stream._jit import Array, Floats
from ocp_stream._structs import as_floats, float_count
from ocp_stream.methods import _intervals
from ocp_stream.methods._pretrained import horizons, network, rule, shared
from ocp_stream.methods._pretrained.shared import SHARED
from ocp_stream.methods._pretrained.summary import NOTED_AMONG, SUMMARY
from ocp_stream.methods._spec import IntervalSpec
from training.backtests import Backtest, made_up_backtest
from training.fit import Examples, shuffled

_KEPT = 14  # Of one backtest's forecasts, which are much alike.
_LARGEST_ERROR, _LARGEST_WEIGHT = 1e4, 3
_learn_shared = numba.njit(error_model="numpy")(shared.learn)


def made_up_examples(backtests: int, rng: Generator) -> Examples:
    return shuffled([_examples_of(made_up_backtest(rng), rng) for _ in range(backtests)], rng)


@functools.cache
def _spec(period: int) -> IntervalSpec:
    return IntervalSpec(PretrainedUP(season=period or None, weights=1), (0.05,))


def _examples_of(backtest: Backtest, rng: Generator) -> Examples:
    errors = backtest.y - backtest.y_pred
    # The first windows are the commonest in use, and long backtests have too many of the others.
    seen = (backtest.origins - backtest.origins[0])[:, None] / np.full_like(errors, errors.shape[1])
    share = backtest.is_made * (seen > 0) / (seen + 6)
    is_kept = ~backtest.is_wild & (rng.random(errors.shape) * share.sum() < _KEPT * share)
    inputs, guesses, units = described(backtest, is_kept)
    usual = np.abs(errors[backtest.is_made & ~backtest.is_wild]).sum() / backtest.is_made.sum()
    used = (units > 0) & (usual > 0)
    errors, seen, units = errors[is_kept][used], seen[is_kept][used], units[used]
    # Weighted as for the first network, and for the same reasons.
    weights = np.minimum(units / usual, _LARGEST_WEIGHT) ** (seen / (seen + 3))
    in_units = (errors / units).clip(-_LARGEST_ERROR, _LARGEST_ERROR)
    return Examples(inputs[used], guesses[used], *np.float32([in_units, weights]))


def described(backtest: Backtest, is_kept: Array) -> tuple[Array, Array, Floats]:
    """The network's inputs, guesses and unit for each forecast that is kept."""
    spec, (windows, steps) = _spec(backtest.period), backtest.y.shape
    count = np.count_nonzero(is_kept) + 1  # The last place is for those that are not.
    inputs = np.zeros((count, horizons.NETWORK.inputs), np.float32)
    found = inputs, np.zeros((count, horizons.GUESSES), np.float32), np.zeros(count)
    places = np.where(is_kept, is_kept.cumsum().reshape(windows, steps), count) - 1
    states = np.tile(as_floats(spec.initial_state), (steps, 1))
    issued = np.zeros((windows, steps, float_count(spec.issued)))
    _replay(spec.packed, backtest, states, issued, np.zeros(float_count(SHARED)), places, *found)
    return found[0][:-1], found[1][:-1], found[2][:-1]


@numba.njit(error_model="numpy")
def _replay(
    packed: Floats,
    backtest: Backtest,
    states: Floats,
    issued: Floats,
    common: Floats,
    places: Array,
    inputs: Array,
    guesses: Array,
    units: Floats,
) -> None:
    """Issue each window's forecasts once all outcomes up to its origin are learned."""
    spec, origins = _intervals.unpacked(packed), backtest.origins
    time, counts = origins[0], np.zeros(len(states))
    for window in range(len(origins)):
        while time < origins[window]:
            time += 1
            for earlier in range(window - 1, -1, -1):
                step = time - origins[earlier] - 1
                if step >= len(states):
                    break
                if backtest.is_made[earlier, step]:
                    due, y = issued[earlier, step], backtest.y[earlier, step]
                    noted = _intervals.rule_parts(spec, states[step], due)[1]
                    _learn_shared(common, _intervals.forecast_of(due), noted, y, float(time))
                    _intervals.learn(spec, states[step], due, y)
        for step in np.flatnonzero(backtest.is_made[window]):
            state, due, at = states[step], issued[window, step], places[window, step]
            if backtest.copies and window and not counts[step]:
                state[:], counts[step] = states[step - 1], counts[step - 1] - 1
            y_pred, reach = backtest.y_pred[window, step], backtest.half_width[window, step]
            lower, upper, alone = y_pred - reach, y_pred + reach, _intervals.nothing_shared(state)
            _intervals.issue(spec, state, alone, due, y_pred, lower, upper, counts[step], step + 1)
            counts[step] += 1
            units[at] = _describe(spec, state, due, common, inputs[at], guesses[at])


@numba.njit(error_model="numpy")
def _describe(
    spec: _intervals.CompiledSpec,
    state: Floats,
    issued: Floats,
    common: Floats,
    inputs: Array,
    guesses: Array,
) -> float:
    """The unit, or 0 where the second network would not be asked."""
    series, forecast = struct_at(common, 0, SHARED), _intervals.forecast_of(issued)
    if not horizons.has_others(series):
        return 0.0
    own, noted = _intervals.rule_parts(spec, state, issued)
    alone = rule.ask_network(spec.params, own, forecast, noted, network.new_outputs())
    summary, among = struct_at(own, 0, SUMMARY), struct_at(noted, 0, NOTED_AMONG)
    return horizons.describe(series, summary, forecast, among, alone, inputs, guesses)
