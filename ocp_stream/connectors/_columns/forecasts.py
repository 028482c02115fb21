"""The forecasts of one row: of several models or horizons, each perhaps with its own bounds."""

import math
import re
from collections.abc import Collection

import numpy as np

from ocp_stream.connectors._columns import names, quantiles
from ocp_stream.connectors._columns.choice import Choice, Forecast
from ocp_stream.connectors._columns.names import Match
from ocp_stream.connectors._columns.sample import Column, far_apart, fits, listed, typical_error
from ocp_stream.connectors._columns.values import spare_numbers

_HORIZON = re.compile(r"yhat(\d+)")
_PERHAPS_HORIZON = re.compile(r"(?i)(.*[-_ .])?(h|t\+|step|horizon|lead|day|week)[-_ ]?\d+")


def choose_horizons(choice: Choice) -> dict[Column, int]:
    """NeuralProphet's `yhat1`, `yhat2` and so on, each for the time of its row."""
    found = ((column, _HORIZON.fullmatch(column.name)) for column in choice.spare)
    horizons = {column: int(match[1]) for column, match in found if match}
    if len(horizons) < 2 or choice.named("y_pred", Match.OWN):
        return {}
    choice.found["y_pred"] = list(horizons)
    return horizons


def choose_models(choice: Choice, remembered: Collection[str]) -> None:
    """Where no column is called a forecast, those that are named after their models."""
    spare = [column for column in spare_numbers(choice) if _could_be_model(column, choice)]
    medians = quantiles.medians(choice)
    found = [column for column in spare if column.name in remembered]
    if "ts" in choice and choice["ts"].bare == "ds":  # As Nixtla's libraries write it.
        found += [column for column in spare if names.is_known_model(column.name)]
    if (
        "y" in choice
        and "cutoff" in choice
        and not any(c.bare in ("mean", "median") for c in spare if medians)
    ):
        # A backtest, in which the models' inputs may have been left.
        errors = filter(math.isfinite, (typical_error(choice["y"], column) for column in spare))
        least = min(errors, default=0)
        found += [column for column in spare if _tracks(choice["y"], column, least)]
    found = sorted({*found, *medians}, key=lambda column: column.index)
    if sum(bool(_PERHAPS_HORIZON.fullmatch(column.name)) for column in found) > 1:
        raise choice.sample.undecided("y_pred", found, "they may be horizons, and not models")
    if found:
        choice.found["y_pred"] = found
        if left := [column for column in spare if column not in found]:
            choice.notes.append(f"not reading {listed(left)} as a model's forecast (--pred-col)")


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
        raise choice.sample.undecided("y_pred", columns, f"{choice['horizon']} is the horizon")
    if "lower" in choice and "upper" in choice:
        choice.forecasts = [Forecast(next(iter(columns), None), choice["lower"], choice["upper"])]
    elif columns:
        choice.forecasts = [Forecast(column, horizon=horizons.get(column)) for column in columns]
        for column, forecast in zip(columns, choice.forecasts, strict=True):
            offered = quantiles.bounds_of(column, choice, alpha, by_level=True)
            if offered and (needs_bounds or column.name in bounded):
                used = quantiles.bounds_of(column, choice, alpha, by_level=needs_bounds)
                forecast.lower, forecast.upper = used or (None, None)
            if forecast.lower:
                choice.notes.append(f"{forecast.lower} and {forecast.upper} bound {column}")
            elif offered and len(columns) == 1:
                choice.notes.append(
                    f"{offered[0]} and {offered[1]} are not used; --lower-col and --upper-col "
                    "would have them corrected"
                )


def _could_be_model(column: Column, choice: Choice) -> bool:
    if names.match("y", column.name) or names.match("ts", column.name):
        return False
    # `LGBM_diff` may be a model, and `LGBM_error` is none.
    return not names.is_about_values(column.name) or (
        "y" in choice and fits(choice["y"], column) and "error" not in column.bare
    )


def _tracks(outcome: Column, model: Column, least_error: float) -> bool:
    if names.is_known_model(model.name) or math.isnan(error := typical_error(outcome, model)):
        return True
    spread = float(np.nanmax(outcome.numbers) - np.nanmin(outcome.numbers))
    near = error <= max(spread, 5 * least_error)
    return near and not far_apart(outcome, model) and not outcome.has_copy(model)
