"""What all of confluent-kafka's clients have in common."""

import contextlib
import logging
import time
from collections.abc import Iterator
from typing import Any

import confluent_kafka as ck
from confluent_kafka import KafkaError, TopicPartition

from ocp_stream._kafka.client import ClientError, Refused, UnknownTopic, Unreachable
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_HOPELESS = (KafkaError._AUTHENTICATION, KafkaError._SSL)
_REFUSALS = (
    KafkaError.TOPIC_AUTHORIZATION_FAILED,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.CLUSTER_AUTHORIZATION_FAILED,
    KafkaError.TRANSACTIONAL_ID_AUTHORIZATION_FAILED,
    KafkaError.INVALID_TRANSACTION_TIMEOUT,
    KafkaError.MSG_SIZE_TOO_LARGE,
    KafkaError.INVALID_RECORD,
    KafkaError.POLICY_VIOLATION,
)


class Connection:
    def __init__(self, address: Address, options: KafkaOptions, kind: Any, **own: Any) -> None:
        self._topic = address.topic
        self._trouble: KafkaError | None = None
        config = {
            "client.id": "ocp-stream",
            "socket.nagle.disable": True,
            "reconnect.backoff.max.ms": 1000,
            **own.pop("defaults", {}),
            **options._properties,
            **{n if callable(value) else n.replace("_", "."): value for n, value in own.items()},
            "bootstrap.servers": address.brokers,
            "error_cb": self._remember,
            "logger": logging.getLogger("kafka.librdkafka"),
        }
        try:
            with self._reporting():
                self._client = kind(config)
        except (ClientError, TypeError, ValueError) as error:
            raise Refused(error) from None  # No broker has been asked, so a setting is at fault.

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._trouble = error

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except ck.KafkaException as error:
            raise failure(error.args[0]) from None
        except SystemError as error:
            # The client wraps a fatal error in this, if it has further callbacks to make.
            cause: BaseException | None = error
            while isinstance(cause, SystemError):
                cause = cause.__cause__
            if not isinstance(cause, ck.KafkaException):
                raise
            raise failure(cause.args[0]) from None

    def _partitions(self) -> list[int]:
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            try:
                topic = self._client.list_topics(self._topic, timeout=2).topics[self._topic]
                if topic.error is None:
                    return sorted(topic.partitions)
                error, has_answer = topic.error, True
            except ck.KafkaException as raised:
                self._client.poll(0)
                error, has_answer = self._trouble or raised.args[0], False
            if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART and not self._may_appear():
                raise UnknownTopic
            hopeless = error.code() in (*_HOPELESS, KafkaError.TOPIC_AUTHORIZATION_FAILED)
            if hopeless or time.monotonic() > deadline:
                raise failure(error) if has_answer else Unreachable(described(error))
            time.sleep(0.1)

    def _may_appear(self) -> bool:
        return False

    def _at(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, number, offset) for number, offset in offsets.items()]


def failure(error: Any) -> ClientError:
    is_final = isinstance(error, KafkaError) and error.code() in _REFUSALS
    return (Refused if is_final else ClientError)(described(error))


def described(error: Any) -> str:
    return error.str() if isinstance(error, KafkaError) else str(error)
