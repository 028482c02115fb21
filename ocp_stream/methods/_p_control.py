"""Conformal P control, or quantile tracking."""

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._checks import check_count, check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, LEARNED, RADIUS, Rule

LR = 1
QUANTILE, RECENT = range(1, 3)


@inlined
def proportional_step(lr: float, recent: Floats, seen: float, score: float) -> float:
    """`lr` times the range of the scores before this one, which then joins them."""
    low = high = recent[0]
    for i in range(min(int(seen), len(recent))):
        low, high = min(low, recent[i]), max(high, recent[i])
    recent[int(seen) % len(recent)] = score
    return lr * (high - low) if seen else lr


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    return row[QUANTILE]


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    step = proportional_step(params[LR], row[RECENT:], row[LEARNED] - 1, score)
    row[QUANTILE] += step * ((score > ticket[RADIUS]) - params[ALPHA])


class PControl(Method, name="p", rule=Rule(_radius, _update, params=2)):
    """Gradient descent whose step is `lr` times the range of the previous `window` scores.

    Examples
    --------
    >>> PControl(alpha=0.1, lr=0.5).update_many([1.0, 3.0, 2.0, 2.0])
    array([0.  , 0.45, 0.45, 1.35])

    References
    ----------
    Angelopoulos, Candès, Tibshirani (2023). Conformal PID Control for Time Series Prediction.
    """

    def __init__(self, alpha: float = 0.05, lr: float = 0.1, window: int = 100) -> None:
        self.lr = check_positive("lr", lr, or_zero=True)
        self.window = check_count("window", window)
        super().__init__(alpha, [self.lr], np.zeros(RECENT + self.window))
