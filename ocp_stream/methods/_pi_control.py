"""Conformal PI control."""

import math

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._checks import check_count, check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._p_control import proportional_step
from ocp_stream.methods._rule import ALPHA, LEARNED, RADIUS, Rule

LR, K_I, C_SAT = range(1, 4)
QUANTILE, EXCESS, RECENT = range(1, 4)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    t = row[LEARNED]
    if t == 0 or params[K_I] == 0:
        return row[QUANTILE]
    angle = row[EXCESS] * math.log(t) / (params[C_SAT] * t)
    if abs(angle) >= math.pi / 2:
        return math.copysign(math.inf, angle)
    return row[QUANTILE] + params[K_I] * math.tan(angle)


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    excess = (score > ticket[RADIUS]) - params[ALPHA]
    row[QUANTILE] += excess * proportional_step(params[LR], row[RECENT:], row[LEARNED] - 1, score)
    row[EXCESS] += excess


class PIControl(Method, name="pi", rule=Rule(_radius, _update, params=4)):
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
        super().__init__(alpha, [self.lr, self.k_i, self.c_sat], np.zeros(RECENT + self.window))
