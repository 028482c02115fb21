"""The yardstick for backtests: the pooled split conformal that a careful user would write by hand.

Each series' earlier errors are divided by their mean size, over all its horizons. They are pooled
over the series, and each horizon's bounds are the pool's quantiles. A series that is never negative
gets no negative bound.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats

# Where there are many windows, the quantiles are renewed only once their count has grown so much.
_GROWTH = 1.05


class Backtest(NamedTuple):
    """Forecasts with their outcomes, a row for each, in any order. Times are numbers."""

    series: Array  # Whole numbers from 0.
    cutoff: Floats
    time: Floats
    horizon: Array
    y: Floats
    y_pred: Floats

    def take(self, rows: Array) -> "Backtest":
        return Backtest(*(column[rows] for column in self))


def windows_of(backtest: Backtest) -> tuple[Array, Array]:
    """For each row, how many cutoffs of its series came before its own, and before its time."""
    count = len(backtest.y)
    moments, ranks = np.unique(np.append(backtest.cutoff, backtest.time), return_inverse=True)
    starts = backtest.series.astype(np.int64) * len(moments)
    cutoffs = np.unique(starts + ranks[:count])
    first = cutoffs.searchsorted(starts)
    window, known_from = cutoffs.searchsorted(starts + ranks.reshape(2, count)) - first
    return window, np.maximum(known_from, window + 1)


def yardstick_bounds(backtest: Backtest, alpha: float) -> tuple[Floats, Floats]:
    """The lower and upper bound of each row, or NaN where no error is known to go by.

    No bound uses an outcome that its own series had after the cutoff. Windows of different series
    are matched by counting back from the last, as cross-validation cuts them.
    """
    series, errors = backtest.series, backtest.y - backtest.y_pred
    window, known_from = windows_of(backtest)
    last = np.zeros(series.max(initial=0) + 1, np.int64)
    np.maximum.at(last, series, window)
    window, known_from = (own + last.max() - last[series] for own in (window, known_from))
    horizons, horizon = np.unique(backtest.horizon, return_inverse=True)
    bounds, start = np.full((2, len(errors)), math.nan), 1
    while start <= last.max():
        end = math.ceil(start * _GROWTH)
        known, rows = known_from <= start, (start <= window) & (window < end)
        scale = _mean_by(series[known], np.abs(errors[known]), len(last))
        known &= scale[series] > 0
        scaled = errors[known] / scale[series[known]]
        quantiles = _quantiles_by(horizon[known], scaled, len(horizons), [alpha / 2, 1 - alpha / 2])
        bounds[:, rows] = backtest.y_pred[rows] + scale[series[rows]] * quantiles[:, horizon[rows]]
        start = end
    has_negative = np.bincount(series, backtest.y < 0)[series] > 0
    lower, upper = np.where(has_negative, bounds, bounds.clip(0))
    return lower, upper


def interval_scores(backtest: Backtest, lower: Floats, upper: Floats, alpha: float) -> Floats:
    """Of each row, in units of its series' mean error; NaN in a series that has no error."""
    y, series = backtest.y, backtest.series
    scale = _mean_by(series, np.abs(y - backtest.y_pred), 0)[series]
    outside = np.maximum(np.maximum(lower - y, y - upper), 0)
    return (upper - lower + 2 / alpha * outside) / np.where(scale > 0, scale, math.nan)


def relative_score(ours: Floats, yardstick: Floats) -> float:
    """The mean of some `interval_scores` over the yardstick's, on rows where both are finite."""
    both = np.isfinite(ours) & np.isfinite(yardstick)
    total = yardstick[both].sum()
    return float(ours[both].sum() / total) if total else math.nan


def _mean_by(groups: Array, values: Floats, count: int) -> Floats:
    sizes = np.bincount(groups, minlength=count)
    return np.bincount(groups, values, count) / np.where(sizes, sizes, math.nan)


def _quantiles_by(groups: Array, values: Floats, count: int, shares: list[float]) -> Floats:
    """A column for each group, which is NaN for an empty one."""
    ends = np.bincount(groups, minlength=count).cumsum()[:-1]
    parts = np.split(values[groups.argsort(kind="stable")], ends)
    return np.column_stack([np.quantile(own if len(own) else math.nan, shares) for own in parts])
