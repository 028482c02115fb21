"""Finding the key, the values and the time by their own or their usual names."""

import calendar

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice, best_named
from ocp_stream._columns.measures import distinct, far_apart, is_constant, steps
from ocp_stream._columns.names import Match
from ocp_stream._columns.quantiles import is_bound
from ocp_stream._columns.sample import Column
from ocp_stream.records._fields import flag_of

COUNTERPART = {"y": "y_pred", "y_pred": "y"}
_MONTHS = {name.lower() for name in calendar.month_abbr[1:]}
_MOSTLY = 0.75


def choose_usual(choice: Choice, wanted: set[str]) -> None:
    if "key" in wanted:
        choice.take("key", filter(_could_be_key, choice.named("key")))
        if "key" not in choice and choice.sample.layout._forecasts:
            choice.take("key", [c for c in choice.spare if c.bare == "metric" and c.holds_text])
    for field in ("lower", "upper", "y_pred", "y"):
        if field in wanted and field not in choice:
            choice.take(field, candidates(field, choice))
    if "y" in wanted and "y" in choice and choice.sample.layout.names("y"):
        _yield_to_the_flag(choice)
    if "residual" in wanted or "residual" in choice.flagged:
        _choose_residual(choice)
    if "ts" in wanted:
        _choose_time(choice)


def choose_only_number(choice: Choice) -> None:
    """A table of values that need no forecast may call its one column of numbers anything."""
    if not ("y" in choice or choice.has_forecasts or choice.sample.of_messages):
        numbers = choice.spare_numbers
        choice.take("y", [] if numbers[1:] else numbers)


def candidates(field: str, choice: Choice) -> list[Column]:
    """The unused columns that are named like one of the values, and hold numbers."""
    named = [column for column in choice.named(field) if _is_meant(field, column, choice)]
    # Under its own name a column may have many bad cells; the rows are then rejected one by one.
    exact = [column for column in named if names.match(field, column.name) == Match.OWN]
    numeric = [column for column in named if not column.holds_text]
    if any(not np.isnan(column.numbers).all() for column in exact):
        return [*dict.fromkeys([*exact, *numeric])]
    return numeric or exact


def runs_like_a_clock(column: Column, choice: Choice) -> bool:
    """Whether it runs one way in each series, or its values are evenly spaced and seldom repeat."""
    moves = steps(column.times, choice.series)
    moves = moves[np.nan_to_num(moves) != 0]
    if len(moves) and max(np.mean(moves > 0), np.mean(moves < 0)) >= _MOSTLY:
        return True
    times, counts = np.unique(column.times[~np.isnan(column.times)], return_counts=True)
    gaps = np.diff(times)
    even = len(gaps) < 2 or np.mean(np.isclose(gaps, np.median(gaps), rtol=0.15)) >= _MOSTLY
    return len(counts) > 0 and bool(even and counts.max() <= 2 * np.median(counts))


def _could_be_key(column: Column) -> bool:
    if names.match("key", column.label) == Match.OWN:
        return True
    if names.is_vague("key", column.label):
        # An `id` that never repeats numbers the rows, and on a topic it may name a request.
        return distinct(column) < len(column.sample.rows) and not column.sample.is_live
    # A `sensor` of 21.53 is a reading.
    readings = column.holds_numbers and not column.holds_whole_numbers
    return not readings or len(set(column.filled)) <= max(1, len(column.filled) // 2)


def _is_meant(field: str, column: Column, choice: Choice) -> bool:
    """Whether a column holds the values of a field, and not something about them."""
    sample, match = choice.sample, names.match(field, column.label)
    if match == Match.OWN or column.is_nested:
        return True
    # Beside our own names, a message may have any fields: a `lower_bound` may be a limit, and the
    # other half of the record may be in another input.
    is_bound_field = field in ("lower", "upper")
    is_vague = sample.is_live and field == "y" and names.is_vague(field, column.name)
    if sample.has_own_names and (is_bound_field or is_vague or not choice.alone):
        return False
    if field == "residual":  # An `error` may be a status.
        return column.bare != "error" or not set(column.numbers.tolist()) <= {0, 1}
    if match == Match.USUAL:
        return True
    others = [
        c.name
        for c in sample.columns
        if not c.is_nested and names.match(COUNTERPART[field], c.name)
    ]
    # As `high` is in `forecast_high` beside `actual_high`.
    is_shared = any(names.words(column.name) & names.words(n) & {"low", "high"} for n in others)
    return not (
        names.is_about_values(column.name, others)
        or (is_bound(column) and not is_shared)
        or (field == "y" and names.is_of_the_past(column.name))
    )


def _yield_to_the_flag(choice: Choice) -> None:
    """Drop an outcome that is in any doubt, since another input has those that --y-col names."""
    outcome = choice["y"]
    misfit = "y_pred" in choice and far_apart(outcome, choice["y_pred"])
    if names.is_vague("y", outcome.name) or is_constant(outcome, choice.series) or misfit:
        choice.drop_guesses("y")


def _choose_residual(choice: Choice) -> None:
    """Read a residual if a flag names it, or if its rows lack the outcome or the forecast."""
    beside = [field for field in COUNTERPART if field in choice]
    if "residual" in choice.flagged:
        if set(COUNTERPART) <= choice.flagged:
            raise choice.sample.error(
                "--residual-col would have no effect beside both --y-col and --pred-col; "
                "leave one of the three out"
            )
        choice.drop_guesses(*(f for f in beside if _share_rows(choice[f], choice["residual"])))
        return
    found = candidates("residual", choice)
    shared = [c for c in found if any(_share_rows(choice[field], c) for field in beside)]
    if len(beside) == 1 and shared and choice.is_open(beside[0]):
        choice.warnings.append(
            f"reading only {shared[0]}, so the intervals lie around 0. To use {choice[beside[0]]} "
            f"too, pass it as {flag_of(beside[0])} together with --residual-col"
        )
        choice.drop_guesses(*beside)
        found = shared
    elif beside:
        found = [c for c in found if c.bare == "residual" and c.filled and c not in shared]
    choice.take("residual", found)


def _share_rows(one: Column, other: Column) -> bool:
    """False where a file has records of different kinds, each with its own columns."""
    return not np.isnan(one.numbers + other.numbers).all()


def _choose_time(choice: Choice) -> None:
    """By its name, or else any column of dates, or else a year with a part of it."""
    spare = choice.spare[: names.MOST_COLUMNS]
    named = [column for column in choice.named("ts") if _could_be_time(column, choice)]
    dated = [column for column in spare if column.holds_dates]
    # A month alone comes round again, and sorting by it would shuffle the years.
    whole = [column for column in named if not names.is_vague("ts", column.name)]
    best = best_named("ts", _without_cutoffs(whole) or _without_cutoffs(dated) or whole or dated)
    parts = {column.bare: column for column in (*spare, *best)}
    if sorted(column.bare for column in best) == ["date", "time"]:
        choice.found["ts"] = _date_and_time(parts["date"], parts["time"])
    elif not best and "year" in parts:
        if "month" in parts:
            choice.found["ts"] = [parts[p] for p in ("year", "month", "day") if p in parts]
        elif period := parts.get("week") or parts.get("isoweek") or parts.get("quarter"):
            choice.found["ts"] = [parts["year"], period]
    elif best and names.match("ts", best[0].label) == Match.WORD:
        choice.take("ts", [column for column in best if column.holds_dates] or best)
    else:
        choice.take("ts", best or named)


def _without_cutoffs(columns: list[Column]) -> list[Column]:
    return [column for column in columns if not names.may_be("cutoff", column.name)]


def _could_be_time(column: Column, choice: Choice) -> bool:
    match = names.match("ts", column.label)
    if names.is_known_model(column.name) and match == Match.WORD:
        return False
    if match == Match.OWN or column.is_nested or column.holds_moments or not column.filled:
        return True
    if column.holds_text:  # Such as "mars 2024" or "12:30"; but not "peak".
        labels = [str(cell).strip().lower() for cell in column.filled]
        dated = all(label[:3] in _MONTHS or any(map(str.isdigit, label)) for label in labels)
        return match == Match.USUAL and dated
    is_count = match == Match.USUAL and column.holds_whole_numbers
    return is_count or runs_like_a_clock(column, choice)


def _date_and_time(date: Column, time: Column) -> list[Column]:
    if not time.holds_dates:
        return [date, time]
    if np.nanmax(np.abs(time.times - date.times), initial=0) > 2 * 86_400:
        raise date.sample.error(date.sample.undecided("ts", [date, time]))
    return [time]
