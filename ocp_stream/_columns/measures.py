"""How the values of some columns of a sample stand to each other."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream._columns.sample import Column
from ocp_stream._jit import Array, Floats

_FEWEST_PAIRS, _FAR_APART = 2, 5.0
_CALENDAR_STEPS = {"minute": 60, "5 minutes": 300, "15 minutes": 900, "30 minutes": 1800}
_CALENDAR_STEPS |= {"hour": 3600, "day": 86_400, "week": 604_800}
_CALENDAR_STEPS |= {"month": 2_629_746, "quarter": 7_889_238, "year": 31_556_952}


def distinct(*columns: Column) -> int:
    """How many different rows these columns have."""
    return len(set(zip(*(map(str, column.all_cells()) for column in columns), strict=True)))


def steps(values: Floats, series: Sequence[Column]) -> Floats:
    """From each row to the next one of its series; NaN where either has no value."""
    if not series:
        return np.diff(values)
    known: dict[Any, int] = {}
    keys = zip(*(map(str, column.cells) for column in series), strict=True)
    codes = np.array([known.setdefault(key, len(known)) for key in keys], int)
    order = codes.argsort(kind="stable")
    return np.diff(values[order])[np.diff(codes[order]) == 0]


def gaps(times: Floats, *groups: Array) -> Floats:
    """Between the different times of each group of rows, in any order of rows."""
    order = np.lexsort([times, *groups])
    found = np.diff(times[order])
    is_within = np.all([np.diff(own[order]) == 0 for own in groups], axis=0)
    return found[is_within & (found > 0)]


def calendar_step(seconds: float) -> str | None:
    """The name of a step, if it is one by which values are commonly summed."""
    near = (name for name, size in _CALENDAR_STEPS.items() if abs(seconds / size - 1) < 0.1)
    return next(near, None)


def precedes(earlier: Column, later: Column) -> bool:
    leads = later.times - earlier.times
    leads = leads[~np.isnan(leads)]
    return earlier.holds_moments == later.holds_moments and len(leads) > 0 and leads.min() > 0


def is_constant(column: Column, series: Sequence[Column]) -> bool:
    """Whether it stays the same within each series, as a coordinate or a budget does."""
    moves = steps(column.numbers, series)
    moves = moves[~np.isnan(moves)]
    return len(moves) >= _FEWEST_PAIRS and not moves.any()


def counts_rows(column: Column) -> bool:
    moves = np.diff(column.numbers)
    return len(moves) > _FEWEST_PAIRS and column.numbers[0] in (0, 1) and np.mean(moves == 1) > 0.9


def typical_error(outcome: Column, forecast: Column) -> float:
    """NaN if they share too few rows to tell."""
    errors = np.abs(outcome.numbers - forecast.numbers)
    errors = errors[~np.isnan(errors)]
    return float(np.median(errors)) if len(errors) >= _FEWEST_PAIRS else math.nan


def far_apart(outcome: Column, forecast: Column) -> bool:
    """Whether the two are so unlike in size that one is hardly a forecast of the other."""
    both = ~np.isnan(outcome.numbers + forecast.numbers)
    return are_far_apart(outcome.numbers[both], forecast.numbers[both])


def are_far_apart(y: Floats, y_pred: Floats) -> bool:
    if np.count_nonzero(y) < _FEWEST_PAIRS:
        return False
    with np.errstate(over="ignore"):
        # Skewed values have their mean far from their median, and a forecast may aim at either.
        ratios = np.median(np.abs(y_pred[y != 0] / y[y != 0])), abs(y_pred).sum() / abs(y).sum()
    # Of outcomes that are often 0 or of either sign, a good forecast is small.
    steady = max(np.mean(y > 0), np.mean(y < 0)) > 0.9 and (len(y) > 3 or np.ptp(y) < abs(y).min())
    large = min(ratios) > _FAR_APART and np.mean(y != 0) > 0.5
    return bool(large or (steady and max(ratios) < 1 / _FAR_APART))


def fits(outcome: Column, forecast: Column) -> bool:
    """Whether the values show that one could be a forecast of the other."""
    known = not math.isnan(typical_error(outcome, forecast)) and np.nansum(abs(outcome.numbers)) > 0
    return bool(known) and not far_apart(outcome, forecast) and not outcome.equals(forecast)
