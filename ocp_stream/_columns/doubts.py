"""Reasons to think that another column was meant than the one whose name fits best."""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice, best_named
from ocp_stream._columns.joined_times import why_unreadable
from ocp_stream._columns.measures import (
    counts_rows,
    far_apart,
    fits,
    is_constant,
    precedes,
    steps,
    typical_error,
)
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column, listed
from ocp_stream._columns.usual import COUNTERPART, candidates, runs_like_a_clock
from ocp_stream.records._fields import VALUE_FIELDS, flag_of

_MOST_RIVALS = 50
OR_AUTO = "; for values without a forecast, pass --forecast auto"
_NEXT_TO_Y = ("ypred", "yhat")  # Beside these, a `y` is the outcome by convention.
_FIRST_MONTH = 190_000  # As in 202401.
_LONGEST_LOADING = 3600  # Seconds a row.


class Doubt(NamedTuple):
    """Its text names the flag that settles it."""

    text: str
    stops: bool = False
    #: The field and the columns for that flag, if there is just one way to give it.
    remedy: tuple[str, Sequence[Column]] | None = None


def of_columns(choice: Choice, is_kept: bool, awaits_fields: bool) -> Iterator[Doubt]:
    """`is_kept` says that the run stores its state, so that outcomes can come in a later one."""
    yield from _other_times(choice)
    yield from _other_values(choice)
    found = {f for f in VALUE_FIELDS if f in choice and choice[f] in choice.sample.leaves}
    if not found:
        yield from _no_values(choice)
        return
    lacks_forecast = found == {"y"} and not choice.sample.layout._forecasts
    if choice.alone and not awaits_fields and "residual" not in found:
        if "y" not in found and "y_pred" in found:
            yield from _no_outcome(choice, is_kept)
        elif lacks_forecast:
            yield from _no_forecast(choice)
    if lacks_forecast and not {"ts", "id"} & set(choice.found) and not choice.sample.of_messages:
        text = choice.sample.lacking("ts", why="an outcome is matched by its time")
        yield Doubt(text + OR_AUTO * choice.alone, True)
    if problem := why_unreadable(choice.found.get("ts", ())):
        yield Doubt(problem, stops=not choice.sample.is_live)
    yield from _passed_over(choice)


def remedy_of(field: str, columns: Sequence[Column]) -> tuple[str, Sequence[Column]] | None:
    return (field, columns) if len(columns) == 1 else None


def contents(choice: Choice) -> list[Column]:
    """The unused fields at any depth, but for those that only describe a message."""
    return [column for column in choice.unused_leaves if not names.is_metadata(column.name)]


def _other_times(choice: Choice) -> Iterator[Doubt]:
    """Stop where another column of dates runs otherwise, as it does beside a time of loading."""
    if not choice.is_open("ts") or len(choice.found.get("ts", ())) != 1:
        return
    time = choice["ts"]
    for rival in choice.spare[: names.MOST_COLUMNS]:
        is_named = bool(names.match("ts", rival.name))
        if not (rival.holds_dates or (is_named and rival.holds_numbers)):
            continue
        is_earlier = names.may_be("cutoff", rival.name) and not precedes(time, rival)
        if is_earlier or names.is_bookkeeping(rival.name) or not _is_a_clock(rival, choice):
            continue
        ours, theirs = (np.nan_to_num(steps(c.times, choice.series)) for c in (time, rival))
        opposed, both_move = np.sum(ours * theirs < 0), np.count_nonzero(ours * theirs)
        # One move is all that a date makes, beside the minutes around midnight.
        further = np.count_nonzero(theirs) > 1 and abs(theirs).sum() > 10 * abs(ours).sum()
        if is_named and time.filled and np.isnan(time.times).all():
            why = f"{time} holds no times"
        elif opposed > both_move * (0.2 if is_named else 0.9):
            why = "they put the rows in different orders"
        elif time.holds_moments and further and np.median(abs(ours)) < _LONGEST_LOADING:
            why = f"{time} hardly moves, like the time of loading the rows"
        elif names.words(rival.name) & {"forecast", "target"} and precedes(time, rival):
            why = f"{time} may be when the forecast was made (--cutoff-col)"
        else:
            continue
        yield Doubt(choice.sample.undecided("ts", [time, rival], why), stops=True)


def _is_a_clock(column: Column, choice: Choice) -> bool:
    is_month = column.holds_whole_numbers and not (column.numbers <= _FIRST_MONTH).any()
    return (column.holds_moments or is_month) and runs_like_a_clock(column, choice)


def _other_values(choice: Choice) -> Iterator[Doubt]:
    """Stop where the outcome or the forecast looks wrong, and another column would do."""
    if "y" not in choice:
        return
    sample, misfit = choice.sample, _misfit(choice)
    by_name = [field for field in COUNTERPART if field in choice and choice.is_open(field)]
    rivals = {field: found for field in by_name if (found := _rivals(field, choice, bool(misfit)))}
    if rivals:
        problems = (sample.undecided(f, [choice[f], *rivals[f]], misfit) for f in rivals)
        # A topic that was written for us is taken at its word.
        is_ours = sample.is_live and all(f in choice and choice[f].name == f for f in COUNTERPART)
        yield Doubt(". Or ".join(problems), stops=not is_ours)
    elif misfit:
        yield Doubt(
            f"{misfit}, so one may be the wrong column; name them with --y-col and --pred-col",
            stops=any(names.match(field, choice[field].name) == Match.WORD for field in by_name),
        )


def _misfit(choice: Choice) -> str:
    if len(choice.found.get("y_pred", ())) != 1:
        return ""
    outcome, forecast = choice["y"], choice["y_pred"]
    # A y_pred of 0 is how residuals are written.
    if far_apart(outcome, forecast) and (forecast.numbers.any() or "y_pred" in choice.guessed):
        return f"{outcome} and {forecast} are far apart in size"
    return f"{outcome} and {forecast} are equal" if outcome.equals(forecast) else ""


def _rivals(field: str, choice: Choice, is_misfit: bool) -> list[Column]:
    """The unused columns that could be the outcome or the forecast as well as the chosen one."""
    chosen, forecasts = choice[field], choice.found.get("y_pred", [])
    if field == "y" and (clearer := _clearer_outcomes(choice)):
        return clearer
    if len(forecasts) != 1:
        return []
    if is_misfit:
        return _fitting(field, choice)
    if _is_stuck(field, chosen, choice):
        return [c for c in _fitting(field, choice) if not _is_stuck("y", c, choice)]
    is_coordinate = chosen.bare == "y" and forecasts[0].bare not in _NEXT_TO_Y
    is_coordinate &= any(column.bare == "x" for column in choice.spare)
    is_loosely_named = field == "y_pred" and names.match(field, chosen.name) == Match.WORD
    if is_coordinate or is_loosely_named:
        return [c for c in _fitting(field, choice) if _is_much_closer(field, c, choice)]
    return []


def _clearer_outcomes(choice: Choice) -> list[Column]:
    """A `y` may be a coordinate and a `value` anything, so they do not outrank an `actual`."""
    outcome = choice["y"]
    if outcome.bare != "y" and not names.is_vague("y", outcome.name):
        return []
    found = [c for c in candidates("y", choice) if not names.is_vague("y", c.name)]
    found = [column for column in found if column.holds_numbers and not outcome.has_copy(column)]
    if "y_pred" not in choice:  # An `observed` of 0 and 1 is a mask.
        return [column for column in found if len(set(column.filled)) > 2 or len(column.filled) < 3]
    if outcome.bare == "y" and choice["y_pred"].bare in _NEXT_TO_Y:
        return [column for column in found if _is_much_closer("y", column, choice)]
    return [column for column in found if not far_apart(column, choice["y_pred"])]


def _fitting(field: str, choice: Choice) -> list[Column]:
    """The unused columns whose names and sizes let them take the place of the chosen one."""
    return [
        column
        for column in choice.spare_numbers[:_MOST_RIVALS]
        if not (names.is_about_values(column.name) or names.match(COUNTERPART[field], column.name))
        and not choice[field].has_copy(column)
        and (fits(column, choice["y_pred"]) if field == "y" else fits(choice["y"], column))
    ]


def _is_stuck(field: str, column: Column, choice: Choice) -> bool:
    """Whether an outcome never moves or only counts, or a forecast is always 1."""
    if field == "y":
        is_fixed = bool(column.numbers.any()) and is_constant(column, choice.series)
        return is_fixed or counts_rows(column)
    return "y_pred" in choice.guessed and is_constant(column, ()) and 1 in column.numbers


def _is_much_closer(field: str, rival: Column, choice: Choice) -> bool:
    other = choice[COUNTERPART[field]]
    return 2 * typical_error(rival, other) < typical_error(choice[field], other)


def _no_values(choice: Choice) -> Iterator[Doubt]:
    """A table is refused. Messages are rejected one by one, since later ones may differ."""
    sample, numbers = choice.sample, _unused_numbers(choice)
    text = sample.lacking("y") if sample.layout._forecasts else sample.lacking("y", "y_pred")
    text += OR_AUTO * (len(numbers) == 1 and not sample.layout._forecasts)
    if not sample.of_messages:
        yield Doubt(text, stops=True)
    elif numbers:
        forecasts = _named("y_pred", numbers) or _fullest(numbers)
        yield Doubt(text, remedy=remedy_of("y_pred", forecasts))
        outcomes = [column for column in _named("y", numbers) if column not in forecasts]
        yield Doubt(text, remedy=remedy_of("y", outcomes))


def _no_forecast(choice: Choice) -> Iterator[Doubt]:
    """Outcomes alone are confirmed by their flag, or by a message's own field name."""
    sample, spare = choice.sample, [] if choice.sample.is_live else choice.spare_numbers
    errors = [c for c in spare if names.words(c.name) & {"error", "err", "resid", "residual"}]
    numbers, text = _unused_numbers(choice), sample.lacking("y_pred")
    apart = [c for c in numbers if c.is_nested and (c.has_value > choice["y"].has_value).any()]
    named = _named("y_pred", numbers) or apart
    if errors:
        text += f", or read {errors[0]} as outcome minus forecast with --residual-col"
    is_confirmed = "y" in choice.flagged or (sample.of_messages and choice["y"].name == "y")
    if errors or named or (spare and "y" not in choice.flagged):
        yield Doubt(text + OR_AUTO, bool(spare) and not is_confirmed, remedy_of("y_pred", named))


def _no_outcome(choice: Choice, is_kept: bool) -> Iterator[Doubt]:
    """Forecasts alone are fine, unless an unused column could hold their outcomes."""
    sample, forecast = choice.sample, choice["y_pred"]
    spare = [] if sample.is_live else choice.spare_numbers
    if spare and (texts := [column for column in choice.named("y") if column.holds_text]):
        yield Doubt(sample.lacking("y", why=f"{texts[0]} holds text"), stops=True)
    others = [column for column in spare if not names.is_known_model(column.name)]
    unused = [c for c in _unused_numbers(choice) if c.is_nested or sample.is_live]
    unused = [c for c in unused if not names.match("y_pred", c.label)]
    close = [column for column in (*others, *unused)[:_MOST_RIVALS] if fits(column, forecast)]
    is_final = sample.is_whole and not (is_kept or choice.forecasts[0].lower)
    text = sample.lacking("y")
    if close:
        text = f"no outcome has come, though {listed(close)} could hold it; name it with --y-col"
    stops = is_final and bool(set(close) & set(others))
    if close or others:
        later = ", or keep the forecasts for later with --state" * stops
        yield Doubt(text + later, stops, remedy_of("y", close) if sample.of_messages else None)


def _passed_over(choice: Choice) -> Iterator[Doubt]:
    """Point out a column that is named like a field that the input otherwise lacks."""
    unused, has_lead = contents(choice), bool({"cutoff", "horizon"} & set(choice.found))
    if not ("ts" in choice or "id" in choice or choice.adds_lead) and choice.is_open("ts"):
        times = [c for c in unused if names.match("ts", c.label) and c.holds_numbers]
        times += [c for c in unused if c.holds_dates and not names.is_bookkeeping(c.label)]
        if times:
            text = f"{listed(times)} is not used; if it is the time, pass --time-col"
            yield Doubt(text, remedy=remedy_of("ts", [c for c in times if c.is_nested]))
    for field in ("lower", "upper") if has_lead else ("lower", "upper", "cutoff", "horizon"):
        named = [c for c in choice.spare if names.match(field, c.name) and field not in choice]
        if field in ("cutoff", "horizon"):
            named = [c for c in named if c.holds_numbers or c.holds_dates or c.holds_durations]
        for column in best_named(field, named) if not choice.is_our_output else ():
            yield Doubt(f"{column} is not used; if it is the {field}, pass {flag_of(field)}")


def _unused_numbers(choice: Choice) -> list[Column]:
    """The unused fields, at any depth, that could hold outcomes or forecasts."""
    numeric = (column for column in contents(choice) if column.holds_numbers)
    return [column for column in numeric if not names.is_about_values(column.label)]


def _named(field: str, columns: Sequence[Column]) -> list[Column]:
    """Those with a step in their path that is named like a field."""
    return [c for c in columns if any(names.match(field, step) for step in c.name.split("."))]


def _fullest(columns: Sequence[Column]) -> list[Column]:
    """Those that the most rows fill. A row has its forecast before it has its outcome."""
    most = max(column.has_value.sum() for column in columns)
    return [column for column in columns if column.has_value.sum() == most]
