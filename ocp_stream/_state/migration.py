"""The steps that bring a folder of format 1 or 2 to today's, of which only the last writes."""

import functools
import logging
from pathlib import Path

from ocp_stream._bytewax import database
from ocp_stream._kafka.outbox import Published
from ocp_stream._migrations import columns, database_folder
from ocp_stream._migrations.series_names import Renaming
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.shards import StoredShards
from ocp_stream.engine import _series
from ocp_stream.engine._encoding import FORMAT
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._segment_files import Files
from ocp_stream.engine._settings import Settings

_log = logging.getLogger("ocp_stream")


class Migration:
    #: The files that a migrated folder no longer needs.
    LEFT_OVER = database_folder.FILES

    def __init__(self, folder: Path, files: Files, settings: Settings) -> None:
        self._folder, self._settings = folder, settings
        self.files = database_folder.SegmentsInDatabase(folder, files)
        self._renaming: Renaming | None = None

    def load(self, running: bool) -> Checkpoint:
        """What the folder holds, as it is."""
        holder = self.files.holder
        with database.opened(self._folder, holder, running) as old:
            old.check()
            placement, published, beginning = (
                database_folder.stored_beside_the_steps(old, name, holder)
                for name in ("placement", "published", "beginning")
            )
            routing = placement["routing"] if placement else {"shards": self._settings.shards}
            first = Checkpoint(
                Snapshot(Routing(**routing)), beginning, {}, published and Published.load(published)
            )
            checkpoint = first.with_newer(old, holder)
        return checkpoint._replace(snapshot=self.files.named_in(checkpoint.snapshot))

    def prepare(self, checkpoint: Checkpoint) -> Checkpoint:
        """Work out the series' new names, and bring the positions up to date."""
        if not (positions := checkpoint.positions):
            return checkpoint
        shards = self._shards(checkpoint.snapshot)
        keys = [key for shard in shards for key in _series.keys(shards.restored(shard))]
        if name_of := columns.renamer(positions):
            self._renaming = Renaming(keys, name_of, functools.partial(_outcomes, shards))
        return checkpoint._replace(positions=columns.migrated_positions(positions, keys))

    def name_of(self, key: str) -> str:
        return self._renaming(key) if self._renaming else key

    def rewritten(self, snapshot: Snapshot) -> Snapshot:
        """Write the series anew, if they have no files or get other names."""
        if renaming := self._renaming:
            dealt = self._shards(snapshot).dealt(snapshot.routing, renaming.of_segment)
            return renaming.of_join_and_pages(dealt)
        return self._shards(snapshot).dealt(snapshot.routing) if self.files.are_any else snapshot

    def log(self) -> None:
        _log.info("%s is now in format %d", self.files.holder, FORMAT)
        if self._renaming is not None:
            self._renaming.log()

    def _shards(self, snapshot: Snapshot) -> StoredShards:
        return StoredShards(snapshot, self.files, self._settings)


def _outcomes(shards: StoredShards, keys: set[str]) -> dict[str, int]:
    found = {}
    for engine in map(shards.restored, {*map(shards.shard_of, keys)}):
        for key, row in zip(_series.keys(engine), engine.series().tolist(), strict=True):
            if key in keys:
                horizons = _series.describe(engine, row)["horizons"]
                found[key] = sum(horizon["outcomes"] for horizon in horizons)
    return found
