"""Test a mean over the fleet against its own past: its level, its season and its worst stretch.

Series that err together make that mean wander in ways that no formula foresees. So the evidence
of a CUSUM test must outdo the most that it has reached before.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Struct, inlined
from ocp_stream.alarms._episode import strictness

_PERIODS = np.array([7, 12, 24, 48, 168])  # In steps.
_STARTS = np.cumsum(_PERIODS) - _PERIODS
SIGNAL = np.dtype(
    [
        *((name, "f8") for name in ("mean", "deviation", "expected", "record")),
        *((name, "f8", (2,)) for name in ("total", "burst")),  # Up, and down.
        # How far off the mean alone has been, and the mean with each season.
        *(("misfit", "f8"), ("misfits", "f8", (len(_PERIODS),))),
        ("seasons", "f4", (_PERIODS.sum(),)),  # Offsets from the mean, one period after another.
    ]
)

#: In steps. Until a daily cycle has come round once, its first peak looks just like a fault.
YOUTH = 24
_FIRST_STEPS, _RECORD_FADE, _SEASON_RATE = 8, 1 - 1 / 1000, 0.3
_NOISE_OF_ONE_SERIES = 1.0
_MOST_COUNTED, _MOST_LEARNED = 4.0, 1.5  # Of one step, in deviations.
_LEAST_LEARNED = 0.01  # Or else a deviation of 0 would never grow.


class Kind(NamedTuple):
    sides: int
    least_deviation: float  # In usual errors. A far smaller change harms nobody.


SIZE, LEAN = Kind(sides=1, least_deviation=0.03), Kind(sides=2, least_deviation=0.06)


class Limits(NamedTuple):
    """In deviations. `python -m benchmarks fleet` chooses them."""

    slack: float = 0.5
    least: float = 4.5
    record_margin: float = 1.25

    @classmethod
    def of(cls, false_alarm_every: float) -> "Limits":
        slack, least, record_margin = cls()
        factor = strictness(false_alarm_every)
        return cls(slack, least * factor, record_margin * factor)


@inlined
def score(
    signal: Struct, kind: Kind, value: float, count: int, pace: Struct, limits: Limits
) -> float:
    """Add a mean over `count` series to the evidence, and return that as a share of its limit."""
    season, misfit = 0.0, signal.misfit
    for k in range(len(_PERIODS)):
        if signal.misfits[k] < misfit:
            season = signal.seasons[_STARTS[k] + pace.steps % _PERIODS[k]]
            misfit = signal.misfits[k]
    signal.expected = signal.mean + season
    if pace.age < _FIRST_STEPS:
        return 0.0
    # The mean of a small fleet is noisy, and a smaller deviation would take that noise for a fault.
    noise = _NOISE_OF_ONE_SERIES / math.sqrt(pace.series)
    deviation = max(signal.deviation + kind.least_deviation, noise)
    z = math.sqrt(min(count / pace.series, 1.0)) * (value - signal.expected) / deviation
    z = min(max(z, -_MOST_COUNTED), _MOST_COUNTED)
    limit = limits.least * (1 + YOUTH / pace.age) + limits.record_margin * signal.record
    signal.record *= _RECORD_FADE
    most = 0.0
    for side in range(kind.sides):
        total = max(signal.total[side] + (-z if side else z) - limits.slack, 0.0)
        # Evidence stops at the limit, so that a long fault does not hide all later ones.
        signal.total[side], signal.burst[side] = min(total, limit), max(signal.burst[side], total)
        # A stretch counts as usual once it is over, but in a young fleet at once.
        if total == 0 or pace.age < YOUTH:
            signal.record, signal.burst[side] = max(signal.record, signal.burst[side]), 0.0
        most = max(most, total)
    return most / limit


@inlined
def learn(signal: Struct, value: float, weight: float, pace: Struct) -> None:
    """Learn the value that was last scored."""
    rate, surprise, offset = weight / pace.age, value - signal.expected, value - signal.mean
    if pace.age > _FIRST_STEPS:
        most = _MOST_LEARNED * (signal.deviation + _LEAST_LEARNED)
        surprise = min(max(surprise, -most), most)
    signal.mean += surprise * rate
    if pace.age == 1:
        return
    signal.deviation += (abs(surprise) - signal.deviation) * weight / (pace.age - 1)
    signal.misfit += (abs(offset) - signal.misfit) * rate
    for k in range(len(_PERIODS)):
        place = _STARTS[k] + pace.steps % _PERIODS[k]
        error = offset - signal.seasons[place]
        signal.misfits[k] += (abs(error) - signal.misfits[k]) * rate
        signal.seasons[place] += _SEASON_RATE * weight * error
