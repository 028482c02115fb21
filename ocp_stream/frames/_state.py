"""All that a calibrator has learned, which is what a state folder holds.

A state never changes. Records go to copies of the shards that they touch, and give a new state. So
whatever fails or is interrupted halfway, or is not to be remembered, leaves nothing behind.
"""

import copy
import math
import os
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._jit import Floats
from ocp_stream._reading.reader import no_positions
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.migration import Migration
from ocp_stream._state.shards import StoredShards
from ocp_stream.engine._encoding import FORMAT, Encoded
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._order import InputEnd
from ocp_stream.engine._pipeline import AnyResult, Pipeline, Snapshot
from ocp_stream.engine._routing import Routing, encode_keys
from ocp_stream.engine._segment_files import Files, header_of, write_segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import keys_of
from ocp_stream.records._batch import Batch, Status
from ocp_stream.records._input import Positions


class FilesInMemory:
    """Files that are kept in a dict, on top of others that are only read."""

    def __init__(self, kept: dict[str, Encoded] | None = None, below: Files | None = None) -> None:
        self.kept, self._below = kept or {}, below
        self.holder = below.holder if below else "the calibrator"

    def put(self, kind: str, encoded: Encoded) -> str:
        self.kept[name := f"{kind}-{len(self.kept)}"] = encoded
        return name

    def get(self, name: str) -> Encoded:
        return self._below.get(name) if self._below and name not in self.kept else self.kept[name]

    def discard(self, name: str) -> None:
        """All go at once, with this object."""


class State(NamedTuple):
    settings: Settings
    #: All but the series, which are in the engines. A new state has none of those yet.
    checkpoint: Checkpoint
    engines: tuple[Engine, ...] = ()

    @classmethod
    def new(cls, settings: Settings) -> "State":
        return cls(settings, Checkpoint(Snapshot(Routing(settings.shards))))

    @classmethod
    def read(cls, settings: Settings, checkpoint: Checkpoint, files: Files) -> "State":
        snapshot = checkpoint.snapshot
        shards = StoredShards(snapshot, files, settings)
        engines = map(shards.restored, range(snapshot.routing.shards) if snapshot.shards else ())
        rest = checkpoint._replace(snapshot=snapshot._replace(shards={}), dataflow=None)
        return cls(settings, rest, tuple(engines))

    def written_to(self, files: Files) -> Checkpoint:
        """Put all series into new files, and return the checkpoint that names them."""
        headers = {}
        for engine in self.engines:
            segments = [write_segment(engine, engine.series(), files)] if engine.rows else []
            headers[engine.index] = header_of(self.settings, engine.clock, segments)
        return self.checkpoint._replace(snapshot=self.checkpoint.snapshot._replace(shards=headers))

    @property
    def series_count(self) -> int:
        return sum(len(engine.series()) for engine in self.engines)

    def reached(self, keys: Iterable[str]) -> Floats:
        """For each series, the latest time of its outcomes and forecasts; -inf if it has none."""
        found: dict[str, float] = {}
        for engine in (engine for engine in self.engines if len(engine.table.late)):
            rows, late = engine.table.rows[: engine.rows], engine.table.late[: engine.rows]
            series = engine.series()
            # The rows of a series share its key.
            owners = rows["key_at"][series].searchsorted(rows["key_at"])
            times = np.full(len(series), -math.inf)
            np.fmax.at(times, owners, np.fmax(rows["newest"], late["forecast_time"]))
            found.update(zip(keys_of(engine.table, series), times.tolist(), strict=True))
        return np.array([found.get(key, -math.inf) for key in keys])

    def copy_of_positions(self) -> Positions:
        return copy.deepcopy(self.checkpoint.positions) or no_positions()

    def with_positions(self, positions: Positions) -> "State":
        return self._replace(checkpoint=self.checkpoint._replace(positions=positions))

    def at_levels(self, alphas: Iterable[float], quantiles: Iterable[float]) -> "State":
        """This state, with these levels and quantiles beside its own."""
        own = self.settings
        settings = own.at_levels(
            list(dict.fromkeys([*own.alphas, *alphas])), sorted({*own.quantiles, *quantiles})
        )
        if settings is own:
            return self
        files = FilesInMemory()
        return State.read(settings, self.written_to(files), files)

    def after(
        self, keys: list[str], batches: Iterable[Batch], take: Callable[[AnyResult], None]
    ) -> "State":
        """The state after a run of the command on batches of these series. `take` sees results."""
        settings, snapshot = self.settings, self.checkpoint.snapshot
        encoded, routing = encode_keys(keys), snapshot.routing
        shards = routing.shards_of(encoded)
        touched = set(shards.tolist())
        key_bytes = np.bincount(shards, np.diff(encoded.ends), routing.shards)
        sweeps_change = settings.stale_after or settings.expire_after
        engines = [e.copy() if e.index in touched or sweeps_change else e for e in self.engines]
        pipeline, end = Pipeline(settings, stored=snapshot, engines=engines), InputEnd()

        def process(item: Batch | Status) -> None:
            for result in pipeline.process(item):
                take(result)

        process(Status(listening=False, in_files=True))
        for batch in batches:
            end.add(batch)
            process(batch)
            for engine in pipeline.engines:
                engine.expect(key_bytes[engine.index])
        process(Status(False, end.time if end.time > -math.inf else math.nan))
        for result in pipeline.finish():
            take(result)
        checkpoint = self.checkpoint._replace(snapshot=pipeline.snapshot())
        return State(settings, checkpoint, tuple(pipeline.engines))


def read_folder(
    path: str | os.PathLike[str], settings_for: Callable[[dict[str, Any], Positions], Settings]
) -> tuple[State, str]:
    """What a state folder of any format holds, and its version. The folder stays as it is.

    `settings_for` is given the stored settings and positions.
    """
    folder = StateFolder(os.fspath(path))
    try:
        folder.require_lock()
        if not (identity := folder.stored_identity()):
            raise FileNotFoundError(f"there is no state in {path}")
        assert folder.manifest
        stored = Settings.from_identity(identity)
        files: Files = folder.files
        if folder.manifest["format"] < FORMAT:
            migration = Migration(folder.path, FilesInMemory(below=files), stored)
            checkpoint, files = migration.prepare(migration.load(running=False)), migration.files
            checkpoint = checkpoint._replace(snapshot=migration.rewritten(checkpoint.snapshot))
        else:
            checkpoint = folder.load(stored)
        if checkpoint.published and checkpoint.published.pending:
            raise StreamError(
                f"{folder.holder} has output that may not have been published; run its service "
                "until it has stopped cleanly"
            )
        settings = settings_for(identity, checkpoint.positions or {})
        settings.as_stored(identity, folder.holder)
        return State.read(settings, checkpoint, files), folder.version
    finally:
        folder.unlock()
