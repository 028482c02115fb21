"""The predictor that shows why coverage alone means nothing."""

import math
from fractions import Fraction

from ocp_stream._checks import check_alpha
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct

_PARAMS = params_struct("covered", "cycle")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    covered, cycle = int(params.covered), int(params.cycle)
    i = int(issued.step) % cycle
    return math.inf if (i + 1) * covered // cycle > i * covered // cycle else 0.0


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    """The schedule does not depend on the scores."""


_RULE = ScoreRule(_radius, _update, _PARAMS)


class Trivial(ScoreMethod, name="trivial", rule=_RULE):
    """Alternates infinite and zero radii on a fixed cycle: exact coverage, no information.

    Examples
    --------
    >>> Trivial(alpha=0.25).update_many([1.0] * 5)
    array([ 0., inf, inf, inf,  0.])
    """

    def __init__(self, alpha: float = 0.05) -> None:
        coverage = Fraction(1 - check_alpha(alpha)).limit_denominator(10**9)
        super().__init__(alpha, {"covered": coverage.numerator, "cycle": coverage.denominator})
