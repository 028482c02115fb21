"""The bulk of a state folder: files that are written once, and named by snapshots.

`checkpoint-*` names the others. `series-*` are segments, and `output-*` waits to be published.
Bytewax's database, `dataflow-*`, lies beside them during a dataflow, and after the crash of one.
"""

import contextlib
import itertools
import os
import re
import shutil
import struct
import uuid
from collections.abc import Collection, Iterable, Iterator
from pathlib import Path

from ocp_stream._errors import StreamError
from ocp_stream._state.access import open_private
from ocp_stream.engine._encoding import Encoded

_NAME = re.compile(r"[a-z]+-[0-9a-f]{12}-\d+")
_START = struct.Struct("<4sII")  # A signature, the format and the checksum.
_SIGNATURE = b"ocps"


class Disk:
    """The files of a folder on this machine. Each writer needs its own."""

    def __init__(self, path: Path) -> None:
        self._path, self._unsynced = path, list[str]()

    def write(self, name: str, encoded: Encoded) -> None:
        with (
            self._reporting("write to"),
            open(self._path / name, "xb", opener=open_private) as file,
        ):
            self._unsynced.append(name)
            file.write(_START.pack(_SIGNATURE, encoded["format"], encoded["crc32c"]))
            file.write(encoded["msgpack"])
            if hasattr(os, "posix_fadvise"):  # The disk can start while the next file is made.
                os.posix_fadvise(file.fileno(), 0, 0, os.POSIX_FADV_DONTNEED)

    def read(self, name: str) -> Encoded:
        damaged = f"the state folder {self._path} is damaged: {name}"
        with self._reporting("read"):
            try:
                with open(self._path / name, "rb", buffering=0) as file:
                    start, body = file.read(_START.size), file.readall()
            except FileNotFoundError:
                raise StreamError(f"{damaged} is missing") from None
        if len(start) < _START.size or not start.startswith(_SIGNATURE):
            raise StreamError(f"{damaged} cannot be read")
        _, version, checksum = _START.unpack(start)
        return {"format": version, "crc32c": checksum, "msgpack": body}

    def sync(self, folder_too: bool = False) -> None:
        """Return once all that was written would outlast a loss of power.

        `folder_too` is for a change to the folder that was made in another way.
        """
        names, self._unsynced = self._unsynced, []
        with self._reporting("write to"):
            for name in [*names, "."] if names or folder_too else ():
                handle = os.open(self._path / name, os.O_RDONLY)
                try:
                    os.fsync(handle)
                finally:
                    os.close(handle)

    def delete(self, names: Iterable[str]) -> None:
        with self._reporting("write to"):
            for path in map(self._path.joinpath, names):
                if path.is_dir():
                    shutil.rmtree(path)
                else:
                    path.unlink(missing_ok=True)

    def names(self) -> set[str]:
        with self._reporting("read"):
            return set(filter(_NAME.fullmatch, os.listdir(self._path)))

    def keep_only(self, names: Collection[str]) -> None:
        self.delete(self.names().difference(names))

    @contextlib.contextmanager
    def _reporting(self, verb: str) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise StreamError(
                f"cannot {verb} the state folder {self._path}: {error.strerror}"
            ) from None


class StateFiles:
    """Those of one process in one run. No name is ever used twice."""

    def __init__(self, disk: Disk, holder: str) -> None:
        self.disk, self.holder = disk, holder
        self._owner, self._serials = uuid.uuid4().hex[-12:], itertools.count()
        self._discarded: list[str] = []
        self._doomed: list[str] = []
        #: Those that an earlier checkpoint still needs, and that stay although they are discarded.
        self.spared: Collection[str] = ()

    def new_name(self, kind: str) -> str:
        return f"{kind}-{self._owner}-{next(self._serials)}"

    def put(self, kind: str, encoded: Encoded) -> str:
        name = self.new_name(kind)
        self.disk.write(name, encoded)
        return name

    def get(self, name: str) -> Encoded:
        return self.disk.read(name)

    def discard(self, name: str) -> None:
        self._discarded.append(name)

    def seal(self) -> None:
        """A snapshot is about to be stored, which names what was put and not what was discarded."""
        self.disk.sync()
        self._doomed += self._discarded
        self._discarded = []

    def tidy(self) -> None:
        """That snapshot has been stored."""
        doomed, self._doomed = [name for name in self._doomed if name not in self.spared], []
        if doomed:
            self.disk.delete(doomed)


class ReadOnlyFiles(StateFiles):
    """Those of a repeat, which goes on from a checkpoint and stores no other."""

    def put(self, kind: str, encoded: Encoded) -> str:
        return self.new_name(kind)

    def discard(self, name: str) -> None:
        """It stays."""
