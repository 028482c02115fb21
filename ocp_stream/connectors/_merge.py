"""Several inputs as one, so that in a replay none runs ahead of the others."""

import math
from collections.abc import Hashable, Sequence

import numpy as np

from ocp_stream.connectors._input import Input
from ocp_stream.connectors._order import due_times, usual_step
from ocp_stream.records._batch import Batch

_HOLD_ABOVE, _RESUME_BELOW = 30_000, 10_000
_LONGEST_WAIT = 0.02  # On one input, while another may have something.


class Merger:
    """Passes a record on once no lane with a backlog could still have an earlier one.

    Lanes that are caught up hold nothing back, so live records are not delayed.
    """

    def __init__(self, inputs: Sequence[Input]) -> None:
        self._inputs = inputs
        self.unread: dict[Hashable, Batch] = {}
        self._held: set[Hashable] = set()
        self._step = 0.0

    def poll(self, timeout: float) -> Batch | None:
        for source in self._inputs:
            if not source.ended and (batch := source.poll(min(timeout, _LONGEST_WAIT))):
                timeout = 0
                for lane, part in source.lanes(batch).items():
                    earlier = self.unread.get(lane)
                    self.unread[lane] = Batch.join([earlier, part]) if earlier else part
        behind = {lane for source in self._inputs for lane in source.behind()}
        batch = self._release(behind) if self.unread and behind <= set(self.unread) else None
        self._held = {
            lane
            for lane, waiting in self.unread.items()
            if len(waiting) > (_RESUME_BELOW if lane in self._held else _HOLD_ABOVE)
        }
        for source in self._inputs:
            source.hold(self._held)
        return batch

    def _release(self, behind: set[Hashable]) -> Batch:
        self._step = self._step or usual_step(self.unread.values())
        due = {
            lane: np.maximum.accumulate(due_times(batch.values, self._step, -math.inf))
            for lane, batch in self.unread.items()
        }
        limit = min((due[lane][-1] for lane in behind), default=math.inf)
        parts, times = [], []
        for lane, batch in list(self.unread.items()):
            count = int(np.searchsorted(due[lane], limit, side="right"))
            parts.append(batch[:count])
            times.append(due[lane][:count])
            self.unread[lane] = batch[count:]
            if count == len(batch):
                del self.unread[lane]
        return Batch.join(parts).take(np.concatenate(times).argsort(kind="stable"))
