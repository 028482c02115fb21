"""The guarantees, against an opponent who sees each radius before choosing the score."""

import collections

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from ocp_stream import KT, OSD, UPOCP, AdaptiveUP
from ocp_stream.methods import _adaptive_up, bounds

SMALLEST = 1e-3
MOVES = {
    "barely miss": lambda radius, most, rng: radius * 1.0001 + 1e-9,
    "barely cover": lambda radius, most, rng: radius,
    "largest": lambda radius, most, rng: most,
    "smallest": lambda radius, most, rng: 0,
    "random": lambda radius, most, rng: most * rng.random() ** 4,
    "lull, then strike": lambda radius, most, rng: radius * 1.01 if radius < most / 2 else 0,
}
plans = st.lists(
    st.tuples(st.sampled_from(list(MOVES)), st.integers(1, 1500)), min_size=1, max_size=5
)
alphas = st.sampled_from([0.01, 0.05, 0.2, 0.5, 0.9])
ceilings = st.sampled_from([0.01, 1.0, 1000.0])
growths = st.sampled_from([0, 0.5, 2])


def play(method, plan, ceiling, growth=0, delay=0):
    rng, radii, scores, waiting = np.random.default_rng(0), [], [], collections.deque()
    for move in [MOVES[name] for name, steps in plan for _ in range(steps)]:
        t = len(scores) + 1
        radii.append(method.predict_one(0.0, id=t).upper if delay else method.radius)
        most = ceiling * t**growth
        scores.append(min(max(move(radii[-1], most, rng), SMALLEST), most))
        waiting.append((t if delay else None, scores[-1]))
        if len(waiting) > delay:
            id, score = waiting.popleft()
            method.learn_one(0.0, score, id=id)
    return np.array(scores), np.array(radii)


@given(plans, alphas, ceilings, growths)
def test_miscoverage_of_the_papers_methods(plan, alpha, ceiling, growth):
    for method, bound, setting in (
        (UPOCP(alpha), bounds.up_miscoverage, alpha),
        (KT(alpha), bounds.kt_miscoverage, alpha),
        (OSD(alpha, lr=0.3), bounds.osd_miscoverage, 0.3),
    ):
        scores, radii = play(method, plan, ceiling, growth)
        assert abs(np.mean(scores > radii) - alpha) <= bound(len(scores), setting, ceiling, growth)


@given(plans, alphas, ceilings)
def test_regret_of_up(plan, alpha, ceiling):
    scores, radii = play(UPOCP(alpha), plan, ceiling)

    def loss(radius):
        return np.maximum((1 - alpha) * (scores - radius), alpha * (radius - scores)).sum()

    for fixed in (0.0, 1e-4, *np.quantile(scores, [0.1, 1 - alpha, 1]).tolist()):
        assert loss(radii) - loss(fixed) <= bounds.up_regret(len(scores), alpha, fixed) + 1e-9


def assert_adaptive_up_bound(plan, alpha, ceiling, delay):
    scores, radii = play(AdaptiveUP(alpha), plan, ceiling, delay=delay)
    bound = bounds.adaptive_up_undercoverage(len(scores), alpha, scores.max() / scores.min(), delay)
    assert np.mean(scores > radii) - alpha <= bound


@given(plans, alphas, ceilings, st.sampled_from([0, 0, 1, 5]))
def test_undercoverage_of_adaptive_up(plan, alpha, ceiling, delay):
    assert_adaptive_up_bound(plan, alpha, ceiling, delay)


@pytest.mark.parametrize("delay", [0, 23])
def test_adaptive_up_on_a_long_attack_where_the_bound_is_tight(delay):
    assert bounds.adaptive_up_undercoverage(100_000, 0.05, 1e6, delay) < 0.05
    assert_adaptive_up_bound([("lull, then strike", 100_000)], 0.05, 1000.0, delay)


def test_the_bet_alone_carries_the_guarantee():
    """With the forecast of the quantile held at its worst, coverage still holds."""
    method, misses, steps = AdaptiveUP(), 0, 20_000
    for score in 1 + np.random.default_rng(0).random(steps):
        method._state["state"]["level"] = _adaptive_up.LOWEST_LEVEL
        misses += score > method._move_to(0.0)
        method.update(score)
    assert misses / steps - 0.05 <= bounds.adaptive_up_undercoverage(steps, 0.05, 2)
