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
from ocp_stream._files.backtest import (
    TELLING_ROWS,
    Window,
    horizons_at_holes,
    targets_in,
    window_after,
)
from ocp_stream._jit import Array
from ocp_stream.engine._calendar import StepEstimate
from ocp_stream.engine._order import due_in_backtest, due_times, is_paired_ahead, leads
from ocp_stream.records._batch import NO_HORIZON, USABLE, VALUES, Batch, Origin
from ocp_stream.records._freq import Freq

_BATCH_RECORDS = 10_000
_TABLES = """
    CREATE TABLE records (
        key TEXT, time REAL, due REAL, lead REAL, cutoff REAL, ahead INT, paired INT, record BLOB
    );
    CREATE TABLE steps (key TEXT PRIMARY KEY, step REAL);
    CREATE TABLE origins (
        key TEXT, time REAL, ahead INT, origin REAL, PRIMARY KEY (key, time, ahead)
    ) WITHOUT ROWID;
    CREATE TABLE targets (
        key TEXT, cutoff REAL, time REAL, PRIMARY KEY (key, cutoff, time)
    ) WITHOUT ROWID;
    CREATE TABLE horizons (
        key TEXT, cutoff REAL, time REAL, horizon INT, PRIMARY KEY (key, cutoff, time)
    ) WITHOUT ROWID;
"""
_TIMES = "SELECT DISTINCT key, time FROM records WHERE time < ? ORDER BY key, time"
_AHEAD = f"""
    SELECT key, time, IFNULL(ahead, {NO_HORIZON}), MAX(paired), step
    FROM records JOIN steps USING (key) WHERE time < ? GROUP BY key, time, ahead ORDER BY key, time
"""
_SIZES = "SELECT key, COUNT(*) AS size, MIN(time) AS first FROM targets GROUP BY key, cutoff"
# The series whose cutoffs differ in their number of rows or share their first time, or else are
# all short of a known size, or so few that one or two dates could be missing from them all.
_DOUBTFUL = f"""
    SELECT key, cutoff, time FROM targets WHERE key IN (
        SELECT key FROM ({_SIZES}) GROUP BY key
        HAVING MIN(size) < MAX(size) OR COUNT(DISTINCT first) < COUNT(*)
            OR IFNULL(MAX(size) < ?, COUNT(*) <= 2 * MAX(size))
    ) ORDER BY key, cutoff, time
"""
_FULL_SIZES = f"SELECT DISTINCT MAX(size) FROM ({_SIZES}) GROUP BY key LIMIT 2"
_ONE_SERIES = f"""
    SELECT cutoff, time FROM targets WHERE key = (SELECT MIN(key) FROM targets)
    ORDER BY cutoff, time LIMIT {TELLING_ROWS}
"""
_SORTED = """
    SELECT key, record, horizon FROM records
    LEFT JOIN steps USING (key) LEFT JOIN horizons USING (key, cutoff, time)
    LEFT JOIN origins USING (key, time, ahead)
    ORDER BY IFNULL(origin, due - lead * IFNULL(step, 0)), time, paired AND origin NOTNULL,
        records.rowid LIMIT -1 OFFSET ?
"""


class Sorter:
    def __init__(self, window: Window | None = None, freq: Freq | None = None) -> None:
        #: That of earlier backtests; once the batches have begun, with this one taken in.
        self.window, self._freq = window, freq
        self._origins: list[Origin] = []
        self._known: list[str] = []
        self._last_due, self._needs_steps, self._needs_origins = -math.inf, False, False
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
        due, lead = due_times(batch.values, 0.0, self._last_due), leads(batch.values)
        paired = is_paired_ahead(batch.values)
        self._last_due, self._needs_steps = due[-1], self._needs_steps or bool(lead.any())
        self._needs_origins |= bool(paired.any())
        times = np.nan_to_num(batch.values["time"], nan=math.inf).tolist()
        values = batch.values.view(f"V{VALUES.itemsize}").tolist()
        origins = [len(self._origins) - 1] * len(batch)
        parts = batch.raw_ts, batch.payloads, origins, values, batch.ids or [None] * len(batch)
        self._known = sorted(batch.known)  # All batches of a run have the same columns.
        known = map(batch.known.get, self._known)
        records = map(pickle.dumps, zip(*parts, *known, strict=True))
        # SQLite stores NaN as NULL, which joins with nothing.
        cutoffs = np.where(lacks_horizon(batch.values), batch.values["cutoff"], math.nan).tolist()
        ahead = np.where(paired | (lead > 0), batch.values["horizon"], math.nan).tolist()
        columns = times, due.tolist(), lead.tolist(), cutoffs, ahead, paired.tolist()
        rows = zip(batch.keys, *columns, records, strict=True)
        with _reporting():
            self._database.executemany("INSERT INTO records VALUES (?, ?, ?, ?, ?, ?, ?, ?)", rows)
        self.add_context(batch)

    def add_context(self, batch: Batch) -> None:
        """Take rows of a backtest only to tell its horizons by."""
        places = np.flatnonzero(lacks_horizon(batch.values))
        keys = map(batch.keys.__getitem__, places.tolist())
        columns = (batch.values[name][places].tolist() for name in ("cutoff", "time"))
        with _reporting():
            self._database.executemany(
                "INSERT OR IGNORE INTO targets VALUES (?, ?, ?)", zip(keys, *columns, strict=True)
            )

    def batches(self, skip: int) -> Iterator[Batch]:
        with _reporting():
            insert = self._database.executemany
            if self._needs_steps or self._needs_origins:
                insert("INSERT INTO steps VALUES (?, ?)", self._steps())
            if self._needs_origins:
                insert("INSERT INTO origins VALUES (?, ?, ?, ?)", self._due_in_backtests())
            insert("INSERT INTO horizons VALUES (?, ?, ?, ?)", self._horizons())
            sizes = [size for (size,) in self._database.execute(_FULL_SIZES)]
            first = targets_in(self._database.execute(_ONE_SERIES))
            self.window = window_after(self.window, sizes, first)
            cursor = self._database.execute(_SORTED, [skip])
            while rows := cursor.fetchmany(_BATCH_RECORDS):
                records = [pickle.loads(record) for _, record, _ in rows]
                columns = map(list, zip(*records, strict=True))
                raw_times, payloads, origins, values, ids, *others = columns
                known = dict(zip(self._known, others, strict=True))
                origins = [self._origins[origin] for origin in origins]
                joined = np.frombuffer(bytearray().join(values), VALUES)
                for index, (_, _, horizon) in enumerate(rows):
                    if horizon is not None:
                        joined["horizon"][index], joined["is_estimated"][index] = horizon, True
                keys, has_ids = [key for key, _, _ in rows], ids.count(None) < len(ids)
                lists = keys, raw_times, payloads, origins
                yield Batch(*lists, joined, ids if has_ids else None, known=known)
        self._database.close()

    def _steps(self) -> Iterator[tuple[str, float]]:
        times = self._database.execute(_TIMES, [math.inf])
        for key, rows in itertools.groupby(times, operator.itemgetter(0)):
            yield key, self._step_of(time for _, time in rows)

    def _step_of(self, times: Iterator[float]) -> float:
        estimate = StepEstimate()
        for time in times:
            estimate.add(time)
        return self._freq.step if self._freq else estimate.usual_step

    def _due_in_backtests(self) -> Iterator[tuple[str, float, float, float]]:
        found = self._database.execute(_AHEAD, [math.inf])
        for key, rows in itertools.groupby(found, operator.itemgetter(0)):
            times, ahead, paired, steps = np.array([row[1:] for row in rows]).T
            due = due_in_backtest(times, ahead.astype(int), paired > 0, steps[0], self._freq)
            for row in np.column_stack([times, ahead, due])[~np.isnan(due)].tolist():
                yield key, *row

    def _horizons(self) -> Iterator[tuple[str, float, float, int]]:
        doubtful = self._database.execute(_DOUBTFUL, [self.window and self.window.size])
        for key, rows in itertools.groupby(doubtful, operator.itemgetter(0)):
            targets = targets_in(row[1:] for row in rows)
            yield from ((key, *row) for row in horizons_at_holes(targets, self.window))


def lacks_horizon(values: Array) -> Array:
    """Which records have only a cutoff to tell their horizon by."""
    usable = (values["status"] == USABLE) & (values["horizon"] == NO_HORIZON)
    return usable & ~np.isnan(values["cutoff"])


@contextmanager
def _reporting() -> Iterator[None]:
    try:
        yield
    except sqlite3.Error as error:
        raise StreamError(
            f"cannot sort the input in the temporary folder (TMPDIR): {error}"
        ) from None
