"""How surprising an outcome was: the chance of one at least as far out, on either side.

Each forecast keeps a ladder of quantiles, which `_quantiles.py` issues and keeps calibrated like
any others. An outcome's p-value is read off the ladder of its forecast. In a state and in an issued
interval, the ladder comes just before the quantiles that were asked for:

    params  _LAYOUT | those of the ladder | those of the other quantiles
"""

import math
from collections.abc import Sequence
from statistics import NormalDist

import numba
import numpy as np

from ocp_stream._intrinsics import array_at, call, struct_at
from ocp_stream._jit import Array, Floats, Struct, address_of, compiled, kernel, view
from ocp_stream._structs import as_floats, float_count, new_struct
from ocp_stream.methods._interface import DISTRIBUTION, KNOTS, LOWER_ONLY, SYMMETRIC, UPPER_ONLY
from ocp_stream.methods._quantiles import QuantileRule

RUNGS = len(KNOTS)
_LAYOUT = np.dtype(
    [(name, "i8") for name in ("issue", "learn", "ladder_params", "other_state", "other_issued")]
)
_LAYOUT_SIZE, _MIDDLE = float_count(_LAYOUT), RUNGS // 2
_SCORES = np.array([-NormalDist().inv_cdf(probability) for probability in KNOTS])
_TAIL_POWER, _LEAST = 3.0, 1e-12


def beside_quantiles(
    others: QuantileRule, is_guessed: bool, floor: float, ceiling: float
) -> tuple[tuple[int, int], Floats]:
    """The addresses and params that stand in for those of some quantiles, which may be none."""
    ladder = QuantileRule(KNOTS, others.alphas)
    params = [as_floats(rule.params(is_guessed, floor, ceiling)) for rule in (ladder, others)]
    issue, learn = ladder.addresses()
    layout = new_struct(_LAYOUT, issue=issue, learn=learn, ladder_params=len(params[0]))
    if others.probabilities:
        layout["other_state"] = float_count(others.state)
        layout["other_issued"] = float_count(np.dtype(others.issued))
    floats, number = numba.float64[::1], numba.float64
    addresses = (
        address_of(_issue, numba.void, floats, floats, floats, DISTRIBUTION),
        address_of(_learn, numba.void, floats, floats, floats, number, number),
    )
    return addresses, np.concatenate([as_floats(layout), *params])


def p_values_of(
    ladders: Floats, y: Floats, y_pred: Floats, covered: Array, alphas: Sequence[float], sides: int
) -> Floats:
    """For each outcome, which may be NaN. `covered` has a column for each alpha.

    A p-value is under an alpha just when that level's interval has missed, if it has two sides.
    """
    found = np.empty(len(y))
    centres = y_pred if sides == SYMMETRIC else np.full(len(y), np.nan)
    _read_ladders(ladders.copy(), y.copy(), centres.copy(), found)  # One layout, compiled once.
    for level, alpha in () if sides in (LOWER_ONLY, UPPER_ONLY) else enumerate(alphas):
        below = np.nextafter(alpha, 0)
        found = np.where(covered[:, level], np.maximum(found, alpha), np.minimum(found, below))
    return found


@compiled
def _read_ladders(ladders: Floats, y: Floats, centres: Floats, found: Floats) -> None:
    for at in range(len(y)):
        if math.isnan(y[at]):
            found[at] = math.nan
        elif math.isnan(centres[at]):
            found[at] = max(_by_tail(ladders[at], y[at]), _LEAST)
        else:
            found[at] = max(_by_distance(ladders[at], y[at], centres[at]), _LEAST)


@kernel
def _by_distance(ladder: Floats, y: float, centre: float) -> float:
    """For symmetric intervals, where only the size of an error counts."""
    middle, mirrored = ladder[_MIDDLE], 2 * centre - y
    low, high, top = min(y, mirrored), max(y, mirrored), RUNGS - 1
    below = _tail(ladder, 0, low) if low <= middle else 1 - _tail(ladder, top, low)
    above = _tail(ladder, top, high) if high >= middle else 1 - _tail(ladder, 0, high)
    return min(below + above, 1.0)


@kernel
def _by_tail(ladder: Floats, y: float) -> float:
    """Twice the chance of the outcome's own tail, where the other side has so thin a tail too.

    It has none if its outcomes heap up at a limit, as sales do at 0.
    """
    if y == ladder[_MIDDLE]:
        return 1.0
    end = 0 if y < ladder[_MIDDLE] else RUNGS - 1
    tail, other_end = _tail(ladder, end, y), RUNGS - 1 - end
    is_heaped = ladder[other_end] == ladder[abs(other_end - 1)]
    is_alone = is_heaped and tail < _tail(ladder, other_end, ladder[other_end])
    return tail if is_alone else 2 * tail


@kernel
def _tail(ladder: Floats, end: int, y: float) -> float:
    """The chance of this outcome or one further towards an end of the ladder.

    Between two rungs it goes by the normal distribution, and beyond the last by a power law.
    """
    for rung in range(_MIDDLE - 1, -1, -1):
        inner, outer = ladder[abs(end - rung - 1)], ladder[abs(end - rung)]
        if min(inner, outer) <= y <= max(inner, outer):
            share = (y - inner) / (outer - inner) if outer != inner else 0.0
            if rung and y == outer == ladder[abs(end - rung + 1)]:
                share = 0.5  # The heap ends somewhere between the two.
            score = _SCORES[rung + 1] + share * (_SCORES[rung] - _SCORES[rung + 1])
            return math.erfc(score / math.sqrt(2)) / 2
    reach = abs(ladder[end] - ladder[_MIDDLE]) or ladder[RUNGS - 1] - ladder[0]
    return KNOTS[0] / (1 + abs(y - ladder[end]) / reach) ** _TAIL_POWER


@view
def _part(floats: Floats, start: int, left_out: int) -> Floats:
    return array_at(floats, start, len(floats) - start - left_out, np.float64)


def _issue(params: Floats, state: Floats, issued: Floats, guess: Struct) -> None:
    layout = struct_at(params, 0, _LAYOUT)
    own_state, own_issued = (
        _part(state, 0, layout.other_state),
        _part(issued, 0, layout.other_issued),
    )
    call(None, layout.issue, _part(params, _LAYOUT_SIZE, 0), own_state, own_issued, guess)
    if layout.other_state:
        others = _part(params, _LAYOUT_SIZE + layout.ladder_params, 0)
        call(None, layout.issue, others, state, issued, guess)


def _learn(params: Floats, state: Floats, issued: Floats, y: float, lag: float) -> None:
    layout = struct_at(params, 0, _LAYOUT)
    own_state, own_issued = (
        _part(state, 0, layout.other_state),
        _part(issued, 0, layout.other_issued),
    )
    call(None, layout.learn, _part(params, _LAYOUT_SIZE, 0), own_state, own_issued, y, lag)
    if layout.other_state:
        others = _part(params, _LAYOUT_SIZE + layout.ladder_params, 0)
        call(None, layout.learn, others, state, issued, y, lag)
