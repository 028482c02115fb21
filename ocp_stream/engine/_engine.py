"""One shard of series: the Python around the kernels."""

import copy
import math
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._jit import Array
from ocp_stream._structs import as_floats, copy_of, float_count
from ocp_stream._time import parse_duration
from ocp_stream.alarms._alarm import OUTCOME
from ocp_stream.alarms._fleet import STEP
from ocp_stream.engine import _late, _segments, _silence
from ocp_stream.engine._encoding import FORMAT, STORED_STATE
from ocp_stream.engine._events import COUNTED, CURSOR, EVENT, FATE, INTERVAL, Output
from ocp_stream.engine._ledger import Ledger, share_of_a_shard
from ocp_stream.engine._overlap import the_present
from ocp_stream.engine._own_forecasts import lacks_forecast
from ocp_stream.engine._process import is_simple, process, room_for
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import (
    CHANGED,
    LATE,
    PENDING,
    ROW,
    TIMELINE,
    Table,
    keys_of,
    new_table,
    reserve,
)
from ocp_stream.engine._tickets import Tickets
from ocp_stream.methods._known import NAME, NAME_SIZE
from ocp_stream.methods._p_values import RUNGS, p_values_of
from ocp_stream.records._batch import NO_HORIZON, VALUES, Batch, join_arrays
from ocp_stream.records._limits import MAX_KEY_BYTES
from ocp_stream.records._message_keys import MessageKey, message_key

# Dropping series means building the table anew, so it waits until that is worth it.
_IDLE_SHARE = 0.05
# Likewise, waiting records are shed to a little under their limit, and their arrays are made anew
# only once these are well over it.
_SHED_TO, _REBUILT_AT = 15 / 16, 1.25
_INDEX_BYTES, _MESSAGE_KEY_BYTES = 12, 200  # For each row, and for each key that is not plain text.
_LARGEST_FACTOR = 6  # At once, since later series may be smaller.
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
            quantiles=np.zeros((0, RUNGS * spec.p_values + len(spec.quantiles))),
            groups=np.zeros((0, NAME_SIZE * len(spec.known.groups))),
            known=np.zeros((0, spec.known.size)),
            events=np.zeros(0, EVENT),
            steps=np.zeros(0, STEP),
            fates=np.zeros(0, FATE),
            cursor=np.zeros(1, CURSOR),
            issued=np.zeros(float_count(settings.spec.issued)),
            upcoming=np.zeros(float_count(settings.spec.issued)),
            radii=np.zeros(len(settings.alphas)),
            outcome=np.zeros(1, OUTCOME),
            paired=np.zeros(1, VALUES),
        )
        self._cursor = self._output.cursor.view(np.int64)
        #: The most that a series or a horizon takes, beside its name.
        self.row_bytes = _INDEX_BYTES + sum(
            dtype.itemsize
            for dtype in (ROW, LATE, TIMELINE, spec.initial_state.dtype, settings.alarm_state)
        )
        self._message_keys: dict[str, bytes]
        self._start_empty()

    @property
    def rows(self) -> int:
        return int(self.table.counts["rows"][0])

    @property
    def nbytes(self) -> int:
        return sum(array.nbytes for array in self.table) + self.ledger.nbytes

    @property
    def series_bytes(self) -> int:
        """What the series take with their ledger, without their waiting records."""
        names = len(self.table.text) + _MESSAGE_KEY_BYTES * len(self._message_keys)
        shared = int(self.table.counts["shared"][0]) * self.settings.spec.shared.itemsize
        return self.rows * self.row_bytes + names + shared + self.ledger.nbytes

    def process(self, part: Part, rows_allowed: int | None = None) -> Result:
        """Take records in order. At most `rows_allowed` new series and horizons are added."""
        if rows_allowed is None:
            rows_allowed = self.settings.max_series - self.rows
        self._begin(rows_allowed)
        records, chosen = part.batch.values, part.chosen
        if len(chosen) and not len(self._output.intervals):
            self._make_room(records, chosen)  # Or the wrong loop might be compiled.
        self._prepare_ledger(part)
        if self.settings.known.columns:
            self._prepare_known(part.batch, chosen)
        used = None if part.batch.ids is None else self.tickets.assign(records, chosen)
        while True:
            late = True if len(self.table.late) else None
            slots = self.tickets.slots if late and used is not None else None
            chosen = chosen[process(self._context, records, *part.keys, chosen, late, slots) :]
            if not len(chosen):
                break
            self._make_room(records, chosen)
        if used is not None:
            self.tickets.release(used)
        result = self._finish(part.batch)
        self._check_outcomes(result)
        if part.has_message_keys or self._message_keys:
            self._follow_message_keys(result)
        return result

    def expect(self, key_bytes: int) -> None:
        """Make room for series like those so far, whose keys will take so many bytes in all.

        A few large steps copy less than many small ones, and leave fewer holes in the heap.
        """
        (rows, text, pending), table = self.table.counts[["rows", "text", "pending"]][0], self.table
        factor = min(key_bytes / max(text, 1), _LARGEST_FACTOR)
        if factor > 1 and len(table.rows) < rows * min(factor, 2):
            reserve(table, int(rows * (factor - 1)), 0, int(pending * (factor - 1)), late=False)

    def sweep(self, ended_at: float = math.nan) -> Result:
        """Raise stale alarms, drop idle series, and count the rest."""
        config = self.settings.config
        idle, found = np.zeros(self.rows, bool), np.zeros(1, _silence.GAUGES)
        open_alarms = np.zeros(len(self.settings.watched_kinds), np.int64)
        output = self._for_events(
            self.rows * (2 + len(config.alarms) if config.expire_after else 1)
        )
        _silence.sweep(self.table, config, output, ended_at, idle, found, open_alarms)
        idle &= idle.sum() > _IDLE_SHARE * found["series"][0]
        dropped = np.flatnonzero(idle)
        if config.expire_after:
            _silence.clear_alarms(self.table, config, output, dropped)
        result = self._result_of(output)
        result.gauges[self.index] = self._gauges(found[0], open_alarms)
        if len(dropped):
            self._keep(self.series()[~idle[self.series()]])
            result.counts[COUNTED.index("forgotten")] = len(dropped)
            result.gauges[self.index] = self.gauges()
        return result

    def shed(self, room: float) -> Result | None:
        """Expire the oldest waiting records of the series with the most, to fit into some bytes."""
        table = self.table
        fitting = room // (PENDING.itemsize + self.settings.spec.issued.itemsize)
        if table.counts["pending"][0] <= fitting:
            return None
        result, waiting = None, table.timelines["pending"]
        if (total := int(waiting.sum())) > fitting:
            excess = total - int(_SHED_TO * fitting)
            # How many records there are beyond the first 0, 1, 2 and so on of each series.
            beyond = np.bincount(waiting)[::-1].cumsum().cumsum()[::-1][1:]
            output = self._for_events(excess + self.rows)
            _late.shed(table, output, int(np.flatnonzero(beyond >= excess)[-1]), excess)
            result = self._result_of(output)
        if table.counts["pending"][0] > _REBUILT_AT * fitting:
            self._keep(self.series())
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
        stored = _segments.dump(self.table, self.tickets, self.ledger, series, self.settings)
        if known := self._message_keys:
            keys = keys_of(self.table, series)
            stored["message_keys"] = {key: known[key] for key in keys if key in known}
        return stored

    def load(self, segment: _segments.Segment, segment_index: int) -> None:
        """Add a segment's series, except those that are here already."""
        _segments.load(self.table, self.tickets, self.ledger, segment, segment_index)
        self._message_keys = segment.message_keys | self._message_keys

    def copy(self) -> "Engine":
        """An engine with the same series, which then goes its own way."""
        other = Engine(self.settings, self.index)
        other.clock, other.ledger = self.clock, self.ledger.copy()
        table = Table(*(array.copy() for array in self.table))
        other.adopt(table, copy.deepcopy(self.tickets), dict(self._message_keys))
        return other

    def copy_of(self, series: Array) -> "Engine":
        """Likewise, with only the series at these rows."""
        other = Engine(self.settings, self.index)
        other.clock = self.clock
        other.load(_segments.read(self.dump(series), FORMAT, self.settings, STORED_STATE), CHANGED)
        return other

    def adopt(self, table: Table, tickets: Tickets, message_keys: dict[str, bytes]) -> None:
        """Take these in place of all its series."""
        self.table, self.tickets, self._message_keys = table, tickets, message_keys
        settings, spec = self.settings, self.settings.spec.compiled
        spec = spec if settings.has_next_radii else spec._replace(predict_radii=0)
        self._context = KernelContext(table, spec, settings.config, self._output)

    def advance_clock(self, clock: float) -> None:
        """To that of other shards, without any series having been silent for longer."""
        self.table.rows["heard_at"][: self.rows] += int(clock) - int(self.clock)
        self.clock = clock

    def _gauges(self, found: Any, open_alarms: Array) -> dict[str, int]:
        names = (*found.dtype.names, *self.settings.watched_kinds)
        gauges = dict(zip(names, (*found.tolist(), *open_alarms.tolist()), strict=True))
        gauges["pending"] += len(self.tickets)
        return gauges

    def _keep(self, series: Array) -> None:
        stored = self.dump(series)
        self._start_empty()
        self.load(_segments.read(stored, FORMAT, self.settings, STORED_STATE), CHANGED)
        self.rebuilds += 1

    def _prepare_ledger(self, part: Part) -> None:
        """Make room for the fates of some records. Topics end the ledger, or it would be a drag."""
        is_kept, chosen = self.settings.keeps_ledger and part.has_readings, part.chosen
        self._output.fates.resize(len(chosen) if is_kept else 0, refcheck=False)
        if len(chosen) and not is_kept:
            self.ledger.clear()

    def _prepare_known(self, batch: Batch, chosen: Array) -> None:
        known, places = self.settings.known, chosen.tolist()
        for name in set(known.columns) - set(batch.known) if places else ():
            raise StreamError(f"the source does not read {name!r}: name it in its Layout too")
        self._output.known.resize((len(batch), known.size), refcheck=False)
        if places:
            values = {name: [batch.known[name][at] for at in places] for name in known.columns}
            self._output.known[chosen] = known.encoded(values)

    def _check_outcomes(self, result: Result) -> None:
        """Turn the duplicates that restate an outcome in the ledger into errors."""
        if not (fates := int(self._output.cursor["fates"][0])):
            return
        found, restated = self.ledger.check(result.batch.values, self._output.fates[:fates])
        if len(found):
            events = join_arrays([result.events, found.astype(EVENT)], EVENT)
            result.events = events.take(events["record"].argsort(kind="stable"))
            result.counts[COUNTED.index("duplicates")] -= restated

    def _follow_message_keys(self, result: Result) -> None:
        """Keep the bytes of each series' newest key, for outputs that no forecast brings about."""
        batch, known, sources = result.batch, self._message_keys, result.intervals["record"]
        is_own = ~np.isnan(batch.values["y_pred"][sources]) | bool(self.settings.forecast)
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
        table = new_table(
            initial_state, issued_size, float_count(spec.shared), settings.alarm_state.itemsize
        )
        reserve(table, rows=2, text=0, pending=0, late=False)
        self.adopt(table, Tickets(issued_size), {})
        self.ledger = Ledger(share_of_a_shard(settings.memory, settings.shards))

    def _begin(self, rows_allowed: int) -> None:
        self._cursor[:] = 0
        cursor = self._output.cursor[0]
        cursor["rows_allowed"], cursor["clock"] = rows_allowed, int(self.clock)
        cursor["season"], cursor["present"] = self._season, the_present()

    def _finish(self, batch: Batch) -> Result:
        cursor = self._cursor.tolist()
        _, intervals, events, steps, *_ = cursor
        spec = self.settings.spec
        return Result(
            self.settings,
            batch,
            copy_of(self._output.intervals[:intervals]),
            copy_of(self._output.events[:events]),
            cursor[_FIRST_COUNT:],
            copy_of(self._output.steps[:steps]),
            self._output.quantiles[:intervals, -len(spec.quantiles) :].copy()
            if spec.quantiles
            else None,
            self._p_values(intervals) if spec.p_values else None,
            self._output.groups[:intervals].copy().view(NAME) if spec.known.groups else None,
        )

    def _p_values(self, count: int) -> Array:
        """For each of so many intervals. The levels of a forecast come together, and share one."""
        spec, levels = self.settings.spec, len(self.settings.alphas)
        intervals = self._output.intervals[:count].reshape(-1, levels)
        ladders, first = self._output.quantiles[:count:levels, :RUNGS], intervals[:, 0]
        values = ladders, first["y"], first["y_pred"], intervals["covered"]
        found = p_values_of(*values, spec.alphas, spec.compiled.sides)
        return found.repeat(levels)

    def _make_room(self, records: Array, chosen: Array) -> None:
        """Grow the arrays, so that at least the first of the chosen records can be taken."""
        output, cursor = self._output, self._output.cursor[0]
        first = records[chosen[0]]
        is_paired = is_simple(first) or (self.settings.forecast and lacks_forecast(first))
        late = not is_paired or cursor["waiting"] > 0
        if late:
            self.settings.spec.compile_sharing()
        reserve(
            self.table,
            rows=2,
            text=MAX_KEY_BYTES,
            pending=int(late),
            late=late,
            records=len(chosen),
        )
        intervals, events = room_for(
            cursor["waiting"], len(output.radii), len(self.settings.alarms)
        )
        for array, needed in (
            (output.intervals, cursor["intervals"] + intervals),
            (output.quantiles, cursor["intervals"] + intervals),
            (output.groups, cursor["intervals"] + intervals),
            (output.steps, cursor["steps"] + intervals),
            (output.events, cursor["events"] + events),
        ):
            if needed > len(array):
                array.resize((2 * needed, *array.shape[1:]), refcheck=False)

    def _for_events(self, most: int) -> Output:
        """Begin a pass over the rows. Most of its events are never touched, and take no memory."""
        self._begin(0)
        return self._output._replace(events=np.empty(most, EVENT))

    def _result_of(self, output: Output) -> Result:
        """Finish such a pass. Its events name rows, and get stand-in records for those."""
        events = copy_of(output.events[: output.cursor["events"][0]])
        keys = list(map(self._with_bytes, keys_of(self.table, events["record"])))
        values = np.zeros(len(events), VALUES)
        values["time"], events["record"] = np.nan, np.arange(len(events))
        batch = Batch(keys, [None] * len(keys), [], [], values)
        return Result(self.settings, batch, np.zeros(0, INTERVAL), events, [0] * len(COUNTED))
