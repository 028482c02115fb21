"""Sums over a hierarchy, each of which must be calibrated as if it had been added by hand."""

import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import pytest

from ocp_stream import Calibrator
from tests.frames import LIBRARIES, as_pandas, backtest, day, forecasts, outcomes, shuffled

STORES = {"a": "north", "b": "north", "c": "south", "d": "south"}
KEYS, BY_STORE, BOUNDS = "abcd", [["store"], []], ["LGBM-lo-95", "LGBM-hi-95"]
NAMES = ["total/store=north", "total/store=south", "total"]


def in_stores(frame):
    return frame.assign(store=frame["unique_id"].map(STORES))


def by_hand(frame):
    times = [name for name in ("ds", "cutoff") if name in frame]
    labels = "total/store=" + frame["unique_id"].map(STORES), "total"
    sums = (
        frame.assign(unique_id=own).groupby(["unique_id", *times], as_index=False).sum()
        for own in labels
    )
    return pd.concat([frame, *sums], ignore_index=True)


def assert_alike(found, expected, columns=("LGBM", *BOUNDS)):
    order = [name for name in ("unique_id", "ds", "horizon") if name in expected]
    one, other = (
        as_pandas(own).astype({"unique_id": str}).sort_values(order) for own in (found, expected)
    )
    assert one[order].to_numpy().tolist() == other[order].to_numpy().tolist()
    np.testing.assert_allclose(one[list(columns)], other[list(columns)], rtol=1e-6)


@pytest.fixture
def both():
    """A calibrator with totals, and one that is given them by hand. Both await three days."""
    own = Calibrator(totals=BY_STORE).fit(in_stores(backtest(KEYS)))
    plain = Calibrator().fit(by_hand(backtest(KEYS)))
    assert_alike(own.predict(in_stores(forecasts(KEYS))), plain.predict(by_hand(forecasts(KEYS))))
    return own, plain


def assert_go_on_alike(own, plain):
    later = forecasts(KEYS, after=21)
    assert_alike(own.predict(in_stores(later)), plain.predict(by_hand(later)))


@pytest.mark.parametrize("library", LIBRARIES)
@pytest.mark.parametrize("dtype", ["str", "category"])
def test_totals_are_series_of_their_own(library, dtype):
    def given(frame):
        return LIBRARIES[library](shuffled(in_stores(frame)).astype({"unique_id": dtype}))

    models = ("LGBM", "ETS")
    past, new = backtest(KEYS, models=models), forecasts(KEYS, models=models)
    own, plain = Calibrator(totals=BY_STORE).fit(given(past)), Calibrator().fit(by_hand(past))
    assert_alike(own.backtest(), plain.backtest(), ("y", "ETS-hi-95", *BOUNDS))
    found = own.predict(given(new.assign(price=2**60 + 1)))
    assert type(found) is type(given(new))
    assert_alike(found, plain.predict(by_hand(new)), ("ETS", "ETS-hi-95", *BOUNDS))
    assert_alike(
        own.update(LIBRARIES[library](outcomes(KEYS))), plain.update(by_hand(outcomes(KEYS)))
    )
    found = as_pandas(found)
    assert found["unique_id"][:12].tolist() == shuffled(new)["unique_id"].tolist()
    assert found["price"].isna().tolist() == [False] * 12 + [True] * 9
    assert found["store"].isna().tolist() == [False] * 18 + [True] * 3


def test_a_total_waits_for_all_of_its_outcomes_and_counts_each_once(both):
    own, plain = both
    first, second = outcomes(KEYS, on=19), outcomes(KEYS, on=20)
    assert set(own.update(first[:3])["unique_id"]) == {*"abc", NAMES[0]}
    own.save("state")
    own = pickle.loads(pickle.dumps(Calibrator.load("state")))
    stranger = outcomes("z", on=19)
    settled = own.update(pd.concat([first, first, stranger]))
    assert set(settled["unique_id"]) == {"d", *NAMES[1:]}
    plain.update(by_hand(first))
    assert own.update(first).empty
    assert_alike(own.update(second), plain.update(by_hand(second)), ("y", *BOUNDS))
    assert_go_on_alike(own, plain)


def test_outcomes_may_come_beside_what_was_predicted(both):
    own, plain = both
    predicted, known = own.predict(in_stores(forecasts(KEYS))), outcomes(KEYS)
    merged = predicted[predicted["ds"] == day(19)].merge(known, how="left", on=["unique_id", "ds"])
    assert set(own.update(merged[:1])["unique_id"]) == {"a"}
    assert set(own.update(merged)["unique_id"]) == {*"bcd", *NAMES}
    plain.update(by_hand(known))
    assert_go_on_alike(own, plain)


def test_a_frame_with_only_some_series_does_not_teach_a_false_total(both):
    own, _ = both
    with pytest.warns(UserWarning, match="lack 2 of the 4 series"):
        own.predict(in_stores(forecasts("ab")))
    assert set(own.update(outcomes(KEYS))["unique_id"]) == {*KEYS, *NAMES[:2]}


def test_a_series_that_never_reports_is_named():
    own = Calibrator(totals=[[]]).fit(backtest())
    own.predict(forecasts(horizon=10))
    with pytest.warns(UserWarning, match="'total' cannot learn from 10 times.* 'c'"):
        own.update(pd.concat(outcomes("ab", on=19 + n) for n in range(10)))


def test_a_missing_value_leaves_its_total_missing(both):
    new = in_stores(forecasts(KEYS, after=21))
    new.loc[0, "LGBM"] = np.nan
    found = both[0].predict(new)
    assert set(found[found["LGBM-hi-95"].isna()]["unique_id"]) == {"a", NAMES[0], "total"}
    assert found["LGBM-hi-95"].isna().sum() == 3


def test_a_key_of_several_columns_says_what_is_summed_over():
    def given(frame):
        frame = in_stores(frame).assign(item=frame["unique_id"].isin([*"ac"]) + 7)
        return frame.drop(columns="unique_id").set_index(["store", "item", "ds"])

    own = Calibrator(key_col=["store", "item"], totals=[["store"], ["item"], []])
    found = own.fit(given(backtest(KEYS))).predict(given(forecasts(KEYS)))
    assert found.index[:12].tolist() == given(forecasts(KEYS)).index.tolist()
    added = found[12:].xs(day(19), level="ds").reset_index()
    labels = added["store"] + " " + added["item"].astype("Int64").astype("string").fillna("-")
    assert sorted(labels) == ["north -", "south -", "total -", "total 7", "total 8"]
    assert len(own.coverage(by="series")) == 9
    assert own.plot(("north", "total")).axes[0].get_title("left") == "north / total / LGBM"


def test_running_totals_of_totals():
    own = Calibrator(totals=BY_STORE, cumulative=True).fit(in_stores(backtest(KEYS)))
    plain = Calibrator(cumulative=True).fit(by_hand(backtest(KEYS)))
    assert_alike(own.predict(in_stores(forecasts(KEYS))), plain.predict(by_hand(forecasts(KEYS))))
    for known in (outcomes(KEYS, on=19), outcomes(KEYS, on=20)):
        assert_alike(own.update(known), plain.update(by_hand(known)), ("y", *BOUNDS))


@pytest.mark.parametrize(
    ("totals", "change", "message"),
    [
        (["store"], {}, "a list of lists"),
        ([["region"]], {}, "'region', which is no column"),
        ([["unique_id"]], {}, "nothing to add up"),
        ([["store"]], {"store": None}, "row 0 .* 'store' is missing"),
        (
            [[]],
            {"unique_id": lambda f: f["unique_id"].replace("b", "total")},
            "row 3 .* is a total",
        ),
    ],
)
def test_refusals(totals, change, message):
    with pytest.raises((TypeError, ValueError), match=message):
        Calibrator(totals=totals).predict(in_stores(forecasts(KEYS)).assign(**change))


@pytest.mark.parametrize("name", ["total", None])
def test_a_backtest_with_a_series_that_looks_like_a_total_is_refused(name):
    past = in_stores(backtest(KEYS))
    past.loc[18:35, "unique_id"] = name
    with pytest.raises(ValueError, match=r"row 18 .* is a total, or lacks a part"):
        Calibrator(totals=[[]], key_col=["store", "unique_id"]).fit(past)


def test_a_ceiling_for_single_series_is_refused():
    with pytest.raises(ValueError, match="ceiling=150 limits the totals too"):
        Calibrator(totals=[[]], ceiling=150).fit(backtest())


@pytest.mark.parametrize("library", LIBRARIES)
def test_empty_frames_give_empty_frames(both, library):
    assert len(both[0].predict(LIBRARIES[library](in_stores(forecasts())[:0]))) == 0
    assert len(both[0].update(LIBRARIES[library](outcomes()[:0]))) == 0


def test_horizons_count_from_outcomes_that_had_no_forecast(both):
    own, plain = both
    known = pd.concat(outcomes(KEYS, on=n) for n in range(19, 28))
    own.update(known), plain.update(by_hand(known))
    own, later = pickle.loads(pickle.dumps(own)), forecasts(KEYS, after=27)
    assert_alike(own.predict(in_stores(later)), plain.predict(by_hand(later)))
    assert own.update(outcomes(KEYS, on=28))["horizon"].tolist() == [1] * 7


def test_series_that_have_ended_on_other_cutoffs_do_not_spoil_the_total():
    def ended(key, days):
        past = backtest(key)
        return past.assign(**{n: past[n] - pd.Timedelta(days=days) for n in ("ds", "cutoff")})

    past = pd.concat([backtest("abcde"), ended("y", 1), ended("z", 8)])
    own, plain = (Calibrator(totals=[[]]).fit(rows) for rows in (past, backtest("abcde")))
    assert own.predict(forecasts("abcde")).equals(plain.predict(forecasts("abcde")))
    with pytest.warns(UserWarning, match="most rows are in no total"):
        Calibrator(totals=[[]]).fit(pd.concat([backtest("a"), ended("y", 1)]))


@pytest.mark.parametrize("library", LIBRARIES)
def test_totals_that_a_key_of_numbers_cannot_name_have_a_column_for_that(library):
    def given(frame):
        return LIBRARIES[library](frame.assign(unique_id=frame["unique_id"].map(KEYS.index)))

    own = Calibrator(totals=BY_STORE).fit(given(in_stores(backtest(KEYS))))
    predicted = as_pandas(own.predict(given(in_stores(forecasts(KEYS)))))
    assert predicted["unique_id-total"][12:].tolist() == np.repeat(NAMES, 3).tolist()
    settled, table = own.update(given(outcomes(KEYS))), own.coverage(by="series")
    for found in map(as_pandas, (settled, table)):
        assert found["unique_id-total"].dropna().tolist() == NAMES
    for series in (NAMES[1], 2):
        assert own.plot(series).axes[0].get_title("left") == f"{series} / LGBM"
    known = as_pandas(given(outcomes(KEYS, on=20)))
    assert len(own.update(predicted.astype({"unique_id": "Int64"}).merge(known))) == 7


def test_forecasts_that_are_decimals_have_their_sums_too(both):
    new = in_stores(forecasts(KEYS, after=21))
    found = both[0].predict(new.assign(LGBM=new["LGBM"].map(Decimal)))
    assert_alike(found, both[1].predict(by_hand(new)))
