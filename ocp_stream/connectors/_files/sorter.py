"""Records in the order in which they were due, sorted on disk so that memory stays flat."""

import math
import pickle
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._order import due_times
from ocp_stream.records._batch import VALUES, Batch, Origin

_BATCH_RECORDS = 10_000


class Sorter:
    def __init__(self, step: float) -> None:
        self._step = step
        self._origins: list[Origin] = []
        self._last_due = -math.inf
        # An empty name is a temporary file that SQLite removes even after a crash.
        self._database = sqlite3.connect("", check_same_thread=False)
        self._database.execute("CREATE TABLE records (due REAL, time REAL, record BLOB)")

    def add(self, batch: Batch) -> None:
        """Take the next batch of one input."""
        if not len(batch):
            return
        if not self._origins or self._origins[-1] is not batch.origins[0]:
            self._origins.append(batch.origins[0])
            self._last_due = -math.inf
        due = due_times(batch.values, self._step, self._last_due)
        self._last_due = due[-1]
        times = np.nan_to_num(batch.values["time"], nan=math.inf)
        values = batch.values.view(f"V{VALUES.itemsize}").tolist()
        origins = [len(self._origins) - 1] * len(batch)
        records = zip(batch.keys, batch.stamps, batch.payloads, origins, values, strict=True)
        rows = zip(due.tolist(), times.tolist(), map(pickle.dumps, records), strict=True)
        with _reporting():
            self._database.executemany("INSERT INTO records VALUES (?, ?, ?)", rows)

    def batches(self, skip: int) -> Iterator[Batch]:
        query = "SELECT record FROM records ORDER BY due, time, rowid LIMIT -1 OFFSET ?"
        with _reporting():
            cursor = self._database.execute(query, [skip])
            while rows := cursor.fetchmany(_BATCH_RECORDS):
                records = [pickle.loads(record) for (record,) in rows]
                keys, stamps, payloads, origins, values = map(list, zip(*records, strict=True))
                origins = [self._origins[origin] for origin in origins]
                joined = np.frombuffer(bytearray().join(values), VALUES)
                yield Batch(keys, stamps, payloads, origins, joined)
        self._database.close()


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StreamError(
            f"cannot sort the input in the temporary folder (TMPDIR): {error}"
        ) from None
