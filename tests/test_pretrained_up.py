"""What the default method does on young, skewed, seasonal and hostile series."""

import math
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.signal import lfilter

from benchmarks import default
from benchmarks.real_series import collections_in, run_late
from ocp_stream import AdaptiveUP, Bands, PretrainedUP
from ocp_stream.evaluation import evaluate
from ocp_stream.evaluation._figures import geometric_mean
from ocp_stream.evaluation._series import Prompt
from ocp_stream.methods._method import METHODS
from tests.helpers import Fleet, by_key, coverage, jsonl, mean_width, residuals

SIDES = ["auto", "symmetric", "asymmetric", "lower", "upper"]


def sales(count, seed=0):
    """Forecasts that jump, and outcomes whose errors are skewed and in proportion to them."""
    rng = np.random.default_rng(seed)
    y_pred = rng.lognormal(3, 1, count)
    return y_pred, y_pred * rng.lognormal(0, 0.3, count)


def noise(count, seed=0):
    return np.random.default_rng(seed).normal(size=count)


def paired(y_pred, y, **fields):
    return [
        {"y_pred": p, "y": o, **fields} for p, o in zip(y_pred.tolist(), y.tolist(), strict=True)
    ]


def covered(y_pred, y, method=None):
    lower, upper = (method or PretrainedUP()).learn_many(y_pred, y)
    return (lower <= y) & (y <= upper)


def score(method, errors, lag=0):
    run = run_late(method, Prompt(errors, np.zeros(len(errors))), lag)
    return run.take(slice(len(errors) // 4, None)).interval_score(0.05)


@pytest.mark.parametrize("kind", METHODS.values(), ids=METHODS)
def test_object_arrays_and_engine_agree(kind):
    (y_pred, y), one, halves, bounds = sales(700), kind(), kind(), []
    for forecast, outcome in zip(y_pred.tolist(), y.tolist(), strict=True):
        interval = one.predict_one(forecast)
        bounds.append((interval.lower, interval.upper))
        one.learn_one(forecast, outcome)
    parts = [halves.learn_many(y_pred[part], y[part]) for part in (slice(33), slice(33, None))]
    assert np.hstack(parts).T.tolist() == [list(pair) for pair in bounds]
    published = [(r["lower"], r["upper"]) for r in Fleet(kind()).feed(paired(y_pred, y)).intervals]
    assert published == [tuple(b if math.isfinite(b) else None for b in pair) for pair in bounds]


def test_arrays_are_checked_before_anything_is_learned():
    method = PretrainedUP()
    before = pickle.dumps(method)
    with pytest.raises(ValueError, match="y_pred has 2 values, but y has 1"):
        method.learn_many([1, 2], [1])
    with pytest.raises(ValueError, match=r"y\[1\] must be finite"):
        method.learn_many([1, 2], [1, math.nan])
    assert pickle.dumps(method) == before


def test_a_series_depends_on_no_other_series_batch_or_shard():
    own = [paired(*sales(150, seed), key=f"k{seed}") for seed in range(9)]
    alone = [record for records in own for record in Fleet().feed(records).intervals]
    mixed = [record for step in zip(*own, strict=True) for record in step]
    for size, shards in ((1, 1), (7, 4), (5000, 16)):
        fleet = Fleet(shards=shards)
        for start in range(0, len(mixed), size):
            fleet.feed(mixed[start : start + size])
        assert by_key(fleet.intervals) == alone


@pytest.mark.parametrize("factor", [2.0**-300, 1e-9, 1000, 1e100])
def test_is_free_of_units(factor):
    y_pred, y = sales(3000)
    scaled = PretrainedUP().learn_many(y_pred * factor, y * factor)
    np.testing.assert_allclose(
        np.divide(scaled, factor), PretrainedUP().learn_many(y_pred, y), 1e-3
    )


@pytest.mark.parametrize("age", [1000, 1_000_000])
def test_does_not_age(age):
    method, grown = PretrainedUP(), 10 * noise(200, 1)
    method.learn_many(np.zeros(age), noise(age))
    assert covered(np.zeros(200), grown, method).mean() >= 0.9


def test_the_first_interval_comes_from_the_size_of_the_forecast():
    small, large = PretrainedUP().predict_one(4.0), PretrainedUP().predict_one(4000.0)
    assert 0 <= small.lower < 3.5 and 4.5 < small.upper < 20
    assert (large.lower, large.upper) == pytest.approx((1000 * small.lower, 1000 * small.upper))
    (record,) = Fleet().feed([{"y_pred": 4000.0, "ts": 7, "horizon": 3}]).intervals
    assert (record["lower"], record["upper"], record["warm"]) == (large.lower, large.upper, False)


@pytest.mark.parametrize(("alpha", "outcomes"), [(0.2, 10), (0.05, 10), (0.01, 50)])
def test_is_warm_sooner(alpha, outcomes):
    records = Fleet(PretrainedUP(alpha)).feed(paired(*sales(60))).intervals
    assert [record["warm"] for record in records].index(True) == outcomes


def test_follows_errors_that_grow_with_the_forecast_and_their_skew():
    y_pred, y = sales(10_000)
    hits = covered(y_pred, y)
    for tenth in np.array_split(hits[np.argsort(y_pred)], 10):
        assert 0.92 <= tenth.mean() <= 0.99
    lower, upper = PretrainedUP().learn_many(y_pred, y)
    assert np.median((upper - y_pred) / (y_pred - lower)) > 1.3


@pytest.mark.parametrize("bias", [-30, 0, 30])
def test_always_holds_the_forecast(bias):
    y_pred = 100 + noise(2000, 1)
    lower, upper = PretrainedUP(0.5).learn_many(y_pred, y_pred + bias + noise(2000))
    assert ((lower <= y_pred) & (y_pred <= upper)).all()


def test_an_inferred_floor_gives_way_at_the_first_negative_value():
    counts = np.random.default_rng(0).poisson(1.0, 300).astype(float)
    method = PretrainedUP()
    lower, _ = method.learn_many(np.ones(300), counts)
    assert lower.min() == 0 == method.predict_one(0.01).lower
    assert method.predict_one(-0.01).lower < -0.01
    method.learn_one(1.0, -0.5)
    assert method.predict_one(0.01).lower < 0


def test_next_radius_is_half_the_width_of_a_repeated_forecast():
    records = Fleet().feed(paired(np.full(300, 20.0), 20 * np.exp(noise(300)))).intervals
    halves = [(record["upper"] - record["lower"]) / 2 for record in records[1:]]
    assert [record["next_radius"] for record in records[:-1]] == pytest.approx(halves)


@pytest.mark.parametrize("sides", SIDES)
@pytest.mark.parametrize("alpha", [0.002, 0.03, 0.1, 0.35, 0.7])
def test_any_alpha_is_met_on_any_side(sides, alpha):
    records = Fleet(Bands(alphas=[alpha], sides=sides)).feed(paired(*sales(12_000))).intervals
    assert 1 - coverage(records) == pytest.approx(alpha, abs=0.002 + alpha / 30)


@pytest.mark.parametrize("period", [7, 12, 24, 168])
def test_gains_by_errors_whose_sign_has_a_season(period):
    errors = 3 * np.resize(noise(period, 1), 8000) + noise(8000)
    assert score(PretrainedUP(), errors) < 0.9 * score(AdaptiveUP(), errors)


def test_gains_by_errors_with_a_long_memory():
    errors = np.convolve(noise(8000), 0.95 ** np.arange(200))[:8000]
    assert score(PretrainedUP(), errors) < 0.85 * score(AdaptiveUP(), errors)


@pytest.mark.parametrize("season", [None, 37])
def test_gains_by_errors_whose_size_has_a_season(season):
    errors = noise(12_000) * np.where(np.arange(12_000) % 37 < 7, 6, 1)
    fixed = Prompt(errors, np.zeros(len(errors)))
    width = run_late(PretrainedUP(season=season), fixed, 0).sizes[4000:].mean()
    assert width < 0.75 * 2 * np.quantile(np.abs(errors), 0.95)


def test_a_season_read_from_timestamps_survives_gaps():
    hours = np.flatnonzero(np.random.default_rng(0).random(8000) > 0.3)
    errors = (noise(8000) * np.where(np.arange(8000) % 24 < 4, 6, 1))[hours].tolist()
    records = [{"ts": 3600 * int(h), "residual": e} for h, e in zip(hours, errors, strict=True)]
    timed, counted = (Fleet(PretrainedUP(season=s)).feed(records).intervals for s in ("1d", 24))
    assert mean_width(timed[500:]) < 0.85 * mean_width(counted[500:])
    method = PretrainedUP(season="24h")
    for record, published in zip(records, timed, strict=True):
        assert method.predict_one(0.0, ts=record["ts"]).upper == (published["upper"] or math.inf)
        method.learn_one(0.0, record["residual"], ts=record["ts"])


def test_a_perfect_forecast_is_quiet_and_narrows():
    fleet = Fleet().feed([{"y": 5.0, "y_pred": 5.0}] * 5000)
    assert coverage(fleet.intervals) == 1 and mean_width(fleet.intervals[-100:]) < 0.05 * 5.0
    assert fleet.alarms == []


@pytest.mark.parametrize("zeros", [600, 200_000])
def test_recovers_after_a_forecast_has_decayed_to_nothing(zeros):
    rng = np.random.default_rng(0)
    y = np.concatenate([rng.gamma(5, 2, 300), np.zeros(zeros), rng.gamma(5, 2, 1000)])
    y_pred = y.copy()
    for t in range(1, len(y)):
        y_pred[t] = 0.7 * y_pred[t - 1] + 0.3 * y[t - 1]
    lower, upper = PretrainedUP().learn_many(y_pred, y)
    assert np.mean(((lower <= y) & (y <= upper))[-1000:]) >= 0.93
    assert np.mean((upper - lower)[-1000:]) <= 1.3 * np.mean((upper - lower)[50:300])


def test_errors_of_zero_forecasts_do_not_blow_up_the_next_interval():
    y_pred = np.random.default_rng(0).lognormal(10, 1, 400)
    y = y_pred * (1 + 0.3 * noise(400))
    y_pred[-3:], y[-3:] = [0, 0, 2.4e5], [2.1e5, 8e4, 9e4]
    lower, upper = PretrainedUP().learn_many(y_pred, y)
    assert upper[-1] - lower[-1] < 10 * np.abs(y - y_pred).max()


@pytest.mark.parametrize("zeros", [0.8, 0.9, 0.99])
@pytest.mark.parametrize("smoothing", [0.1, 1])
def test_sparse_demand_does_not_miss_its_zeros(zeros, smoothing):
    rng = np.random.default_rng(0)
    y = (rng.random(4000) > zeros) * (1.0 + rng.poisson(2, 4000))
    lower, upper = PretrainedUP().learn_many(lfilter([0, smoothing], [1, smoothing - 1], y), y)
    assert (lower[50:] == 0).all() and (y > upper).mean() < 0.06


@pytest.mark.parametrize("glitch", ["y", "y_pred"])
def test_shrugs_off_one_glitch(glitch):
    given = {"y_pred": np.full(1400, 50.0), "y": 50 + noise(1400)}
    given[glitch][1000] = 1e12
    lower, upper = PretrainedUP().learn_many(**given)
    assert (upper - lower)[1200:].mean() == pytest.approx((upper - lower)[800:1000].mean(), rel=0.3)


extremes = st.sampled_from([0.0, 5e-324, 1e-300, -1e-30, 1.0, -3.0, 1e30, 1e300, -1e300])


@given(
    st.lists(st.tuples(extremes, extremes, st.integers(1, 300)), min_size=1, max_size=8),
    st.sampled_from(SIDES[:3]),
    st.sampled_from([0, 3]),
)
def test_extreme_values_give_finite_ordered_bounds(runs, sides, lag):
    bands, pairs = Bands(sides=sides), [(p, y) for p, y, count in runs for _ in range(count)]
    for t, (y_pred, _) in enumerate(pairs):
        interval = bands.predict_one(y_pred, id=t)
        if y_pred / 10 == 0 and t <= lag:
            assert (interval.lower, interval.upper) == (-math.inf, math.inf)
        else:
            assert -math.inf < interval.lower <= interval.upper < math.inf
        if t >= lag:
            bands.learn_one(*pairs[t - lag], id=t - lag)


def test_a_series_takes_at_most_800_bytes():
    (engine,) = Fleet().feed([{"key": f"series-{i}", "residual": 1} for i in range(62_500)]).engines
    assert engine.nbytes / engine.rows <= 800


def test_evaluate_judges_the_bounds_that_run_publishes(cli):
    y_pred, y = sales(500)
    records = cli("run", jsonl("in.jsonl", paired(y_pred, y))).records[50:]
    beyond = [max(r["lower"] - r["y"], r["y"] - r["upper"], 0) for r in records]
    (row,) = evaluate(y, y_pred, methods=["pretrained-up"]).rows
    assert row["coverage"] == coverage(records)
    assert row["interval_score"] == pytest.approx(mean_width(records) + 40 * np.mean(beyond))


def test_scores_alone_and_signed_errors_may_be_mixed():
    method, errors = PretrainedUP(), noise(6000)
    method.learn_many(np.full(2000, 9.0), 9 + errors[:2000])
    radii = method.update_many(np.abs(errors[2000:4000]))
    assert radii.mean() == pytest.approx(1.96, rel=0.1)
    assert covered(np.full(2000, 9.0), 9 + errors[4000:], method).mean() > 0.94
    assert coverage(Fleet().feed(residuals(errors)).intervals) == pytest.approx(0.95, abs=0.005)


@pytest.fixture(scope="module")
def collections(reference):
    return list(collections_in(reference / "data", quick=False))


@pytest.mark.parametrize("lag", [0, 12])
def test_real_series(collections, lag):
    found = {"short": [], "long": [], "mixed": []}
    for whole in collections:
        collection = whole._replace(series=whole.series[:60]) if lag else whole
        ours, theirs = (default.measure(collection, kind, 0.05, lag) for kind in default.KINDS)
        assert ours[0] <= 1.03 * theirs[0] and ours[1] >= 0.92, collection.name
        found[whole.kind].append(ours)
    for kind, most in (("short", 0.77), ("long", 0.60)):
        ratios, coverages = zip(*found[kind], strict=True)
        assert lag or geometric_mean(list(ratios)) <= most
        assert 0.945 <= np.mean(coverages) <= 0.96 + 0.01 * bool(lag)
