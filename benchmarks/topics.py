"""A real broker on loopback, and messages into and out of it."""

import contextlib
import json
import uuid
from collections.abc import Callable, Iterable, Iterator
from typing import Any

import confluent_kafka as ck
from confluent_kafka.admin import AdminClient, NewTopic

from benchmarks.common import Context
from deploy.local_kafka import Broker


@contextlib.contextmanager
def broker_for(context: Context) -> Iterator[Broker]:
    with Broker(context.fresh()) as broker:
        yield broker


def new_topic(broker: Broker, partitions: int = 3) -> str:
    name, admin = (
        uuid.uuid4().hex,
        AdminClient({"bootstrap.servers": broker.address, "log_level": 0}),
    )
    admin.create_topics([NewTopic(name, partitions)])[name].result(30)
    return name


def url(broker: Broker, topic: str) -> str:
    return f"kafka://{broker.address}/{topic}"


def filled_topic(
    broker: Broker, records: Iterable[dict[str, Any]], encode: Callable[..., Any] = json.dumps
) -> str:
    topic = new_topic(broker, 4)
    producer = ck.Producer(
        {"bootstrap.servers": broker.address, "enable.idempotence": True, "log_level": 0}
    )
    for i, record in enumerate(records):
        producer.produce(topic, encode(record), record["key"])
        if i % 50_000 == 0:
            producer.flush()
    producer.flush()
    return topic


def reader_of(broker: Broker, topic: str, **config: Any) -> ck.Consumer:
    consumer = ck.Consumer({"bootstrap.servers": broker.address, "group.id": topic, **config})
    consumer.assign([ck.TopicPartition(topic, partition, 0) for partition in range(3)])
    return consumer
