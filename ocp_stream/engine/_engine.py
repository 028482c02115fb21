"""One shard of series: the Python around the kernels."""

import math
from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._structs import as_floats, copy_of, float_count
from ocp_stream._time import parse_duration
from ocp_stream._time_forms import format_time
from ocp_stream.alarms._alarm import OUTCOME
from ocp_stream.alarms._fleet import STEP
from ocp_stream.engine import _segments, _silence
from ocp_stream.engine._encoding import FORMAT, STORED_STATE
from ocp_stream.engine._events import COUNTED, CURSOR, EVENT, INTERVAL, Output
from ocp_stream.engine._process import is_simple, process, room_for
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import CHANGED, keys_of, new_table, reserve
from ocp_stream.engine._tickets import Tickets
from ocp_stream.records._batch import NO_HORIZON, VALUES, Batch
from ocp_stream.records._limits import MAX_KEY_BYTES
from ocp_stream.records._message_keys import MessageKey, message_key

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
        spec = settings.spec
        season = spec.identity["params"].get("season") if spec.step_seconds else None
        self._season = int(min(parse_duration(season, "season"), 2**62)) if season else 0
        self._output = Output(
            intervals=np.zeros(0, INTERVAL),
            quantiles=np.zeros((0, len(spec.quantiles))),
            events=np.zeros(0, EVENT),
            steps=np.zeros(0, STEP),
            cursor=np.zeros(1, CURSOR),
            issued=np.zeros(float_count(settings.spec.issued)),
            upcoming=np.zeros(float_count(settings.spec.issued)),
            radii=np.zeros(len(settings.alphas)),
            outcome=np.zeros(1, OUTCOME),
        )
        self._cursor = self._output.cursor.view(np.int64)
        self._message_keys: dict[str, bytes]
        self._start_empty()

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
        if len(chosen) and not len(self._output.intervals):
            self._make_room(is_simple(records[chosen[0]]))  # Or the wrong loop might be compiled.
        used = None if part.batch.ids is None else self.tickets.assign(records, chosen)
        while True:
            late = True if len(self.table.late) else None
            slots = self.tickets.slots if late and used is not None else None
            chosen = chosen[process(self._context, records, *part.keys, chosen, late, slots) :]
            if not len(chosen):
                break
            self._make_room(is_simple(records[chosen[0]]))
        if used is not None:
            self.tickets.release(used)
        result = self._finish(part.batch)
        if part.has_message_keys or self._message_keys:
            self._follow_message_keys(result)
        return result

    def sweep(self, ended_at: float = math.nan) -> Result:
        """Raise stale alarms, drop idle series, and count the rest."""
        self._begin(0)
        idle, found = np.zeros(self.rows, bool), np.zeros(1, _silence.GAUGES)
        open_alarms = np.zeros(len(self.settings.watched_kinds), np.int64)
        # Most of this is never touched, and so never takes memory.
        output = self._output._replace(events=np.empty(self.rows, EVENT))
        _silence.sweep(self.table, self.settings.config, output, ended_at, idle, found, open_alarms)
        events = output.events[: output.cursor["events"][0]].copy()
        gauges = self._gauges(found[0], open_alarms)
        gauges["pending"] += len(self.tickets)
        counts = [0] * len(COUNTED)
        result = Result(
            self.settings, self._batch_for(events), np.zeros(0, INTERVAL), events, counts
        )
        result.gauges[self.index] = gauges
        if (count := int(idle.sum())) > _IDLE_SHARE * gauges["series"]:
            result.forgotten = keys_of(self.table, np.flatnonzero(idle))
            self._keep(self.series()[~idle[self.series()]])
            counts[COUNTED.index("forgotten")] = count
            gauges["series"] -= count
        return result

    def gauges(self) -> dict[str, int]:
        """Count without judging: at the beginning of time, no series is silent or idle."""
        return self.sweep(-math.inf).gauges[self.index]

    def series(self) -> Array:
        """The row of each series."""
        return np.flatnonzero(self.table.rows["horizon"][: self.rows] == NO_HORIZON)

    def alarm_states(self) -> Array:
        """A struct for each row, with a field for each alarm. A view, so not to be kept."""
        return self.table.alarm_states[: self.rows].view(self.settings.alarm_state)[:, 0]

    def dump(self, series: Array) -> dict[str, Any]:
        """A segment with the series at these rows."""
        stored = _segments.dump(self.table, self.tickets, series, self.settings)
        if known := self._message_keys:
            keys = keys_of(self.table, series)
            stored["message_keys"] = {key: known[key] for key in keys if key in known}
        return stored

    def load(self, segment: _segments.Segment, segment_index: int) -> None:
        """Add a segment's series, except those that are here already."""
        _segments.load(self.table, self.tickets, segment, segment_index)
        self._message_keys = segment.message_keys | self._message_keys

    def advance_clock(self, clock: float) -> None:
        """To that of other shards, without any series having been silent for longer."""
        self.table.rows["heard_at"][: self.rows] += int(clock) - int(self.clock)
        self.clock = clock

    def _gauges(self, found: Any, open_alarms: Array) -> dict[str, int]:
        names = (*found.dtype.names, *self.settings.watched_kinds)
        return dict(zip(names, (*found.tolist(), *open_alarms.tolist()), strict=True))

    def _keep(self, series: Array) -> None:
        stored = self.dump(series)
        self._start_empty()
        self.load(_segments.read(stored, FORMAT, self.settings, STORED_STATE), CHANGED)
        self.rebuilds += 1

    def _follow_message_keys(self, result: Result) -> None:
        """Keep the bytes of each series' newest key, for outputs that no forecast brings about."""
        batch, known, sources = result.batch, self._message_keys, result.intervals["record"]
        is_own = ~np.isnan(batch.values["y_pred"][sources])
        for key in map(batch.keys.__getitem__, sources[is_own].tolist()):
            if isinstance(key, MessageKey):
                known[str(key)] = key.raw
            else:
                known.pop(key, None)
        others = np.setdiff1d(np.append(sources, result.events["record"]), sources[is_own])
        for index in others.tolist():
            if not isinstance(batch.keys[index], MessageKey):
                batch.keys[index] = self._with_bytes(batch.keys[index])

    def _with_bytes(self, key: str) -> str:
        raw = self._message_keys.get(key)
        return key if raw is None else message_key(key, raw)

    def _start_empty(self) -> None:
        spec, settings = self.settings.spec, self.settings
        initial_state, issued_size = as_floats(spec.initial_state.copy()), float_count(spec.issued)
        self.table = new_table(initial_state, issued_size, settings.alarm_state.itemsize)
        reserve(self.table, rows=2, text=0, pending=0, late=False)
        self.tickets = Tickets(issued_size)
        self._message_keys = {}
        self._context = KernelContext(self.table, spec.compiled, settings.config, self._output)

    def _begin(self, rows_allowed: int) -> None:
        self._cursor[:] = 0
        cursor = self._output.cursor[0]
        cursor["rows_allowed"], cursor["clock"] = rows_allowed, int(self.clock)
        cursor["season"] = self._season

    def _finish(self, batch: Batch) -> Result:
        cursor = self._cursor.tolist()
        _, intervals, events, steps, *_ = cursor
        return Result(
            self.settings,
            batch,
            copy_of(self._output.intervals[:intervals]),
            copy_of(self._output.events[:events]),
            cursor[_FIRST_COUNT:],
            copy_of(self._output.steps[:steps]),
            self._output.quantiles[:intervals].copy() if self.settings.quantiles else None,
        )

    def _make_room(self, simple: bool) -> None:
        output, cursor = self._output, self._output.cursor[0]
        late = not simple or cursor["waiting"] > 0
        reserve(self.table, rows=2, text=MAX_KEY_BYTES, pending=int(late), late=late)
        intervals, events = room_for(
            cursor["waiting"], len(output.radii), len(self.settings.alarms)
        )
        for array, needed in (
            (output.intervals, cursor["intervals"] + intervals),
            (output.quantiles, cursor["intervals"] + intervals),
            (output.steps, cursor["steps"] + intervals),
            (output.events, cursor["events"] + events),
        ):
            if needed > len(array):
                array.resize((2 * needed, *array.shape[1:]), refcheck=False)

    def _batch_for(self, events: Array) -> Batch:
        """Stand-in records for events that name rows, which they name from then on."""
        keys = list(map(self._with_bytes, keys_of(self.table, events["record"])))
        raw_ts: list[Any] = list(map(format_time, events["time"].tolist(), events["form"].tolist()))
        values = np.zeros(len(events), VALUES)
        values["time"], events["record"] = events["time"], np.arange(len(events))
        return Batch(keys, raw_ts, [], [], values)
