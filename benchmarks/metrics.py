"""Series without a forecast: the bands of --forecast auto, p-values, and the anomaly detector."""

import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import anomaly, base, conf, preprocessing, time_series
from sklearn.metrics import average_precision_score, roc_auc_score

from benchmarks import faults
from benchmarks.common import Context
from benchmarks.real_series import Collection, collections_in, overall, row_of
from ocp_stream import ConformalDetector, PretrainedUP
from ocp_stream._jit import Array, Floats
from ocp_stream.engine._pipeline import Pipeline
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation._figures import Scored, geometric_mean
from ocp_stream.evaluation._series import Prompt, records_of
from ocp_stream.evaluation._text import table
from ocp_stream.records._batch import NO_HORIZON, Batch

ALPHA, WINDOW, SHARES = 0.05, 60, (0.2, 0.05, 0.01)
#: The steps of each collection's season, which only Holt-Winters is told.
SEASONS = {
    "covid": 7,
    "elec2": 48,
    "entsoe_published": 24,
    "ms_cloud_hourly": 24,
    "pedestrians": 24,
}
#: River's models are slow, so long series are compared on their first points.
MOST_POINTS = 4000


def intervals_of(y: Floats, y_pred: Floats | float = math.nan) -> tuple[Array, Floats]:
    """Those that `run --forecast auto --p-values` gives a series, and their p-values."""
    settings = Settings.of(forecast="auto", p_values=True, shards=1, accept_extremes=True)
    batch = Batch([""] * len(y), [None] * len(y), [], [], records_of(y, y_pred))
    result: Any = Pipeline(settings).process(batch)[0]
    return result.intervals, result.p_values


def scored(y: Floats, lower: Floats, upper: Floats) -> Scored:
    """Of the bounds for all values but the first."""
    return Scored.from_bounds(y[1:], lower, upper, (lower <= y[1:]) & (y[1:] <= upper))


def auto(y: Floats, season: int) -> Scored:
    intervals, _ = intervals_of(y)
    return scored(y, intervals["lower"], intervals["upper"])


def last_value(y: Floats, season: int) -> Scored:
    return Prompt(y[1:], y[:-1]).run(PretrainedUP(ALPHA))[NO_HORIZON]


def rolling_mean(y: Floats, season: int) -> Scored:
    """With two standard deviations on each side."""
    padded = np.append(np.full(WINDOW - 1, np.nan), y[:-1])
    windows = np.lib.stride_tricks.sliding_window_view(padded, WINDOW)
    mean, deviation = np.nanmean(windows, axis=1), np.nanstd(windows, axis=1)
    return scored(y, mean - 2 * deviation, mean + 2 * deviation)


class HoltWinters(base.Regressor):
    """River's, as the regressor that its jackknife needs. It gives the last value until it can."""

    def __init__(self, season: int) -> None:
        self.season, self._last, self._count = season, 0.0, 0
        self._model = time_series.HoltWinters(0.5, 0.01, 0.1 if season else None, season)

    def learn_one(self, x: Any, y: Any) -> None:
        self._model.learn_one(y)
        self._last, self._count = y, self._count + 1

    def predict_one(self, x: Any) -> float:
        return self._model.forecast(1)[0] if self._count > max(self.season, 2) else self._last


def holt_winters(y: Floats, season: int) -> Scored:
    model, bounds = conf.RegressionJackknife(HoltWinters(season), 1 - ALPHA), []
    for value in y.tolist():
        interval = model.predict_one({}, with_interval=True)
        bounds.append((interval.lower, interval.upper))
        model.learn_one({}, value)
    return scored(y, *np.array(bounds)[1:].T)


BANDS = {"--forecast auto": auto, "rolling mean": rolling_mean, "Holt-Winters": holt_winters}


def compare_bands(collection: Collection) -> list[tuple[float, float]]:
    """For each kind of band, its score over that with the last value, and its coverage."""
    season, judged = SEASONS.get(collection.name, 0), slice(collection.skip, None)
    values = [one.y[:MOST_POINTS] for one in collection.series if len(one.y) > judged.start + 1]
    references = [last_value(y, season).take(judged).interval_score(ALPHA) for y in values]
    cells = []
    for band in BANDS.values():
        runs = [band(y, season).take(judged) for y in values]
        pairs = zip((run.interval_score(ALPHA) for run in runs), references, strict=True)
        ratio = geometric_mean([own / other for own, other in pairs if own and other])
        cells.append((ratio, float(np.mean([run.covered.mean() for run in runs]))))
    return cells


def band_table(collections: list[Collection], title: str) -> str:
    found = {each.name: compare_bands(each) for each in collections}
    found["ALL"] = overall(found.values())
    rows = [row_of(name, cells) for name, cells in found.items()]
    return table([f"{title}: score over the last value's / covered", *BANDS], rows) + "\n"


def shares_under(collection: Collection, is_given: bool) -> Floats:
    found = [
        intervals_of(one.y, one.y_pred if is_given else math.nan)[1][collection.skip :]
        for one in collection.series
    ]
    return (np.concatenate(found)[:, None] < SHARES).mean(axis=0)


def share_table(collections: list[Collection]) -> str:
    found = {c.name: np.append(shares_under(c, True), shares_under(c, False)) for c in collections}
    found["ALL"] = np.mean(list(found.values()), axis=0)
    header = [f"{kind} {share}" for kind in ("given", "auto") for share in SHARES]
    rows = [[name, *(f"{share:.4f}" for share in shares)] for name, shares in found.items()]
    return table(["share of p-values under", *header], rows) + "\n"


class OfTheValue:
    """One of River's detectors for features, which is given the value alone."""

    def __init__(self, model: Any) -> None:
        self._model = model

    def score_one(self, x: Any, y: float) -> float:
        return self._model.score_one({"y": y})

    def learn_one(self, x: Any, y: float) -> None:
        self._model.learn_one({"y": y})


DETECTORS: dict[str, Callable[[], Any]] = {
    "ConformalDetector": ConformalDetector,
    "GaussianScorer": anomaly.GaussianScorer,
    "StandardAbsoluteDeviation": anomaly.StandardAbsoluteDeviation,
    "PredictiveAnomalyDetection": lambda: anomaly.PredictiveAnomalyDetection(HoltWinters(0)),
    "HalfSpaceTrees": lambda: OfTheValue(
        preprocessing.MinMaxScaler() | anomaly.HalfSpaceTrees(seed=0)
    ),
}


def scores_of(detector: Any, y: Floats) -> Floats:
    scores = []
    for value in y.tolist():
        scores.append(detector.score_one({}, value))
        detector.learn_one({}, value)
    return np.nan_to_num(scores)


def detector_row(make: Callable[[], Any], fleet: list[faults.Series]) -> list[str]:
    """One threshold serves all series, and flags 1 or 10 in 1,000 of their ordinary values."""
    scores = [scores_of(make(), one.y) for one in fleet]
    for own in scores:
        own[:WINDOW] = 0
    joined, is_ordinary = np.concatenate(scores), np.concatenate([s.is_ordinary for s in fleet])
    peaks = [
        own[a : b + 1].max() for own, s in zip(scores, fleet, strict=True) for a, b in s.incidents
    ]
    limits = np.quantile(joined[is_ordinary], [0.999, 0.99])
    caught = [f"{np.sum(peaks > limit)} of {len(peaks)}" for limit in limits]
    areas = (area(~is_ordinary, joined) for area in (roc_auc_score, average_precision_score))
    return [*caught, *(f"{area:.3f}" for area in areas)]


def run(context: Context) -> Iterator[str]:
    collections = list(collections_in(context.data, context.quick))
    long = [each for each in collections if each.kind == "long"]
    for title, own in (("long", long), ("others", [c for c in collections if c not in long])):
        if own:
            yield band_table(own, title)
    yield share_table(collections)
    assert context.data
    for name, fleet in faults.collections_in(context.data).items():
        labelled = [one for one in fleet if one.incidents][: 1 if context.quick else None]
        if labelled:
            header = [name, "incidents at 0.1% flagged", "at 1%", "ROC area", "mean precision"]
            rows = [[label, *detector_row(make, labelled)] for label, make in DETECTORS.items()]
            yield table(header, rows) + "\n"
