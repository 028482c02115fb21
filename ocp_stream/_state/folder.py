"""A state folder: a manifest, which names a checkpoint, which names every other file in use.

Files are written once. Every change takes effect when the manifest is replaced by a rename, and so
happens whole or not at all. The manifest also names the checkpoint from before each of the last
few runs. Whatever is no longer named is deleted.
"""

import contextlib
import json
import logging
import os
import re
from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path
from typing import Any

import msgspec

from ocp_stream._bytewax import database
from ocp_stream._errors import StreamError
from ocp_stream._state import access
from ocp_stream._state.checkpoint import REJECTED, Checkpoint
from ocp_stream._state.files import Disk, StateFiles
from ocp_stream._state.history import History, KeptRun
from ocp_stream._state.lock import LOCK_FILE, take_lock
from ocp_stream._state.migration import Migration
from ocp_stream._state.shards import StoredShards
from ocp_stream.engine._encoding import FORMAT, check_version, decode_snapshot
from ocp_stream.engine._fleet_stage import FleetStage
from ocp_stream.engine._join import Join
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._settings import Settings

_log = logging.getLogger("ocp_stream")
MANIFEST = "ocp-stream.json"
_NEXT_MANIFEST = f"{MANIFEST}.new"
_FIRST_FORMAT_WITH_CHECKPOINTS = 3


class StateFolder:
    """Nothing in the folder changes before `begin`, so a refused run leaves it untouched."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.holder = f"the state folder {self.path}"
        self.manifest: dict[str, Any] | None = None
        self.files = StateFiles(Disk(self.path), self.holder)
        self._lock: contextlib.ExitStack | None = None
        self._migration: Migration | None = None
        self.history = History()
        self._verified: Checkpoint | None = None
        self._needed_by: dict[str, set[str]] = {}  # For each checkpoint of the history.

    def require_lock(self) -> None:
        """Keep other processes out until `unlock`, or until this one ends."""
        if self._lock is None and self.path.exists():
            with self._reporting():
                access.refuse_planted(self.path)
                self._lock = take_lock(self.path)
            if self._lock is None:
                raise StreamError(
                    f"{self.holder} is in use by another process; stop that one first"
                )

    def unlock(self) -> None:
        if self._lock is not None:
            self._lock.close()
            self._lock = None

    @contextlib.contextmanager
    def editing(self) -> Iterator[None]:
        """Hold the lock for a change that is no run, and that root may make for the owner."""
        self.require_lock()
        with contextlib.ExitStack() as stack:
            stack.callback(self.unlock)
            self.read_manifest()
            if self.manifest:
                stack.callback(access.give_files_to, (self.path / MANIFEST).stat(), self.path)
            yield

    def read_manifest(self) -> None:
        with self._reporting():
            names = set(os.listdir(self.path)) if self.path.exists() else set()
            if MANIFEST not in names:
                if names - {"lost+found", LOCK_FILE, _NEXT_MANIFEST}:
                    raise StreamError(
                        f"{self.holder} is damaged, or is not one: it has files but no {MANIFEST}"
                    )
                return
            text = (self.path / MANIFEST).read_bytes()
        try:
            manifest = json.loads(text)
            check_version(manifest["format"], self.holder)
            if manifest["settings"] is not None:
                Settings.from_identity(manifest["settings"])
            is_old = manifest["format"] < _FIRST_FORMAT_WITH_CHECKPOINTS
            checkpoint = None if is_old else manifest["checkpoint"]
            self.history = msgspec.convert(manifest.get("history", {}), History)
            for name in (checkpoint, *(run.checkpoint for run in self.history.runs)):
                if name is not None and not re.fullmatch(r"checkpoint-[\w-]+", name):
                    raise ValueError
            outputs = dict(manifest["outputs"])
            self.manifest = manifest | {"outputs": outputs, "checkpoint": checkpoint}
        except (ValueError, KeyError, TypeError, msgspec.ValidationError):
            raise StreamError(f"{self.holder} is damaged: {MANIFEST} cannot be read") from None

    def stored_identity(self) -> dict[str, Any] | None:
        """None if the folder holds no state."""
        self.read_manifest()
        return self.manifest and self.manifest["settings"]

    @property
    def version(self) -> str:
        """A name for what it holds, by the manifest that was last read or written."""
        assert self.manifest
        return self.manifest["checkpoint"] or f"{self.path.resolve()} before checkpoints"

    def claims(self, stream: str, path: str) -> bool:
        """Whether a run began this output, and may have died before its first snapshot."""
        return (self.manifest or {"outputs": {}})["outputs"].get(stream) == os.path.normpath(path)

    def load(self, settings: Settings, running: bool = False) -> Checkpoint:
        """The newest that is stored, in whatever format. A dataflow may be `running` on it."""
        self.read_manifest()
        self._migration = None
        if self.manifest and self.manifest["format"] < _FIRST_FORMAT_WITH_CHECKPOINTS:
            self._migration = Migration(self.path, self.files, settings)
            return self._migration.load(running)
        if not (self.manifest and self.manifest["checkpoint"]):
            return Checkpoint(Snapshot(Routing(settings.shards)))
        checkpoint = Checkpoint.decode(self.files.get(self.manifest["checkpoint"]), self.holder)
        if not checkpoint.dataflow:
            return checkpoint
        with database.opened(self.path / checkpoint.dataflow, self.holder, running) as newer:
            newer.check()
            return checkpoint.with_newer(newer, self.holder)

    def verify(self, settings: Settings) -> Checkpoint:
        """Check all that is stored, and return it as a run is to go on from it."""
        identity = self.stored_identity()
        before = settings.as_stored(identity, self.holder) if identity else settings
        checkpoint = self.load(before)
        self.shards(checkpoint, before).check()
        self.fleet(checkpoint, settings)
        self._verified = self._migration.prepare(checkpoint) if self._migration else checkpoint
        return self._verified

    def before(self, run: KeptRun, settings: Settings) -> Checkpoint:
        """The checkpoint from before a run of the history, checked."""
        checkpoint = Checkpoint.decode(self.files.get(run.checkpoint), self.holder)
        self.shards(checkpoint, settings).check()
        return checkpoint

    def shards(self, checkpoint: Checkpoint, settings: Settings) -> StoredShards:
        files = self._migration.files if self._migration else self.files
        return StoredShards(checkpoint.snapshot, files, settings)

    def fleet(self, checkpoint: Checkpoint, settings: Settings) -> FleetStage:
        return FleetStage(settings, checkpoint.snapshot.fleet, self.holder)

    def join(self, checkpoint: Checkpoint, settings: Settings) -> Join:
        encoded = checkpoint.snapshot.join
        return Join(settings, encoded and decode_snapshot(encoded, self.holder))

    def begin(
        self,
        settings: Settings,
        outputs: Mapping[str, str],
        checkpoint: Checkpoint,
        routing: Routing,
        history: History,
        for_dataflow: bool = False,
    ) -> Checkpoint:
        """Store a verified checkpoint in today's format, with its series dealt by this routing."""
        paths = {stream: os.path.normpath(path) for stream, path in outputs.items()}
        with self._changing(history) as (stored, history):
            for change in self.changes_of_levels(settings):
                _log.info("%s", change)
            snapshot = stored.snapshot if self._migration else checkpoint.snapshot
            if routing != snapshot.routing:
                snapshot = StoredShards(snapshot, self.files, settings).dealt(routing)
            dataflow = self._new_database() if for_dataflow else None
            checkpoint = checkpoint._replace(snapshot=snapshot, dataflow=dataflow)
            self._commit(checkpoint, {"settings": settings.identity, "outputs": paths}, history)
        return checkpoint

    def store(self, checkpoint: Checkpoint, history: History | None = None) -> None:
        """Replace the checkpoint, after `begin`."""
        assert self.manifest
        self._commit(checkpoint, self.manifest, history or self.history)

    def end(
        self, settings: Settings, rewind: bool, history: History, written: Mapping[str, Any] = {}
    ) -> None:
        """After a clean stop, with all published. `rewind` has the next run read from the start.

        `written` has the outputs that have gone on since the last snapshot.
        """
        checkpoint = self.load(settings)
        checkpoint = checkpoint._replace(written={**checkpoint.written, **written})
        if rewind:  # The rejected records stay until that run.
            written = {**checkpoint.written, REJECTED: None}
            checkpoint = checkpoint._replace(positions=None, written=written)
        published = checkpoint.published and checkpoint.published.completed()
        checkpoint = checkpoint._replace(published=published, dataflow=None)
        self.store(checkpoint, history.settled().trimmed())

    def record(self, history: History) -> None:
        """Change what the manifest says of the runs' outputs, and nothing else."""
        assert self.manifest
        with self._reporting():
            access.make_private(self.path)
        if history != self.history:
            self._replace_manifest(self.manifest, history)

    def edit(
        self, settings: Settings, description: str, change: Callable[[Checkpoint], Checkpoint]
    ) -> None:
        """Replace the verified checkpoint by what a function makes of it, as one run."""
        run = KeptRun(description, status="finished")
        with self._changing(self.history.settled().adding(run)) as (stored, history):
            assert self.manifest
            manifest = self.manifest | {"settings": settings.identity}
            self._commit(change(stored), manifest, history.trimmed())

    def save(
        self, settings: Settings, write: Callable[[StateFiles], Checkpoint], known: Collection[str]
    ) -> None:
        """Replace all that the folder holds, as one run. `write` puts the series into new files.

        It warns unless the caller has loaded or saved what it replaces: a `known` version.
        """
        with self.editing():
            identity = self.stored_identity()
            stored = self.verify(Settings.from_identity(identity) if identity else settings)
            if stored.published and stored.published.pending:
                raise StreamError(
                    f"{self.holder} has output that may not have been published; run its service "
                    "until it has stopped cleanly"
                )
            is_unknown = identity and self.version not in known
            self.edit(settings, "Calibrator.save", lambda _: write(self.files))
        if is_unknown:
            _log.warning(
                "%s held a state that this calibrator had not loaded, and that is now replaced; "
                "ocp-stream state %s --undo brings it back",
                *(self.holder, self.path),
            )

    def take_back(self, history: History) -> None:
        """Go back to before the last run of a history."""
        run = history.runs[-1]
        if run.settings:
            self.before(run, Settings.from_identity(run.settings))
        name = run.checkpoint if run.settings else None
        manifest = {"settings": run.settings, "outputs": {}, "checkpoint": name}
        self._replace_manifest(manifest, history.without_last())
        self._keep_only(self._needed_with(name) if name else set())

    def kept_for_history(self) -> set[str]:
        """The files that it takes to go back."""
        return {name for run in self.history.runs for name in self._needed_with(run.checkpoint)}

    def name_after_migration(self, key: str) -> str:
        """What a series of the verified checkpoint is called from `begin` on."""
        return self._migration.name_of(key) if self._migration else key

    def changes_of_levels(self, settings: Settings) -> Iterator[str]:
        """How the levels and quantiles of these settings differ from the stored ones."""
        stored = (self.manifest and self.manifest["settings"]) or settings.identity
        for flag, name in (("--alpha", "alphas"), ("--quantiles", "quantiles")):
            was, now = (identity.get(name, ()) for identity in (stored, settings.identity))
            if set(was) != set(now):
                was, now = (", ".join(map(str, values)) or "none" for values in (was, now))
                yield f"{self.holder} had {flag} {was}, and goes on with {now}"

    @contextlib.contextmanager
    def _changing(self, history: History) -> Iterator[tuple[Checkpoint, History]]:
        """Give the verified checkpoint in today's format, and keep it for a history's new run."""
        with self._reporting():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.require_lock()
            if self.manifest is None and (self.path / MANIFEST).exists():
                raise StreamError(f"{self.holder} was just set up by another process")
            access.make_private(self.path)
        if self.manifest is None:  # It comes first, so that other files are never without it.
            self._replace_manifest({"settings": None, "outputs": {}, "checkpoint": None}, History())
        assert self.manifest and self._verified
        stored, migration = self._verified._replace(dataflow=None), self._migration
        with self._undone_on_failure():
            if migration:
                stored = stored._replace(snapshot=migration.rewritten(stored.snapshot))
            if history.runs and not (run := history.runs[-1]).checkpoint:
                name = self.files.put("checkpoint", stored.encode())
                history = history.changing(run, checkpoint=name, settings=self.manifest["settings"])
            yield stored, history
        if migration:
            migration.log()

    def _commit(self, checkpoint: Checkpoint, manifest: dict[str, Any], history: History) -> None:
        name = self.files.put("checkpoint", checkpoint.encode())
        self.files.seal()
        self._replace_manifest(manifest | {"checkpoint": name}, history)
        self._migration = None
        self._keep_only({name, *checkpoint.file_names(self.holder)})

    def _keep_only(self, names: set[str]) -> None:
        """Delete all but these files and those that the history needs."""
        files = self.files
        files.spared = self.kept_for_history()
        files.tidy()
        files.disk.keep_only(names.union(files.spared))
        files.disk.delete(Migration.LEFT_OVER)

    def _needed_with(self, name: str) -> set[str]:
        """An earlier checkpoint and its files. If it is damaged, that matters only to go back."""
        if name not in self._needed_by:
            self._needed_by[name] = {name}
            with contextlib.suppress(StreamError):
                checkpoint = Checkpoint.decode(self.files.get(name), self.holder)
                self._needed_by[name] |= checkpoint.file_names(self.holder)
        return self._needed_by[name]

    def _replace_manifest(self, manifest: dict[str, Any], history: History) -> None:
        manifest = manifest | {"format": FORMAT, "history": msgspec.to_builtins(history)}
        new = self.path / _NEXT_MANIFEST
        with self._reporting():
            try:
                new.unlink(missing_ok=True)
                with open(new, "x", opener=access.open_private) as file:
                    print(json.dumps(manifest, indent=2), file=file, flush=True)
                    os.fsync(file.fileno())
                new.replace(self.path / MANIFEST)
            finally:
                new.unlink(missing_ok=True)
        self.manifest, self.history = manifest, history
        self.files.disk.sync(folder_too=True)

    def _new_database(self) -> str:
        name = self.files.new_name("dataflow")
        with self._reporting():
            (self.path / name).mkdir(mode=0o700)
            database.create(self.path / name)
            access.make_private(self.path / name)  # SQLite gives its other files the same mode.
        return name

    @contextlib.contextmanager
    def _undone_on_failure(self) -> Iterator[None]:
        manifest, names = self.manifest, self.files.disk.names()
        try:
            yield
        except BaseException:
            if self.manifest is manifest:
                self.files.disk.keep_only(names)
            raise

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StreamError(f"cannot use {self.holder}: {error.strerror}") from None
