"""`--exactly-once`, against Apache Kafka. Every check reads as a `read_committed` consumer."""

import json
import os
import shutil
import signal
import time
from pathlib import Path

import pytest
from confluent_kafka import admin

from benchmarks.soak import faults_of, soak
from benchmarks.topics import ask
from ocp_stream._kafka import markers, outbox
from ocp_stream._kafka.client import ClientError, Refused, UnknownTopic
from ocp_stream._kafka.markers import markers_address
from ocp_stream._kafka.options import Address
from ocp_stream._state.folder import StateFolder
from ocp_stream.connectors import KafkaOptions
from tests.brokers import private_broker
from tests.helpers import (
    ROOT,
    Fleet,
    about,
    by_key,
    eventually,
    fingerprint,
    finished,
    jsonl,
    noisy,
    started,
)
from tests.stored import RELEASED, crashes

RECORDS = noisy(6000, keys=20)


class Service:
    """From a file, which can grow, to a topic."""

    def __init__(self, kafka, cli, *flags):
        self.kafka, self._cli, self.target = kafka, cli, kafka.topic()
        self.arguments = ["run", "in.jsonl", "--intervals", kafka.url(self.target), *flags]
        self.markers = markers_address(Address("", self.target), [], "ocp-stream").topic

    def run(self, count, *flags, state="state", once=("--exactly-once",)):
        jsonl("in.jsonl", RECORDS[:count])
        return self._cli(*self.arguments, "--state", state, *once, *flags)

    def has_published(self, count):
        """Each once, and each series in order."""
        found = sorted(self.kafka.records(self.target), key=lambda record: record["key"])
        return found == by_key(Fleet().feed(RECORDS[:count]).intervals if count else [])


@pytest.fixture
def service(real_kafka, cli, monkeypatch):
    monkeypatch.setattr(outbox, "_CHUNK_RECORDS", 1000)
    return Service(real_kafka, cli)


def sabotage(monkeypatch, client, *faults):
    """Each transaction with output is handed to the next fault. Returns the size of each."""
    kind, faults, sizes = KafkaOptions(client)._module.Transactions, list(faults), []
    commit = kind.commit

    def faulty(self, messages):
        if not messages[1:]:
            return commit(self, messages)
        sizes.append(sum(len(each.values) for each in messages))
        return (faults.pop(0) if faults else commit)(self, messages)

    def before(self, messages):
        commit(self, failing_after(messages, ClientError("the broker hung up")))

    def after(self, messages):
        commit(self, messages)
        raise ClientError("no answer came")

    def slow(self, messages):
        commit(self, pausing_after_first(self, messages))

    def crash(self, messages):
        commit(self, messages)
        raise Refused("as in a crash")

    known = {"before": before, "after": after, "slow": slow, "crash": crash}
    faults[:] = map(known.get, list(faults))
    monkeypatch.setattr(kind, "commit", faulty)
    return sizes


def failing_after(messages, error):
    yield from messages
    raise error


def pausing_after_first(producer, messages):
    yield messages[0]
    producer.flush()
    time.sleep(2)
    yield from messages[1:]


def test_transactions_that_fail_or_time_out_leave_each_record_once(service, client, monkeypatch):
    Path("client.properties").write_text("transaction.timeout.ms=1000\n")
    sizes = sabotage(monkeypatch, client[1], "before", "after", "slow")
    outcome = service.run(6000, *client, "--kafka-config", "client.properties")
    assert outcome.status == 0 and service.has_published(6000)
    assert outcome.err.count("Nothing is lost; trying again") >= 2
    assert len(sizes) >= 6 and max(sizes) <= 2500
    assert not list(Path("state").glob("output-*"))


def test_brokers_that_are_slow_to_hear_of_the_markers_cause_no_warning(service, monkeypatch):
    denials, extent = [UnknownTopic()] * 3, markers._extent

    def late(*arguments):
        if denials:
            raise denials.pop()
        return extent(*arguments)

    monkeypatch.setattr(markers, "_extent", late)
    outcome = service.run(100)
    assert service.has_published(100) and not denials and "trying again" not in outcome.err


def test_a_crash_between_transactions_is_finished_by_the_next_run(service, monkeypatch):
    sabotage(monkeypatch, "confluent", "crash")
    assert "as in a crash" in service.run(6000).refusal()
    assert 0 < len(service.kafka.records(service.target)) < 6000
    before = fingerprint("state")
    assert "pass --exactly-once" in service.run(6000, once=()).refusal()
    assert "another --group" in service.run(6000, "--group", "other").refusal()
    assert fingerprint("state") == before
    shutil.copytree("state", "copy")
    assert service.run(6000, "--kafka-client", "kafka-python").status == 0
    assert service.run(6000, once=()).status == 0 and service.has_published(6000)

    service.kafka.delete(service.markers)
    assert "its marker is no longer" in service.run(6000, state="copy").refusal()
    assert service.has_published(6000)
    assert service.run(6000, "--accept-gaps", state="copy").status == 0
    assert len(service.kafka.records(service.target)) > 6000


def test_a_folder_that_is_older_than_the_marker_is_refused(service):
    assert service.run(100).status == 0
    shutil.copytree("state", "old")
    assert service.run(200).status == 0
    before = fingerprint("old")
    for folder in ("old", "new"):
        assert "is older than the marker" in service.run(300, state=folder).refusal()
    assert fingerprint("old") == before and not os.path.exists("new")
    assert service.run(300).status == 0 and service.has_published(300)
    settings = admin.ConfigResource("topic", service.markers)
    found = ask(service.kafka.admin.describe_configs, [settings])
    assert found["cleanup.policy"].value == "compact"


@pytest.mark.parametrize("number", RELEASED[1:])
def test_output_that_a_release_left_unpublished_is_published_once(real_kafka, cli, number):
    stored = ROOT / f"tests/stored/format-{number}-unpublished"
    shutil.copytree(stored / "state", "state")
    target = real_kafka.url(real_kafka.topic(1, crashes.topic_of(stored)))
    flags = ["--intervals", target, "--sort", "never", "--state"]
    # This publishes nothing, and leaves the marker that the stored run had left in its broker.
    outcome = jsonl("outcome.jsonl", [{"ts": 1, "y": 1}])
    assert cli("run", outcome, *flags, "other", "--exactly-once").status == 0
    arguments = ["run", jsonl("in.jsonl", crashes.records(0, crashes.END)), *flags, "state"]
    before = fingerprint("state")
    assert "may not have been published" in cli(*arguments).refusal()
    assert fingerprint("state") == before
    for _ in range(2):
        assert cli(*arguments, "--exactly-once").status == 0
    expected = json.loads(
        (stored.with_name(f"format-{number}-killed") / "expected.json").read_text()
    )
    assert real_kafka.records(crashes.topic_of(stored)) == about(expected["intervals"])


def test_forgetting_a_series_keeps_the_output_that_waits(cli):
    shutil.copytree(ROOT / "tests/stored/format-2-unpublished/state", "state")
    (waiting,) = Path("state").glob("output-*")
    assert cli("state", "state", "--forget", "late").status == 0 and waiting.exists()
    outcome = cli("run", jsonl("in.jsonl", RECORDS[:9]), "--state", "state")
    assert "may not have been published" in outcome.refusal()


def test_the_flag_can_be_left_out_for_a_while_after_a_crash(service, monkeypatch):
    def seal_as_published(self, seal=outbox.Outbox.seal):
        return outbox.History(seal(self).markers[-1])

    with monkeypatch.context() as crashing:  # Just after a snapshot that has nothing pending.
        crashing.setattr(StateFolder, "end", lambda *_: None)
        crashing.setattr(outbox.Outbox, "seal", seal_as_published)
        assert service.run(100).status == 0
    assert service.run(200, once=()).status == service.run(300).status == 0
    assert service.has_published(300)


def test_a_record_that_is_too_large_is_named_and_waits(real_kafka, cli, client):
    kafka, target = real_kafka, real_kafka.topic(max_message_bytes=900)
    arguments = ["run", jsonl("in.jsonl", [{"key": "k" * 1000, "residual": 1}]), *client]
    arguments += ["--intervals", kafka.url(target), "--state", "state", "--exactly-once"]
    assert "toolarge" in cli(*arguments).refusal().lower().replace(" ", "")
    larger = admin.ConfigEntry(
        "max.message.bytes", "9000", incremental_operation=admin.AlterConfigOpType.SET
    )
    settings = admin.ConfigResource("topic", target, incremental_configs=[larger])
    ask(kafka.admin.incremental_alter_configs, [settings])
    eventually(lambda: cli(*arguments).status == 0)
    assert len(kafka.records(target)) == 1


def test_markers_that_would_expire_are_refused(service):
    service.kafka.topic(1, service.markers)
    assert "cleanup.policy is delete" in service.run(10).refusal() and service.has_published(0)


def test_missing_rights_are_named_and_lose_nothing(service, client):
    kafka, name = service.kafka, f"{service.markers}-0"
    kafka.allow_only("TRANSACTIONAL_ID", name, "DESCRIBE")
    line = service.run(100, *client).refusal()
    assert f"transactional id {name}" in line and "authoriz" in line.lower()
    kafka.allow_only("TRANSACTIONAL_ID", name, "WRITE")
    kafka.allow_only("TOPIC", service.target, "READ")
    line = service.run(100, *client).refusal()
    assert f"cannot publish to {service.target}" in line and "authoriz" in line.lower()
    kafka.allow_only("TOPIC", service.target, "WRITE")
    assert service.run(100, *client).status == 0 and service.has_published(100)


def test_a_second_copy_takes_over_only_from_a_silent_one(real_kafka, cli, client):
    kafka, source, target = real_kafka, real_kafka.topic(), real_kafka.topic()
    arguments = ["run", kafka.url(source), "--intervals", kafka.url(target), "--exactly-once"]
    arguments += [*client, "--snapshot-every", "0.1s"]
    with started(*arguments, "--state", "first") as first:
        eventually(lambda: os.path.exists("first/ocp-stream.json"))
        second = [*arguments, "--state", "second", "--until-end"]
        assert "another copy of this service is running" in cli(*second).refusal()
        first.send_signal(signal.SIGSTOP)
        assert cli(*second).status == 0
        first.send_signal(signal.SIGCONT)
        kafka.produce(source, RECORDS[:100])
        assert "fenced: another copy" in finished(first).refusal()
    assert cli(*second).status == 0
    assert "an old copy of its state" in cli(*arguments, "--state", "first").refusal()
    assert by_key(kafka.records(target)) == by_key(Fleet().feed(RECORDS[:100]).intervals)


@pytest.mark.parametrize(
    ("flags", "cause"),
    [
        ("--intervals kafka://127.0.0.1:1/i", "needs --state"),
        ("--state s", "no effect without a kafka:// output"),
        ("--state s --intervals kafka://127.0.0.1:1/i --alarms kafka://127.0.0.1:2/a", "same brok"),
    ],
)
def test_what_exactly_once_needs(cli, flags, cause):
    assert cause in cli("run", "in.jsonl", "--exactly-once", *flags.split()).refusal(2)


def test_a_short_soak(tmp_path):
    with private_broker(tmp_path) as broker:
        assert "0 lost, 0 repeated, 0 out of order" in soak(broker, tmp_path, 4)


def test_the_soak_would_notice():
    sent = noisy(3, keys=1)
    halves = [{**r, field: None} for r in sent for field in ("y", "y_pred")]
    good = Fleet().feed(halves).intervals
    assert not any(faults_of(sent, good, []).values())
    assert faults_of(sent, good[:-1], [])["lost"] == 1
    assert faults_of(sent, good + good[-1:], [])["repeated"] == 1
    assert faults_of(sent, [good[1], good[0], *good[2:]], [])["out of order"]
    assert any(faults_of(sent, [*good[:-1], good[-1] | {"upper": -1}], []).values())
