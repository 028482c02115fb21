"""Brokers that die or are too few, with Kafka's default of one replica for new topics."""

import contextlib
import json
import os
import select
from concurrent.futures import ThreadPoolExecutor

import pytest

from ocp_stream._kafka.markers import markers_address
from ocp_stream._kafka.options import Address, KafkaOptions
from ocp_stream._kafka.sample import look_at
from tests.brokers import Kafka, private_broker
from tests.helpers import Fleet, by_key, eventually, finished, jsonl, line_count, noisy, started
from tests.test_kafka import distinct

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
def lone(tmp_path_factory):
    """One broker, where transactions need three."""
    settings = {"transaction.state.log.replication.factor": 3}
    with private_broker(tmp_path_factory.mktemp("kafka"), settings=settings) as broker:
        yield Kafka(broker.address, broker)


@pytest.fixture
def three(tmp_path_factory):
    """The first is the controller too."""
    folders = [tmp_path_factory.mktemp("kafka") for _ in range(3)]
    with contextlib.ExitStack() as stack:

        def start(folder, joins=None):
            return stack.enter_context(private_broker(folder, settings=REPLICATED, joins=joins))

        first = start(folders[0])
        with ThreadPoolExecutor() as pool:
            others = list(pool.map(start, folders[1:], [first] * 2))
        yield first, *others


@pytest.mark.parametrize("name", CLIENTS)
def test_too_few_brokers_for_transactions_are_named(lone, cli, name, monkeypatch):
    monkeypatch.setattr("ocp_stream._kafka.confluent.producers.CONNECT_SECONDS", 1)
    monkeypatch.setattr("ocp_stream._kafka.kafka_python.producers.CONNECT_MS", 3000)
    flags = ["--intervals", lone.url(lone.topic()), "--state", "state", "--exactly-once"]
    outcome = cli("run", jsonl("in.jsonl", RECORDS[:9]), *flags, "--kafka-client", name)
    assert "transaction.state.log.replication.factor=3" in outcome.refusal()


def bytes_accepted(pipe):
    """Offer blank lines until the reader, held back by its sink, takes no more."""
    accepted = 0
    while accepted < 10_000_000 and select.select([], [pipe], [], 1)[1]:
        accepted += os.write(pipe, b"\n" * 512)
    return accepted


def test_a_broker_that_dies_is_waited_for_or_given_up_on(lone):
    """Each client has a run that waits, one that gives up, and one that writes from a pipe."""
    source = lone.produce(lone.topic(), RECORDS[:300])
    targets, fed = ([lone.topic() for _ in CLIENTS] for _ in range(2))
    with contextlib.ExitStack() as stack:

        def each_client(source, outputs, *flags, **options):
            runs = (
                started("run", source, "--intervals", to, "--kafka-client", name, *flags, **options)
                for name, to in zip(CLIENTS, outputs, strict=True)
            )
            return list(map(stack.enter_context, runs))

        def pipe(records):
            for process in piped:
                print(*map(json.dumps, records), sep="\n", file=process.stdin, flush=True)

        patient = each_client(lone.url(source), map(lone.url, targets))
        piped = each_client("-", map(lone.url, fed), stdin=-1)
        pipe(RECORDS[:10])
        eventually(lambda: [len(lone.messages(t)) for t in targets + fed] == [300, 300, 10, 10])
        quitters = each_client(lone.url(source), CLIENTS, "--kafka-timeout", "4s")
        eventually(lambda: list(map(line_count, CLIENTS)) == [300, 300])
        lone.broker.kill()
        try:
            pipe(RECORDS[10:100])
            assert all(bytes_accepted(process.stdin.fileno()) < 2_000_000 for process in piped)
            assert all("unreachable" in finished(process).refusal() for process in quitters)
        finally:
            lone.broker.start()
        lone.produce(source, RECORDS[300:900])
        eventually(lambda: all(len(distinct(lone.records(t))) == 900 for t in targets))
        for process in patient:
            process.terminate()
        for process in piped:
            process.stdin.close()
        for ended in map(finished, patient + piped):
            assert ended.status == 0, ended.err
    for topics, count in ((targets, 900), (fed, 100)):
        expected = by_key(Fleet().feed(RECORDS[:count]).intervals)
        assert [distinct(lone.records(topic)) for topic in topics] == [expected] * 2


def test_the_death_of_a_leader_loses_and_repeats_nothing(three, cli):
    """A service with each client is running then, and a third starts just after it."""
    first, *others = three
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
