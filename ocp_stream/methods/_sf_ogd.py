"""Scale-free online gradient descent."""

import math

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._checks import check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, RADIUS, Rule

LR, EPSILON, LOWEST = range(1, 4)
QUANTILE, SQUARES, ROW_SIZE = range(1, 4)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    return row[QUANTILE]


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    gradient = params[ALPHA] - (score > ticket[RADIUS])
    row[SQUARES] += gradient * gradient
    step = params[LR] * gradient / math.sqrt(row[SQUARES] + params[EPSILON])
    row[QUANTILE] = max(row[QUANTILE] - step, params[LOWEST])


class SFOGD(Method, name="sf-ogd", rule=Rule(_radius, _update, params=4)):
    """Gradient descent whose step shrinks with the gradients seen so far.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    lr
        The first step, in the units of the scores.
    epsilon
        Added to the sum of squared gradients.
    clip
        Keep the radius at 0 or more, as the `online_conformal` package does.

    Examples
    --------
    >>> SFOGD(alpha=0.1, lr=2.0).update_many([1.0, 1.0, 1.0]).round(3)
    array([0.   , 2.   , 1.779])

    References
    ----------
    Bhatnagar, Wang, Xiong, Bai (2023). Improved Online Conformal Prediction via Strongly
    Adaptive Online Learning.
    """

    def __init__(
        self, alpha: float = 0.05, lr: float = 1.0, epsilon: float = 1e-6, clip: bool = False
    ) -> None:
        self.lr = check_positive("lr", lr)
        self.epsilon = check_positive("epsilon", epsilon, or_zero=True)
        if clip not in (True, False):
            raise ValueError(f"clip must be true or false, not {clip!r}")
        self.clip = bool(clip)
        lowest = 0.0 if clip else -math.inf
        super().__init__(alpha, [self.lr, self.epsilon, lowest], np.zeros(ROW_SIZE))
