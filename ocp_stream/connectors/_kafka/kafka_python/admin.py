"""Questions about a topic and a group, through kafka-python."""

import contextlib
import uuid
from collections.abc import Sequence
from typing import Any

import kafka
from kafka.admin import ConfigResource
from kafka.structs import OffsetAndMetadata

from ocp_stream.connectors._kafka.client import (
    ClientError,
    Identity,
    UnknownTopic,
    spelt_id,
)
from ocp_stream.connectors._kafka.kafka_python.connection import (
    CONNECT_MS,
    Reader,
    connect,
    reporting,
)
from ocp_stream.connectors._kafka.options import Address, KafkaOptions


class Inspector(Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, None)
        try:
            self._admin = connect(kafka.KafkaAdminClient, address, options)
        except ClientError:
            super().close()
            raise

    def extent(self) -> dict[int, tuple[int, int]]:
        with reporting():
            # Unlike partitions_for_topic(), topics() always asks the broker.
            if self._topic not in self._client.topics():
                raise UnknownTopic
            partitions = self._of(sorted(self._client.partitions_for_topic(self._topic)))
            first = self._client.beginning_offsets(partitions, timeout_ms=CONNECT_MS)
            end = self._client.end_offsets(partitions, timeout_ms=CONNECT_MS)
        return {p.partition: (first[p], end[p]) for p in partitions}

    def identity(self) -> Identity:
        topic, cluster = self._described(), None
        with contextlib.suppress(ClientError), reporting():  # The topic's id is enough.
            cluster = self._admin.describe_cluster().get("cluster_id")
        return Identity(cluster, _id_of(topic), len(topic["partitions"]))

    def topic_id(self) -> str | None:
        return _id_of(self._described())

    def _described(self) -> dict[str, Any]:
        with reporting():
            (topic,) = self._admin.describe_topics([self._topic])
        if topic["error_code"]:
            raise UnknownTopic
        return topic

    def close(self) -> None:
        self._admin.close()
        super().close()


def _id_of(topic: dict[str, Any]) -> str | None:
    return spelt_id(uuid.UUID(str(topic["topic_id"])).bytes) if topic.get("topic_id") else None


class Group(Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, options.group)

    def marks(self, partitions: Sequence[int]) -> dict[int, str]:
        with reporting():
            found = {p: self._client.committed(p, True, CONNECT_MS) for p in self._of(partitions)}
        return {p.partition: at.metadata or "" for p, at in found.items() if at}

    def commit(self, offsets: dict[int, int], mark: str) -> None:
        marked = [OffsetAndMetadata(offset, mark, -1) for offset in offsets.values()]
        with reporting():
            self._client.commit(dict(zip(self._of(offsets), marked, strict=True)), CONNECT_MS)


def topic_setting(address: Address, options: KafkaOptions, name: str) -> str | None:
    """None if this user may not see the topic's settings."""
    topic = ConfigResource("topic", address.topic)
    with (
        contextlib.suppress(ClientError, KeyError),
        reporting(),
        connect(kafka.KafkaAdminClient, address, options) as client,
    ):
        found = client.describe_configs([topic], config_filter="all")["topic"][address.topic]
        return found[name]["value"]
    return None


def create_topic(address: Address, options: KafkaOptions, settings: dict[str, str]) -> None:
    """With one partition, and as many replicas as the cluster's default."""
    with reporting(), connect(kafka.KafkaAdminClient, address, options) as client:
        client.create_topics({address.topic: {"num_partitions": 1, "configs": settings}})
