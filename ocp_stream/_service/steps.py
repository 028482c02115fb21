"""The sources and sinks of a run, as Bytewax steps.

A run opens them itself, so that it can refuse bad inputs and outputs before anything is written.
Bytewax wraps what a step raises, and in a cluster drops it, so each step first hands it to the run.
"""

import contextlib
from collections.abc import Iterator
from datetime import datetime
from typing import Any

from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition
from bytewax.outputs import FixedPartitionedSink, StatefulSinkPartition, StatelessSinkPartition

from ocp_stream._errors import StreamError
from ocp_stream.connectors._frontier import AwaitedSink


class Failures:
    def __init__(self) -> None:
        #: The first error that left a step, and so stopped the dataflow.
        self.first: StreamError | None = None

    @contextlib.contextmanager
    def caught(self) -> Iterator[None]:
        try:
            yield
        except StreamError as error:
            self.first = self.first or error
            raise


class _Step:
    def __init__(self, opened: Any, failures: Failures) -> None:
        self._opened, self._caught = opened, failures.caught

    def close(self) -> None:
        with self._caught():
            self._opened.close()


class _SinglePart(_Step):
    """In a cluster, only the process that has opened it lists the part."""

    def __init__(self, part: str, opened: Any | None, failures: Failures) -> None:
        super().__init__(opened, failures)
        self._part = part

    def list_parts(self) -> list[str]:
        return [] if self._opened is None else [self._part]

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> Any:
        return self  # It was opened from the same stored state.

    def snapshot(self) -> Any:
        with self._caught():
            return self._opened.snapshot()


class _Writing(_Step):
    def write_batch(self, values: list[Any]) -> None:
        with self._caught():
            self._opened.write_batch(values)


class SourceStep(_SinglePart, FixedPartitionedSource[Any, Any], StatefulSourcePartition[Any, Any]):
    def next_batch(self) -> list[Any]:
        with self._caught():
            return self._opened.next_batch()

    def next_awake(self) -> datetime:
        return self._opened.next_awake()


class SinkStep(
    _SinglePart, _Writing, FixedPartitionedSink[Any, Any], StatefulSinkPartition[Any, Any]
):
    def part_fn(self, item_key: str) -> int:
        return 0


class SinkStepOfEachProcess(_Writing, AwaitedSink, StatelessSinkPartition[Any]):
    def build(self, step_id: str, worker_index: int, worker_count: int) -> Any:
        return self
