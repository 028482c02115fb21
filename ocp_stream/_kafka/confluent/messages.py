"""Reading through confluent-kafka."""

from collections.abc import Sequence, Set
from typing import Any

import confluent_kafka as ck
from confluent_kafka import KafkaError, Message, TopicPartition

from ocp_stream._kafka.client import ClientError, Identity, Messages, OffsetGone
from ocp_stream._kafka.confluent.admin import Admin
from ocp_stream._kafka.confluent.connection import Connection, described
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_OUT_OF_RANGE = (KafkaError._AUTO_OFFSET_RESET, KafkaError.OFFSET_OUT_OF_RANGE)
# librdkafka keeps retrying these, and the inspector notices if that goes on for too long.
_PASSING = (
    KafkaError._TRANSPORT,
    KafkaError._ALL_BROKERS_DOWN,
    KafkaError._TIMED_OUT,
    KafkaError._RESOLVE,
    KafkaError.GROUP_AUTHORIZATION_FAILED,
    KafkaError.UNKNOWN_TOPIC_OR_PART,
    KafkaError.UNKNOWN_TOPIC_ID,
    KafkaError._UNKNOWN_TOPIC,
    KafkaError._UNKNOWN_PARTITION,
)


class _Reader(Connection):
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
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options)
        self._admin = Admin(address, options)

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

    def offsets_at(self, partitions: Sequence[int], milliseconds: int) -> dict[int, int]:
        places = self._at(dict.fromkeys(partitions, milliseconds))
        with self._reporting():
            found = self._client.offsets_for_times(places, CONNECT_SECONDS)
        if errors := [answer.error for answer in found if answer.error]:
            raise ClientError(described(errors[0]))
        return {answer.partition: answer.offset for answer in found if answer.offset >= 0}

    def identity(self) -> Identity:
        return self._admin.identity()

    def topic_id(self) -> str | None:
        return self._admin.topic_id()

    def close(self) -> None:
        self._admin.close()
        super().close()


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
                    raise kind(described(error))
                reached[message.partition()] = message.offset()
            messages = [m for m, error in zip(messages, errors, strict=True) if error is None]
        parts: Any = (Message.key, Message.value, Message.partition, Message.offset)
        keys, values, partitions, offsets = (list(map(part, messages)) for part in parts)
        return Messages(
            keys, values, partitions, offsets, reached, lambda: [m.timestamp()[1] for m in messages]
        )

    def pause(self, partitions: Set[int], paused: bool) -> None:
        with self._reporting():
            switch = self._client.pause if paused else self._client.resume
            switch([TopicPartition(self._topic, number) for number in partitions])
