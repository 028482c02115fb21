"""Finding the columns that say how far ahead a forecast was made: the cutoff and the horizon.

Most of their names could as well mean an hour, a count or the day of an export. A wrong one would
give every row a horizon of its own, so such a name counts only if the values bear it out.
"""

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.measures import distinct, precedes, steps
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column


def take_clear_leads(choice: Choice, wanted: set[str]) -> None:
    """Take those whose names leave no doubt. Messages that were written for us use our own."""
    least = Match.OWN if choice.sample.has_own_names else Match.USUAL
    for field in wanted & {"cutoff", "horizon"}:
        clear = (column for column in choice.named(field) if names.is_clear(field, column.label))
        choice.take(field, (c for c in clear if names.match(field, c.label) >= least))


def take_vague_leads(choice: Choice, wanted: set[str]) -> None:
    """Take those that the values bear out, once the time and the outcome are known."""
    if choice.sample.has_own_names and choice.sample.is_live:
        return  # A few messages cannot bear anything out.
    if "cutoff" in wanted and len(choice.found.get("ts", ())) == 1:
        if "cutoff" not in choice:
            choice.take("cutoff", [column for column in choice.spare if _is_cutoff(column, choice)])
        elif "cutoff" in choice.guessed:
            ahead = choice["ts"].times - choice["cutoff"].times
            if (ahead <= 0).any() and not (ahead > 0).any():
                choice.drop_guesses("cutoff")
    if "horizon" in wanted and "horizon" not in choice:
        choice.take("horizon", [c for c in choice.spare if _is_horizon(c, choice)][:1])


def tells_forecasts_apart(column: Column, choice: Choice) -> bool:
    """Whether a column tells apart rows that have one series, one time and one outcome."""
    if "ts" not in choice:
        return False
    target = [*choice.series, *choice.found["ts"]]
    times, outcomes, rows = (
        distinct(*target, *more) for more in ([], choice.found.get("y", []), [column])
    )
    if "y" in choice or not column.holds_whole_numbers:
        return rows > times and outcomes - times < (rows - times) / 2
    # Without outcomes, nothing tells it from an hour of the day but that it starts at 1.
    return rows > times and np.nanmin(column.numbers) == 1 and np.nanmax(column.numbers) != 24


def _is_cutoff(column: Column, choice: Choice) -> bool:
    is_usual = names.match("cutoff", column.name) >= Match.USUAL
    if not (is_usual or (names.may_be("cutoff", column.name) and column.holds_dates)):
        return False
    if not precedes(column, choice["ts"]):
        return False
    counts = [*choice.found.get("horizon", ()), *choice.spare]
    counts = [c for c in counts if names.may_be("horizon", c.name) and c.holds_whole_numbers]
    # Windows that follow each other: it stays for some rows, and then moves on.
    moves = steps(column.times, choice.series)
    return (
        tells_forecasts_apart(column, choice)
        or any(_counts_steps_since(column, count, choice) for count in counts)
        or (is_usual and ("y" not in choice or bool((moves == 0).any() and (moves > 0).any())))
    )


def _is_horizon(column: Column, choice: Choice) -> bool:
    if not names.may_be("horizon", column.name):
        return False
    in_steps = column.holds_whole_numbers and not names.names_a_unit_of_time(column.name)
    is_usual = names.match("horizon", column.name) >= Match.USUAL
    is_usual &= names.is_vague("horizon", column.name)  # A clear one was taken, or passed over.
    if "cutoff" in choice:  # That gives the horizon, unless a count of steps agrees with it.
        return in_steps and (is_usual or _counts_steps_since(choice["cutoff"], column, choice))
    has_leads = in_steps or column.holds_durations
    return has_leads and (is_usual or tells_forecasts_apart(column, choice))


def _counts_steps_since(cutoff: Column, count: Column, choice: Choice) -> bool:
    """Whether a column counts from 1, in proportion to the time since the cutoff."""
    if "ts" not in choice or np.nanmin(count.numbers, initial=2) != 1:
        return False
    ahead = choice["ts"].times - cutoff.times
    rates = (ahead / count.numbers)[~np.isnan(ahead + count.numbers)]
    return len(rates) > 0 and bool(np.allclose(rates, np.median(rates), rtol=0.15))
