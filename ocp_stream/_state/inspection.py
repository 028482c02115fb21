"""Look into a state folder, or make it forget one series."""

import collections
import contextlib
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._state import recovery_db
from ocp_stream._state.access import give_files_to_owner_of
from ocp_stream._state.files import MissingFile
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.lock import is_locked
from ocp_stream._state.steps import JOIN_PLACE
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._settings import Settings

_ATTEMPTS = 50


class Inspection:
    def __init__(self, path: str) -> None:
        self._folder = folder = StateFolder(path)
        folder.read_manifest()
        if folder.manifest is None:
            raise StreamError(f"there is no state in {path}")
        self._manifest = folder.manifest
        self._settings = Settings.from_identity(folder.manifest["settings"])
        self._running = is_locked(folder.path)

    def overview(self, listed: int) -> dict[str, Any]:
        totals: collections.Counter[str] = collections.Counter()
        keys: list[str] = []
        with recovery_db.opened(self._folder.path, running=self._running) as recovery:
            positions = self._folder.positions(recovery) or {"files": {}, "topics": {}}
            shards = list(self._folder.shards(recovery, self._settings))
            totals.update(self._folder.fleet(recovery, self._settings).gauges)
            totals["waiting"] += len(self._folder.join(recovery, self._settings).outcomes)
        for engine in map(self._restored, shards):
            totals.update(engine.gauges())
            keys = sorted(keys + _series.keys(engine))[:listed]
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
        return _series.describe(*self._find(key))

    def forget(self, key: str) -> None:
        folder, settings = self._folder, self._settings
        folder.require_lock()
        with contextlib.ExitStack() as stack:
            stack.callback(folder.unlock)
            self._find(key)
            folder.verify(settings, [])
            stack.callback(give_files_to_owner_of, folder.path / recovery_db.FILE)
            recovery, shards = stack.enter_context(folder.editing(settings))
            shards.place(shards.placement)  # This migrates it.
            shards.reset(key)
            if recovery.get(*JOIN_PLACE):
                join = folder.join(recovery, settings)
                join.forget(key)
                recovery.replace({JOIN_PLACE: encode_snapshot(join.stored())})
            folder.write_manifest(settings, self._manifest["outputs"])

    def _find(self, key: str) -> tuple[Engine, int]:
        with recovery_db.opened(self._folder.path, running=self._running) as recovery:
            shard = self._folder.shards(recovery, self._settings).shard_of(key)
        engine = self._restored(shard)
        row = _series.row_of(engine, key)
        if row is None:
            raise StreamError(f"{self._folder.holder} has no series {key!r}")
        return engine, row

    def _restored(self, shard: int, attempts: int = _ATTEMPTS) -> Engine:
        try:
            with recovery_db.opened(self._folder.path, running=self._running) as recovery:
                return self._folder.shards(recovery, self._settings).restored(shard)
        except MissingFile:
            if not (self._running and attempts):
                raise
        return self._restored(shard, attempts - 1)  # The service has stored a newer snapshot.
