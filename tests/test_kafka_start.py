"""Nothing is published twice, or skipped, without being asked for."""

import json
import os
import shutil
import signal
from concurrent.futures import ThreadPoolExecutor

import confluent_kafka as ck
import pytest

from ocp_stream._kafka import claim
from ocp_stream._kafka.options import Address
from ocp_stream._reading.reader import no_positions
from ocp_stream.connectors import KafkaOptions, RecordSource, StreamError
from tests.helpers import eventually, fingerprint, finished, noisy, started
from tests.test_kafka_continuity import outcomes, read

RECORDS = noisy(120, keys=4)
NOON = 1_748_779_200_000  # 2025-06-01T12:00Z


class Service:
    """From a topic of two partitions to another, in the default group."""

    def __init__(self, kafka, cli):
        self.kafka, self._cli = kafka, cli
        self.source, self.target = kafka.topic(2), kafka.topic(1)
        self.arguments = ["run", kafka.url(self.source), "--intervals", kafka.url(self.target)]

    def feed(self, start, stop, partition=0):
        self.kafka.produce(self.source, RECORDS[start:stop], partition)

    def run(self, *flags):
        return self._cli(*self.arguments, "--until-end", *flags)

    def has_published(self, *spans):
        expected = [y for span in spans for y in outcomes(RECORDS[slice(*span)])]
        return sorted(outcomes(self.kafka.records(self.target))) == sorted(expected)


@pytest.fixture
def service(real_kafka, cli):
    return Service(real_kafka, cli)


@pytest.fixture
def impatient(monkeypatch):
    """For tests in which no other run is alive."""
    monkeypatch.setattr(claim, "_SILENT_SECONDS", 0.1)


def crash(*_):
    raise StreamError("as in a crash")


def test_a_service_without_its_state_is_refused_until_told_where_to_start(service, client):
    service.feed(0, 40)
    assert service.run("--state", "lost", *client).status == 0
    service.feed(40, 60, 1)
    os.mkdir("empty")
    for flags in (["--state", "new"], ["--state", "empty"], []):
        assert "--start" in service.run(*flags, *client).refusal()
    assert not os.path.exists("new") and not os.listdir("empty") and service.has_published((0, 40))
    assert service.run("--state", "new", "--start", "committed", *client).status == 0
    assert service.has_published((0, 60))


def test_an_old_copy_of_the_state_is_refused_until_told_where_to_start(service):
    service.feed(0, 20)
    assert service.run("--state", "state").status == 0
    for name in ("old", "older"):
        shutil.copytree("state", name)
    service.feed(20, 40)
    assert service.run("--state", "state").status == 0
    service.feed(40, 60)
    before = fingerprint("old")
    line = service.run("--state", "old").refusal()
    assert "old copy" in line and "--start" in line and fingerprint("old") == before
    assert service.run("--state", "old", "--start", "latest").status == 0
    assert service.has_published((0, 60))
    assert service.run("--state", "older", "--start", "earliest").status == 0
    assert service.has_published((0, 60), (20, 60))


def test_services_that_share_only_a_group_and_an_input_are_not_refused(service, cli):
    kafka = service.kafka
    other = ["run", kafka.url(service.source), "--intervals", kafka.url(kafka.topic(1))]
    service.feed(0, 20)
    assert service.run("--state", "state").status == 0
    service.feed(20, 40)
    assert cli(*other, "--until-end").summary("records") == "40"
    assert "other outputs" in service.run("--start", "committed").refusal()
    assert service.run("--state", "state").status == 0 and service.has_published((0, 40))


def test_shares_of_a_topic_can_publish_to_one_topic(service, cli):
    for partition in (0, 1):
        service.feed(20 * partition, 20 * partition + 20, partition)
        share = f"{service.arguments[1]}?partitions={partition}-{partition}"
        assert cli("run", share, *service.arguments[2:], "--until-end").status == 0
    assert service.has_published((0, 40))


def test_a_group_that_cannot_be_asked_proves_nothing(service):
    flags = ["--group", service.kafka.allow_only("GROUP", service.source, "CREATE")]
    flags += ["--kafka-client", "kafka-python"]
    service.feed(0, 20)
    assert service.run(*flags).status == 0
    line = service.run(*flags).refusal()
    assert "cannot be asked" in line and "--start" in line


def test_latest_is_settled_before_the_first_snapshot(service, monkeypatch):
    flags = ["--state", "state", "--start", "latest"]
    service.feed(0, 20)
    with monkeypatch.context() as crashing:
        crashing.setattr("ocp_stream._service.dataflow.run.build_flow", crash)
        assert "as in a crash" in service.run(*flags).refusal()
    service.feed(20, 40, 1)
    service.kafka.grow(service.source, 3)
    service.feed(40, 60, 2)
    eventually(lambda: len(service.kafka.messages(service.source)) == 60)
    assert service.run(*flags).status == 0 and service.has_published((20, 60))


def timed(kafka):
    """Each of two partitions gets a record a second, and a third has only earlier ones."""
    source, producer = kafka.topic(3, retention_ms=-1), ck.Producer(kafka.config)
    for i, record in enumerate(RECORDS):
        partition, at = (2 if i < 10 else i % 2), NOON + 1000 * (i - 80)
        producer.produce(source, json.dumps(record), record["key"], partition, timestamp=at)
    assert producer.flush(30) == 0
    return kafka.url(source)


def test_a_source_replays_from_a_time(real_kafka, client):
    options = KafkaOptions(client[1], start="2025-06-01T14:00+02:00")
    reader = RecordSource(timed(real_kafka), kafka=options).build_part("", "", None)
    try:
        assert sorted(read(reader, 40)) == sorted(outcomes(RECORDS[80:]))
    finally:
        reader.close()


def test_a_time_that_a_topic_no_longer_reaches_needs_a_flag(real_kafka, cli):
    url = timed(real_kafka)
    real_kafka.expire(Address.parse(url).topic, 40)
    arguments = ["run", url, "--until-end", "--start", NOON]
    assert "partition 0, no longer reaches back" in cli(*arguments).refusal()
    assert len(cli(*arguments, "--accept-gaps").records) == 35


def test_a_cluster_replays_from_a_time_and_is_refused_without_its_state(service):
    service.arguments[1] = timed(service.kafka)
    flags = [*service.arguments, "--until-end", "--processes", 2, "--state"]
    with started(*flags, "state", "--start", "2025-06-01T12:00") as process:
        assert finished(process).status == 0
    assert "--start" in service.run("--state", "new").refusal()
    assert service.run("--state", "state").status == 0 and service.has_published((80, 120))


def test_committed_offsets_that_are_missing_or_expired_need_a_flag(service, cli, client):
    kafka, url = service.kafka, service.arguments[1]
    service.feed(0, 20)
    service.feed(20, 40, 1)
    flags = ["--until-end", *client]
    assert len(cli("run", f"{url}?partitions=0-0", *flags).records) == 20
    flags += ["--start", "committed"]
    line = cli("run", url, *flags).refusal()
    assert "partition 1: group ocp-stream has no offset" in line and "--accept-gaps" in line
    assert outcomes(cli("run", url, *flags, "--accept-gaps").records) == outcomes(RECORDS[20:40])
    service.feed(40, 60)
    kafka.expire(service.source, 30)
    assert "offsets 20 to 29" in cli("run", url, *flags).refusal()


def test_exactly_once_goes_on_in_a_new_folder_only_when_told_to(service, impatient, monkeypatch):
    service.arguments.append("--exactly-once")
    service.feed(0, 20)
    assert service.run("--state", "lost").status == 0
    service.feed(20, 40)
    assert "--start" in service.run("--state", "new").refusal()
    assert service.run("--state", "new", "--start", "committed").status == 0
    service.feed(40, 60)
    with monkeypatch.context() as crashing:  # With output stored, but not published.
        crashing.setattr("ocp_stream._kafka.publisher.Publisher.publish", crash)
        assert "as in a crash" in service.run("--state", "new").refusal()
    flags = ["--state", "newer", "--start", "committed"]
    assert "did not stop cleanly" in service.run(*flags).refusal()
    assert service.run(*flags, "--accept-gaps").status == 0 and service.has_published((0, 60))


def test_a_second_replica_is_refused_and_a_restart_after_a_crash_is_not(service):
    service.feed(0, 20)
    with started(*service.arguments, "--state", "state", "--snapshot-every", "0.1s") as first:
        eventually(lambda: service.has_published((0, 20)))
        for flags in (["--state", "second"], ["--start", "earliest"]):
            assert "another copy of this service is running" in service.run(*flags).refusal()
        service.feed(20, 40)
        eventually(lambda: service.kafka.committed(service.source, "ocp-stream") == 40)
        assert first.poll() is None and not os.path.exists("second")
        first.kill()
        first.wait()
    service.feed(40, 60)
    assert service.run("--state", "state").status == 0 and service.has_published((0, 60))


def test_of_replicas_that_start_together_one_goes_on(service, client):
    source, target = (Address.parse(service.arguments[i]) for i in (1, 3))
    claims = [claim.Claim([source], [target], KafkaOptions(client[1]), None) for _ in range(3)]
    for own in claims:
        own.place(no_positions(), False)
    with ThreadPoolExecutor(3) as pool:
        refusals = [taken.exception() for taken in [pool.submit(own.take) for own in claims]]
    for own in claims:
        own.close()
    assert sorted("another copy" in str(refusal) for refusal in refusals) == [False, True, True]
    assert None in refusals


def test_a_run_that_was_taken_for_dead_stops(service, impatient):
    service.feed(0, 20)
    with started(*service.arguments) as first:
        # Right after a commit, the next one is not yet on its way.
        eventually(lambda: service.kafka.committed(service.source, "ocp-stream") == 20)
        first.send_signal(signal.SIGSTOP)
        assert service.run("--start", "committed").status == 0
        first.send_signal(signal.SIGCONT)
        assert "took it for dead" in finished(first).refusal()
