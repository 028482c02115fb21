"""Look into a state folder, back it up, make it forget one series, or take back its last run."""

import collections
import contextlib
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any, TypeVar

from ocp_stream._errors import StreamError
from ocp_stream._state.backup import open_files, write_backup
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import MANIFEST, StateFolder
from ocp_stream._state.history import KEPT_RUNS, KeptRun
from ocp_stream._state.lock import is_locked
from ocp_stream._state.requests import ask_to_forget
from ocp_stream._state.shards import StoredShards
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import FORMAT, encode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._settings import Settings

_ATTEMPTS = 50
_AFTER_SERVICE = ": what a service, or a run that publishes to topics, has done is final"
T = TypeVar("T")


class Inspection:
    def __init__(self, path: str) -> None:
        self._folder = folder = StateFolder(path)
        folder.read_manifest()
        if folder.manifest is None:
            raise StreamError(f"there is no state in {path}")
        self._manifest, identity = folder.manifest, folder.manifest["settings"]
        self._settings = Settings.from_identity(identity) if identity else Settings.of()
        self._running = is_locked(folder.path)
        self._newest: Checkpoint | None = None

    def overview(self, listed: int) -> dict[str, Any]:
        folder, checkpoint = self._folder, self._from_newest(lambda newest: newest)
        positions = checkpoint.positions or {"files": {}, "topics": {}}
        totals = collections.Counter(folder.fleet(checkpoint, self._settings).gauges)
        totals["waiting"] += len(folder.join(checkpoint, self._settings).outcomes)
        keys: list[str] = []
        history = folder.history.settled().without_refused()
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
            "undoable": [_named(run) for run in reversed(history.runs)],
        }

    def series(self, key: str) -> dict[str, Any]:
        return _series.describe(*self._find(key))

    def back_up(self, target: Path) -> None:
        folder = self._folder
        if target.exists() or folder.path.resolve() in target.resolve().parents:
            raise StreamError(f"--backup needs a new folder outside the state, not {target}")
        if self._manifest["format"] != FORMAT:
            raise StreamError(f"{folder.holder} has an older format; stop its service and copy it")
        if not self._manifest["settings"]:
            raise StreamError(f"there is no state in {folder.path}")
        checkpoint, files = self._from_newest(lambda newest: (newest, open_files(folder, newest)))
        write_backup(folder, self._settings, checkpoint, files, target)

    def forget(self, key: str) -> None:
        folder, settings = self._folder, self._settings

        def without_key(checkpoint: Checkpoint) -> Checkpoint:
            name = folder.name_after_migration(key)
            snapshot = StoredShards(checkpoint.snapshot, folder.files, settings).reset(name)
            if snapshot.join:
                join = folder.join(checkpoint, settings)
                join.forget(name)
                snapshot = snapshot._replace(join=encode_snapshot(join.stored()))
            return checkpoint._replace(snapshot=snapshot)

        if self._running:
            self._find(key)
            if ask_to_forget(folder.path, key, (folder.path / MANIFEST).stat()):
                return
        with folder.editing():
            self._running, self._newest = False, None
            self._find(key)
            folder.verify(settings)
            folder.edit(settings, f"--forget {key}", without_key)

    def undo(self) -> list[str]:
        """Take back the last run, and say what that means."""
        folder = self._folder
        with folder.editing():
            history = folder.history.settled()
            if history.runs and history.runs[-1].status == "refused":
                history = history.without_last()
            if not history.runs:
                raise StreamError(
                    f"{folder.holder} has no run to take back"
                    + (
                        _AFTER_SERVICE
                        if history.follows_service
                        else f"; it keeps at most the last {KEPT_RUNS}"
                    )
                )
            folder.take_back(history)
        *earlier, run = history.runs
        lines = [f"Took back: {_named(run)}"]
        if run.description.startswith("--forget"):
            lines.append("The series has all that it had learned again.")
        for path in dict.fromkeys(span.path for span in run.spans if not span.is_empty):
            lines.append(f"{path} keeps that run's records until another run writes to it.")
        rest = f"The next --undo takes back: {_named(earlier[-1])}" if earlier else None
        return [*lines, rest or "No earlier run can be taken back."]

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
                return read(self._loaded())
            self._newest = None
        return read(self._loaded())

    def _loaded(self) -> Checkpoint:
        self._newest = self._newest or self._folder.load(self._settings, self._running)
        return self._newest


def _named(run: KeptRun) -> str:
    return run.description + (" (interrupted)" if run.status == "unfinished" else "")
