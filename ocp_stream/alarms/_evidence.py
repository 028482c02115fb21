"""The evidence that a series' errors have grown, lean one way, or have jumped.

Each test takes errors as ratios to the usual one, and gives a score that rings at 1. Its limit
rises with what the series has shown itself to do, with its youth, and with its sparsity.
The constants were fitted to the real series of `python -m benchmarks alarms`.
"""

import numpy as np

from ocp_stream._jit import Struct, inlined
from ocp_stream.alarms._usual import FADE


def _floats(*names: str) -> np.dtype:
    return np.dtype([(name, "f4") for name in names])


#: A CUSUM of the ratios over their mean. A burst is the most that it reaches between two rests.
GROWTH = _floats("mean", "total", "burst", "past_burst")
#: A CUSUM for each sign. `wander` is the mean square of `recent`, which is less the mean.
BIAS = _floats("mean", "above", "below", "recent", "wander")

_GROWTH_SLACK, _GROWTH_LIMIT, _BURST_MARGIN = 0.55, 16.0, 1.5
_BIAS_SLACK, _BIAS_LIMIT, _BIAS_YOUTH, _WANDER_MARGIN, _BIAS_RATE = 0.5, 3.0, 25.0, 90.0, 1 / 12
_JUMP_YOUTH, _PEAK_MARGIN, _PEAK_MEMORY = 350.0, 4.5, 512.0
_SPARSE_MARGIN, _SPARSE_JUMP = 25.0, 0.25
_SPIKY, _SPARSE, _ABSURD, _ABSURD_IF_SPARSE = 10.0, 0.6, 500.0, 1e4
#: No fewer errors can fill a CUSUM, so that a spike or two is left to the test for jumps.
_FEWEST_LARGE = 6.2


@inlined
def growth_score(growth: Struct, ratio: float, sparsity: float, strictness: float) -> float:
    limit = _GROWTH_LIMIT + _BURST_MARGIN * growth.past_burst + _SPARSE_MARGIN * sparsity
    step = min(ratio - growth.mean - _GROWTH_SLACK - sparsity, limit / _FEWEST_LARGE)
    total, limit = max(growth.total + step, 0.0), limit * strictness
    growth.total, growth.burst = min(total, limit), max(growth.burst, total)
    if total == 0:
        end_burst(growth)
    return total / limit


@inlined
def end_burst(growth: Struct) -> None:
    growth.past_burst, growth.burst = max(growth.past_burst, growth.burst), 0.0


@inlined
def learn_growth(growth: Struct, ratio: float, rate: float, has_moved: bool) -> None:
    growth.mean += rate * (ratio - growth.mean)
    growth.past_burst *= FADE if has_moved else 1.0


@inlined
def bias_score(
    bias: Struct, lean: float, slack: float, age: float, sparsity: float, strictness: float
) -> float:
    """Only a move away from 0 counts: losing a bias is no fault."""
    limit = _BIAS_LIMIT * (1 + _BIAS_YOUTH / age) * (1 + _WANDER_MARGIN * bias.wander)
    limit += _SPARSE_MARGIN * sparsity
    most, limit = limit / _FEWEST_LARGE, limit * strictness
    above = max(bias.above + min(lean - max(bias.mean, 0.0) - _BIAS_SLACK - slack, most), 0.0)
    below = max(bias.below + min(min(bias.mean, 0.0) - lean - _BIAS_SLACK - slack, most), 0.0)
    bias.above, bias.below = min(above, limit), min(below, limit)
    bias.recent += _BIAS_RATE * (lean - bias.mean - bias.recent)
    return max(above, below) / limit


@inlined
def learn_bias(bias: Struct, lean: float, rate: float) -> None:
    bias.mean += rate * (lean - bias.mean)
    bias.wander += rate * (bias.recent**2 - bias.wander)


@inlined
def jump_limit(peak: float, moves: float, sparsity: float) -> float:
    """The peak of a few errors says little about the next."""
    youth = (_JUMP_YOUTH / (moves + 1)) ** 2
    return _PEAK_MARGIN * peak + (1 + youth) * (1 + _SPARSE_JUMP * sparsity)


@inlined
def next_peak(peak: float, ratio: float, limit: float, has_moved: bool) -> float:
    """A glitch must not hide all later jumps."""
    return max(peak * (1 - has_moved / _PEAK_MEMORY), min(ratio, 2 * limit))


@inlined
def is_beyond_peak(peak: float, ratio: float, zeros: float) -> bool:
    """A series that has had spikes, or is mostly zeros, learns to expect all but absurd ones."""
    least = _ABSURD_IF_SPARSE if zeros > _SPARSE else _ABSURD if peak > _SPIKY else 0.0
    return ratio > max(_PEAK_MARGIN * peak, least)


@inlined
def peak_after_glitch(peak: float, ratio: float) -> float:
    """Without the margin for youth. If such errors keep coming, they soon stop ringing."""
    return max(peak, min(ratio, 2 * (_PEAK_MARGIN * peak + 1)))
