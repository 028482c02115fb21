"""The merge by time, where several processes each read some of the partitions.

A stray is a record that is not in the partition or the process that its series' name hashes to, and
so shows that a series can span partitions. While there are strays, all records are passed on in
rounds, each up to a time that all processes have reached, and a series' process merges its shares.
Without them, a round only limits how far the backlog from before the start may go, since a stray
could still be found in it. Newer records then wait for nothing.
"""

import collections
import math
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream._kafka.topic import Topic
from ocp_stream._reading.backlog import first_due, read_until
from ocp_stream._reading.merge import BATCH_RECORDS, Merger, Timed, in_time_order, limit_of
from ocp_stream.engine._order import InputEnd
from ocp_stream.engine._partitioners import partition_hashes
from ocp_stream.engine._routing import Routing, joined_keys, places_by
from ocp_stream.records._batch import USABLE, Batch, Status
from ocp_stream.records._freq import Freq
from ocp_stream.records._input import Input


class Round(NamedTuple):
    number: int
    #: The time up to which records are passed on; None for none at all.
    limit: float | None
    #: Whether all records wait for rounds that merge them, from now on.
    merges_all: bool


class Outlook(NamedTuple):
    """What a process has read, and not passed on."""

    #: The last round that it took part in.
    round: int
    has_strays: bool
    is_behind: bool
    #: The time up to which it has passed on all that it knows of.
    passed: float
    #: The time up to which it could take part in a round; None while that is not known.
    limit: float | None = None
    #: When the first record is due that waits for a round.
    earliest: float | None = None


class Delivery(NamedTuple):
    sender: int
    #: A list is the sender's share of a round.
    content: Batch | Status | list[Timed]


class ClusterMerger(Merger):
    """`counts` has the number of partitions that each topic had when it was last read."""

    def __init__(
        self,
        topics: Sequence[Topic],
        routing: Routing,
        process: int,
        counts: Mapping[str, int],
        sorts: bool,
        freq: Freq | None = None,
    ) -> None:
        super().__init__(topics, freq)
        self._topics, self._routing, self._process = topics, routing, process
        self._counts = [counts.get(topic.address.topic, topic.partitions) for topic in topics]
        self._sorts, self._has_grown = sorts, False
        # All waits at first, until everyone has looked ahead and seen no stray.
        self._round = Round(0, None, merges_all=sorts)
        self._passed: dict[Hashable, float] = {}
        self._behind: set[Hashable] = set()
        self._dues: dict[Hashable, Floats] = {}
        self._has_more, self._unread_strays = False, 0
        self.taken_in = self.forwarded = 0
        self.end = InputEnd()

    def deliveries(self, timeout: float) -> list[tuple[int, Delivery]]:
        """Read, and pass on what need not wait for a round. Each comes with its process."""
        if not self._has_more:
            self._hold_back(self._behind)
            self._behind = self._read(timeout)
            counts, before = [topic.partitions for topic in self._topics], self._counts
            self._counts, self._has_grown = counts, self._has_grown or counts != before
        batches = [] if self._round.merges_all or self._has_strays else self._release_some()
        self._has_more = sum(map(len, batches)) >= BATCH_RECORDS
        if not batches:
            return []
        shares = self._by_process(Batch.join(batches))
        return [(process, Delivery(self._process, part)) for process, part, _ in shares]

    def take_part(self, round: Round) -> list[tuple[int, Delivery]]:
        self._round = round
        if not round.merges_all:
            return []
        self._has_grown = False
        shares: list[list[Timed]] = [[] for _ in range(self._routing.processes)]
        waiting = self._waiting_for_rounds()
        if round.limit is not None and (limit := self._limit(waiting)) is not None:
            due = self._due_of(waiting & self.unread.keys())
            counts = self._counts_until(min(limit, round.limit), due)
            for batch, times in self._pop_timed(counts, due):
                for process, part, places in self._by_process(batch):
                    shares[process].append(Timed(part, times[places]))
        return [(process, Delivery(self._process, own)) for process, own in enumerate(shares)]

    def outlook(self) -> Outlook:
        unfinished = self._behind | self.unread.keys()
        passed = min((self._passed.get(p, -math.inf) for p in unfinished), default=math.inf)
        outlook = Outlook(self._round.number, self._has_strays, bool(self._behind), passed)
        waiting = self._waiting_for_rounds()
        if (limit := self._limit(waiting)) is None:
            return outlook
        firsts = map(first_due, self._due_of(waiting & self.unread.keys()).values())
        return outlook._replace(limit=limit, earliest=min(firsts, default=None))

    def _take_in(self, source: Input, batch: Batch) -> None:
        assert self._routing.partitioner and isinstance(source, Topic)
        hashes = partition_hashes(self._routing.partitioner, *joined_keys(batch.keys))
        batch.values["process"] = self._routing.processes_of(hashes)
        if self._sorts:
            moved = hashes % source.partitions != batch.values["partition"]
            moved |= batch.values["process"] != self._process
            batch.values["stray"] = moved & (batch.values["status"] == USABLE)
            self._unread_strays += int(np.count_nonzero(batch.values["stray"]))
        super()._take_in(source, batch)
        # A series' step, which any partition can teach, moves the times at which records are due.
        if self._needs_steps:
            self._dues.clear()
        self._dues = {p: due for p, due in self._dues.items() if len(due) == len(self.unread[p])}
        self.taken_in += len(batch)
        self.end.add(batch)

    def _pop(self, partition: Hashable, count: int) -> Batch:
        self._dues.pop(partition, None)
        batch = super()._pop(partition, count)
        if len(times := batch.values["time"][~np.isnan(batch.values["time"])]):
            self._passed[partition] = read_until(times)
        if self._unread_strays:
            self._unread_strays -= int(np.count_nonzero(batch.values["stray"]))
        return batch

    def _waiting_for_rounds(self) -> set[Hashable]:
        if self._round.merges_all:
            return self._behind | self.unread.keys()
        old = {p for topic in self._topics if self._sorts for p in topic.backlog(self.unread)}
        return {p for lane in self._lanes() if not old.isdisjoint(lane) for p in lane}

    @property
    def _has_strays(self) -> bool:
        """More partitions move series, whose earlier records may be far down a backlog."""
        return self._sorts and (self._has_grown or self._unread_strays > 0)

    def _lanes(self) -> list[set[Hashable]]:
        """The partitions of different topics that can hold the same series."""
        period, lanes = math.gcd(*self._counts), collections.defaultdict(set)
        partition: Any
        for partition in self._behind | self.unread.keys():
            lanes[partition[1] % period].add(partition)
        return list(lanes.values())

    def _release_some(self) -> list[Batch]:
        """About one batch. Nothing more is read until every lane has had its turn."""
        waiting, batches = self._waiting_for_rounds(), list[Batch]()
        for lane in self._lanes():
            limit = math.inf if waiting.isdisjoint(lane) else self._round.limit
            if limit is not None and sum(map(len, batches)) < BATCH_RECORDS:
                batches += self._release_lane(lane, limit)
        return batches

    def _release_lane(self, lane: set[Hashable], limit: float) -> list[Batch]:
        filled, behind = lane & self.unread.keys(), lane & self._behind
        if len(lane) > 1 and not self._sees_far_enough(behind):
            return []
        if len(lane) == 1 and limit == math.inf:
            return [self._pop(partition, len(self.unread[partition])) for partition in filled]
        due = self._due_of(filled)
        if len(lane) == 1:
            return [self._pop(*own) for own in self._counts_until(limit, due).items()]
        parts = self._pop_timed(self._counts_until(min(limit, limit_of(due, behind)), due), due)
        return [in_time_order(parts)] if parts else []

    def _limit(self, partitions: set[Hashable]) -> float | None:
        behind = partitions & self._behind
        return limit_of(self._due_of(behind), behind) if self._sees_far_enough(behind) else None

    def _due_of(self, partitions: set[Hashable]) -> dict[Hashable, Floats]:
        for partition in partitions - self._dues.keys():
            self._dues[partition] = self._due(self.unread[partition])
        return {partition: self._dues[partition] for partition in sorted(partitions, key=str)}

    def _by_process(self, batch: Batch) -> list[tuple[int, Batch, Any]]:
        """Each process's records, and their places in the batch."""
        owners = batch.values["process"]
        if (owners == self._process).all():
            return [(self._process, batch, slice(None))]
        self.forwarded += int((owners != self._process).sum())
        return [(process, batch.take(own), own) for process, own in places_by(owners)]


class Gatherer:
    """Puts together what one process is sent, and keeps the order of each sender."""

    def __init__(self, processes: int) -> None:
        self._queues = [collections.deque[Any]() for _ in range(processes)]

    def add(self, delivery: Delivery) -> list[Batch | Status]:
        self._queues[delivery.sender].append(delivery.content)
        ready: list[Batch | Status] = []
        while True:
            for queue in self._queues:
                while queue and type(queue[0]) is not list:
                    ready.append(queue.popleft())
            if not all(self._queues):
                return ready
            if parts := [part for queue in self._queues for part in queue.popleft()]:
                ready.append(in_time_order(parts))
