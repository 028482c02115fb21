"""Look into a state folder, or make it forget one series."""

import collections
import contextlib
import functools
from collections.abc import Callable
from typing import Any, TypeVar

from ocp_stream._errors import StreamError
from ocp_stream._state.access import give_files_to
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import MANIFEST, StateFolder
from ocp_stream._state.lock import is_locked
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._settings import Settings

_ATTEMPTS = 50
T = TypeVar("T")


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
        folder, checkpoint = self._folder, self._from_newest(lambda newest: newest)
        positions = checkpoint.positions or {"files": {}, "topics": {}}
        totals = collections.Counter(folder.fleet(checkpoint, self._settings).gauges)
        totals["waiting"] += len(folder.join(checkpoint, self._settings).outcomes)
        keys: list[str] = []
        for shard in checkpoint.snapshot.shards:
            engine = self._from_newest(functools.partial(self._restored, shard))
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
            self._running = False
            self._find(key)
            checkpoint = folder.verify(settings)
            key, routing = folder.name_after_migration(key), checkpoint.snapshot.routing
            stack.callback(give_files_to, (folder.path / MANIFEST).stat(), folder.path)
            checkpoint = folder.begin(settings, self._manifest["outputs"], checkpoint, routing)
            snapshot = folder.shards(checkpoint, settings).reset(key)
            if snapshot.join:
                join = folder.join(checkpoint, settings)
                join.forget(key)
                snapshot = snapshot._replace(join=encode_snapshot(join.stored()))
            folder.store(checkpoint._replace(snapshot=snapshot))

    def _find(self, key: str) -> tuple[Engine, int]:
        def engine_of_key(checkpoint: Checkpoint) -> Engine:
            shards = self._folder.shards(checkpoint, self._settings)
            return shards.restored(shards.shard_of(key))

        engine = self._from_newest(engine_of_key)
        row = _series.row_of(engine, key)
        if row is None:
            raise StreamError(f"{self._folder.holder} has no series {key!r}")
        return engine, row

    def _restored(self, shard: int, checkpoint: Checkpoint) -> Engine:
        return self._folder.shards(checkpoint, self._settings).restored(shard)

    def _from_newest(self, read: Callable[[Checkpoint], T]) -> T:
        """Read something of the newest checkpoint, whose files a service may delete meanwhile."""
        for _ in range(_ATTEMPTS if self._running else 0):
            with contextlib.suppress(StreamError):
                return read(self._folder.load(self._settings, running=True))
        return read(self._folder.load(self._settings, self._running))
