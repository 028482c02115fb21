"""Writing through confluent-kafka."""

import collections
import contextlib
import itertools
import operator
import time
from collections.abc import Iterable
from typing import Any

import confluent_kafka as ck
from confluent_kafka import KafkaError, Message

from ocp_stream._kafka.client import (
    ClientError,
    Outgoing,
    Refused,
    batch_bytes,
    transaction_seconds,
)
from ocp_stream._kafka.confluent.connection import Connection, failure
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_PURGED = (KafkaError._PURGE_QUEUE, KafkaError._PURGE_INFLIGHT)


class Producer(Connection):
    def __init__(
        self,
        address: Address,
        options: KafkaOptions,
        limit: int | None,
        timeout: float | None = None,
        **own: Any,
    ) -> None:
        self._failed: KafkaError | None = None
        self._born = time.monotonic()
        timeout_ms = int((timeout or options.timeout) * 1000)
        super().__init__(
            address,
            options,
            ck.Producer,
            # Each batch ends with a flush, which does not linger.
            defaults={"linger.ms": min(50, timeout_ms // 4)},
            batch_size=batch_bytes(limit, 1_000_000, options._properties.get("batch.size")),
            on_delivery=self._report,
            enable_idempotence=True,
            acks="all",
            partitioner="murmur2_random",  # That of Java and of kafka-python.
            message_timeout_ms=timeout_ms,
            delivery_report_only_error=True,
            **own,
        )
        self._partitions()

    def _may_appear(self) -> bool:
        # A broker that creates topics on demand denies at first that they exist.
        return time.monotonic() < self._born + 3

    def _report(self, error: KafkaError | None, _: Message) -> None:
        self._failed = self._failed or error

    def send(self, messages: Outgoing) -> None:
        topic, keys, values = messages
        unsent = iter(values)
        calls = map(self._client.produce, itertools.repeat(topic), unsent, keys)
        with self._reporting():
            while operator.length_hint(unsent):
                try:
                    collections.deque(calls, 0)  # A fifth quicker than a loop.
                except BufferError:
                    refused = len(values) - operator.length_hint(unsent) - 1
                    self.flush()
                    self._produce_alone(topic, keys[refused], values[refused])

    def _produce_alone(self, topic: str, key: str | bytes, value: bytes) -> None:
        try:
            self._client.produce(topic, value, key)
        except BufferError:
            raise Refused("a record does not fit into the producer's empty queue") from None

    def flush(self) -> None:
        with self._reporting():
            while self._client.flush(1) and not self._failed:
                pass
        if self._failed:
            raise failure(self._failed)

    def close(self) -> None:
        self._client.purge()


class Transactions(Producer):
    def __init__(
        self, address: Address, options: KafkaOptions, limit: int | None, name: str
    ) -> None:
        self._seconds = seconds = transaction_seconds(options._properties, options.timeout)
        own = {"transactional_id": name, "transaction_timeout_ms": int(seconds * 1000)}
        super().__init__(address, options, limit, seconds, **own)
        with self._reporting():
            self._client.init_transactions(CONNECT_SECONDS)

    def commit(self, messages: Iterable[Outgoing]) -> None:
        try:
            with self._reporting():
                self._client.begin_transaction()
                for each in messages:
                    self.send(each)
                self.flush()
                self._client.commit_transaction(self._seconds)
        except ClientError as error:
            cause = self._cause(error)
            with contextlib.suppress(ClientError), self._reporting():
                self._client.abort_transaction(1)  # Or consumers wait for its timeout.
            raise cause from None

    def _cause(self, error: ClientError) -> ClientError:
        """Once a transaction has failed, most calls and deliveries say only that."""
        with contextlib.suppress(ClientError), self._reporting():
            self._client.poll(0)
        if self._failed and self._failed.code() not in _PURGED:
            return failure(self._failed)
        try:
            self._client.begin_transaction()
        except ck.KafkaException as refusal:
            if refusal.args[0].code() not in (KafkaError._STATE, KafkaError._CONFLICT):
                return failure(refusal.args[0])
        return error
