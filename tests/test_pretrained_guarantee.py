"""PretrainedUP's bound, against an opponent who sees each interval, with any network at all."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream import Bands, PretrainedUP
from ocp_stream.methods._pretrained.network import load_weights
from ocp_stream.methods.bounds import pretrained_up_undercoverage
from tests import transcriptions
from tests.networks import constant_weights, random_weights, using

SMALLEST, LARGEST = 0.01, 100.0
# Each takes how far the interval reaches down and up, and gives an error.
MOVES = {
    "just above": lambda down, up, rng: up * 1.001 + 1e-6,
    "just below": lambda down, up, rng: -down * 1.001 - 1e-6,
    "the nearer side": lambda down, up, rng: up + 1e-3 if up < down else -down - 1e-3,
    "exact": lambda down, up, rng: 0.0,
    "random": lambda down, up, rng: LARGEST * rng.uniform(-1, 1) ** 5,
    "lull, then strike": lambda down, up, rng: up + 1e-3 if up < LARGEST / 2 else SMALLEST,
    "wild, then calm": lambda down, up, rng: LARGEST if rng.random() < 0.15 else SMALLEST,
    "below the floor": lambda down, up, rng: -LARGEST if rng.random() < 0.15 else SMALLEST,
}
NETWORKS = {
    "trained": load_weights(1),
    "far too narrow": constant_weights(-16),
    "off centre": constant_weights(-16, centre=-16),
    **{f"random {seed}": random_weights(seed) for seed in range(4)},
}


def excess_and_bound(weights, plan, alpha, sides, delay):
    rng, errors, forecasts, misses = np.random.default_rng(0), [], [], 0
    with using(weights):
        bands = Bands(PretrainedUP(alpha), sides=sides)
        for t, move in enumerate(MOVES[name] for name, steps in plan for _ in range(steps)):
            forecasts.append(y_pred := 50.0 + t % 3)
            interval = bands.predict_one(y_pred, id=t)
            reaches = np.minimum([y_pred - interval.lower, interval.upper - y_pred], 1e9)
            error = move(*reaches, rng)
            errors.append(np.sign(error) * min(max(abs(error), SMALLEST), LARGEST))
            misses += y_pred + errors[-1] not in interval
            if (due := t - delay) >= 0:
                bands.learn_one(forecasts[due], forecasts[due] + errors[due], id=due)
    parts, steps = 2 if sides == "asymmetric" else 1, len(errors)
    bound = pretrained_up_undercoverage(steps, alpha / parts, LARGEST / SMALLEST, delay)
    return misses / steps - alpha, parts * bound


@given(
    st.sampled_from(list(NETWORKS)),
    st.lists(
        st.tuples(st.sampled_from(list(MOVES)), st.integers(500, 1500)), min_size=1, max_size=3
    ),
    st.sampled_from([0.01, 0.05, 0.3, 0.9]),
    st.sampled_from(["auto", "symmetric", "asymmetric", "lower", "upper"]),
    st.sampled_from([0, 0, 1, 5]),
)
def test_any_plan(name, plan, alpha, sides, delay):
    excess, bound = excess_and_bound(NETWORKS[name], plan, alpha, sides, delay)
    assert excess <= bound


@pytest.mark.parametrize("delay", [0, 23])
@pytest.mark.parametrize("name", ["trained", "off centre", "random 3"])
def test_a_long_attack_where_the_bound_is_tight(name, delay):
    plan = [("lull, then strike", 30_000), ("the nearer side", 30_000)]
    excess, bound = excess_and_bound(NETWORKS[name], plan, 0.05, "auto", delay)
    assert excess <= bound < 0.07


@pytest.mark.parametrize("sign", [1, -1])
@pytest.mark.parametrize("name", ["trained", "far too narrow"])
def test_wild_errors_that_would_each_be_taken_back_still_count(name, sign):
    """One in ten is wild, so leaving them all out would miss twice the target."""
    errors = np.where(np.arange(40_000) % 10 == 9, sign * LARGEST, SMALLEST)
    with using(NETWORKS[name]):
        lower, upper = PretrainedUP().learn_many(np.full(len(errors), 50.0), 50 + errors)
    missed = np.mean((50 + errors < lower) | (50 + errors > upper))
    assert (
        missed - 0.05 <= pretrained_up_undercoverage(len(errors), 0.05, LARGEST / SMALLEST) < 0.02
    )


@pytest.mark.parametrize("name", NETWORKS)
def test_a_bad_network_costs_width_and_not_coverage(name):
    y = np.random.default_rng(0).normal(3, 1, 50_000)
    with using(NETWORKS[name]):
        lower, upper = PretrainedUP().learn_many(np.full(len(y), 3.0), y)
    assert np.isfinite(upper - lower).all()
    assert np.mean((lower <= y) & (y <= upper)) >= 0.94


def test_the_bet_alone_carries_the_guarantee():
    """With the network and the stretch both held at their worst, coverage still holds."""
    misses, steps = 0, 20_000
    with using(constant_weights(-16)):
        method = PretrainedUP()
        for y in 1 + np.random.default_rng(0).random(steps):
            method._state["rule"]["levels"]["log_stretch"] = -2
            misses += y not in method.predict_one(0.0)
            method.learn_one(0.0, y)
    assert misses / steps - 0.05 <= pretrained_up_undercoverage(steps, 0.05, 2)


@pytest.mark.parametrize(("alpha", "gaps"), [(0.05, 3), (0.2, 2)])
@pytest.mark.parametrize("log_gap", [0, -4])
def test_the_correction_matches_its_transcription(alpha, gaps, log_gap):
    scores = (1 + np.abs(np.random.default_rng(1).normal(size=900))) * np.repeat([1, 6, 2], 300)
    with using(constant_weights(log_gap)):
        radii = PretrainedUP(alpha).update_many(scores)
    expected = list(transcriptions.pretrained_up(scores.tolist(), alpha, gaps * 2.0**log_gap))
    np.testing.assert_allclose(radii, expected, rtol=1e-4)
