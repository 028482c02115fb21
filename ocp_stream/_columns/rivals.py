"""Whether the chosen outcome and forecast are the only reading that their values leave."""

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import (
    Column,
    counts_rows,
    far_apart,
    fits,
    is_constant,
    typical_error,
)
from ocp_stream._columns.values import COUNTERPART, candidates, spare_numbers

_MOST_RIVALS = 50


def check_rivals(choice: Choice) -> None:
    """Refuse an outcome or a forecast that another column would be as well, or much better."""
    if "y" not in choice:
        return
    sign = _sign_of_a_misfit(choice)
    guessed = [field for field in COUNTERPART if field in choice and choice.is_open(field)]
    rivals = {field: (_fitting if sign else _livelier)(field, choice) for field in guessed}
    if "y" in guessed and not sign:
        rivals["y"] = _other_outcomes(choice) or rivals["y"]
    doubted = [field for field in rivals if rivals[field]]
    by_name = [f for f in doubted if any(names.match(f, rival.name) for rival in rivals[f])]
    if len(doubted := by_name or doubted) == 1:
        raise choice.sample.undecided(doubted[0], [choice[doubted[0]], *rivals[doubted[0]]], sign)
    if sign or doubted:
        sign = sign or f"other columns fit as well as {choice['y']} and {choice['y_pred']}"
        problem = f"{sign}, so one may be the wrong column; name them with --y-col and --pred-col"
        if doubted or any(names.match(f, choice[f].name) == Match.WORD for f in guessed):
            raise choice.sample.error(problem)
        choice.warnings.append(problem)


def check_both_are_there(choice: Choice, kept: bool) -> None:
    """One of the two is fine, unless the other is likely there under a name that we missed.

    `kept` is whether the run stores its state, so that the other can come in a later one.
    """
    sample, spare = choice.sample, spare_numbers(choice)
    if "residual" in choice or not spare:
        return
    if "y" in choice and "y_pred" not in choice and "lower" not in choice:
        errors = [c for c in spare if names.words(c.name) & {"error", "err", "resid", "residual"}]
        problem = sample.lacking("y_pred")
        if errors:
            problem += f", or read {errors[0]} as outcome minus forecast with --residual-col"
        # A file of outcomes alone is confirmed by the flag, or by a message's own field name.
        if "y" not in choice.flagged and not (sample.of_messages and choice["y"].name == "y"):
            raise sample.error(problem)
        if errors or "y" not in choice.flagged:
            choice.warnings.append(problem)
    elif "y" not in choice and "y_pred" in choice:
        if texts := [column for column in choice.named("y") if column.holds_text]:
            raise sample.error(sample.lacking("y", why=f"{texts[0]} holds text"))
        others = [column for column in spare if not names.is_known_model(column.name)]
        close = [column for column in others[:_MOST_RIVALS] if fits(column, choice["y_pred"])]
        if close and not kept and sample.is_whole and not choice.forecasts[0].lower:
            raise sample.error(
                f"{sample.lacking('y')}, or keep the forecasts for later with --state"
            )
        if others:
            choice.warnings.append(sample.lacking("y"))


def _sign_of_a_misfit(choice: Choice) -> str:
    if len(choice.found.get("y_pred", ())) != 1:
        return ""
    outcome, forecast = choice["y"], choice["y_pred"]
    # A y_pred of 0 is how residuals are written.
    if far_apart(outcome, forecast) and (forecast.numbers.any() or "y_pred" in choice.guessed):
        return f"{outcome} and {forecast} are far apart in size"
    return f"{outcome} and {forecast} are equal" if outcome.equals(forecast) else ""


def _fitting(field: str, choice: Choice) -> list[Column]:
    """The spare columns that fit, in place of one that does not."""
    trusted = _is_usual_pair(choice) and not _is_lifeless(field, choice)
    return [
        column
        for column in (candidates(field, choice) if trusted else _unnamed(field, choice))
        if not choice[field].has_copy(column)
        and (fits(column, choice["y_pred"]) if field == "y" else fits(choice["y"], column))
    ]


def _is_lifeless(field: str, choice: Choice) -> bool:
    """Whether an outcome never moves or only counts, or a forecast is always 1."""
    column = choice[field]
    if field == "y":
        stuck = bool(column.numbers.any()) and is_constant(column, choice.series)
        return stuck or counts_rows(column)
    return "y_pred" in choice.guessed and is_constant(column, ()) and 1 in column.numbers


def _livelier(field: str, choice: Choice) -> list[Column]:
    """For a column that fits in size, those that are the far likelier reading."""
    if len(choice.found.get("y_pred", ())) != 1:
        return []
    outcome, forecast = choice["y"], choice["y_pred"]
    if _is_lifeless(field, choice):
        moving = _fitting(field, choice)
        return [c for c in moving if not is_constant(c, choice.series) and not counts_rows(c)]
    if field == "y" or names.match(field, forecast.name) != Match.WORD:
        return []
    error = typical_error(outcome, forecast)
    if not error > np.nanmedian(np.abs(np.diff(outcome.numbers, append=0))):
        return []  # It does no worse than the last outcome would.
    return [c for c in _fitting(field, choice) if 3 * typical_error(outcome, c) < error]


def _other_outcomes(choice: Choice) -> list[Column]:
    """A `y` may be a coordinate and a `value` anything, so they do not outrank an `actual`."""
    outcome = choice["y"]
    if outcome.bare not in ("y", *names.LOOSE["y"]):
        return []
    clear = [c for c in candidates("y", choice) if c.bare not in names.LOOSE["y"] and c.filled]
    clear = [c for c in clear if not c.holds_text and not outcome.has_copy(c)]
    if "y_pred" not in choice:
        return [column for column in clear if len(set(column.filled)) > 2 or len(column.filled) < 3]
    forecast = choice["y_pred"]

    def closer(column: Column, factor: float) -> bool:
        error = factor * typical_error(column, forecast)
        return fits(column, forecast) and error < typical_error(outcome, forecast)

    if _is_usual_pair(choice):
        return [column for column in clear if closer(column, 2)]
    if outcome.bare == "y" and any(column.bare == "x" for column in choice.spare):
        clear += [c for c in _unnamed("y", choice) if c not in clear and closer(c, 4)]
    return [column for column in clear if not far_apart(column, forecast)]


def _unnamed(field: str, choice: Choice) -> list[Column]:
    """The spare columns whose names do not speak against a field."""
    return [
        column
        for column in spare_numbers(choice)[:_MOST_RIVALS]
        if not names.is_about_values(column.name)
        and not names.match(COUNTERPART[field], column.name)
    ]


def _is_usual_pair(choice: Choice) -> bool:
    """These two names are a convention, which only a clear rival overturns."""
    return choice["y"].bare == "y" and choice["y_pred"].bare in ("ypred", "yhat")
