"""Choosing the columns that say how far ahead a forecast was made: the cutoff and the horizon."""

import numpy as np

from ocp_stream.connectors._columns import names
from ocp_stream.connectors._columns.choice import Choice
from ocp_stream.connectors._columns.sample import Column, groups, steps
from ocp_stream.connectors._columns.times import precedes


def choose_cutoff(choice: Choice) -> None:
    """Among the names that could as well be a second time, by their values."""
    if len(choice.found.get("ts", ())) != 1:
        return
    time = choice["ts"]
    if "cutoff" in choice:
        leads = time.times - choice["cutoff"].times
        if "cutoff" in choice.guessed and (leads <= 0).any() and not (leads > 0).any():
            choice.drop_guesses("cutoff")
        return
    found = [c for c in choice.spare if names.may_be_cutoff(c.name) and precedes(c, time)]
    for column in found:
        # With outcomes and a single value, it may be no more than the date of the export.
        moves = np.nan_to_num(steps(column.times, choice.series)).any()
        if not moves and "y" in choice and "horizon" not in choice:
            found = [other for other in found if other is not column]
            choice.warnings.append(
                f"{column} is not used; if the forecasts were all made then, pass --cutoff-col"
            )
    choice.take("cutoff", found)


def choose_horizon(choice: Choice) -> None:
    """Among the names that could as well be an hour or a count, by their values."""
    loose = [column for column in choice.spare if column.bare in names.LOOSE["horizon"]]
    for column in [*choice.named("horizon"), *loose]:
        if not (column.holds_whole_numbers or column.holds_durations):
            continue
        in_units = names.names_a_unit_of_time(column.name)
        named = column not in loose and not in_units and not column.holds_durations
        if "cutoff" in choice and not named:
            if not in_units and _follows_the_cutoff(column, choice):
                choice.found["horizon"] = [column]
                return
            continue  # The cutoff gives the horizon.
        if named or column.holds_durations or (not in_units and is_horizon(column, choice)):
            choice.found["horizon"] = [column]
            return
        if in_units or _counts_from_one(column, choice):
            choice.warnings.append(
                f"{column} is not used; if it counts the steps ahead, pass --horizon-col"
            )


def is_horizon(column: Column, choice: Choice) -> bool:
    """Whether a column tells apart rows that have one series, one time and one outcome."""
    if "ts" not in choice:
        return False
    target = [*choice.series, *choice.found["ts"]]
    times, outcomes, rows = (
        len(set(groups(*target, *more))) for more in ([], choice.found.get("y", []), [column])
    )
    if "y" not in choice:  # Then nothing tells it from an hour of the day, but that it starts at 1.
        return rows > times and np.nanmin(column.numbers) == 1 and np.nanmax(column.numbers) != 24
    return rows > times and outcomes - times < (rows - times) / 2


def _follows_the_cutoff(column: Column, choice: Choice) -> bool:
    """Whether it counts from 1, and grows with the time since the cutoff."""
    if "ts" not in choice or column.holds_durations or np.nanmin(column.numbers) != 1:
        return False
    leads = choice["ts"].times - choice["cutoff"].times
    rates = (leads / column.numbers)[~np.isnan(leads + column.numbers)]
    return len(rates) > 0 and bool(np.allclose(rates, np.median(rates), rtol=0.15))


def _counts_from_one(column: Column, choice: Choice) -> bool:
    """Whether it goes 1, 2, 3 and starts again, or does so once in a file of forecasts alone."""
    if len(column.cells) < len(choice.sample.rows) and (column.numbers == 1).all():
        return True  # A long file may be sorted by it.
    moves = steps(column.numbers, choice.series)
    restarts = "y" not in choice or bool((moves < 0).any())
    counts = (moves == 1).any() and ((moves == 1) | (moves < 0)).all()
    return bool(restarts and counts and np.nanmin(column.numbers) == 1)
