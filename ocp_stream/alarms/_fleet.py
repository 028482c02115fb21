"""Many series get worse, lean the same way, or have incidents, all at once.

It sees only sums over the series that report in one step of time. Series of different paces have
different steps, and each pace is tested against its own past.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.alarms._alarm import Description
from ocp_stream.alarms._episode import UNCHANGED, switch

KINDS = ("fleet_error_growth", "fleet_bias", "fleet_incidents")
_GROWTH, _BIAS, _INCIDENTS = range(len(KINDS))
#: A pace is a power of two, of seconds. Series without times have one of their own.
PACES, UNTIMED = 64, 0
NAMED, FEWEST_SERIES = 3, 5
#: `size` and `lean` are summed as whole multiples of its inverse.
ONE = 2**20
STEP = np.dtype(
    [
        ("id", "i8"),  # Its number times PACES, plus its pace.
        *((name, "f8") for name in ("time", "touched")),
        *((name, "i8") for name in ("form", "count", "size", "lean", "in_trouble")),
        ("scores", "f8", (NAMED,)),  # Of its worst series.
        ("names", "i8", (NAMED,)),
    ]
)
_SIGNAL = np.dtype(
    [
        *((name, "f8") for name in ("mean", "deviation", "recent", "wander")),
        *((name, "f8", (2,)) for name in ("total", "burst", "past_burst")),  # Up, and down.
    ]
)
PACE = np.dtype(
    [
        *((name, "f8") for name in ("series", "time", "age", "in_trouble")),
        *(("size", _SIGNAL), ("lean", _SIGNAL)),
    ]
)
FLEET = np.dtype(
    [
        ("open", "?"),
        *((n, "i8") for n in ("cause", "pace", "calm", "seq", "events")),
        *((name, "f8") for name in ("since", "severity")),
    ]
)
CHANGE = np.dtype(
    [
        *((name, "i8") for name in ("step", "cause", "seq", "events", "count")),
        *((name, "f8") for name in ("since", "observed", "expected", "severity")),
        ("raised", "?"),
    ]
)

_FIRST_STEPS, _WATCHED_FROM, _MEMORY, _CALM_STEPS, _GONE_AFTER = 8, 16, 256.0, 8, 64
_LEAST_SHARE_OF_STEP, _LEAST_SHARE_OF_FLEET, _SHARE_IN_TROUBLE = 0.25, 0.1, 0.2
_CALM_SCORE, _MOST_DEVIATIONS, _YOUTH, _WANDER_MARGIN = 0.5, 3.0, 24, 0.7
_RECENT_STEPS, _TROUBLE_STEPS = 8, 16  # How many steps the quicker averages are of.
_WEIGHT_IF_OPEN, _CAUTION = 1 / 8, 3  # So that a fault is slow to become the usual.
_MOST_LEARNED, _LEAST_LEARNED = 1.25, 0.01  # Of one step: in deviations, and the least of those.


class _Cusum(NamedTuple):
    """How a signal is tested. Its slack and its limit are in deviations."""

    sides: int
    least_deviation: float
    deviation_of_one_series: float  # About how much it varies there by chance.
    slack: float
    least_limit: float
    burst_margin: float


_SIZE = _Cusum(
    sides=1,
    least_deviation=0.01,
    deviation_of_one_series=0.85,
    slack=0.5,
    least_limit=7.0,
    burst_margin=0.75,
)
_LEAN = _Cusum(
    sides=2,
    least_deviation=0.1,
    deviation_of_one_series=1.2,
    slack=0.6,
    least_limit=3.0,
    burst_margin=2.5,
)


@compiled
def judge(
    fleets: Array, paces: Array, sums: Array, order: Array, strictness: float, changes: Array
) -> int:
    """Take the steps in this order. Returns how many `changes` were written."""
    fleet, count = fleets[0], 0
    for place in range(len(order)):
        step = sums[order[place]]
        if _counts(paces, step) and _judge_step(fleet, paces, step, strictness, changes[count]):
            changes[count].step = place
            count += 1
    return count


@inlined
def _counts(paces: Array, step: Struct) -> bool:
    """Stragglers, and a few series with a pace of their own, do not speak for the fleet."""
    if step.count < FEWEST_SERIES:
        return False
    pace = paces[step.id % PACES]
    usual = pace.series or step.count
    pace.series, pace.time = usual + (step.count - usual) / _RECENT_STEPS, step.time
    for other in range(PACES):
        is_far_larger = pace.series < _LEAST_SHARE_OF_FLEET * paces[other].series
        if is_far_larger and not _is_gone(paces, other, step):
            return False
    return step.count >= _LEAST_SHARE_OF_STEP * usual


@inlined
def _is_gone(paces: Array, pace: int, step: Struct) -> bool:
    if (pace == UNTIMED) != (step.id % PACES == UNTIMED):
        return True
    return abs(step.time - paces[pace].time) > _GONE_AFTER * 2.0 ** (pace - PACES // 2)


@inlined
def _judge_step(
    fleet: Struct, paces: Array, step: Struct, strictness: float, change: Struct
) -> bool:
    index = step.id % PACES
    pace, share = paces[index], step.in_trouble / step.count
    size, lean = step.size / ONE / step.count, step.lean / ONE / step.count
    growth = bias = 0.0
    if pace.age >= _FIRST_STEPS:
        trust = math.sqrt(min(step.count / pace.series, 1.0))
        growth = _score(pace.size, _SIZE, size, trust, pace, strictness)
        bias = _score(pace.lean, _LEAN, lean, trust, pace, strictness)
    many = max(_SHARE_IN_TROUBLE * step.count, FEWEST_SERIES)
    incidents = (share - pace.in_trouble) * step.count / many if pace.age else 0.0
    score = max(max(growth, bias) if pace.age >= _WATCHED_FROM else 0.0, incidents)

    fleet.seq += 1
    has_changed = False
    if not fleet.open or fleet.pace == index or _is_gone(paces, fleet.pace, step):
        if not fleet.open and (fleet.calm or fleet.pace != index or not fleet.events):
            fleet.since, fleet.events = step.time, 0
        fleet.pace, fleet.events = index, fleet.events + 1
        fleet.calm = fleet.calm + 1 if score <= _CALM_SCORE else 0
        has_changed = switch(fleet, score >= 1, fleet.calm >= _CALM_STEPS) != UNCHANGED
    if has_changed:
        if fleet.open:
            leans = abs(lean - pace.lean.mean) > 2 * (size - pace.size.mean)
            fleet.cause = _INCIDENTS if score == incidents else _BIAS if leans else _GROWTH
        _fill(change, fleet, pace, step.count, size, lean, share)

    cautious = _WEIGHT_IF_OPEN if fleet.open else 1 / (1 + _CAUTION * score**2)
    weight = 1.0 if pace.age < _WATCHED_FROM else cautious
    pace.age = min(pace.age + weight, _MEMORY)
    _learn(pace.size, size, weight, pace.age)
    _learn(pace.lean, lean, weight, pace.age)
    pace.in_trouble += (share - pace.in_trouble) * max(weight / pace.age, weight / _TROUBLE_STEPS)
    return has_changed


@inlined
def _score(
    signal: Struct, test: _Cusum, value: float, trust: float, pace: Struct, strictness: float
) -> float:
    """Add a step's value to a signal's evidence, and return that as a share of its limit."""
    # The mean of a small fleet is noisy, and a smaller deviation would take that noise for a fault.
    noise = test.deviation_of_one_series / math.sqrt(pace.series)
    deviation = max(signal.deviation + test.least_deviation, noise)
    z = min(max(trust * (value - signal.mean) / deviation, -_MOST_DEVIATIONS), _MOST_DEVIATIONS)
    margin = (1 + _YOUTH / pace.age) * (1 + _WANDER_MARGIN * signal.wander)
    signal.recent += (z - signal.recent) / _RECENT_STEPS
    score = 0.0
    for side in range(test.sides):
        limit = test.least_limit * margin + test.burst_margin * signal.past_burst[side]
        limit *= strictness
        total = max(signal.total[side] + (-z if side else z) - test.slack, 0.0)
        signal.total[side], signal.burst[side] = min(total, limit), max(signal.burst[side], total)
        signal.past_burst[side] *= 1 - 1 / _MEMORY
        if total == 0:
            signal.past_burst[side] = max(signal.past_burst[side], signal.burst[side])
            signal.burst[side] = 0.0
        score = max(score, total / limit)
    return score


@inlined
def _learn(signal: Struct, value: float, weight: float, age: float) -> None:
    offset, most = value - signal.mean, _MOST_LEARNED * (signal.deviation + _LEAST_LEARNED)
    if age > _FIRST_STEPS:
        offset = min(max(offset, -most), most)
    signal.mean += offset * weight / age
    signal.wander += (signal.recent**2 - signal.wander) * weight / age
    if age > 1:
        signal.deviation += (abs(offset) - signal.deviation) * weight / (age - 1)


@inlined
def _fill(
    change: Struct, fleet: Struct, pace: Struct, count: int, size: float, lean: float, share: float
) -> None:
    change.observed, change.expected = size, pace.size.mean
    if fleet.cause == _BIAS:
        change.observed, change.expected = lean, pace.lean.mean
    elif fleet.cause == _INCIDENTS:
        change.observed, change.expected = share, pace.in_trouble
    if fleet.open:
        # As for one series, with the harm added up over all of them.
        fleet.severity = math.log2(count * max(size / max(pace.size.mean, 0.1), 1.0))
    change.raised, change.cause, change.severity = fleet.open, fleet.cause, fleet.severity
    change.seq, change.since, change.events = fleet.seq - 1, fleet.since, fleet.events
    change.count = count


def describe(change: Any, worst: Sequence[str]) -> Description:
    observed, expected = float(change["observed"]), float(change["expected"])
    count, cause = int(change["count"]), change["cause"]
    if not change["raised"]:
        message = "The fleet is back to normal, or this has become usual,"
        message += f" after {change['events']:,} steps."
    elif cause == _INCIDENTS:
        message = (
            f"{observed:.0%} of {count:,} series have an incident, where {expected:.0%} is usual."
        )
    elif cause == _BIAS:
        side = "above" if observed > expected else "below"
        message = (
            f"The outcomes of {count:,} series have moved {side} their forecasts, on average by "
            f"{abs(observed - expected):.2f} of a usual error."
        )
    else:
        times = observed / max(expected, 0.01)
        message = (
            f"The errors of {count:,} series are on average {times:.2f} times their usual size."
        )
    if change["raised"]:
        message += f" The worst now: {', '.join(worst)}."
    return Description(observed, expected, message, float(change["severity"]))
