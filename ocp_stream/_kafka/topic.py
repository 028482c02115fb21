"""One input topic: all the partitions that a process reads of it, through one consumer."""

import itertools
import logging
import operator
import time
from collections.abc import Hashable, Iterable, Mapping, Set

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._kafka.beginning import HISTORY, begin_topic
from ocp_stream._kafka.client import ClientError, Consumer, Identity, Messages, OffsetGone
from ocp_stream._kafka.compaction import Compaction
from ocp_stream._kafka.continuity import Continuity
from ocp_stream._kafka.fields import TopicFields
from ocp_stream._kafka.group import Committer, Mark
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream._kafka.schemas import SchemaWait
from ocp_stream._kafka.watcher import Look, Watcher
from ocp_stream.engine._routing import places_by
from ocp_stream.records._batch import CHUNK_RECORDS, Batch, Origin
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")
_BATCH_CHUNKS = 12
_OUTAGE_SECONDS = 5.0


class Topic:
    def __init__(
        self,
        address: Address,
        options: KafkaOptions,
        decoder: TopicFields,
        stored: Positions,
        until_end: bool,
        process: int = 0,
        processes: int = 1,
    ) -> None:
        self._continuity = Continuity(address, options.accept_gaps)
        asked_for = address.partitions
        own = asked_for[(process - asked_for.start) % processes :: processes]
        self.address = address = address._replace(partitions=own)
        self._options, self._decoder = options, decoder
        #: How often it has turned out to be another topic of the same name.
        self.replacements = 0
        self._schemas = SchemaWait(options, address.topic)
        self._watcher = Watcher(address, options)
        self._look = look = self._watcher.look
        self._stop_at = look.ends if until_end else None
        # The end offsets of the look before last. Being short of those is more than a moment's lag.
        self._old_ends = self._first_ends = look.ends
        self._first: dict[int, int] = {}
        self._origins: dict[int, Origin] = {}
        self._held: set[int] = set()
        self._paused: set[int] = set()
        self._in_outage = False
        self._consumer: Consumer | None = None
        try:
            if not range(look.identity.partitions)[asked_for.start : asked_for.stop]:
                raise StreamError(f"{address} has none of the partitions that were asked for")
            if address.topic not in stored["topics"]:
                begin_topic(stored, address, options, look)
            offsets = stored["topics"][address.topic]
            self._next = {p: at for p, at in offsets.items() if p in own}
            # Offsets of partitions that an earlier run read, and this one does not.
            self._others = {p: at for p, at in offsets.items() if p not in own}
            history = stored.get(HISTORY, {}).get(address.topic, {})
            self._compaction = Compaction(address, options, history)
            # State from before identities were stored takes the topic as it finds it.
            known = stored.get("topic_identities", {}).get(address.topic)
            if known and not self._continuity.is_same_topic(Identity(**known), look.identity):
                self._forget_offsets()
            self._start()
        except StreamError:
            self._watcher.close()
            raise
        self._committer = Committer(address, options, list(look.extent))

    @property
    def ended(self) -> bool:
        return self._stop_at is not None and not self._short_of(self._stop_at)

    @property
    def listening(self) -> bool:
        return self.reachable and not (self.awaits_registry or self._short_of(self._old_ends))

    @property
    def reachable(self) -> bool:
        return self._watcher.unseen_for < _OUTAGE_SECONDS

    @property
    def awaits_registry(self) -> bool:
        return self._schemas.held is not None

    @property
    def partitions(self) -> int:
        """All that the topic has."""
        return self._look.identity.partitions

    def announce(self, mark: Mark, publishes_late: bool) -> None:
        """Show from now on, in the group, that this run is the one copy of its service."""
        self._committer.announce(mark, dict(self._next), publishes_late)

    def conclude(self) -> None:
        """All output of what has been read is published."""
        self._committer.conclude()

    def lag(self) -> int:
        ends = self._watcher.look.extent.items()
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
                wait = 0 if chunks else timeout
                messages = self._schemas.held or self._consumer.poll(wait, CHUNK_RECORDS)
                if messages.values and self._watcher.has_replaced(self._look.identity):
                    raise OffsetGone("it was deleted and recreated")
                if messages.values:
                    if (of_new_schemas := self._schemas.release(messages, wait)) is None:
                        break
                    chunks.append(self._batch(messages, of_new_schemas))
                for partition, offset in messages.reached.items():
                    if offset > self._next[partition]:
                        self._check_gaps([(partition, offset)])
                    self._advance(partition, offset)
                if len(messages.values) < CHUNK_RECORDS // 2:
                    break
        except OffsetGone as error:
            self._restart_after_gap(error)
        except ClientError as error:
            raise self._options._failure(f"cannot read {self.address}", error) from None
        return Batch.join(chunks) if chunks else None

    def by_partition(self, batch: Batch) -> Mapping[Hashable, Batch]:
        parts: dict[Hashable, Batch] = {}
        groups = places_by(batch.values["partition"])
        if len(groups) == 1:
            return {(self.address.topic, groups[0][0]): batch}
        for partition, own in groups:
            is_run = own[-1] - own[0] < len(own)
            part = batch[own[0] : own[-1] + 1] if is_run else batch.take(own)
            parts[self.address.topic, partition] = part
        return parts

    def behind(self) -> Set[Hashable]:
        ends = self._stop_at or self._look.ends
        return {(self.address.topic, partition) for partition in self._short_of(ends)}

    def hold(self, partitions: Set[Hashable]) -> None:
        self._held = {p for p in self._next if (self.address.topic, p) in partitions}

    def snapshot(self, positions: Positions, unread: Mapping[Hashable, Batch]) -> None:
        name = self.address.topic
        positions.setdefault("topic_identities", {})[name] = self._look.identity._asdict()
        positions.setdefault(HISTORY, {})[name] = self._compaction.history
        positions["topics"][name] = self._others | self._resuming_at(unread)

    def backlog(self, unread: Mapping[Hashable, Batch]) -> Set[Hashable]:
        """The partitions that have not passed on all that they held at the start."""
        offsets = self._resuming_at(unread) if self._first_ends else {}
        self._first_ends = {p: end for p, end in self._first_ends.items() if offsets[p] < end}
        return {(self.address.topic, partition) for partition in self._first_ends}

    def commit(self, positions: Positions) -> None:
        offsets = positions["topics"][self.address.topic]
        self._committer.commit({p: at for p, at in offsets.items() if p in self._look.extent})

    def close(self) -> None:
        consumer, self._consumer = self._consumer, None
        if consumer and self.reachable:
            consumer.close()

    def finish(self) -> None:
        """Make the last commit, without waiting long for a broker that is not there."""
        self._committer.close(wait=self._watcher.in_touch)
        self._compaction.close()
        self._watcher.close()

    def _resuming_at(self, unread: Mapping[Hashable, Batch]) -> dict[int, int]:
        offsets = dict(self._next)
        for partition, origin in self._origins.items():
            if waiting := unread.get((self.address.topic, partition)):
                # Records of a topic that has since been replaced have another origin.
                ours = map(operator.is_, waiting.origins, itertools.repeat(origin))
                numbers = itertools.compress(waiting.values["number"], ours)
                offsets[partition] = int(next(numbers, offsets[partition]))
        return offsets

    def _short_of(self, ends: dict[int, int]) -> list[int]:
        return [p for p, end in ends.items() if self._next.get(p, 0) < end]

    def _start(self) -> None:
        for partition, offset in self._next.items():
            first, end = self._look.extent.get(partition, (0, 0))
            self._next[partition] = self._continuity.next_offset(partition, offset, first, end)
        self.close()
        self._schemas.held = None  # They are read again.
        try:
            self._consumer = self._options._module.Consumer(self.address, self._options)
            self._paused = set()
            self._add_partitions(list(self._look.extent))
        except ClientError as error:
            raise self._options._failure(f"cannot read {self.address}", error) from None

    def _forget_offsets(self) -> None:
        self.replacements += 1
        self._compaction.close()
        self._compaction = Compaction(self.address, self._options, self._look.ends)
        self._next, self._others, self._first, self._origins = {}, {}, {}, {}
        self._held, self._old_ends, self._first_ends = set(), self._look.ends, self._look.ends
        if self._stop_at is not None:
            self._stop_at = self._look.ends

    def _restart_after_gap(self, error: OffsetGone) -> None:
        since = time.monotonic()
        while self._watcher.look.taken_at < since + 0.5:
            if time.monotonic() > since + 2 * CONNECT_SECONDS:
                raise self._options._failure(f"cannot read {self.address}", error)
            time.sleep(0.05)
        self._adopt(self._watcher.look)
        self._start()

    def _add_partitions(self, partitions: list[int]) -> None:
        assert self._consumer
        for partition in partitions:
            offset = self._next.setdefault(partition, self._look.extent[partition][0])
            self._first.setdefault(partition, offset)
            place = {"topic": self.address.topic, "partition": partition}
            self._origins.setdefault(partition, Origin(place, "offset"))
        if partitions:
            self._consumer.add({partition: self._next[partition] for partition in partitions})

    def _adopt(self, look: Look) -> bool:
        """False if it is of another topic, which is then to be read from its start."""
        is_same = self._continuity.is_same_topic(self._look.identity, look.identity)
        self._old_ends, self._look = self._look.ends, look
        if not is_same:
            self._forget_offsets()
        return is_same

    def _follow_watcher(self) -> None:
        if self._committer.is_replaced:
            raise StreamError(
                "this run is fenced: another copy of the service took it for dead, and now reads "
                f"{self.address}. Run only one copy; a separate service needs its own --group"
            )
        if (look := self._watcher.look) is not self._look:
            if not self._adopt(look):
                self._start()
            elif self._stop_at is None:
                self._add_partitions([p for p in look.extent if p not in self._origins])
        if self._watcher.unseen_for > self._options.timeout:
            what = f"{self.address} has been unreachable for {self._options.timeout:g} s"
            raise self._options._failure(what, self._watcher.cause)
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

    def _check_gaps(self, places: Iterable[tuple[int, int]]) -> None:
        """Of the offsets that were passed over, up to each of these partitions and offsets."""
        if not self._compaction.can_lose_records:
            return
        expected, gaps = dict(self._next), []
        for partition, offset in places:
            if offset > expected[partition]:
                end = offset if self._stop_at is None else self._stop_at.get(partition, 0)
                gaps.append((partition, range(expected[partition], min(offset, end))))
            expected[partition] = offset + 1
        self._compaction.check(gaps, self._look)

    def _advance(self, partition: int, offset: int) -> None:
        if self._stop_at is not None:
            offset = min(offset, self._stop_at.get(partition, 0))
        self._next[partition] = max(self._next[partition], offset)

    def _batch(self, messages: Messages, of_new_schemas: list[int]) -> Batch:
        keys, values, partitions, offsets, *_ = messages
        is_one = partitions.count(partitions[0]) == len(partitions)  # As most are, in a backlog.
        if is_one:
            origins, last = (
                [self._origins[partitions[0]]] * len(values),
                {partitions[0]: offsets[-1]},
            )
        else:
            origins = list(map(self._origins.__getitem__, partitions))
            last = dict(zip(partitions, offsets, strict=True))
        batch = self._decoder.from_messages(values, origins, offsets, keys, of_new_schemas)
        batch.values["partition"] = partitions[0] if is_one else _partitions_of(batch)
        if batch.ids:
            sent = dict(
                zip(zip(partitions, offsets, strict=True), messages.timestamps(), strict=True)
            )
            places = zip(_partitions_of(batch), batch.values["number"].tolist(), strict=True)
            batch.values["sent"] = np.maximum([sent[place] for place in places], 0) / 1000
        self._compaction.study_keys(messages, batch)
        if sum(offset + 1 - self._next[p] for p, offset in last.items()) > len(values):
            self._check_gaps(zip(partitions, offsets, strict=True))
        stop_at = self._stop_at
        if stop_at is not None and any(o >= stop_at.get(p, 0) for p, o in last.items()):
            limits = [stop_at.get(partition, 0) for partition in _partitions_of(batch)]
            batch = batch.take(np.flatnonzero(batch.values["number"] < limits))
        for partition, offset in last.items():
            self._advance(partition, offset + 1)
        return batch


def _partitions_of(batch: Batch) -> list[int]:
    return [origin.place["partition"] for origin in batch.origins]
