"""The guarantee within each group: an interval is widened while one of its groups is in debt.

A group's debt is its misses less alpha times its outcomes. docs/proofs.md bounds it.

    state   SEEN | GROUPS of each column | the debts, by level, column and group
    issued  how many outcomes each of its groups had learned
"""

import math

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import Array, Floats, Struct, inlined, kernel
from ocp_stream._structs import float_count, float_struct
from ocp_stream.methods._interface import ADJUSTMENT, KNOWN
from ocp_stream.methods._intervals import bounds_of, covers, forecast_of
from ocp_stream.methods._known import MOST_GROUPS

SEEN = float_struct("smallest", "had_negative")  # The smallest error that was not 0.
GROUPS = float_struct("used", codes=MOST_GROUPS, outcomes=MOST_GROUPS, lags=MOST_GROUPS)
_SEEN_SIZE, _GROUPS_SIZE, _KNOWN_SIZE, _ADJUSTMENT_SIZE = map(
    float_count, (SEEN, GROUPS, KNOWN, ADJUSTMENT)
)

LEAST_RATE = 0.05
_FIRST_RATE, _YOUTH = 0.2, 200.0
# So that a group which the method covers well is not widened after each miss.
_MOST_CREDIT = 3.0
_LAG_FADING, _MOST_EXPONENT = 0.99, 700.0


@inlined
def _parts(known: Struct, state: Floats, issued: Floats) -> tuple[Array, Floats, Floats]:
    """The groups, the code and the noted count of each column."""
    first = known.issued_at + _ADJUSTMENT_SIZE + known.columns - known.groups
    return (
        array_at(state, known.groups_at + _SEEN_SIZE, known.groups, GROUPS),
        array_at(issued, first, known.groups, np.float64),
        array_at(issued, known.counts_at, known.groups, np.float64),
    )


@inlined
def _debt_at(known: Struct, level: int, column: int, group: int) -> int:
    first = known.groups_at + _SEEN_SIZE + known.groups * _GROUPS_SIZE
    return first + (level * known.groups + column) * MOST_GROUPS + group


@kernel
def _find(groups: Struct, code: float) -> int:
    """The place of a group, or for a new one the first that is free."""
    group = 0
    while group < groups.used and groups.codes[group] != code:
        group += 1
    return group


@inlined
def _enter(groups: Struct, code: float) -> int:
    group = _find(groups, code)
    if group < MOST_GROUPS:
        groups.codes[group], groups.used = code, max(groups.used, group + 1)
    return group


def admit(params: Floats, state: Floats, given: Floats) -> int:
    """Make room for a forecast's groups. Returns the column that has none left, or else -1."""
    known = struct_at(params, 0, KNOWN)
    columns = array_at(state, known.groups_at + _SEEN_SIZE, known.groups, GROUPS)
    first = known.columns - known.groups
    for k in range(known.groups):
        if _find(columns[k], given[first + k]) == MOST_GROUPS:
            return k
    for k in range(known.groups):
        _enter(columns[k], given[first + k])
    return -1


def widen(params: Floats, state: Floats, issued: Floats) -> None:
    """Widen each level for the group that asks the most."""
    known, anchor = struct_at(params, 0, KNOWN), forecast_of(issued).anchor
    seen = struct_at(state, known.groups_at, SEEN)
    columns, codes, counts = _parts(known, state, issued)
    for level in range(known.levels):
        exponent = 0.0
        for k in range(known.groups):
            groups, counts[k] = columns[k], 0.0
            group = _find(groups, codes[k])
            if group < groups.used:
                counts[k] = groups.outcomes[group]
                rate = max(_FIRST_RATE / math.sqrt(1 + counts[k] / _YOUTH), LEAST_RATE)
                # Outcomes that were awaited together miss together, and would push too far.
                rate /= math.sqrt(1 + groups.lags[group])
                exponent = max(exponent, rate * state[_debt_at(known, level, k, group)])
        if exponent > 0:
            bounds, extra = bounds_of(issued, level), math.expm1(min(exponent, _MOST_EXPONENT))
            lower = anchor - _widened(anchor - bounds.lower, extra, seen.smallest)
            if anchor >= 0 and not seen.had_negative:
                lower = max(lower, 0.0)
            upper = anchor + _widened(bounds.upper - anchor, extra, seen.smallest)
            bounds.lower, bounds.upper = min(bounds.lower, lower), max(bounds.upper, upper)
            bounds.radius = max(bounds.radius, 0.0)


@inlined
def _widened(reach: float, extra: float, smallest: float) -> float:
    return min(max(reach * (1 + extra), smallest * extra), 4 * LARGEST)


def learn(params: Floats, state: Floats, issued: Floats, y: float) -> None:
    known, anchor = struct_at(params, 0, KNOWN), forecast_of(issued).anchor
    seen, size = struct_at(state, known.groups_at, SEEN), abs(y - anchor)
    seen.had_negative = seen.had_negative or y < 0 or anchor < 0
    if size:
        seen.smallest = min(seen.smallest or size, size)
    columns, codes, counts = _parts(known, state, issued)
    for k in range(known.groups):
        groups = columns[k]
        group = _enter(groups, codes[k])
        if (
            group == MOST_GROUPS
        ):  # Never, since its series has admitted it; but no bound is checked.
            continue
        lag = groups.outcomes[group] - counts[k]
        groups.lags[group] = max(lag, _LAG_FADING * groups.lags[group])
        groups.outcomes[group] += 1
        for level in range(known.levels):
            missed, at = (
                not covers(known, bounds_of(issued, level), y),
                _debt_at(known, level, k, group),
            )
            state[at] = max(state[at] + missed - params[_KNOWN_SIZE + level], -_MOST_CREDIT)
