"""How a single bound crosses the centre of the errors.

A radius reaches only outwards, so it cannot miss more outcomes than lie beyond the centre. For a
larger alpha, the point that it is measured from retreats to the other side. The retreat is in
multiples of the errors' spread. Below 0 it has no effect, and only gathers evidence that one is
needed, so that chance does not disturb a level which does well without.
"""

import math
from statistics import NormalDist

from ocp_stream._jit import inlined

_STEP = 0.05
_LEAST, _MOST = -1.0, 50.0
# At this alpha and below, too few misses come from ties, which are better left covered.
_USUAL_ALPHA = 0.2
_SMALLEST_RADIUS = 0.15  # In spreads; about as low as `AdaptiveUP` goes.


def first(alpha: float) -> float:
    """The retreat that suits Gaussian errors, with room for a small radius."""
    return 0.15 + 1.65 * NormalDist().inv_cdf(alpha) if alpha >= 0.5 else _LEAST


@inlined
def counts_as_miss(score: float, radius: float, retreated: bool, spread: float) -> bool:
    """Without a retreat, the question is whether even the smallest radius would miss enough."""
    return score > (max(0.0, radius) if retreated else _SMALLEST_RADIUS * spread)


@inlined
def moved(retreat: float, alpha: float, missed: bool, lag: float) -> float:
    if alpha <= _USUAL_ALPHA:
        return retreat
    return min(max(retreat + _STEP * (alpha - missed) / math.sqrt(1 + lag), _LEAST), _MOST)
