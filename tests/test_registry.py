"""Avro, Protobuf and JSON Schema, from confluent-kafka's serializers and a real registry."""

import decimal
import io
import json
import logging
import re
import shlex
import signal
import sys
from datetime import UTC, date, datetime, timedelta
from pathlib import Path

import bytewax.operators as op
import fastavro
import msgspec
import pytest
from bytewax.dataflow import Dataflow
from bytewax.testing import TestingSource as ListSource
from bytewax.testing import run_main
from hypothesis import given
from hypothesis import strategies as st

import ocp_stream.operators as ocp
from benchmarks.topics import ask
from deploy.local_kafka import free_port
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._kafka.registry import outputs
from ocp_stream.connectors import KafkaOptions, KafkaSink, Layout, RecordSource
from ocp_stream.records._batch import REJECTED, Origin
from ocp_stream.records._limits import MAX_RECORD_BYTES
from ocp_stream.records._message_keys import KeyNames
from ocp_stream.records._unpack import Parser
from tests.helpers import (
    Fleet,
    by_key,
    eventually,
    finished,
    jsonl,
    line_count,
    read_jsonl,
    started,
)
from tests.registries import FLAT, JSON_SCHEMA, compiled, contexts, gate, logical, record
from tests.shapes import apart, hour, millis, numbers, plain, without

PLAIN = plain()
EXPECTED = Fleet().feed(PLAIN).intervals
MONEY = logical("bytes", "decimal", precision=12, scale=2)
SITE = 'syntax = "proto3"; package plant; message Site { string name = 1; }'
READING = """
syntax = "proto3";
package plant;
import "google/protobuf/timestamp.proto";
import "google/protobuf/wrappers.proto";
import "google/type/date.proto";
import "google/type/datetime.proto";
import "site.proto";
message Sale { string key = 1; google.type.Date ts = 2; int32 y = 3; double y_pred = 4; }
message Outer {
  map<string, double> extra = 1;
  message Reading {
    Site site = 1;
    google.protobuf.Timestamp ts = 2;
    optional double y = 3;
    google.protobuf.DoubleValue y_pred = 4;
    repeated Reading earlier = 5;
    map<int32, Site> others = 6;
  }
}
message Visit { google.type.DateTime ts = 1; int32 y = 2; }
"""


@pytest.fixture(scope="module")
def messages(tmp_path_factory):
    return compiled(tmp_path_factory.mktemp("protobuf"), site=SITE, reading=READING)


@pytest.fixture
def run(cli, kafka, registry):
    def call(sent, *flags, url=registry.url):
        pairs = [own if isinstance(own, tuple) else (None, own) for own in sent]
        topic = kafka.produce(kafka.topic(1), pairs, partition=0)
        named = ["--schema-registry", url] if url else []
        return cli("run", kafka.url(topic), "--until-end", *named, *flags)

    return call


@pytest.fixture(scope="module")
def framed(registry):
    return KafkaOptions(schema_registry=registry.url)._framed.of_topic("demand")[1]


def decoded(framed, *values):
    framed.fetch(values)
    origins = [Origin({})] * len(values)
    return Decoder.of(Layout(), Parser(framed)).from_messages(values, origins, range(len(values)))


def reading(messages, own):
    site, ts = {"name": own["key"]}, datetime.fromisoformat(own["ts"])
    y_pred = {"value": own["y_pred"]} if "y_pred" in own else None
    return messages.Outer.Reading(site=site, ts=ts, y=own.get("y"), y_pred=y_pred)


def avro_message(schema_id, schema, value):
    body = io.BytesIO()
    fastavro.schemaless_writer(body, schema, value)
    return b"\0" + schema_id.to_bytes(4) + body.getvalue()


def test_one_id_in_two_contexts_means_each_topics_own_schema(cli, kafka):
    """So it does in their keys and references, and in the key of the output."""
    topics, output, subjects = [kafka.topic(1), kafka.topic(1)], kafka.topic(1), {}
    keys = [record("Key", site="string"), record("Key", unused="null", place="string")]
    for topic, context, key, site, order in zip(
        topics, ["", ":.staging:"], keys, ["oven", "kiln"], [1, -1], strict=True
    ):
        row = record(
            "Row", **dict([("ts", "string"), *[("y", "double"), ("y_pred", "double")][::order]])
        )
        subjects[f"{context}{topic}-value"] = 1, record(after="Row"), [("Row", "row")]
        subjects |= {f"{context}row": (2, row, []), f"{context}{topic}-key": (3, key, [])}
        raw = avro_message(3, key, {"site": site, "place": site})
        rows = [{"after": own} for own in PLAIN if own["key"] == site]
        kafka.produce(topic, [(raw, avro_message(1, record(after=row), own)) for own in rows])
    with contexts(subjects) as url:
        flags = [*map(kafka.url, topics), "--schema-registry", url, "--y-col", "after.y"]
        assert by_key(cli("run", *flags, "--until-end").records) == by_key(EXPECTED)
        assert re.search(
            rf"'kiln' .* {PLAIN[1]['y_pred']} +{PLAIN[1]['y']}", cli("peek", *flags).out
        )
        written = ["--intervals", kafka.url(output), "--format", "avro", "--until-end"]
        assert cli("run", *flags[1:], *written).status == 0
    schema_id, schema, _ = subjects[f"{output}-key"]
    assert schema == keys[1]
    assert {own.key() for own in kafka.messages(output)} == {
        avro_message(schema_id, schema, {"place": "kiln"})
    }


@pytest.mark.parametrize("kind", ["avro", "protobuf"])
def test_the_key_of_an_avro_output_is_registered(run, kafka, registry, messages, kind):
    output, site = kafka.topic(1), type(messages.Outer.Reading().site)
    if kind == "avro":
        key = registry.avro(record(name="string"))({"name": "oven"})
    else:
        key = registry.protobuf(site)(site(name="oven"))
    sent = [(key, json.dumps(without(own, "key"))) for own in PLAIN[::2]]
    assert run(sent, "--intervals", kafka.url(output), "--format", "avro").status == 0
    assert {own.key() for own in kafka.messages(output)} == {key}
    assert registry.client.get_latest_version(f"{output}-key").schema_id == int.from_bytes(key[:5])


def test_the_command_gives_avro_the_time_that_a_format_gives(run, kafka, registry):
    topic, sent = kafka.topic(1), [json.dumps({"ts": 20_240, "residual": 1})]
    run(sent, "--time-format", "days", "--intervals", kafka.url(topic), "--format", "avro")
    (own,) = registry.read(kafka.messages(topic))
    assert own["time"] == datetime(2025, 6, 1, tzinfo=UTC)


def test_avro_has_the_time_that_a_format_gives(kafka, registry):
    flow, topic, layout = Dataflow("avro"), kafka.topic(1), Layout(time_format="days")
    source = RecordSource(jsonl("in", [{"ts": 20_240, "residual": 1}]), layout=layout)
    out = ocp.calibrate_batches("ocp", op.input("in", flow, source))
    options = KafkaOptions(schema_registry=registry.url)
    op.output("out", out.intervals, KafkaSink(kafka.url(topic), options, "avro", layout))
    run_main(flow)
    (own,) = registry.read(kafka.messages(topic))
    assert (own["ts"], own["time"]) == ("20240", datetime(2025, 6, 1, tzinfo=UTC))


@pytest.mark.parametrize(
    ("unit", "ticks"), [("millis", 10**3), ("micros", 10**6), ("nanos", 10**9)]
)
def test_a_local_timestamp_has_no_zone(framed, registry, unit, ticks):
    frame = registry.frame(record(ts=logical("long", f"local-timestamp-{unit}"), y="int"))
    body = avro_message(1, record(ts="long", y="int"), {"ts": 1_746_493_200 * ticks, "y": 1})[5:]
    assert decoded(framed, frame + body).raw_ts == ["2025-05-06T01:00:00"]


def test_a_protobuf_date_time_is_iso_text(framed, registry, messages):
    day, write = {"year": 2025, "month": 5, "day": 6, "hours": 7}, registry.protobuf(messages.Visit)
    zones = [{}, {"utc_offset": {"seconds": -9000}}, {"time_zone": {"id": "Europe/Paris"}}]
    zones += [{"utc_offset": {}, "nanos": 5 * 10**8}, {"time_zone": {"id": "Nowhere"}}]
    batch = decoded(framed, *(write(messages.Visit(ts=day | zone, y=1)) for zone in zones))
    ends = ["", "-02:30", "+02:00", ".500000Z"]
    assert batch.raw_ts[:4] == [f"2025-05-06T07:00:00{end}" for end in ends]
    assert batch.values["status"].tolist() == [0, 0, 0, 0, REJECTED]


def test_the_indexes_of_a_schema_in_text_count_declared_messages(framed, registry):
    """As Java's serializer counts them."""
    text = """syntax = "proto3"; message Outer {
        map<string, double> extra = 1;
        message First { int32 y = 1; int32 ts = 2; }
        message Second { int32 y_pred = 1; int32 ts = 2; }
    }"""
    frame, body = registry.frame(text, "PROTOBUF"), b"\x08\x07\x10\x01"
    values = decoded(framed, frame + b"\4\0\0" + body, frame + b"\4\0\2" + body).values
    assert (values["y"][0], values["y_pred"][1]) == (7, 7)


def sales(registry, messages, rows):
    """Messages with plain proto3 fields, from a day, an outcome and a forecast."""
    write = registry.protobuf(messages.Sale)
    days = [date(2025, 1, 1) + timedelta(days=row[0]) for row in rows]
    times = [{"year": day.year, "month": day.month, "day": day.day} for day in days]
    pairs = zip(times, rows, strict=True)
    return [
        write(messages.Sale(key="a", ts=ts, y=y, y_pred=y_pred)) for ts, (_, y, y_pred) in pairs
    ]


UPDATED = [(day, y, 5.5) for day in range(9) for y in (None, 1 + day)]


@pytest.mark.parametrize(
    "rows",
    [
        UPDATED,
        [*((day, 4, 5.5) for day in range(-50, 0)), *UPDATED],
        [row for day in range(9) for row in ((day, None, 5.5), (day, 4, None))],
        [(day, None, 5.5) for day in range(200)],
        [(-1, 4, 5.5), *((30_000 + day, None, 5.5) for day in range(3))],
    ],
    ids=["updated", "after a snapshot", "in turns", "only forecasts", "still to come"],
)
def test_a_plain_outcome_that_comes_apart_from_its_forecast_is_refused(
    run, registry, messages, rows
):
    outcome = run(sales(registry, messages, rows))
    assert "optional.for.nullables" in outcome.refusal() and not outcome.out


def test_plain_zeros_beside_a_topic_of_outcomes_are_refused(cli, kafka, registry, messages):
    forecasts = [(None, own) for own in sales(registry, messages, UPDATED[::2])]
    outcomes = [{"key": "a", "ts": "2025-01-01", "y": 3}]
    urls = [kafka.url(kafka.produce(kafka.topic(1), own)) for own in (forecasts, outcomes)]
    outcome = cli("run", *urls, "--until-end", *registry.flags)
    assert "optional.for.nullables" in outcome.refusal()


def test_missing_says_what_a_plain_zero_is(run, registry, messages):
    records = run(sales(registry, messages, UPDATED), "--missing", 0).records
    assert [own["y"] for own in records] == [y for _, y, _ in UPDATED]
    day = {"year": 2025, "month": 5, "day": 6}
    sent = [json.dumps({"ts": "2025-05-06T00:00:00", "y_pred": 2})]
    sent.append(registry.protobuf(messages.Visit)(messages.Visit(ts=day, y=0)))
    assert "optional.for.nullables" in run(sent).refusal()
    assert run(sent, "--missing", "null").records[-1]["y"] == 0


def test_paired_plain_messages_keep_their_true_zeros(run, registry, messages):
    rows = [(day, 3 * (day % 5 == 4), day % 2 / 2) for day in range(300)]
    rows.insert(101, (100, 2, 0.5))  # One 0 is corrected.
    assert [own["y"] for own in run(sales(registry, messages, rows)).records] == [
        r[1] for r in rows
    ]


def test_schemas_and_formats_may_change_midway(run, registry, client):
    typed = record(
        key="string",
        ts=logical("long", "timestamp-micros"),
        y=["null", MONEY],
        y_pred="double",
        note="int",
    )
    old, new, checked = registry.avro(FLAT), registry.avro(typed), registry.json({"type": "object"})

    def with_types(own):
        ts, y = datetime.fromisoformat(own["ts"]), decimal.Decimal(str(own["y"]))
        return new(own | {"ts": ts, "y": y, "note": 1})

    writers = [old, with_types, checked, json.dumps] * 2
    sent = [write(own) for write, own in zip(writers, PLAIN, strict=True)]
    assert run(sent, *client).records == EXPECTED


def test_a_field_that_comes_with_a_new_schema_is_found(run, registry):
    old = registry.avro(record(sku="string", ds="long", forecast="double"))
    new = registry.avro(record(sku="string", ds="long", forecast="double", actual="double"))
    rows = [{"sku": "a", "ds": t, "forecast": 5.0, "actual": 6.0} for t in range(301)]
    assert run([*map(old, rows[:300]), new(rows[300])]).records[-1]["y"] == 6


def test_avro_references_and_debezium_types(run, registry):
    site = record("Site", name="string") | {"namespace": "plant"}
    inner = registry.refer("plant.Site", json.dumps(site))
    day = {"type": "int", "connect.name": "io.debezium.time.Date"}
    scaled = record("Scaled", scale="int", value="bytes")
    scaled["connect.name"] = "io.debezium.data.VariableScaleDecimal"
    row = record("Row", site="Site", day=day, tons=["null", scaled], planned=MONEY)
    outer = registry.refer(
        "plant.Row", json.dumps(row | {"namespace": "plant"}), references=[inner]
    )
    event = record(
        before=["null", "plant.Row"], after=["null", "plant.Row"], owner="plant.Site", op="string"
    )
    write = registry.avro(event, [outer, inner])
    after = {"site": {"name": "oven"}, "day": 20_214, "planned": decimal.Decimal("-1.50")}
    after["tons"] = {"scale": 3, "value": (-1234).to_bytes(2, signed=True)}
    sent = [
        write({"before": None, "after": after, "owner": {"name": "x"}, "op": "c"}),
        write({"before": after, "after": None, "owner": {"name": "x"}, "op": "d"}),
    ]
    flags = (
        "--key-col after.site.name --time-col after.day --y-col after.tons --pred-col after.planned"
    )
    (own,) = run(sent, *flags.split()).records
    assert (own["key"], own["ts"], own["y"], own["y_pred"]) == ("oven", "2025-05-06", -1.234, -1.5)


def test_a_union_of_events_and_a_date_that_is_out_of_range(framed, registry):
    forecast = record(
        "Forecast", ts=logical("int", "date"), y_pred="float", until=logical("int", "date")
    )
    outcome = record("Outcome", ts=logical("long", "timestamp-millis"), y="long")
    write = registry.avro([forecast, outcome])
    first = write({"ts": date(2025, 5, 6), "y_pred": 2.5, "until": 2**31 - 1})
    batch = decoded(framed, first, write({"ts": millis(hour(0)), "y": 3}))
    assert batch.raw_ts == ["2025-05-06", hour(0)] and not batch.values["status"].any()


def test_protobuf(run, registry, messages, client):
    write = registry.protobuf(messages.Outer.Reading)
    outcome = run(
        [write(reading(messages, r)) for r in apart(PLAIN)], "--key-col", "site.name", *client
    )
    assert outcome.records == Fleet().feed(apart(PLAIN)).intervals


def test_a_plain_protobuf_number_that_is_absent_is_0(run, registry, messages):
    sale = messages.Sale(ts={"year": 2025, "month": 5, "day": 6}, y=0, y_pred=0.5)
    (own,) = run([(b"bolt", registry.protobuf(messages.Sale)(sale))]).records
    assert (own["key"], own["ts"], own["y"]) == ("bolt", "2025-05-06", 0)


def test_a_protobuf_schema_that_was_registered_as_text(run, registry, messages):
    """Here with indexes that count the entries of a map, as Python's serializer writes them."""
    frame = registry.frame(READING, "PROTOBUF", [registry.refer("site.proto", SITE, "PROTOBUF")])
    write = registry.protobuf(messages.Outer.Reading)
    sent = [frame + write(reading(messages, own))[5:] for own in PLAIN]
    assert run(sent, "--key-col", "site.name").records == EXPECTED


def test_json_schema_with_the_types_of_connect(framed, registry):
    day = {"type": "integer", "title": "org.apache.kafka.connect.data.Date"}
    properties = {"ts": {"oneOf": [{"type": "null"}, {"$ref": "#/definitions/day"}]}}
    write = registry.json({"type": "object", "properties": properties, "definitions": {"day": day}})
    assert decoded(framed, write({"ts": 20_214, "y": 1})).raw_ts == ["2025-05-06"]


def test_framed_keys_name_one_series_and_keep_their_bytes(run, kafka, registry, messages, client):
    writers = [
        registry.avro({"type": "string"}),
        lambda key: registry.avro(record(site="string", part=["null", "int"]))(
            {"site": key, "part": None}
        ),
        lambda key: registry.protobuf(type(messages.Outer.Reading().site))(
            reading(messages, PLAIN[0] | {"key": key}).site
        ),
        registry.json({"type": "string"}),
    ]
    keys, output = [writers[i // 2](own["key"]) for i, own in enumerate(PLAIN)], kafka.topic(1)
    sent = [(key, json.dumps(without(own, "key"))) for key, own in zip(keys, PLAIN, strict=True)]
    assert run(sent, "--intervals", kafka.url(output), *client).status == 0
    assert kafka.records(output) == EXPECTED
    assert [own.key() for own in kafka.messages(output)] == keys
    assert "pass --schema-registry" in run(sent, url=None).err


def test_an_alarm_long_after_a_restart_has_the_bytes_of_its_key():
    (key,) = KeyNames()([(200).to_bytes(8)])
    fleet = Fleet(stale_after=5)
    batch = Decoder.of(Layout()).from_messages([b'{"residual":1}'], [Origin({})], [0], [key])
    (alarm,) = fleet.take(batch).restart().wait(10).alarms
    assert (alarm["key"], alarm["key"].raw) == ("200", key.raw)


def test_without_the_flag_a_line_names_it(run, registry, messages):
    for value in (
        registry.avro(FLAT)(PLAIN[0]),
        registry.json({"type": "object"})(PLAIN[0]),
        registry.protobuf(messages.Sale)(messages.Sale(y=1)),
    ):
        outcome = run([value], url=None)
        assert outcome.status == 1 and "pass --schema-registry URL" in outcome.err


def test_each_bad_message_is_one_error_record(run, registry, messages):
    good, unknown = list(map(registry.avro(FLAT), PLAIN)), b"\0\0\1\0\0"
    sale = registry.protobuf(messages.Sale)(messages.Sale(y_pred=1.5))
    keyless = json.dumps(without(PLAIN[0], "key"))
    bad = [
        unknown + good[0][5:],
        good[0][:-3],
        good[0] + b"\1",
        b"\0\0",
        sale[:-2],
        sale[:5] + b"\2\x7e",
    ]
    outcome = run([*good[:4], *bad, (unknown + b"\2a", keyless), *good[4:]], "--errors", "e.jsonl")
    assert outcome.records == EXPECTED
    reasons = ["no schema with the id 65536", "cut off", "1 bytes are left", "zero byte", "cut off"]
    reasons += ["no message at the index", "key cannot be read"]
    errors = read_jsonl("e.jsonl")
    assert [error["position"]["offset"] for error in errors] == list(range(4, 11))
    assert all(reason in error["reason"] for reason, error in zip(reasons, errors, strict=True))


def test_the_limits_hold_for_every_format(framed, registry, messages):
    chain = registry.frame(record("Link", next=["null", "Link"], residual="int"))
    nothing = registry.frame(record(items={"type": "array", "items": record("Nothing")}))
    nested = b""
    for _ in range(2000):
        size = len(nested)
        nested = b"\x2a" + bytes([size & 127 | 128, size >> 7]) + nested
    sent = {
        chain + b"\2" * 400_000 + b"\0" + b"\2" * 400_001: "nested too deeply",
        chain + b"\0" * MAX_RECORD_BYTES: "longer than",
        nothing + b"\xfe" * 8 + b"\x7f": "nothing bounds",
        registry.protobuf(messages.Outer.Reading)(messages.Outer.Reading()) + nested: "too deeply",
        registry.frame(JSON_SCHEMA, "JSON") + b"[" * 100_000: "nested too deeply",
        registry.frame(record(y=MONEY)) + b"\x80\x80\x40" + b"\1" * 2**19: "must be a number",
    }
    batch = decoded(framed, *sent, chain + b"\2\0\4\6")
    assert [
        own in rejection.reason
        for own, rejection in zip(sent.values(), batch.payloads, strict=False)
    ] == [True] * 6
    assert batch.values["y"][-1] == 3


@pytest.fixture(scope="module")
def examples(registry, messages):
    rich = record(
        key=["null", "string"],
        ts=logical("long", "timestamp-millis"),
        y=["null", MONEY],
        y_pred={"type": "array", "items": "double"},
        tags={"type": "map", "values": {"type": "enum", "name": "E", "symbols": ["A", "B"]}},
    )
    own = {"key": "a", "ts": 5, "y": decimal.Decimal("1.00"), "y_pred": [1.0], "tags": {"a": "A"}}
    return [
        registry.avro(rich)(own),
        registry.protobuf(messages.Outer.Reading)(reading(messages, PLAIN[0])),
        registry.json({"type": "object"})(PLAIN[0]),
    ]


@pytest.mark.parametrize("kind", range(3), ids=["avro", "protobuf", "json"])
@given(
    st.lists(st.tuples(st.integers(5, 60), st.binary(max_size=12), st.integers(0, 60)), min_size=1)
)
def test_arbitrary_bytes_give_a_record_or_a_reason(framed, examples, kind, changes):
    good = examples[kind]
    values = [good[:at] + junk + good[at + cut :] for at, junk, cut in changes]
    batch = decoded(framed, *values, good)
    assert set(batch.values["number"]) == set(range(len(values) + 1))
    assert batch.values["status"][-1] != REJECTED
    alone = [decoded(framed, value) for value in (*values, good)]
    assert batch.payloads == [payload for own in alone for payload in own.payloads]
    assert all(isinstance(name, str) for name in KeyNames(framed)(values))


def test_a_registry_that_is_down_stops_the_run_and_loses_nothing(cli, kafka, registry):
    values = [*map(json.dumps, PLAIN[:2]), *map(registry.avro(FLAT), PLAIN[2:])]
    topic = kafka.produce(kafka.topic(1), [(None, value) for value in values])
    flags = [kafka.url(topic), "--until-end", "--state", "state", "--intervals", "i.jsonl"]
    flags += ["--errors", "e.jsonl", "--kafka-timeout", "0.6s", "--schema-registry"]
    with gate(registry.url) as failing:
        failing.status = 503
        for url in (failing.url, f"http://127.0.0.1:{free_port()}"):
            outcome = cli("run", *flags, url)
            assert "has been unreachable" in outcome.refusal() and "waiting for it" in outcome.err
    assert "no such path" in cli("run", *flags, f"{registry.url}/wrong").refusal()
    assert cli("run", *flags, registry.url).status == 0
    assert read_jsonl("i.jsonl") == EXPECTED and read_jsonl("e.jsonl") == []


def test_a_service_waits_for_the_registry_and_still_hears_signals(kafka, registry):
    topic = kafka.produce(kafka.topic(1), [(None, own) for own in map(registry.avro(FLAT), PLAIN)])
    later = registry.avro(FLAT | {"name": "Later"})(plain(5)[-1])
    with gate(registry.url) as door:
        door.status = 500
        flags = ["--schema-registry", door.url, "--intervals", "i.jsonl"]
        with started("run", kafka.url(topic), *flags) as process:
            assert any("waiting for it" in line for line in process.stderr)
            door.status = None
            eventually(lambda: line_count("i.jsonl") == 8)
            door.status = 500
            kafka.produce(topic, [(None, later)])
            assert any("waiting for it" in line for line in process.stderr)
            process.send_signal(signal.SIGTERM)
            assert finished(process).status == 0
    assert read_jsonl("i.jsonl") == EXPECTED


def test_a_password_and_tls(run, real_kafka, registry, client):
    broker, sent, secret = real_kafka.broker, list(map(registry.avro(FLAT), PLAIN)), "s3cr:et-word"

    def attempt(*lines):
        Path("client.properties").write_text("\n".join(lines))
        flags = ["--kafka-config", "client.properties", "--state", "state", "--log-level", "debug"]
        outcome = run(sent, *flags, *client, url=door.url)
        assert "et-word" not in outcome.err
        return outcome

    trust = f"schema.registry.ssl.ca.location={broker.certificate}"
    login = f"basic.auth.credentials.source=USER_INFO\nbasic.auth.user.info=app:{secret}"
    with gate(registry.url, f"app:{secret}", broker.folder / "store.pem") as door:
        assert "ssl.ca.location" in attempt(login).refusal()
        assert "authentication failed" in attempt(trust, f"{login}!").refusal()
        assert "schema.regis" not in attempt(trust, login, "schema.registry.colour=red").refusal()
        assert attempt(trust, login, "schema.registry.url=http://unused").records == EXPECTED
    logging.getLogger("kafka").setLevel(logging.CRITICAL + 1)
    assert not [path for path in Path("state").iterdir() if b"et-word" in path.read_bytes()]


def test_wrong_usage(cli, monkeypatch):
    topic, url = "kafka://127.0.0.1:1/t", "http://127.0.0.1:1"
    refusal = cli("run", topic, "--schema-registry", "http://me:word@127.0.0.1:1").refusal(2)
    assert "properties file" in refusal and "word" not in refusal
    assert "http://host" in cli("run", topic, "--schema-registry", "127.0.0.1:1").refusal(2)
    assert "no effect" in cli("run", "in.jsonl", "--schema-registry", url).refusal(2)
    assert "only a topic" in cli("run", topic, "--format", "avro").refusal(2)
    assert "--schema-registry" in cli("run", "in", "--format", "avro", "--alarms", topic).refusal(2)
    monkeypatch.setitem(sys.modules, "ocp_stream._kafka.registry.framed", None)
    assert "pip install '.[registry]'" in cli("run", topic, "--schema-registry", url).refusal()


def test_every_output_as_avro(run, kafka, registry, client):
    records = [own | {"id": i} for i, own in enumerate(plain(120, ["oven"]))]
    records += [
        own | {"ts": hour(120 + i), "y": 900.0 + i, "id": None} for i, own in enumerate(records[:9])
    ]
    records += [
        {"key": "oven", "y": "x"},
        *({"key": "oven", "ts": 7, "id": n, "y_pred": 1} for n in "ab"),
    ]
    sent, flags = list(map(json.dumps, records)), ["--id-col", "id", "--max-pending", 1]
    topics = {
        name: kafka.topic(1) for name in ("intervals", "alarms", "pages", "errors", "expired")
    }
    to_topics = [word for name, own in topics.items() for word in (f"--{name}", kafka.url(own))]
    to_files = [word for name in topics for word in (f"--{name}", f"{name}.jsonl")]
    assert run(sent, *flags, *to_topics, "--format", "avro", *client).status == 0
    assert run(sent, *flags, *to_files).status == 0
    for name, topic in topics.items():
        written, expected = registry.read(kafka.messages(topic)), read_jsonl(f"{name}.jsonl")
        assert len(written) == len(expected) > 0, name
        assert registry.client.get_latest_version(f"{topic}-value")
        for avro, own in zip(written, expected, strict=True):
            as_text = {n: str(own[n]) for n in ("ts", "id") if own.get(n) is not None}
            assert avro | without(own, "position") | as_text == avro
    first, *_, last = registry.read(kafka.messages(topics["intervals"]))
    assert (first["time"], last["time"]) == (datetime.fromisoformat(hour(0)), None)


def test_the_shipped_schemas_have_every_field():
    for kind in outputs._FILES:
        added = [name in kind.__struct_fields__ for name in ("quantiles", "p_value", "groups")]
        shipped = [
            field["name"] for field in json.loads(outputs.schema_text(kind, *added))["fields"]
        ]
        assert [n for n in shipped if n != "time"] == [f.name for f in msgspec.structs.fields(kind)]


def test_quantiles_as_avro_are_a_later_version_of_the_schema(run, kafka, registry):
    sent, topic = list(map(json.dumps, plain(30, ["oven"]))), kafka.topic(1)
    to_topic = ["--intervals", kafka.url(topic), "--format", "avro"]
    assert run(sent, *to_topic).status == run(sent, *to_topic, "--quantiles", ".1,.9").status == 0
    written = registry.read(kafka.messages(topic))
    assert not any("quantiles" in record for record in written[:30])
    expected = [record["quantiles"] for record in run(sent, "--quantiles", ".1,.9").records]
    assert [record["quantiles"] for record in written[30:]] == expected


def test_p_values_as_avro(run, kafka, registry):
    sent, topic = list(map(json.dumps, plain(30, ["oven"]))), kafka.topic(1)
    assert run(sent, "--intervals", kafka.url(topic), "--format", "avro", "--p-values").status == 0
    expected = [record["p_value"] for record in run(sent, "--p-values").records]
    assert [record["p_value"] for record in registry.read(kafka.messages(topic))] == expected


def test_groups_as_avro(run, kafka, registry):
    sent, topic = [json.dumps(own | {"shift": 2}) for own in plain(30, ["oven"])], kafka.topic(1)
    to_topic = "--intervals", kafka.url(topic), "--format", "avro"
    assert run(sent, *to_topic, "--group-col", "shift").status == 0
    assert [own["groups"] for own in registry.read(kafka.messages(topic))] == [{"shift": "2"}] * 30


def test_a_flow_writes_avro(kafka, registry):
    flow, topic = Dataflow("avro"), kafka.topic()
    out = ocp.calibrate("ocp", op.input("in", flow, ListSource([(r["key"], r) for r in PLAIN])))
    options = KafkaOptions(schema_registry=registry.url)
    op.output("out", out.intervals, KafkaSink(kafka.url(topic), options, format="avro"))
    run_main(flow)
    assert numbers(by_key(registry.read(kafka.messages(topic)))) == numbers(by_key(EXPECTED))
    with pytest.raises(ValueError, match="schema_registry"):
        KafkaSink(kafka.url(topic), format="avro")


def test_peek_at_a_topic(cli, real_kafka, registry, client):
    kafka, write = real_kafka, registry.avro(FLAT)
    topic = kafka.produce(kafka.topic(), [(own["key"], write(own)) for own in plain(400)])
    groups, before = kafka.admin.list_consumer_groups, set(Path().iterdir())
    blind = cli("peek", kafka.url(topic), *client)
    assert blind.status == 1 and "--schema-registry" in blind.out and "Confluent" in blind.out
    looked = cli("peek", kafka.url(topic), *registry.flags, *client)
    assert re.search(r"Avro \(schema \d+\)", looked.out) and re.search(
        r"y_pred +numbers", looked.out
    )
    assert set(Path().iterdir()) == before
    if "ocp-stream" in [group.group_id for group in ask(groups).valid]:
        assert kafka.committed(topic, "ocp-stream") == 0
    _, *words = shlex.split(looked.out.splitlines()[-1])
    assert len(cli(*words, "--until-end").records) == 800
    assert "no messages" in cli("peek", kafka.url(kafka.topic()), *client).refusal()
