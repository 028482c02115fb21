"""Many series that go wrong at once."""

import json
from datetime import datetime, timedelta

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, run_main

from benchmarks import faults, real_alarms
from benchmarks.alarm_rules import fleet_alarms, fleet_steps
from benchmarks.fleet import by_last_value, made_up
from ocp_stream._structs import field_list, float_struct
from ocp_stream.engine._fleet import FleetWatch
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps
from ocp_stream.operators import calibrate
from tests.helpers import cluster, episodes, finished, jsonl, read_jsonl

START, DEPLOY, MENDED, STEPS = datetime(2025, 1, 1), 60, 80, 120


def hour(step):
    return (START + timedelta(hours=step)).isoformat()


def deployed(growth=1.0, bias=0.0, keys=120, prefix="k", every=1.0, jitter=0.0):
    """In time order. The series' sizes differ by a factor of a million."""
    rng, records = np.random.default_rng(0), []
    sizes, offsets = np.geomspace(1e-3, 1e3, keys), jitter * rng.random(keys)
    for step in np.arange(0, STEPS, every):
        errors = rng.normal(size=keys)
        if DEPLOY <= step < MENDED:
            errors = errors * growth + bias
        records += [
            {"key": f"{prefix}{i}", "ts": hour(step + offsets[i]), "residual": errors[i] * sizes[i]}
            for i in range(keys)
        ]
    return sorted(records, key=lambda record: record["ts"])


def of_fleet(alarms):
    return [alarm for alarm in alarms if alarm["scope"] == "fleet"]


@pytest.fixture
def ring(cli):
    def run(records, *flags):
        flags = flags or ["--overwrite"]
        outputs = ["--intervals", "i.jsonl", "--alarms", "a.jsonl"]
        assert cli("run", jsonl("in.jsonl", records), *outputs, *flags).status == 0
        return of_fleet(read_jsonl("a.jsonl"))

    return run


def is_the_deploy(found, kind="fleet_error_growth"):
    raised, cleared = found
    assert episodes(found) == [(kind, "raised"), (kind, "cleared")]
    return hour(DEPLOY) <= raised["ts"] < hour(DEPLOY + 12) and cleared["ts"] > hour(MENDED)


def test_a_healthy_fleet_is_quiet(ring):
    assert ring(deployed()) == []


def test_the_noise_of_a_small_fleet_is_not_taken_for_a_fault():
    errors = np.random.default_rng(3).normal(size=(20, 10_000))
    assert len(fleet_alarms(fleet_of(errors))) <= 1


def fleet_of(errors):
    return [faults.Series(own, np.zeros(len(own))) for own in errors]


@pytest.mark.parametrize("size", [9, 36])
@pytest.mark.parametrize("name", ["larger on workdays", "correlated", "volatile together"])
def test_errors_that_move_together_seldom_ring(name, size):
    assert len(fleet_alarms(made_up(3000)[name][:size])) <= 9


@pytest.mark.parametrize("start", range(400, 424, 6))
@pytest.mark.parametrize(("growth", "bias"), [(1.6, 0.0), (1.0, 0.5)])
def test_a_daily_cycle_hides_no_fault_and_does_not_repeat_it(start, growth, bias):
    day = np.sin(np.arange(600) * np.pi / 12)
    errors = np.random.default_rng(0).normal(size=(100, 600)) * (1 + 0.5 * day) + 0.5 * day
    errors[:, start : start + 16] = errors[:, start : start + 16] * growth + bias
    (raised,) = fleet_alarms(fleet_of(errors))
    assert start <= raised < start + 16


def test_the_first_peaks_of_a_daily_cycle_seldom_ring():
    noise, alarms = np.random.default_rng(0).normal(size=(100, 100)), []
    for first_hour in range(0, 24, 6):
        day = np.sin((first_hour + np.arange(100)) * np.pi / 12)
        for growth, bias in [(0.8, 0.0), (0.0, 1.5), (0.8, 1.5)]:
            alarms += fleet_alarms(fleet_of(noise * (1 + growth * day) + bias * day))
    assert len(alarms) <= 1


@pytest.mark.parametrize("lost", [6, 12, 31])
def test_an_outage_does_not_shift_the_daily_cycle(ring, lost):
    day = np.sin(np.arange(500) * np.pi / 12)
    errors = np.random.default_rng(0).normal(size=(60, 500)) * (1 + 0.5 * day) + 0.5 * day
    errors[:, 470:] *= 1.6
    records = [
        {"key": f"k{i}", "ts": hour(step), "residual": error}
        for step in (*range(400), *range(400 + lost, 500))
        for i, error in enumerate(errors[:, step])
    ]
    (raised,) = [alarm["ts"] for alarm in ring(records) if alarm["ts"] > hour(400)]
    assert hour(470) <= raised < hour(486)


def test_a_long_fault_does_not_hide_the_next():
    errors = np.random.default_rng(0).normal(size=(100, 500))
    errors[:, 100:200] *= 1.5
    errors[:, 300:320] *= 1.5
    first, second = fleet_alarms(fleet_of(errors))
    assert 100 <= first < 106 and 300 <= second < 308


@pytest.mark.parametrize(
    ("fault", "kind", "words"),
    [
        ({"growth": 1.4}, "fleet_error_growth", "times their usual size"),
        ({"bias": 0.4}, "fleet_bias", "moved above their forecasts"),
        ({"bias": -0.4}, "fleet_bias", "moved below their forecasts"),
    ],
)
def test_a_small_fault_of_all_series_is_one_alarm(ring, fault, kind, words):
    found = ring(deployed(**fault))
    assert is_the_deploy(found, kind) and words in found[0]["message"]
    assert len(read_jsonl("a.jsonl")) < 10


def test_it_names_the_worst_series(ring):
    records = deployed(growth=1.4)
    for record in records:
        if record["key"] == "k7" and hour(DEPLOY) <= record["ts"] < hour(MENDED):
            record["residual"] *= 1e4
    assert "The worst now: 'k7', " in ring(records)[0]["message"]


def test_one_wild_series_is_not_the_fleet(ring):
    records = deployed()
    for record in records[DEPLOY * 120 :: 120]:
        record["residual"] *= 1e9
    assert ring(records) == []


def test_a_grave_fault_rings_at_once(ring):
    raised = ring(deployed(growth=1000))[0]
    assert (raised["kind"], raised["ts"]) == ("fleet_incidents", hour(DEPLOY))


def test_series_may_report_at_different_times_and_rates(ring):
    records = deployed(1.4, jitter=1) + deployed(1.4, keys=30, prefix="often", every=0.25)
    records += deployed(1.4, keys=30, prefix="seldom", every=6, jitter=6)
    assert is_the_deploy(ring(sorted(records, key=lambda record: record["ts"])))


def test_a_file_may_go_series_by_series(ring):
    records = deployed(growth=1.4)
    assert ring(sorted(records, key=lambda record: record["key"])) == ring(records) != []


def test_records_need_no_time(ring):
    raised, _ = ring([record | {"ts": None} for record in deployed(growth=1.4)])
    assert (raised["kind"], raised["ts"]) == ("fleet_error_growth", None)


def test_it_survives_restarts_even_within_a_step(ring, cli):
    records = deployed(growth=1.4)
    for stop in (30 * 120 + 7, (DEPLOY + 1) * 120 + 50, (MENDED - 1) * 120):
        ring(records[:stop], "--state", "state")
    assert json.loads(cli("state", "state").out)["open_alarms"]["fleet_error_growth"] == 1
    assert ring(records, "--state", "state") == ring(records)


def test_an_alarm_of_format_2_stays_open_until_its_fault_is_mended():
    errors = np.random.default_rng(0).normal(size=(100, 200))
    errors[:, 100:150] *= 1.5
    steps, keys = fleet_steps(fleet_of(errors)), np.full((200, 3), "k", object)
    before, watch = steps["time"] < 120, FleetWatch(Settings.of())
    watch.add(Steps(steps[before], keys[: before.sum()]), 0.0)
    assert [alarm.record.state for alarm in watch.judge_all()] == ["raised"]
    signal = float_struct("mean", "deviation", "recent", "wander", total=2, burst=2, past_burst=2)
    numbers = [(name, "f8") for name in ("series", "time", "age", "in_trouble")]
    size, lean = (1.0, 0.06, 2.9, 0.3, (11, 0), (13, 0), (3, 0)), (0, 0.1, 0, 0.1, 0, 0, (1, 2))
    pace = np.array([(100, 119, 97, 0, size, lean)], [*numbers, ("size", signal), ("lean", signal)])
    stored = watch.stored() | {"paces": (pace.tobytes(), field_list(pace.dtype))}
    watch = FleetWatch(Settings.of())
    watch.restore(stored, 0.0)
    watch.add(Steps(steps[~before], keys[: (~before).sum()]), 0.0)
    (cleared,) = watch.judge_all()
    assert cleared.record.state == "cleared" and 150 < cleared.place < 180


def test_a_cluster_raises_the_same(ring):
    alone = ring(deployed(growth=1.4))
    with cluster("run", "in.jsonl", "--alarms", "both.jsonl") as (first, second):
        assert finished(first).status == finished(second).status == 0
    assert of_fleet(read_jsonl("both.jsonl")) == alone != []


def test_calibrate_has_it_and_its_page():
    flow, alarms, pages = Dataflow("fleet"), [], []
    items = [(record["key"], record) for record in deployed(growth=1.4)]
    out = calibrate("ocp", op.input("in", flow, TestingSource(items, 500)), page_budget="5/1d")
    op.output("alarms", out.alarms, TestingSink(alarms))
    op.output("pages", out.pages, TestingSink(pages))
    run_main(flow)
    assert is_the_deploy(of_fleet(alarm for _, alarm in alarms))
    assert is_the_deploy([page for _, page in pages])


def test_real_fleets(reference):
    collections = faults.collections_in(reference / "data")
    found = list(map(real_alarms.measure_fleet, real_alarms.fleets_among(collections).values()))
    assert sum(one.caught for one in found) >= 18 and sum(one.early_alarms for one in found) <= 5
    for name in ("nab", "pedestrians", "wind_power"):
        for fleet in (collections[name][:9], by_last_value(collections[name][:9])):
            assert len(fleet_alarms(fleet)) <= 3 / 1000 * len(fleet_steps(fleet))
