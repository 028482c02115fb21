"""Scale-free online gradient descent."""

import math

from ocp_stream._checks import check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

_PARAMS = params_struct("lr", "epsilon", "lowest")
_STATE = state_struct("quantile", "squared_gradients")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    return state.quantile


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    gradient = params.alpha - (score > issued.radius)
    state.squared_gradients += gradient * gradient
    step = params.lr * gradient / math.sqrt(state.squared_gradients + params.epsilon)
    state.quantile = max(state.quantile - step, params.lowest)


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class SFOGD(ScoreMethod, name="sf-ogd", rule=_RULE):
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
        super().__init__(alpha, {"lr": self.lr, "epsilon": self.epsilon, "lowest": lowest})
