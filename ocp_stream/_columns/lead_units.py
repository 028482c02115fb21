"""What the numbers of a horizon count, and from which time."""

import math
from collections.abc import Iterator

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Lead
from ocp_stream._columns.doubts import Doubt
from ocp_stream._columns.few_series import FewSeries
from ocp_stream._columns.measures import distinct
from ocp_stream.records._zones import DAY, HOUR

_UNITS = {"minutes": (60.0, "1min"), "hours": (HOUR, "1h"), "days": (DAY, "1d")}


def read_lead(few: FewSeries, before: Lead | None) -> Lead | None:
    """For a horizon with a unit in its name. `before` is what earlier inputs showed."""
    choice, column = few.choice, few.choice["horizon"]
    unit = names.unit_of_time(column.name)
    if not unit or column.holds_durations:
        return None
    if before and not choice.sample.layout._freq:
        return before
    if "ts" in choice and not (few.step and (few.has_dates or choice.sample.layout.time_format)):
        return None  # Nothing sets the unit against a step.
    # A day is an hour short at a clock change.
    step = round(few.step / DAY) * DAY if few.step > 0.9 * DAY else few.step
    counts = np.nan_to_num(column.numbers) * unit / (step or math.inf)
    return Lead(unit, step if step < 28 * DAY and np.allclose(counts, counts.round()) else 0.0)


def doubts(few: FewSeries) -> Iterator[Doubt]:
    choice = few.choice
    if "horizon" not in choice or not choice.has_forecasts or "id" in choice:
        return
    horizon, is_live = choice["horizon"], choice.sample.is_live
    has_unit = horizon.holds_durations or choice.lead or choice.sample.layout._freq
    if choice.adds_lead and not has_unit and choice["cutoff"].holds_moments:
        yield Doubt(
            f"there is no time, so {horizon} is added to {choice['cutoff']}. Give its unit with "
            "--freq, such as 1h or 1d, or name the time with --time-col",
            stops=not is_live,
        )
    if "ts" not in choice or "cutoff" in choice:
        return
    if _is_time_of_issue(few):
        time = choice["ts"]
        is_target = time.bare in ("ts", "ds") or names.words(time.name) & {"target", "valid"}
        yield Doubt(
            f"one {time} has another outcome at each {horizon}, so it may be when the forecasts "
            f"were made. If so, pass it as --cutoff-col, with --horizon-col {horizon}"
            f"{'' if has_unit else ' and the unit of that as --freq, such as 1h'}, and the time is "
            "their sum. If it is the time that they are for, pass it as --time-col",
            stops=not (is_live or is_target or "ts" in choice.flagged),
        )
    elif not has_unit and few.has_dates and (unit := _likely_unit(few)):
        yield Doubt(
            f"{horizon} would count steps of the times, but its numbers look like {unit}. Say "
            f"which with --freq: {_UNITS[unit][1]} for {unit}, or else the step of the times",
            stops=not is_live,
        )


def _is_time_of_issue(few: FewSeries) -> bool:
    choice = few.choice
    place = [*choice.series, *choice.found["ts"], choice["horizon"]]
    is_one_series = distinct(*map(few.__getitem__, place)) > 0.9 * len(few.series)
    return few.outcomes_differ and is_one_series


def _likely_unit(few: FewSeries) -> str | None:
    """The unit in which horizons such as 24, 48 and 72 would be whole steps apart."""
    column = few.choice["horizon"]
    if not column.holds_whole_numbers:
        return None
    leads = np.unique(column.numbers[(column.numbers > 0) & (column.numbers < 1e9)]).astype(int)
    if len(leads) < 1 + (column.name == "horizon") or np.gcd.reduce(leads) == 1:
        return None
    apart = np.gcd.reduce(np.diff(leads)) or leads[0]
    shorter = (name for name, (unit, _) in _UNITS.items() if unit < few.step)
    return next((name for name in shorter if apart * _UNITS[name][0] % few.step == 0), None)
