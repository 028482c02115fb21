"""The shards of a state folder, while no dataflow has them: checked, restored, or dealt anew."""

from collections.abc import Iterator
from typing import Any

from ocp_stream._state.files import StateFiles
from ocp_stream._state.recovery_db import Recovery
from ocp_stream._state.steps import PLACEMENT_PLACE, step_id
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._routing import Routing, encode_keys, places_by
from ocp_stream.engine._segment_files import (
    SegmentFile,
    SegmentFiles,
    header_of,
    read_segment_files,
    write_segment,
)
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import MOST_SEGMENTS, read_segments
from ocp_stream.operators._placement import Placement
from ocp_stream.operators._segments import SEGMENT_STEP
from ocp_stream.operators._shards import SHARD_STEP

_SHARDS = step_id(SHARD_STEP)
#: Format 1 had its segments in these steps, and not in files.
SEGMENT_STEPS = [step_id(SEGMENT_STEP.format(index)) for index in range(MOST_SEGMENTS)]


class StoredShards:
    def __init__(self, recovery: Recovery, files: StateFiles, settings: Settings) -> None:
        self._recovery, self._files, self._settings = recovery, files, settings
        self.placement = Placement.of(Routing(settings.shards))
        if encoded := recovery.get(*PLACEMENT_PLACE):
            stored = decode_snapshot(encoded, files.holder)
            self.placement = self.placement._replace(
                routing=Routing(**stored["routing"]), keys=stored["keys"]
            )
        self._headers: dict[int, Encoded] = dict(recovery.of_step(_SHARDS))

    def __iter__(self) -> Iterator[int]:
        return iter(sorted(self._headers))

    @property
    def in_database(self) -> bool:
        return any("files" not in self._header(shard) for shard in self)

    def file_names(self) -> set[str]:
        return {name for shard in self for name, _ in self._header(shard).get("files", ())}

    def shard_of(self, key: str) -> int:
        return int(self.placement.routing.shards_of(encode_keys([key]))[0])

    def check(self) -> None:
        """Older segments are migrated as they are read. This tries that, and changes nothing."""
        for shard in self:
            for _ in self._segments(shard):
                pass

    def restored(self, shard: int) -> Engine:
        engine = Engine(self._settings, shard)
        if shard in self._headers:
            for index, segment in self._segments(shard):
                engine.load(segment, index)
            engine.clock = self._header(shard)["clock"]
        return engine

    def reset(self, key: str) -> None:
        """Start a series afresh."""
        shard = self.shard_of(key)
        engine = Engine(self._settings, shard)
        snapshots = SegmentFiles(engine, self._files)
        snapshots.restore(self._headers[shard])
        row = _series.row_of(engine, key)
        assert row is not None
        _series.reset(engine, row)
        self._headers[shard] = snapshots.take()
        self._store()

    def place(self, placement: Placement) -> None:
        """Put the shards under other keys, and if need be the series into other shards."""
        if placement.routing != self.placement.routing or self.in_database:
            self._headers = self._dealt(placement.routing)
        self.placement = placement
        self._store()

    def _dealt(self, routing: Routing) -> dict[int, Encoded]:
        """One old shard at a time is in memory, and gives a segment to each new one."""
        clock = max((self._header(shard)["clock"] for shard in self), default=0.0)
        dealt: dict[int, list[SegmentFile]] = {}
        for old in self:
            engine = self.restored(old)
            engine.advance_clock(clock)
            series, keys = engine.series(), encode_keys(_series.keys(engine))
            for shard, own in places_by(routing.shards_of(keys)):
                dealt.setdefault(shard, []).append(write_segment(engine, series[own], self._files))
        return {shard: header_of(self._settings, clock, files) for shard, files in dealt.items()}

    def _store(self) -> None:
        self._files.seal()
        for step in (_SHARDS, *SEGMENT_STEPS):
            self._recovery.delete_step(step)
        routing, keys, _ = self.placement
        headers = {(_SHARDS, keys[shard]): (shard, own) for shard, own in self._headers.items()}
        placement = encode_snapshot({"routing": routing._asdict(), "keys": keys})
        self._recovery.replace({**headers, PLACEMENT_PLACE: placement})

    def _header(self, shard: int) -> dict[str, Any]:
        return decode_snapshot(self._headers[shard], self._files.holder)

    def _segments(self, shard: int) -> Iterator[tuple[int, Segment]]:
        header = self._header(shard)
        if "files" in header:
            return read_segment_files(header, self._files, self._settings)
        held = enumerate(self._recovery.get(step, str(shard)) for step in SEGMENT_STEPS)
        segments = {index: own[1] for index, own in held if own and own[1]}
        return read_segments(header, segments, self._settings, self._files.holder)
