"""From the network's outputs to the bounds of one level, which its own misses then correct.

A reach is how far a bound lies beyond the anchor, in the forecast's units.
"""

import math
from statistics import NormalDist
from typing import NamedTuple

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._jit import Array, Floats, Struct, inlined
from ocp_stream._structs import extended
from ocp_stream.methods import _bettor
from ocp_stream.methods._pretrained.network import ABOVE, ALPHAS, AROUND, BELOW
from ocp_stream.methods._pretrained.vectors import clip, exp2

_GAPS = len(ALPHAS)
#: The params of an interval, or of a side that is corrected by itself.
TARGET = np.dtype([("alpha", "f8"), ("shares", "f8", (_GAPS,))])
#: Its state.
CORRECTION = extended(_bettor.BETTOR, ("log_stretch", "f4"))

# Real series surprise the network a little more often than made-up ones do, and late outcomes are
# slow to show it. The stretch cancels the first margin in time, and the second fades with age.
FIRST_LOG_STRETCH, _LATE_LOG_STRETCH, _YOUNG = 0.06, 0.12, 100.0
_LEAST_LOG_STRETCH, _LEAST_BY_TIES, _MOST_LOG_STRETCH = -2.0, -0.4, 20.0
_RATE = 0.03 / math.log(2)
# At this alpha and below, too few misses come from ties, which are better left covered.
_USUAL_ALPHA = 0.2
_TAIL_GROWTH = 1.3


class Scales(NamedTuple):
    """What the levels of one forecast share. The last three are in the forecast's units."""

    outputs: Array
    log_margin: float
    centre: float
    unit: float
    least_scale: float
    cap: float


def gap_shares(tail: float) -> Floats:
    """How much of each gap lies within the bound that this share of outcomes is beyond.

    Between the levels of the training, that goes by the normal quantile. Past the last, the tail
    is taken to be heavier. Above a half, the shares are negative, and count on the other side.
    """
    quantile = -NormalDist().inv_cdf(max(tail, 1e-300))
    knots = np.array([0, *(-NormalDist().inv_cdf(alpha / 2) for alpha in ALPHAS)])
    passed = (abs(quantile) - knots[:-1]) / np.diff(knots)
    shares = passed.clip(0, 1)
    if passed[-1] > 1:
        shares[-1] = passed[-1] ** _TAIL_GROWTH
    return np.copysign(shares.round(6), quantile)


@inlined
def log_margin(ahead: float, age: float) -> float:
    """For a forecast this many steps past the last outcome that is known."""
    if ahead == 1:
        return 0.0
    return _LATE_LOG_STRETCH * (1 - 1 / math.sqrt(ahead)) * _YOUNG / max(age, _YOUNG)


@inlined
def _gap(target: Struct, outputs: Array, first: int) -> float:
    total = 0.0
    for k in range(_GAPS):
        total += target.shares[k] * outputs[first + k]
    return total


@inlined
def both_reaches(
    target: Struct, correction: Struct, scales: Scales, symmetric: bool
) -> tuple[float, float]:
    """Down and up, for an interval that is corrected as a whole."""
    stretch, centre = (
        exp2(correction.log_stretch + scales.log_margin),
        0.0 if symmetric else scales.centre,
    )
    down = stretch * _gap(target, scales.outputs, AROUND if symmetric else BELOW) - centre
    up = stretch * _gap(target, scales.outputs, AROUND if symmetric else ABOVE) + centre
    down, up = _in_units(scales, max(down, 0.0)), _in_units(scales, max(up, 0.0))
    extra = _bettor.bet(target.alpha, correction) * max((down + up) / 2, scales.least_scale)
    return _widened(down, extra, scales.cap), _widened(up, extra, scales.cap)


@inlined
def one_reach(
    target: Struct, correction: Struct, scales: Scales, outward: float, may_cross: bool
) -> float:
    """Of a side that is corrected by itself; `outward` is 1 for the upper one, and else -1."""
    outputs, stretch = scales.outputs, exp2(correction.log_stretch + scales.log_margin)
    gap = _gap(target, outputs, ABOVE if (outward > 0) == (target.alpha <= 0.5) else BELOW)
    if target.alpha <= _USUAL_ALPHA:
        gap *= stretch
    else:  # So near the centre, there is hardly a gap to stretch.
        gap += (outputs[BELOW] + outputs[ABOVE]) * (stretch - 1 / stretch) / 2
    reach = _in_units(scales, gap + outward * scales.centre)
    reach = reach if may_cross else max(reach, 0.0)
    extra = _bettor.bet(target.alpha, correction) * max(abs(reach), scales.least_scale)
    return _widened(reach, extra, scales.cap)


@inlined
def _in_units(scales: Scales, reach: float) -> float:
    return clip(reach * scales.unit, 4 * LARGEST)


@inlined
def _widened(reach: float, extra: float, cap: float) -> float:
    return max(reach, min(reach + extra, cap))


@inlined
def move_stretch(
    target: Struct, correction: Struct, missed: bool, is_tie: bool, lag: float
) -> None:
    """A tie is an outcome on the forecast or the floor, which says little about the width."""
    push = _RATE * (missed - target.alpha)
    stretched = correction.log_stretch + (push / math.sqrt(1 + lag) if lag else push)
    least = min(correction.log_stretch, _LEAST_BY_TIES) if is_tie else _LEAST_LOG_STRETCH
    correction.log_stretch = min(max(stretched, least), _MOST_LOG_STRETCH)


@inlined
def has_large_bet(targets: Array, corrections: Array, per_level: int) -> bool:
    largest = 0.0
    for k in range(len(corrections)):
        largest = max(largest, _bettor.bet(targets[k // per_level].alpha, corrections[k]))
    return largest >= 1


@inlined
def undo_narrowing(corrections: Array) -> None:
    """Intervals that a wild error kept too wide for long have worn their stretch down."""
    for correction in corrections:
        correction.log_stretch = max(correction.log_stretch, FIRST_LOG_STRETCH)
