"""A state folder: a manifest of ours beside Bytewax's recovery database."""

import contextlib
import fcntl
import json
import os
import shutil
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from bytewax.recovery import init_db_dir

from ocp_stream._errors import StreamError
from ocp_stream._state import recovery_db
from ocp_stream._state.recovery_db import Recovery
from ocp_stream.connectors import _reader
from ocp_stream.connectors._files import sink
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import FORMAT, check_version, decode_snapshot
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._join import Join
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import MOST_SEGMENTS, Encoded, Snapshots, read_segments
from ocp_stream.operators._fleet import FLEET_KEY, FLEET_STEP, FleetState
from ocp_stream.operators._join import JOIN_KEY, JOIN_STEP
from ocp_stream.operators._segments import SEGMENT_STEP
from ocp_stream.operators._shards import SHARD_STEP

MANIFEST = "ocp-stream.json"
# Step names are part of the stored format: renaming one would silently drop its state.
FLOW, INPUT_STEP, OUTPUT_STEP = "ocp_stream", "input", "write_{}"
JOIN_PLACE = f"{FLOW}.{JOIN_STEP}", JOIN_KEY
_SETUP = ".setup"


class StateFolder:
    """Nothing in the folder changes before `begin`, so a refused run leaves it untouched."""

    def __init__(self, path: str | Path) -> None:
        self.path = Path(path)
        self.holder = f"the state folder {self.path}"
        self.manifest: dict[str, Any] | None = None
        self._lock: int | None = None
        #: As `verify` found them.
        self.ids_waiting = 0

    def lock(self) -> bool:
        """Keep other processes out until this one ends. False if another one is in."""
        if self._lock is None and self.path.exists():
            with self._reporting():
                handle = os.open(self.path, os.O_RDONLY | os.O_DIRECTORY)
                try:
                    fcntl.flock(handle, fcntl.LOCK_EX | fcntl.LOCK_NB)
                except BlockingIOError:
                    os.close(handle)
                    return False
                self._lock = handle
        return True

    def unlock(self) -> None:
        if self._lock is not None:
            os.close(self._lock)
            self._lock = None

    def require_lock(self) -> None:
        if not self.lock():
            raise StreamError(f"{self.holder} is in use by another process; stop that one first")

    def read_manifest(self) -> None:
        with self._reporting():
            names = set(os.listdir(self.path)) - {"lost+found"} if self.path.exists() else set()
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

    def verify(self, settings: Settings, outputs: list[str]) -> tuple[Any, dict[str, Any]]:
        """Check all that is stored, and return the positions of the input and of each output.

        Older segments are migrated as they are read. This tries that, while nothing has changed.
        """
        if self.manifest is None:
            return None, {}
        settings.require(self.manifest["settings"], self.holder)
        with recovery_db.opened(self.path) as recovery:
            recovery.check()
            for shard in range(settings.shards):
                encoded, segments = self.shard(recovery, shard)
                if encoded:
                    header = decode_snapshot(encoded, self.holder)
                    for _ in read_segments(header, segments, settings, self.holder):
                        pass
            self.fleet(recovery, settings)
            join = self.join(recovery, settings)
            self.ids_waiting = len(join.forecasts) + len(join.outcomes)
            return self.positions(recovery), {
                name: self._decoded(recovery, OUTPUT_STEP.format(name), sink.PART)
                for name in outputs
            }

    def some_keys(self, settings: Settings, most: int) -> list[str]:
        keys: list[str] = []
        with recovery_db.opened(self.path) as recovery:
            for shard in range(settings.shards):
                if len(keys) < most:
                    keys += _series.keys(self.restored(recovery, settings, shard)[0])
        return keys[:most]

    def restored(
        self, recovery: Recovery, settings: Settings, shard: int
    ) -> tuple[Engine, Snapshots]:
        engine = Engine(settings, shard)
        snapshots = Snapshots(engine)
        header, segments = self.shard(recovery, shard)
        if header:
            snapshots.restore(header, segments)
        return engine, snapshots

    def fleet(self, recovery: Recovery, settings: Settings) -> FleetState:
        return FleetState(settings, self._decoded(recovery, FLEET_STEP, FLEET_KEY), self.holder)

    def join(self, recovery: Recovery, settings: Settings) -> Join:
        return Join(settings, self._decoded(recovery, JOIN_STEP, JOIN_KEY))

    def positions(self, recovery: Recovery) -> Any:
        return self._decoded(recovery, INPUT_STEP, _reader.PART)

    def shard(self, recovery: Recovery, shard: int) -> tuple[Encoded | None, dict[int, Encoded]]:
        """A shard's header and its segments."""
        header, *held = (recovery.get(*place) or (shard, None) for place in shard_places(shard))
        return header[1], {index: segment for index, (_, segment) in enumerate(held) if segment}

    def claims(self, stream: str, path: str) -> bool:
        """Whether a run began this output, and may have died before its first snapshot."""
        return (self.manifest or {"outputs": {}})["outputs"].get(stream) == os.path.normpath(path)

    def begin(self, settings: Settings, outputs: dict[str, str]) -> None:
        with self._reporting():
            self.path.mkdir(parents=True, exist_ok=True)
            self.require_lock()
            if self.manifest is None and (self.path / MANIFEST).exists():
                raise StreamError(f"{self.holder} was just set up by another process")
        self.write_manifest(settings, outputs)
        with recovery_db.opened(self.path, write=True) as recovery:
            recovery.drop_unfinished()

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
            setup.mkdir()
            try:
                # The manifest comes last and by renaming, so a folder that has one is complete.
                with open(setup / MANIFEST, "w") as file:
                    print(json.dumps(manifest, indent=2), file=file, flush=True)
                    os.fsync(file.fileno())
                if self.manifest is None:
                    init_db_dir(setup, 1)
                    os.replace(setup / recovery_db.FILE, self.path / recovery_db.FILE)
                os.replace(setup / MANIFEST, self.path / MANIFEST)
            finally:
                # In a folder with no manifest, it tells the next run that a set-up was cut short.
                if (self.path / MANIFEST).exists():
                    shutil.rmtree(setup)

    def rewind(self) -> None:
        """Make the next run read its inputs from their start."""
        with recovery_db.opened(self.path, write=True) as recovery:
            recovery.delete(f"{FLOW}.{INPUT_STEP}", _reader.PART)

    def _decoded(self, recovery: Recovery, step: str, key: str) -> Any:
        encoded = recovery.get(f"{FLOW}.{step}", key)
        return encoded and decode_snapshot(encoded, self.holder)

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StreamError(f"cannot use {self.holder}: {error.strerror}") from None


def shard_places(shard: int) -> list[tuple[str, str]]:
    """The step and key of a shard's header, and then of each of its segments."""
    steps = [SHARD_STEP, *map(SEGMENT_STEP.format, range(MOST_SEGMENTS))]
    return [(f"{FLOW}.{step}", str(shard)) for step in steps]
