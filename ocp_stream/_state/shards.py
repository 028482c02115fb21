"""The shards of a state folder, while no run has them: checked, restored, or dealt anew."""

from collections.abc import Callable, Iterator
from typing import Any

from ocp_stream.engine import _series
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import Routing, encode_keys, places_by
from ocp_stream.engine._segment_files import (
    Files,
    SegmentFile,
    SegmentFiles,
    header_of,
    read_segment_files,
    write_segment,
)
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings

Edit = Callable[[Segment], Segment]


class StoredShards:
    """A change writes new files and returns the snapshot that names them. It deletes nothing."""

    def __init__(self, snapshot: Snapshot, files: Files, settings: Settings) -> None:
        self._snapshot, self._files, self._settings = snapshot, files, settings

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._snapshot.shards))

    def shard_of(self, key: str) -> int:
        return int(self._snapshot.routing.shards_of(encode_keys([key]))[0])

    def check(self) -> None:
        """Read every segment. Older ones are migrated as they are read, so that is tried too."""
        for shard in self:
            for _ in self._segments(shard):
                pass

    def restored(self, shard: int, edit: Edit | None = None) -> Engine:
        engine = Engine(self._settings, shard)
        if shard in self._snapshot.shards:
            for index, segment in self._segments(shard):
                engine.load(edit(segment) if edit else segment, index)
            engine.clock = self._header(shard)["clock"]
        return engine

    def reset(self, key: str) -> Snapshot:
        """Start a series afresh."""
        shard, headers = self.shard_of(key), self._snapshot.shards
        engine = Engine(self._settings, shard)
        store = SegmentFiles(engine, self._files)
        store.restore(headers[shard])
        row = _series.row_of(engine, key)
        assert row is not None
        _series.reset(engine, row)
        return self._snapshot._replace(shards={**headers, shard: store.take()})

    def dealt(self, routing: Routing, edit: Edit | None = None) -> Snapshot:
        """Write all series anew, by a routing. One old shard at a time is in memory."""
        clock = max((self._header(shard)["clock"] for shard in self), default=0.0)
        dealt: dict[int, list[SegmentFile]] = {}
        for old in self:
            engine = self.restored(old, edit)
            engine.advance_clock(clock)
            series, keys = engine.series(), encode_keys(_series.keys(engine))
            for shard, places in places_by(routing.shards_of(keys)):
                file = write_segment(engine, series[places], self._files)
                dealt.setdefault(shard, []).append(file)
        headers = {shard: header_of(self._settings, clock, files) for shard, files in dealt.items()}
        return self._snapshot._replace(routing=routing, shards=headers)

    def _header(self, shard: int) -> dict[str, Any]:
        return decode_snapshot(self._snapshot.shards[shard], self._files.holder)

    def _segments(self, shard: int) -> Iterator[tuple[int, Segment]]:
        return read_segment_files(self._header(shard), self._files, self._settings)
