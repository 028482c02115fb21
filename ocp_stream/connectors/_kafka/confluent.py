"""The confluent-kafka client."""

import collections
import contextlib
import itertools
import logging
import operator
import time
from collections.abc import Iterator, Sequence, Set
from typing import Any

import confluent_kafka as ck
from confluent_kafka import KafkaError, Message, TopicPartition

from ocp_stream.connectors._kafka.client import ClientError, Messages, OffsetGone, UnknownTopic
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
_HOPELESS = (KafkaError._AUTHENTICATION, KafkaError._SSL)
# librdkafka keeps retrying these, and the inspector notices if that goes on for too long.
_PASSING = (
    KafkaError._TRANSPORT,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._TIMED_OUT,
    KafkaError._RESOLVE,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
)


class _Connection:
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
        with self._reporting():
            self._client = kind(config)

    def _remember(self, error: KafkaError) -> None:
        if error.code() != KafkaError._ALL_BROKERS_DOWN:
            self._trouble = error

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except ck.KafkaException as error:
            raise ClientError(_described(error.args[0])) from None

    def _partitions(self) -> list[int]:
        deadline = time.monotonic() + CONNECT_SECONDS
        while True:
            try:
                topic = self._client.list_topics(self._topic, timeout=2).topics[self._topic]
                if topic.error is None:
                    return sorted(topic.partitions)
                error = topic.error
            except ck.KafkaException as failure:
                self._client.poll(0)
                error = self._trouble or failure.args[0]
            if error.code() == KafkaError.UNKNOWN_TOPIC_OR_PART and not self._may_appear():
                raise UnknownTopic
            hopeless = error.code() in (*_HOPELESS, KafkaError.TOPIC_AUTHORIZATION_FAILED)
            if hopeless or time.monotonic() > deadline:
                raise ClientError(_described(error))
            time.sleep(0.1)

    def _may_appear(self) -> bool:
        return False

    def _at(self, offsets: dict[int, int]) -> list[TopicPartition]:
        return [TopicPartition(self._topic, number, offset) for number, offset in offsets.items()]


class _Reader(_Connection):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(
            address,
            options,
            ck.Consumer,
            defaults={
                "fetch.wait.max.ms": 250,
                "fetch.queue.backoff.ms": 5,
                "queued.max.messages.kbytes": 32_768,
                "queued.min.messages": 20_000,
            },
            group_id=options.group,
            enable_auto_commit=False,
            enable_auto_offset_store=False,
            enable_partition_eof=True,
            auto_offset_reset="error",
            allow_auto_create_topics=False,
            isolation_level="read_committed",
        )

    def close(self) -> None:
        self._client.close()


class Inspector(_Reader):
    def extent(self) -> dict[int, tuple[int, int]]:
        numbers = self._partitions()
        with self._reporting():
            first, end = (
                self._client.offsets_for_times(
                    self._at(dict.fromkeys(numbers, edge)), CONNECT_SECONDS
                )
                for edge in (ck.OFFSET_BEGINNING, ck.OFFSET_END)
            )
        for answer in first + end:
            if answer.error or answer.offset < 0:
                raise ClientError(f"partition {answer.partition} has no leader")
        return {a.partition: (a.offset, b.offset) for a, b in zip(first, end, strict=True)}

    def commit(self, offsets: dict[int, int]) -> None:
        with self._reporting():
            self._client.commit(offsets=self._at(offsets), asynchronous=False)


class Consumer(_Reader):
    def add(self, offsets: dict[int, int]) -> None:
        with self._reporting():
            self._client.incremental_assign(self._at(offsets))

    def poll(self, timeout: float, most: int) -> Messages:
        with self._reporting():
            # consume() would wait out its timeout for a full batch.
            first = self._client.poll(timeout)
            messages = [] if first is None else [first, *self._client.consume(most, 0)]
        reached = {}
        if any(errors := list(map(Message.error, messages))):
            for message, error in zip(messages, errors, strict=True):
                if error is None or error.code() in _PASSING:
                    continue
                if error.code() != KafkaError._PARTITION_EOF:
                    kind = OffsetGone if error.code() in _OUT_OF_RANGE else ClientError
                    raise kind(_described(error))
                reached[message.partition()] = message.offset()
            messages = [m for m, error in zip(messages, errors, strict=True) if error is None]
        parts: Any = (Message.key, Message.value, Message.partition, Message.offset)
        keys, values, partitions, offsets = (list(map(part, messages)) for part in parts)
        return Messages(keys, values, partitions, offsets, reached)

    def pause(self, partitions: Set[int], paused: bool) -> None:
        with self._reporting():
            switch = self._client.pause if paused else self._client.resume
            switch([TopicPartition(self._topic, number) for number in partitions])


class Producer(_Connection):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._failed: KafkaError | None = None
        self._born = time.monotonic()
        super().__init__(
            address,
            options,
            ck.Producer,
            defaults={"linger.ms": 50},  # Each batch ends with a flush, which does not linger.
            on_delivery=self._report,
            enable_idempotence=True,
            acks="all",
            partitioner="murmur2_random",  # That of Java and of kafka-python.
            message_timeout_ms=int(options.timeout * 1000),
            delivery_report_only_error=True,
        )
        self._partitions()

    def _may_appear(self) -> bool:
        # A broker that creates topics on demand denies at first that they exist.
        return time.monotonic() < self._born + 3

    def _report(self, error: KafkaError | None, _: Message) -> None:
        self._failed = self._failed or error

    def send(self, keys: Sequence[str], values: Sequence[bytes]) -> None:
        unsent = iter(values)
        calls = map(self._client.produce, itertools.repeat(self._topic), unsent, keys)
        with self._reporting():
            while operator.length_hint(unsent):
                try:
                    collections.deque(calls, 0)  # A fifth quicker than a loop.
                except BufferError:
                    refused = len(values) - operator.length_hint(unsent) - 1
                    self.flush()
                    self._produce_alone(keys[refused], values[refused])

    def _produce_alone(self, key: str, value: bytes) -> None:
        try:
            self._client.produce(self._topic, value, key)
        except BufferError:
            raise ClientError("a record does not fit into the producer's empty queue") from None

    def flush(self) -> None:
        with self._reporting():
            while self._client.flush(1) and not self._failed:
                pass
        if self._failed:
            raise ClientError(_described(self._failed))

    def close(self) -> None:
        self._client.purge()


def _described(error: Any) -> str:
    return error.str() if isinstance(error, KafkaError) else str(error)
