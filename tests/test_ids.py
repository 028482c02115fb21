"""Outcomes that find their forecasts by an id."""

import json
import signal
from pathlib import Path

import bytewax.operators as op
import numpy as np
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSink as ListSink
from bytewax.testing import TestingSource as ListSource
from bytewax.testing import run_main
from hypothesis import given
from hypothesis import strategies as st

import ocp_stream.operators as ocp
from ocp_stream import AdaptiveUP, Bands, PretrainedUP
from ocp_stream.connectors import FileSink, Layout, RecordSource
from ocp_stream.engine import _join
from ocp_stream.engine._settings import Settings
from tests.helpers import (
    Fleet,
    by_key,
    cluster,
    coverage,
    eventually,
    finished,
    jsonl,
    line_count,
    read_jsonl,
    started,
)
from tests.shapes import requests, without

IDS = ["--id-col", "id"]


def asked(id, key="a", y_pred=10.0, **more):
    return {"key": key, "id": id, "y_pred": y_pred, **more}


def answered(id, key="a", y=11.0, **more):
    return {"key": key, "id": id, "y": y, **more}


def fed(*records, **options):
    return Fleet(id_col="id", **options).feed(records)


def pairs(fleet):
    return [(r["key"], r["id"], r["y_pred"], r["y"]) for r in fleet.settled]


def traffic(count, keys=3, delay=40, keyless=True):
    """Requests whose feedback comes in any order."""
    rng, events = np.random.default_rng(1), []
    for i in range(count):
        key, y_pred = f"k{i % keys}", round(rng.uniform(50, 60), 2)
        outcome = answered(f"r{i}", "" if keyless else key, round(y_pred + rng.normal(), 2))
        events += [(i, asked(f"r{i}", key, y_pred)), (i + rng.uniform(-2, delay), outcome)]
    return [record for _, record in sorted(events, key=lambda event: event[0])]


@pytest.mark.parametrize("method", [PretrainedUP, AdaptiveUP])
def test_the_numbers_are_those_of_the_library(method):
    records, bands = traffic(1500, keys=1), Bands(method())
    issued, early, expected = {}, {}, []
    for record in records:
        id = record["id"]
        if "y" in record:
            early[id] = record["y"]
        else:
            issued[id] = record["y_pred"], bands.predict_one(record["y_pred"], id=id)
        if id in early and id in issued:
            y_pred, interval = issued[id]
            bands.learn_one(y_pred, early[id], id=id)
            expected.append((id, interval.lower, interval.upper))
    fleet = Fleet(method(), id_col="id").feed(records)
    assert [(r["id"], r["lower"], r["upper"]) for r in fleet.settled] == expected
    assert coverage(fleet.settled) == pytest.approx(0.95, abs=0.02) and not fleet.alarms


def test_an_outcome_may_come_first():
    fleet = fed(answered(7, ts=9), asked("7", ts=3))
    assert [(r["id"], r["ts"], r["y"]) for r in fleet.intervals] == [("7", 3, None), ("7", 3, 11)]


def test_an_id_may_be_in_several_series():
    fleet = fed(asked(1), answered(1, "b", 2.0), asked(1, "b", 3.0), answered(1, ""), answered(1))
    assert pairs(fleet) == [("b", 1, 3, 2), ("a", 1, 10, 11)]
    assert ["no key, and its id 1 is in 2 series" in e["reason"] for e in fleet.errors] == [True]


@pytest.mark.parametrize("id", ["req-1", 17])
@pytest.mark.parametrize("spelt", [str, lambda id: json.dumps({"id": id})])
def test_a_key_that_is_the_id_is_no_key(id, spelt):
    assert pairs(fed(asked(id), answered(id, spelt(id)))) == [("a", id, 10, 11)]
    assert pairs(fed(answered(id, spelt(id)), asked(id))) == [("a", id, 10, 11)]
    assert fed(asked(id, spelt(id))).intervals[0]["key"] == ("" if id == "req-1" else spelt(id))


def test_a_series_may_be_called_what_an_id_is():
    fleet = fed(asked(7, "8"), asked(7, "7", 3.0), answered(7, "7"))
    assert pairs(fleet) == [("7", 7, 3, 11)]


def test_repeats_and_revisions():
    fleet = fed(asked(1), asked(1), asked(1, y_pred=12.0), answered(1), answered(1, y=5.0))
    fleet.feed([asked(1, y_pred=12.0), asked(1, y_pred=12.0, y=11.0), answered(1, "")])
    assert pairs(fleet) == [("a", 1, 12, 11)] and len(fleet.intervals) == 3
    assert (
        fleet.counts[[0, 2, 3]].tolist() == [8, 4, 1]
        and "5 restates 11" in fleet.errors[0]["reason"]
    )


@pytest.mark.parametrize(
    "records",
    [
        [asked(1), asked(1, y_pred=12.0), answered(1)] * 3,
        [asked(1), *[asked(1, y_pred=12.0, y=11.0)] * 2],
        [asked(1), asked(1, y=11.0), asked(1, y_pred=12.0, y=11.0)],
    ],
)
def test_a_request_is_learned_once(records):
    assert len(fed(*records).settled) == 1


def test_an_id_that_is_used_again_is_named(cli):
    outcome = cli("run", jsonl("in.jsonl", [asked("q", y=1.0), asked("q", y_pred=3.0)]), *IDS)
    assert "was settled, as for 'a' at the id 'q'" in outcome.err
    assert [(r["y_pred"], r["y"]) for r in outcome.records] == [(10, 1), (3, None)]


def test_a_paired_record_settles_its_forecast_or_stands_alone():
    fleet = fed(asked(1), asked(1, y_pred=99.0, y=11.0), asked(2, y=9.0), asked(2, y=9.0))
    assert pairs(fleet) == [("a", 1, 10, 11), ("a", 2, 10, 9)]


def test_records_without_an_id_are_joined_by_time():
    fleet = fed(asked(None, ts=1), asked(5, ts=1, y_pred=3.0), answered(None, ts=1), answered(None))
    assert [(r.get("id"), r["y_pred"]) for r in fleet.settled] == [(None, 10)]
    assert "so is its id" in fleet.errors[0]["reason"]


def test_each_horizon_learns_for_itself():
    fleet = fed(asked(1, horizon=2), asked(1, horizon=3), answered(1), asked(2, horizon=3))
    assert [r["horizon"] for r in fleet.intervals] == [2, 2, 3]
    assert fleet.intervals[2]["upper"] == fleet.intervals[0]["upper"]
    assert "another horizon" in fleet.errors[0]["reason"]


@pytest.mark.parametrize("id", [True, 1.5, 2.0**60, 2**70, "x" * 257, "\ud800", [1], {"a": 1}])
def test_bad_ids(id):
    fleet = fed(asked(id), asked("good"))
    assert len(fleet.errors) == len(fleet.intervals) == 1 and "id" in fleet.errors[0]["reason"]


def test_the_oldest_expire_when_too_many_wait():
    fleet = fed(*map(asked, range(5)), *(answered(f"x{i}", "") for i in range(4)), max_pending=3)
    assert [(r["key"], r["id"], r["y_pred"], r["y"]) for r in fleet.expired] == [
        ("a", 0, 10, None),
        ("a", 1, 10, None),
        ("", "x0", None, 11),
    ]
    assert pairs(fleet.feed([answered(0), answered(4)])) == [("a", 4, 10, 11)]
    assert fleet.engines[0].gauges()["pending"] == 2


def test_ids_expire_by_age():
    fleet = fed(
        asked(1, ts=100), answered(9, "", ts=101), asked(2, ts=150), asked(3, ts=170), max_age=60
    )
    assert [(r["id"], r["ts"]) for r in fleet.expired] == [(1, 100), (9, 101)]
    assert "max_age" in fleet.expired[0]["reason"]


def test_all_that_is_kept_is_bounded(monkeypatch):
    monkeypatch.setattr(_join, "_SHARE_OF_MEMORY", 50 * 900 / Settings.of().memory)
    monkeypatch.setattr(_join, "REMEMBERED", 20)
    fleet = fed(*(asked(f"q{i}", f"s{i}") for i in range(200)), *traffic(500, delay=5))
    assert len(fleet.settled) == 500 and fleet.expired[0]["id"] == "q0"
    assert len(fleet.join._series_of) <= 70 and len(fleet.engines[0].tickets) <= 50


def test_a_hundred_thousand_may_wait_in_one_series():
    order = np.random.default_rng(0).permutation(100_000).tolist()
    fleet = fed(*map(asked, range(100_000))).restart().feed([answered(id, "") for id in order])
    assert [r["id"] for r in fleet.settled] == order and not fleet.expired


RECORD = st.builds(
    lambda kind, id, key, value, ts: {"key": key, "id": id, "ts": ts} | dict.fromkeys(kind, value),
    st.sampled_from([["y"], ["y_pred"], ["y_pred"], ["y", "y_pred"]]),
    st.sampled_from([None, 1, 2, 3, "b", "x", "y"]),
    st.sampled_from(["a", "b", "a/b", "1", ""]),
    st.sampled_from([1.0, 2.0]),
    st.none() | st.integers(0, 9),
)


@given(st.lists(st.lists(RECORD, min_size=1, max_size=12), min_size=1, max_size=6))
def test_batches_shards_and_restarts_change_nothing(batches):
    options = {"id_col": "id", "max_pending": 3, "max_age": 6}
    whole, cut = Fleet(**options).feed(sum(batches, [])), Fleet(shards=3, **options)  # noqa: RUF017
    for batch in batches:
        cut.feed(batch).restart()
    assert (cut.intervals, cut.expired, cut.errors) == (
        whole.intervals,
        whole.expired,
        whole.errors,
    )
    assert sum(len(engine.tickets) for engine in cut.engines) == len(cut.join.forecasts)


def test_state_keeps_what_waits(cli):
    records, flags = traffic(300), [*IDS, "--state", "state"]
    records.insert(
        0, records.pop(next(i for i, r in enumerate(records) if r["id"] == "r299" and "y" in r))
    )
    first = cli("run", jsonl("in.jsonl", records[:300]), *flags)
    stored = json.loads(cli("state", "state").out)
    assert first.summary("pending").startswith(f"{stored['pending_forecasts']} ")
    assert stored["pending_outcomes"] >= 1 and first.summary("waiting")
    assert "pass --id-col" in cli("run", "in.jsonl", "--state", "state").refusal()
    second = cli("run", jsonl("in.jsonl", records), *flags)
    assert first.records + second.records == fed(*records).intervals


def test_a_forgotten_series_loses_its_ids(cli):
    flags = [*IDS, "--state", "state"]
    cli("run", jsonl("one.jsonl", [asked(1), asked(2, "b")]), *flags)
    assert json.loads(cli("state", "state", "--key", "a").out)["pending_forecasts"] == 1
    assert cli("state", "state", "--forget", "a").status == 0
    outcome = cli("run", jsonl("two.jsonl", [answered(1, ""), answered(2, "")]), *flags)
    assert [r["key"] for r in outcome.records] == ["b"] and outcome.summary("waiting")[0] == "1"


def test_an_outcome_whose_series_was_dropped_expires():
    fleet = fed(asked(1), expire_after=10).wait(100).feed([answered(1)])
    assert "forgotten" in fleet.expired[0]["reason"] and not fleet.settled


def test_tables_and_several_models(cli):
    Path("f.csv").write_text("shop,ref,A,B\nx,7,1,2\ny,8,3,4\n")
    Path("o.csv").write_text("request,y\n8.0,5\n7,6\n")
    flags = ["--id-col", "ref", "--id-col", "request", "--key-col", "shop", "--intervals", "i.csv"]
    flags += ["--pred-col", "A", "--pred-col", "B", "--overwrite"]
    for inputs in (["f.csv", "o.csv"], ["o.csv", "f.csv"]):
        assert cli("run", *inputs, *flags).status == 0
        header, *rows = (line.split(",") for line in Path("i.csv").read_text().splitlines())
        assert header[-2:] == ["horizon", "id"]
        assert {(row[0], row[7], row[-1]) for row in rows if row[7]} == {
            (f"{shop}/{model}", y, id)
            for shop, y, id in (("x", "6.0", "7"), ("y", "5.0", "8"))
            for model in "AB"
        }


def test_a_table_keeps_the_columns_that_it_began_with(cli):
    flags = ["--state", "state", "--intervals", "i.csv"]
    cli("run", jsonl("one.jsonl", [{"residual": 1.0}]), *flags)
    assert "no column for id" in cli("run", jsonl("two.jsonl", [asked(1)]), *flags, *IDS).err
    assert [line.count(",") for line in Path("i.csv").read_text().splitlines()] == [11] * 3


@pytest.mark.parametrize(
    ("outcome", "told"),
    [
        (answered("q1", "user-4"), "'a' for a forecast and 'user-4' for an outcome"),
        (answered(None, ts=4), "only the forecasts have an id"),
        (answered("Q1"), "'q1' for a forecast and 'Q1' for an outcome"),
    ],
)
def test_what_keeps_the_two_apart_is_told(cli, outcome, told):
    assert told in cli("run", jsonl("in.jsonl", [asked("q1"), outcome]), *IDS).err


def test_an_id_is_for_one_forecast(cli):
    path = asked(1, y_pred=[1.0, 2.0], ts=[1, 2])
    outcome = cli("run", jsonl("in.jsonl", [path, asked(2, ts=1), asked(2, ts=2)]), *IDS)
    assert "id must be a list" in outcome.err and "only the last is judged" in outcome.err
    assert "cannot be both" in cli("run", "in.jsonl", *IDS, "--key-col", "id").refusal()


def test_evaluate_joins_too(cli):
    flags = [*IDS, "--method", "up", "--skip", 0, "--out", "figures.json"]
    assert cli("evaluate", jsonl("in.jsonl", traffic(200, keys=1)), *flags).status == 0
    row, *_ = json.loads(Path("figures.json").read_text())
    ran = cli("run", "in.jsonl", *IDS, "--method", "up").records
    assert row["coverage"] == pytest.approx(coverage([r for r in ran if r["y"] is not None]))


def test_the_operators():
    records, found = traffic(100), []
    flow = Dataflow("ids")
    up = op.input("in", flow, ListSource([(r["key"], r) for r in records], batch_size=7))
    op.output("out", ocp.calibrate("ocp", up, id_col="id").intervals, ListSink(found))
    run_main(flow)
    assert by_key(record for _, record in found) == by_key(fed(*records).intervals)
    flow = Dataflow("batches")
    up = op.input("in", flow, RecordSource(jsonl("in.jsonl", records), layout=Layout({"id": "id"})))
    with pytest.raises(TypeError, match="Layout"):
        ocp.calibrate_batches("wrong", up, id_col="id")
    op.output("out", ocp.calibrate_batches("ocp", up).intervals, FileSink("out.jsonl"))
    run_main(flow)
    assert read_jsonl("out.jsonl") == fed(*records).intervals


def test_a_cluster_gives_the_same(cli):
    records = traffic(3000, keys=20)
    with cluster("run", jsonl("in.jsonl", records), *IDS, "--intervals", "i.jsonl") as processes:
        assert [finished(process).status for process in processes] == [0, 0]
    assert by_key(read_jsonl("i.jsonl")) == by_key(fed(*records).intervals)


def test_two_topics_without_times_are_replayed_as_they_were_sent(cli, kafka, client):
    import confluent_kafka

    records, topics = traffic(400), [kafka.topic(1), kafka.topic(3)]
    producer = confluent_kafka.Producer(kafka.config | {"max.in.flight": 1})
    for i, record in enumerate(records):
        key, value = record["key"] or record["id"], json.dumps(without(record, "key"))
        producer.produce(topics["y" in record], value, key, timestamp=1_900_000_000_000 // 2 + i)
    assert producer.flush(60) == 0
    outcome = cli("run", *map(kafka.url, topics), *IDS, "--until-end", *client)
    assert outcome.records == fed(*records).intervals


def test_ids_survive_a_kill(kafka, cli):
    asked, answered = requests()[:4], requests()[4:]
    topic = kafka.produce(kafka.topic(1), [*asked[:3], answered[0]])
    flags = [
        kafka.url(topic),
        "--id-col",
        "request_id",
        "--state",
        "state",
        "--intervals",
        "i.jsonl",
    ]
    with started("run", *flags, "--snapshot-every", 0.1, "--group", topic) as process:
        eventually(lambda: line_count("i.jsonl") == 3 and kafka.committed(topic, topic) == 4)
        process.send_signal(signal.SIGKILL)
        process.wait()
    kafka.produce(topic, [asked[3], *answered[1:]])
    assert cli("run", *flags, "--until-end").status == 0
    settled = [(r["id"], r["y"]) for r in read_jsonl("i.jsonl") if r["y"]]
    assert settled == [("q3", 36), ("q0", 6), ("q2", 26), ("q1", 16)]
