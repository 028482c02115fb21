"""Multivalid prediction, for a single group."""

import math

import numpy as np

from ocp_stream._checks import check_count
from ocp_stream._jit import Floats, Struct, inlined
from ocp_stream.methods import _window
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, issued_struct, params_struct

_INSIDE = 1e-3  # How far into the upper bucket its threshold lies: the paper's 1 / r.
# The memory holds each bucket's surplus, which is its allowed misses less its misses, and a window.
_PARAMS = params_struct("buckets")
_ISSUED = issued_struct("bucket", "unit")


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    buckets = int(params.buckets)
    issued.unit = _unit(params.alpha, _window.ranked(memory[buckets:], state.learned))
    # Edge `e` lies between the buckets `e - 1` and `e`. Any with a change of sign will do.
    edge = buckets // 2
    while 0 < edge < buckets and memory[edge - 1] * memory[edge] > 0:
        edge += -1 if memory[edge] > 0 else 1
    if edge == 0:
        issued.bucket, threshold = 0, 0.0
    elif edge == buckets:  # The paper's threshold of 1 would be an infinite radius.
        issued.bucket, threshold = edge - 1, edge - 1 + _INSIDE
    else:
        below, above = abs(memory[edge - 1]), abs(memory[edge])
        if _draw(issued.step) * (below + above) <= above:
            issued.bucket, threshold = edge - 1, float(edge)
        else:
            issued.bucket, threshold = edge, edge + _INSIDE
    return issued.unit * (threshold / (buckets - threshold))


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    if issued.unit > 0:  # Else every threshold gave a radius of 0, and none is to blame.
        memory[int(issued.bucket)] += params.alpha - (score > issued.radius)
    _window.add(memory[int(params.buckets) :], state.learned - 1, score)


@inlined
def _unit(alpha: float, scores: Floats) -> float:
    """The radius that split conformal prediction would give, but finite and never a glitch."""
    if len(scores) == 0:
        return 0.0
    rank = min(math.ceil((1 - alpha) * (len(scores) + 1)), len(scores))
    return min(scores[rank - 1], _window.top(scores))


@inlined
def _draw(step: float) -> float:
    """SplitMix64's number for this step, from 0 to 1. It has no state for batches to disturb."""
    bits = np.uint64(step + 1) * np.uint64(0x9E3779B97F4A7C15)
    bits = (bits ^ (bits >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    bits = (bits ^ (bits >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return float((bits ^ (bits >> np.uint64(31))) >> np.uint64(11)) / 2.0**53


_RULE = ScoreRule(_radius, _update, _PARAMS, issued=_ISSUED)


class MVP(ScoreMethod, name="mvp", rule=_RULE):
    """Counts misses for each range of thresholds, and picks one between too many and too few.

    The paper needs scores from 0 to 1, so a score `s` stands for `s / (s + unit)`, where the unit
    is the `1 - alpha` quantile of the window. The search starts at the threshold 1/2, which is
    that quantile, and the radius stays below `buckets` units. The choice between two neighbouring
    buckets is drawn from a hash of the forecast's number, so a stream always gets the same radii.
    A threshold on an edge belongs to the lower bucket, so both choices cover a score of one unit.

    There is one group. The counts are not divided by how often a bucket was used: two of the
    authors' four notebooks with one group divide them, and two do not. Their learning rate is taken
    at its limit for an endless stream. The paper's guarantee is not proved for these changes.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    buckets
        How many ranges the thresholds are divided into. With more, the radius takes smaller steps.
    window
        How many past scores the unit is taken from.

    Examples
    --------
    >>> MVP(alpha=0.1, buckets=10).update_many([1.0, 3.0, 2.0, 2.0]).round(2)
    array([0., 1., 2., 3.])

    References
    ----------
    Bastani, Gupta, Jung, Noarov, Ramalingam, Roth (2022). Practical Adversarial Multivalid
    Conformal Prediction.
    """

    def __init__(self, alpha: float = 0.05, buckets: int = 40, window: int = 100) -> None:
        self.buckets = check_count("buckets", buckets, least=2, most=500)
        self.window = check_count("window", window)
        memory = self.buckets + _window.memory_for(self.window)
        super().__init__(alpha, {"buckets": self.buckets}, memory=memory)
