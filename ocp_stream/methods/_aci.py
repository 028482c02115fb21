"""Adaptive conformal inference."""

from ocp_stream._checks import check_alpha, check_count, check_positive
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

_PARAMS = params_struct("gamma")
_STATE = state_struct("miss_level")  # The memory holds a window of scores.


@inlined
def next_level(miss_level: float, gamma: float, alpha: float, missed: bool) -> float:
    # A level of 1 is the empty set. Were a zero to count as covered, the level would run away.
    return miss_level + gamma * (alpha - (missed or miss_level >= 1))


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    return _window.quantile(_window.ranked(memory, state.learned), state.miss_level)


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    missed = score > issued.radius
    state.miss_level = next_level(state.miss_level, params.gamma, params.alpha, missed)
    _window.add(memory, state.learned - 1, score)


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class ACI(ScoreMethod, name="aci", rule=_RULE):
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
        state = {"miss_level": check_alpha(alpha)}
        super().__init__(alpha, {"gamma": self.gamma}, state, _window.memory_for(self.window))
