"""The steps that hold the segments of each shard's snapshot, in a user's own dataflow.

Bytewax stores a key's whole state each time. To store only what changed, a shard's segments live in
steps of their own, under the shard's key. Bytewax sends one key to the same worker in every step,
so those steps can hand segments to each other in memory.
"""

import functools
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.steps import SEGMENT_STEP
from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._snapshots import MOST_SEGMENTS, Snapshots


class Wake(NamedTuple):
    """Makes Bytewax ask a segment's step for its snapshot at the end of this epoch."""

    shard: int
    segment_index: int


class Segments:
    """Those that are on their way between the steps of one process, by shard and index."""

    def __init__(self) -> None:
        self.loaded: dict[tuple[int, int], Encoded] = {}
        self.to_store: dict[tuple[int, int], Encoded] = {}

    def loaded_for(self, shard: int) -> dict[int, Encoded]:
        return {i: self.loaded[shard, i] for i in range(MOST_SEGMENTS) if (shard, i) in self.loaded}


class SegmentSteps:
    """The snapshots of one shard."""

    def __init__(self, engine: Engine, segments: Segments) -> None:
        self._shard, self._snapshots, self._segments = engine.index, Snapshots(engine), segments
        self._index: int | None = None

    def wakes(self, at_end: bool) -> list[Wake]:
        """At the end Bytewax asks every step for a snapshot, so all has to move to one segment."""
        index = 0 if at_end or self._index == 0 else self._snapshots.next_index()
        if index is None or index == self._index:
            return []
        self._index = index
        return [Wake(self._shard, index)]

    def take(self) -> Encoded:
        header, segment = self._snapshots.take(self._index)
        if segment is not None and self._index is not None:
            self._segments.to_store[self._shard, self._index] = segment
        self._index = None
        return header

    def restore(self, header: Encoded) -> None:
        loaded = self._segments.loaded_for(self._shard)
        self._snapshots.restore(header, loaded)
        # Bytewax keeps the snapshots of a crashed epoch, where a segment could shadow ours.
        self._snapshots.start_over()
        for index in loaded:
            del self._segments.loaded[self._shard, index]


def store_segments(output: Stream[tuple[str, Any]], segments: Segments) -> None:
    """Add a step for each index, which the `Wake`s in the shards' output go to."""
    wakes = op.flat_map_batch("wakes", output, _wakes)
    for index in range(MOST_SEGMENTS):
        own = op.flat_map_batch(f"wakes_{index}", wakes, functools.partial(_wakes_of, index))
        logic = functools.partial(_SegmentLogic, segments, index)
        op.stateful_batch(SEGMENT_STEP.format(index), own, logic)


def _wakes(items: list[tuple[str, Any]]) -> list[tuple[str, Wake]]:
    return [item for item in items if type(item[1]) is Wake]


def _wakes_of(index: int, items: list[tuple[str, Wake]]) -> list[tuple[str, Wake]]:
    return [item for item in items if item[1].segment_index == index]


class _SegmentLogic(StatefulBatchLogic[Wake, None, Any]):
    def __init__(
        self, segments: Segments, index: int, resumed: tuple[int, Encoded | None] | None
    ) -> None:
        self._segments, self._index = segments, index
        self._shard = resumed[0] if resumed else -1
        if resumed and resumed[1]:
            segments.loaded[self._shard, index] = resumed[1]

    def on_batch(self, values: list[Wake]) -> tuple[list[None], bool]:
        self._shard = values[0].shard
        return [], self.RETAIN

    def snapshot(self) -> Any:
        return self._shard, self._segments.to_store.pop((self._shard, self._index), None)
