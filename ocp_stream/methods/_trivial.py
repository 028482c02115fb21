"""The predictor that shows why coverage alone means nothing."""

import math
from fractions import Fraction

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._checks import check_alpha
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import STEP, Rule

COVERED, CYCLE = range(1, 3)


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    covered, cycle = int(params[COVERED]), int(params[CYCLE])
    i = int(ticket[STEP]) % cycle
    return math.inf if (i + 1) * covered // cycle > i * covered // cycle else 0.0


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    """The schedule does not depend on the scores."""


class Trivial(Method, name="trivial", rule=Rule(_radius, _update, params=3)):
    """Alternates infinite and zero radii on a fixed cycle: exact coverage, no information.

    Examples
    --------
    >>> Trivial(alpha=0.25).update_many([1.0] * 5)
    array([ 0., inf, inf, inf,  0.])
    """

    def __init__(self, alpha: float = 0.05) -> None:
        coverage = Fraction(1 - check_alpha(alpha)).limit_denominator(10**9)
        super().__init__(alpha, [coverage.numerator, coverage.denominator], np.zeros(1))
