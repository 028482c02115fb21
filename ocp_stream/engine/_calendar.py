"""How many steps lie between two times, in hours, business days, months or plain numbers."""

import math

from ocp_stream._jit import Struct, inlined, kernel

DAY = 86_400.0
#: Sets of weekdays have a bit for each, from Monday.
EVERY_DAY, WORKDAYS = 0b1111111, 0b0011111
#: Gaps within this ratio are one step, since months differ in length and days do at a clock change.
ALIKE = 1.5
_MOST_VOTES, _MOST_STEPS = 64, 1e9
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
    if _open_days(0, 7, weekdays) < 5:
        weekdays |= WORKDAYS
    first, days = _day(start) + 1, _day(end) - _day(start)
    days = days // 7 * _open_days(0, 7, weekdays) + _open_days(first, days % 7, weekdays)
    return max(1, days if step < 1.1 * DAY else int(days * DAY / step + 0.5))


@kernel
def _open_days(first: int, days: int, weekdays: int) -> int:
    count = 0
    for day in range(first, first + days):
        count += (weekdays & _bit_of_day(day)) != 0
    return count


@inlined
def learn_step(late: Struct, gap: float) -> None:
    """Average like gaps. A longer one may only skip steps, so it takes many to outvote them."""
    if late.usual_step / ALIKE < gap < late.usual_step * ALIKE:
        late.step_votes = min(late.step_votes + 2, _MOST_VOTES)
        late.usual_step += (gap - late.usual_step) * 2 / late.step_votes
        return
    against = 1 if gap > late.usual_step else 2
    if late.step_votes > against:
        late.step_votes -= against
    else:
        late.usual_step, late.step_votes = gap, 2
