"""The sources and sinks of a run, as Bytewax steps.

A run opens them itself, so that it can refuse bad inputs and outputs before anything is written.
Bytewax wraps what a step raises, and in a cluster drops it, so each step first hands it to the run.
"""

import contextlib
import time
from collections.abc import Iterator
from datetime import datetime
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition, StatelessSinkPartition

from ocp_stream._bytewax.awaited import AwaitedSink
from ocp_stream._bytewax.placement import key_for
from ocp_stream._bytewax.polling import Epochs, NewEpoch
from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import Cluster
from ocp_stream._service.parts import Pulse
from ocp_stream.operators._host import Guard


class Processes:
    """Lets a stateful step have one key in each process."""

    def __init__(self, cluster: Cluster) -> None:
        self._cluster, self.own = cluster, cluster.process
        self.keys = [key_for(process, cluster.size) for process in range(cluster.size)]
        #: The first error that left a step, and so stopped the dataflow.
        self.failure: StreamError | None = None

    @contextlib.contextmanager
    def guard(self) -> Iterator[None]:
        try:
            yield
        except StreamError as error:
            self.failure = self.failure or error
            if self._cluster.size > 1:
                self._cluster.fail(error)
            raise

    def connected(self) -> None:
        """Bytewax has connected the processes, and has not yet taken an item from any."""
        self._cluster.vouch()
        self._cluster.preparing = None

    def about_to_write(self, item: Any) -> Any:
        self._cluster.stop_cleanly_from_now_on()
        return item

    def to_all(self, step: str, items: Stream[Any]) -> Stream[tuple[str, Any]]:
        keys = list(enumerate(self.keys))
        return op.flat_map(step, items, lambda item: [(key, (i, item)) for i, key in keys])

    def to_own(self, step: str, items: Stream[Any]) -> Stream[tuple[str, Any]]:
        return op.map(step, items, lambda item: (self.keys[self.own], (self.own, item)))

    def received(self, value: tuple[int, Any]) -> Any:
        process, item = value
        if process != self.own:
            self._cluster.fail(StreamError("this build of Bytewax spreads keys in an unknown way"))
        return item


class _Step:
    def __init__(self, opened: Any, guard: Guard) -> None:
        self._opened, self._caught = opened, guard

    def close(self) -> None:
        with self._caught():
            self._opened.close()


class _SinglePart(_Step):
    """In a cluster, only the process that has opened it lists the part."""

    def __init__(self, opened: Any | None, guard: Guard, stores: bool = True) -> None:
        super().__init__(opened, guard)
        self._stores = stores

    def list_parts(self) -> list[str]:
        return [] if self._opened is None else ["only"]

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> Any:
        return self  # It was opened from the checkpoint.

    def snapshot(self) -> Any:
        with self._caught():
            return self._opened.snapshot() if self._stores else None


class _Writing(_Step):
    def write_batch(self, values: list[Any]) -> None:
        with self._caught():
            self._opened.write_batch(values)


class SourceStep(_SinglePart, FixedPartitionedSource[Any, Any], StatefulSourcePartition[Any, Any]):
    def __init__(self, pulse: Pulse | None, processes: Processes) -> None:
        super().__init__(pulse and Epochs(pulse.source), processes.guard)
        self._pulse, self._processes = pulse, processes

    def list_parts(self) -> list[str]:
        self._processes.connected()  # Bytewax asks this once, while it builds the dataflow.
        return super().list_parts()

    def next_batch(self) -> list[Any]:
        assert self._pulse
        self._pulse.polled_at = time.monotonic()
        with self._caught():
            items = self._opened.next_batch()
        if items and type(items[0]) is NewEpoch:
            self._pulse.stored()
        return [*items, *self._pulse.asked()]

    def next_awake(self) -> datetime | None:
        return self._opened.next_awake()


class SinkStep(
    _SinglePart, _Writing, FixedPartitionedSink[Any, Any], StatefulSinkPartition[Any, Any]
):
    def part_fn(self, item_key: str) -> int:
        return 0


class SinkStepOfEachProcess(_Writing, AwaitedSink, StatelessSinkPartition[Any]):
    def build(self, step_id: str, worker_index: int, worker_count: int) -> Any:
        return self
