"""Reading and writing through kafka-python."""

import contextlib
import itertools
import operator
import time
from collections.abc import Sequence, Set
from typing import Any

import kafka
from kafka import errors

from ocp_stream.connectors._kafka.client import (
    ClientError,
    Messages,
    UnknownTopic,
    batch_bytes,
)
from ocp_stream.connectors._kafka.kafka_python.connection import (
    CONNECT_MS,
    Reader,
    connect,
    reporting,
)
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_POSITIONS_EVERY_SECONDS = 0.05


class Consumer(Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, None)
        self._positions_due = 0.0

    def add(self, offsets: dict[int, int]) -> None:
        with reporting():
            self._client.assign([*self._client.assignment(), *self._of(offsets)])
            for partition in self._of(offsets):
                self._client.seek(partition, offsets[partition.partition])

    def poll(self, timeout: float, most: int) -> Messages:
        with reporting():
            polled = self._client.poll(timeout_ms=timeout * 1000, max_records=most)
            reached = self._positions()
        records = list(itertools.chain.from_iterable(polled.values()))
        keys, values, partitions, offsets = (
            list(map(operator.attrgetter(name), records))
            for name in ("key", "value", "partition", "offset")
        )
        return Messages(
            keys, values, partitions, offsets, reached, lambda: [r.timestamp for r in records]
        )

    def pause(self, partitions: Set[int], paused: bool) -> None:
        (self._client.pause if paused else self._client.resume)(*self._of(partitions))

    def _positions(self) -> dict[int, int]:
        """Also while others are busy: a partition that seems to be behind would hold them back."""
        if time.monotonic() < self._positions_due:
            return {}
        found = {p: self._client.position(p, timeout_ms=0) for p in self._client.assignment()}
        self._positions_due = time.monotonic() + _POSITIONS_EVERY_SECONDS
        return {p.partition: offset for p, offset in found.items() if offset is not None}


class Producer:
    def __init__(self, address: Address, options: KafkaOptions, limit: int | None) -> None:
        self._topic, self._timeout = address.topic, options.timeout
        self._futures: list[Any] = []
        timeout_ms = int(options.timeout * 1000)
        self._client = connect(
            kafka.KafkaProducer,
            address,
            options,
            defaults={
                # Each batch ends with a flush, which does not linger.
                "linger_ms": min(50, timeout_ms // 4),
                "request_timeout_ms": min(30_000, timeout_ms // 2),
                "max_block_ms": CONNECT_MS,
            },
            batch_size=batch_bytes(limit, 1 << 18, options._properties.get("batch.size")),
            enable_idempotence=True,
            acks="all",
            delivery_timeout_ms=timeout_ms,
        )
        try:
            with reporting(), contextlib.suppress(errors.KafkaTimeoutError):
                self._client.partitions_for(self._topic)
                return
            raise UnknownTopic
        except ClientError:
            self.close()
            raise

    def send(self, keys: Sequence[str | bytes], values: Sequence[bytes]) -> None:
        topics = itertools.repeat(self._topic)
        encoded = [key.encode() if isinstance(key, str) else key for key in keys]
        with reporting():
            self._futures += map(self._client.send, topics, values, encoded)

    def flush(self) -> None:
        futures, self._futures = self._futures, []
        with reporting():
            deadline = time.monotonic() + self._timeout + CONNECT_SECONDS
            # A batch that the broker finds too large is split, and flush() then gives up early.
            while futures and time.monotonic() < deadline:
                with contextlib.suppress(errors.UnknownError):
                    self._client.flush(deadline - time.monotonic())
                futures = [future for future in futures if not future.succeeded()]
                if failures := [future.exception for future in futures if future.failed()]:
                    raise ClientError(failures[0])
        if futures:
            raise ClientError("no answer from the broker")

    def close(self) -> None:
        with contextlib.suppress(errors.KafkaError):
            self._client.close(timeout=0)
