"""UP-OCP: Algorithm 1 of Liu, Dobriban and Orabona."""

from ocp_stream._checks import LARGEST
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, issued_struct, state_struct

_STATE = state_struct("wealth", "misses")
_ISSUED = issued_struct("unclipped")


@inlined
def _miss_rate(misses: float, steps: float) -> float:
    """The paper's lambda, after `steps` rounds."""
    return (misses + 0.5) / (steps + 1)


@inlined
def stake(alpha: float, misses: float, steps: float) -> float:
    """The radius for each unit of wealth."""
    return (_miss_rate(misses, steps) - alpha) / (alpha * (1 - alpha))


@inlined
def payoff(alpha: float, misses: float, steps: float, missed: bool) -> float:
    """What the next round multiplies the wealth by."""
    rate = _miss_rate(misses, steps)
    return rate / alpha if missed else (1 - rate) / (1 - alpha)


@inlined
def compound(wealth: float, factor: float, lag: float) -> float:
    """Multiply a wealth. Overlapping bets share one round, or a run of misses would explode it."""
    return min(wealth * (factor ** (1 / (1 + lag)) if lag else factor), LARGEST)


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    issued.unclipped = state.wealth * stake(params.alpha, state.misses, state.learned)
    return max(0.0, issued.unclipped)


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    # Against the clipped radius, exact zeros would be wins that grow the wealth without end.
    missed = score > issued.unclipped
    factor = payoff(params.alpha, state.misses, state.learned - 1, missed)
    state.wealth = compound(state.wealth, factor, lag)
    state.misses += missed


_RULE = ScoreRule(_radius, _update, state=_STATE, issued=_ISSUED)


class UPOCP(ScoreMethod, name="up", rule=_RULE):
    """Online conformal prediction by a universal portfolio, as in the paper.

    It bets a share of its wealth on the next score missing, and the bet is the radius.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.

    Examples
    --------
    >>> method = UPOCP(alpha=0.1)
    >>> method.update_many([1.0, 2.0, 1.5]).round(3)
    array([4.444, 0.926, 6.173])
    >>> round(method.predict_one(10.0).width, 3)
    4.715

    References
    ----------
    Liu, Dobriban, Orabona. Online Conformal Prediction via Universal Portfolio Algorithms.
    arXiv 2602.03168.
    """

    def __init__(self, alpha: float = 0.05) -> None:
        super().__init__(alpha, state={"wealth": 1})
