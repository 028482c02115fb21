"""One shard of series: the Python around the kernels."""

import math
from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._time import format_time
from ocp_stream.engine import _pieces, _silence
from ocp_stream.engine._events import COUNTED, CURSOR, INTERVAL, NOTE, Events
from ocp_stream.engine._process import is_simple, process, room_for
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._settle import Shard
from ocp_stream.engine._table import CHANGED, Table, key_of, new_table, reserve
from ocp_stream.records._batch import NO_HORIZON, VALUES, Batch
from ocp_stream.records._limits import MAX_KEY_BYTES

# Dropping series means building the table anew, so it waits until that is worth it.
_IDLE_SHARE = 0.05
_FIRST_COUNT = (CURSOR.names or ()).index(COUNTED[0])


class Engine:
    def __init__(self, settings: Settings, index: int = 0) -> None:
        self.settings, self.index = settings, index
        #: Seconds spent listening to the source, over all runs.
        self.clock = 0.0
        #: How many times series were dropped; older snapshots then hold series that are gone.
        self.rebuilds = 0
        bands = settings.bands
        self._events = Events(
            intervals=np.zeros(0, INTERVAL),
            notes=np.zeros(0, NOTE),
            cursor=np.zeros(1, CURSOR),
            receipt=np.zeros(bands._receipt_size),
            spare=np.zeros(bands._receipt_size),
            radii=np.zeros(len(bands._alphas)),
        )
        self._cursor = self._events.cursor.view(np.int64)
        self._use(self._empty_table())

    @property
    def rows(self) -> int:
        return int(self.table.counts["rows"][0])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.table)

    def process(self, part: Part, rows_allowed: int | None = None) -> Result:
        """Take records in order. At most `rows_allowed` new series and horizons are added."""
        if rows_allowed is None:
            rows_allowed = self.settings.max_series - self.rows
        self._begin(rows_allowed)
        records, chosen = part.batch.values, part.chosen
        while (done := process(self._shard, records, *part.keys, chosen)) < len(chosen):
            chosen = chosen[done:]
            self._make_room(is_simple(records[chosen[0]]))
        return self._finish(part.batch)

    def sweep(self, ended_at: float = math.nan) -> Result:
        """Raise stale alarms, drop idle series, and count the rest."""
        self._begin(0)
        idle, census = np.zeros(self.rows, bool), np.zeros(1, _silence.CENSUS)
        # Most of this is never touched, and so never takes memory.
        events = self._events._replace(notes=np.empty(self.rows, NOTE))
        _silence.sweep(self._shard._replace(events=events), ended_at, idle, census)
        notes = events.notes[: events.cursor["notes"][0]].copy()
        result = Result(self._batch_for(notes), np.zeros(0, INTERVAL), notes, [0] * len(COUNTED))
        result.census[self.index] = dict(zip(_silence.GAUGES, census[0].tolist(), strict=True))
        if (count := int(idle.sum())) > _IDLE_SHARE * census["series"][0]:
            self._keep(self.series()[~idle[self.series()]])
            result.counts[COUNTED.index("forgotten")] = count
            result.census[self.index]["series"] -= count
        return result

    def census(self) -> dict[str, int]:
        """Count without judging: at the beginning of time, no series is silent or idle."""
        return self.sweep(-math.inf).census[self.index]

    def series(self) -> Array:
        """The row of each series."""
        return np.flatnonzero(self.table.tracks["horizon"][: self.rows] == NO_HORIZON)

    def _keep(self, series: Array) -> None:
        piece = _pieces.dump(self.table, series)
        self._use(self._empty_table())
        _pieces.load(self.table, piece, CHANGED)
        self.rebuilds += 1

    def _empty_table(self) -> Table:
        table = new_table(self.settings.bands._first_row, self.settings.bands._receipt_size)
        reserve(table, rows=2, text=0, entries=0, late=False)
        return table

    def _use(self, table: Table) -> None:
        self.table = table
        self._shard = Shard(table, self.settings.bands._plan, self.settings.policy, self._events)

    def _begin(self, rows_allowed: int) -> None:
        self._cursor[:] = 0
        cursor = self._events.cursor[0]
        cursor["rows_allowed"], cursor["clock"] = rows_allowed, int(self.clock)

    def _finish(self, batch: Batch) -> Result:
        cursor = self._cursor.tolist()
        _, intervals, notes, *_ = cursor
        return Result(
            batch,
            _copy(self._events.intervals[:intervals]),
            _copy(self._events.notes[:notes]),
            cursor[_FIRST_COUNT:],
        )

    def _make_room(self, simple: bool) -> None:
        events, cursor = self._events, self._events.cursor[0]
        late = not simple or cursor["waiting"] > 0
        reserve(self.table, rows=2, text=MAX_KEY_BYTES, entries=int(late), late=late)
        intervals, notes = room_for(cursor["waiting"], len(events.radii))
        for array, needed in (
            (events.intervals, cursor["intervals"] + intervals),
            (events.notes, cursor["notes"] + notes),
        ):
            if needed > len(array):
                array.resize(2 * needed, refcheck=False)

    def _batch_for(self, notes: Array) -> Batch:
        """Stand-in records for notes that name rows, which they name from then on."""
        keys = [key_of(self.table, row) for row in notes["record"].tolist()]
        stamps: list[Any] = list(map(format_time, notes["time"].tolist(), notes["form"].tolist()))
        values = np.zeros(len(notes), VALUES)
        values["time"], notes["record"] = notes["time"], np.arange(len(notes))
        return Batch(keys, stamps, [], [], values)


def _copy(array: Array) -> Array:
    """`array.copy()` goes field by field, which is many times slower."""
    return np.frombuffer(bytearray(array.view(np.uint8).data), array.dtype)
