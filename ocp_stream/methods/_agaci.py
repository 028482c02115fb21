"""Aggregated adaptive conformal inference."""

import math

import numpy as np

from ocp_stream._checks import check_alpha, check_count
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._aci import next_level
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, issued_struct, params_struct, state_struct

#: The steps in the paper's experiments.
GAMMAS = np.array([0, 5e-6, 5e-5, *(k / per for per in (10_000, 1000, 100) for k in range(1, 10))])
EXPERTS = len(GAMMAS)
# The rate is the inverse of the regrets' size, so without a limit it would magnify rounding errors.
_FASTEST_RATE = 1e6
_ROUNDED_UP = 1 + 1e-12  # The blend of equal radii can fall a rounding error short of them.
_HEADROOM = 1.25  # Over the window's top. With none, scores that keep growing would all be missed.
_NEAR = 0.4  # Of the gap between two values. Not a half, where equal weights often put the blend.
_STATE = state_struct(  # The memory holds a window of scores.
    miss_levels=EXPERTS,
    regrets=EXPERTS,
    squared_regrets=EXPERTS,
    largest_regrets=EXPERTS,
    weights=EXPERTS,
)
_ISSUED = issued_struct("cap", "blend", radii=EXPERTS)


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    scores = _window.ranked(memory, state.learned)
    issued.cap, issued.blend = _HEADROOM * _window.top(scores), 0.0
    for i in range(EXPERTS):
        issued.radii[i] = _window.quantile(scores, state.miss_levels[i])
        issued.blend += state.weights[i] * min(issued.radii[i], issued.cap)
    return _up_to_tie(scores, issued.blend, issued.cap)


@inlined
def _up_to_tie(scores: Floats, blend: float, cap: float) -> float:
    """On counts, the blend hovers around one value, and would miss all its ties half the time."""
    above = _window.count_below(scores, blend)
    if above == len(scores) or scores[above] > cap:
        return blend
    value, below = scores[above], scores[above - 1] if above else 0.0
    repeats = above + 1 < len(scores) and scores[above + 1] == value
    is_near = repeats and value - blend < _NEAR * (value - below)
    return value if is_near or value <= blend * _ROUNDED_UP else blend


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    for i in range(EXPERTS):
        missed = score > issued.radii[i]
        state.miss_levels[i] = next_level(state.miss_levels[i], GAMMAS[i], params.alpha, missed)
    if issued.cap > 0:
        _move_weights(state, issued, params.alpha - (score > issued.blend * _ROUNDED_UP))
    _window.add(memory, state.learned - 1, score)


@inlined
def _move_weights(state: Struct, issued: Struct, gradient: float) -> None:
    """Bernstein online aggregation, on the pinball loss made linear at the blend."""
    highest, total = -math.inf, 0.0
    for i in range(EXPERTS):
        regret = gradient * (issued.blend - min(issued.radii[i], issued.cap)) / issued.cap
        state.squared_regrets[i] += regret * regret
        state.largest_regrets[i] = max(state.largest_regrets[i], abs(regret))
        spread = math.sqrt(state.squared_regrets[i] / math.log(EXPERTS))
        rate = 1 / max(2 * state.largest_regrets[i], spread, 1 / _FASTEST_RATE)
        state.regrets[i] += regret - rate * regret * regret
        state.weights[i] = rate * state.regrets[i]  # Its logarithm, until the next loop.
        highest = max(highest, state.weights[i])
    for i in range(EXPERTS):
        state.weights[i] = math.exp(state.weights[i] - highest)
        total += state.weights[i]
    for i in range(EXPERTS):
        state.weights[i] /= total


_RULE = ScoreRule(_radius, _update, params_struct(), _STATE, _ISSUED)


class AgACI(ScoreMethod, name="agaci", rule=_RULE):
    """Thirty copies of `ACI`, with steps from 0 to 0.09, whose radii are averaged by merit.

    The weights come from Bernstein online aggregation. The paper averages lower and upper bounds
    apart, and this averages radii. They are capped at 1.25 times the largest score in the window,
    which counts for at most twice the next one, so the average is always finite. Losses are
    measured in units of that cap, so that the weights go on learning after the scores shrink. An
    average just below a score that repeats is rounded up to it. Coverage is not guaranteed.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    window
        How many past scores the quantiles are taken over. It should be well above 1 / alpha.

    Examples
    --------
    >>> AgACI(alpha=0.5).update_many([1.0, 3.0, 2.0, 4.0]).round(3)
    array([0., 1., 1., 2.])

    References
    ----------
    Zaffran, Féron, Goude, Josse, Dieuleveut (2022). Adaptive Conformal Predictions for Time Series.
    """

    def __init__(self, alpha: float = 0.05, window: int = 500) -> None:
        self.window = check_count("window", window)
        state = {"miss_levels": check_alpha(alpha), "weights": 1 / EXPERTS}
        super().__init__(alpha, state=state, memory=_window.memory_for(self.window))
