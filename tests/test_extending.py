"""A method, an alarm and a message format are each added by their own file and by being listed."""

import json
import pickle
from pathlib import Path
from types import SimpleNamespace
from urllib.parse import urlencode

import numpy as np
import pytest

from ocp_stream import AdaptiveUP, Bands, _names
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._errors import StreamError
from ocp_stream._reading.merge import Merger
from ocp_stream._reading.reader import Condition
from ocp_stream._service.metrics import Service
from ocp_stream._service.parts import Pulse
from ocp_stream._service.summary import Summary, count
from ocp_stream._structs import float_struct, new_struct
from ocp_stream.alarms import _registry
from ocp_stream.engine._routing import Part
from ocp_stream.evaluation import evaluate
from ocp_stream.methods._method import METHODS
from ocp_stream.records import formats
from ocp_stream.records._batch import Origin
from ocp_stream.records._fields import Layout
from ocp_stream.records._limits import MAX_RECORD_BYTES
from tests.helpers import Fleet, coverage, fingerprint, jsonl, noisy, read_jsonl, residuals
from tests.toys.alarm import ALARM
from tests.toys.format import QueryStrings
from tests.toys.method import Proportional

del METHODS["proportional"]  # Other tests go through every method, so it is listed only here.


@pytest.fixture
def toy_method(monkeypatch):
    monkeypatch.setitem(METHODS, "proportional", Proportional)
    monkeypatch.setattr("ocp_stream.cli._run.METHOD_NAMES", (*_names.METHOD_NAMES, "proportional"))


@pytest.fixture
def toy_format():
    formats.FORMATS.insert(0, QueryStrings)
    yield
    formats.FORMATS.remove(QueryStrings)


def list_toy_alarm(monkeypatch):
    monkeypatch.setattr(_registry, "ALARMS", [ALARM, *_registry.ALARMS])


def skewed(length):
    """Errors that grow with the forecast, and are far larger above it than below."""
    rng = np.random.default_rng(0)
    y_pred = np.exp(rng.uniform(0, 6, length))
    y = y_pred * (0.9 + rng.exponential(0.2, length))
    return [
        {"ts": t, "y": outcome, "y_pred": forecast}
        for t, (outcome, forecast) in enumerate(zip(y.tolist(), y_pred.tolist(), strict=True))
    ]


def bounds(records):
    return [(record["lower"], record["upper"]) for record in records]


def test_an_interval_method_sees_the_forecast_and_the_sign(cli, toy_method):
    records, flags = skewed(6000), ["--state", "state", "--alpha", 0.1]
    first = cli("run", jsonl("in.jsonl", records[:3000]), "--method", "proportional", *flags)
    published = first.records + cli("run", jsonl("in.jsonl", records), *flags).records
    method, alone = Proportional(0.1), []
    for record in records:
        interval = method.predict_one(record["y_pred"])
        alone.append((interval.lower, interval.upper))
        method.learn_one(record["y_pred"], record["y"])
        method = pickle.loads(pickle.dumps(method)) if record["ts"] == 3000 else method
    assert bounds(published) == alone
    assert coverage([r for r in published if r["y_pred"] > 200]) == pytest.approx(0.9, abs=0.03)
    last = published[-1]
    assert last["upper"] - last["y_pred"] > 3 * (last["y_pred"] - last["lower"]) > 0
    following = method.predict_one(last["y_pred"])
    assert last["next_radius"] == pytest.approx(following.width / 2)


def test_an_interval_method_gets_the_lag_levels_and_limits(toy_method):
    bands = Bands(Proportional(), [0.05, 0.3], floor=1.5, ceiling=400)
    given, records, issued = skewed(500), [], []
    for t, record in enumerate(given):
        records.append({"ts": t, "y_pred": record["y_pred"]})
        wide, narrow = bands.predict_levels(record["y_pred"], id=t).values()
        assert 1.5 <= wide.lower <= narrow.lower <= narrow.upper <= wide.upper <= 400
        issued += [(wide.lower, wide.upper), (narrow.lower, narrow.upper)]
        if t >= 7:
            records.append({"ts": t - 7, "y": given[t - 7]["y"]})
            bands.learn_one(0.0, given[t - 7]["y"], id=t - 7)
    fleet = Fleet(bands.clone()).feed(records[:500]).restart().feed(records[500:])
    assert bounds(r for r in fleet.intervals if r["y"] is None) == issued
    assert bands._state["rule"]["longest_lag"] == 7
    assert {
        r["lower"] for r in Fleet(Bands(Proportional(), sides="upper")).feed(given).settled
    } == {None}


def test_an_interval_method_is_evaluated_by_its_bounds(toy_method):
    records = skewed(2000)
    y, y_pred = (np.array([record[name] for record in records]) for name in ("y", "y_pred"))
    ours, default = evaluate(y, y_pred, methods=[Proportional(), AdaptiveUP()]).rows
    lower, upper = np.array(bounds(Fleet(Proportional()).feed(records).intervals)).T
    score = upper - lower + 40 * (np.maximum(lower - y, 0) + np.maximum(y - upper, 0))
    assert ours["interval_score"] == pytest.approx(score[50:].mean())
    assert ours["interval_score"] < 0.6 * default["interval_score"]


def test_a_method_that_gains_a_field_loads_what_was_stored_before(toy_method, monkeypatch):
    records = skewed(200)
    fleet, method = Fleet(Proportional()).feed(records[:100]), Proportional()
    method.learn_one(1.0, 3.0)
    fleet.snapshot()
    before, pickled = Proportional._interval_rule, pickle.dumps(method)

    def with_another_field(self, alphas, sides):
        rule = before(self, alphas, sides)
        old = rule.initial_state
        state = np.dtype([*old.dtype.descr, *float_struct("added").descr])
        return rule._replace(initial_state=new_struct(state, levels=old["levels"], added=7))

    monkeypatch.setattr(Proportional, "_interval_rule", with_another_field)
    upgraded, loaded = Fleet(Proportional()), pickle.loads(pickled)
    upgraded.restore(fleet.stored)
    assert upgraded.feed(records[100:]).intervals == fleet.feed(records[100:]).intervals[100:]
    assert upgraded.engines[0].table.states[0, -1] == loaded._state["rule"]["added"] == 7
    assert loaded.predict_one(5.0) == method.predict_one(5.0)

    upgraded.snapshot()
    pickled = pickle.dumps(loaded)
    monkeypatch.setattr(Proportional, "_interval_rule", before)
    with pytest.raises(ValueError, match=r"rule\.added is from a newer ocp-stream"):
        pickle.loads(pickled)
    with pytest.raises(StreamError, match=r"rule\.added is from a newer ocp-stream"):
        Fleet(Proportional()).restore(upgraded.stored)


def test_an_alarm_joins_state_that_was_made_without_it(cli, monkeypatch):
    errors = [1.0, -2.0, 0.5] * 100 + [40.0, 45.0] * 5 + [3.0] * 8 + [1.0]
    records, flags = residuals(errors, key="a"), ["--state", "state", "--alarms", "a.jsonl"]
    unchanged = Fleet().feed(records)
    first = cli("run", jsonl("in.jsonl", records[:310]), *flags)

    with monkeypatch.context() as patch:
        list_toy_alarm(patch)
        second = cli("run", jsonl("in.jsonl", records[:317]), *flags)
        assert "1 repeating" in second.summary("alarms")
        assert json.loads(cli("state", "state").out)["open_alarms"]["repeating"] == 1
        (shown,) = json.loads(cli("state", "state", "--key", "a").out)["horizons"]
        assert {"repeating", "jump"} <= set(shown["open_alarms"])
        third = cli("run", jsonl("in.jsonl", records), *flags)
    assert first.records + second.records + third.records == unchanged.intervals
    raised, cleared = [alarm for alarm in read_jsonl("a.jsonl") if alarm["kind"] == "repeating"]
    assert (raised["seq"], raised["since"], raised["message"]) == (315, 310, "It has stayed at 3.")
    assert (cleared["seq"], cleared["state"]) == (318, "cleared")
    others = [alarm for alarm in read_jsonl("a.jsonl") if alarm["kind"] != "repeating"]
    assert others == unchanged.alarms != []

    before = fingerprint("state")
    assert "repeating is from a newer ocp-stream" in cli("run", "in.jsonl", *flags).refusal()
    assert fingerprint("state") == before


def test_an_alarm_is_reset_with_its_series(cli, monkeypatch):
    list_toy_alarm(monkeypatch)
    flags = ["--state", "state", "--alarms", "a.jsonl"]
    cli("run", jsonl("in.jsonl", residuals([3.0] * 5, key="a")), *flags)
    assert cli("state", "state", "--forget", "a").status == 0
    cli("run", jsonl("in.jsonl", residuals([3.0] * 11, key="a")), *flags)
    assert [(alarm["kind"], alarm["seq"]) for alarm in read_jsonl("a.jsonl")] == [("repeating", 10)]


def test_an_alarm_has_its_metrics(monkeypatch):
    list_toy_alarm(monkeypatch)
    fleet = Fleet()
    summary, (engine,) = Summary(fleet.settings), fleet.engines
    items = [("a", record) for record in residuals([3.0] * 9)]
    result = engine.process(Part(Decoder.of(Layout()).from_items(items, Origin({}))))
    summary.write_batch([count(result, set()), count(engine.sweep(), set())])
    pulse = Pulse(SimpleNamespace(condition=Condition))
    found = {
        sample.name: sample.value
        for family in Service(summary, pulse, stored=False).collect()
        for sample in family.samples
        if sample.labels.get("kind") == "repeating"
    }
    assert found == {"ocp_stream_alarms_raised_total": 1, "ocp_stream_open_alarms": 1}


RECORDS = noisy(300)


def as_messages(records, **renamed):
    """Three records in a query string, and then one in JSON."""
    rows = [{renamed.get(name, name): value for name, value in r.items()} for r in records]
    for start in range(0, len(rows), 4):
        yield ("?" + "|".join(map(urlencode, rows[start : start + 3]))).encode()
        yield json.dumps(rows[start + 3]).encode()


def test_a_format_is_read_from_a_file(cli, toy_format):
    lines = [*as_messages(RECORDS, y="actual", y_pred="forecast")]
    lines += [b"?actual=a&forecast=1|junk", b"?" + b"a" * MAX_RECORD_BYTES]
    flags = ["--state", "state", "--errors", "e.jsonl"]
    Path("in.txt").write_bytes(b"\n".join(lines[:51]) + b"\n")
    first = cli("run", "in.txt", *flags).records
    Path("in.txt").write_bytes(b"\n".join(lines) + b"\n")
    assert first + cli("run", "in.txt", *flags).records == Fleet().feed(RECORDS).intervals
    errors = [(error["position"]["line"], error["reason"]) for error in read_jsonl("e.jsonl")]
    assert errors == [
        (151, "actual must be a number, not 'a'"),
        (151, "bad query field: 'junk'"),
        (152, "the record is longer than 1,048,576 bytes"),
    ]


def test_a_format_is_read_from_a_topic(cli, toy_format, kafka, client):
    messages = [(None, value) for value in as_messages(RECORDS)]
    messages += [(b"gone", None), (b"keyed", b"?residual=1|residual=2")]
    topic = kafka.produce(kafka.topic(), messages, partition=0)
    outcome = cli("run", kafka.url(topic), "--until-end", *client)
    assert outcome.records[:-2] == Fleet().feed(RECORDS).intervals
    assert [(r["key"], r["y"]) for r in outcome.records[-2:]] == [("keyed", 1), ("keyed", 2)]
    assert outcome.summary("empty").startswith("1 ")


def test_a_snapshot_cannot_fall_inside_a_message(toy_format):
    def batch_of(name, *messages):
        origins = [Origin({"topic": name}, "offset")] * len(messages)
        return Decoder.of(Layout()).from_messages(messages, origins, range(len(messages)))

    merger = Merger([])
    merger.unread["ahead"] = batch_of("ahead", b"?ts=1&y=1|ts=9&y=1", b"?ts=10&y=1")
    merger.unread["behind"] = batch_of("behind", b"?ts=5&y=1")
    assert merger._release({"behind"}).raw_ts == ["1", "5", "9"]
    assert merger.unread["ahead"].values["number"].tolist() == [1]
