"""A real broker on loopback, and messages into and out of it."""

import contextlib
import json
import time
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import confluent_kafka as ck
from confluent_kafka.admin import AdminClient, NewTopic, OffsetSpec

from benchmarks.common import Context
from deploy.local_kafka import Broker

_PASSING = (
    ck.KafkaError._DESTROY_BROKER,
    ck.KafkaError._TRANSPORT,
    ck.KafkaError._TIMED_OUT,
    ck.KafkaError.REQUEST_TIMED_OUT,
    ck.KafkaError.NOT_CONTROLLER,
    ck.KafkaError.NOT_COORDINATOR,
    ck.KafkaError.COORDINATOR_NOT_AVAILABLE,
    ck.KafkaError.COORDINATOR_LOAD_IN_PROGRESS,
    ck.KafkaError.NOT_LEADER_FOR_PARTITION,
    ck.KafkaError.INVALID_REPLICATION_FACTOR,  # A broker that has just joined is still fenced.
)
# What a request is told if it took effect the first time, and only the answer was lost.
_ALREADY_DONE = {
    "create_topics": ck.KafkaError.TOPIC_ALREADY_EXISTS,
    "create_partitions": ck.KafkaError.INVALID_PARTITIONS,
    "delete_topics": ck.KafkaError.UNKNOWN_TOPIC_OR_PART,
}


@contextlib.contextmanager
def broker_for(context: Context) -> Iterator[Broker]:
    with Broker(context.fresh()) as broker:
        yield broker


def ask(request: Callable[..., Any], *arguments: Any) -> Any:
    """Make an admin client's request about one thing, and return the answer.

    It is sent again while it fails in passing: librdkafka drops its connections to the brokers
    that it has just found or lost, and a broker hears of a new topic or leader a moment late.
    """
    deadline, was_sent = time.monotonic() + 120, False
    while True:
        answer = request(*arguments)
        (future,) = answer.values() if isinstance(answer, dict) else [answer]
        try:
            return future.result(120)
        except ck.KafkaException as error:
            code = error.args[0].code()
            if was_sent and code == _ALREADY_DONE.get(request.__name__):
                return None
            if code not in _PASSING or time.monotonic() > deadline:
                raise
        was_sent = True
        time.sleep(0.05)


def new_topic(broker: Broker, partitions: int = 3) -> str:
    name, admin = uuid.uuid4().hex, _admin_of(broker)
    ask(admin.create_topics, [NewTopic(name, partitions)])
    wait_for_leaders(broker, name, partitions)
    return name


def wait_for_leaders(broker: Broker, topic: str, partitions: int) -> None:
    """A broker hears of a new topic only after its maker does.

    Until then a reader finds no partitions, and a batch is sent again, after later ones.
    """
    asked = {ck.TopicPartition(topic, p): OffsetSpec.latest() for p in range(partitions)}
    deadline = time.monotonic() + 120
    while time.monotonic() < deadline:
        admin = _admin_of(broker)  # One that asked too early goes on denying the topic.
        if not any(answer.exception(30) for answer in admin.list_offsets(asked).values()):
            return
        time.sleep(0.02)
    raise TimeoutError(f"the partitions of {topic} have no leaders")


def _admin_of(broker: Broker) -> AdminClient:
    return AdminClient({"bootstrap.servers": broker.address, "log_level": 0})


def url(broker: Broker, topic: str) -> str:
    return f"kafka://{broker.address}/{topic}"


def producer_for(broker: Broker) -> ck.Producer:
    config = {"bootstrap.servers": broker.address, "enable.idempotence": True, "log_level": 0}
    return ck.Producer(config | {"partitioner": "murmur2_random"})


def filled_topic(
    broker: Broker,
    records: Iterable[dict[str, Any]],
    encode: Callable[..., Any] = json.dumps,
    partitions: int = 4,
    keyed: bool = True,
) -> str:
    topic, producer = new_topic(broker, partitions), producer_for(broker)
    for i, record in enumerate(records):
        producer.produce(topic, encode(record), record["key"], -1 if keyed else i % partitions)
        if i % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def reader_of(broker: Broker, topic: str, **config: Any) -> ck.Consumer:
    config |= {"bootstrap.servers": broker.address, "group.id": topic, "log_level": 0}
    consumer = ck.Consumer(config | {"isolation.level": "read_committed"})
    partitions = consumer.list_topics(topic, 60).topics[topic].partitions
    if not partitions:
        raise RuntimeError(f"the broker knows no topic {topic}")
    consumer.assign([ck.TopicPartition(topic, partition, 0) for partition in partitions])
    return consumer


def values_of(broker: Broker, topic: str) -> Iterator[bytes]:
    """All that has been committed, in the order of each partition."""
    config = {"enable.partition.eof": True, "fetch.queue.backoff.ms": 5}
    with contextlib.closing(reader_of(broker, topic, **config)) as consumer:
        unfinished = {place.partition for place in consumer.assignment()}
        while unfinished:
            for message in consumer.consume(10_000, 0.1):
                if not message.error():
                    yield message.value()
                elif message.error().code() == ck.KafkaError._PARTITION_EOF:
                    unfinished.discard(message.partition())
