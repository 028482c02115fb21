"""The operators and the example flows, in real Bytewax runs."""

import json
import sys
from datetime import datetime, timedelta
from pathlib import Path

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSink as Sink
from bytewax.testing import TestingSource as Source
from bytewax.testing import cluster_main, run_main

import ocp_stream.operators as ocp
from ocp_stream import UPOCP, Bands
from ocp_stream.connectors import FileSink, RecordSource
from tests import forks
from tests.helpers import ROOT, Fleet, by_key, jsonl, noisy, read_jsonl
from tests.test_engine import mixed_stream

STREAMS = ("intervals", "alarms", "errors", "expired")


def flow_of(items, batch_size=50, **options):
    flow, outputs = Dataflow("test"), {name: [] for name in STREAMS}
    out = ocp.calibrate("ocp", op.input("in", flow, Source(items, batch_size)), **options)
    for name, kept in outputs.items():
        op.output(name, getattr(out, name), Sink(kept))
    return flow, outputs


def keyed(records):
    return [(record["key"], record) for record in records]


def values(items):
    assert all(key == record["key"] for key, record in items)
    return [record for _, record in items]


def recovery():
    Path("state").mkdir()
    init_db_dir(Path("state"), 2)
    return {"recovery_config": RecoveryConfig(Path("state")), "epoch_interval": timedelta(0)}


@pytest.mark.parametrize(("batch_size", "shards"), [(1, 16), (7, 3), (5000, 1)])
def test_gives_what_the_engine_gives_in_order(batch_size, shards):
    records, options = mixed_stream(1, 1500), {"max_pending": 5, "false_alarm_every": 100}
    flow, outputs = flow_of(keyed(records), batch_size, shards=shards, **options)
    run_main(flow)
    expected = Fleet(**options).feed(records)
    for name in ("intervals", "alarms", "expired"):
        assert values(outputs[name]) == getattr(expected, name) != []
    assert len(outputs["errors"]) == len(expected.errors) > 0


@pytest.mark.parametrize("stop", [Source.ABORT, Source.EOF])
def test_resumes_through_bytewaxs_recovery(stop):
    records = mixed_stream(2, 300) + noisy(900, keys=300)
    items = keyed(records)
    flow, outputs = flow_of(
        [*items[:150], Source.EOF(), *items[150:1000], stop(), *items[1000:]], 10
    )
    config = recovery()
    for _ in range(3):
        run_main(flow, **config)
    assert values(outputs["intervals"]) == Fleet().feed(records).intervals


def test_workers_can_be_added_and_removed():
    items, config = keyed(noisy(900, keys=40)), recovery()
    flow, outputs = flow_of(
        [*items[:300], Source.EOF(), *items[300:600], Source.EOF(), *items[600:]]
    )
    for workers in (1, 3, 1):
        cluster_main(flow, [], 0, worker_count_per_proc=workers, **config)
    assert by_key(values(outputs["intervals"])) == by_key(
        Fleet().feed(noisy(900, keys=40)).intervals
    )


def test_a_resumed_dataflow_may_have_other_levels():
    records, config = noisy(900, keys=40), recovery()
    items = keyed(records)
    items = [*items[:300], Source.EOF(), *items[300:310], Source.EOF(), *items[310:]]
    narrowest = []
    for alphas in ([0.2], [0.2, 0.05], [0.01, 0.2]):
        flow, outputs = flow_of(items, method=Bands(alphas=alphas))
        run_main(flow, **config)
        assert {record["alpha"] for record in values(outputs["intervals"])} == set(alphas)
        narrowest += [r["upper"] for r in values(outputs["intervals"]) if r["alpha"] == 0.2]
    assert narrowest == [r["upper"] for r in Fleet(Bands(alphas=[0.2])).feed(records).intervals]


def test_state_made_with_other_settings_is_refused():
    items, config = keyed(noisy(10)), recovery()
    run_main(flow_of([*items, Source.EOF(), *items])[0], **config)
    with pytest.raises(Exception) as raised:
        run_main(flow_of([*items, Source.EOF(), *items], method=UPOCP())[0], **config)
    assert "method was 'pretrained-up' and is now 'up'" in str(raised.value.__cause__)


def test_an_unknown_option_says_where_alpha_goes():
    with pytest.raises(TypeError, match=r"no option alpha.*method=PretrainedUP"):
        flow_of([], alpha=0.1)


def test_items_of_any_python_kind():
    moment = datetime(2024, 1, 1)
    good = {"y": np.float32(2), "y_pred": np.int64(1), "ts": moment, "other": object()}
    items = [
        (7, good),
        ("7", {"y": "12.5", "y_pred": 1}),
        ("a", {"y": True}),
        ("a", None),
        "a",
        ("\ud800", good),
    ]
    flow, outputs = flow_of(items)
    run_main(flow)
    seen = [(r["key"], r["seq"], r["ts"], r["y"]) for r in values(outputs["intervals"])]
    assert seen == [("7", 0, moment, 2), ("7", 1, None, 12.5)]
    assert len(outputs["errors"]) == 4 and outputs["errors"][0][1]["position"] == {
        "step": "test.ocp"
    }


def test_a_silent_series_is_stale_without_any_other_input():
    flow, outputs = flow_of(
        [("a", {"residual": 1}), Source.PAUSE(timedelta(seconds=4))], stale_after=1
    )
    run_main(flow)
    assert [(alarm["kind"], alarm["state"]) for alarm in values(outputs["alarms"])] == [
        ("stale", "raised")
    ]


def test_batches_iterate_as_dicts_and_a_sink_refuses_to_replace_a_file():
    flow, batches = Dataflow("test"), []
    out = ocp.calibrate_batches(
        "ocp", op.input("in", flow, RecordSource(jsonl("in.jsonl", noisy(50))))
    )
    op.output("kept", out.intervals, Sink(batches))
    op.output("file", out.intervals, FileSink("out.jsonl"))
    run_main(flow)
    assert [record for _, records in batches for record in records] == read_jsonl("out.jsonl")
    with pytest.raises(Exception) as raised:
        run_main(flow)
    assert "exists already" in str(raised.value.__cause__)


def run_flow(name):
    command = [sys.executable, "-m", "bytewax.run", name]
    done = forks.run(command, cwd=ROOT)
    assert done.returncode == 0, done.stderr
    return done.stdout


def test_the_file_flow(tmp_path):
    paths = [str(tmp_path / name) for name in (jsonl("in.jsonl", noisy(300)), "i.jsonl", "a.csv")]
    run_flow(f"flows.file_to_file:build{tuple(paths)}")
    assert read_jsonl("i.jsonl") == Fleet().feed(noisy(300)).intervals


def test_the_river_flow():
    records = [json.loads(line) for line in run_flow("flows.river_model").splitlines()]
    assert np.mean([r["covered"] for r in records if "covered" in r]) == pytest.approx(
        0.9, abs=0.01
    )


def test_a_renamed_step_is_refused_when_its_source_resumes():
    def run(step, count):
        flow, kept = Dataflow("test"), []
        source = op.input("in", flow, RecordSource(jsonl("in.jsonl", noisy(count))))
        op.output("out", ocp.calibrate_batches(step, source).intervals, Sink(kept))
        run_main(flow, **config)
        return [record["seq"] for _, records in kept for record in records]

    config = recovery()
    assert len(run("ocp", 30)) == 30
    with pytest.raises(RuntimeError) as raised:
        run("renamed", 33)
    assert "give it its old step_id" in str(raised.value.__cause__)
    assert run("ocp", 33) == [10, 10, 10]
