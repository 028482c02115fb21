"""Adaptive conformal inference."""

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._checks import check_alpha, check_count, check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, LEARNED, RADIUS, Rule

GAMMA = 1
MISS_LEVEL, WINDOW = range(1, 3)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    return _window.quantile(_window.ranked(row[WINDOW:], row[LEARNED]), row[MISS_LEVEL])


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    # A level of 1 is the empty set. Were a zero to count as covered, the level would run away.
    missed = score > ticket[RADIUS] or row[MISS_LEVEL] >= 1
    row[MISS_LEVEL] += params[GAMMA] * (params[ALPHA] - missed)
    _window.add(row[WINDOW:], row[LEARNED] - 1, score)


class ACI(Method, name="aci", rule=Rule(_radius, _update, params=2)):
    """A quantile of the last `window` scores, at a level that moves by `gamma` with each miss.

    The radius is infinite before the first score and whenever the level reaches 0.

    Examples
    --------
    >>> ACI(alpha=0.5).update_many([1.0, 3.0, 2.0, 4.0])
    array([inf,  1.,  1.,  2.])

    References
    ----------
    Gibbs, Candès (2021). Adaptive Conformal Inference Under Distribution Shift.
    """

    def __init__(self, alpha: float = 0.05, gamma: float = 0.005, window: int = 500) -> None:
        self.gamma = check_positive("gamma", gamma)
        self.window = check_count("window", window)
        row = np.concatenate([np.zeros(WINDOW), _window.empty_window(self.window)])
        row[MISS_LEVEL] = check_alpha(alpha)
        super().__init__(alpha, [self.gamma], row)
