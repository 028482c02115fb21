"""`cumulative=True`, which must give what adding up each window by hand gives."""

import pickle

import numpy as np
import pandas as pd
import pytest

from ocp_stream import Calibrator
from tests.frames import LIBRARIES, as_pandas, backtest, day, forecasts, outcomes, shuffled

BOUNDS = ["LGBM-lo-95", "LGBM-hi-95", "LGBM-q-90"]


def by_hand(frame):
    windows = frame.groupby([name for name in ("unique_id", "cutoff") if name in frame])
    return frame.assign(**{n: windows[n].cumsum() for n in ("y", "LGBM") if n in frame})


def fitted(past=None, **options):
    return Calibrator(quantiles=[0.9], cumulative=True, **options).fit(
        backtest() if past is None else past
    )


def assert_alike(found, expected):
    order = [name for name in ("unique_id", "cutoff", "ds") if name in expected]
    one, other = (as_pandas(own).sort_values(order)[BOUNDS] for own in (found, expected))
    np.testing.assert_allclose(one, other, rtol=1e-9)


@pytest.mark.parametrize("library", LIBRARIES)
def test_the_bounds_are_those_of_the_sum_so_far(library):
    own = fitted(LIBRARIES[library](shuffled(backtest())))
    plain = Calibrator(quantiles=[0.9]).fit(by_hand(backtest()))
    assert_alike(own.backtest(), plain.backtest())
    found = own.predict(LIBRARIES[library](shuffled(forecasts())))
    assert_alike(found, plain.predict(by_hand(forecasts())))
    assert as_pandas(found)["LGBM"].tolist() == shuffled(forecasts())["LGBM"].tolist()


@pytest.mark.parametrize("first", [0, 1])
def test_horizons_show_where_totals_begin_as_cutoffs_do(first):
    past = backtest()
    past = past.assign(horizon=(past["ds"] - past["cutoff"]).dt.days - 1 + first)
    assert_alike(
        fitted(past.drop(columns="cutoff")).predict(forecasts()), fitted().predict(forecasts())
    )


def daily(days):
    """Forecasts from a new origin on each day, with the outcomes that followed."""
    made = pd.concat(forecasts(after=n).assign(cutoff=day(n)) for n in days)
    return made.merge(pd.concat(outcomes(on=n) for n in range(days[0], days[-1] + 4)))


def test_a_daily_job_learns_what_its_backtest_would():
    live, made, settled = fitted(), daily(range(18, 30)), []
    for today in range(18, 30):
        if today > 18:
            settled.append(live.update(outcomes(on=today)))
        found = live.predict(forecasts(after=today))
        live = pickle.loads(pickle.dumps(live))
        assert live.predict(forecasts(after=today)).equals(found)
    whole = fitted(pd.concat([backtest(), made])).backtest()
    assert_alike(found, whole[whole["cutoff"] == day(29)].drop(columns="cutoff"))
    sums = by_hand(made).assign(horizon=(made["ds"] - made["cutoff"]).dt.days)
    both = pd.concat(settled).merge(sums, on=["unique_id", "ds", "horizon"])
    assert len(both) == 3 * (11 + 10 + 9)
    np.testing.assert_allclose(both[["y_x", "LGBM_x"]], both[["y_y", "LGBM_y"]])


@pytest.mark.parametrize("library", LIBRARIES)
def test_a_total_waits_for_an_outcome_that_is_late(library):
    own, known = fitted(), [outcomes("a", on=19 + n) for n in range(9)]
    own.predict(forecasts("a", horizon=9))
    own.predict(forecasts("a", after=19, horizon=8))
    assert own.update(pd.concat(known[1:]))["horizon"].tolist() == list(range(1, 9))
    settled = as_pandas(own.update(LIBRARIES[library](known[0])))
    assert settled["ds"].tolist() == [day(19 + n) for n in range(9)]
    np.testing.assert_allclose(settled["y"], pd.concat(known)["y"].cumsum())
    assert own.update(pd.concat(known)).empty


def test_a_missing_value_spoils_only_the_rest_of_its_window():
    past = backtest("a")
    past.loc[4, "y"], past.loc[7, "LGBM"] = np.nan, np.nan
    found = fitted(past).backtest()
    assert np.flatnonzero(found["LGBM-covered-95"].isna()).tolist() == [4, 5, 7, 8]
    assert np.flatnonzero(found["LGBM-hi-95"].isna()).tolist() == [7, 8]


def test_weekly_demand_is_covered_from_five_windows_on():
    rng, past = np.random.default_rng(0), backtest(map(str, range(400)), windows=8, horizon=7)
    usual = np.exp(rng.uniform(-1, 4, 400)).repeat(8 * 7)
    weeks = rng.lognormal(0, 0.2, 400 * 8).repeat(7)
    found = fitted(past.assign(LGBM=usual, y=rng.poisson(usual * weeks))).backtest()
    found = found[found["cutoff"] >= day(5 * 7)]
    assert found.groupby(found["ds"] - found["cutoff"])["LGBM-covered-95"].mean().min() > 0.92


def test_the_state_knows_that_it_holds_totals(cli):
    fitted().save("state")
    assert Calibrator.load("state").predict(forecasts()).equals(fitted().predict(forecasts()))
    forecasts().to_csv("new.csv", index=False)
    refusal = cli("run", "new.csv", "--state", "state").refusal()
    assert "cumulative was True" in refusal and "with Calibrator.load" in refusal
    Calibrator().fit(backtest()).save("plain")
    with pytest.raises(Exception, match="cumulative was False"):
        Calibrator.load("plain", cumulative=True)


def test_totals_whose_beginning_is_unknown_are_refused():
    past = backtest().drop(columns="cutoff")
    with pytest.raises(ValueError, match="give cutoff_col or horizon_col"):
        fitted(past)
    with pytest.raises(ValueError, match=r"row 3 .* needs every step before"):
        fitted(past.assign(horizon=[1, 2, 3] * 18).drop(index=3))


def test_a_late_outcome_returns_the_totals_of_all_origins_that_it_completes():
    own, settled = fitted(), []
    for today in range(18, 24):
        own.predict(forecasts(after=today))
    for today in (21, 19, 20, 24, 23, 22):
        settled.append(own.update(outcomes(on=today)))
    made = daily(range(18, 24))
    sums = by_hand(made).assign(horizon=(made["ds"] - made["cutoff"]).dt.days)
    order = ["unique_id", "ds", "horizon"]
    found, sums = pd.concat(settled).sort_values(order), sums.sort_values(order)
    np.testing.assert_allclose(found[["y", "LGBM"]], sums[sums["ds"] <= day(24)][["y", "LGBM"]])


@pytest.mark.parametrize("origin", [{"cutoff": day(18)}, {"horizon": [1, 2, 3] * 3}])
def test_outcomes_may_come_beside_any_part_of_what_was_predicted(origin):
    own, plain = fitted(), fitted()
    predicted = own.predict(forecasts().assign(**origin))
    plain.predict(forecasts())
    for known in (outcomes(on=20), outcomes(on=19), outcomes(on=20), outcomes(on=21)):
        assert own.update(predicted.merge(known)).equals(plain.update(known))
    assert own.predict(forecasts(after=21)).equals(plain.predict(forecasts(after=21)))


def test_a_newer_backtest_goes_on_from_the_last():
    made = daily(range(12))
    own = fitted(made[made["cutoff"] < day(8)])
    assert len(own.update(made)) == 3 * 3 * 4
    assert own.predict(forecasts(after=14)).equals(fitted(made).predict(forecasts(after=14)))


def test_a_ceiling_for_single_steps_is_refused():
    with pytest.raises(ValueError, match="ceiling=150 limits the totals too"):
        fitted(ceiling=150)
    assert fitted(floor=0, ceiling=310).predict(forecasts())["LGBM-hi-95"].max() == 310


def test_a_row_that_comes_twice_restates_nothing():
    twice = fitted(pd.concat([backtest(), backtest()[4:6]]))
    assert twice.restated().empty
    assert_alike(twice.backtest()[-2:], fitted().backtest()[4:6])


@pytest.mark.parametrize("early", [[19], [19, 20], [20], [19, 21]])
def test_outcomes_may_come_before_their_forecast(early):
    own, known = fitted(), [outcomes(on=n) for n in range(19, 23)]
    own.update(pd.concat(outcomes(on=n) for n in early))
    own.predict(forecasts(horizon=4))
    settled = own.update(pd.concat(known))
    sums = pd.concat(known).groupby("unique_id")["y"].sum()
    np.testing.assert_allclose(settled[settled["horizon"] == 4]["y"], sums)
