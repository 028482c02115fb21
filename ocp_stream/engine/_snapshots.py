"""Snapshots of a shard for Bytewax to store, whose cost follows what changed.

A shard is stored as a header and a stack of segments. A snapshot puts the series that changed on
top of the stack, after merging into them the segments there that are not much larger, like the
carries of a binary counter. A series is thus rewritten a few times for each change, however many
others there are. Restoring reads the top first, and the first copy wins.
"""

from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.engine import _segments
from ocp_stream.engine._encoding import STORED_STATE, Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._other_levels import at_levels
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import CHANGED

MOST_SEGMENTS = 8


class Snapshots:
    def __init__(self, engine: Engine) -> None:
        self._engine = engine
        self._stack: list[tuple[int, int]] = []  # The serial number and size of each segment.
        self._serial = 0
        self._rebuilds = engine.rebuilds
        # Differs between shards, so that their large merges do not all fall in one snapshot.
        self._merge_ratio = 1 + engine.index * 0.618 % 1

    def next_index(self) -> int | None:
        """Where a segment would go now; None if nothing changed. It only falls until `take`."""
        if self._rebuilds != self._engine.rebuilds:
            return 0
        size = int(np.count_nonzero(self._engine.table.segment_index == CHANGED))
        if not size:
            return None
        index = len(self._stack)
        while index and (
            index == MOST_SEGMENTS or self._stack[index - 1][1] <= self._merge_ratio * size
        ):
            index -= 1
            size += self._stack[index][1]
        return index

    def take(self, index: int | None) -> tuple[Encoded, Encoded | None]:
        """The header, and the segment for `index`, which replaces that one and all above it."""
        engine, table, segment = self._engine, self._engine.table, None
        if index is not None:
            series = np.flatnonzero(table.segment_index >= index) if index else engine.series()
            table.segment_index[series] = index
            self._serial += 1
            self._stack[index:] = [(self._serial, len(series))]
            self._rebuilds = engine.rebuilds
            segment = encode_snapshot({"serial": self._serial, **engine.dump(series)})
        header = {
            "settings": engine.settings.identity,
            "clock": engine.clock,
            "serial": self._serial,
            "stack": self._stack,
        }
        return encode_snapshot(header), segment

    def restore(self, encoded_header: Encoded, segments: Mapping[int, Encoded]) -> None:
        header, engine = decode_snapshot(encoded_header), self._engine
        for index, segment in read_segments(header, segments, engine.settings):
            engine.load(segment, index)
        engine.clock, self._serial = header["clock"], header["serial"]
        self._stack = [(serial, size) for serial, size in header["stack"]]

    def start_over(self) -> None:
        """Make the next snapshot one whole segment, which depends on no other."""
        self._stack = []
        self._engine.table.segment_index[self._engine.series()] = CHANGED


def stored_identity(encoded_header: Encoded) -> dict[str, Any]:
    return decode_snapshot(encoded_header)["settings"]


def is_complete(encoded_header: Encoded, segments: Mapping[int, Encoded]) -> bool:
    return all(index in segments for index in range(len(decode_snapshot(encoded_header)["stack"])))


def read_segments(
    header: dict[str, Any],
    segments: Mapping[int, Encoded],
    settings: Settings,
    holder: str = STORED_STATE,
) -> Iterator[tuple[int, Segment]]:
    """Yield the index and the content of each segment that a header names, newest first."""
    before = settings.as_stored(header["settings"], holder)
    for index, (serial, _) in reversed(list(enumerate(header["stack"]))):
        stored = decode_snapshot(segments[index], holder) if index in segments else None
        if stored is None or stored["serial"] != serial:
            raise StreamError(f"{holder} is damaged: a part of a snapshot is missing")
        segment = _segments.read(stored, segments[index]["format"], before, holder)
        yield index if before is settings else CHANGED, at_levels(segment, before, settings)
