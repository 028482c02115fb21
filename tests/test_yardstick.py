"""The pooled split conformal that backtests are measured against."""

import numpy as np
import pytest

from ocp_stream.evaluation._yardstick import (
    Backtest,
    interval_scores,
    relative_score,
    yardstick_bounds,
)


def walks(stride, series=30, windows=8, horizons=4):
    """Random walks of very different sizes, each forecast by its last value."""
    rng = np.random.default_rng(0)
    paths = rng.normal(size=(series, 50)).cumsum(1) * 10.0 ** rng.integers(4, size=(series, 1))
    key, window, ahead = np.indices((series, windows, horizons)).reshape(3, -1)
    cutoff, time = window * stride, window * stride + ahead + 1
    return Backtest(key, cutoff, time, ahead + 1, paths[key, time], paths[key, cutoff])


@pytest.mark.parametrize("stride", [1, 4])
def test_it_pools_the_scaled_errors_that_were_known_at_the_cutoff(stride):
    rows = walks(stride)
    rows = rows.take(np.random.default_rng(1).permutation(len(rows.y)))
    lower, upper = yardstick_bounds(rows, 0.2)
    errors = rows.y - rows.y_pred
    for row in range(0, len(errors), 17):
        known = rows.time <= rows.cutoff[row]
        pooled = known & (rows.horizon == rows.horizon[row])
        if not pooled.any():
            assert np.isnan([lower[row], upper[row]]).all()
            continue
        scale = np.array([np.abs(errors[known & (rows.series == k)]).mean() for k in range(30)])
        quantiles = np.quantile((errors / scale[rows.series])[pooled], [0.1, 0.9])
        expected = rows.y_pred[row] + scale[rows.series[row]] * quantiles
        if rows.y[rows.series == rows.series[row]].min() >= 0:
            expected = expected.clip(0)
        assert [lower[row], upper[row]] == pytest.approx(expected)


def test_scores_are_in_mean_errors_and_leave_out_what_has_no_bounds():
    rows = Backtest(*np.array([[0, 0, 0], [0, 1, 2], [1, 2, 3], [1, 1, 1], [2, 4, 6], [0, 0, 0]]))
    ours = interval_scores(rows, np.array([-np.inf, 0, 0]), np.array([np.inf, 4, 4]), 0.5)
    assert ours.tolist() == [np.inf, 4 / 4, (4 + 4 * 2) / 4]
    assert relative_score(ours, np.array([1, 4, 4])) == 0.5
