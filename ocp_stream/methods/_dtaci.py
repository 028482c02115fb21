"""Dynamically tuned adaptive conformal inference."""

import math

from ocp_stream._checks import check_alpha, check_count, check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, issued_struct, params_struct, state_struct

EXPERTS, SMALLEST_GAMMA = 8, 0.001
_PARAMS = params_struct("eta", "sigma")
_STATE = state_struct(miss_levels=EXPERTS, weights=EXPERTS)  # The memory holds a window of scores.
_ISSUED = issued_struct(miss_levels=EXPERTS)


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    level = 0.0
    for i in range(EXPERTS):
        issued.miss_levels[i] = state.miss_levels[i]
        level += state.weights[i] * state.miss_levels[i]
    return _window.quantile(_window.ranked(memory, state.learned), level)


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    alpha, sigma, total = params.alpha, params.sigma, 0.0
    past = _window.ranked(memory, state.learned - 1)
    # The largest miscoverage level whose interval would have covered the score.
    beta = 1 - _window.count_below(past, score) / max(len(past), 1)
    for i in range(EXPERTS):
        level = issued.miss_levels[i]
        loss = alpha * (beta - level) - min(0.0, beta - level)
        state.weights[i] *= math.exp(-params.eta * loss)
        total += state.weights[i]
        missed = level >= 1 or score > _window.quantile(past, level)
        state.miss_levels[i] += SMALLEST_GAMMA * 2**i * (alpha - missed)
    for i in range(EXPERTS):
        state.weights[i] = (1 - sigma) * state.weights[i] / total + sigma / EXPERTS
    _window.add(memory, state.learned - 1, score)


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE, _ISSUED)


class DtACI(ScoreMethod, name="dtaci", rule=_RULE):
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
        super().__init__(
            alpha,
            {"eta": self.eta, "sigma": self.sigma},
            {"miss_levels": check_alpha(alpha), "weights": 1 / EXPERTS},
            _window.memory_for(self.window),
        )
