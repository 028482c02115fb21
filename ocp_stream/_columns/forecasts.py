"""The forecasts of one row: of several models or horizons, each perhaps with its own bounds."""

import re
from collections.abc import Collection

from ocp_stream._columns import names, quantiles
from ocp_stream._columns.choice import Choice, Forecast
from ocp_stream._columns.measures import counts_rows, far_apart, fits
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column, listed

_HORIZON = re.compile(r"yhat(\d+)")
_PERHAPS_HORIZON = re.compile(r"(?i)(.*[-_ .])?(h|t\+|step|horizon|lead|day|week)[-_ ]?\d+")


def choose_horizons(choice: Choice) -> dict[Column, int]:
    """NeuralProphet's `yhat1`, `yhat2` and so on, each for the time of its row."""
    found = (
        (column, _HORIZON.fullmatch(column.bare))
        for column in choice.spare
        if not quantiles.is_bound(column)
    )
    horizons = {column: int(match[1]) for column, match in found if match}
    if len(horizons) < 2 or any(column.bare == "ypred" for column in choice.spare):
        return {}
    choice.found["y_pred"] = list(horizons)
    return horizons


def choose_models(choice: Choice, remembered: Collection[str]) -> None:
    """Where no column is called a forecast, those that are named after their models."""
    spare = [column for column in choice.spare_numbers if _could_be_model(column, choice)]
    medians = quantiles.medians(choice.sample, choice.spare)
    found = [column for column in spare if column.name in remembered]
    if "ts" in choice and choice["ts"].bare == "ds":  # As Nixtla's libraries write it.
        found += [column for column in spare if names.is_known_model(column.name)]
    if (
        "y" in choice
        and "cutoff" in choice
        and not any(c.bare in ("mean", "median") for c in spare if medians)
    ):
        # A backtest, in which the models' inputs may have been left.
        near = [c for c in spare if names.is_known_model(c.name) or not far_apart(choice["y"], c)]
        found += [column for column in near or spare if not choice["y"].equals(column)]
    found = sorted({*found, *medians}, key=lambda column: column.index)
    if sum(bool(_PERHAPS_HORIZON.fullmatch(column.name)) for column in found) > 1:
        why = "they may be horizons, and not models"
        raise choice.sample.error(choice.sample.undecided("y_pred", found, why))
    if found:
        choice.found["y_pred"] = found
        if left := [column for column in spare if column not in found]:
            # Without a cutoff, a column of the forecasts' size is as likely a model as its input.
            may_be_model = "cutoff" in choice or not all(far_apart(found[0], c) for c in left)
            (choice.warnings if may_be_model else choice.notes).append(
                f"not reading {listed(left)} as a model's forecast. Name every model with "
                "--pred-col, or hide other columns with --ignore-col"
            )


def check_bounds(choice: Choice) -> None:
    """Bounds come in pairs, and belong to one forecast."""
    sample, several = choice.sample, len(choice.found.get("y_pred", ())) > 1
    if several or not {"lower", "upper"} <= set(choice.found):
        choice.drop_guesses("lower", "upper")
    for bound, other in (("lower", "upper"), ("upper", "lower")):
        if bound in choice and several:
            raise sample.error(f"--{bound}-col fits one model; pick that with --pred-col")
        if bound in choice and other not in choice and sample.is_whole:
            raise sample.error(sample.lacking(other, why=f"--{bound}-col needs both"))


def list_forecasts(
    choice: Choice,
    horizons: dict[Column, int],
    alpha: float,
    bounded: Collection[str],
    needs_bounds: bool,
) -> None:
    """A model's quantiles are its bounds if it is among the `bounded`, or if the run needs some."""
    columns = choice.found.get("y_pred", [])
    if horizons and "horizon" in choice:
        why = f"{choice['horizon']} is the horizon"
        raise choice.sample.error(choice.sample.undecided("y_pred", columns, why))
    if "lower" in choice and "upper" in choice:
        choice.forecasts = [Forecast(next(iter(columns), None), choice["lower"], choice["upper"])]
    elif columns:
        choice.forecasts = [Forecast(column, horizon=horizons.get(column)) for column in columns]
        if choice.is_our_output:
            return
        for column, forecast in zip(columns, choice.forecasts, strict=True):
            offered = quantiles.bounds_of(column, choice.sample, alpha, by_level=True)
            if offered and (needs_bounds or column.name in bounded):
                used = quantiles.bounds_of(column, choice.sample, alpha, by_level=needs_bounds)
                forecast.lower, forecast.upper = used or (None, None)
            if forecast.lower:
                choice.notes.append(f"{forecast.lower} and {forecast.upper} bound {column}")
            elif offered and len(columns) == 1:
                choice.notes.append(
                    f"{offered[0]} and {offered[1]} are not used; --lower-col and --upper-col "
                    "would have them corrected"
                )


def _could_be_model(column: Column, choice: Choice) -> bool:
    if names.is_known_model(column.name) and not names.is_about_values(column.name):
        return True
    if names.match("y", column.name) or names.match("ts", column.name) > Match.WORD:
        return False
    # `LGBM_diff` may be a model, and `LGBM_error` is none.
    about = names.is_about_values(column.name)
    plain = not about or (
        "y" in choice and fits(choice["y"], column) and "error" not in column.bare
    )
    return plain and not counts_rows(column)
