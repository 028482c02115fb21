"""Reading through kafka-python."""

import itertools
import operator
import time
from collections.abc import Set
from typing import Any

from kafka.consumer.fetcher import Fetcher

from ocp_stream._kafka.client import Messages
from ocp_stream._kafka.kafka_python.connection import Reader, reporting
from ocp_stream._kafka.options import Address, KafkaOptions

_POSITIONS_EVERY_SECONDS = 0.05


class _Records(Fetcher.PartitionRecords):
    def _contains_abort_marker(self, batch: Any) -> bool:
        """Compaction can leave a control batch empty (KAFKA-7467), on which the client raises."""
        return batch.records_count > 0 and super()._contains_abort_marker(batch)


class Consumer(Reader):
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        super().__init__(address, options, None)
        self._client._fetcher.PartitionRecords = _Records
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
