"""The batches of a topic's log, which show why an offset has no record."""

import bisect
import time
from collections.abc import Iterator
from typing import Any, NamedTuple

import kafka
from kafka.consumer.fetcher import Fetcher
from kafka.structs import TopicPartition

from ocp_stream._kafka.client import ClientError
from ocp_stream._kafka.kafka_python.connection import connect, reporting
from ocp_stream._kafka.kafka_python.settings import for_logging_in
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_MOST_BATCHES = 100_000


class _Span(NamedTuple):
    first: int
    #: Its last. The client passes over whatever has an `offset` before the one it asked for.
    offset: int
    is_whole: bool


class _Spans(Fetcher.PartitionRecords):
    """Gives one for each batch, in place of its records."""

    def _unpack_records(self, _: Any, records: Any, *__: Any) -> Iterator[_Span]:
        for batch in iter(records.next_batch, None):
            if batch.magic < 2:
                raise ValueError("its messages are in a format from before transactions")
            is_whole = batch.is_control_batch or batch.records_count > batch.last_offset_delta
            self.next_fetch_offset = batch.next_offset
            yield _Span(batch.base_offset, batch.last_offset, is_whole)
        self.drain()


class Log:
    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._topic = address.topic
        self._client = connect(
            kafka.KafkaConsumer,
            address,
            options,
            for_logging_in(options._properties),
            auto_offset_reset="earliest",
            allow_auto_create_topics=False,
            fetch_max_wait_ms=10,
        )
        self._client._fetcher.PartitionRecords = _Spans
        self._spans: dict[int, list[_Span]] = {}

    def is_intact(self, partition: int, offsets: range) -> bool:
        """Whether all of these are still there. Each call must ask for later ones."""
        offset = offsets.start
        while offset < offsets.stop:
            spans = self._spans.get(partition)
            if not spans or spans[-1].offset < offset:
                spans = self._spans[partition] = self._fetch(partition, offset)
            span = spans[bisect.bisect_left(spans, offset, key=lambda own: own.offset)]
            if span.first > offset or not span.is_whole:
                return False
            offset = span.offset + 1
        return True

    def close(self) -> None:
        self._client.close(autocommit=False, timeout_ms=1000)

    def _fetch(self, partition: int, offset: int) -> list[_Span]:
        place, deadline = TopicPartition(self._topic, partition), time.monotonic() + CONNECT_SECONDS
        with reporting():
            self._client.assign([place])
            self._client.seek(place, offset)
            while time.monotonic() < deadline:
                if found := self._client.poll(timeout_ms=100, max_records=_MOST_BATCHES):
                    return found[place]
        raise ClientError("no answer from the broker")
