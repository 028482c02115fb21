"""Online subgradient descent on the pinball loss."""

from ocp_stream._checks import check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

_PARAMS = params_struct("lr")
_STATE = state_struct("quantile")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    return state.quantile


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    state.quantile += params.lr * ((score > issued.radius) - params.alpha)


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class OSD(ScoreMethod, name="osd", rule=_RULE):
    """Online subgradient descent with a fixed step `lr`, in the units of the scores.

    Examples
    --------
    >>> OSD(alpha=0.1, lr=2.0).update_many([1.0, 1.0, 1.0])
    array([0. , 1.8, 1.6])
    """

    def __init__(self, alpha: float = 0.05, lr: float = 1.0) -> None:
        self.lr = check_positive("lr", lr)
        super().__init__(alpha, {"lr": self.lr})
