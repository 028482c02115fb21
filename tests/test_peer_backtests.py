"""The benchmark gives statsforecast the intervals that its own models give."""

import numpy as np
from statsforecast.models import Naive
from statsforecast.utils import ConformalIntervals

from benchmarks.peer_backtests import statsforecast_bounds
from ocp_stream.evaluation._yardstick import Backtest


def test_the_replayed_intervals_are_those_of_a_real_model():
    y, times = np.random.default_rng(0).normal(size=16).cumsum(), np.arange(1, 16)
    cutoffs = (times - 1) // 3 * 3
    backtest = Backtest(0 * times, cutoffs, times, times - cutoffs, y[times], y[cutoffs])
    model = Naive(prediction_intervals=ConformalIntervals(n_windows=4, h=3))
    real = model.forecast(y[:13], h=3, level=[95])
    found = statsforecast_bounds(backtest, 0.05)[:, -3:]
    np.testing.assert_allclose(found, [real["lo-95"], real["hi-95"]])
