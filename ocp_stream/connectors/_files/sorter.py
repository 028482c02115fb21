"""Records in the order in which they were due, sorted on disk so that memory stays flat."""

import itertools
import math
import operator
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._order import Pace, due_times, leads
from ocp_stream.records._batch import VALUES, Batch, Origin

_BATCH_RECORDS = 10_000
_TABLES = """
    CREATE TABLE records (key TEXT, time REAL, due REAL, lead REAL, record BLOB);
    CREATE TABLE steps (key TEXT PRIMARY KEY, step REAL);
"""
_TIMES = "SELECT DISTINCT key, time FROM records WHERE time < ? ORDER BY key, time"
_SORTED = """
    SELECT key, record FROM records LEFT JOIN steps USING (key)
    ORDER BY due - lead * IFNULL(step, 0), time, records.rowid LIMIT -1 OFFSET ?
"""


class Sorter:
    def __init__(self) -> None:
        self._origins: list[Origin] = []
        self._last_due, self._needs_steps = -math.inf, False
        # An empty name is a temporary file that SQLite removes even after a crash.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.executescript(_TABLES)

    def add(self, batch: Batch) -> None:
        """Take the next batch of one input."""
        if not len(batch):
            return
        if not self._origins or self._origins[-1] is not batch.origins[0]:
            self._origins.append(batch.origins[0])
            self._last_due = -math.inf
        # The steps are known only at the end, so the leads are kept apart until then.
        due, ahead = due_times(batch.values, 0.0, self._last_due), leads(batch.values)
        self._last_due, self._needs_steps = due[-1], self._needs_steps or bool(ahead.any())
        times = np.nan_to_num(batch.values["time"], nan=math.inf).tolist()
        values = batch.values.view(f"V{VALUES.itemsize}").tolist()
        origins = [len(self._origins) - 1] * len(batch)
        records = map(pickle.dumps, zip(batch.raw_ts, batch.payloads, origins, values, strict=True))
        rows = zip(batch.keys, times, due.tolist(), ahead.tolist(), records, strict=True)
        with _reporting():
            self._database.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?)", rows)

    def batches(self, skip: int) -> Iterator[Batch]:
        with _reporting():
            if self._needs_steps:
                self._database.executemany("INSERT INTO steps VALUES (?, ?)", self._steps())
            cursor = self._database.execute(_SORTED, [skip])
            while rows := cursor.fetchmany(_BATCH_RECORDS):
                records = [pickle.loads(record) for _, record in rows]
                raw_times, payloads, origins, values = map(list, zip(*records, strict=True))
                origins = [self._origins[origin] for origin in origins]
                joined = np.frombuffer(bytearray().join(values), VALUES)
                yield Batch([key for key, _ in rows], raw_times, payloads, origins, joined)
        self._database.close()

    def _steps(self) -> Iterator[tuple[str, float]]:
        times = self._database.execute(_TIMES, [math.inf])
        for key, rows in itertools.groupby(times, operator.itemgetter(0)):
            pace = Pace()
            for _, time in rows:
                pace.add(time)
            yield key, pace.step


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StreamError(
            f"cannot sort the input in the temporary folder (TMPDIR): {error}"
        ) from None
