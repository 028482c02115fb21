import pickle

import numpy as np
import pytest
from river import base

from benchmarks import alarms as benchmark
from ocp_stream import Bands, alarms
from tests.helpers import Fleet, episodes, jsonl, noisy, read_jsonl, residuals


def watched(missed):
    records = [
        {"ts": t, "y": (1.1 if m else 0.9) + t % 2 / 100, "y_pred": 0, "lower": -1, "upper": 1}
        for t, m in enumerate(missed)
    ]
    return Fleet(Bands(model_bounds="watch")).feed(records).alarms


@pytest.mark.parametrize(
    ("rate", "kind"), [(0.12, "undercoverage"), (0.5, "undercoverage"), (0, "overcoverage")]
)
@pytest.mark.parametrize("seed", range(3))
def test_an_episode_is_raised_once_and_cleared_once(rate, kind, seed):
    found = watched(
        np.random.default_rng(seed).random(7000) < np.repeat([0.05, rate, 0.05], [1000, 3000, 3000])
    )
    assert episodes(found) == [(kind, "raised"), (kind, "cleared")]
    raised, cleared = found
    assert 1000 < raised["seq"] < 2000 and cleared["seq"] > 4000
    assert (
        abs(raised["since"] - 1000) < (300 if rate else 500)  # A lucky stretch looks the same.
        and raised["events"] == raised["seq"] - raised["since"] + 1
    )
    assert (raised["observed"] < raised["expected"]) == (kind == "undercoverage")
    assert raised["message"].endswith("target of 95%.")


def test_undercoverage_is_the_published_e_detector():
    missed = np.random.default_rng(0).random(3000) < np.repeat([0.05, 0.15], 1500)
    rates, evidence = np.array([0.1, 0.2, 0.4, 0.8]), np.zeros(4)
    detector = alarms.UndercoverageDetector(0.05, 1e5)
    for miss in missed:
        evidence = (evidence + 1) * (rates / 0.05 if miss else (1 - rates) / 0.95)
        detector.update(miss)
        assert detector.drift_detected == (evidence.mean() >= 1e5)
        if detector.drift_detected:
            return
    pytest.fail("no alarm")


@pytest.mark.parametrize("kind", [alarms.UndercoverageDetector, alarms.OvercoverageDetector])
@pytest.mark.parametrize("alpha", [0.05, 0.6])
def test_false_alarms_are_as_rare_as_asked(kind, alpha):
    missed = np.random.default_rng(0).random(60_000) < alpha
    assert 0 < len(benchmark.alarms_of(kind(alpha, false_alarm_every=500), missed)) <= 60_000 / 500


def test_doubled_errors_are_caught_and_unchanged_ones_are_left_alone():
    rng = np.random.default_rng(5)
    delays = [
        benchmark.first_delay(benchmark.raised(benchmark.doubled(rng.normal(size=1700))))
        for _ in range(60)
    ]
    assert np.mean(np.array(delays) <= 200) >= 0.8
    assert sum(len(benchmark.raised(rng.normal(size=5000))) for _ in range(100)) <= 2 * 5


def test_error_growth_says_when_and_how_much():
    errors = np.random.default_rng(0).normal(size=6000) * np.repeat([1, 3], [1500, 4500])
    found = [a for a in Fleet().feed(residuals(errors)).alarms if a["kind"] == "error_growth"]
    assert episodes(found) == [("error_growth", "raised"), ("error_growth", "cleared")]
    assert abs(found[0]["since"] - 1500) < 20 and 2 < found[0]["observed"] < 5


def test_overlapping_forecasts_do_not_ring_for_missing_together():
    walk = np.random.default_rng(0).normal(size=30_024).cumsum().tolist()
    records = []
    for t in range(30_000):
        records += [{"ts": t, "y": walk[t]}, {"ts": t + 24, "y_pred": walk[t]}]
    assert not [alarm for alarm in Fleet().feed(records).alarms if "coverage" in alarm["kind"]]


def beat(fleet, keys, times, gap):
    for _ in range(times):
        fleet.wait(gap).feed([{"key": key, "residual": 1} for key in keys])
    return fleet


def test_a_series_that_stops_is_stale_until_it_returns():
    fleet = beat(beat(Fleet(), "ab", 100, 60), "a", 3, 60)
    assert fleet.alarms == []
    beat(beat(fleet.restart(), "a", 30, 60), "ab", 30, 60)
    assert [(alarm["key"], alarm["kind"], alarm["state"]) for alarm in fleet.alarms] == [
        ("b", "stale", "raised"),
        ("b", "stale", "cleared"),
    ]


def test_a_replay_makes_no_series_stale(cli):
    assert Fleet().feed(noisy(3000)).restart().wait(86_400).alarms == []
    key_by_key = sorted(noisy(600), key=lambda record: record["key"])
    cli("run", jsonl("in.jsonl", key_by_key), "--stale-after", "2h", "--alarms", "alarms.jsonl")
    assert read_jsonl("alarms.jsonl") == []


def test_a_file_shows_which_series_had_stopped_by_its_end(cli):
    records = [r for r in noisy(300) if r["key"] != "k1" or r["ts"] < "2024-01-15"]
    cli("run", jsonl("in.jsonl", records), "--stale-after", "1d", "--alarms", "alarms.jsonl")
    (alarm,) = read_jsonl("alarms.jsonl")
    assert (alarm["key"], alarm["kind"], alarm["since"]) == ("k1", "stale", "2024-01-14T23:00:00")


def test_outcomes_that_stop_are_stale_until_they_return():
    records = []
    for t in range(600):
        records += [{"ts": t + 1, "y_pred": 0}] + [{"ts": t, "y": 0}] * (not 200 <= t < 400)
    raised, cleared = Fleet().feed(records).alarms
    assert episodes([raised, cleared]) == [("stale", "raised"), ("stale", "cleared")]
    assert raised["since"] == 199 and "without an outcome" in raised["message"]


@pytest.mark.parametrize("name", alarms.__all__)
def test_detectors_are_river_objects(name):
    detector = getattr(alarms, name)(false_alarm_every=1000)
    assert isinstance(detector, base.DriftDetector | base.BinaryDriftDetector)
    values = np.array([0] * 19 + [1]).tolist() * 20
    ending = {"UndercoverageDetector": 1, "ErrorGrowthDetector": 50}.get(name, 0)
    assert benchmark.alarms_of(detector, np.array(values)) == []
    twin = pickle.loads(pickle.dumps(detector))
    (at,) = benchmark.alarms_of(detector, np.full(200, ending))
    assert benchmark.alarms_of(twin, np.full(200, ending)) == [at]
    assert not detector.clone().is_open and detector.clone().false_alarm_every == 1000


def test_a_series_that_is_dropped_has_its_alarms_cleared():
    errors = [(-1) ** step for step in range(100)] + [1e4]
    fleet = Fleet(stale_after=100, expire_after=1000)
    fleet.feed(residuals(errors, key="a") + residuals(errors, key="b", horizon=1)).wait(200)
    raised = [(a["key"], a["horizon"], a["kind"]) for a in fleet.alarms]
    assert {kind for _, _, kind in raised} == {"jump", "stale"} and len(raised) == 4
    cleared = fleet.wait(1000).alarms[4:]
    assert {(a["key"], a["horizon"], a["kind"]) for a in cleared} == set(raised)
    assert all(a["state"] == "cleared" and "dropped" in a["message"] for a in cleared)
    assert len(cleared) == 4 and not any(fleet.engines[0].gauges().values())
