"""The horizons of a backtest in which some rows are missing.

The engine gives a row its place among those of its cutoff. That is right as long as none is
missing, whatever the calendar, so only the cutoffs that show a hole are counted by time.
"""

import collections
import itertools
import math
import statistics
from collections.abc import Iterator, Mapping

from ocp_stream.engine._calendar import ALIKE, DAY, EVERY_DAY, WORKDAYS, steps_between, weekday_bit
from ocp_stream.records._limits import MAX_HORIZON

Targets = Mapping[float, list[float]]  # The times of each cutoff, in order.
_JITTER = 0.1  # Of a step.
_FEW_WEEKS = 21 * DAY


def horizons_at_holes(targets: Targets) -> Iterator[tuple[float, float, int]]:
    """The cutoff, time and horizon of each row of one series whose place may not be its horizon."""
    leads = _leads(targets)
    size, end = max(map(len, targets.values())), max(times[-1] for times in targets.values())
    full = [cutoff for cutoff, times in targets.items() if len(times) == size]
    # The last cutoffs may just have run out of outcomes.
    holed = {cutoff for cutoff, times in targets.items() if len(times) < size and times[-1] < end}
    clash = len({targets[cutoff][0] for cutoff in full}) < len(full)
    if clash or len(holed) >= len(full):
        passed_over = min(own[0] for own in leads.values()) - 1
        horizons = {cutoff: [lead - passed_over for lead in own] for cutoff, own in leads.items()}
    else:
        patterns = collections.Counter(leads[cutoff] for cutoff in full)
        places = {lead: place for place, lead in enumerate(patterns.most_common(1)[0][0], 1)}
        if all(own[-1] - own[0] < size for own in patterns):  # There are no holidays, then.
            holed = {cutoff for cutoff, times in targets.items() if len(times) < size}
        horizons = {
            cutoff: [places[lead] for lead in leads[cutoff]]
            for cutoff in holed
            if all(lead in places for lead in leads[cutoff])
        }
    for cutoff, own_horizons in horizons.items():
        if own_horizons[-1] <= MAX_HORIZON:
            yield from zip(itertools.repeat(cutoff), targets[cutoff], own_horizons)


def _leads(targets: Targets) -> dict[float, tuple[int, ...]]:
    """How many steps each time is after its cutoff."""
    step = _step(targets)
    # A forecast may be made at any hour, so its steps begin at the last one before it.
    starts = {
        cutoff: times[0] - step * max(1, math.ceil(min((times[0] - cutoff) / step, 1e9) - _JITTER))
        for cutoff, times in targets.items()
    }
    moments = {*starts.values(), *itertools.chain.from_iterable(targets.values())}
    weekdays = sum(set(map(weekday_bit, moments)))
    if weekdays & ~WORKDAYS and max(moments) - min(moments) < _FEW_WEEKS:
        weekdays = EVERY_DAY  # Too short to tell a day off from a missing date.
    return {
        cutoff: tuple(
            itertools.accumulate(
                steps_between(earlier, later, step, weekdays)
                for earlier, later in itertools.pairwise([starts[cutoff], *times])
            )
        )
        for cutoff, times in targets.items()
    }


def _step(targets: Targets) -> float:
    """The gap between one cutoff's times, unless they are a few picked from a finer grid."""
    runs = [times for times in targets.values() if len(times) > 1]
    if not runs:
        return _short_gap([sorted({*targets, *(times[0] for times in targets.values())})])
    step = _short_gap(runs)
    if min(times[0] - cutoff for cutoff, times in targets.items()) < step / ALIKE:
        return min(step, _short_gap([sorted({*itertools.chain.from_iterable(runs)})]))
    return step


def _short_gap(runs: list[list[float]]) -> float:
    """The mean of the short gaps, since a longer one is a hole or a weekend."""
    gaps = sorted(later - earlier for run in runs for earlier, later in itertools.pairwise(run))
    short = gaps[len(gaps) // 10]
    return statistics.fmean(gap for gap in gaps if short / ALIKE < gap < short * ALIKE)
