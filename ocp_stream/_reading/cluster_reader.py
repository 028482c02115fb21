"""The reader of one process of a cluster, which has every Nth partition of each topic."""

import contextlib
import copy
import logging
import threading
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._columns.memory import COLUMNS, Memory
from ocp_stream._kafka.beginning import HISTORY
from ocp_stream._kafka.sample import Message, look_at, sample_of
from ocp_stream._reading.cluster_merge import ClusterMerger, Delivery, Outlook
from ocp_stream._reading.reader import Condition, Inputs, Reader, no_positions
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._partitioners import PARTITIONERS, partition_hashes
from ocp_stream.engine._routing import Routing
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")
#: The longest wait for input in a cluster. Meanwhile the worker does not hear the other processes.
CLUSTER_WAIT_SECONDS = 0.005
_SAMPLED, _MOSTLY = 200, 0.9


class Report(NamedTuple):
    process: int
    outlook: Outlook
    condition: Condition
    listening: bool
    #: The time of its newest outcome, once it has passed on all of its input.
    ended_at: float | None
    forwarded: int


class ColumnTurns:
    """Lets one process at a time choose columns, knowing what the others have chosen."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._chosen: dict[str, Any] = {}

    def begin(self) -> dict[str, Any]:
        self._lock.acquire()
        return copy.deepcopy(self._chosen)

    def end(self, chosen: dict[str, Any]) -> None:
        self._chosen = copy.deepcopy(chosen)
        self._lock.release()


class _SharedMemory(Memory):
    def __init__(self, positions: Positions, is_kept: bool, turns: ColumnTurns) -> None:
        super().__init__(positions, is_kept)
        self._turns = turns

    @contextlib.contextmanager
    def choosing(self) -> Iterator[None]:
        self._stored.update(self._turns.begin())
        try:
            yield
        finally:
            self._stored["turn"] = self._stored.get("turn", 0) + 1
            self._turns.end(self._stored)


class ClusterReader(Reader):
    def __init__(
        self,
        inputs: Inputs,
        stored: Positions | None,
        spec: IntervalSpec,
        is_kept: bool,
        turns: ColumnTurns,
        routing: Routing,
        process: int,
    ) -> None:
        def memory(positions: Positions) -> Memory:
            return _SharedMemory(positions, is_kept, turns)

        stored, self.process = copy.deepcopy(stored), process
        super().__init__(
            inputs, stored, CLUSTER_WAIT_SECONDS, True, spec, memory, process, routing.processes
        )
        known = self._positions.get("topic_identities", {})
        counts = {topic: identity["partitions"] for topic, identity in known.items()}
        self._merger = self.merger = ClusterMerger(
            self.topics, routing, process, counts, inputs.sort != "never", inputs.layout._freq
        )

    def deliveries(self) -> list[tuple[int, Delivery]]:
        before = self.merger.taken_in
        deliveries = self.merger.deliveries(self._timeout)
        is_busy = deliveries or self.merger.taken_in > before
        self._empty_polls = 0 if is_busy else self._empty_polls + 1
        return deliveries

    def report(self) -> Report:
        return Report(
            self.process,
            self.merger.outlook(),
            self.condition(),
            all(topic.listening for topic in self.topics),
            self.merger.end.time if self.ended else None,
            self.merger.forwarded,
        )

    def snapshot(self) -> Any:
        """Only its own part of the positions, which `gathered_positions` puts together."""
        super().snapshot()
        positions, topics = self._positions, {}
        for topic in self.topics:
            name, own = topic.address.topic, topic.address.partitions
            topics[name] = {
                "offsets": {p: at for p, at in positions["topics"][name].items() if p in own},
                "identity": positions["topic_identities"][name],
                "replacements": topic.replacements,
                "history": {p: at for p, at in positions[HISTORY][name].items() if p in own},
            }
        return encode_snapshot({"topics": topics, COLUMNS: positions[COLUMNS]})


def gathered_positions(before: Positions | None, parts: list[Any]) -> Positions | None:
    """Those from before a run, brought up to date by the snapshot of each of its processes."""
    if not parts:
        return before
    positions = before or no_positions()
    positions[COLUMNS] = max((part[COLUMNS] for part in parts), key=lambda own: own.get("turn", 0))
    for name in parts[0]["topics"]:
        seen = [part["topics"][name] for part in parts]
        # One that had not yet noticed a new topic of this name has read nothing of it.
        replacements = max(own["replacements"] for own in seen)
        seen = [own for own in seen if own["replacements"] == replacements]
        offsets = {} if replacements else positions["topics"].get(name, {})
        positions["topics"][name] = offsets | {
            p: o["offsets"][p] for o in seen for p in o["offsets"]
        }
        history = {p: at for own in seen for p, at in own.get("history", {}).items()}
        positions.setdefault(HISTORY, {})[name] = history
        identity = min((own["identity"] for own in seen), key=lambda own: own["partitions"])
        positions.setdefault("topic_identities", {})[name] = identity
    return positions


def routing_for(inputs: Inputs, processes: int, before: Routing, shards: int) -> Routing | None:
    """One that puts each series where its partition is read. None if process 0 has to read all."""
    if processes == 1 or inputs.paths or inputs.layout.names("id"):
        return None
    looks = {address: look_at(address, inputs.kafka) for address in inputs.addresses}
    address, look = max(looks.items(), key=lambda item: len(item[1].extent))
    if len(look.extent) < processes:
        _log.warning(
            "%s has fewer partitions to read (%d) than there are processes, so more than that many "
            "are no faster",
            *(address, len(look.extent)),
        )
    if len(look.extent) < 2:
        return None
    partitions = look.identity.partitions
    keyed = [m for m in sample_of(address, inputs.kafka, look, _SAMPLED, newest=True) if m.key]
    # Another one would move every series, so the stored one comes first.
    candidates = [*filter(None, [before.partitioner]), *PARTITIONERS]
    fitting = (name for name in candidates if _fits(name, keyed, partitions))
    return Routing.following(next(fitting, candidates[0]), partitions, processes, shards)


def _fits(partitioner: str, messages: list[Message], partitions: int) -> bool:
    keys = [message.key or b"" for message in messages]
    text = np.frombuffer(bytearray().join(keys), np.uint8)
    hashes = partition_hashes(partitioner, text, np.cumsum([0, *map(len, keys)]))
    at_home = hashes % partitions == [message.partition for message in messages]
    return bool(at_home.sum() >= _MOSTLY * len(messages))
