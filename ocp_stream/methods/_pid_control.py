"""Conformal PID control, with the Theta method as its scorecaster."""

import math

from ocp_stream._checks import check_count, check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._pi_control import plus_integral
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

SMOOTHING_RATES = (0.05, 0.1, 0.2, 0.4, 0.8)
_PARAMS = params_struct("lr", "c_sat")
# The memory holds a window of scores.
_STATE = state_struct("scorecast", "offset", "excess_misses", "top")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    if state.learned == 0:
        return 0.0
    base = state.scorecast + state.offset
    return plus_integral(base, state.excess_misses, state.learned, state.top, params.c_sat)


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    _window.add(memory, state.learned - 1, score)
    top = state.top = _window.top(_window.ranked(memory, state.learned))
    excess = (score > issued.radius) - params.alpha
    # A long run of zeros would else earn misses that have to be spent once the errors come back.
    if score > 0 or issued.radius != 0:
        state.excess_misses += excess
    # Without the limit, an offset from larger scores would take ever so many small steps to undo.
    state.offset = min(max(state.offset + params.lr * excess * top, -top), top)
    state.scorecast = top * _theta(memory, state.learned, top) if top > 0 else 0.0


@inlined
def _theta(window: Floats, seen: float, top: float) -> float:
    """The next score in units of `top`: exponential smoothing, plus half of the linear trend."""
    count = len(_window.ranked(window, seen))
    slope, least_error, forecast = 0.0, math.inf, 0.0
    for i in range(count):
        slope += (i - (count - 1) / 2) * _scaled(window, seen, i, top)
    slope /= max(count * (count * count - 1.0) / 12, 0.5)  # A single score has a slope of 0.
    for rate in SMOOTHING_RATES:
        level, error, delay = _scaled(window, seen, 0, top), 0.0, 0.0
        for i in range(count):
            surprise = _scaled(window, seen, i, top) - level
            level += rate * surprise
            error += surprise * surprise
            delay = 1 + (1 - rate) * delay  # How many steps the level trails a straight line.
        if error < least_error:
            least_error, forecast = error, level + slope / 2 * delay
    return max(forecast, 0.0)


@inlined
def _scaled(window: Floats, seen: float, i: int, top: float) -> float:
    return min(_window.arrived(window, seen, i), top) / top


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class PIDControl(ScoreMethod, name="pid", rule=_RULE):
    """A forecast of the next score, plus the two corrections of `PIControl`.

    The forecast is the Theta method's, as in the paper, but without a season, and fitted to the
    window alone at the best of five smoothing rates. The unit of both corrections is the largest
    score in the window, which counts for at most twice the next one. The first correction stays
    within one unit. A zero that a radius of 0 covered does not count towards the second.

    If each outcome comes before the next forecast, then among T of them the share of misses is at
    most `alpha + c_sat * pi / (2 * log(T)) + 2 / T`. That takes infinite radii if need be.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    lr
        The step of the first correction, as a share of the unit.
    window
        How many past scores the forecast and the unit are taken from.
    c_sat
        The smaller it is, the sooner the second correction becomes infinite.

    Examples
    --------
    >>> PIDControl(alpha=0.1).update_many([1.0, 3.0, 2.0, 2.0]).round(3)
    array([0.   , 1.09 , 2.546, 2.985])

    References
    ----------
    Angelopoulos, Candès, Tibshirani (2023). Conformal PID Control for Time Series Prediction.
    """

    def __init__(
        self, alpha: float = 0.05, lr: float = 0.1, window: int = 100, c_sat: float = 5.0
    ) -> None:
        self.lr = check_positive("lr", lr, or_zero=True)
        self.window = check_count("window", window)
        self.c_sat = check_positive("c_sat", c_sat)
        params = {"lr": self.lr, "c_sat": self.c_sat}
        super().__init__(alpha, params, memory=_window.memory_for(self.window))
