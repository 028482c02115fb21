"""State folders of formats 1 and 2, where Bytewax's database held all that a checkpoint now does.

What its steps stored is read as after any dataflow. This reads the rest.
"""

from pathlib import Path
from typing import Any

from ocp_stream._bytewax import database, steps
from ocp_stream._bytewax.database import Database
from ocp_stream._errors import StreamError
from ocp_stream.engine._encoding import Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._pipeline import Snapshot
from ocp_stream.engine._segment_files import Files

FILES = [database.FILE + ending for ending in ("", "-wal", "-shm")]


def stored_beside_the_steps(old: Database, name: str, holder: str) -> Any:
    """The `placement` of the shards, what was `published`, or the `beginning` of the topics."""
    encoded = old.get(name, steps.ONLY_KEY)
    return encoded and decode_snapshot(encoded, holder)


class SegmentsInDatabase:
    """A folder's files, with the segments that format 1 kept in the database as if among them."""

    def __init__(self, folder: Path, files: Files) -> None:
        self._folder, self._files, self.holder = folder, files, files.holder
        self.put, self.discard = files.put, files.discard
        self._places: dict[str, tuple[int, int, int]] = {}

    @property
    def are_any(self) -> bool:
        return bool(self._places)

    def named_in(self, snapshot: Snapshot) -> Snapshot:
        """The same snapshot, with headers that name those segments as files."""
        headers = dict(snapshot.shards)
        for shard, encoded in snapshot.shards.items():
            header = decode_snapshot(encoded, self.holder)
            if "stack" in header:
                header["files"] = []
                for index, (serial, size) in enumerate(header.pop("stack")):
                    self._places[name := f"{shard}/{index}"] = shard, index, serial
                    header["files"].append((name, size))
                headers[shard] = encode_snapshot(header)
        return snapshot._replace(shards=headers)

    def get(self, name: str) -> Encoded:
        if name not in self._places:
            return self._files.get(name)
        shard, index, serial = self._places[name]
        with database.opened(self._folder, self.holder) as old:
            _, segment = old.get(steps.SEGMENT_STEP.format(index), str(shard)) or (shard, None)
        if not segment or decode_snapshot(segment, self.holder)["serial"] != serial:
            raise StreamError(f"{self.holder} is damaged: a part of a snapshot is missing")
        return segment
