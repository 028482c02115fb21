"""Sums over the series that report in one step of time, which is all that the fleet alarm sees.

A series' steps are as long as its usual gap, rounded down to a power of two. Series with the same
such pace share their steps, and each counts once in a step, however often it reports.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.alarms._fleet import NAMED, ONE, PACES, STEP, UNTIMED
from ocp_stream.records._batch import join_arrays

#: Gaps are kept as logarithms, in parts of a doubling.
UNKNOWN_GAP, _PARTS = -(2**15), 8
_SLACK = 1.03  # So that jitter does not tip a gap of exactly one second, or step, into the next.
_LOOKED_BACK = 4


@inlined
def add_outcome(
    steps: Array, cursor: Struct, series: Struct, outcome: Struct, count: float
) -> None:
    """`count` is how many outcomes came before. It stands in where there is no time."""
    timed = not math.isnan(outcome.time)
    time, before = outcome.time if timed else count, series.outcome_time
    series.outcome_time = time
    if not abs(time - before) > 0:
        return
    pace, per_time = UNTIMED, 1.0
    if timed:
        log_gap = _log_gap(abs(time - before))
        if series.log_gap == UNKNOWN_GAP:
            series.log_gap = log_gap
        series.log_gap += (log_gap > series.log_gap) - (log_gap < series.log_gap)
        pace = series.log_gap // _PARTS + PACES // 2
        per_time = math.ldexp(1.0, PACES // 2 - pace)
    number = math.floor(min(max(time * per_time, -(2.0**55)), 2.0**55))
    if math.isnan(outcome.size) or number <= before * per_time < number + 1:
        return
    step = _step_for(steps, cursor, number * PACES + pace)
    if not step.time <= time:
        step.time, step.form = time, series.form
    step.count += 1
    step.size += int(outcome.size * ONE)
    step.lean += int(outcome.lean * ONE)
    step.in_trouble += int(outcome.in_trouble)
    _rank(step, outcome.score, cursor.record)


@inlined
def _log_gap(gap: float) -> int:
    most = (PACES // 2 - 1) * _PARTS
    return math.floor(min(max(_PARTS * math.log2(gap * _SLACK), -most), most))


@inlined
def _step_for(steps: Array, cursor: Struct, step_id: int) -> Struct:
    for index in range(cursor.steps - 1, max(cursor.steps - _LOOKED_BACK, 0) - 1, -1):
        if steps[index].id == step_id:
            return steps[index]
    step = steps[cursor.steps]
    cursor.steps += 1
    step.id, step.time, step.touched = step_id, math.nan, 0.0
    step.count = step.size = step.lean = step.in_trouble = 0
    for k in range(NAMED):
        step.scores[k], step.names[k] = -1.0, cursor.record
    return step


@inlined
def _rank(step: Struct, score: float, name: int) -> None:
    for k in range(NAMED):
        if score > step.scores[k]:
            score, step.scores[k] = step.scores[k], score
            name, step.names[k] = step.names[k], name


class Steps(NamedTuple):
    sums: Array
    keys: Array  # For each step, those of its worst series.

    @classmethod
    def of(cls, sums: Array, keys: Sequence[str] | Array) -> "Steps":
        """From steps whose `names` are places in `keys`."""
        names = sums["names"]
        named = np.fromiter(map(keys.__getitem__, names.ravel().tolist()), object, names.size)
        return cls(sums, named.reshape(names.shape))

    def take(self, places: Array) -> "Steps":
        return Steps(self.sums.take(places), self.keys.take(places, axis=0))


NO_STEPS = Steps(np.zeros(0, STEP), np.zeros((0, NAMED), object))


def join(parts: Sequence[Steps]) -> Steps:
    """With each step once. The sums are of integers, so their order does not matter."""
    sums = join_arrays([part.sums for part in parts], STEP)
    if not len(sums):
        return NO_STEPS
    joined = np.empty(len(sums), STEP)
    count = _join(sums, sums["id"].argsort(kind="stable"), joined)
    return Steps.of(joined[:count], np.concatenate([part.keys for part in parts]).ravel())


@compiled
def _join(sums: Array, order: Array, joined: Array) -> int:
    count = 0
    for index in order:
        part = sums[index]
        for k in range(NAMED):
            part.names[k] = index * NAMED + k
        if not count or joined[count - 1].id != part.id:
            joined[count] = part
            count += 1
            continue
        step = joined[count - 1]
        if part.time < step.time:
            step.time, step.form = part.time, part.form
        step.touched = max(step.touched, part.touched)
        step.count += part.count
        step.size += part.size
        step.lean += part.lean
        step.in_trouble += part.in_trouble
        for k in range(NAMED):
            _rank(step, part.scores[k], part.names[k])
    return count
