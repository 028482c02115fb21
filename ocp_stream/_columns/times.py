"""Choosing the column of the time."""

import calendar
import math

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice, best_named
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column, steps
from ocp_stream._jit import Floats
from ocp_stream._time import parse_time

_FEWEST_SECONDS = 1e7  # A smaller number counts steps, and cannot be compared with a date.
_FIRST_MONTH, _LONGEST_LOADING = 190_000, 3600  # As in 202401, and in seconds a row.
_SERIAL_DATES = range(25_569, 73_050)  # From 1970 to 2099.
_MONTHS = {name.lower() for name in calendar.month_abbr[1:]}


def choose_time(choice: Choice) -> None:
    spare = choice.spare[: names.MOST_COLUMNS]
    named = [column for column in choice.named("ts") if _could_be_time(column, choice)]
    measured = [c for c in choice.named("ts") if c not in named and c.holds_numbers]
    dated = [column for column in spare if column.holds_dates]
    # A month alone comes round again, and sorting by it would shuffle the years.
    whole = [column for column in named if column.bare not in ("month", "week")]
    for likely in (_without_cutoffs(whole), _without_cutoffs(dated), whole, dated):
        if best := best_named("ts", likely):
            break
    places = {column.bare: column for column in spare}
    if sorted(column.bare for column in best) == ["date", "time"]:
        choice.found["ts"] = _date_and_time(places["date"], places["time"])
    elif not best and "year" in places:
        if "month" in places:
            choice.found["ts"] = [places[p] for p in ("year", "month", "day") if p in places]
    elif best or named:
        if names.match("ts", (best or named)[0].name) == Match.WORD:
            best = [column for column in best if column.holds_dates] or best
        choice.take("ts", best or named)
        compact = [c for c in named if np.nanmin(c.numbers, initial=math.inf) > _FIRST_MONTH]
        _check_rivals(choice, [c for c in choice.spare if c in dated or c in compact])
        _point_out_serial_dates(choice)
    elif measured:
        choice.warnings.append(
            f"{measured[0]} looks like a measurement, so it is not the time; if it is, pass "
            "--time-col"
        )


def _without_cutoffs(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not names.may_be_cutoff(column.name)]


def _could_be_time(column: Column, choice: Choice) -> bool:
    match = names.match("ts", column.name)
    if names.is_known_model(column.name) and match == Match.WORD:
        return False
    if match == Match.OWN or column.holds_dates or not column.filled:
        return True
    if column.holds_text:  # Such as "mars 2024" or "12:30"; but not "peak".
        labels = [str(cell).strip().lower() for cell in column.filled]
        dated = all(label[:3] in _MONTHS or any(map(str.isdigit, label)) for label in labels)
        return match == Match.ALIAS and dated
    if match == Match.ALIAS and column.holds_whole_numbers:
        return True
    large = not np.nanmin(column.numbers, initial=math.inf) < _FEWEST_SECONDS
    return large or (not np.isnan(column.times).all() and _is_tidy(column, choice))


def _is_tidy(column: Column, choice: Choice) -> bool:
    """Whether it runs one way in each series, or its values are evenly spaced and seldom repeat."""
    moves = steps(column.times, choice.series)
    moves = moves[np.nan_to_num(moves) != 0]
    if len(moves) and max(np.mean(moves > 0), np.mean(moves < 0)) >= 0.75:
        return True
    distinct, counts = np.unique(column.times[~np.isnan(column.times)], return_counts=True)
    gaps = np.diff(distinct)
    even = len(gaps) < 2 or np.mean(np.isclose(gaps, np.median(gaps), rtol=0.15)) >= 0.75
    return not len(counts) or bool(even and counts.max() <= 2 * np.median(counts))


def _date_and_time(date: Column, time: Column) -> list[Column]:
    if time.holds_dates:
        offsets = np.abs(time.times - date.times)
        if np.nanmax(offsets, initial=0) > 2 * 86_400:
            raise date.sample.undecided("ts", [date, time])
        return [time]
    return [date, time]


def _check_rivals(choice: Choice, rivals: list[Column]) -> None:
    """Refuse a time that looks like that of loading the rows, beside one that looks like theirs."""
    time = choice["ts"]
    own = steps(time.times, choice.series)
    for rival in rivals:
        if names.is_bookkeeping(rival.name) or not _is_tidy(rival, choice):
            continue
        if names.may_be_cutoff(rival.name) and not precedes(time, rival):
            continue
        other, named = steps(rival.times, choice.series), names.match("ts", rival.name)
        moved = np.nan_to_num(own) * np.nan_to_num(other)
        why = ""
        if np.isnan(time.times).all() and time.filled and named:
            why = f"{time} holds no times"
        elif np.count_nonzero(moved < 0) > np.count_nonzero(moved) * (0.2 if named else 0.9):
            why = "they put the rows in different orders"
        elif _is_comparable(time) and _travels_further(other, own):
            why = f"{time} hardly moves, like the time of loading the rows"
        elif names.words(rival.name) & {"forecast", "target"} and precedes(time, rival):
            why = f"{time} may be when the forecast was made (--cutoff-col)"
        if why:
            raise choice.sample.undecided("ts", [time, rival], why)


def _point_out_serial_dates(choice: Choice) -> None:
    time = choice["ts"]
    if "date" not in time.bare or not time.holds_numbers or choice.sample.layout.time_format:
        return
    days = time.numbers[~np.isnan(time.numbers)]
    if len(days) and all(int(day) in _SERIAL_DATES for day in days):
        choice.warnings.append(
            f"{time} has numbers such as {time.filled[0]}, like a spreadsheet's dates. They keep "
            "their order, but match no dates in other inputs; pass --time-format excel for that"
        )


def _is_comparable(column: Column) -> bool:
    return bool(column.filled) and (
        column.holds_dates or parse_time(column.filled[0])[0] > _FEWEST_SECONDS
    )


def _travels_further(moves: Floats, than: Floats) -> bool:
    # One move is all that a date makes, beside the minutes around midnight.
    moves, than = np.abs(np.nan_to_num(moves)), np.abs(np.nan_to_num(than))
    further = np.count_nonzero(moves) > 1 and moves.sum() > 10 * than.sum()
    return bool(further and np.median(than) < _LONGEST_LOADING)


def precedes(earlier: Column, later: Column) -> bool:
    if _is_comparable(earlier) != _is_comparable(later):
        return False
    leads = later.times - earlier.times
    leads = leads[~np.isnan(leads)]
    return len(leads) > 0 and bool((leads > 0).all())
