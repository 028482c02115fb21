"""Conformal PI control."""

import math

from ocp_stream._checks import check_count, check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._p_control import proportional_step
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

_PARAMS = params_struct("lr", "k_i", "c_sat")
_STATE = state_struct("quantile", "excess_misses")  # The memory holds the latest scores.


@inlined
def plus_integral(base: float, excess_misses: float, t: float, k_i: float, c_sat: float) -> float:
    """`base` plus a term that grows with the excess misses among `t` scores, up to infinity."""
    angle = excess_misses * math.log(t) / (c_sat * t)
    if abs(angle) >= math.pi / 2:
        return math.copysign(math.inf, angle)
    return base + k_i * math.tan(angle)


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    if state.learned == 0 or params.k_i == 0:
        return state.quantile
    return plus_integral(
        state.quantile, state.excess_misses, state.learned, params.k_i, params.c_sat
    )


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    excess = (score > issued.radius) - params.alpha
    state.quantile += excess * proportional_step(params.lr, memory, state.learned - 1, score)
    state.excess_misses += excess


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class PIControl(ScoreMethod, name="pi", rule=_RULE):
    """`PControl` plus a term that grows with the excess misses so far.

    The term is worked out afresh at each step, as in the original, and not accumulated.

    Parameters
    ----------
    alpha, lr, window
        As for `PControl`.
    k_i
        The size of the term, in the units of the scores; about the largest score expected.
    c_sat
        The smaller it is, the sooner the term becomes infinite.

    Examples
    --------
    >>> PIControl(alpha=0.1, lr=0.5, k_i=2.0).update_many([1.0, 3.0, 2.0]).round(3)
    array([0.   , 0.45 , 1.889])

    References
    ----------
    Angelopoulos, Candès, Tibshirani (2023). Conformal PID Control for Time Series Prediction.
    """

    def __init__(
        self,
        alpha: float = 0.05,
        lr: float = 0.1,
        window: int = 100,
        k_i: float = 1.0,
        c_sat: float = 1.0,
    ) -> None:
        self.lr = check_positive("lr", lr, or_zero=True)
        self.window = check_count("window", window)
        self.k_i = check_positive("k_i", k_i, or_zero=True)
        self.c_sat = check_positive("c_sat", c_sat)
        params = {"lr": self.lr, "k_i": self.k_i, "c_sat": self.c_sat}
        super().__init__(alpha, params, memory=self.window)
