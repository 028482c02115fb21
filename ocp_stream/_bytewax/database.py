"""Bytewax's recovery database. Its snapshots are read with SQLite alone, and never written."""

import contextlib
import io
import pickle
import sqlite3
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from ocp_stream._bytewax.panics import explain
from ocp_stream._bytewax.steps import FLOW
from ocp_stream._errors import StreamError

FILE = "part-0.sqlite3"
_LOG_HEADER_BYTES = 32
_RESUME_EPOCH = """
    SELECT CASE WHEN COUNT(worker_frontier) < worker_count THEN resume_epoch
           ELSE MAX(resume_epoch, MIN(worker_frontier)) END
    FROM exs LEFT JOIN fronts USING (ex_num) WHERE ex_num = (SELECT MAX(ex_num) FROM exs)
"""
_LATEST = """
    SELECT state_key, ser_change, MAX(snap_epoch) FROM snaps
    WHERE step_id = :step AND snap_epoch < :epoch AND (:key IS NULL OR state_key = :key)
    GROUP BY state_key ORDER BY state_key
"""


class Database:
    """The snapshots of the last epoch that every worker has finished."""

    def __init__(self, connection: sqlite3.Connection, flow: str) -> None:
        self._connection, self._flow = connection, flow
        self._epoch = connection.execute(_RESUME_EPOCH).fetchone()[0] or 1

    def check(self) -> None:
        (verdict,) = self._connection.execute("PRAGMA quick_check(1)").fetchone()
        if verdict != "ok" or not self._connection.execute("SELECT * FROM parts").fetchall():
            raise sqlite3.DatabaseError("its database is inconsistent")

    def snapshots(self, step: str, key: str | None = None) -> dict[str, Any]:
        """Those of a step, by their keys."""
        asked = {"step": f"{self._flow}.{step}", "epoch": self._epoch, "key": key}
        rows = self._connection.execute(_LATEST, asked)
        return {key: _plain_value(pickled) for key, pickled, _ in rows}

    def get(self, step: str, key: str) -> Any:
        return self.snapshots(step, key).get(key)


def create(folder: Path) -> None:
    """Make an empty one. Only this needs Bytewax."""
    from bytewax.recovery import init_db_dir

    try:
        init_db_dir(folder, 1)
    except BaseException as error:  # A panic is no Exception.
        if panic := explain(error, ""):
            raise OSError(0, panic[1]) from None
        raise


@contextlib.contextmanager
def opened(
    folder: Path, holder: str, running: bool = False, flow: str = FLOW
) -> Iterator[Database]:
    """Read in one transaction. Every file stays as it is, unless a dataflow is `running`."""
    path, log = folder / FILE, folder / f"{FILE}-wal"
    if running:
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
        with contextlib.closing(sqlite3.connect(uri, uri=True)) as connection:
            connection.execute("BEGIN")
            yield Database(connection, flow)
    except sqlite3.Error as error:
        raise StreamError(f"{holder} is damaged: {error}") from None


class _PlainUnpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        raise pickle.UnpicklingError("a snapshot holds something other than plain values")


def _plain_value(pickled: bytes | None) -> Any:
    try:
        return _PlainUnpickler(io.BytesIO(pickled)).load() if pickled else None
    except Exception as error:  # Damaged bytes can make pickle raise almost anything.
        raise sqlite3.DatabaseError(f"a snapshot cannot be read ({error})") from None
