"""Conformal P control, or quantile tracking."""

from ocp_stream._checks import check_count, check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

_PARAMS = params_struct("lr")
_STATE = state_struct("quantile")  # The memory holds the latest scores.


@inlined
def proportional_step(lr: float, recent: Floats, seen: float, score: float) -> float:
    """`lr` times the range of the scores before this one, which then joins them."""
    low = high = recent[0]
    for i in range(min(int(seen), len(recent))):
        low, high = min(low, recent[i]), max(high, recent[i])
    recent[int(seen) % len(recent)] = score
    return lr * (high - low) if seen else lr


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    return state.quantile


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    step = proportional_step(params.lr, memory, state.learned - 1, score)
    state.quantile += step * ((score > issued.radius) - params.alpha)


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class PControl(ScoreMethod, name="p", rule=_RULE):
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
        super().__init__(alpha, {"lr": self.lr}, memory=self.window)
