"""Backtests: ours beside statsforecast's conformal intervals and the yardstick.

A cell is the interval score over the yardstick's, and then the coverage. Collections count alike.
"""

import math
from collections.abc import Iterator

import numpy as np
from statsforecast.models import _get_conformal_method
from statsforecast.utils import ConformalIntervals

from benchmarks.backtests import SEEN, backtests_in, bounds_by, by_windows_seen, cells
from benchmarks.common import Context
from benchmarks.real_series import row_of, summary
from ocp_stream import PretrainedUP
from ocp_stream.evaluation._text import table
from ocp_stream.evaluation._yardstick import Backtest, yardstick_bounds

ALPHA, _DEFAULT = 0.05, ConformalIntervals().method


def statsforecast_bounds(backtest: Backtest, alpha: float, method: str = _DEFAULT) -> np.ndarray:
    """What its models do with `ConformalIntervals(method=...)`, given each earlier window's errors.

    The models would make those errors by fitting again, and these forecasts are not theirs. The
    rows are in order of series, cutoff and time, in whole windows that do not overlap.
    """
    add_intervals, level = _get_conformal_method(method), round(100 - 100 * alpha)
    bounds = np.full((2, len(backtest.y)), math.nan)
    for rows in np.split(np.arange(len(backtest.y)), np.bincount(backtest.series).cumsum()[:-1]):
        windows = rows.reshape(-1, backtest.horizon[rows].max())
        errors = np.abs(backtest.y - backtest.y_pred)[windows]
        for seen, window in enumerate(windows[1:], 1):
            found = add_intervals({"mean": backtest.y_pred[window]}, errors[:seen], [level])
            bounds[:, window] = found[f"lo-{level}"], found[f"hi-{level}"]
    return bounds


def _cut_at_zero(backtest: Backtest, alpha: float) -> np.ndarray:
    """Its other rule, with the cut that the yardstick has where a series is never negative."""
    bounds = statsforecast_bounds(backtest, alpha, "conformal_error")
    has_negative = np.bincount(backtest.series, backtest.y < 0)[backtest.series] > 0
    return np.where(has_negative, bounds, bounds.clip(0))


RULES = {
    "ocp-stream": lambda backtest, alpha: bounds_by(PretrainedUP(alpha), backtest),
    "the yardstick": yardstick_bounds,
    "statsforecast": statsforecast_bounds,
    "statsforecast, conformal_error cut at 0": _cut_at_zero,
}


def run(context: Context) -> Iterator[str]:
    backtests = backtests_in(context.data, context.quick)
    found = {
        rule: {
            name: cells(backtest, bounds_of(backtest, ALPHA), ALPHA, by_windows_seen(backtest))
            for name, backtest in backtests.items()
        }
        for rule, bounds_of in RULES.items()
    }
    rows = [row for rule, own in found.items() for row in summary(rule, own.values())]
    yield table([f"{len(backtests)} collections", *SEEN], rows) + "\n"
    for name in backtests:
        yield table([name, *SEEN], [row_of(rule, own[name]) for rule, own in found.items()]) + "\n"
