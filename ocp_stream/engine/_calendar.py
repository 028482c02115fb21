"""A series' step of time, and how many steps lie between two times.

The step is given by `freq`, or else estimated here. It may be hours, business days, months or a
plain number.
"""

import itertools
import math
import statistics
from collections.abc import Iterable

from ocp_stream._jit import Struct, inlined, kernel

DAY, _HOUR = 86_400.0, 3600.0
#: Sets of weekdays have a bit for each, from Monday.
EVERY_DAY, WORKDAYS, _SUNDAY = 0b1111111, 0b0011111, 0b1000000
#: Gaps within this ratio are one step, since months differ in length and days do at a clock change.
ALIKE = 1.5
_MOST_VOTES, _MOST_STEPS = 64, 1e9
#: The votes of a step that was given, which no gap changes.
GIVEN = 255
_JITTER, _GIVEN_JITTER = 0.1, 0.02  # Of a step.
_LONGEST_GAP_DECAY = 1 - 1 / 64
_THURSDAY = 3  # 1 January 1970.


@inlined
def _day(time: float) -> int:
    """The nearest day, so that a local midnight keeps its date in UTC."""
    return math.floor(min(max(time / DAY + 0.5, -_MOST_STEPS), _MOST_STEPS))


@inlined
def _bit_of_day(day: int) -> int:
    return 1 << (day + _THURSDAY) % 7


@inlined
def weekday_bit(time: float) -> int:
    return _bit_of_day(_day(time))


@kernel
def steps_between(start: float, end: float, step: float, weekdays: int) -> int:
    """At least 1. Steps of days pass over a weekend on which the series was never seen."""
    if not (step > 0 and end > start):
        return 1
    if not 0.9 * DAY < step < 4.5 * DAY:
        return max(1, int(min((end - start) / step + 0.5, _MOST_STEPS)))
    if _open_days(0, 7, weekdays & EVERY_DAY) < 5:
        weekdays |= WORKDAYS
    first, days = _day(start) + 1, _day(end) - _day(start)
    days = days // 7 * _open_days(0, 7, weekdays) + _open_days(first, days % 7, weekdays)
    return max(1, days if step < 1.1 * DAY else int(days * DAY / step + 0.5))


@kernel
def given_steps_between(start: float, end: float, offset: float, series: Struct) -> int:
    """`steps_between` for a step that was given. Days go by the date of `end` at its `offset`."""
    step = float(series.usual_step)
    if 0.9 * DAY < step < 4.5 * DAY:
        days, last = _day(end - start), _day(end + offset - DAY / 2)
        # Late on a Sunday is a Monday further east, of a series whose times are written in UTC.
        if (_bit_of_day(last) | _bit_of_day(last - days)) & _SUNDAY:
            last = _day(end + offset)
        start, end = (last - days) * DAY, last * DAY
    return steps_between(start, end, step, series.weekdays)


@inlined
def last_step_before(cutoff: float, time: float, step: float) -> float:
    """Where the steps to a time begin. A forecast may be made at any hour between two of them."""
    return time - step * max(1, math.ceil(min((time - cutoff) / step, _MOST_STEPS) - _JITTER))


@inlined
def last_given_step_before(cutoff: float, time: float, step: float) -> float:
    """`last_step_before` for a step that is known, and so is only as uneven as the calendar."""
    if step > 28 * DAY:  # A weekend may move a month's first or last business day too.
        return last_step_before(cutoff + 2 * DAY, time, step)
    clock_change = _HOUR if step > 0.9 * DAY else 0.0
    return last_step_before(cutoff + clock_change - (_JITTER - _GIVEN_JITTER) * step, time, step)


@kernel
def _open_days(first: int, days: int, weekdays: int) -> int:
    count = 0
    for day in range(first, first + days):
        count += (weekdays & _bit_of_day(day)) != 0
    return count


@inlined
def adopt_step(late: Struct, step: float, weekdays: int) -> None:
    """Give a series the step of `freq`."""
    late.usual_step, late.step_votes, late.weekdays = step, GIVEN, weekdays


@inlined
def learn_step(series: Struct, gap: float) -> None:
    """Estimate the step, from one more gap between a series' times.

    Like gaps are averaged. A longer one may only skip steps, so it takes many to outvote them.
    """
    if series.step_votes == GIVEN:
        return
    if series.usual_step / ALIKE < gap < series.usual_step * ALIKE:
        series.step_votes = min(series.step_votes + 2, _MOST_VOTES)
        series.usual_step += (gap - series.usual_step) * 2 / series.step_votes
        return
    against = 1 if gap > series.usual_step else 2
    if series.step_votes > against:
        series.step_votes -= against
    else:
        series.usual_step, series.step_votes = gap, 2


@inlined
def follow_longest_gap(late: Struct, gap: float) -> None:
    """Keep a bound on how long a step can take, by which time never overstates the steps."""
    if late.step_votes == GIVEN and late.weekdays == EVERY_DAY:
        late.step = late.usual_step
    elif gap > 0:
        late.step = max(gap, late.step * _LONGEST_GAP_DECAY)


class StepEstimate:
    """`learn_step` for a series that is not in the engine yet, from its times in order."""

    __slots__ = ("_last", "step_votes", "usual_step")

    def __init__(self) -> None:
        self.usual_step, self.step_votes, self._last = 0.0, 0, math.nan

    @property
    def is_settled(self) -> bool:
        return self.step_votes > 2

    def add(self, time: float) -> None:
        gap, self._last = time - self._last, time
        if gap > 0:
            learn_step(self, gap)


def finest_step(runs: Iterable[list[float]]) -> float:
    """The step of a grid, from runs of times on it, which may leave out most of its points.

    It is the mean of the short gaps, since a longer one is a hole or a weekend.
    """
    gaps = sorted(later - earlier for run in runs for earlier, later in itertools.pairwise(run))
    short = gaps[len(gaps) // 10] if gaps else 1.0
    return statistics.fmean(gap for gap in gaps or [short] if short / ALIKE < gap < short * ALIKE)
