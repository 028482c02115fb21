"""`Calibrator`: the command's numbers, in the caller's own frame."""

import copy
import pickle
from decimal import Decimal

import numpy as np
import pandas as pd
import polars as pl
import pytest
from pandas.testing import assert_frame_equal

from ocp_stream import UPOCP, Calibrator
from ocp_stream.engine._pipeline import Pipeline
from tests.frames import (
    LIBRARIES,
    as_pandas,
    assert_same,
    backtest,
    day,
    forecasts,
    outcomes,
    run,
    shuffled,
)

pytestmark = pytest.mark.filterwarnings("error::UserWarning", "error::RuntimeWarning")
MODELS = ("LGBM", "Naive")
BOUNDS = ["LGBM-lo-95", "LGBM-hi-95"]


@pytest.fixture(params=LIBRARIES)
def library(request):
    return LIBRARIES[request.param]


@pytest.fixture
def fitted():
    return Calibrator().fit(backtest())


def bounds(frame):
    return as_pandas(frame)[BOUNDS].to_numpy().tolist()


def test_a_backtest_and_a_day_give_the_numbers_of_the_command(cli, library):
    past = shuffled(backtest(models=MODELS).drop([4, 20, 21, 39]))
    past.loc[7, "Naive"] = past.loc[30, "y"] = np.nan
    flags = ["--alpha", 0.2, "--alpha", 0.05, "--quantiles", "0.025,0.9", "--state", "state"]
    calibrator = Calibrator(level=[80, 95], quantiles=[0.9, 0.025]).fit(library(past))
    assert_same(calibrator.backtest(), run(cli, past, *flags), MODELS)
    for number in (18, 19):
        new = forecasts(after=number, models=MODELS)
        expected = run(cli, new, *flags, name=f"{number}.parquet")
        assert_same(calibrator.predict(library(shuffled(new))), expected, MODELS)
        actual = outcomes(on=number + 1)
        expected = run(cli, actual, *flags, name=f"{number}.csv")
        assert_same(calibrator.update(library(actual)), expected, MODELS)


def with_horizons(frame):
    return frame.assign(horizon=(frame.ds - frame.cutoff).dt.days).drop(columns="cutoff")


def apart(frame):
    frame = with_horizons(frame)
    return pd.concat([frame.assign(y=np.nan), frame.assign(LGBM=np.nan, horizon=np.nan)])


def with_own_bounds(frame):
    return frame.assign(lower=frame.LGBM - 3, upper=frame.LGBM + 4).assign(
        lower=lambda f: f.lower.mask(f.index == 5), upper=lambda f: f.upper.mask(f.index == 5)
    )


@pytest.mark.parametrize(
    ("change", "arguments", "flags"),
    [
        (with_horizons, {}, []),
        (apart, {}, ["--sort", "always"]),
        (lambda f: f.drop(columns="cutoff"), {}, []),
        (lambda f: f.assign(horizon=f.ds - f.cutoff).drop(columns="cutoff"), {}, []),
        (with_own_bounds, {}, []),
        (lambda f: f[f.ds != day(8)], {"freq": pd.offsets.Day()}, ["--freq", "D"]),
        (lambda f: f.assign(y=f.y.mask(f.index == 9, -9)), {"missing": [-9]}, ["--missing=-9"]),
        (lambda f: f.assign(unique_id=f.unique_id.mask(f.index == 2, " a ")), {}, []),
        (lambda f: f, {"floor": 90, "sides": "upper"}, ["--floor", 90, "--sides", "upper"]),
        (lambda f: f, {"season": "7d"}, ["--season", "7d"]),
        (lambda f: f, {"method": UPOCP(alpha=0.1)}, ["--method", "up", "--alpha", 0.1]),
        (lambda f: f, {"level": 97.5}, ["--alpha", 0.025]),
    ],
)
@pytest.mark.filterwarnings("ignore:horizon .* falls in a part of the season")
def test_each_shape_and_option_gives_the_numbers_of_the_command(cli, change, arguments, flags):
    past = shuffled(change(backtest()))
    found = Calibrator(**arguments).fit(past).backtest()
    assert_same(found.assign(unique_id=found.unique_id.str.strip()), run(cli, past, *flags))


def test_the_hour_that_comes_twice_is_told_apart_as_in_a_file(cli):
    times = pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Berlin")
    past = backtest("ab", 120, 1).drop(columns="cutoff").assign(ds=[*times.tz_localize(None)] * 2)
    found = Calibrator(timezone="Europe/Berlin").fit(past).backtest()
    assert_same(found, run(cli, past, "--timezone", "Europe/Berlin"))


def test_windows_that_are_only_numbered_may_come_in_any_order(monkeypatch):
    monkeypatch.setattr("ocp_stream.frames._decoding._ROWS_AT_ONCE", 7)
    past = shuffled(backtest())
    folds = past.assign(fold=past.cutoff.dt.day // 3).drop(columns="cutoff")
    found = Calibrator(cutoff_col="fold").fit(folds).backtest()
    assert bounds(found) == bounds(Calibrator().fit(past).backtest())


def test_many_series_and_batches_give_what_each_series_gives_alone(monkeypatch):
    monkeypatch.setattr("ocp_stream.frames._batches._BATCH_RECORDS", 16)
    monkeypatch.setattr("ocp_stream.frames._batches._SERIES_TOGETHER", 2)
    monkeypatch.setattr("ocp_stream.frames._decoding._ROWS_AT_ONCE", 7)
    past = shuffled(backtest("abcde").drop([4, 40]))
    together = Calibrator().fit(past).backtest()
    for key, own in past.groupby("unique_id"):
        assert_frame_equal(Calibrator().fit(own).backtest(), together[together.unique_id == key])


def test_columns_for_horizons_are_read_as_in_a_file(cli):
    past = backtest("a", 20, 1, models=("yhat1", "yhat2")).drop(columns="cutoff")
    past.loc[0, "yhat2"] = np.nan
    found = Calibrator().fit(past).backtest()
    expected = {r["y_pred"]: r["upper"] or np.inf for r in run(cli, past)}
    for name in ("yhat1", "yhat2"):
        own = found.dropna(subset=name)
        assert own[f"{name}-hi-95"].tolist() == [expected[value] for value in own[name]]


def test_rows_order_index_and_other_columns_stay(fitted, library):
    new = shuffled(forecasts()).assign(note=list("rstuvwxyz"), price=np.float32(1.5))
    new.index = pd.Index([7, 7, 1, 2, 3, 9, 9, 4, 0], name=None)
    given, before = library(new), new.copy()
    found = fitted.predict(given)
    assert type(found) is type(given)
    assert list(as_pandas(found)) == [*new, *BOUNDS]
    assert_frame_equal(as_pandas(found)[list(new)], as_pandas(given))
    assert_frame_equal(new, before)


def test_columns_are_named_and_ordered_as_nixtla_does():
    calibrator = Calibrator([80, 99.5, 80], [0.07, 0.5]).fit(backtest())
    added = " ".join(list(calibrator.predict(forecasts()))[3:]).replace("LGBM-", "")
    assert added == "lo-99.5 lo-80 hi-80 hi-99.5 q-7 q-50"


def in_times(convert):
    return lambda f: f.assign(**{c: convert(f[c]) for c in ("ds", "cutoff") if c in f})


def in_numbers(convert):
    return lambda f: f.assign(**{c: convert(f[c]) for c in ("y", "LGBM") if c in f})


KINDS = {
    "categorical": lambda f: f.astype({"unique_id": pd.CategoricalDtype([*"zcba"])}),
    "string": lambda f: f.astype({"unique_id": "string"}),
    "integer keys": lambda f: f.assign(unique_id=f.unique_id.map(ord)),
    "nullable": lambda f: f.convert_dtypes(),
    "arrow types": lambda f: f.convert_dtypes(dtype_backend="pyarrow"),
    "float32": in_numbers(lambda c: c.astype("float32")),
    "decimals": in_numbers(lambda c: c.map(Decimal)),
    "numbers as text": in_numbers(lambda c: c.map(repr)),
    "zone": in_times(lambda c: c.dt.tz_localize("Asia/Tokyo")),
    "periods": in_times(lambda c: c.dt.to_period("D")),
    "months": in_times(lambda c: c.dt.day_of_year.map(pd.Period("2020-01").__add__)),
    "weeks": in_times(lambda c: c.dt.day_of_year.map(pd.Period("2020-01-01", "W").__add__)),
    "dates": in_times(lambda c: c.dt.date),
    "seconds": in_times(lambda c: c.astype("datetime64[s]")),
    "text": in_times(lambda c: c.astype(str)),
    "integer times": in_times(lambda c: c.dt.day_of_year),
    "MultiIndex": lambda f: f.set_index(["unique_id", "ds"]),
    "index beside its column": lambda f: f.set_index("unique_id", drop=False),
    "index of dates": lambda f: f.set_index("ds").rename_axis(None),
    "a number as a name": lambda f: f.assign(x="text").rename(columns={"x": 0}),
    "Polars categorical": lambda f: pl.from_pandas(f).cast({"unique_id": pl.Categorical}),
    "Polars enum": lambda f: pl.from_pandas(f).cast({"unique_id": pl.Enum([*"cba"])}),
    "Polars dates": lambda f: pl.from_pandas(f).cast({pl.Datetime: pl.Date}),
    "Arrow dictionary": lambda f: LIBRARIES["arrow"](f.astype({"unique_id": "category"})),
}


@pytest.mark.parametrize("kind", KINDS)
def test_what_frames_really_hold_gives_the_same_intervals(kind):
    def day_of(change):
        exact = in_numbers(lambda c: c.astype("float32").astype(float))
        past, new, actual = (change(exact(f)) for f in (backtest(), forecasts(), outcomes()))
        calibrator = Calibrator(method="adaptive-up").fit(past)
        found = calibrator.predict(new)
        assert_frame_equal(as_pandas(found).iloc[:, :-2], as_pandas(new), check_column_type=False)
        return bounds(found), bounds(calibrator.update(actual))

    assert day_of(KINDS[kind]) == day_of(lambda frame: frame)


def test_named_columns_need_only_be_in_the_frames_that_have_their_use(fitted):
    def renamed(frame):
        names = {"unique_id": "shop", "ds": "when", "cutoff": "made", "y": "sold", "LGBM": "mine"}
        return frame.rename(columns=names).assign(land="x")

    calibrator = Calibrator(
        key_col=["land", "shop"], time_col="when", cutoff_col="made", y_col="sold", pred_col="mine"
    ).fit(renamed(backtest()))
    found = calibrator.predict(renamed(forecasts()))
    assert found["mine-hi-95"].tolist() == fitted.predict(forecasts())["LGBM-hi-95"].tolist()
    settled = calibrator.update(renamed(outcomes()))
    assert list(settled)[:6] == ["land", "shop", "when", "horizon", "sold", "mine"]
    with pytest.raises(ValueError, match=r"no column 'land' \(key_col=\)"):
        calibrator.predict(renamed(forecasts()).drop(columns="land"))


def test_update_returns_each_horizon_that_an_outcome_settles(library):
    calibrator = Calibrator().fit(library(backtest(models=MODELS)))
    first = calibrator.predict(forecasts(models=MODELS))
    calibrator.update(outcomes(on=19))
    second = calibrator.predict(forecasts(after=19, models=MODELS).assign(Naive=[np.nan, 9, 9] * 3))
    actual = outcomes("ab", on=20).assign(y=[100, 900])
    settled = calibrator.update(library(actual))
    assert type(settled) is type(library(actual))
    settled = as_pandas(settled)
    assert settled[["unique_id", "horizon", "y"]].to_numpy().tolist() == [
        *(["a", 1, 100], ["a", 2, 100], ["b", 1, 900], ["b", 2, 900])
    ]
    assert bounds(settled[:2]) == bounds(pd.concat([second[:1], first[1:2]]))
    assert settled["LGBM-covered-95"].tolist() == [True, True, False, False]
    assert settled["Naive-covered-95"].isna().tolist() == [True, False, True, False]
    assert (settled.ds == day(20)).all()


def test_a_missing_forecast_has_missing_bounds(fitted, library):
    new = forecasts().assign(LGBM=lambda f: f.LGBM.mask(f.index == 4))
    found = fitted.predict(library(new))
    assert as_pandas(found)["LGBM-lo-95"].isna().tolist() == new.LGBM.isna().tolist()
    assert isinstance(found, pd.DataFrame) or pl.DataFrame(found)["LGBM-lo-95"].null_count() == 1
    assert as_pandas(fitted.predict(library(new.assign(LGBM=np.nan))))[BOUNDS].isna().all(axis=None)


def test_a_model_that_begins_after_the_first_rows_is_found(monkeypatch):
    monkeypatch.setattr("ocp_stream.frames._choosing._FIRST_ROWS", 18)
    past = backtest(models=MODELS).assign(Naive=lambda f: f.Naive.mask(f.unique_id == "a"))
    assert Calibrator().fit(past).backtest()["Naive-hi-95"].count() == 36


def test_empty_frames_give_empty_frames(fitted, library):
    assert list(as_pandas(fitted.predict(library(forecasts())[:0])))[3:] == BOUNDS
    settled = as_pandas(fitted.update(library(outcomes())[:0]))
    assert settled.empty and "LGBM-covered-95" in settled


def test_predict_reads_no_outcome(fitted):
    other = copy.deepcopy(fitted)
    assert bounds(fitted.predict(forecasts().assign(y=1e4))) == bounds(other.predict(forecasts()))
    assert_frame_equal(fitted.update(outcomes()), other.update(outcomes()))


def test_its_own_output_can_be_predicted_again():
    calibrator = Calibrator(quantiles=[0.1, 0.5, 0.9]).fit(backtest())
    once = calibrator.predict(forecasts(), remember=False)
    assert_frame_equal(calibrator.predict(once), once)


def test_a_models_own_bounds_are_read_as_in_a_file_and_replaced(cli):
    past = backtest().assign(**{"LGBM-lo-95": 91.0, "LGBM-hi-95": 108.0})
    found = Calibrator(model_bounds="watch").fit(past).backtest()
    assert_same(found, run(cli, past, "--model-bounds", "watch"))
    corrected = Calibrator().fit(past).backtest()
    assert list(corrected) == list(found) and bounds(corrected) != bounds(found)


def test_what_is_not_remembered_changes_nothing(fitted):
    before = pickle.dumps(fitted)
    trial = fitted.predict(forecasts("abz"), level=[95, 50], remember=False)
    assert pickle.dumps(fitted) == before
    assert copy.copy(fitted).update(outcomes()).empty
    assert bounds(fitted.predict(forecasts("abz"), level=[95, 50])) == bounds(trial)


def test_other_levels_start_from_what_was_learned_and_are_judged(fitted):
    own = fitted.predict(forecasts(), remember=False)
    found = fitted.predict(forecasts(), level=50, quantiles=[0.9])
    assert list(found)[3:] == ["LGBM-lo-50", "LGBM-hi-50", "LGBM-q-90"]
    assert found["LGBM-hi-50"].between(own.LGBM, own["LGBM-hi-95"], "left").all()
    settled = pickle.loads(pickle.dumps(fitted)).update(outcomes())
    assert settled["LGBM-hi-50"].tolist() == found["LGBM-hi-50"][::3].tolist()
    assert bounds(settled) == bounds(own[::3])


def test_fit_starts_afresh(fitted):
    fitted.predict(forecasts())
    other = backtest(seed=1, models=("ETS",))
    new = forecasts(models=("ETS",))
    assert_frame_equal(fitted.fit(other).predict(new), Calibrator().fit(other).predict(new))


@pytest.mark.parametrize(
    ("column", "value", "reason"),
    [
        ("y", np.inf, "y must be finite"),
        ("LGBM", 1e308, "y_pred must be finite"),
        ("LGBM", "oops", "LGBM must be a number, not 'oops'"),
        ("cutoff", day(99), "is not before"),
        ("ds", pd.NaT, "is missing"),
        ("unique_id", None, "'unique_id' is missing"),
        ("unique_id", "k" * 5000, "the key is longer"),
    ],
)
def test_a_bad_row_raises_with_its_position_and_changes_nothing(fitted, column, value, reason):
    newer = backtest(windows=8).astype({column: object} if value == "oops" else {})
    newer.loc[[40, 50], column] = value
    before = pickle.dumps(fitted)
    for call in (fitted.update, fitted.fit):
        with pytest.raises(ValueError, match=f"^row 40 of the frame.*{reason}"):
            call(newer.set_axis(newer.index + 100))
    assert pickle.dumps(fitted) == before


def test_so_does_a_row_that_only_the_engine_rejects(fitted, library):
    fitted.predict(forecasts())
    actual, before = outcomes().assign(ds=[day(19), day(19), day(40_000)]), pickle.dumps(fitted)
    with pytest.raises(ValueError, match=r"^row 2 of .*far ahead.*pass accept_extremes=True"):
        fitted.update(library(actual))
    assert pickle.dumps(fitted) == before
    assert len(fitted.update(outcomes())) == 3


def test_an_interrupted_call_changes_nothing(fitted, monkeypatch):
    def interrupt(_):
        raise KeyboardInterrupt

    before = pickle.dumps(fitted)
    monkeypatch.setattr(Pipeline, "finish", interrupt)
    with pytest.raises(KeyboardInterrupt):
        fitted.predict(forecasts("abz", models=MODELS))
    assert pickle.dumps(fitted) == before


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda _: Calibrator(level=0.95), ValueError, "for 95% use 95"),
        (lambda _: Calibrator(level=[]), ValueError, "level needs at least one"),
        (lambda _: Calibrator(level=100), ValueError, "between 1 and 100"),
        (lambda _: Calibrator(level=90, alpha=0.1), ValueError, "not both"),
        (lambda _: Calibrator(quantiles=[90]), ValueError, "use 0.9"),
        (lambda _: Calibrator(flor=0), TypeError, "did you mean floor"),
        (lambda _: Calibrator(season="soon"), ValueError, "season"),
        (lambda _: Calibrator(y_col="z").fit(backtest()), ValueError, r"no column 'z' \(y_col=\)"),
        (lambda c: c.fit(forecasts()), ValueError, "no forecast with an outcome"),
        (lambda c: c.fit(pl.LazyFrame({"y": [1]})), TypeError, "collect it first"),
        (lambda c: c.predict([1.0]), TypeError, "not a list"),
        (lambda c: c.predict(outcomes()), ValueError, "pred_col="),
        (lambda c: c.predict(forecasts(models=["ETS"])), ValueError, "accept_model_change=True"),
        (lambda c: c.update(forecasts()), ValueError, "no column for y .* y_col="),
    ],
)
def test_a_mistake_is_explained_in_terms_of_python(fitted, call, error, message):
    with pytest.raises(error, match=message) as raised:
        call(fitted)
    assert "--" not in str(raised.value)


@pytest.mark.parametrize(("column", "argument"), [("unique_id", "key_col"), ("ds", "time_col")])
def test_a_frame_that_cannot_meet_the_series_so_far_is_refused(fitted, column, argument):
    with pytest.raises(ValueError, match=argument):
        fitted.predict(forecasts("a").drop(columns=column))
    with pytest.raises(ValueError, match=argument):
        fitted.update(outcomes("a").drop(columns=column))


def test_names_are_refused_where_the_only_series_so_far_has_none():
    calibrator = Calibrator().fit(backtest("a").drop(columns="unique_id"))
    with pytest.raises(ValueError, match="'unique_id' would name new series"):
        calibrator.predict(forecasts("a"))


def test_outcomes_without_times_must_be_beside_their_forecasts():
    past = backtest("a").rename(columns={"LGBM": "forecast"})[["y", "forecast"]]
    calibrator = Calibrator().fit(past)
    with pytest.raises(ValueError, match="time_col"):
        calibrator.update(past[["y"]])
    assert len(calibrator.update(past[:2])) == 2


def test_a_warning_offers_no_flag_that_frames_lack():
    past = backtest("a").drop(columns="cutoff")
    with pytest.warns(UserWarning, match="each is learned.* name those with key_col=$"):
        Calibrator().fit(pd.concat([past, past[7:8]]))
