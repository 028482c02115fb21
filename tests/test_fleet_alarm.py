"""Many series that go wrong at once."""

import json
from datetime import datetime, timedelta

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink, TestingSource, run_main

from benchmarks import faults, real_alarms
from benchmarks.alarm_rules import fleet_alarms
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
    assert len(fleet_alarms([faults.Series(own, np.zeros(len(own))) for own in errors])) <= 1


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
    found = [real_alarms.measure_fleet(name, collections[name]) for name in real_alarms.FLEETS]
    assert sum(one.caught for one in found) >= 16 and sum(one.early_alarms for one in found) <= 5
