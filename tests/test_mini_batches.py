"""The River wrappers around models that learn from mini-batches."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from river import feature_extraction, linear_model, naive_bayes, preprocessing, tree

from ocp_stream import UPOCP, ConformalClassifier, ConformalRegressor


def batches(count, size=50, frame=pd.DataFrame, series=pd.Series):
    rng = np.random.default_rng(0)
    for _ in range(count):
        a, b, noise = rng.normal(size=(3, size))
        yield frame({"a": 10 * a, "b": b}), series(3 * a - b + noise)


def shapes(wrapper, last):
    """The plain pipeline, the wrapper around it, and the wrapper as its last step."""
    scaler = preprocessing.StandardScaler
    return scaler() | last(), wrapper(scaler() | last()), scaler() | wrapper(last())


@pytest.mark.parametrize("library", [pd, pl], ids=["pandas", "polars"])
@pytest.mark.filterwarnings("error::RuntimeWarning:ocp_stream")
def test_a_regressor_learns_as_it_would_alone_and_its_intervals_cover(library):
    plain, *wrapped = shapes(
        lambda model: ConformalRegressor(model, confidence_level=0.9), linear_model.LinearRegression
    )
    covered = []
    for X, y in batches(30, frame=library.DataFrame, series=library.Series):
        for model in wrapped:
            assert list(model.predict_many(X)) == list(plain.predict_many(X))
            rows = [{"a": a, "b": b} for a, b in zip(X["a"], X["b"], strict=True)]
            intervals = [model.predict_one(x, with_interval=True) for x in rows]
            covered.append([label in own for label, own in zip(y, intervals, strict=True)])
        for model in (plain, *wrapped):
            model.learn_many(X, y)
    assert 0.87 < np.mean(covered[20::2]) < 0.97 and 0.87 < np.mean(covered[21::2]) < 0.97


def test_late_labels_are_judged_against_the_forecasts_that_went_out():
    (first, early), (second, late) = batches(2)
    model, method = ConformalRegressor(linear_model.LinearRegression(), UPOCP()), UPOCP()
    for index, y_pred in enumerate(model.predict_many(second)):
        method.predict_one(y_pred, id=index)
    method.learn_many(np.zeros(len(early)), early)
    for index, label in enumerate(late):
        method.learn_one(0.0, label, id=index)
    model.learn_many(first, early)
    model.learn_many(second, late)
    assert model.method.radius == pytest.approx(method.radius)


def test_a_classifier_learns_as_it_would_alone_and_its_sets_cover():
    plain, *wrapped = shapes(lambda m: ConformalClassifier(m, 0.9), linear_model.LogisticRegression)
    covered = []
    for X, y in batches(30):
        for model in wrapped:
            assert model.predict_proba_many(X).equals(plain.predict_proba_many(X))
            assert model.predict_many(X).equals(plain.predict_many(X))
            sets = [model.predict_one(x, with_set=True) for x in X.to_dict("records")]
            covered.append([label in own for label, own in zip(y > 0, sets, strict=True)])
        for model in (plain, *wrapped):
            model.learn_many(X, y > 0)
    assert 0.86 < np.mean(covered[20::2]) < 0.94 and 0.86 < np.mean(covered[21::2]) < 0.94


def test_a_series_of_texts():
    model = ConformalClassifier(feature_extraction.BagOfWords() | naive_bayes.MultinomialNB())
    for _ in range(20):
        model.learn_many(pd.Series(["good day", "bad day"] * 5), pd.Series(["yes", "no"] * 5))
    assert "yes" in model.predict_set_one("good")


def test_a_bad_batch_changes_nothing():
    ((X, y),), model = batches(1), ConformalRegressor(linear_model.LinearRegression())
    before = model.predict_one({}, with_interval=True)
    for labels in (y[1:], y.mask(y.index == 40)):
        with pytest.raises(ValueError):
            model.learn_many(X, labels)
    assert model.predict_one({}, with_interval=True) == before


def test_a_model_without_mini_batches_gains_none():
    assert not hasattr(ConformalRegressor(tree.HoeffdingTreeRegressor()), "learn_many")
    assert not hasattr(ConformalClassifier(tree.HoeffdingTreeClassifier()), "predict_many")
