"""The rules of the daily job, through a `Calibrator`."""

import copy

import numpy as np
import pandas as pd
import pytest
from pandas.testing import assert_frame_equal

from ocp_stream import Calibrator
from tests.frames import assert_same, backtest, day, forecasts, outcomes, run

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
BOUNDS = ["LGBM-lo-95", "LGBM-hi-95"]


@pytest.fixture
def fitted():
    return Calibrator().fit(backtest())


def assert_go_on_alike(one, other):
    for number in (20, 21):
        actual, new = outcomes(on=number), forecasts(after=number)
        assert_frame_equal(one.update(actual), other.update(actual), check_exact=True)
        assert_frame_equal(one.predict(new), other.predict(new), check_exact=True)


def test_a_repeat_gets_the_same_intervals_and_nothing_is_learned_twice(fitted):
    first = fitted.predict(forecasts("abcz"))
    assert_frame_equal(fitted.predict(forecasts("abcz")), first, check_exact=True)
    assert len(fitted.update(outcomes())) == 3
    once = copy.copy(fitted)
    assert fitted.update(pd.concat([backtest()[["unique_id", "ds", "y"]], outcomes()])).empty
    assert_go_on_alike(fitted, once)


def test_a_row_that_one_frame_has_twice_gets_its_interval_twice(fitted):
    found = fitted.predict(pd.concat([forecasts()] * 2))
    twice = Calibrator().fit(pd.concat([backtest()] * 2))
    assert found[BOUNDS].notna().all(axis=None)
    assert_frame_equal(found[:9], found[9:])
    assert_frame_equal(twice.backtest()[BOUNDS], pd.concat([fitted.backtest()[BOUNDS]] * 2))
    assert_frame_equal(twice.coverage(), fitted.coverage())


def test_a_second_forecast_from_one_origin_gets_an_interval_and_is_not_judged(cli, fitted):
    past = pd.concat([backtest(), backtest()[7:8].assign(LGBM=90.0), backtest()[10:11]])
    with pytest.warns(UserWarning, match="two forecasts .* rows, give it a horizon column"):
        twice = Calibrator().fit(past)
    found, records = twice.backtest(), run(cli, past)
    assert found["LGBM-covered-95"].isna().tolist() == [False] * 54 + [True] * 2
    assert len(records) == len(past)
    assert_same(found, records)
    assert_go_on_alike(twice, fitted)


def test_flat_forecasts_get_intervals_while_outcomes_are_late(fitted):
    for number in (18, 19, 20):
        found = fitted.predict(forecasts(after=number).assign(LGBM=100.0))
        assert np.isfinite(found[BOUNDS]).all(axis=None)


def test_flat_forecasts_from_rolling_origins_each_get_their_own_interval(cli):
    past = pd.concat(forecasts("a", after=n).assign(cutoff=day(n)) for n in range(12))
    past = past.assign(LGBM=100.0, y=90.0 + past.ds.dt.day**2 % 23)
    expected = {(pd.Timestamp(r["ts"]), r["horizon"]): r["upper"] for r in run(cli, past)}
    found = Calibrator().fit(past).backtest()
    places = zip(found.ds, (found.ds - found.cutoff).dt.days, strict=True)
    assert dict(zip(places, found["LGBM-hi-95"], strict=True)) == expected


@pytest.mark.parametrize("past", [forecasts(after=10), backtest()], ids=["plain", "with cutoffs"])
def test_a_backfill_gets_intervals_and_changes_nothing_that_follows(fitted, past):
    other = copy.copy(fitted)
    assert np.isfinite(fitted.predict(past)[BOUNDS]).all(axis=None)
    assert_go_on_alike(fitted, other)


def test_a_new_series_gets_horizons_like_any_other(fitted):
    for number in (18, 19, 20):
        fitted.predict(forecasts("az", after=number))
        settled = fitted.update(outcomes("az", on=number + 1))
    assert settled.groupby("unique_id").horizon.agg(list).tolist() == [[1, 2, 3]] * 2


@pytest.mark.parametrize("models", [["LGBM"], ["LGBM", "Naive"]])
def test_a_restated_outcome_is_a_warning_with_both_values_and_the_first_stands(models):
    fitted = Calibrator().fit(backtest(models=models))
    fitted.predict(forecasts(models=models))
    fitted.update(outcomes().assign(y=[101.5, 40.25, 99.0]))
    other = copy.copy(fitted)
    with pytest.warns(UserWarning, match=r"'b' in row 1 is 102\.75, but 40\.25") as warned:
        assert fitted.update(outcomes().assign(y=[101.5, 102.75, 99.0])).empty
    assert len(warned) == 1 and warned[0].filename == __file__
    assert fitted.restated().to_dict("records") == [
        {"key": "b", "ts": day(19), "y": 102.75, "learned": 40.25}
    ]
    assert_go_on_alike(fitted, other)
