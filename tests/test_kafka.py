"""One contract for both clients."""

import itertools
import json
import signal
import subprocess
import time
from concurrent.futures import Future
from pathlib import Path

import confluent_kafka as ck
import pytest
from confluent_kafka.admin import AdminClient
from kafka.partitioner import murmur2

from deploy.local_kafka import free_port
from ocp_stream._kafka.confluent import topic_setting
from ocp_stream._kafka.options import Address, KafkaOptions
from tests.brokers import PASSWORD
from tests.helpers import (
    Fleet,
    by_key,
    cluster,
    eventually,
    finished,
    jsonl,
    line_count,
    noisy,
    read_jsonl,
    shrink_merge_buffers,
    started,
)
from tests.test_late import live_walk, mixed_paces
from tests.test_operators import run_flow

RECORDS = noisy(900, keys=30)
EXPECTED = by_key(Fleet().feed(RECORDS).intervals)


def distinct(records):
    """Repeats must be exact, so that dropping them loses nothing."""
    return by_key(map(json.loads, {json.dumps(record) for record in records}))


def test_topic_to_topic_keyed_by_series_with_offsets_committed(cli, kafka, client):
    source, target = kafka.produce(kafka.topic(), RECORDS), kafka.topic()
    flags = ["--until-end", "--intervals", kafka.url(target), "--group", source, *client]
    assert cli("run", kafka.url(source), *flags).summary("records") == "900"
    assert by_key(kafka.records(target)) == EXPECTED
    count = len(kafka.admin.list_topics(target, 10).topics[target].partitions)
    for message in kafka.messages(target):
        assert message.key().decode() == json.loads(message.value())["key"]
        assert message.partition() == (murmur2(message.key()) & 0x7FFFFFFF) % count
    assert not kafka.broker or kafka.committed(source, source) == 900


def test_real_series_give_what_their_file_gives(cli, kafka, client, reference):
    from_file = cli("run", reference / "data/stocks.csv.gz").records
    given = [{name: r[name] for name in ("key", "ts", "y", "y_pred")} for r in from_file]
    outcome = cli("run", kafka.url(kafka.produce(kafka.topic(), given)), "--until-end", *client)
    assert by_key(outcome.records) == by_key(from_file)


def test_bad_messages_and_tombstones(cli, kafka, client):
    values = [b'{"y": 1, "y', b"null", b"[]", b"\xff\xfe", None, b'{"residual": 1}']
    source = kafka.produce(kafka.topic(), [(b"a", value) for value in values], partition=1)
    outcome = cli("run", kafka.url(source), "--until-end", "--errors", "errors.jsonl", *client)
    assert [record["key"] for record in outcome.records] == ["a"]
    positions = [error["position"] for error in read_jsonl("errors.jsonl")]
    assert positions == [{"topic": source, "partition": 1, "offset": i} for i in range(4)]


def test_an_idle_topic_ends_with_a_summary(cli, kafka, client):
    outcome = cli("run", kafka.url(kafka.topic()), "--until-end", *client)
    assert outcome.records == [] and outcome.summary("records") == "0"


def test_an_unreachable_broker_is_one_line(cli, client, monkeypatch):
    monkeypatch.setattr("ocp_stream._kafka.confluent.connection.CONNECT_SECONDS", 0.5)
    monkeypatch.setattr("ocp_stream._kafka.kafka_python.connection.CONNECT_MS", 500)
    address = f"127.0.0.1:{free_port()}"
    assert address in cli("run", f"kafka://{address}/forecasts", *client).refusal()


def test_an_unknown_topic_is_one_line(cli, real_kafka, client):
    url = real_kafka.url("unknown")
    assert "no such topic" in cli("run", url, *client).refusal()
    assert (
        "no such topic"
        in cli("run", jsonl("in.jsonl", RECORDS), "--intervals", url, *client).refusal()
    )


def test_a_question_whose_connection_the_client_drops_is_asked_again(real_kafka, monkeypatch):
    dropped = Future()
    dropped.set_exception(ck.KafkaException(ck.KafkaError(ck.KafkaError._DESTROY_BROKER)))
    address, answers = Address(real_kafka.address, real_kafka.topic(1)), [dropped]

    def describe(*arguments, original=AdminClient.describe_configs, **options):
        return answers.pop() if answers else original(*arguments, **options)

    monkeypatch.setattr(AdminClient, "describe_configs", describe)
    assert topic_setting(address, KafkaOptions(), "cleanup.policy") == "delete" and not answers


def test_codecs_and_transactions(cli, real_kafka, client):
    kafka, source = real_kafka, real_kafka.topic(1)
    for i, codec in enumerate(["gzip", "snappy", "lz4", "zstd"]):
        kafka.produce(
            source,
            RECORDS[200 * i : 200 * i + 200],
            **{"compression.type": codec, "linger.ms": 200},
        )
    producer = ck.Producer(kafka.config | {"transactional.id": source})
    producer.init_transactions(60)
    for records, commit in ((RECORDS[:50], False), (RECORDS[800:], True), (RECORDS[:50], False)):
        producer.begin_transaction()
        for record in records:
            producer.produce(source, json.dumps(record))
        producer.flush()
        (producer.commit_transaction if commit else producer.abort_transaction)(60)
    eventually(lambda: len(kafka.messages(source)) == 900)
    assert by_key(cli("run", kafka.url(source), "--until-end", *client).records) == EXPECTED


def test_a_compacted_topic(cli, real_kafka, client):
    kafka = real_kafka
    source = kafka.topic(
        1, cleanup_policy="compact", segment_ms=100, min_cleanable_dirty_ratio=0.01
    )
    kafka.produce(source, RECORDS)
    for _ in range(2):
        time.sleep(0.3)
        kafka.produce(source, [(b"gone", None)])
    eventually(lambda: len(kafka.messages(source)) < 40)
    records = cli("run", kafka.url(source), "--until-end", *client).records
    assert [record["y"] for record in records] == [record["y"] for record in RECORDS[-30:]]


def test_two_topics_replay_as_they_happened(cli, kafka, client, monkeypatch):
    shrink_merge_buffers(monkeypatch, 15, 200)
    walks = [live_walk(400, [1, 5], key, ord(key)) for key in "abcde"]
    live = [record for moment in zip(*walks, strict=True) for record in moment]
    urls = [
        kafka.url(kafka.produce(kafka.topic(), [r for r in live if n in r]))
        for n in ("y_pred", "y")
    ]
    expected = by_key(Fleet().feed(live).intervals)
    assert by_key(cli("run", *urls, "--until-end", *client).records) == expected
    forecasts = jsonl("forecasts.jsonl", [record for record in live if "y_pred" in record])
    assert by_key(cli("run", forecasts, urls[1], "--until-end", *client).records) == expected


def test_short_topics_replay_alike_whatever_the_pace_and_order_of_series(cli, kafka, client):
    live = mixed_paces()
    topics = [kafka.produce(kafka.topic(), [r for r in live if n in r]) for n in ("y_pred", "y")]
    outcome = cli("run", *map(kafka.url, topics), "--until-end", *client)
    assert by_key(outcome.records) == by_key(Fleet().feed(live).intervals)


def test_a_field_that_a_topic_lacks_is_pointed_out(cli, kafka, client):
    source = kafka.url(kafka.produce(kafka.topic(), RECORDS))
    assert "no field 'shop'" in cli("run", source, "--until-end", "--key-col", "shop", *client).err


def test_a_file_warms_the_state_for_a_topic(cli, kafka, client):
    warming = cli("run", jsonl("in.jsonl", RECORDS[:500]), "--state", "state").records
    source = kafka.url(kafka.produce(kafka.topic(), RECORDS[500:]))
    flags = ["--state", "state", "--until-end", *client]
    assert by_key(warming + cli("run", source, *flags).records) == EXPECTED
    assert cli("run", source, *flags).records == []


@pytest.mark.parametrize("stop", [signal.SIGTERM, signal.SIGINT, signal.SIGKILL])
def test_stopping_and_resuming_with_forecasts_pending(cli, kafka, client, stop):
    live, source, target = live_walk(200, [24], "a"), kafka.topic(), kafka.topic()
    arguments = [
        "run",
        kafka.url(source),
        "--intervals",
        kafka.url(target),
        "--state",
        "state",
        *client,
    ]
    with started(*arguments, "--snapshot-every", "0.2s") as process:
        for part, count in ((live[:100], 76), (live[100:200], 176)):
            kafka.produce(source, part)
            eventually(lambda count=count: len(kafka.messages(target)) == count)
        process.send_signal(stop)
        assert stop == signal.SIGKILL or finished(process).summary("pending").startswith("24 ")
    kafka.produce(source, live[200:])
    assert cli(*arguments, "--until-end").status == 0
    records = kafka.records(target)
    assert (distinct(records) if stop == signal.SIGKILL else records) == Fleet().feed(
        live
    ).intervals


def test_partitions_added_while_running_are_read(real_kafka, client):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), RECORDS[:300])
    with started("run", kafka.url(source), "--intervals", "out.jsonl", *client):
        eventually(lambda: line_count("out.jsonl") == 300)
        kafka.grow(source, 3)
        kafka.produce(source, RECORDS[300:])
        eventually(lambda: line_count("out.jsonl") == 900)
    assert by_key(read_jsonl("out.jsonl")) == EXPECTED


def test_silence_counts_while_listening_but_not_while_stopped(kafka, client):
    source = kafka.produce(kafka.topic(), RECORDS[:2])
    arguments = ["run", kafka.url(source), "--state", "state", "--stale-after", "4s", *client]
    arguments += ["--intervals", "out.jsonl", "--alarms", "alarms.jsonl"]
    with started(*arguments) as process:
        eventually(lambda: line_count("out.jsonl") == 2)
        process.terminate()
        assert finished(process).status == 0
    time.sleep(5)

    def has_alarm_after_a_record():
        time.sleep(0.5)  # Hundreds of like records would raise an alarm of their own.
        return kafka.produce(source, RECORDS[:1]) and line_count("alarms.jsonl")

    with started(*arguments):
        eventually(has_alarm_after_a_record)
    assert [(a["key"], a["kind"]) for a in read_jsonl("alarms.jsonl")] == [("k1", "stale")]


def test_an_expired_offset_needs_a_flag(cli, real_kafka, client):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), RECORDS[:100])
    arguments = ["run", kafka.url(source), "--state", "state", "--until-end", *client]
    assert len(cli(*arguments).records) == 100
    kafka.produce(source, RECORDS[100:])
    kafka.expire(source, 250)
    line = cli(*arguments).refusal()
    assert "partition 0: offsets 100 to 249 (150 records)" in line and "--accept-gaps" in line
    assert len(cli(*arguments, "--accept-gaps").records) == 650


@pytest.mark.parametrize("cause", ["authoriz", "large"])
def test_a_refused_write_stops_the_run_and_loses_nothing(cli, real_kafka, client, cause):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(), RECORDS)
    target = (
        kafka.topic(max_message_bytes=100)
        if cause == "large"
        else kafka.allow_only("TOPIC", kafka.topic(), "READ")
    )
    arguments = ["run", kafka.url(source), "--state", "state", "--until-end", *client]
    failed = cli(
        *arguments,
        "--intervals",
        kafka.url(target),
        "--snapshot-every",
        "0.01s",
        "--kafka-timeout",
        "20s",
    )
    assert cause in failed.refusal().lower()
    assert by_key(cli(*arguments).records) == EXPECTED


def test_a_full_producer_queue_only_slows_the_run(cli, kafka):
    Path("small.properties").write_text("queue.buffering.max.messages=20\n")
    target, flags = (
        kafka.topic(),
        ["--kafka-client", "confluent", "--kafka-config", "small.properties"],
    )
    assert (
        cli("run", jsonl("in.jsonl", RECORDS), "--intervals", kafka.url(target), *flags).status == 0
    )
    assert by_key(kafka.records(target)) == EXPECTED


@pytest.mark.parametrize("mechanism", ["PLAIN", "SCRAM-SHA-256"])
def test_sasl_over_tls_keeps_its_secret(cli, real_kafka, client, mechanism):
    kafka, source, target = (
        real_kafka,
        real_kafka.produce(real_kafka.topic(), RECORDS),
        real_kafka.topic(),
    )

    def attempt(password):
        login = f'sasl.jaas.config=Module required \\\n  username="app" password="{password}";'
        if mechanism == "PLAIN":
            login = f"sasl.username=app\nsasl.password = {password}"
        Path("client.properties").write_text(
            f"# A comment\nsecurity.protocol=SASL_SSL\nsasl.mechanism={mechanism}\n{login}\n"
            f"ssl.ca.location={kafka.broker.certificate}\n"
        )
        urls = [f"kafka://{kafka.broker.secure_address}/{topic}" for topic in (source, target)]
        flags = ["--kafka-config", "client.properties", "--log-level", "debug", "--state", "state"]
        outcome = cli("run", urls[0], "--intervals", urls[1], "--until-end", *flags, *client)
        assert password not in outcome.err
        return outcome

    assert "authentication" in attempt("a-wrong-password").refusal().lower()
    assert attempt(PASSWORD).status == 0 and by_key(kafka.records(target)) == EXPECTED
    assert all(PASSWORD.encode() not in path.read_bytes() for path in Path("state").iterdir())


def test_two_processes_give_the_intervals_of_one(real_kafka, client):
    kafka, records = real_kafka, noisy(15_000, keys=50)
    source, target = kafka.produce(kafka.topic(), records), kafka.topic()
    arguments = ["run", kafka.url(source), "--intervals", kafka.url(target), "--until-end", *client]
    with cluster(*arguments) as (first, second):
        assert finished(first).summary("records") == "15,000" and finished(second).status == 0
    assert by_key(kafka.records(target)) == by_key(Fleet().feed(records).intervals)


def test_quiet_partitions_keep_moving_beside_a_busy_one(real_kafka, client):
    """The output is a pipe, so the run gets through the backlog only as fast as this reads."""
    kafka, source = real_kafka, real_kafka.topic()
    backlog = 500_000  # Up to 200,000 may have been fetched before the quiet records exist.
    busy = [(b"busy%d" % (i % 50), b'{"residual": 1}') for i in range(backlog)]
    kafka.produce(source, busy, 0, **{"queue.buffering.max.messages": backlog})
    with cluster("run", kafka.url(source), *client, stdout=subprocess.PIPE) as (first, _):
        assert "busy" in first.stdout.readline()
        for partition in (1, 2):
            kafka.produce(source, [{"key": f"quiet{partition}", "residual": 1}] * 20, partition)
        places = (place for place, line in enumerate(first.stdout) if "quiet" in line)
        *_, last = quiet = list(itertools.islice(places, 40))
    assert len(quiet) == 40 and last < 0.75 * backlog


def test_the_kafka_flow(kafka):
    for name in ("forecasts", "intervals", "alarms", "errors"):
        kafka.topic(name=f"flow-{name}")
    kafka.produce("flow-forecasts", RECORDS)
    run_flow(f"flows.kafka_to_kafka:build('{kafka.address}', 'flow-', True)")
    assert by_key(kafka.records("flow-intervals")) == EXPECTED
