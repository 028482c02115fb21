"""The horizons of a backtest in which some rows are missing.

The engine gives a row its place among those of its cutoff. That is right as long as none is
missing, whatever the calendar, so only the cutoffs that show a hole are counted by time.
"""

import collections
import itertools
import operator
from collections.abc import Collection, Iterable, Iterator, Mapping
from typing import NamedTuple

from ocp_stream.engine._calendar import (
    ALIKE,
    DAY,
    EVERY_DAY,
    WORKDAYS,
    finest_step,
    last_step_before,
    steps_between,
    weekday_bit,
)
from ocp_stream.engine._overlap import LEAP
from ocp_stream.records._limits import MAX_HORIZON

#: How many rows of a series are enough to tell its window by.
TELLING_ROWS = 20_000
Targets = Mapping[float, list[float]]  # The times of each cutoff, in order.
_WEEK, _FEW_WEEKS = 7 * DAY, 21 * DAY
_AFTER_A_WEEKEND = 0b1000011  # Monday, or in another zone the day before or after.
Leads = Mapping[float, tuple[int, ...]]  # How many steps each time is after its cutoff.


class Window(NamedTuple):
    """A cutoff with all its rows, a step apart. It is stored, for files that have no such one."""

    step: float = 0.0
    weekdays: int = EVERY_DAY
    first_lead: int = 1
    #: 0 if the backtests so far have shown none.
    size: int = 0


def targets_in(rows: Iterable[tuple[float, float]]) -> Targets:
    """From the distinct cutoffs and times of one series, in order."""
    by_cutoff = itertools.groupby(rows, operator.itemgetter(0))
    return {cutoff: [time for _, time in own] for cutoff, own in by_cutoff}


def window_after(before: Window | None, sizes: Collection[int], targets: Targets) -> Window | None:
    """The window once another backtest is taken in, whose series' fullest cutoffs have `sizes`.

    If that is one size, the `targets` of the series with the first key speak for all.
    """
    if len(sizes) != 1:
        return (before or Window()) if sizes else before
    step, weekdays = _calendar(targets)
    leads = _leads(targets, step, weekdays).values()
    found = [horizon for _, _, horizon in horizons_at_holes(targets, before)]
    first, rows = min(own[0] for own in leads), max(map(len, leads))
    size = max([rows, *(h for h in found if h < LEAP * rows)])  # Further out, the time is wrong.
    if before and size <= before.size:
        return before
    is_whole = any(own[-1] - first + 1 == size for own in leads)
    return Window(step, weekdays, first, size) if is_whole else Window()


def horizons_at_holes(
    targets: Targets, before: Window | None
) -> Iterator[tuple[float, float, int]]:
    """The cutoff, time and horizon of each row of one series whose place may not be its horizon.

    `before` is None for the first backtest of a state.
    """
    sizes = set(map(len, targets.values()))
    if before and max(sizes) < before.size and (fitted := _fit(targets, before)):
        horizons = fitted
    elif len(sizes) > 1 or len({times[0] for times in targets.values()}) < len(targets):
        horizons = _where_cutoffs_differ(targets)
    else:
        horizons = {} if before else _where_all_have_a_hole(targets)
    for cutoff, own_horizons in horizons.items():
        if own_horizons[-1] <= MAX_HORIZON:
            yield from zip(itertools.repeat(cutoff), targets[cutoff], own_horizons)


def _fit(targets: Targets, window: Window) -> dict[float, list[int]] | None:
    leads = _leads(targets, window.step, window.weekdays)
    places = range(window.first_lead, window.first_lead + window.size)
    fits = all(own[0] in places and own[-1] in places for own in leads.values())
    return _by_time(leads, window.first_lead) if fits else None


def _by_time(leads: Leads, first: int) -> dict[float, list[int]]:
    return {cutoff: [lead - first + 1 for lead in own] for cutoff, own in leads.items()}


def _where_all_have_a_hole(targets: Targets) -> dict[float, list[int]]:
    """A short backtest may lack a date at every cutoff. Gaps that recur are no holes."""
    gaps = [b - a for times in targets.values() for a, b in itertools.pairwise(times)]
    if not gaps or max(gaps) < min(gaps) * ALIKE:
        return {}
    step, weekdays = _calendar(targets)
    leads = _leads(targets, step, weekdays)
    horizons = _by_time(leads, min(own[0] for own in leads.values()))
    if not all(len(own) < own[-1] < 2 * len(own) for own in horizons.values()):
        return {}
    holes = {
        targets[cutoff][place + 1]: later - earlier
        for cutoff, own in leads.items()
        for place, (earlier, later) in enumerate(itertools.pairwise(own))
        if later - earlier > 1
    }
    is_daily = DAY / ALIKE < step < DAY * ALIKE
    weekend = is_daily and any(
        steps == 3 and weekday_bit(end) & _AFTER_A_WEEKEND for end, steps in holes.items()
    )
    recurs = len(holes) > 2 or any(
        abs(later - earlier - period) < step / 2
        for earlier, later in itertools.pairwise(sorted(holes))
        for period in (DAY, _WEEK)
    )
    alike = len(leads) > 1 and len(set(leads.values())) == 1
    return {} if weekend or recurs or alike else horizons


def _where_cutoffs_differ(targets: Targets) -> dict[float, list[int]]:
    leads = _leads(targets, *_calendar(targets))
    size, end = max(map(len, targets.values())), max(times[-1] for times in targets.values())
    full = [cutoff for cutoff, times in targets.items() if len(times) == size]
    # The last cutoffs may just have run out of outcomes.
    holed = {cutoff for cutoff, times in targets.items() if len(times) < size and times[-1] < end}
    clash = len({targets[cutoff][0] for cutoff in full}) < len(full)
    if clash or len(holed) >= len(full):
        return _by_time(leads, min(own[0] for own in leads.values()))
    patterns = collections.Counter(leads[cutoff] for cutoff in full)
    places = {lead: place for place, lead in enumerate(patterns.most_common(1)[0][0], 1)}
    if all(own[-1] - own[0] < size for own in patterns):  # There are no holidays, then.
        holed = {cutoff for cutoff, times in targets.items() if len(times) < size}
    return {
        cutoff: [places[lead] for lead in leads[cutoff]]
        for cutoff in holed
        if all(lead in places for lead in leads[cutoff])
    }


def _calendar(targets: Targets) -> tuple[float, int]:
    """The step, and the weekdays that count."""
    step = _step(targets)
    starts = (last_step_before(cutoff, times[0], step) for cutoff, times in targets.items())
    moments = {*starts, *itertools.chain.from_iterable(targets.values())}
    weekdays = sum(set(map(weekday_bit, moments)))
    if weekdays & ~WORKDAYS and max(moments) - min(moments) < _FEW_WEEKS:
        weekdays = EVERY_DAY  # Too short to tell a day off from a missing date.
    return step, weekdays


def _leads(targets: Targets, step: float, weekdays: int) -> Leads:
    return {
        cutoff: tuple(
            itertools.accumulate(
                steps_between(earlier, later, step, weekdays)
                for earlier, later in itertools.pairwise(
                    [last_step_before(cutoff, times[0], step), *times]
                )
            )
        )
        for cutoff, times in targets.items()
    }


def _step(targets: Targets) -> float:
    """The gap between one cutoff's times, unless they are a few picked from a finer grid."""
    runs = [times for times in targets.values() if len(times) > 1]
    if not runs:
        return finest_step([sorted({*targets, *(times[0] for times in targets.values())})])
    step = finest_step(runs)
    if min(times[0] - cutoff for cutoff, times in targets.items()) < step / ALIKE:
        return min(step, finest_step([sorted({*itertools.chain.from_iterable(runs)})]))
    return step
