"""Dynamically tuned adaptive conformal inference."""

import math

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._checks import check_alpha, check_count, check_positive
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, LEARNED, OWN_NOTES, Rule

EXPERTS, SMALLEST_GAMMA = 8, 0.001
ETA, SIGMA = range(1, 3)
LEVELS, WEIGHTS, WINDOW = range(1, 2 + 2 * EXPERTS, EXPERTS)
ISSUED_LEVELS = OWN_NOTES


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    level = 0.0
    for i in range(EXPERTS):
        ticket[ISSUED_LEVELS + i] = row[LEVELS + i]
        level += row[WEIGHTS + i] * row[LEVELS + i]
    return _window.quantile(_window.ranked(row[WINDOW:], row[LEARNED]), level)


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    alpha, sigma, total = params[ALPHA], params[SIGMA], 0.0
    past = _window.ranked(row[WINDOW:], row[LEARNED] - 1)
    # The largest miscoverage level whose interval would have covered the score.
    beta = 1 - _window.count_below(past, score) / max(len(past), 1)
    for i in range(EXPERTS):
        level = ticket[ISSUED_LEVELS + i]
        loss = alpha * (beta - level) - min(0.0, beta - level)
        row[WEIGHTS + i] *= math.exp(-params[ETA] * loss)
        total += row[WEIGHTS + i]
        missed = level >= 1 or score > _window.quantile(past, level)
        row[LEVELS + i] += SMALLEST_GAMMA * 2**i * (alpha - missed)
    for i in range(EXPERTS):
        row[WEIGHTS + i] = (1 - sigma) * row[WEIGHTS + i] / total + sigma / EXPERTS
    _window.add(row[WINDOW:], row[LEARNED] - 1, score)


_RULE = Rule(_radius, _update, params=3, ticket=ISSUED_LEVELS + EXPERTS)


class DtACI(Method, name="dtaci", rule=_RULE):
    """Eight copies of `ACI`, with steps from 0.001 to 0.128, averaged by how well each does.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    eta
        How fast weight moves between the copies.
    sigma
        The share of the weight that is spread evenly at each step.
    window
        How many past scores the quantile is taken over.

    Examples
    --------
    >>> DtACI(alpha=0.2).update_many([1.0, 3.0, 2.0, 4.0])
    array([inf,  1.,  3.,  3.])

    References
    ----------
    Gibbs, Candès (2024). Conformal Inference for Online Prediction with Arbitrary Distribution
    Shifts.
    """

    def __init__(
        self, alpha: float = 0.05, eta: float = math.e, sigma: float = 0.001, window: int = 500
    ) -> None:
        self.eta = check_positive("eta", eta)
        self.sigma = check_positive("sigma", sigma, or_zero=True)
        if self.sigma > 1 or self.eta > 100:
            raise ValueError(f"sigma can be at most 1 and eta 100, not {sigma!r} and {eta!r}")
        self.window = check_count("window", window)
        row = np.concatenate([np.zeros(WINDOW), _window.empty_window(self.window)])
        row[LEVELS:WEIGHTS] = check_alpha(alpha)
        row[WEIGHTS:WINDOW] = 1 / EXPERTS
        super().__init__(alpha, [self.eta, self.sigma], row)
