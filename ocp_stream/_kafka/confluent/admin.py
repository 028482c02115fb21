"""Questions about a topic, through confluent-kafka."""

import contextlib
import struct
import time
from typing import Any

import confluent_kafka as ck
from confluent_kafka import admin

from ocp_stream._kafka.client import ClientError, Identity, UnknownTopic, spelt_id
from ocp_stream._kafka.confluent.connection import Connection
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions


class Admin(Connection):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, admin.AdminClient, allow_auto_create_topics=False)

    def ask(self, question: str, *arguments: Any) -> Any:
        """Send a request, and again if the client itself has dropped the connection meanwhile.

        librdkafka does that to each broker that the newest metadata does not list.
        """
        send, deadline = getattr(self._client, question), time.monotonic() + CONNECT_SECONDS
        with self._reporting():
            self._client.poll(0)  # Or its log would pile up.
            while True:
                answer = send(*arguments, request_timeout=CONNECT_SECONDS)
                (future,) = answer.values() if isinstance(answer, dict) else [answer]
                if not _was_dropped(future.exception()) or time.monotonic() > deadline:
                    return future.result()

    def identity(self) -> Identity:
        cluster = self.metadata()
        partitions = self.partitions_in(cluster)
        topic_id = self.topic_id() if self.has_controller() else None
        return Identity(cluster.cluster_id, topic_id, len(partitions))

    def partitions_in(self, cluster: Any) -> dict[int, Any]:
        if cluster.topics[self._topic].error:
            raise UnknownTopic
        return cluster.topics[self._topic].partitions

    def setting(self, kind: str, owner: str, name: str) -> str:
        return self.ask("describe_configs", [admin.ConfigResource(kind, owner)])[name].value

    def topic_id(self) -> str | None:
        found = self.ask("describe_topics", ck.TopicCollection([self._topic])).topic_id
        halves = found.get_most_significant_bits(), found.get_least_significant_bits()
        return spelt_id(struct.pack(">qq", *halves))

    def has_controller(self) -> bool:
        """librdkafka asks no other broker about a topic, and some stand-ins for Kafka have none."""
        cluster = self.metadata()
        return cluster.controller_id in cluster.brokers

    def metadata(self) -> Any:
        with self._reporting():
            return self._client.list_topics(self._topic, timeout=CONNECT_SECONDS)

    def close(self) -> None:
        """It can only be dropped."""
        self._client = None


def _was_dropped(error: BaseException | None) -> bool:
    """Whether a request failed only because librdkafka gave up the connection that it was on."""
    dropped = ck.KafkaError._DESTROY_BROKER
    return isinstance(error, ck.KafkaException) and error.args[0].code() == dropped


def topic_setting(address: Address, options: KafkaOptions, name: str) -> str | None:
    """None if this user may not see the topic's settings."""
    with (
        contextlib.suppress(ClientError, KeyError),
        contextlib.closing(Admin(address, options)) as client,
    ):
        if client.has_controller():
            return client.setting("topic", address.topic, name)
    return None


def broker_setting(address: Address, options: KafkaOptions, name: str) -> tuple[str, int]:
    """That of one broker, and the number of brokers that are up."""
    with contextlib.closing(Admin(address, options)) as client:
        brokers = client.metadata().brokers
        return client.setting("broker", str(min(brokers)), name), len(brokers)


def replicas(address: Address, options: KafkaOptions) -> int:
    with contextlib.closing(Admin(address, options)) as client:
        return max(len(own.replicas) for own in client.partitions_in(client.metadata()).values())


def create_topic(
    address: Address, options: KafkaOptions, settings: dict[str, str], replicas: int
) -> None:
    """With one partition. -1 replicas stands for the cluster's default."""
    with contextlib.closing(Admin(address, options)) as client:
        client.ask("create_topics", [admin.NewTopic(address.topic, 1, replicas, config=settings)])
