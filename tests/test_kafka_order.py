"""The backlog of one topic is merged by time, for the sake of series that changed partition."""

import json

import confluent_kafka as ck
import pytest

from ocp_stream._reading.reader import Inputs, Reader
from ocp_stream.connectors import KafkaOptions, RecordSource
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.records._batch import Batch
from tests.helpers import Fleet, by_key, eventually, noisy, shrink_merge_buffers
from tests.test_late import live_walk


@pytest.fixture(autouse=True)
def small_buffers(monkeypatch):
    shrink_merge_buffers(monkeypatch, 15, 200)


def moving(kafka, records):
    """A topic in which each series moves to the next partition halfway."""
    topic, half = kafka.topic(3), len(records) // 2
    for shift, part in enumerate((records[:half], records[half:])):
        for partition in range(3):
            own = [r for r in part if (ord(r["key"][-1]) + shift) % 3 == partition]
            kafka.produce(topic, own, partition)
    return kafka.url(topic)


def walks(horizons):
    each = [live_walk(120, horizons, key, ord(key)) for key in "abcdef"]
    return [record for moment in zip(*each, strict=True) for record in moment]


KINDS = {
    "paired": noisy(2400, keys=12),
    "horizons": walks([1, 4]),
    "no horizon": [{n: v for n, v in r.items() if n != "horizon"} for r in walks([9])],
}


@pytest.mark.parametrize("kind", KINDS)
def test_series_that_changed_partition_replay_as_they_happened(cli, kafka, client, kind):
    outcome = cli("run", moving(kafka, KINDS[kind]), "--until-end", *client)
    assert by_key(outcome.records) == by_key(Fleet().feed(KINDS[kind]).intervals)


def test_a_series_keeps_the_order_of_its_partition(cli, kafka, client):
    """Even where that is not the order of time, and other series have to be merged."""
    backwards = [{"key": "z", "ts": r["ts"], "residual": r["y"]} for r in noisy(300, keys=1)[::-1]]
    url = moving(kafka, noisy(600, keys=6))
    kafka.produce(url.rpartition("/")[2], backwards, 1)
    records = cli("run", url, "--until-end", *client).records
    assert [r["ts"] for r in records if r["key"] == "z"] == [r["ts"] for r in backwards]


def test_resuming_partway_through_a_merge_loses_and_repeats_nothing(real_kafka, client):
    records, positions, found = noisy(2400, keys=12), None, []
    inputs = Inputs([moving(real_kafka, records)], until_end=True, kafka=KafkaOptions(client[1]))
    for enough in (1, 1100, len(records)):
        reader = Reader(inputs, positions)
        while len(found) < enough and not reader.ended:
            for batch in (item for item in reader.next_batch() if isinstance(item, Batch)):
                found += zip(batch.keys, batch.raw_ts, strict=True)
        positions = decode_snapshot(reader.snapshot())
        reader.close()
    in_order = sorted((record["key"], record["ts"]) for record in records)
    assert sorted(found, key=lambda pair: pair[0]) == in_order


def test_live_records_wait_for_no_idle_partition(real_kafka, client):
    """Nor for one that ends in a transaction's marker, which no consumer is ever given."""
    kafka, source = real_kafka, real_kafka.topic(3)
    producer = ck.Producer(kafka.config | {"transactional.id": source})
    producer.init_transactions(60)
    producer.begin_transaction()
    producer.produce(source, json.dumps({"ts": 0, "residual": 1}), "early", 0)
    producer.commit_transaction(60)
    eventually(lambda: kafka.messages(source))
    # A reader that never waits is like one that always has something to read.
    reader = Reader(Inputs([kafka.url(source)], kafka=KafkaOptions(client[1])), None, 0)
    for time in (5, 6):
        kafka.produce(source, [{"key": "late", "ts": time, "residual": 1}], 2)
        eventually(
            lambda t=time: any(t in getattr(item, "raw_ts", ()) for item in reader.next_batch()), 30
        )
    reader.close()


def test_sort_takes_effect_or_raises_for_topics():
    urls = [f"kafka://127.0.0.1/{name}" for name in "ab"]
    for inputs, sort in ((urls[:1], "always"), (urls, "never")):
        with pytest.raises(ValueError, match=f"sort cannot be {sort}"):
            RecordSource(*inputs, sort=sort)


def test_sort_never_takes_a_topic_as_it_comes(cli, kafka):
    outcome = cli("run", moving(kafka, noisy(600, keys=6)), "--until-end", "--sort", "never")
    assert len(outcome.records) == 600 and "out of order" in outcome.err
