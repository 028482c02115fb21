"""Paths, lists and envelopes in detail, and what bad ones get."""

import json
import subprocess
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from deploy.local_kafka import CACHE, VERSION, BrokerError, fetch
from ocp_stream._decoding.decoder import Decoder
from ocp_stream.connectors import Layout
from ocp_stream.records._batch import EMPTY, REJECTED, Origin
from ocp_stream.records._fields import FIELDS
from ocp_stream.records._limits import MAX_RECORD_BYTES, MAX_RECORDS_IN_A_MESSAGE
from ocp_stream.records._message_keys import KeyNames
from tests.helpers import Fleet, jsonl, unavailable
from tests.shapes import change_events, envelope, hour, plain, without
from tests.test_topic_fields import Topic


def decoded(*messages, **columns):
    values = [m if isinstance(m, bytes) else json.dumps(m).encode() for m in messages]
    origins = [Origin({})] * len(values)
    return Decoder.of(Layout(columns)).from_messages(values, origins, range(len(values)))


def read(*messages, **columns):
    """For each record its reason, None if it is empty, or its key, ts, horizon, y_pred and y."""
    batch = decoded(*messages, **columns)
    values = batch.values
    cells = zip(
        *(np.nan_to_num(values[n], nan=-1).tolist() for n in ("horizon", "y_pred", "y")),
        strict=True,
    )
    return [
        payload.reason if status == REJECTED else None if status == EMPTY else (key, ts, *own)
        for status, payload, key, ts, own in zip(
            values["status"], batch.payloads, batch.keys, batch.raw_ts, cells, strict=True
        )
    ]


@pytest.mark.parametrize(
    "message",
    [
        {"a.b.c": 7},
        {"a": {"b": {"c": 7}}},
        {"a.b": {"c": 7}},
        {"a": {"b.c": 7, "b": {"c": 8}}},
        {"a": [{"b": [{"c": 7}]}]},
    ],
)
def test_a_dot_may_be_part_of_a_name(message):
    assert read(message, y_pred="a.b.c") == [("", None, -1, 7, -1)]


def test_indexes():
    message = {"v": [[1, 2], [3, 4]], "m": {"0": 5}}
    assert read(message, y_pred="v.1.0", y="v.-1.-1") == [("", None, -1, 3, 4)]
    assert read(message, y_pred="m.0", y="v.2.0") == [("", None, -1, 5, -1)]


def test_lists_within_lists_share_what_is_outside_them():
    days = [{"ts": 1, "p": 10}, {"ts": 2, "p": 20}]
    message = {"town": "a", "shops": [{"n": 1, "days": days}, {"n": 2, "days": days[:1]}]}
    columns = {"key": ["town", "shops.n"], "ts": "shops.days.ts", "y_pred": "shops.days.p"}
    assert read(message, {"shops": []}, **columns) == [
        ("a/1", 1, -1, 10, -1),
        ("a/1", 2, -1, 20, -1),
        ("a/2", 1, -1, 10, -1),
        None,
    ]
    assert decoded(message, message, **columns).values["number"].tolist() == [0, 0, 0, 1, 1, 1]


def test_two_lists_are_not_paired_by_order():
    (reason,) = read({"a": [{"v": 1}, {"v": 2}], "b": [{"v": 3}, {"v": 4}]}, y="a.v", y_pred="b.v")
    assert "both a and b" in reason


def test_a_bad_element_spares_the_others():
    first, bad, junk = read([{"residual": 1}, {"residual": "x"}, 7])
    assert first == ("", None, -1, 0, 1) and "must be a number" in bad and "an object" in junk


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        ({"ts": [1, 2], "y_pred": [5, 6], "horizon": 2}, [(1, 1, 5, -1), (2, 2, 6, -1)]),
        ({"ts": [1, 2], "y_pred": [5, 6], "horizon": [0, 4]}, [(1, 0, 5, -1), (2, 4, 6, -1)]),
        ({"ts": [1, 2], "y_pred": [5, 6], "y": [7, None]}, [(1, 1, 5, 7), (2, 2, 6, -1)]),
        ({"ts": [1, 2], "y": [7, 8]}, [(1, -1, -1, 7), (2, -1, -1, 8)]),
        ({"ts": 1, "key": ["a", "b"], "y_pred": [5, 6]}, [(1, -1, 5, -1), (1, -1, 6, -1)]),
        ({"ts": 1, "y_pred": [5]}, [(1, 1, 5, -1)]),
    ],
)
def test_lists_of_values(message, expected):
    assert [own[1:] for own in read(message)] == expected


@pytest.mark.parametrize("shared", [{"ts": 1}, {"y": 3}, {"lower": 1, "upper": 9}, {"horizon": 7}])
def test_one_value_does_not_stand_for_a_whole_path(shared):
    (reason,) = read({"ts": [1, 2], "y_pred": [5, 6]} | shared)
    assert f"{next(iter(shared))} must be a list" in reason


@pytest.mark.parametrize(
    "mark", [{"__DELETED": "true"}, {"__deleted": True}, {"OP": "d", "AFTER": None}]
)
def test_deletes_in_other_spellings(mark):
    kept = {} if "OP" in mark else {"y": 1, "y_pred": 2}
    assert read(kept | mark) == [None]


def test_paths_of_several_models_and_under_other_names():
    message = {"unique_id": "k", "ds": [hour(1), hour(2)], "A": [1.0, 2.0], "B": [3.0, 4.0]}
    topic = Topic(y_pred=["A", "B"])
    topic.read({"unique_id": "k", "ds": hour(0), "A": 1.0, "B": 2.0})
    batch = topic.batch(message)
    assert batch.keys == ["k/A", "k/B"] * 2 and batch.values["horizon"].tolist() == [1, 1, 2, 2]
    batch = Topic().batch({"timestamp": [hour(1), hour(2)], "forecast": [1.0, 2.0]})
    assert batch.raw_ts == [hour(1), hour(2)] and batch.values["y_pred"].tolist() == [1, 2]


def test_fields_beside_a_flagged_one_are_found_but_no_others(cli):
    records = plain()
    nested = [{"row": r, "meta": {"ts": "2001-01-01", "key": "x"}} for r in records]
    outcome = cli("run", jsonl("in.jsonl", nested), "--pred-col", "ROW.Y_PRED")
    assert outcome.records == Fleet().feed(records).intervals and "'row.ts' as ts" in outcome.err
    flat = [without(r, "ts") | {"meta": {"ts": "2001-01-01", "forecast": 3}} for r in records]
    assert {own["ts"] for own in cli("run", jsonl("in.jsonl", flat)).records} == {None}
    twice = [{"row": r, "ts": hour(9)} for r in records]
    assert (
        "--time-col" in cli("run", jsonl("in.jsonl", twice), "--pred-col", "row.y_pred").refusal()
    )


def test_a_path_that_leads_nowhere_is_refused_with_those_that_do(cli):
    refusal = cli(
        "run", jsonl("in.jsonl", [{"a": {"b": 1}, "y": 2}]), "--pred-col", "a.c"
    ).refusal()
    assert "no field 'a.c'" in refusal and "'a.b'" in refusal


def test_a_part_of_the_key_may_first_come_later():
    topic = Topic(key=["site", "tags.oven"])
    assert topic.read(*[{"site": "a", "ts": 1, "y": 2.0}] * 300)[0][0] == "a"
    assert topic.read({"site": "a", "tags": {"oven": 3}, "ts": 1, "y_pred": 2.0})[0][0] == "a/3"


def test_doubts_are_told_when_messages_come_one_at_a_time(caplog):
    topic = Topic()
    for record in plain():
        topic.read(without(record, "key") | {"tags": {"plant": record["key"]}})
    assert caplog.text.count("differ in 'tags.plant'") == 1


def test_a_file_of_batches_resumes_between_its_lines(cli):
    records, flags = plain(20), ["--state", "state"]
    lines = [{"rows": records[i : i + 5]} for i in range(0, 40, 5)]
    flags += ["--y-col", "rows.y", "--pred-col", "rows.y_pred"]
    first = cli("run", jsonl("in.jsonl", lines[:3]), *flags).records
    assert (
        first + cli("run", jsonl("in.jsonl", lines), *flags).records
        == Fleet().feed(records).intervals
    )


def test_debezium_in_an_envelope(cli):
    records = plain(3, ["oven"])
    events = [envelope(event) for _, event in change_events(records)]
    flags = ["--y-col", "after.tons", "--pred-col", "after.expected", "--time-col", "after.due"]
    outcome = cli("run", jsonl("in.jsonl", events), *flags)
    assert [r["y"] for r in outcome.records[1::2]] == [r["y"] for r in records]
    assert outcome.summary("empty").startswith("1 ")


CONVERTER = """
import java.math.BigDecimal;
import java.util.Map;
import org.apache.kafka.connect.data.*;
import org.apache.kafka.connect.json.JsonConverter;

class Convert {
  public static void main(String[] words) {
    JsonConverter converter = new JsonConverter();
    for (int i = 0; i < words.length; i += 4) {
      converter.configure(Map.of("decimal.format", i % 8 == 0 ? "BASE64" : "NUMERIC"), false);
      Schema schema = SchemaBuilder.struct()
        .field("ts", i % 12 == 0 ? Date.SCHEMA : Timestamp.SCHEMA)
        .field("y", Decimal.builder(2).optional().build())
        .field("y_pred", Decimal.schema(5))
        .field("note", Schema.OPTIONAL_STRING_SCHEMA).build();
      Struct row = new Struct(schema)
        .put("ts", new java.util.Date(Long.parseLong(words[i + 1])))
        .put("y", new BigDecimal(words[i + 2]).setScale(2))
        .put("y_pred", new BigDecimal(words[i + 3]).setScale(5));
      byte[] key = converter.fromConnectData("t", Schema.STRING_SCHEMA, words[i]);
      System.out.println(new String(key));
      System.out.println(new String(converter.fromConnectData("t", schema, row)));
    }
  }
}
"""


def test_what_kafka_connect_itself_writes():
    try:
        jars = fetch("connect-json", CACHE / f"ocp-stream-connect-json-{VERSION}")
    except BrokerError as error:
        unavailable(str(error))
    rows = [("oven", 86_400_000 * (d - 2), (-1) ** d * 1.28 * d, 327.68 - 99 * d) for d in range(6)]
    words = [f"{own:.2f}" if isinstance(own, float) else str(own) for row in rows for own in row]
    Path("Convert.java").write_text(CONVERTER)
    command = ["java", "-cp", f"{jars}/*", "Convert.java", *words]
    lines = subprocess.run(command, check=True, capture_output=True).stdout.splitlines()
    assert set(KeyNames()(lines[::2])) == {"oven"}
    batch = decoded(*lines[1::2])
    assert batch.raw_ts[:2] == ["1969-12-30", "1969-12-31T00:00:00Z"]
    found = batch.values[["time", "y", "y_pred"]].tolist()
    assert found == [(ms / 1000, round(y, 2), round(y_pred, 2)) for _, ms, y, y_pred in rows]


@pytest.mark.parametrize(
    "wrap", [lambda text: text, lambda text: json.dumps(text.decode()).encode()]
)
def test_the_limits_hold_inside_wrappers(wrap):
    deep = b'{"y":1,"a":' + b"[" * 100_000 + b"]" * 100_000 + b"}"
    enveloped = b'{"schema":null,"payload":' + deep + b"}"
    for message in (deep, enveloped, b"[" + deep + b"]"):
        assert read(wrap(message), y_pred="a.b") == ["the record is nested too deeply"]
    many = json.dumps({"y_pred": [1] * (MAX_RECORDS_IN_A_MESSAGE + 1)}).encode()
    assert read(wrap(many)) == ["the message has more than 100,000 records"]
    (reason,) = read(wrap(b"[" + b'{"residual":1},' * (MAX_RECORD_BYTES // 15) + b"{}]"))
    assert "longer than" in reason


NAMES = st.sampled_from(
    [*FIELDS, "id", "a", "0", "schema", "payload", "fields", "name", "op", "after"]
)
LEAVES = st.none() | st.booleans() | st.integers() | st.floats() | st.text(max_size=4) | NAMES
VALUES = st.recursive(LEAVES, lambda own: st.lists(own, max_size=3) | st.dictionaries(NAMES, own))
MESSAGES = st.binary(max_size=30) | VALUES.map(lambda value: json.dumps(value).encode())
LAYOUTS = [{}, {"y_pred": "a.y", "key": ["key", "a.0"], "id": "id"}, {"y_pred": ["a", "y_pred"]}]


@given(st.lists(MESSAGES, min_size=1, max_size=6), st.sampled_from(LAYOUTS[:2]))
def test_any_message_is_read_alike_alone_or_with_others(messages, columns):
    together = read(*messages, **columns)
    assert together == [own for message in messages for own in read(message, **columns)]
    assert set(decoded(*messages, **columns).values["number"]) == set(range(len(messages)))


@given(st.lists(st.tuples(MESSAGES, MESSAGES), min_size=1, max_size=4), st.sampled_from(LAYOUTS))
def test_no_message_or_key_stops_a_running_topic(messages, columns):
    topic = Topic(**columns)
    topic.read({"key": "a", "ts": 1, "y": 1.0, "y_pred": 2.0})
    for key, value in messages:
        assert len(topic.batch(value, key=key)) >= 1
