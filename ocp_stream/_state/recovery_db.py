"""Bytewax's recovery database, read and edited while no dataflow is running."""

import contextlib
import io
import pickle
import sqlite3
from collections.abc import Iterator, Mapping
from pathlib import Path
from typing import Any

from ocp_stream._errors import StreamError

FILE = "part-0.sqlite3"
_FIRST_EPOCH = 1
_LOG_HEADER_BYTES = 32
_RESUME_EPOCH = """
    SELECT CASE WHEN COUNT(worker_frontier) < worker_count THEN resume_epoch
           ELSE MAX(resume_epoch, MIN(worker_frontier)) END
    FROM exs LEFT JOIN fronts USING (ex_num) WHERE ex_num = (SELECT MAX(ex_num) FROM exs)
"""
_LATEST = """
    SELECT ser_change FROM snaps WHERE step_id = ? AND state_key = ? AND snap_epoch < ?
    ORDER BY snap_epoch DESC LIMIT 1
"""


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError("a snapshot holds something other than plain values")


def _plain_value(pickled: bytes | None) -> Any:
    try:
        return _PlainUnpickler(io.BytesIO(pickled)).load() if pickled else None
    except Exception as error:  # Damaged bytes can make pickle raise almost anything.
        raise sqlite3.DatabaseError(f"a snapshot cannot be read ({error})") from None


class Recovery:
    """The snapshots that the next run would resume from."""

    def __init__(self, database: sqlite3.Connection) -> None:
        self._database = database
        self.epoch = database.execute(_RESUME_EPOCH).fetchone()[0] or _FIRST_EPOCH

    def check(self) -> None:
        (verdict,) = self._database.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok" or not self._database.execute("SELECT * FROM parts").fetchall():
            raise sqlite3.DatabaseError("its database is inconsistent")
        # Bytewax would unpickle any of them, whatever it holds.
        for (pickled,) in self._database.execute("SELECT ser_change FROM snaps"):
            _plain_value(pickled)

    def get(self, step: str, key: str) -> Any:
        row = self._database.execute(_LATEST, (step, key, self.epoch)).fetchone()
        return row and _plain_value(row[0])

    def of_step(self, step: str) -> list[Any]:
        """The snapshot of each key that has one."""
        query = "SELECT DISTINCT state_key FROM snaps WHERE step_id = ? ORDER BY state_key"
        keys = self._database.execute(query, (step,)).fetchall()
        return [*filter(None, (self.get(step, key) for (key,) in keys))]

    def replace(self, snapshots: Mapping[tuple[str, str], Any]) -> None:
        for (step, key), value in snapshots.items():
            self.delete(step, key)
            self._database.execute(
                "INSERT INTO snaps (step_id, state_key, snap_epoch, ser_change) VALUES (?,?,?,?)",
                (step, key, self.epoch - 1, pickle.dumps(value)),
            )

    def delete(self, step: str, key: str) -> None:
        self._database.execute("DELETE FROM snaps WHERE step_id = ? AND state_key = ?", (step, key))

    def delete_step(self, step: str) -> None:
        self._database.execute("DELETE FROM snaps WHERE step_id = ?", (step,))

    def shrink(self) -> None:
        """Commit, and give back the space of what was deleted."""
        self._database.commit()
        self._database.execute("VACUUM")

    def drop_unfinished(self) -> None:
        """Bytewax keeps the snapshots of a crashed epoch, and would later resume from them."""
        self._database.execute("DELETE FROM snaps WHERE snap_epoch >= ?", (self.epoch,))


@contextlib.contextmanager
def opened(folder: Path, write: bool = False, running: bool = False) -> Iterator[Recovery]:
    """One transaction. Reading leaves every file as it is, unless a dataflow is `running`."""
    path, log = folder / FILE, folder / f"{FILE}-wal"
    if write:
        mode = "mode=rw"
    elif running:
        mode = "mode=ro"
    # A kill can leave a log of only its header, which SQLite cannot open without writing.
    elif log.exists() and log.stat().st_size > _LOG_HEADER_BYTES:
        mode = "mode=ro&readonly_shm=1" if Path(f"{path}-shm").exists() else "mode=ro"
    else:
        mode = "immutable=1"
    try:
        if not path.is_file():
            raise sqlite3.DatabaseError(f"{FILE} is missing")
        uri = f"{path.resolve().as_uri()}?{mode}"
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as database, database:
            database.execute("BEGIN")
            yield Recovery(database)
    except sqlite3.Error as error:
        problem = "cannot be written" if write else "is damaged"
        raise StreamError(f"the state folder {folder} {problem}: {error}") from None
