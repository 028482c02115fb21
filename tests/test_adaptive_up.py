"""What AdaptiveUP does on hard series."""

import numpy as np
import pytest

from benchmarks.real_series import run_late
from ocp_stream import SFOGD, AdaptiveUP, PControl
from ocp_stream.evaluation._figures import SKIP, Scored, geometric_mean
from ocp_stream.evaluation._series import Prompt
from ocp_stream.evaluation._sources import prompt_scores
from tests.helpers import Fleet, coverage, mean_width, residuals


def noise(count, seed=0):
    return np.abs(np.random.default_rng(seed).normal(size=count))


def seasonal(count, period):
    return noise(count) * np.where(np.arange(count) % period < max(1, period // 5), 6, 1)


def delayed_radii(scores, lag):
    return run_late(AdaptiveUP(), Prompt(scores, np.zeros(len(scores))), lag).sizes / 2


def period_of(method):
    return method._state["state"]["season"]["period"][0]


@pytest.mark.parametrize("factor", [1e-9, 1e12])
@pytest.mark.parametrize("scores", [noise(3000), seasonal(3000, 24)])
def test_scales_with_the_scores(factor, scores):
    radii, scaled = AdaptiveUP().update_many(scores), AdaptiveUP().update_many(scores * factor)
    np.testing.assert_allclose(scaled, radii * factor, rtol=1e-6)
    assert ((scores <= radii) == (scores * factor <= scaled)).all()


def test_a_perfect_forecast_is_finite_and_quiet():
    fleet = Fleet(AdaptiveUP()).feed([{"y": 5.0, "y_pred": 5.0}] * 5000)
    assert coverage(fleet.intervals) == 1 and mean_width(fleet.intervals) == 0
    assert fleet.alarms == []


def test_recovers_from_a_million_zeros():
    last = noise(2000, 1)
    radii = AdaptiveUP().update_many(np.concatenate([noise(1000), np.zeros(1_000_000), last]))
    assert np.isfinite(radii).all()
    assert np.mean(last <= radii[-2000:]) >= 0.93
    assert radii[-2000:].mean() <= 1.2 * 1.96


def test_shrugs_off_one_glitch():
    scores = 1 + 0.1 * noise(1300)
    scores[1000] = 1e12
    radii = AdaptiveUP().update_many(scores)
    assert radii[1100] == pytest.approx(radii[900:1000].mean(), rel=0.2)


@pytest.mark.parametrize("age", [1000, 3_000_000])
def test_does_not_age(age):
    method, grown = AdaptiveUP(), 10 * noise(200, 1)
    method.update_many(noise(age))
    assert np.mean(grown <= method.update_many(grown)) >= 0.85


@pytest.mark.parametrize("period", [5, 7, 24, 37, 96, 168, 288])
def test_finds_a_season_and_gains_by_it(period):
    method, scores = AdaptiveUP(), seasonal(12_000, period)
    radii = method.update_many(scores)[4000:]
    assert period_of(method) == pytest.approx(period, rel=0.005)
    assert radii.mean() < 0.7 * np.quantile(scores, 0.95)
    assert np.mean(scores[4000:] <= radii) == pytest.approx(0.95, abs=0.01)


def test_finds_no_season_in_noise_and_drops_one_that_ends():
    method = AdaptiveUP()
    method.update_many(noise(20_000))
    assert period_of(method) == 0
    method.update_many(seasonal(5000, 24))
    assert period_of(method) == 24
    method.update_many(seasonal(30_000, 7))
    assert period_of(method) == 7


def test_a_season_read_from_timestamps_survives_gaps():
    hours = np.flatnonzero(np.random.default_rng(0).random(8000) > 0.3)
    scores = seasonal(8000, 24)[hours]
    records = [
        {"ts": 3600 * int(h), "residual": s} for h, s in zip(hours, scores.tolist(), strict=True)
    ]
    timed, counted = (Fleet(AdaptiveUP(season=s)).feed(records).intervals for s in ("1d", 24))
    ideal = 2 * 1.96 * (4 * 6 + 20) / 24
    assert mean_width(timed[500:]) < 1.1 * ideal < 0.75 * mean_width(counted[500:])
    method = AdaptiveUP(season="24h")
    for record, published in zip(records, timed, strict=True):
        assert method.predict_one(0.0, ts=record["ts"]).upper == published["upper"]
        method.learn_one(0.0, record["residual"], ts=record["ts"])


def test_a_season_that_is_a_duration_needs_timestamps():
    with pytest.raises(ValueError, match="needs ts"):
        AdaptiveUP(season="1d").predict_one(0.0)
    (error,) = Fleet(AdaptiveUP(season="1d")).feed([{"residual": 1}]).errors
    assert "needs a ts" in error["reason"]


@pytest.mark.parametrize("season", [0, 1, -3, 2.5, "often", "0d", True])
def test_a_bad_season_is_refused(season):
    with pytest.raises(ValueError, match="season"):
        AdaptiveUP(season=season)


def test_a_series_takes_at_most_600_bytes():
    (engine,) = (
        Fleet(AdaptiveUP())
        .feed([{"key": f"series-{i}", "residual": 1} for i in range(62_500)])
        .engines
    )
    assert engine.nbytes / engine.rows <= 600


def test_covers_a_random_walk_24_steps_late():
    walk = np.random.default_rng(0).normal(size=10_024).cumsum()
    scores = np.abs(walk[24:] - walk[:-24])
    radii = delayed_radii(scores, 24)
    assert 0.94 <= np.mean(scores <= radii) <= 0.965
    assert radii.mean() <= 1.2 * 1.96 * 24**0.5


@pytest.fixture(scope="module")
def collections(reference):
    paths = sorted((reference / "data").glob("*.csv*"))
    return {path.name.split(".")[0]: prompt_scores(str(path)) for path in paths}


def score_and_coverage(method, scores):
    run = Scored.from_radii(scores[SKIP:], method.update_many(scores)[SKIP:])
    return run.interval_score(method.alpha), np.mean(run.covered)


def best_in_hindsight(scores):
    rates = [0.01, 0.1, 0.25, 1, 10, 25, 100, *(np.array([0.3, 1, 3, 10]) * scores.mean())]
    baselines = [PControl(0.05, lr) for lr in (0.05, 0.1, 0.5, 1)]
    baselines += [SFOGD(0.05, lr) for lr in rates]
    return min(score_and_coverage(method, scores)[0] for method in baselines)


def beside_the_best(series, methods):
    """Each method's relative score and its coverage, on one collection."""
    usable = [scores for scores in series.values() if len(scores) >= 300 and scores.any()]
    best = np.array([best_in_hindsight(scores) for scores in usable])
    found = np.array([[score_and_coverage(own.clone(), s) for s in usable] for own in methods])
    return [(geometric_mean(list(own[:, 0] / best)), own[:, 1].mean()) for own in found]


def test_beats_baselines_that_are_tuned_in_hindsight(collections):
    methods = [AdaptiveUP(), AdaptiveUP(season=48)]
    found = {name: beside_the_best(series, methods) for name, series in collections.items()}
    assert geometric_mean([default[0] for default, _ in found.values()]) <= 0.80
    assert geometric_mean([told[0] for _, told in found.values()]) <= 0.81
    assert found["elec2"][1][0] <= 0.60
    for name, ((_, covered), _) in found.items():
        assert name == "covid" or covered == pytest.approx(0.95, abs=0.005)


def test_covers_published_forecasts_23_steps_late(collections):
    series = collections["pid_published"].values()
    covered = [np.mean((s <= delayed_radii(s, 23))[50:]) for s in series]
    assert np.mean(covered) >= 0.94


def test_any_key_sees_the_same_as_the_library():
    scores = seasonal(2000, 12)
    published = Fleet(AdaptiveUP()).feed(residuals(scores)).intervals
    assert [record["upper"] for record in published] == AdaptiveUP().update_many(scores).tolist()
