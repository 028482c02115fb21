"""From radii to intervals: levels, sides, the model's own bounds, floor and ceiling.

A track is one series at one horizon. Its row holds a method's row for each level and side, and a
receipt holds all that was issued for one forecast:

    row      half-width | bias, spread (unless symmetric) | method rows
    receipt  y_pred, anchor, unit, bias | lower, upper of each level | method tickets

Errors are measured from the anchor, in units. For a plain forecast these are `y_pred` and 1; with
the model's own bounds they are their middle and half-width.
"""

import math
from typing import NamedTuple

from ocp_stream._jit import Array, Floats, inlined, kernel
from ocp_stream.methods._checks import LARGEST
from ocp_stream.methods._method import step_at
from ocp_stream.methods._rule import LEARNED, LEARNED_AT_ISSUE, RADIUS, STEP, call

SIDES = ("symmetric", "asymmetric", "lower", "upper")
SYMMETRIC, ASYMMETRIC, LOWER_ONLY, UPPER_ONLY = range(4)
MODEL_BOUNDS = ("correct", "watch", "ignore")
CORRECT, WATCH, IGNORE = range(3)

HALF_WIDTH, BIAS, SPREAD = range(3)
Y_PRED, ANCHOR, UNIT, ISSUED_BIAS, BOUNDS = range(5)

_SLOWEST_RATE = 1 / 128
_NARROWEST_UNIT = 0.05  # Of the model's usual half-width, so that [0, 0] can still be widened.
_OUTLIER = 5


class Plan(NamedTuple):
    """The settings of `Bands`, as kernels read them."""

    issue: int
    learn: int
    params: Floats  # A row for each level.
    narrowest_first: Array
    sides: int
    model_bounds: int
    floor: float
    ceiling: float
    step_seconds: float
    rows_at: int
    row_size: int
    tickets_at: int
    ticket_size: int


@inlined
def _per_level(plan: Plan) -> int:
    return 2 if plan.sides == ASYMMETRIC else 1


@inlined
def _run(
    plan: Plan, address: int, row: Floats, receipt: Floats, level: int, side: int, value: float
) -> float:
    """Call the method for one level and side, and return the radius on its ticket."""
    index = level * _per_level(plan) + side
    start = plan.rows_at + index * plan.row_size
    ticket = receipt[plan.tickets_at + index * plan.ticket_size :]
    call(address, plan.params[level], row[start : start + plan.row_size], ticket, value)
    return ticket[RADIUS]


@inlined
def learned(plan: Plan, row: Floats) -> float:
    return row[plan.rows_at + LEARNED]


@inlined
def lag_of(plan: Plan, row: Floats, receipt: Floats) -> float:
    return learned(plan, row) - receipt[plan.tickets_at + LEARNED_AT_ISSUE]


@inlined
def issued_step(plan: Plan, receipt: Floats) -> float:
    return receipt[plan.tickets_at + STEP]


@inlined
def step_for(plan: Plan, counted: float, seconds: float) -> float:
    return step_at(seconds, plan.step_seconds) if plan.step_seconds else float(counted)


@inlined
def lower_of(receipt: Floats, level: int) -> float:
    return receipt[BOUNDS + 2 * level]


@inlined
def upper_of(receipt: Floats, level: int) -> float:
    return receipt[BOUNDS + 2 * level + 1]


@inlined
def covers(plan: Plan, receipt: Floats, level: int, y: float) -> bool:
    lower, upper = lower_of(receipt, level), upper_of(receipt, level)
    if lower == upper and plan.sides == SYMMETRIC and plan.model_bounds != WATCH:
        # The empty set of a negative radius is published as a point.
        return y == lower and receipt[plan.tickets_at + level * plan.ticket_size + RADIUS] >= 0
    return lower <= y <= upper


@inlined
def same_forecast(receipt: Floats, other: Floats) -> bool:
    return (
        receipt[Y_PRED] == other[Y_PRED]
        and receipt[ANCHOR] == other[ANCHOR]
        and receipt[UNIT] == other[UNIT]
    )


@kernel
def issue(
    plan: Plan, row: Floats, receipt: Floats, y_pred: float, lower: float, upper: float, step: float
) -> None:
    """Write the intervals for a forecast on a receipt. `lower` and `upper` may be NaN."""
    anchor, unit, least = y_pred, row[HALF_WIDTH] or 1.0, 0.0
    if plan.model_bounds != IGNORE and not math.isnan(lower):
        anchor = (lower + upper) / 2
        unit = max((upper - lower) / 2, _NARROWEST_UNIT * row[HALF_WIDTH]) or 1.0
        if learned(plan, row) == 0:
            least = (upper - lower) / 2 / unit  # With nothing to go by, trust the model.
    bias = 0.0 if plan.sides == SYMMETRIC else row[BIAS]
    receipt[Y_PRED], receipt[ANCHOR], receipt[UNIT] = y_pred, anchor, unit
    receipt[ISSUED_BIAS] = bias
    # Each level reaches at least as far as the narrower ones, so the intervals are nested.
    below = math.inf if plan.sides == UPPER_ONLY else least
    above = math.inf if plan.sides == LOWER_ONLY else least
    for level in plan.narrowest_first:
        radius = _run(plan, plan.issue, row, receipt, level, 0, step)
        below = max(below, radius)
        if plan.sides == ASYMMETRIC:
            radius = _run(plan, plan.issue, row, receipt, level, 1, step)
        above = max(above, radius)
        if plan.model_bounds != WATCH:
            lower = min(max(anchor + (bias - below) * unit, plan.floor), plan.ceiling)
            upper = min(max(anchor + (bias + above) * unit, plan.floor), plan.ceiling)
        receipt[BOUNDS + 2 * level], receipt[BOUNDS + 2 * level + 1] = lower, upper


@kernel
def next_radii(plan: Plan, row: Floats, spare: Floats, step: float, radii: Floats) -> None:
    """The radius of each level for a forecast at `step`: the mean over its bounded sides."""
    widest = -math.inf
    for level in plan.narrowest_first:
        radius = _run(plan, plan.issue, row, spare, level, 0, step)
        if plan.sides == ASYMMETRIC:
            radius = (radius + _run(plan, plan.issue, row, spare, level, 1, step)) / 2
        widest = max(widest, radius)
        radii[level] = widest * (row[HALF_WIDTH] or 1.0)


@kernel
def learn(plan: Plan, row: Floats, receipt: Floats, y: float, had_bounds: bool) -> None:
    """Judge an outcome against its receipt."""
    error = min(max((y - receipt[ANCHOR]) / receipt[UNIT], -2 * LARGEST), 2 * LARGEST)
    deviation = error - receipt[ISSUED_BIAS]
    for level in range(len(plan.params)):
        for side in range(_per_level(plan)):
            if plan.sides == SYMMETRIC:
                score = abs(deviation)
            else:
                score = max(0.0, deviation if side or plan.sides == UPPER_ONLY else -deviation)
            _run(plan, plan.learn, row, receipt, level, side, score)
    rate = max(_SLOWEST_RATE, 1 / learned(plan, row))
    if had_bounds and plan.model_bounds != IGNORE:
        row[HALF_WIDTH] += (receipt[UNIT] - row[HALF_WIDTH]) * (rate if row[HALF_WIDTH] else 1.0)
    if plan.sides != SYMMETRIC:
        _follow_bias(row, error, rate)


@inlined
def _follow_bias(row: Floats, error: float, rate: float) -> None:
    """A moving average of the error that one glitch cannot drag away."""
    deviation, spread = error - row[BIAS], row[SPREAD]
    if abs(deviation) <= 1e-3 * spread:
        # Creeping up on a constant error for ever would feed the methods ever tinier scores.
        row[BIAS] = error
        return
    if spread > 0:
        deviation = min(max(deviation, -_OUTLIER * spread), _OUTLIER * spread)
    row[BIAS] += deviation * rate
    row[SPREAD] += (abs(deviation) - spread) * (rate if spread else 1.0)
