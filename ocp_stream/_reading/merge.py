"""Several partitions or inputs as one, so that in a replay none runs ahead of the others."""

import collections
import math
from collections.abc import Hashable, Iterable, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream._reading.backlog import (
    count_due,
    is_spike,
    keeping_each_series_in_order,
    read_until,
)
from ocp_stream.engine._calendar import StepEstimate
from ocp_stream.engine._order import due_times, leads
from ocp_stream.records._batch import NO_HORIZON, Batch
from ocp_stream.records._freq import Freq
from ocp_stream.records._input import Input

_HOLD_ABOVE, _RESUME_BELOW = 30_000, 10_000
#: Larger batches fall out of the processor's cache between one step and the next.
BATCH_RECORDS = 10_000
_ROOMY_PARTITIONS = 16  # More partitions of one topic share the memory that this many would get.
_LONGEST_WAIT = 0.02  # On one input, while another may have something.
_USUAL_BYTES = 1000  # Of a record. Fewer of larger ones are read ahead.
_MOST_PACES, _SAMPLED = 2_000_000, 200


class Timed(NamedTuple):
    """Records of one partition, and when each is due."""

    batch: Batch
    due: Floats


def in_time_order(parts: Sequence[Timed]) -> Batch:
    batches, times = zip(*parts, strict=True)
    return Batch.join(batches).take(np.concatenate(times).argsort(kind="stable"))


def limit_of(due: Mapping[Hashable, Floats], behind: Iterable[Hashable]) -> float:
    """The time up to which the partitions that have a backlog have been read."""
    return min((read_until(due[partition]) for partition in behind), default=math.inf)


class Merger:
    """Passes a record on once no partition with a backlog could still have an earlier one.

    Partitions that are caught up hold nothing back, so live records are not delayed.
    """

    def __init__(self, inputs: Sequence[Input], freq: Freq | None = None) -> None:
        self._inputs, self._freq = inputs, freq
        # Series seldom span the partitions of one topic, which allows for several short cuts.
        self._one_topic = len(inputs) == 1
        self.unread: dict[Hashable, Batch] = {}
        #: How many unread records of each partition may be passed on, in any order of partitions.
        self._cleared: dict[Hashable, int] = {}
        self._held: set[Hashable] = set()
        self._share, self._record_bytes = 1.0, 0.0
        self._needs_steps = not self._one_topic
        self._paces: dict[str, StepEstimate] = collections.defaultdict(StepEstimate)
        self._any_step = 0.0  # For a series whose own has not shown yet.

    def poll(self, timeout: float) -> Batch | None:
        if self._cleared:
            return self._next_cleared()
        behind, batch = self._read(timeout), None
        if self._one_topic and len(behind | self.unread.keys()) == len(self.unread) == 1:
            _, batch = self.unread.popitem()
        elif self.unread and self._sees_far_enough(behind):
            batch = self._release(behind)
        self._hold_back(behind)
        return batch

    def _read(self, timeout: float) -> set[Hashable]:
        """Take in what has come, and return the partitions that have more."""
        timeout = timeout if self._one_topic else min(timeout, _LONGEST_WAIT)
        for source in self._inputs:
            if not source.ended and (batch := source.poll(timeout)):
                timeout = 0
                self._take_in(source, batch)
        behind = {partition for source in self._inputs for partition in source.behind()}
        count = len(behind | self.unread.keys())
        self._share = _ROOMY_PARTITIONS / max(count, _ROOMY_PARTITIONS) if self._one_topic else 1
        self._share *= _USUAL_BYTES / max(self._record_bytes, _USUAL_BYTES)
        return behind

    def _sees_far_enough(self, behind: set[Hashable]) -> bool:
        """Looking well ahead shows the steps, and takes in a short backlog whole."""
        enough = self._share * _RESUME_BELOW
        return all(len(self.unread.get(partition, ())) >= enough for partition in behind)

    def _hold_back(self, behind: set[Hashable]) -> None:
        if not behind or len(self._paces) > _MOST_PACES:
            self._paces.clear()
        self._held = {
            partition
            for partition, waiting in self.unread.items()
            if len(waiting) - self._cleared.get(partition, 0)
            > self._share * (_RESUME_BELOW if partition in self._held else _HOLD_ABOVE)
        }
        for source in self._inputs:
            source.hold(self._held)

    def _take_in(self, source: Input, batch: Batch) -> None:
        self._record_bytes = _bytes_a_record(batch)
        if not self._needs_steps and leads(batch.values).any():
            self._needs_steps = True
            for waiting in self.unread.values():
                self._learn_steps(waiting)
        if self._needs_steps:
            self._learn_steps(batch)
        for partition, part in source.by_partition(batch).items():
            earlier = self.unread.get(partition)
            self.unread[partition] = Batch.join([earlier, part]) if earlier else part

    def _learn_steps(self, batch: Batch) -> None:
        times = batch.values["time"]
        outcomes = np.flatnonzero(~np.isnan(batch.values["y"] + times))
        for index, time in zip(outcomes.tolist(), times[outcomes].tolist(), strict=True):
            pace = self._paces[batch.keys[index]]
            pace.add(time)
            if pace.is_settled or not self._any_step:
                self._any_step = pace.usual_step

    def _due(self, batch: Batch) -> Floats:
        steps: Floats | float = self._freq.step if self._freq else 0.0
        if not steps and self._needs_steps and leads(batch.values).any():
            paces = {key: self._paces.get(key) for key in set(batch.keys)}
            known = {
                key: (pace and pace.usual_step) or self._any_step for key, pace in paces.items()
            }
            steps = np.array([*map(known.get, batch.keys)])
        due = due_times(batch.values, steps, -math.inf)
        return _before_the_next_outcome(due, batch.values) if self._one_topic else due

    def _release(self, behind: set[Hashable]) -> Batch:
        due = {partition: self._due(batch) for partition, batch in self.unread.items()}
        counts = self._counts_until(limit_of(due, behind), due)
        # An outcome with an id may lack the key that would show what it belongs to.
        by_key = self._one_topic and not any(self.unread[p].ids for p in counts)
        if by_key and _are_disjoint(self.unread[p].keys[:n] for p, n in counts.items()):
            self._cleared = counts
            return self._next_cleared()
        return in_time_order(self._pop_timed(counts, due))

    def _counts_until(self, limit: float, due: Mapping[Hashable, Floats]) -> dict[Hashable, int]:
        counts = {}
        for partition, times in due.items():
            if count := count_due(times, limit):
                counts[partition] = _past_the_message(self.unread[partition], count)
        return counts

    def _pop_timed(
        self, counts: Mapping[Hashable, int], due: Mapping[Hashable, Floats]
    ) -> list[Timed]:
        parts = {partition: self._pop(partition, count) for partition, count in counts.items()}
        return [
            Timed(part, keeping_each_series_in_order(due[partition][: len(part)], part.keys))
            for partition, part in parts.items()
        ]

    def _next_cleared(self) -> Batch:
        parts: list[Batch] = []
        while self._cleared and sum(map(len, parts)) < BATCH_RECORDS:
            parts.append(self._pop(*self._cleared.popitem()))
        return Batch.join(parts)

    def _pop(self, partition: Hashable, count: int) -> Batch:
        batch = self.unread[partition]
        if count == len(batch):
            return self.unread.pop(partition)
        self.unread[partition] = batch[count:]
        return batch[:count]


def _bytes_a_record(batch: Batch) -> float:
    """Judged by some of them. The records of one message share its bytes."""
    payloads = batch.payloads[:_SAMPLED]
    sizes = {id(payload): len(payload) for payload in payloads if isinstance(payload, bytes)}
    return sum(sizes.values()) / len(payloads)


def _are_disjoint(groups: Iterable[list[str]]) -> bool:
    seen: set[str] = set()
    for keys in groups:
        if seen and not seen.isdisjoint(keys):
            return False
        seen.update(keys)
    return True


def _before_the_next_outcome(due: Floats, values: Array) -> Floats:
    """A forecast that does not say how far ahead it looks came before what follows it."""
    is_forecast = np.isnan(values["y"])
    if not is_forecast.any():
        return due
    outcomes = np.where(is_forecast | np.isnan(values["time"]), math.inf, due)
    places = np.flatnonzero(outcomes < math.inf)
    times = outcomes[places]
    outcomes[places[1:-1][is_spike(times[1:-1], times[:-2], times[2:])]] = math.inf
    following = np.minimum.accumulate(outcomes[::-1])[::-1]
    vague = is_forecast & np.isnan(values["cutoff"]) & (values["horizon"] == NO_HORIZON)
    return np.where(vague, np.minimum(due, np.nextafter(following, -math.inf)), due)


def _past_the_message(batch: Batch, count: int) -> int:
    """A position names a message, so a snapshot must not fall between the records of one."""
    numbers, origins = batch.values["number"], batch.origins
    while (
        0 < count < len(batch)
        and numbers[count] == numbers[count - 1]
        and origins[count] is origins[count - 1]
    ):
        count += 1
    return count
