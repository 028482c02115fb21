"""Snapshots of a shard as files, for the command. No snapshot writes much more than what changed.

A snapshot puts the series that changed into a new segment, and a segment is dropped once all its
series have a newer copy. To keep the others from piling up, it also takes along a few series from
those that are mostly outdated. Restoring reads the newest first, and the first copy wins.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple, Protocol

import numpy as np

from ocp_stream._jit import Array
from ocp_stream.engine import _segments
from ocp_stream.engine._encoding import Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._other_levels import at_levels
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import CHANGED

_MOST_SEGMENTS, _MERGED_AT_THE_LIMIT = 128, 4
_TINY = 32  # Series; writing so few again costs less than keeping their file.
_MOST_COPIES = 2  # Of the average series.


class Files(Protocol):
    holder: str

    def put(self, kind: str, encoded: Encoded) -> str:
        """Write a new file, and return its name."""

    def get(self, name: str) -> Encoded: ...

    def discard(self, name: str) -> None:
        """Delete a file once the snapshot that is being taken has been stored."""


class SegmentFile(NamedTuple):
    name: str
    series: int


class SegmentFiles:
    def __init__(self, engine: Engine, files: Files) -> None:
        self._engine, self._files = engine, files
        #: Oldest first, by the index that the table notes for their series.
        self._stored: dict[int, SegmentFile] = {}

    def take(self) -> Encoded:
        """Write what has changed, and return the header."""
        engine, places = self._engine, self._engine.table.segment_index
        current = np.bincount(places, minlength=CHANGED + 1)
        if current[CHANGED]:
            self._take_along(current)
        for index in [index for index in self._stored if not current[index]]:
            self._files.discard(self._stored.pop(index).name)
        if current[CHANGED]:
            series = np.flatnonzero(places == CHANGED)
            places[series] = index = next(i for i in range(1, CHANGED) if i not in self._stored)
            self._stored[index] = write_segment(engine, series, self._files)
        return header_of(engine.settings, engine.clock, list(self._stored.values()))

    def restore(self, encoded_header: Encoded) -> None:
        header, engine = decode_snapshot(encoded_header), self._engine
        self._stored = {i: SegmentFile(*own) for i, own in enumerate(header["files"], 1)}
        for index, segment in read_segment_files(header, self._files, engine.settings):
            engine.load(segment, index)
        engine.clock = header["clock"]

    def _take_along(self, current: Array) -> None:
        """Mark some series as changed. `current` counts those whose newest copy a segment has."""
        sizes = {index: own.series for index, own in self._stored.items() if current[index]}
        moved = {index: current[index] for index in sizes if current[index] <= _TINY}
        if len(sizes) >= _MOST_SEGMENTS:
            smallest = sorted(sizes, key=current.__getitem__)[:_MERGED_AT_THE_LIMIT]
            moved |= {index: current[index] for index in smallest}
        if sum(sizes.values()) + current[CHANGED] > _MOST_COPIES * current[1:].sum():
            room = current[CHANGED] + _TINY
            for index in sorted(sizes.keys() - moved, key=lambda i: current[i] / sizes[i]):
                if room and _MOST_COPIES * current[index] < sizes[index]:
                    moved[index] = min(room, current[index])
                    room -= moved[index]
        places = self._engine.table.segment_index
        for index, count in moved.items():
            places[np.flatnonzero(places == index)[:count]] = CHANGED
            current[index] -= count


def write_segment(engine: Engine, series: Array, files: Files) -> SegmentFile:
    return SegmentFile(files.put("series", encode_snapshot(engine.dump(series))), len(series))


def header_of(settings: Settings, clock: float, files: list[SegmentFile]) -> Encoded:
    return encode_snapshot({"settings": settings.identity, "clock": clock, "files": files})


def read_segment_files(
    header: dict[str, Any], files: Files, settings: Settings
) -> Iterator[tuple[int, Segment]]:
    """Yield the index and the content of each segment that a header names, newest first.

    One that was stored at other levels counts as changed, so the next snapshot writes it anew.
    """
    before = settings.as_stored(header["settings"], files.holder)
    for index, (name, _) in reversed(list(enumerate(header["files"], 1))):
        encoded = files.get(name)
        stored = decode_snapshot(encoded, files.holder)
        segment = _segments.read(stored, encoded["format"], before, files.holder)
        yield index if before is settings else CHANGED, at_levels(segment, before, settings)
