"""Three brokers, with Kafka's default of one replica for new topics. The tests run in order."""

import contextlib
from concurrent.futures import ThreadPoolExecutor

import pytest

from deploy.local_kafka import Broker, missing_tools
from ocp_stream._kafka.markers import markers_address
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.sample import look_at
from tests.brokers import Kafka
from tests.helpers import Fleet, by_key, eventually, finished, jsonl, noisy, started, unavailable

pytestmark = pytest.mark.xdist_group("three brokers")
RECORDS = noisy(3000, keys=30)
CLIENTS = "kafka-python", "confluent"
REPLICATED = {
    "offsets.topic.replication.factor": 3,
    "offsets.topic.num.partitions": 3,
    "transaction.state.log.replication.factor": 3,
    "transaction.state.log.num.partitions": 3,
    "transaction.state.log.min.isr": 2,
}


@pytest.fixture(scope="module")
def first(tmp_path_factory):
    if missing_tools():
        unavailable("needs Apache Kafka, and so Java and Maven")
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv("JAVA_TOOL_OPTIONS", "-XX:TieredStopAtLevel=1")  # They start sooner.
        with Broker(tmp_path_factory.mktemp("kafka"), settings=REPLICATED) as broker:
            yield broker


@pytest.fixture
def others(first, tmp_path_factory):
    with contextlib.ExitStack() as stack:

        def join(folder):
            return stack.enter_context(Broker(folder, settings=REPLICATED, joins=first))

        with ThreadPoolExecutor() as pool:
            brokers = pool.map(join, [tmp_path_factory.mktemp("kafka") for _ in range(2)])
        yield list(brokers)


@pytest.mark.parametrize("name", CLIENTS)
def test_too_few_brokers_for_transactions_are_named(first, cli, name, monkeypatch):
    monkeypatch.setattr("ocp_stream._kafka.confluent.producers.CONNECT_SECONDS", 1)
    monkeypatch.setattr("ocp_stream._kafka.kafka_python.producers.CONNECT_MS", 1000)
    kafka = Kafka(first.address, first)
    flags = ["--intervals", kafka.url(kafka.topic()), "--state", "state", "--exactly-once"]
    outcome = cli("run", jsonl("in.jsonl", RECORDS[:9]), *flags, "--kafka-client", name)
    assert "transaction.state.log.replication.factor=3" in outcome.refusal()


def test_the_death_of_a_leader_loses_and_repeats_nothing(first, others, cli):
    """A service with each client is running then, and a third starts just after it."""
    kafka = Kafka(",".join(broker.address for broker in (*others, first)), first)
    source, *targets = (kafka.topic(replicas=3, min_insync_replicas=2) for _ in range(4))

    def service(target, client):
        flags = "--intervals", kafka.url(target), "--state", target, "--group", target
        flags += "--kafka-client", client, "--snapshot-every", "0.2s", "--exactly-once"
        return "run", kafka.url(source), *flags

    def partitions(topic):
        return kafka.admin.list_topics(topic, 30).topics[topic].partitions.values()

    def feed(start, stop):
        kafka.produce(source, RECORDS[start:stop], **{"enable.idempotence": True})

    def have_published(count):
        for process in running:
            assert process.poll() is None, process.stderr.read()
        return all(len(kafka.messages(own)) >= count for own in targets[:2])

    with contextlib.ExitStack() as stack:
        running = [stack.enter_context(started(*own)) for own in map(service, targets, CLIENTS)]
        feed(0, 1000)
        eventually(lambda: have_published(1000))
        for target in targets[:2]:
            markers = markers_address(Address("", target), [Address("", source)], target).topic
            assert [len(own.replicas) for own in partitions(markers)] == [3]
        victim = others[0]
        for topic in (source, *targets):
            assert victim.id in [own.leader for own in partitions(topic)]
        feed(1000, 2000)
        victim.kill()
        pool = stack.enter_context(ThreadPoolExecutor())
        fed = pool.submit(feed, 2000, 3000)
        look = pool.submit(look_at, Address(kafka.address, source), KafkaOptions("kafka-python"))
        late = [*service(targets[2], "confluent"), "--until-end"]
        outcome = cli(*late)
        assert outcome.status == 0 and len(look.result().extent) == 3, outcome.err
        fed.result()
        assert cli(*late).status == 0
        eventually(lambda: have_published(3000), 180)
        for process in running:
            process.terminate()
        assert [finished(process).status for process in running] == [0, 0]
    expected = by_key(Fleet().feed(RECORDS).intervals)
    for target in targets:
        assert sorted(kafka.records(target), key=lambda record: record["key"]) == expected
