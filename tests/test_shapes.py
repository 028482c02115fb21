"""The JSON that real topics carry. Each shape is read from a file and from a topic alike."""

import json
import re
import shlex
from pathlib import Path

import pytest

from tests.helpers import ROOT, Fleet, read_jsonl
from tests.shapes import (
    CONNECT,
    apart,
    change_events,
    envelope,
    hour,
    millis,
    numbers,
    plain,
    requests,
    telegraf,
    tensors,
    unscaled,
    without,
)

PLAIN, ONE = plain(), plain(6, ["oven"])
DECIMAL = {"type": "bytes", "name": f"{CONNECT}Decimal", "parameters": {"scale": "2"}}
TELEGRAF = (
    "--key-col {0}tags.site --key-col {0}tags.phase --time-col {0}timestamp "
    "--y-col {0}fields.watts --pred-col {0}fields.watts_predicted"
)
DEBEZIUM = "--key-col after.plant --time-col after.due --pred-col after.expected --y-col after.tons"


@pytest.fixture
def topic_of(kafka):
    def url(messages):
        pairs = [own if isinstance(own, tuple) else (None, own) for own in messages]
        encoded = [(key, v if isinstance(v, bytes) else json.dumps(v)) for key, v in pairs]
        return kafka.url(kafka.produce(kafka.topic(1), encoded, partition=0))

    return url


@pytest.fixture
def on_topic(cli, topic_of):
    return lambda messages, flags="": cli("run", topic_of(messages), "--until-end", *flags.split())


def saved(messages):
    values = [own[1] if isinstance(own, tuple) else own for own in messages]
    Path("in.jsonl").write_text("".join(json.dumps(value) + "\n" for value in values))
    return "in.jsonl"


@pytest.fixture(params=["file", "topic"])
def run(request, cli):
    if request.param == "topic":
        return request.getfixturevalue("on_topic")
    return lambda messages, flags="": cli("run", saved(messages), *flags.split())


def judged(outcome):
    return [(r["y_pred"], r["y"]) for r in outcome.records if r["y"] is not None]


def early(outcome):
    """What was logged before the closing summary."""
    return re.split("(?m)^records  ", outcome.err)[0]


AS_PLAIN = {
    "connect-envelope": (
        [envelope(r | {"ts": millis(r["ts"])}, ts={"name": f"{CONNECT}Timestamp"}) for r in PLAIN],
        "",
    ),
    "connect-decimal": (
        [
            envelope(r | {n: unscaled(r[n]) for n in ("y", "y_pred")}, y=DECIMAL, y_pred=DECIMAL)
            for r in PLAIN
        ],
        "",
    ),
    "nested-outcome": (
        [without(r, "y") | {"meter": {"value": r["y"], "unit": "t"}} for r in PLAIN],
        "--y-col meter.value",
    ),
    "telegraf": (list(map(telegraf, PLAIN)), TELEGRAF.format("")),
    "telegraf-batch": (
        [{"metrics": list(map(telegraf, PLAIN[i : i + 2]))} for i in range(0, 8, 2)],
        TELEGRAF.format("metrics."),
    ),
    "array-of-records": ([PLAIN[:3], PLAIN[3:4], PLAIN[4:]], ""),
    "avro-json-unions": (
        [r | {n: {"double": r[n]} for n in ("y", "y_pred")} for r in PLAIN],
        "--y-col y.double --pred-col y_pred.double",
    ),
    "json-in-a-string": (list(map(json.dumps, PLAIN)), ""),
    "series-in-other-field": (
        [without(r, "key", "ts") | {"unique_id": r["key"], "ds": r["ts"]} for r in PLAIN],
        "",
    ),
    "key-of-two-fields": (
        [without(r, "key") | {"town": "Ely", "plant": r["key"]} for r in PLAIN],
        "--key-col town --key-col plant",
    ),
    "key-is-an-object": (
        [(json.dumps(key := {"town": "Ely", "plant": r["key"]}), r | {"key": key}) for r in PLAIN],
        "--key-col key.town --key-col key.plant",
    ),
    "row-key": (
        [(f'{{"id":{i}}}', without(r, "key") | {"plant": r["key"]}) for i, r in enumerate(PLAIN)],
        "--key-col plant",
    ),
}


@pytest.mark.parametrize("shape", AS_PLAIN)
def test_a_shape_gives_the_intervals_of_its_plain_records(run, shape):
    outcome = run(*AS_PLAIN[shape])
    assert numbers(outcome.records) == numbers(Fleet().feed(PLAIN).intervals)
    assert outcome.summary("series") == "2" and outcome.summary("rejected") == "0"
    assert all(own["ts"] is not None for own in outcome.records)
    assert not [
        line for line in early(outcome).splitlines() if not re.search("reading|compil", line)
    ]


SHOWN = [shape for shape in AS_PLAIN if shape != "key-is-an-object"] + ["requests", "tensors"]


@pytest.mark.parametrize(
    ("shape", "where"),
    [(shape, "file") for shape in (*SHOWN, "debezium")]
    + [(shape, "topic") for shape in ("telegraf", "row-key", "debezium", "tensors")],
)
def test_peek_gives_the_command(cli, request, shape, where):
    others = {"debezium": change_events(PLAIN), "requests": requests(), "tensors": tensors()}
    messages = list(others.get(shape) or AS_PLAIN[shape][0])
    send = saved if where == "file" else request.getfixturevalue("topic_of")
    looked = cli("peek", send(messages))
    assert looked.status == 0, looked.err
    _, *words = shlex.split(looked.out.splitlines()[-1])
    outcome = cli(*words, "--until-end")
    if shape in ("requests", "tensors"):
        assert judged(outcome) == [(35, 36), (5, 6), (25, 26), (15, 16)]
        assert outcome.summary("series") == "1"
    else:
        assert numbers(r for r in outcome.records if r["y"]) == numbers(
            Fleet().feed(apart(PLAIN) if shape == "debezium" else PLAIN).settled
        )


@pytest.mark.parametrize(
    ("shape", "told"),
    [
        ("nested-outcome", "no outcome has come.*'meter.value'.*--y-col"),
        ("telegraf", "--y-col.*fields.watts, fields.watts_predicted"),
        ("telegraf-batch", "metrics.fields.watts, metrics.fields.watts_predicted"),
        ("avro-json-unions", "--y-col y.double"),
        ("key-is-an-object", "--key-col key.town --key-col key.plant"),
        ("key-of-two-fields", "differ in 'plant'.*--key-col"),
    ],
)
def test_without_its_flags_a_shape_names_them(run, shape, told):
    assert re.search(told, early(run(AS_PLAIN[shape][0])))


def test_a_decimal_without_its_schema_is_not_guessed(run):
    outcome = run([r | {"y": unscaled(r["y"])} for r in ONE])
    assert outcome.status == 1 and not outcome.out
    assert re.search("Connect decimal.*decimal.handling.mode=double", early(outcome))


def test_change_events(run):
    outcome = run(list(change_events(ONE)), DEBEZIUM)
    assert numbers(outcome.records) == numbers(Fleet().feed(apart(ONE)).intervals)
    assert outcome.summary("empty").startswith("1 ") and outcome.summary("rejected") == "0"


def test_upper_case_with_the_key_outside(on_topic):
    messages = [("oven", {n.upper(): own for n, own in without(r, "key").items()}) for r in ONE]
    assert on_topic(messages).records == Fleet().feed(ONE).intervals


def test_forecast_paths(run):
    def path(first):
        return {"key": "oven", "ts": [hour(first + i) for i in range(3)], "y_pred": [9.0, 8.0, 7.0]}

    known = [{"key": "oven", "ts": hour(i), "y": 8.5} for i in range(4)]
    uneven = path(9) | {"y_pred": [1.0, 2.0]}
    outcome = run([path(1), known[1], path(2), known[2], known[3], uneven], "--errors e.jsonl")
    issued = [(r["ts"], r["horizon"], r["y_pred"]) for r in outcome.records if r["y"] is None]
    assert issued == [(hour(t + h), h + 1, 9.0 - h) for t in (1, 2) for h in range(3)]
    assert len(judged(outcome)) == 5
    assert [e["reason"] for e in read_jsonl("e.jsonl")] == ["y_pred has 2 values, but ts has 3"]


def test_keys_of_rows(on_topic):
    told = early(on_topic(AS_PLAIN["row-key"][0]))
    assert re.search("no key repeats.*--key-col, perhaps 'plant'", told)


def test_windowed_keys(on_topic):
    outcome = on_topic([(b"oven" + millis(r["ts"]).to_bytes(8), without(r, "key")) for r in ONE])
    assert outcome.records == Fleet().feed(ONE).intervals
    assert "time of a window" in early(outcome)


def test_two_model_versions(run):
    messages = []
    for forecast, outcome in zip(apart(ONE)[::2], apart(ONE)[1::2], strict=True):
        messages += [forecast | {"model": "a"}, forecast | {"model": "b", "y_pred": 3.0}, outcome]
    assert "differ in 'model'" in early(run(messages))
    refusal = run(messages, "--key-col key --key-col model").refusal()
    assert "'oven/a' for a forecast and 'oven' for an outcome" in refusal


@pytest.mark.parametrize("same_time", [False, True])
def test_requests(run, same_time):
    outcome = run(requests(same_time), "--id-col request_id")
    assert judged(outcome) == [(35, 36), (5, 6), (25, 26), (15, 16)]
    assert [r["id"] for r in outcome.records] == [f"q{i}" for i in (0, 1, 2, 3, 3, 0, 2, 1)]
    assert outcome.summary("series") == "1"
    assert "--id-col" in early(run(requests(same_time)))


def test_requests_at_times_of_their_own_are_told_of_the_flag(run):
    messages = [own | {"ts": f"2025-05-06T09:{i:02}:00Z"} for i, own in enumerate(requests())]
    assert re.search("'request_id'; --id-col", run(messages).err)


def test_tensors(run):
    outcome = run(list(tensors()), "--key-col model_name --id-col id --pred-col outputs.0.data.0")
    assert judged(outcome) == [(35, 36), (5, 6), (25, 26), (15, 16)]


def test_records_without_a_time_are_not_paired_by_order(run):
    outcome = run([("oven", without(r, "key", "ts")) for r in apart(ONE)])
    assert judged(outcome) == [] and outcome.summary("rejected") == "6"
    assert re.search("ts is missing.*--id-col", early(outcome))


def test_outcomes_that_are_seconds_late(run):
    late = iter([1000, 1400, 2000, 1100, 1700, 1300])
    outcome = run(
        [r | {"ts": millis(r["ts"]) + (next(late) if "y" in r else 0)} for r in apart(ONE)]
    )
    assert "1746489600000 for a forecast and 1746489601000 for an outcome" in outcome.refusal()


def test_days_since_1970(run):
    days = [{"key": "oven", "ts": f"2025-05-0{d + 1}", "y": 4.0, "y_pred": 5.0} for d in range(3)]
    counted = [
        r | {"ts": millis(r["ts"] + "T00:00Z") // 86_400_000} if "y" in r else r
        for r in apart(days)
    ]
    assert re.search(
        "only one side has dates.*'2025-05-01' for a forecast and 202", run(counted).refusal()
    )
    typed = [envelope(r, ts={"name": f"{CONNECT}Date"}) if "y" in r else r for r in counted]
    assert judged(run(typed)) == [(5, 4)] * 3


def test_running_totals(run):
    forecast, total = apart(ONE[:1])
    outcome = run([forecast, total | {"y": 1.0}, total])
    assert judged(outcome) == [(forecast["y_pred"], 1)]
    assert re.search("outcomes differ in value.*The first stand.*running totals", early(outcome))


def test_flattened_change_events(run):
    rows = [r | {"__op": "c", "__deleted": "false"} for r in plain(30, ["oven"])]
    deleted = rows[0] | {"__op": "d", "__deleted": "true"}
    assert len(run([*rows, deleted]).records) == 30
    assert "repeat a series and a time" in early(run([*rows, rows[1] | {"__op": "r"}]))


def test_a_zero_that_is_left_out(run):
    outcome = run([r if i in (2, 5) else without(r, "y") for i, r in enumerate(ONE)])
    assert len(judged(outcome)) == 2
    (line,) = [line for line in early(outcome).splitlines() if "compiling" not in line]
    assert "later times were settled while 4 forecasts wait" in line


def test_nan_for_no_outcome(run):
    outcome = run([ONE[0], ONE[1] | {"y": float("nan")}])
    assert len(outcome.records) == 1 and "send null" in early(outcome)


def test_keys_that_are_numbers(on_topic, kafka):
    names, output = {"oven": 200, "kiln": -(2**40)}, kafka.topic()
    keys = {str(number): number.to_bytes(8, signed=True) for number in names.values()}
    messages = [(keys[str(names[r["key"]])], without(r, "key")) for r in PLAIN]
    assert "is not text" in early(on_topic(messages, f"--intervals {kafka.url(output)}"))
    written = kafka.messages(output)
    assert {json.loads(own.value())["key"]: own.key() for own in written} == keys
    assert len(written) == 8


def test_a_key_is_one_series_however_json_wraps_it(on_topic, kafka):
    wrapped = json.dumps({"schema": {"type": "string", "optional": False}, "payload": "oven"})
    keys, output = [b'"oven"', wrapped.encode(), b"oven"] * 2, kafka.topic(1)
    messages = [(key, without(r, "key")) for key, r in zip(keys, ONE, strict=True)]
    on_topic(messages, f"--intervals {kafka.url(output)}")
    written = sorted(kafka.messages(output), key=lambda own: json.loads(own.value())["seq"])
    assert [json.loads(own.value()) for own in written] == Fleet().feed(ONE).intervals
    assert [own.key() for own in written] == keys


@pytest.mark.parametrize("recipe", ["Kafka Connect and Debezium", "Telegraf", "A model server"])
def test_the_recipes_of_the_manual(cli, topic_of, recipe):
    text = (ROOT / "docs/kafka.md").read_text().split(f"### {recipe}\n")[1].split("\n#")[0]
    *shown, command = re.findall(r"(?s)```\w+\n(.*?)```", text)
    urls = (topic_of(block.encode().splitlines()) for block in shown)
    command = re.sub(r"kafka://\S+", lambda _: next(urls), command.replace("\\\n", ""))
    assert len(judged(cli(*shlex.split(command)[1:], "--until-end"))) == 1
