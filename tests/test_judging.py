"""Wherever an interval went out, that interval is the one that is judged."""

import itertools
import math
import pickle

import numpy as np
import pandas as pd
import pytest
from river import base, compose, datasets, dummy, evaluate, metrics, preprocessing, stats
from river.conf import Interval
from river.linear_model import LinearRegression
from river.time_series import SNARIMAX

from ocp_stream import UPOCP, AdaptiveUP, Bands, ConformalForecaster, ConformalRegressor
from ocp_stream.learners.metrics import Coverage, LongestMissRun, progressive_val_intervals

pytestmark = pytest.mark.filterwarnings("error::RuntimeWarning")
RNG = np.random.default_rng(3)
WALK = RNG.normal(size=900).cumsum().tolist()
ROWS = [
    ({"a": a, "b": b}, 3 * a - b + noise)
    for a, b, noise in RNG.normal([5, -20, 0], [2, 4, 1], (600, 3)).tolist()
]
TREND = [({"t": t}, 0.1 * t + x["a"]) for t, (x, _) in enumerate(ROWS)]
SCALERS = [
    preprocessing.AdaptiveStandardScaler,
    preprocessing.StandardScaler,
    preprocessing.MinMaxScaler,
]


def last_value():
    return dummy.StatisticRegressor(stats.EWMean(1))


def issued(model, rows, delay=0, ids=False, between=lambda model, t: model):
    intervals = []
    for t, (x, _) in enumerate(rows):
        model = between(model, t)
        intervals.append(model.predict_one(x, with_interval=True, id=t if ids else None))
        if t >= delay:
            model.learn_one(*rows[t - delay], id=t - delay if ids else None)
    return intervals


def covered(intervals, rows):
    return np.mean([y in interval for interval, (_, y) in zip(intervals, rows, strict=True)][100:])


def peeking(*rows):
    def between(model, t):
        for x in rows:
            model.predict_one(x(t) if callable(x) else x)
        return model

    return between


def pickled_at(step):
    return lambda model, t: pickle.loads(pickle.dumps(model)) if t == step else model


@pytest.mark.parametrize("scaler", SCALERS)
@pytest.mark.parametrize(
    "rows", [ROWS, TREND, list(datasets.TrumpApproval())], ids=["noise", "trend", "polls"]
)
def test_ending_a_pipeline_is_the_same_as_wrapping_it(scaler, rows):
    around = issued(ConformalRegressor(scaler() | LinearRegression()), rows)
    ending = scaler() | ConformalRegressor(LinearRegression())
    assert issued(ending.clone(), rows, between=pickled_at(50)) == around
    evaluate.progressive_val_score(rows[:-1], ending, metrics.MAE())
    assert ending.predict_one(rows[-1][0], with_interval=True) == around[-1]


@pytest.mark.parametrize("scaler", SCALERS)
def test_a_pipeline_copes_with_a_history_and_with_other_questions(scaler):
    rows, model = list(datasets.TrumpApproval()), scaler() | ConformalRegressor(LinearRegression())
    for x, y in rows[:50]:
        model.learn_one(x, y)
    intervals = issued(model, rows[50:], between=peeking(rows[7][0]))
    assert covered(intervals, rows[50:]) == pytest.approx(0.95, abs=0.02)


def test_a_scaler_that_is_run_by_hand_is_noticed():
    scaler, model = preprocessing.AdaptiveStandardScaler(), ConformalRegressor(LinearRegression())
    rows, intervals = list(datasets.TrumpApproval()), []
    for x, y in rows:
        intervals.append(model.predict_one(scaler.transform_one(x), with_interval=True))
        scaler.learn_one(x)
        model.learn_one(scaler.transform_one(x), y)
    assert covered(intervals, rows) == pytest.approx(0.95, abs=0.02)


def test_questions_about_other_rows_change_nothing():
    model = ConformalRegressor(
        preprocessing.StandardScaler() | LinearRegression(), AdaptiveUP(season=7)
    )
    between = peeking({"a": 1.0, "b": 2.0}, lambda t: {"a": t, "b": -t}, lambda t: ROWS[t][0])
    expected = issued(model.clone(), ROWS)
    assert issued(model.clone(), ROWS, between=between) == expected
    for x, y in ROWS[:-1]:
        model.predict_one({"a": 1.0, "b": 2.0}, with_interval=True)
        model.learn_one(x, y)
    assert model.predict_one(ROWS[-1][0], with_interval=True) == expected[-1]


@pytest.mark.parametrize("method", [UPOCP(0.1), Bands(UPOCP(0.1), sides="asymmetric")], ids=str)
def test_late_labels_are_found_by_their_features(method):
    rows = [({"t": t, "tags": ["x"]}, y) for t, y in enumerate(WALK)]
    model = ConformalRegressor(last_value(), method.clone())
    by_id = issued(model.clone(), rows, delay=9, ids=True)
    assert issued(model.clone(), rows, delay=9, between=pickled_at(200)) == by_id


def test_rivers_delayed_validation_needs_no_ids():
    rows = [({"t": t}, y) for t, y in enumerate(WALK)]
    plain, with_ids = (ConformalRegressor(last_value(), UPOCP(0.1)) for _ in range(2))
    evaluate.progressive_val_score(rows, plain, metrics.MAE(), delay=15)
    progressive_val_intervals(rows, with_ids, Coverage(), delay=15)
    assert plain.method.radius == with_ids.method.radius > 3


@pytest.mark.parametrize("delay", [1, 9])
@pytest.mark.parametrize(
    ("before", "rows"),
    [
        (None, [({}, y) for y in WALK]),
        (None, [({"odd": t % 2}, y) for t, y in enumerate(WALK)]),
        (preprocessing.StandardScaler, TREND),
        (preprocessing.StandardScaler, ROWS),
    ],
    ids=["no features", "few values", "scaled trend", "scaled noise"],
)
def test_late_labels_that_cannot_be_matched_ask_for_an_id(before, rows, delay):
    model = ConformalRegressor(last_value())
    if delay == 1 and "odd" in rows[0][0]:
        delay = 2  # Only then do two forecasts with the same features wait at once.
    with pytest.warns(RuntimeWarning, match="id=") as caught:
        issued(before() | model if before else model, rows[:120], delay)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_pipeline_does_not_judge_the_forecast_of_another_row():
    model = preprocessing.StandardScaler() | ConformalRegressor(LinearRegression(intercept_lr=0.1))
    with pytest.warns(RuntimeWarning, match="id="):
        for (x, y), (following, _) in itertools.pairwise(ROWS):
            interval = model.predict_one(following, with_interval=True)
            model.learn_one(x, y)
    assert interval.width < 8


@pytest.mark.parametrize("predicted_id", [False, True])
def test_labels_in_batches_or_without_their_id_ask_for_it(predicted_id):
    model = ConformalRegressor(last_value())
    with pytest.warns(RuntimeWarning, match="id="):
        for start in range(0, 60, size := 1 if predicted_id else 6):
            for t in range(start, start + size):
                model.predict_one({}, with_interval=True, id=t if predicted_id else None)
            for y in WALK[start : start + size]:
                model.learn_one({}, y)


def test_forecasts_that_get_no_label_take_bounded_memory():
    model, sizes = ConformalRegressor(last_value()), []
    for start in (0, 5000):
        for t in range(start, start + 5000):
            model.predict_one({"t": t + 0.5})
        sizes.append(len(pickle.dumps(model)))
    assert sizes[0] == sizes[1]


@pytest.mark.parametrize("kind", [UPOCP, Bands])
def test_a_method_asks_for_an_id_only_when_outcomes_are_late(kind):
    prompt, late = kind(), kind()
    for y_pred, y in itertools.pairwise(WALK[:60]):
        prompt.predict_one(0.0)
        prompt.learn_one(y_pred, y)
    with pytest.warns(RuntimeWarning, match="id="):
        for t in range(4, 60):
            late.predict_one(WALK[t])
            late.learn_one(WALK[t - 4], WALK[t])


class Unweighted(base.Regressor):
    total = 0.0

    def learn_one(self, x, y):
        self.total += y

    def predict_one(self, x):
        return self.total


@pytest.mark.parametrize("make", [Unweighted, LinearRegression])
@pytest.mark.parametrize("scaled", [False, True])
def test_weights_go_where_they_would_without_the_wrapper(make, scaled):
    def score(model):
        rows = [(x, y, {"w": 0.1 * (1 + t % 3)}) for t, (x, y) in enumerate(ROWS[:40])]
        model = preprocessing.StandardScaler() | model if scaled else model
        if "Conformal" in str(model):
            progressive_val_intervals(rows, model.clone(), Coverage())
        return evaluate.progressive_val_score(rows, model, metrics.MAE()).get()

    assert score(ConformalRegressor(make())) == score(make())


def test_keywords_that_the_model_does_not_take():
    model = ConformalRegressor(Unweighted())
    with pytest.raises(TypeError, match=r"Unweighted\.learn_one takes no t"):
        model.learn_one({}, 2.0, t=5)
    assert model.predict_one({}, with_interval=True) == Interval(-math.inf, math.inf)
    (compose.Select("a") | model).learn_one({"a": 1}, 2.0, t=5)  # It may be for another step.
    with pytest.warns(RuntimeWarning, match="takes no weights"):
        model.learn_one({}, 2.0, w=5)
    assert model.regressor.total == 4


def test_a_forecaster_may_be_a_pipeline():
    models = [ConformalForecaster(each) for each in (SNARIMAX(1, 0, 0), SNARIMAX(1, 0, 0))]
    models[0].forecaster = compose.Select("a") | models[0].forecaster
    for y in WALK[:60]:
        first, second = (model.forecast(1, [{"a": 1}], with_interval=True) for model in models)
        assert first == second
        for model in models:
            model.learn_one(y, {"a": 1})


@pytest.mark.parametrize("missing", [math.nan, np.float32("nan"), pd.NA, None], ids=repr)
def test_a_missing_label_teaches_nothing(missing):
    rows = [({"t": t}, y) for t, y in enumerate(WALK[:80])]
    gappy = [*rows[:40], ({"t": -1}, missing), *rows[40:]]
    scores = [
        progressive_val_intervals(
            each, ConformalRegressor(last_value(), UPOCP(0.3)), Coverage() + LongestMissRun()
        )
        for each in (rows, gappy)
    ]
    scores[1].update(missing, Interval(0, 1))
    assert scores[0].get() == scores[1].get()
    for thing, given in ((UPOCP(), 1.0), (Bands(), 1.0), (ConformalRegressor(last_value()), {})):
        thing.predict_one(given, id=1)
        before = pickle.dumps(thing)
        with pytest.raises((ValueError, TypeError), match="y must be"):
            thing.learn_one(given, missing, id=1)
        assert pickle.dumps(thing) == before
