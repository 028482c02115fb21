"""Records that a series lost to compaction stop a run, and other gaps in the offsets do not."""

import contextlib
import json
import time

import confluent_kafka as ck
import pytest
from kafka.record import MemoryRecords

from ocp_stream._reading.reader import Inputs, Reader
from ocp_stream.connectors import KafkaOptions, StreamError
from tests.helpers import eventually, noisy
from tests.test_kafka_continuity import outcomes, read

RECORDS = noisy(200, keys=5)
EAGER = {"cleanup_policy": "compact", "segment_ms": 100, "min_cleanable_dirty_ratio": 0.001}
CLIENTS = [["--kafka-client", name] for name in ("kafka-python", "confluent")]


def compact(kafka, topic, is_done):
    """Only a later message closes a segment."""

    def is_compacted():
        time.sleep(0.15)
        return kafka.produce(topic, [(b"gone", None)]) and is_done()

    eventually(is_compacted, 60)


def held(kafka, topic):
    return sum(bool(message.value()) for message in kafka.messages(topic))


def in_transactions(kafka, topic, *parts):
    """Each part is some records, and whether they are committed."""
    producer = ck.Producer(kafka.config | {"transactional.id": topic})
    producer.init_transactions(60)
    for records, commit in parts:
        producer.begin_transaction()
        for record in records:
            producer.produce(topic, json.dumps(record), record["key"])
        producer.flush()
        (producer.commit_transaction if commit else producer.abort_transaction)(60)


@pytest.mark.parametrize(
    ("key", "lost"),
    [("{key}", 175), ("sensor-{key}", 9), ('{{"store": "{key}"}}', 1)],
    ids=["text", "prefixed", "object"],
)
def test_records_of_a_series_that_were_compacted_away_need_a_flag(cli, real_kafka, key, lost):
    kafka, source = real_kafka, real_kafka.topic(1, **EAGER)
    messages = [(key.format(**record), json.dumps(record)) for record in RECORDS[: 25 + lost]]
    arguments = ["run", kafka.url(source), "--state", "state", "--until-end"]
    kafka.produce(source, messages[:20])
    assert cli(*arguments).records
    kafka.produce(source, messages[20:])
    compact(kafka, source, lambda: held(kafka, source) == 5)
    for client in CLIENTS:
        line = cli(*arguments, *client).refusal()
        assert f"offsets 20 to {19 + lost} were compacted" in line and "--accept-gaps" in line
    assert len(cli(*arguments, "--accept-gaps").records) == 5


def test_compaction_that_overtakes_a_live_run_stops_it(real_kafka):
    kafka, source = real_kafka, real_kafka.topic(1, **EAGER)
    reader = Reader(Inputs([kafka.url(source)], kafka=KafkaOptions(group=source)), None, 0.02)
    with contextlib.closing(reader), pytest.raises(StreamError, match="were compacted away"):
        (topic,) = reader.topics
        topic.hold({(source, 0)})
        topic.poll(0)
        kafka.produce(source, RECORDS)
        compact(kafka, source, lambda: held(kafka, source) == 5)
        topic.hold(set())
        read(reader, 5)


def test_a_compacted_topic_that_is_keyed_by_row_goes_on(cli, real_kafka):
    kafka, source = real_kafka, real_kafka.topic(1, **EAGER)
    arguments = ["run", kafka.url(source), "--state", "state", "--until-end"]
    assert cli(*arguments).records == []
    versions = [
        (json.dumps({"id": row}), json.dumps(record | change))
        for row, record in enumerate(RECORDS)
        for change in ({"y": None}, {})
    ]
    kafka.produce(source, versions)
    compact(kafka, source, lambda: held(kafka, source) == len(RECORDS))
    assert outcomes(cli(*arguments).records) == outcomes(RECORDS)


def test_the_gaps_of_transactions_in_a_compacted_topic_are_no_loss(cli, real_kafka):
    kafka, source = real_kafka, real_kafka.topic(1, cleanup_policy="compact")
    runs = [["run", kafka.url(source), "--until-end", "--state", own[1], *own] for own in CLIENTS]
    assert all(cli(*arguments).records == [] for arguments in runs)
    parts = (RECORDS[:50], True), (RECORDS, False), (RECORDS[50:], True), (RECORDS[:9], False)
    in_transactions(kafka, source, *parts)
    eventually(lambda: held(kafka, source) == len(RECORDS))
    for arguments in runs:
        outcome = cli(*arguments)
        assert outcomes(outcome.records) == outcomes(RECORDS) and "compact" not in outcome.err


def test_an_empty_control_batch_is_read(cli, real_kafka):
    """The broker keeps it for a producer whose transaction wrote nothing else."""
    kafka = real_kafka
    source = kafka.topic(1, delete_retention_ms=1, max_message_bytes=2000, **EAGER)
    in_transactions(kafka, source, ([{"key": "too large", "y": "1" * 3000}], False))
    kafka.produce(source, RECORDS[5:10])

    def has_empty_control_batch():
        with contextlib.suppress(FileNotFoundError):  # The cleaner has just replaced it.
            for path in (kafka.broker.folder / "data" / f"{source}-0").glob("*.log"):
                batches = iter(MemoryRecords(path.read_bytes()).next_batch, None)
                if any(own.is_control_batch and not own.records_count for own in batches):
                    return True

    compact(kafka, source, has_empty_control_batch)
    for client in CLIENTS:
        found = cli("run", kafka.url(source), "--until-end", *client).records
        assert outcomes(found) == outcomes(RECORDS[5:10])
