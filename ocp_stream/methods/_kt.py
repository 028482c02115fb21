"""The Krichevsky-Trofimov bettor."""

from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, state_struct
from ocp_stream.methods._up import compound

_STATE = state_struct("wealth", "fraction")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    return state.fraction * state.wealth


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    coin, t = (score > issued.radius) - params.alpha, state.learned
    state.wealth = compound(state.wealth, 1 + coin * state.fraction, lag)
    state.fraction = (t * state.fraction + coin) / (t + 1)


_RULE = ScoreRule(_radius, _update, state=_STATE)


class KT(ScoreMethod, name="kt", rule=_RULE):
    """Coin betting with the Krichevsky-Trofimov estimator. Slow to widen for a small alpha.

    Examples
    --------
    >>> KT(alpha=0.1).update_many([1.0, 2.0, 1.5]).round(3)
    array([0.   , 0.45 , 0.843])

    References
    ----------
    Podkopaev, Xu, Lee (2024). Adaptive Conformal Inference by Betting.
    """

    def __init__(self, alpha: float = 0.05) -> None:
        super().__init__(alpha, state={"wealth": 1})
