"""Look into a state folder, or make it forget one series."""

import collections
import contextlib
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._state import recovery_db
from ocp_stream._state.folder import JOIN_PLACE, StateFolder, shard_places
from ocp_stream._state.recovery_db import Recovery
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import FORMAT, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._routing import encode_keys, shards_of
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import Snapshots


class Inspection:
    def __init__(self, path: str) -> None:
        self._folder = folder = StateFolder(path)
        folder.read_manifest()
        if folder.manifest is None:
            raise StreamError(f"there is no state in {path}")
        self._manifest = folder.manifest
        self._settings = Settings.from_identity(folder.manifest["settings"])
        # Holding the lock for longer would keep a service from starting.
        self._running = not folder.lock()
        folder.unlock()

    def overview(self, listed: int) -> dict[str, Any]:
        totals: collections.Counter[str] = collections.Counter()
        keys: list[str] = []
        with recovery_db.opened(self._folder.path, running=self._running) as recovery:
            positions = self._folder.positions(recovery) or {"files": {}, "topics": {}}
            for shard in range(self._settings.shards):
                engine, _ = self._restored(recovery, shard)
                totals.update(engine.gauges())
                keys = sorted(keys + _series.keys(engine))[:listed]
            totals.update(self._folder.fleet(recovery, self._settings).gauges)
            totals["waiting"] += len(self._folder.join(recovery, self._settings).outcomes)
        return {
            "format": self._manifest["format"],
            "in_use": self._running,
            "settings": self._manifest["settings"],
            "lines_read": {path: place["line"] for path, place in positions["files"].items()},
            "next_offsets": positions["topics"],
            "series": totals["series"],
            "pending_forecasts": totals["pending"],
            "pending_outcomes": totals["waiting"],
            "open_alarms": {kind: totals[kind] for kind in self._settings.alarm_kinds},
            "open_pages": totals["open_pages"],
            "first_keys": keys,
        }

    def series(self, key: str) -> dict[str, Any]:
        with recovery_db.opened(self._folder.path, running=self._running) as recovery:
            engine, _ = self._restored(recovery, self._shard_of(key))
        return _series.describe(engine, self._row_of(engine, key))

    def forget(self, key: str) -> None:
        self._folder.require_lock()
        shard = self._shard_of(key)
        with contextlib.ExitStack() as stack:
            stack.callback(self._folder.unlock)
            if migrates := self._manifest["format"] < FORMAT:
                self._folder.verify(self._settings, [])
            recovery = stack.enter_context(recovery_db.opened(self._folder.path, write=True))
            engine, snapshots = self._restored(recovery, shard)
            _series.reset(engine, self._row_of(engine, key))
            header, segment = snapshots.take(0)
            if migrates:
                self._folder.write_manifest(self._settings, self._manifest["outputs"])
            header_place, segment_place, *_ = shard_places(shard)
            recovery.replace({header_place: (shard, header), segment_place: (shard, segment)})
            if recovery.get(*JOIN_PLACE):
                join = self._folder.join(recovery, self._settings)
                join.forget(key)
                recovery.replace({JOIN_PLACE: encode_snapshot(join.stored())})

    def _shard_of(self, key: str) -> int:
        return int(shards_of(encode_keys([key]), self._settings.shards)[0])

    def _row_of(self, engine: Engine, key: str) -> int:
        row = _series.row_of(engine, key)
        if row is None:
            raise StreamError(f"{self._folder.holder} has no series {key!r}")
        return row

    def _restored(self, recovery: Recovery, shard: int) -> tuple[Engine, Snapshots]:
        return self._folder.restored(recovery, self._settings, shard)
