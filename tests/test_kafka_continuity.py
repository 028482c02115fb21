"""A run notices when a topic is not the one that it was reading, or is read by another too."""

import logging
import signal
import time

import pytest

from ocp_stream import connectors
from ocp_stream._kafka.client import MARK_LENGTH, Commit, Identity
from ocp_stream._kafka.continuity import Continuity
from ocp_stream._kafka.group import Mark
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._reading.reader import Inputs, Reader
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.records._batch import Batch
from tests.brokers import mock_cluster
from tests.helpers import edit_checkpoint, eventually, finished, line_count, noisy, started

RECORDS = noisy(200, keys=5)
OLD, NEW = RECORDS[:70], RECORDS[70:]


def outcomes(records):
    return [record["y"] for record in records]


def edit_positions(change):
    found = []

    def edit(checkpoint, _):
        change(checkpoint.positions)
        found.append(checkpoint.positions)
        return checkpoint

    edit_checkpoint(edit)
    return found[0]


@pytest.fixture
def open_reader(client, monkeypatch, caplog):
    """Readers in this process, which look at the broker more often than a service does."""
    monkeypatch.setattr("ocp_stream._kafka.watcher._EVERY_SECONDS", 0.3)
    monkeypatch.setattr("ocp_stream._kafka.group.BEAT_SECONDS", 0.1)
    for name in ("continuity", "group"):
        # The command's own logger passes nothing on to the root.
        monkeypatch.setattr(f"ocp_stream._kafka.{name}._log", logging.getLogger("tests"))
    opened = []

    def open_one(url, **options):
        kafka = connectors.KafkaOptions(client[1], **options)
        opened.append(Reader(Inputs([url], kafka=kafka), None, 0.02))
        return opened[-1]

    yield open_one
    for reader in opened:
        reader.close()


def read(reader, count):
    found = []

    def has_enough():
        for batch in reader.next_batch():
            found.extend(batch.values["y"].tolist() if isinstance(batch, Batch) else [])
        return len(found) >= count

    eventually(has_enough, 30)
    return found


def test_a_recreated_topic_is_refused_and_then_read_whole(cli, real_kafka, client):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), OLD)
    arguments = ["run", kafka.url(source), "--state", "state", "--until-end"]
    assert len(cli(*arguments, *client).records) == len(OLD)
    # State from before ids were stored takes on the topic's, even if nothing new is read.
    edit_positions(lambda positions: positions.update(others=positions.pop("topic_identities")))
    assert cli(*arguments, *client).records == []
    positions = edit_positions(lambda _: None)
    assert positions["topic_identities"] == positions["others"]

    kafka.produce(kafka.recreate(source), NEW)
    line = cli(*arguments, *client).refusal()
    assert "recreated" in line and source in line and "--accept-gaps" in line
    accepted = cli(*arguments, *client, "--accept-gaps")
    assert outcomes(accepted.records) == outcomes(NEW) and "recreated" in accepted.err
    other = {"confluent": "kafka-python", "kafka-python": "confluent"}[client[1]]
    assert cli(*arguments, "--kafka-client", other).records == []


def test_a_topic_in_another_cluster_is_refused(cli, real_kafka, client):
    arguments = ["--state", "state", "--until-end", *client]
    with mock_cluster() as mock:
        source = mock.produce(mock.topic(), OLD, 0)
        assert cli("run", mock.url(source), *arguments, "--kafka-client", "confluent").records
    url = real_kafka.url(real_kafka.produce(real_kafka.topic(4, source), NEW, 0))
    line = cli("run", url, *arguments).refusal()
    assert "another cluster" in line and "--accept-gaps" in line
    assert outcomes(cli("run", url, *arguments, "--accept-gaps").records) == outcomes(NEW)


def test_brokers_without_topic_ids_are_judged_by_what_they_have():
    check = Continuity(Address.parse("kafka://127.0.0.1/loads"), accept_gaps=True).is_same_topic
    assert check(Identity("a", None, 2), Identity("a", "upgraded", 3))
    assert not check(Identity("a", None, 2), Identity("b", None, 2))
    assert not check(Identity("a", None, 2), Identity("a", None, 1))


def test_a_topic_recreated_behind_a_live_runs_back_stops_it(real_kafka, client):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), OLD)
    with started("run", kafka.url(source), "--intervals", "out.jsonl", *client) as process:
        eventually(lambda: line_count("out.jsonl") == len(OLD))
        process.send_signal(signal.SIGSTOP)
        time.sleep(0.2)
        kafka.produce(kafka.recreate(source), NEW)
        process.send_signal(signal.SIGCONT)
        line = finished(process).refusal()
    assert "recreated" in line and "--accept-gaps" in line
    assert line_count("out.jsonl") == len(OLD)


def test_a_live_run_that_accepts_gaps_reads_a_recreated_topic_whole(real_kafka, open_reader):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(2), OLD, 0)
    reader = open_reader(kafka.url(source), accept_gaps=True)
    assert read(reader, len(OLD)) == outcomes(OLD)
    kafka.produce(kafka.recreate(source), NEW)
    assert read(reader, len(NEW)) == outcomes(NEW)
    assert decode_snapshot(reader.snapshot())["topics"] == {source: {0: len(NEW)}}


def test_partitions_added_beside_a_share_are_told_on_resuming(cli, real_kafka, client):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(2), OLD, 1)
    arguments = ["run", f"{kafka.url(source)}?partitions=0-2", "--state", "state", "--until-end"]
    assert len(cli(*arguments, *client).records) == len(OLD)
    kafka.grow(source, 3)
    kafka.produce(source, NEW, 2)
    assert len(cli(*arguments, *client).records) == len(NEW)  # Its share is still the whole.
    kafka.grow(source, 5)
    line = cli(*arguments, *client).refusal()
    assert "from 3 to 5" in line and "?partitions=0-2" in line and "--accept-gaps" in line
    assert cli(*arguments, *client, "--accept-gaps").records == []
    assert "grown" not in cli(*arguments, *client).err


def test_partitions_added_beside_a_share_stop_a_live_run(real_kafka, open_reader):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(2), OLD, 1)
    reader = open_reader(f"{kafka.url(source)}?partitions=1-1")
    read(reader, len(OLD))
    kafka.grow(source, 4)
    with pytest.raises(connectors.StreamError, match="from 2 to 4"):
        read(reader, 1)


def test_two_readers_in_one_group_are_both_warned(real_kafka, open_reader, caplog):
    kafka, source = real_kafka, real_kafka.topic(2)
    for partition in (0, 1):
        kafka.produce(source, OLD, partition)

    def service(share):
        reader = open_reader(f"{kafka.url(source)}?partitions={share}", group=source)
        read(reader, len(OLD))
        reader.snapshot()
        reader.commit()
        return reader

    service("0-0").close()  # Neither a run that has ended is a rival, nor one with another share.
    service("0-0")
    service("1-1")
    eventually(lambda: kafka.committed(source, source) == 2 * len(OLD))
    time.sleep(0.5)
    assert "another reader" not in caplog.text
    service("1-1")
    eventually(lambda: caplog.text.count("another reader") == 2, 30)
    assert "partition 1" in caplog.text and "--group" in caplog.text


def test_no_right_to_the_group_is_one_warning(real_kafka, open_reader, caplog):
    kafka, source = real_kafka, real_kafka.produce(real_kafka.topic(1), OLD)
    reader = open_reader(kafka.url(source), group=kafka.allow_only("GROUP", source, "DELETE"))
    read(reader, len(OLD))
    reader.snapshot()
    reader.commit()
    eventually(lambda: "cannot commit" in caplog.text, 30)
    # The health check asks for this, and nothing is read unless the topic is still being watched.
    time.sleep(0.7)
    kafka.produce(source, NEW)
    assert read(reader, len(NEW)) == outcomes(NEW) and reader.topics[0].reachable
    assert caplog.text.count("cannot commit") == 1 and "authoriz" in caplog.text.lower()


def test_one_client_reads_the_marks_of_the_other(real_kafka):
    partitions = range(30)
    address = Address(real_kafka.address, real_kafka.topic(len(partitions)))
    options = [KafkaOptions(name, group=address.topic) for name in ("kafka-python", "confluent")]
    writer, reader = (own._module.Group(address, own) for own in options)
    mark = "m" * MARK_LENGTH
    writer.commit(dict.fromkeys(partitions, 0), mark)
    expected = dict.fromkeys(partitions, Commit(0, mark))
    assert all(reader.commits(partitions) == expected for _ in range(20))
    assert len(Mark("s" * 6, "h" * 8, round(1000 * time.time()), "r").beat()) == MARK_LENGTH
    writer.close()
    reader.close()
