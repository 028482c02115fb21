"""Choosing the columns that say how far ahead a forecast was made: the cutoff and the horizon."""

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.sample import Column, groups, steps
from ocp_stream._columns.times import precedes
from ocp_stream.records._fields import flag_of


def choose_cutoff(choice: Choice) -> None:
    """A wrong one would leave every row a horizon of its own, so the values must bear it out."""
    if len(choice.found.get("ts", ())) != 1:
        return
    time = choice["ts"]
    if "cutoff" in choice:
        leads = time.times - choice["cutoff"].times
        if "cutoff" in choice.guessed and (leads <= 0).any() and not (leads > 0).any():
            choice.drop_guesses("cutoff")
        return
    earlier = [c for c in choice.spare if names.may_be_cutoff(c.name) and precedes(c, time)]
    choice.take("cutoff", [column for column in earlier if _is_cutoff(column, choice)])
    for column in () if "cutoff" in choice or "horizon" in choice else earlier:
        if names.says_cutoff(column.name) and not _is_one_step_back(column, choice):
            choice.warnings.append(
                f"{column} is not used; if the forecasts were made then, pass --cutoff-col"
            )


def choose_horizon(choice: Choice) -> None:
    """Most of its names could as well be an hour, a count or a supplier's lead time."""
    for column in choice.spare:
        if not names.may_be_horizon(column.name):
            continue
        if not (column.holds_whole_numbers or column.holds_durations):
            continue
        in_steps = column.holds_whole_numbers and not names.names_a_unit_of_time(column.name)
        said = names.says_horizon(column.name)
        if "cutoff" in choice:  # That gives the horizon, unless a count of steps agrees with it.
            taken = in_steps and (said or _grows_with_the_lead(column, choice["cutoff"], choice))
        else:
            taken = (in_steps or column.holds_durations) and (said or is_horizon(column, choice))
        if taken:
            choice.found["horizon"] = [column]
            return
        named = column.bare not in names.LOOSE["horizon"] or column.holds_durations
        if "cutoff" not in choice and (named or _counts_from_one(column, choice)):
            choice.warnings.append(
                f"{column} is not used; if it says how far ahead a forecast is, pass --horizon-col"
            )


def point_out_unused(choice: Choice, wanted: set[str]) -> None:
    for field, says in (("cutoff", names.says_cutoff), ("horizon", names.says_horizon)):
        for column in choice.spare if field in wanted and field not in choice else ():
            if says(column.name) or names.match(field, column.name) == names.Match.ALIAS:
                flag = flag_of(field)
                choice.warnings.append(f"{column} is not used; if it is the {field}, pass {flag}")


def is_horizon(column: Column, choice: Choice) -> bool:
    """Whether a column tells apart rows that have one series, one time and one outcome."""
    if "ts" not in choice:
        return False
    target = [*choice.series, *choice.found["ts"]]
    times, outcomes, rows = (
        len(set(groups(*target, *more))) for more in ([], choice.found.get("y", []), [column])
    )
    if "y" in choice or not column.holds_whole_numbers:
        return rows > times and outcomes - times < (rows - times) / 2
    # Without outcomes, nothing tells it from an hour of the day but that it starts at 1.
    return rows > times and np.nanmin(column.numbers) == 1 and np.nanmax(column.numbers) != 24


def _is_cutoff(column: Column, choice: Choice) -> bool:
    if not (column.holds_dates or names.says_cutoff(column.name)):
        return False
    counts = [*choice.found.get("horizon", ()), *choice.spare]
    counts = [c for c in counts if names.may_be_horizon(c.name) and c.holds_whole_numbers]
    if is_horizon(column, choice) or any(_grows_with_the_lead(c, column, choice) for c in counts):
        return True
    if not names.says_cutoff(column.name):
        return False
    # Windows that follow each other: it stays for some rows, and then moves to the last time.
    moves = steps(column.times, choice.series)
    return "y" not in choice or bool((moves == 0).any() and (moves > 0).any())


def _is_one_step_back(column: Column, choice: Choice) -> bool:
    """Then each outcome is known before the next forecast, as it is without a cutoff."""
    gaps = np.abs(steps(choice["ts"].times, choice.series))
    longest = np.nanmax(gaps, initial=0)
    return bool(np.nanmax(choice["ts"].times - column.times) <= longest)


def _grows_with_the_lead(count: Column, cutoff: Column, choice: Choice) -> bool:
    """Whether a column counts from 1, in proportion to the time since the cutoff."""
    if "ts" not in choice or np.nanmin(count.numbers, initial=2) != 1:
        return False
    leads = choice["ts"].times - cutoff.times
    rates = (leads / count.numbers)[~np.isnan(leads + count.numbers)]
    return len(rates) > 0 and bool(np.allclose(rates, np.median(rates), rtol=0.15))


def _counts_from_one(column: Column, choice: Choice) -> bool:
    """Whether it goes 1, 2, 3 and starts again, or does so once in a file of forecasts alone."""
    if len(column.cells) < len(choice.sample.rows) and (column.numbers == 1).all():
        return True  # A long file may be sorted by it.
    moves = steps(column.numbers, choice.series)
    restarts = "y" not in choice or bool((moves < 0).any())
    counts = (moves == 1).any() and ((moves == 1) | (moves < 0)).all()
    return bool(restarts and counts and np.nanmin(column.numbers) == 1)
