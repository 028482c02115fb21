"""Several inputs as one, so that in a replay none runs ahead of the others."""

import collections
import math
from collections.abc import Hashable, Sequence

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream.connectors._input import Input
from ocp_stream.connectors._order import Pace, due_times, leads
from ocp_stream.records._batch import Batch

_HOLD_ABOVE, _RESUME_BELOW = 30_000, 10_000
_LONGEST_WAIT = 0.02  # On one input, while another may have something.
_MOST_PACES = 2_000_000


class Merger:
    """Passes a record on once no partition with a backlog could still have an earlier one.

    Partitions that are caught up hold nothing back, so live records are not delayed.
    """

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self.unread: dict[Hashable, Batch] = {}
        self._held: set[Hashable] = set()
        self._paces: dict[str, Pace] = collections.defaultdict(Pace)
        self._any_step = 0.0  # For a series whose own has not shown yet.

    def poll(self, timeout: float) -> Batch | None:
        for source in self._inputs:
            if not source.ended and (batch := source.poll(min(timeout, _LONGEST_WAIT))):
                timeout = 0
                self._learn_steps(batch)
                for partition, part in source.by_partition(batch).items():
                    earlier = self.unread.get(partition)
                    self.unread[partition] = Batch.join([earlier, part]) if earlier else part
        behind = {partition for source in self._inputs for partition in source.behind()}
        # Looking well ahead shows the steps, and takes in a short backlog whole.
        ready = all(len(self.unread.get(partition, ())) >= _RESUME_BELOW for partition in behind)
        batch = self._release(behind) if self.unread and ready else None
        if not behind or len(self._paces) > _MOST_PACES:
            self._paces.clear()
        self._held = {
            partition
            for partition, waiting in self.unread.items()
            if len(waiting) > (_RESUME_BELOW if partition in self._held else _HOLD_ABOVE)
        }
        for source in self._inputs:
            source.hold(self._held)
        return batch

    def _learn_steps(self, batch: Batch) -> None:
        times = batch.values["time"]
        outcomes = np.flatnonzero(~np.isnan(batch.values["y"] + times))
        for index, time in zip(outcomes.tolist(), times[outcomes].tolist(), strict=True):
            pace = self._paces[batch.keys[index]]
            pace.add(time)
            self._any_step = pace.step or self._any_step

    def _due(self, batch: Batch) -> Floats:
        if not leads(batch.values).any():
            return due_times(batch.values, 0.0, -math.inf)
        paces = {key: self._paces.get(key) for key in set(batch.keys)}
        steps = {key: (pace and pace.step) or self._any_step for key, pace in paces.items()}
        return due_times(batch.values, np.array([*map(steps.get, batch.keys)]), -math.inf)

    def _release(self, behind: set[Hashable]) -> Batch:
        due = {partition: self._due(batch) for partition, batch in self.unread.items()}
        limit = min((due[partition].max() for partition in behind), default=math.inf)
        parts, times = [], []
        for partition, batch in list(self.unread.items()):
            count = int(np.searchsorted(np.maximum.accumulate(due[partition]), limit, side="right"))
            count = _past_the_message(batch, count)
            parts.append(batch[:count])
            times.append(_keeping_each_series_in_order(due[partition][:count], parts[-1].keys))
            self.unread[partition] = batch[count:]
            if count == len(batch):
                del self.unread[partition]
        return Batch.join(parts).take(np.concatenate(times).argsort(kind="stable"))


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


def _keeping_each_series_in_order(due: Floats, keys: list[str]) -> Floats:
    """Put off each record until the earlier ones of its series are due."""
    if (due[1:] >= due[:-1]).all():
        return due
    latest: dict[str, float] = {}
    times = due.tolist()
    for index, key in enumerate(keys):
        latest[key] = times[index] = max(times[index], latest.get(key, -math.inf))
    return np.array(times)
