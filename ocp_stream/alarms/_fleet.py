"""Many series get worse, lean the same way, or have incidents, all at once.

It sees only sums over the series that report in one step of time. Series of different paces have
different steps, and each pace is tested against its own past.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.alarms import _fleet_signal
from ocp_stream.alarms._alarm import Description
from ocp_stream.alarms._episode import UNCHANGED, switch
from ocp_stream.alarms._fleet_signal import LEAN, SIGNAL, SIZE, YOUTH, Limits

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
PACE = np.dtype(
    [
        *((name, "f8") for name in ("series", "time", "age", "in_trouble")),
        *(("gap", "f8"), ("judged_at", "f8")),  # The usual time between steps, and the last one's.
        *(("steps", "i8"), ("size", SIGNAL), ("lean", SIGNAL)),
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

_MEMORY, _CALM_STEPS, _CALM_SCORE, _GONE_AFTER = 256.0, 8, 0.5, 64
_LEAST_SHARE_OF_STEP, _LEAST_SHARE_OF_FLEET, _SHARE_IN_TROUBLE = 0.25, 0.1, 0.2
_RECENT_STEPS, _TROUBLE_STEPS = 8, 16  # How many steps the quicker averages are of.
_WEIGHT_IF_OPEN = 1 / 8  # So that a fault is slow to become the usual.
_LONGEST_GAP = 1.94  # Times its pace. Series with a longer one have the next pace.
_MOST_SKIPPED = 2.0**40


@compiled
def judge(
    fleets: Array, paces: Array, sums: Array, order: Array, limits: Limits, changes: Array
) -> int:
    """Take the steps in this order. Returns how many `changes` were written."""
    fleet, count = fleets[0], 0
    for place in range(len(order)):
        step = sums[order[place]]
        if _counts(paces, step) and _judge_step(fleet, paces, step, limits, changes[count]):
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
def _judge_step(fleet: Struct, paces: Array, step: Struct, limits: Limits, change: Struct) -> bool:
    index = step.id % PACES
    pace, share = paces[index], step.in_trouble / step.count
    size, lean = step.size / ONE / step.count, step.lean / ONE / step.count
    # The seasons go on through an outage, so the steps that it took are counted too.
    elapsed, passed = step.time - pace.judged_at, 1.0
    if pace.age and 0 < elapsed < _LONGEST_GAP * 2.0 ** (index - PACES // 2):
        pace.gap += (elapsed - pace.gap) / _RECENT_STEPS if pace.gap else elapsed
    elif pace.gap:
        passed = min(max(elapsed / pace.gap, -_MOST_SKIPPED), _MOST_SKIPPED)
    pace.steps, pace.judged_at = pace.steps + math.floor(passed + 0.5), step.time
    growth = _fleet_signal.score(pace.size, SIZE, size, step.count, pace, limits)
    bias = _fleet_signal.score(pace.lean, LEAN, lean, step.count, pace, limits)
    many = max(_SHARE_IN_TROUBLE * step.count, FEWEST_SERIES)
    incidents = (share - pace.in_trouble) * step.count / many if pace.age else 0.0
    score = max(max(growth, bias) if pace.age >= YOUTH else 0.0, incidents)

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
            leans = abs(lean - pace.lean.expected) > 2 * (size - pace.size.expected)
            fleet.cause = _INCIDENTS if score == incidents else _BIAS if leans else _GROWTH
        _fill(change, fleet, pace, step.count, size, lean, share)

    weight = _WEIGHT_IF_OPEN if fleet.open and pace.age >= YOUTH else 1.0
    pace.age = min(pace.age + weight, _MEMORY)
    _fleet_signal.learn(pace.size, size, weight, pace)
    _fleet_signal.learn(pace.lean, lean, weight, pace)
    pace.in_trouble += (share - pace.in_trouble) * max(weight / pace.age, weight / _TROUBLE_STEPS)
    return has_changed


@inlined
def _fill(
    change: Struct, fleet: Struct, pace: Struct, count: int, size: float, lean: float, share: float
) -> None:
    change.observed, change.expected = size, pace.size.expected
    if fleet.cause == _BIAS:
        change.observed, change.expected = lean, pace.lean.expected
    elif fleet.cause == _INCIDENTS:
        change.observed, change.expected = share, pace.in_trouble
    if fleet.open:
        # As for one series, with the harm added up over all of them.
        fleet.severity = math.log2(count * max(size / max(pace.size.expected, 0.1), 1.0))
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
