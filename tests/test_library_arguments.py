"""An argument takes effect, or is refused; what was learned is kept, or its loss is told."""

import pickle

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import linear_model, metrics, preprocessing, time_series, utils
from river.conf import Interval

from ocp_stream import OSD, UPOCP, AdaptiveUP, Bands, ConformalForecaster, ConformalRegressor
from ocp_stream.evaluation import evaluate
from ocp_stream.learners.metrics import Coverage, IntervalScore, LongestMissRun, MeanWidth
from ocp_stream.methods._method import METHODS
from tests.helpers import Fleet

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
ERRORS = np.random.default_rng(8).normal(size=240) * np.tile([1, 1, 9], 80)


def regressor(*method, **options):
    model = preprocessing.StandardScaler() | linear_model.LinearRegression()
    return ConformalRegressor(model, *method, **options)


def forecaster(*method):
    return ConformalForecaster(time_series.SNARIMAX(1, 0, 0), *method)


def drive(thing, errors=ERRORS):
    intervals = []
    for t, y in enumerate(errors.tolist()):
        if isinstance(thing, ConformalForecaster):
            intervals += thing.forecast(2, with_interval=True)
            thing.learn_one(y)
        elif hasattr(thing, "_supervised"):
            intervals.append(thing.predict_one({"t": t % 7}, with_interval=True))
            thing.learn_one({"t": t % 7}, y)
        else:
            intervals.append(thing.predict_one(0.0))
            thing.learn_one(0.0, y)
    return intervals


def learned(thing):
    drive(thing)
    return thing


@pytest.mark.parametrize(
    ("make", "name", "value"),
    [
        *((kind, "alpha", 0.3) for kind in METHODS.values()),
        (OSD, "lr", 3.0),
        (METHODS["aci"], "window", 20),
        (AdaptiveUP, "season", 3),
        (lambda season="1d": AdaptiveUP(season=season), "season", None),
        (Bands, "sides", "upper"),
        (Bands, "alphas", [0.3, 0.1]),
        (Bands, "method", UPOCP()),
        (regressor, "confidence_level", 0.7),
        (lambda method=None: forecaster(method), "method", UPOCP()),
    ],
)
def test_a_setting_can_be_assigned_until_something_is_learned(make, name, value):
    assigned, made = make(), make(**{name: value})
    other = getattr(assigned, name)
    setattr(assigned, name, value)
    assert drive(assigned) == drive(made)
    with pytest.raises(AttributeError, match=f"its own {name}"):
        setattr(assigned, name, other)
    assert drive(pickle.loads(pickle.dumps(assigned))) == drive(made)


def test_what_is_assigned_is_checked():
    method = UPOCP()
    with pytest.raises(ValueError, match=r"use alpha=0\.1"):
        method.alpha = 90
    assert method.alpha == 0.05
    with pytest.raises(ValueError, match="either a method"):
        regressor(UPOCP()).confidence_level = 0.8
    with pytest.raises(ValueError, match="horizon must be"):
        forecaster().horizon = -1
    score = IntervalScore()
    score.update(9, Interval(0, 1))
    with pytest.raises(AttributeError, match="its own alpha"):
        score.alpha = 0.5


@pytest.mark.parametrize("holder", [Bands, forecaster])
def test_a_method_that_was_copied_is_not_changed_through_its_holder(holder):
    for each in (holder(OSD()), pickle.loads(pickle.dumps(holder(OSD())))):
        with pytest.raises(AttributeError, match="assign a new method"):
            each.method.lr = 5


def test_a_regressor_takes_another_method():
    model = learned(regressor(confidence_level=0.8))
    model.method = method = OSD(lr=2)
    drive(model)
    assert model.predict_one({}, with_interval=True).width == pytest.approx(2 * method.radius)
    assert model.clone().method.lr == 2


@pytest.mark.parametrize("make", [UPOCP, Bands, lambda: learned(UPOCP())])
def test_two_regressors_do_not_share_a_method(make):
    method = make()
    first, second = regressor(method), regressor(method)
    assert first.method is method
    assert drive(first) == drive(second) == drive(regressor(make()))
    with pytest.warns(RuntimeWarning, match="belongs to another regressor"):
        third = regressor(method)
    assert drive(third) == drive(regressor(method.clone()))


@pytest.mark.parametrize("kind", METHODS.values(), ids=METHODS)
def test_bands_go_on_from_what_their_method_has_learned(kind):
    method = learned(kind(0.2))
    bands = pickle.loads(pickle.dumps(Bands(method, floor=-1e9)))
    assert [each.upper for each in drive(bands)] == [each.upper for each in drive(method)]


@pytest.mark.parametrize(
    "use",
    [
        lambda method: Bands(method, sides="asymmetric"),
        lambda method: Bands(method, [0.1]),
        lambda method: Bands(method, correction=0.1, correction_steps=100),
        lambda method: Fleet(method),
        lambda method: Fleet(Bands(method)),
        lambda method: evaluate(ERRORS, methods=[method]),
        forecaster,
    ],
)
def test_state_that_cannot_be_kept_is_pointed_out_once(use):
    method = learned(UPOCP())
    with pytest.warns(RuntimeWarning, match=r"outcomes learned: 240.*clone\(\)") as caught:
        use(method)
    assert len(caught) == 1
    use(method.clone())


@pytest.mark.parametrize(
    "make",
    [
        regressor,
        lambda: regressor(Bands(sides="asymmetric")),
        lambda: preprocessing.MinMaxScaler() | regressor(UPOCP()),
        lambda: forecaster(UPOCP()),
    ],
)
def test_a_learners_clone_with_attributes_goes_on_alike_and_apart(make):
    original = learned(make())
    clone = original.clone(include_attributes=True)
    assert drive(clone) == drive(original)


def test_a_learners_clone_takes_new_settings_or_attributes():
    with pytest.raises(ValueError, match="new_params or include_attributes"):
        regressor().clone({"confidence_level": 0.5}, include_attributes=True)


def test_a_horizon_that_cannot_be_forecast_is_pointed_out():
    with pytest.warns(RuntimeWarning, match="call forecast"):
        ConformalForecaster(time_series.SNARIMAX(1, 0, 0), horizon=2).learn_one(1.0, {"a": 1})


def test_metrics_add_up_and_take_weights():
    all_of = MeanWidth() + IntervalScore(0.5) + Coverage()
    assert isinstance(all_of, metrics.base.Metrics)
    rolling = utils.Rolling(Coverage, window_size=2)
    for y, upper, w in ((0, 9, 0.0), (1, 2, 0.25), (5, 4, 0.5)):
        all_of.update(y, Interval(0, upper), w)
        rolling.update(y, Interval(0, upper), w)
    assert [*all_of.get(), rolling.get()] == pytest.approx([10 / 3, 6, 1 / 3, 1 / 3])
    with pytest.raises(ValueError, match="not compatible"):
        Coverage() + metrics.MAE()
    with pytest.raises(ValueError, match="no weights"):
        LongestMissRun().update(1, Interval(0, 1), 2)


TABLE = {
    "branch": ["north", "south"] * 120,
    "y": (100 + ERRORS).tolist(),
    "y_pred": [100.0] * 240,
    "rival": (100 + 5 * ERRORS[::-1]).tolist(),
}


@pytest.mark.parametrize("frame", [pd.DataFrame, pl.DataFrame])
def test_a_frames_columns_can_be_named(frame):
    expected = evaluate(TABLE["y"], TABLE["rival"], TABLE["branch"], methods="up").series_rows
    assert evaluate(frame(TABLE), "rival", "branch", methods="up").series_rows == expected
    assert [row["key"] for row in expected] == ["north", "south"]


@pytest.mark.parametrize(
    ("y", "options", "cause"),
    [
        (pd.DataFrame(TABLE), {"y_pred": TABLE["rival"]}, "y_pred must be the name of a column"),
        (pd.DataFrame(TABLE), {"key": np.array(TABLE["branch"])}, "key must be the name"),
        (pd.DataFrame(TABLE), {"key": "region"}, "region"),
        (ERRORS, {"key": "branch"}, "y is not a frame"),
        (ERRORS, {"methods": []}, "methods is empty"),
    ],
)
def test_evaluate_refuses_what_it_cannot_use(y, options, cause):
    with pytest.raises(ValueError, match=cause):
        evaluate(y, **options)


def test_every_method_gets_a_row_in_the_table():
    with pytest.warns(RuntimeWarning, match=r"compared at alpha=0\.05, not at the 0\.2"):
        result = evaluate(ERRORS, methods=["osd", OSD(), OSD(0.2), OSD(lr=2)])
    assert [row["method"] for row in result.rows] == ["osd", "osd (2)", "osd (3)", "osd lr=2.0"]
    assert repr(result) == str(result) and "osd (3)" in repr(result)


@pytest.mark.parametrize(
    "with_gap",
    [
        lambda values: [*values, pd.NA],
        lambda values: [*values, None],
        lambda values: np.array([*values, np.nan], np.float32),
        lambda values: pd.Series([*values, None], dtype="Float64"),
        lambda values: pl.Series([*values, None]),
        lambda values: np.ma.masked_equal([*values, -999], -999),
    ],
)
def test_evaluate_skips_a_missing_outcome(with_gap):
    values = ERRORS.astype(np.float32).tolist()
    assert evaluate(with_gap(values), methods="up").rows == evaluate(values, methods="up").rows


def test_masked_scores_are_refused():
    with pytest.raises(ValueError, match="masked"):
        UPOCP().update_many(np.ma.masked_equal([1.0, 999], 999))
