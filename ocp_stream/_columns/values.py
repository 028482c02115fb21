"""Choosing the columns of the outcome, the forecast, the residual and the bounds by their names."""

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.names import Match
from ocp_stream._columns.quantiles import is_bound
from ocp_stream._columns.sample import Column
from ocp_stream.records._fields import flag_of

COUNTERPART = {"y": "y_pred", "y_pred": "y"}


def choose_values(choice: Choice, wanted: set[str]) -> None:
    for field in ("lower", "upper", "y_pred", "y"):
        if field in wanted and field not in choice:
            choice.take(field, candidates(field, choice))
    if "residual" in choice.flagged:
        _yield_to_residual(choice)
    elif "residual" in wanted:
        _choose_residual(choice)


def candidates(field: str, choice: Choice) -> list[Column]:
    """The spare columns that are named like a field, and hold what it does."""
    named = [column for column in choice.named(field) if _is_meant(field, column, choice)]
    # Under its own name a column may have many bad cells; the rows are then rejected one by one.
    own = [column for column in named if names.match(field, column.name) == Match.OWN]
    numeric = [column for column in named if not column.holds_text]
    if any(not np.isnan(column.numbers).all() for column in own):
        return [*dict.fromkeys([*own, *numeric])]
    return numeric or own


def spare_numbers(choice: Choice) -> list[Column]:
    """The unused columns that could hold outcomes or forecasts under any name."""
    return [
        column
        for column in choice.spare
        if not (names.is_counter(column.name) or is_bound(column)) and column.holds_numbers
    ]


def _is_meant(field: str, column: Column, choice: Choice) -> bool:
    sample, match = choice.sample, names.match(field, column.name)
    if match == Match.OWN or field in ("lower", "upper"):
        return True
    # Beside our own names, a message may have any fields; its other half may be in another input.
    if sample.has_own_names and (
        not choice.alone or (sample.is_live and column.bare in names.LOOSE["y"])
    ):
        return False
    if field == "residual":  # An `error` may be a status.
        return column.bare != "error" or not set(column.numbers.tolist()) <= {0, 1}
    others = [
        c.name
        for c in sample.columns
        if not c.is_nested and names.match(COUNTERPART[field], c.name)
    ]
    about = names.is_about_values(column.name, others) or (
        is_bound(column) and not _is_shared(column.name, others)
    )
    about |= field == "y" and names.is_of_the_past(column.name)
    return match == Match.ALIAS or not about


def _is_shared(name: str, counterparts: list[str]) -> bool:
    """As `high` is in `forecast_high` beside `actual_high`."""
    return bool(names.words(name) & {"low", "high"} & set().union(*map(names.words, counterparts)))


def _choose_residual(choice: Choice) -> None:
    """Beside only one of the outcome and the forecast, the residual is all that can be judged."""
    found, beside = candidates("residual", choice), [f for f in COUNTERPART if f in choice]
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


def _yield_to_residual(choice: Choice) -> None:
    if set(COUNTERPART) <= choice.flagged:
        raise choice.sample.error(
            "--residual-col would have no effect beside both --y-col and --pred-col; "
            "leave one of the three out"
        )
    for field in COUNTERPART:
        if field in choice and _share_rows(choice[field], choice["residual"]):
            choice.drop_guesses(field)


def _share_rows(one: Column, other: Column) -> bool:
    """False where a file has records of different kinds, each with its own columns."""
    return not np.isnan(one.numbers + other.numbers).all()
