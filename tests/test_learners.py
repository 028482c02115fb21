import math
import pickle
from datetime import datetime, timedelta

import numpy as np
import pytest
from river import (
    checks,
    datasets,
    dummy,
    evaluate,
    linear_model,
    metrics,
    preprocessing,
    stats,
    time_series,
    utils,
)
from river.conf import Interval

from ocp_stream import (
    UPOCP,
    AdaptiveUP,
    Bands,
    ConformalForecaster,
    ConformalRegressor,
    PretrainedUP,
)
from ocp_stream.evaluation._figures import longest_run
from ocp_stream.learners.metrics import (
    Coverage,
    IntervalScore,
    LongestMissRun,
    MeanWidth,
    progressive_val_intervals,
)

WALK = np.random.default_rng(0).normal(size=4000).cumsum().tolist()


def linear():
    return linear_model.LinearRegression(intercept_lr=0.1)


def test_passes_rivers_checks():
    checks.check_estimator(ConformalRegressor(preprocessing.StandardScaler() | linear()))


@pytest.mark.parametrize(
    "model",
    [
        ConformalRegressor(preprocessing.StandardScaler() | linear(), method=UPOCP(0.1)),
        ConformalRegressor(
            preprocessing.StandardScaler() | linear(), Bands(alphas=[0.1], sides="asymmetric")
        ),
        preprocessing.StandardScaler() | ConformalRegressor(linear(), confidence_level=0.9),
    ],
)
def test_wraps_or_ends_a_pipeline_without_changing_its_forecasts(model):
    scores = [
        evaluate.progressive_val_score(datasets.TrumpApproval(), each, metrics.MAE()).get()
        for each in (model.clone(), preprocessing.StandardScaler() | linear())
    ]
    assert scores[0] == scores[1]
    (covered,) = progressive_val_intervals(datasets.TrumpApproval(), model, [Coverage()])
    assert covered.get() == pytest.approx(0.9, abs=0.04)
    x, _ = next(iter(datasets.TrumpApproval()))
    twin = pickle.loads(pickle.dumps(model))
    assert twin.predict_one(x, with_interval=True) == model.predict_one(x, with_interval=True)


def test_late_labels_keep_their_coverage_under_rivers_own_validation():
    model = ConformalRegressor(dummy.StatisticRegressor(stats.EWMean(1)), confidence_level=0.9)
    with_ids = [({}, y, {"id": i}) for i, y in enumerate(WALK)]
    evaluate.progressive_val_score(with_ids, twin := model.clone(), metrics.MAE(), delay=24)
    (covered,) = progressive_val_intervals([({}, y) for y in WALK], model, [Coverage()], delay=24)
    assert covered.get() == pytest.approx(0.9, abs=0.015)
    assert twin.predict_one({}, with_interval=True) == model.predict_one({}, with_interval=True)


def test_validation_takes_one_metric_and_gives_a_season_its_times():
    days = [({"day": datetime(2020, 1, 1) + timedelta(days=i)}, y) for i, y in enumerate(WALK)]
    model = ConformalRegressor(dummy.StatisticRegressor(stats.EWMean(1)), AdaptiveUP(season="7D"))
    covered = progressive_val_intervals(days, model, Coverage(), "day", timedelta(days=1))
    assert covered.get() == pytest.approx(0.95, abs=0.01)


def test_a_level_in_the_jackknifes_place_is_explained():
    with pytest.raises(TypeError, match=r"confidence_level=0\.9"):
        ConformalRegressor(linear(), 0.9)


def test_an_unknown_id_still_trains_the_regressor():
    model = ConformalRegressor(dummy.StatisticRegressor(stats.Mean()))
    with pytest.warns(RuntimeWarning, match="no pending forecast"):
        model.learn_one({}, 4.0, id="new")
    assert model.predict_one({}) == 4
    assert model.predict_one({}, with_interval=True) == PretrainedUP().predict_one(4.0)


@pytest.mark.parametrize(
    "forecaster",
    [
        time_series.HoltWinters(alpha=1.0),
        time_series.SNARIMAX(p=0, d=1, q=0, regressor=dummy.StatisticRegressor(stats.Mean())),
    ],
)
def test_a_forecasters_horizons_are_calibrated_apart(forecaster):
    model, widths = ConformalForecaster(forecaster, AdaptiveUP(), horizon=4), []
    for t, y in enumerate(WALK):
        model.learn_one(y)
        if t > 500 and t % 5 == 0:
            widths.append(
                [interval.width / 2 for interval in model.forecast(4, with_interval=True)]
            )
    np.testing.assert_allclose(np.mean(widths, axis=0), 1.96 * np.sqrt([1, 2, 3, 4]), rtol=0.07)
    twin = pickle.loads(pickle.dumps(model))
    assert twin.forecast(4, with_interval=True) == model.forecast(4, with_interval=True)
    assert model.forecast(2) == forecaster.forecast(2)


def test_rolling_metrics_match_a_plain_count():
    rng = np.random.default_rng(0)
    ys, uppers = 1.5 * rng.random(600), np.where(rng.random(600) < 0.02, math.inf, 0.6)
    kinds = (Coverage, MeanWidth, IntervalScore, LongestMissRun)
    rolling = [utils.Rolling(kind, window_size=20) for kind in kinds]
    for i in range(600):
        for metric in rolling:
            metric.update(ys[i], Interval(0, uppers[i]))
        y, upper = ys[max(0, i - 19) : i + 1], uppers[max(0, i - 19) : i + 1]
        counted = np.isfinite(upper) | np.isinf(upper).all()
        score = np.mean(upper + 40 * np.maximum(y - upper, 0), where=counted)
        expected = [np.mean(y <= upper), upper.min(), score, longest_run(y > upper)]
        assert [metric.get() for metric in rolling] == pytest.approx(expected)
