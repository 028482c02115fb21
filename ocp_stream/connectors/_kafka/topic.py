"""One input topic: all its partitions, through one consumer."""

import logging
import time
from collections.abc import Hashable, Mapping, Set

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._first_look import (
    FIRST_MESSAGES,
    field_names,
    warn_of_absent_fields,
)
from ocp_stream.connectors._input import Positions
from ocp_stream.connectors._kafka.client import ClientError, Consumer, Messages, OffsetGone
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream.connectors._kafka.watcher import Watcher
from ocp_stream.records._batch import CHUNK_RECORDS, Batch, Origin
from ocp_stream.records._decode import Decoder

_log = logging.getLogger("ocp_stream")
_BATCH_CHUNKS = 12
_OUTAGE_SECONDS = 5.0


class Topic:
    def __init__(
        self,
        address: Address,
        options: KafkaOptions,
        decoder: Decoder,
        stored: Positions,
        until_end: bool,
    ) -> None:
        self.address, self._options, self._decoder = address, options, decoder
        self.watcher = Watcher(address, options)
        self._extent = self.watcher.extent
        self._stop_at = {p: end for p, (_, end) in self._extent.items()} if until_end else None
        # The end offsets of the look before last. Being short of those is more than a moment's lag.
        self._old_ends = {p: end for p, (_, end) in self._extent.items()}
        resumed = stored["topics"].get(address.topic, {})
        self._next = {p: offset for p, offset in resumed.items() if p in address.partitions}
        self._origins: dict[int, Origin] = {}
        self._held: set[int] = set()
        self._paused: set[int] = set()
        self._in_outage = self._looked = False
        self._consumer: Consumer | None = None
        try:
            if not self._extent:
                raise StreamError(f"{address} has none of the partitions that were asked for")
            self._start()
        except StreamError:
            self.watcher.close()
            raise
        self._first = dict(self._next)

    @property
    def ended(self) -> bool:
        return self._stop_at is not None and not self._short_of(self._stop_at)

    @property
    def listening(self) -> bool:
        return self.reachable and not self._short_of(self._old_ends)

    @property
    def reachable(self) -> bool:
        return self.watcher.unseen_for < _OUTAGE_SECONDS

    def lag(self) -> int:
        ends = self.watcher.extent.items()
        return sum(max(0, end - self._next.get(p, first)) for p, (first, end) in ends)

    def progress(self) -> float | None:
        if self._stop_at is None:
            return None
        total = sum(end - self._first[p] for p, end in self._stop_at.items())
        return sum(self._next[p] - self._first[p] for p in self._stop_at) / total if total else 1.0

    def poll(self, timeout: float) -> Batch | None:
        assert self._consumer
        chunks: list[Batch] = []
        try:
            self._follow_watcher()
            self._pause_as_needed()
            for _ in range(_BATCH_CHUNKS):
                messages = self._consumer.poll(0 if chunks else timeout, CHUNK_RECORDS)
                if messages.values:
                    chunks.append(self._batch(messages))
                for partition, offset in messages.reached.items():
                    self._advance(partition, offset)
                if len(messages.values) < CHUNK_RECORDS // 2:
                    break
        except OffsetGone as error:
            self._restart_after_gap(error)
        except ClientError as error:
            raise self._options._failure(f"cannot read {self.address}", error) from None
        return Batch.join(chunks) if chunks else None

    def by_partition(self, batch: Batch) -> Mapping[Hashable, Batch]:
        numbers = np.array(_partitions_of(batch))
        return {
            (self.address.topic, number): batch.take(np.flatnonzero(numbers == number))
            for number in np.unique(numbers).tolist()
        }

    def behind(self) -> Set[Hashable]:
        ends = self._stop_at or {p: end for p, (_, end) in self._extent.items()}
        return {(self.address.topic, partition) for partition in self._short_of(ends)}

    def hold(self, partitions: Set[Hashable]) -> None:
        self._held = {p for p in self._next if (self.address.topic, p) in partitions}

    def snapshot(self, positions: Positions, unread: Mapping[Hashable, Batch]) -> None:
        offsets = positions["topics"].setdefault(self.address.topic, {})
        for partition, offset in self._next.items():
            waiting = unread.get((self.address.topic, partition))
            offsets[partition] = int(waiting.values["number"][0]) if waiting else offset

    def commit(self, positions: Positions) -> None:
        offsets = positions["topics"][self.address.topic]
        self.watcher.commit({p: at for p, at in offsets.items() if p in self.address.partitions})

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer and self.reachable:
            consumer.close()

    def _short_of(self, ends: dict[int, int]) -> list[int]:
        return [p for p, end in ends.items() if self._next.get(p, 0) < end]

    def _start(self) -> None:
        for partition in self._next:
            self._check_for_gap(partition)
        try:
            self._consumer = self._options._module.Consumer(self.address, self._options)
            self._origins, self._paused = {}, set()
            self._add_new_partitions()
        except ClientError as error:
            raise self._options._failure(f"cannot read {self.address}", error) from None

    def _check_for_gap(self, partition: int) -> None:
        first, end = self._extent.get(partition, (0, 0))
        offset = self._next[partition]
        if first <= offset <= end:
            return
        problem = f"{self.address}, partition {partition}: " + (
            f"offsets {offset} to {first - 1} ({first - offset} records) expired before being read"
            if offset < first
            else f"the next offset to read is {offset}, but it ends at {end}; was it recreated?"
        )
        if not self._options.accept_gaps:
            raise StreamError(f"{problem}. Pass --accept-gaps to go on from offset {first}")
        _log.warning("%s. Going on from offset %d", problem, first)
        self._next[partition] = first

    def _restart_after_gap(self, error: OffsetGone) -> None:
        since = time.monotonic()
        while self.watcher.seen_at < since + 0.5:
            if time.monotonic() > since + 2 * CONNECT_SECONDS:
                raise self._options._failure(f"cannot read {self.address}", error)
            time.sleep(0.05)
        self.close()
        self._extent = self.watcher.extent
        self._start()

    def _add_new_partitions(self) -> None:
        assert self._consumer
        new = [partition for partition in self._extent if partition not in self._origins]
        for partition in new:
            self._next.setdefault(partition, self._extent[partition][0])
            place = {"topic": self.address.topic, "partition": partition}
            self._origins[partition] = Origin(place, "offset")
        if new:
            self._consumer.add({partition: self._next[partition] for partition in new})

    def _follow_watcher(self) -> None:
        if self.watcher.extent is not self._extent:
            self._old_ends = {p: end for p, (_, end) in self._extent.items()}
            self._extent = self.watcher.extent
            if self._stop_at is None:
                self._add_new_partitions()
        if self.watcher.unseen_for > self._options.timeout:
            what = f"{self.address} has been unreachable for {self._options.timeout:g} s"
            raise self._options._failure(what, self.watcher.cause)
        if self._in_outage == self.reachable:
            self._in_outage = not self._in_outage
            news = "cannot be reached; waiting for it" if self._in_outage else "is back"
            _log.warning("%s %s", self.address, news)

    def _pause_as_needed(self) -> None:
        assert self._consumer
        wanted = set(self._held)
        if self._stop_at is not None:
            wanted |= set(self._origins) - set(self._short_of(self._stop_at))
        for partitions, paused in ((wanted - self._paused, True), (self._paused - wanted, False)):
            if partitions:
                self._consumer.pause(partitions, paused)
        self._paused = wanted

    def _advance(self, partition: int, offset: int) -> None:
        if self._stop_at is not None:
            offset = min(offset, self._stop_at.get(partition, 0))
        self._next[partition] = max(self._next[partition], offset)

    def _batch(self, messages: Messages) -> Batch:
        keys, values, partitions, offsets, _ = messages
        if not self._looked:
            self._looked = True
            names = field_names(map(self._decoder.fields, values[:FIRST_MESSAGES]))
            warn_of_absent_fields(self.address, names, self._decoder.layout)
        if partitions.count(partitions[0]) == len(partitions):  # As most are, in a backlog.
            origins, last = (
                [self._origins[partitions[0]]] * len(values),
                {partitions[0]: offsets[-1]},
            )
        else:
            origins = list(map(self._origins.__getitem__, partitions))
            last = dict(zip(partitions, offsets, strict=True))
        batch = self._decoder.from_messages(values, origins, offsets, keys)
        stop_at = self._stop_at
        if stop_at is not None and any(o >= stop_at.get(p, 0) for p, o in last.items()):
            limits = [stop_at.get(partition, 0) for partition in _partitions_of(batch)]
            batch = batch.take(np.flatnonzero(batch.values["number"] < limits))
        for partition, offset in last.items():
            self._advance(partition, offset + 1)
        return batch


def _partitions_of(batch: Batch) -> list[int]:
    return [origin.place["partition"] for origin in batch.origins]
