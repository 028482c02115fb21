"""Questions about a topic and a group, through kafka-python."""

import contextlib
import uuid
from collections.abc import Iterator, Sequence
from typing import Any

import kafka
from kafka.admin import ConfigResource, OffsetSpec
from kafka.structs import OffsetAndMetadata, TopicPartition

from ocp_stream._kafka.client import ClientError, Commit, Identity, UnknownTopic, spelt_id
from ocp_stream._kafka.kafka_python.connection import CONNECT_MS, Reader, connect, reporting
from ocp_stream._kafka.options import Address, KafkaOptions


class Inspector:
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._topic = address.topic
        # The client hears of a broker that joins, and may soon lead, only when its list is stale.
        defaults = {"request_timeout_ms": CONNECT_MS, "metadata_max_age_ms": 2000}
        self._admin = connect(kafka.KafkaAdminClient, address, options, defaults=defaults)

    def extent(self) -> dict[int, tuple[int, int]]:
        numbers = range(len(_described(self._admin, self._topic)["partitions"]))
        first, end = (
            self.offsets_at(numbers, at) for at in (OffsetSpec.EARLIEST, OffsetSpec.LATEST)
        )
        if leaderless := set(numbers) - (first.keys() & end.keys()):
            raise ClientError(f"partition {min(leaderless)} has no leader")
        return {number: (first[number], end[number]) for number in numbers}

    def offsets_at(self, partitions: Sequence[int], milliseconds: int) -> dict[int, int]:
        times = {TopicPartition(self._topic, number): milliseconds for number in partitions}
        with reporting():
            found = self._admin.list_partition_offsets(times, "read_committed", CONNECT_MS)
        return {p.partition: at.offset for p, at in found.items() if at.offset >= 0}

    def identity(self) -> Identity:
        topic, cluster = _described(self._admin, self._topic), None
        with contextlib.suppress(ClientError), reporting():  # The topic's id is enough.
            cluster = self._admin.describe_cluster().get("cluster_id")
        return Identity(cluster, _id_of(topic), len(topic["partitions"]))

    def topic_id(self) -> str | None:
        return _id_of(_described(self._admin, self._topic))

    def close(self) -> None:
        self._admin.close()


def _described(admin: Any, name: str) -> dict[str, Any]:
    with reporting():
        (topic,) = admin.describe_topics([name])
    if topic["error_code"]:
        raise UnknownTopic
    return topic


def _id_of(topic: dict[str, Any]) -> str | None:
    return spelt_id(uuid.UUID(str(topic["topic_id"])).bytes) if topic.get("topic_id") else None


class Group(Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, options.group)

    def commits(self, partitions: Sequence[int]) -> dict[int, Commit]:
        # committed() would take one request for each partition.
        fetch = self._client._coordinator.fetch_committed_offsets
        with reporting():
            found = fetch(self._of(partitions), CONNECT_MS)
        return {p.partition: Commit(at.offset, at.metadata or "") for p, at in found.items()}

    def commit(self, offsets: dict[int, int], mark: str) -> None:
        marked = [OffsetAndMetadata(offset, mark, -1) for offset in offsets.values()]
        with reporting():
            self._client.commit(dict(zip(self._of(offsets), marked, strict=True)), CONNECT_MS)


def topic_setting(address: Address, options: KafkaOptions, name: str) -> str | None:
    """None if this user may not see the topic's settings."""
    with contextlib.suppress(ClientError, KeyError), _admin(address, options) as client:
        return _setting(client, "topic", address.topic, name)
    return None


def broker_setting(address: Address, options: KafkaOptions, name: str) -> tuple[str, int]:
    """That of one broker, and the number of brokers that are up."""
    with _admin(address, options) as client:
        brokers = [own["broker_id"] for own in client.describe_cluster()["brokers"]]
        return _setting(client, "broker", str(min(brokers)), name), len(brokers)


def replicas(address: Address, options: KafkaOptions) -> int:
    with _admin(address, options) as client:
        partitions = _described(client, address.topic)["partitions"]
    return max(len(own["replica_nodes"]) for own in partitions)


def create_topic(
    address: Address, options: KafkaOptions, settings: dict[str, str], replicas: int
) -> None:
    """With one partition. -1 replicas stands for the cluster's default."""
    layout = {"num_partitions": 1, "replication_factor": replicas, "configs": settings}
    with _admin(address, options) as client:
        client.create_topics({address.topic: layout})


@contextlib.contextmanager
def _admin(address: Address, options: KafkaOptions) -> Iterator[Any]:
    with reporting(), connect(kafka.KafkaAdminClient, address, options) as client:
        yield client


def _setting(client: Any, kind: str, owner: str, name: str) -> str:
    found = client.describe_configs([ConfigResource(kind, owner)], config_filter="all")
    return found[kind][owner][name]["value"]
