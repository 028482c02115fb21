"""A state folder: a manifest of ours, Bytewax's recovery database, and the files that it names."""

import contextlib
import json
import os
import shutil
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any, NamedTuple

from bytewax.recovery import init_db_dir

from ocp_stream._errors import StreamError
from ocp_stream._files import sink
from ocp_stream._kafka.outbox import Published
from ocp_stream._reading.cluster_reader import gathered_positions
from ocp_stream._state import access, recovery_db, steps
from ocp_stream._state.files import Disk, StateFiles
from ocp_stream._state.lock import LOCK_FILE, take_lock
from ocp_stream._state.recovery_db import Recovery
from ocp_stream._state.shards import StoredShards
from ocp_stream._state.steps import step_id
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import FORMAT, check_version, decode_snapshot, encode_snapshot
from ocp_stream.engine._join import Join
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._settings import Settings
from ocp_stream.operators._fleet import FleetState
from ocp_stream.operators._placement import Placement
from ocp_stream.records._input import Positions

MANIFEST = "ocp-stream.json"
_SETUP = ".setup"


class Stored(NamedTuple):
    """What a run needs to know of its state before it begins."""

    positions: Positions | None = None
    #: The position of each file output, by its stream.
    written: Mapping[str, Any] = {}
    routing: Routing | None = None
    published: Published | None = None
    ids_waiting: int = 0
    #: The position of the file of rejected records.
    rejected: Any = None


class StateFolder:
    """Nothing in the folder changes before `begin`, so a refused run leaves it untouched."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.holder = f"the state folder {self.path}"
        self.manifest: dict[str, Any] | None = None
        self._lock: contextlib.ExitStack | None = None
        self.files = StateFiles(Disk(self.path), self.holder)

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

    def read_manifest(self) -> None:
        with self._reporting():
            names = set(os.listdir(self.path)) if self.path.exists() else set()
            names -= {"lost+found", LOCK_FILE}
            if MANIFEST not in names:
                if names and _SETUP not in names:
                    raise StreamError(
                        f"{self.holder} is damaged, or is not one: it has files but no {MANIFEST}"
                    )
                return
            text = (self.path / MANIFEST).read_bytes()
        try:
            manifest = json.loads(text)
            check_version(manifest["format"], self.holder)
            Settings.from_identity(manifest["settings"])
            self.manifest = {**manifest, "outputs": dict(manifest["outputs"])}
        except (ValueError, KeyError, TypeError):
            raise StreamError(f"{self.holder} is damaged: {MANIFEST} cannot be read") from None

    def stored_identity(self) -> dict[str, Any] | None:
        self.read_manifest()
        return self.manifest and self.manifest["settings"]

    def verify(self, settings: Settings, outputs: list[str]) -> Stored:
        """Check all that is stored."""
        if self.manifest is None:
            return Stored()
        settings.require(self.manifest["settings"], self.holder)
        with recovery_db.opened(self.path) as recovery:
            recovery.check()
            shards, join = self.shards(recovery, settings), self.join(recovery, settings)
            shards.check()
            self.fleet(recovery, settings)
            return Stored(
                self.positions(recovery),
                {
                    name: self._decoded(
                        recovery, step_id(steps.OUTPUT_STEP.format(name)), sink.PART
                    )
                    for name in outputs
                },
                shards.placement.routing,
                self.published(recovery),
                len(join.forecasts) + len(join.outcomes),
                self._decoded(recovery, *steps.REJECTED_PLACE),
            )

    def some_keys(self, settings: Settings, most: int) -> list[str]:
        keys: list[str] = []
        with recovery_db.opened(self.path) as recovery:
            for shard in (shards := self.shards(recovery, settings)):
                if len(keys) < most:
                    keys += _series.keys(shards.restored(shard))
        return keys[:most]

    def shards(self, recovery: Recovery, settings: Settings) -> StoredShards:
        return StoredShards(recovery, self.files, settings)

    def fleet(self, recovery: Recovery, settings: Settings) -> FleetState:
        return FleetState(settings, self._decoded(recovery, *steps.FLEET_PLACE), self.holder)

    def join(self, recovery: Recovery, settings: Settings) -> Join:
        return Join(settings, self._decoded(recovery, *steps.JOIN_PLACE))

    def positions(self, recovery: Recovery) -> Positions | None:
        before = self._decoded(recovery, *steps.POSITIONS_PLACE)
        return gathered_positions(before, self._of_each_process(recovery, steps.READ_STEP))

    def published(self, recovery: Recovery) -> Published | None:
        before = self._decoded(recovery, *steps.PUBLISHED_PLACE)
        return before and Published.load(before, self._of_each_process(recovery, steps.STORE_STEP))

    def claims(self, stream: str, path: str) -> bool:
        """Whether a run began this output, and may have died before its first snapshot."""
        return (self.manifest or {"outputs": {}})["outputs"].get(stream) == os.path.normpath(path)

    def begin(
        self,
        settings: Settings,
        outputs: dict[str, str],
        placement: Placement,
        published: Published | None,
    ) -> None:
        """Lay the state out for a run. `published` must have nothing pending."""
        with self._reporting():
            self.path.mkdir(mode=0o700, parents=True, exist_ok=True)
            self.require_lock()
            if self.manifest is None and (self.path / MANIFEST).exists():
                raise StreamError(f"{self.holder} was just set up by another process")
            access.make_private(self.path)
        if self.manifest is None:
            self.write_manifest(settings, outputs)
        with self.editing(settings) as (recovery, shards):
            shards.place(placement)
            self._gather(recovery, published)
            self.write_manifest(settings, outputs)

    def end(self, settings: Settings, rewind: bool) -> None:
        """After a clean stop, with all published. `rewind` has the next run read from the start."""
        with self.editing(settings) as (recovery, _):
            published = self.published(recovery)
            self._gather(recovery, published and published.completed())
            if rewind:
                recovery.delete(*steps.POSITIONS_PLACE)
                recovery.delete(*steps.REJECTED_PLACE)  # Its records stay until that run.

    @contextlib.contextmanager
    def editing(self, settings: Settings) -> Iterator[tuple[Recovery, StoredShards]]:
        """One change that takes place whole or not at all. Files that nothing names then go."""
        disk, needed = self.files.disk, self.files.disk.names()
        try:
            with recovery_db.opened(self.path, write=True) as recovery:
                recovery.drop_unfinished()
                shards = self.shards(recovery, settings)
                was_large = shards.in_database
                yield recovery, shards
                published = self.published(recovery)
                named = shards.file_names().union(published.pending if published else ())
                needed |= named
                if was_large:
                    recovery.shrink()
            needed = named
        finally:
            disk.keep_only(needed)

    def write_manifest(self, settings: Settings, outputs: dict[str, str]) -> None:
        """Once it names today's format, releases that could not read what follows stay out."""
        manifest = {
            "format": FORMAT,
            "settings": settings.identity,
            "outputs": {stream: os.path.normpath(path) for stream, path in outputs.items()},
        }
        setup = self.path / _SETUP
        with self._reporting():
            shutil.rmtree(setup, ignore_errors=True)
            setup.mkdir(mode=0o700)
            try:
                # The manifest comes last and by renaming, so a folder that has one is complete.
                with open(setup / MANIFEST, "w", opener=access.open_private) as file:
                    print(json.dumps(manifest, indent=2), file=file, flush=True)
                    os.fsync(file.fileno())
                if self.manifest is None:
                    init_db_dir(setup, 1)
                    access.make_private(setup)  # SQLite gives its other files the same mode.
                    os.replace(setup / recovery_db.FILE, self.path / recovery_db.FILE)
                os.replace(setup / MANIFEST, self.path / MANIFEST)
                self.manifest = manifest
            finally:
                # In a folder with no manifest, it tells the next run that a set-up was cut short.
                if (self.path / MANIFEST).exists():
                    shutil.rmtree(setup)

    def _gather(self, recovery: Recovery, published: Published | None) -> None:
        """Store as one what each process stored, since the next run may have other processes."""
        if positions := self.positions(recovery):
            recovery.replace({steps.POSITIONS_PLACE: encode_snapshot(positions)})
        if published := published or self.published(recovery):
            recovery.replace({steps.PUBLISHED_PLACE: encode_snapshot(published.stored())})
        for step in (steps.READ_STEP, steps.STORE_STEP):
            recovery.delete_step(step_id(step))

    def _of_each_process(self, recovery: Recovery, step: str) -> list[Any]:
        return [decode_snapshot(own, self.holder) for own in recovery.of_step(step_id(step))]

    def _decoded(self, recovery: Recovery, step: str, key: str) -> Any:
        encoded = recovery.get(step, key)
        return encoded and decode_snapshot(encoded, self.holder)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StreamError(f"cannot use {self.holder}: {error.strerror}") from None
