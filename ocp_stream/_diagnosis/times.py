"""Why the forecasts and the outcomes of the same series are never for the same time."""

import calendar
import statistics
from collections.abc import Iterable, Iterator, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._diagnosis.sample import Moment, Sample
from ocp_stream._time import DATE
from ocp_stream._time_forms import KIND
from ocp_stream.records._fields import brief

_HOUR, _DAY, _WEEK = 3600, 86_400, 604_800
_FEWEST_SECONDS, _MOST_SECONDS = 1e8, 1e11  # Outside these, a number is hardly a date.
_FEWEST_MISSES = 3
_MOST_JITTER = 300  # Seconds, for series that have not shown their step yet.
_ZONE_UNIT, _FURTHEST_ZONE = 900, 14 * _HOUR
Series = tuple[list[Moment], list[Moment]]  # Its forecasts and its outcomes, in order.


class _Miss(NamedTuple):
    """A forecast that its series' outcomes have gone past, and the nearest of those."""

    forecast: Moment
    outcome: Moment
    step: float  # 0 if it is not known.

    @property
    def gap(self) -> float:
        return round(self.outcome.time - self.forecast.time, 6)


def difference(sample: Sample) -> str | None:
    """What keeps the times apart. None if the outcomes may just not have come that far yet."""
    ours, theirs = sample.forecasts.times, sample.outcomes.times
    series = [(_in_order(ours[key]), _in_order(theirs[key])) for key in ours if key in theirs]
    if not series:
        return None
    reached = [miss for one in series for miss in _reached(*one)]
    misses = [miss for miss in reached if miss.gap]
    if 2 * len(misses) < len(reached):
        return None
    if not sample.counts["judged"] and (found := _scales(*series[0]) or _calendars(series)):
        return found
    if len(misses) < _FEWEST_MISSES:
        return None
    gaps, example = [miss.gap for miss in misses], _beside(*misses[0][:2])
    shares = [abs(miss.gap) / miss.step if miss.step else 0 for miss in misses]
    if statistics.median(shares) < 0.1 and (len(set(gaps)) > 2 or len(misses) < len(reached)):
        least, most = (_span(pick(map(abs, gaps)), misses[0].outcome) for pick in (min, max))
        return (
            f"the times are off by up to {most}, and the outcomes miss their forecasts by at least "
            f"{least}, {example}. Round them to the series' step"
        )
    if sample.counts["judged"]:
        return None  # Outcomes that are sparse, or partly missing, are no fault.
    gap = statistics.mode(gaps)
    if sum(abs(each) == abs(gap) for each in gaps) < 0.6 * len(gaps):
        return f"the outcomes fall between the forecasts' times, {example}"
    miss = misses[gaps.index(gap)]
    is_zone = _is_date(miss.outcome) and gap % _ZONE_UNIT == 0 and abs(gap) <= _FURTHEST_ZONE
    return (
        f"the outcomes are {_span(abs(gap), miss.outcome)} {'after' if gap > 0 else 'before'} the "
        f"forecasts, {_beside(*miss[:2])}"
        + (". That may be a time zone: a time without one is read as UTC" if is_zone else "")
    )


def shown(moment: Moment | None) -> str:
    raw_ts: Any = moment and moment.raw_ts
    return brief(raw_ts if isinstance(raw_ts, str | int | float) else str(raw_ts))


def _in_order(moments: Iterable[Moment]) -> list[Moment]:
    by_time = {moment.time: moment for moment in moments}
    return [by_time[time] for time in sorted(by_time)]


def _step(moments: Sequence[Moment]) -> float:
    return float(np.median(np.diff([m.time for m in moments]))) if len(moments) > 1 else 0.0


def _reached(forecasts: list[Moment], outcomes: list[Moment]) -> Iterator[_Miss]:
    times = np.array([outcome.time for outcome in outcomes])
    steps = [step for step in (_step(forecasts), _step(outcomes)) if step]
    step = min(steps, default=0.0)
    for forecast in forecasts:
        after = int(np.searchsorted(times, forecast.time))
        if after == len(times):
            return
        around = outcomes[max(after - 1, 0) : after + 1]
        miss = _Miss(forecast, min(around, key=lambda o: abs(o.time - forecast.time)), step)
        if after:
            # Not in a hole of the outcomes, or of the sample.
            is_reached = abs(miss.gap) < max(steps)
        elif step:
            is_reached = miss.gap <= step / 2
        else:
            is_round = _is_date(forecast) and forecast.time % 60 == 0
            is_reached = is_round and miss.gap < _MOST_JITTER and miss.gap % 60 != 0
        if is_reached or not miss.gap:
            yield miss


def _is_date(moment: Moment) -> bool:
    return abs(moment.time) < _MOST_SECONDS and (
        moment.form & KIND == DATE or moment.time >= _FEWEST_SECONDS
    )


def _scales(forecasts: list[Moment], outcomes: list[Moment]) -> str | None:
    kinds = [{_is_date(moment) for moment in side} for side in (forecasts, outcomes)]
    if kinds not in ([{True}, {False}], [{False}, {True}]):
        return None
    dated, counted = ("forecasts", "outcomes") if True in kinds[0] else ("outcomes", "forecasts")
    return (
        f"the {dated} have dates or seconds, but the {counted} count steps, "
        f"{_beside(forecasts[0], outcomes[0])}. Such small numbers are read as days since 1970 "
        "only where a schema says so"
    )


def _calendars(series: list[Series]) -> str | None:
    for forecasts, outcomes in series:
        is_overtaken = outcomes[-1].time > forecasts[0].time
        if min(len(forecasts), len(outcomes)) < (2 if is_overtaken else 3):
            continue
        shift = (forecasts[0].time - outcomes[0].time) % _DAY
        if shift and shift % _ZONE_UNIT == 0:
            continue  # A time zone, or summer time, can put the same local day on another date.
        ours, theirs = _calendar(forecasts), _calendar(outcomes)
        if ours and theirs and ours != theirs and ours[0] == theirs[0]:
            nearest = min(outcomes, key=lambda outcome: abs(outcome.time - forecasts[0].time))
            return (
                f"the calendars differ: the forecasts are for {ours[1]} and the outcomes for "
                f"{theirs[1]}, {_beside(forecasts[0], nearest)}"
            )
    return None


def _calendar(moments: list[Moment]) -> tuple[str, str] | None:
    """The period of dates that are weeks or months apart, and their day in it."""
    if not all(_is_date(m) and m.time > -1e10 for m in moments):
        return None
    shortest = np.diff([moment.time for moment in moments]).min()
    dates = [datetime.fromtimestamp(moment.time, UTC) for moment in moments]
    if shortest > 27 * _DAY:
        if all(date.day == calendar.monthrange(date.year, date.month)[1] for date in dates):
            return "month", "month ends"
        if len(days := {date.day for date in dates}) == 1:
            return "month", "month starts" if days == {1} else f"day {dates[0].day} of the month"
    if shortest > _WEEK - 2 * _HOUR and len({date.weekday() for date in dates}) == 1:
        return "week", f"{calendar.day_name[dates[0].weekday()]}s"
    return None


def _span(seconds: float, like: Moment) -> str:
    if not _is_date(like):
        return f"{seconds:g}"
    units = (("d", _DAY), ("h", _HOUR), ("min", 60))
    unit, size = next((each for each in units if seconds >= each[1]), ("s", 1))
    return f"{seconds / size:.3g} {unit}"


def _beside(forecast: Moment, outcome: Moment) -> str:
    return f"as in {shown(forecast)} for a forecast and {shown(outcome)} for an outcome"
