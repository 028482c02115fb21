"""The stateful step: an engine for each shard. Its name is part of the stored format."""

import contextlib
import functools
import logging
import math
import time
from collections.abc import Callable, Iterable
from datetime import datetime
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._errors import StreamError
from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._results import Result, merge
from ocp_stream.engine._room import Room
from ocp_stream.engine._routing import Part, Routing, split
from ocp_stream.engine._segment_files import Files, SegmentFiles
from ocp_stream.engine._settings import Identity, Settings
from ocp_stream.engine._snapshots import is_complete, stored_identity
from ocp_stream.operators._join import EarlyOutcomes, join_by_id
from ocp_stream.operators._placement import Placement
from ocp_stream.operators._segments import Segments, SegmentSteps, Wake, store_segments
from ocp_stream.operators._timers import on_the_wall
from ocp_stream.records._batch import REPEAT_STATUS_SECONDS, Batch, Status

_log = logging.getLogger("ocp_stream")
SHARD_STEP = "shards"
_ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP = 15_000, 5.0
_LATE_SECONDS = 1.0  # A timer or a status that is later than this shows that a process stood still.
_LOST_STATE = (
    "the source goes on from its stored position, but this step has no stored series, so all "
    "would start afresh. If the step was renamed, give it its old step_id; to start afresh, use "
    "a new recovery folder"
)
_DISAGREEMENT = "the processes of this cluster were given different settings"
Guard = Callable[[], contextlib.AbstractContextManager[Any]]


class Host(NamedTuple):
    """What the command provides, and a user's own dataflow does not."""

    placement: Placement
    #: Where segments are stored; None if nothing is.
    files: Files | None
    #: Whatever a shard raises passes through this.
    guard: Guard


class _Work(NamedTuple):
    shard: int
    required: Identity  # By the process that sent it.
    item: Part | Status | EarlyOutcomes | None  # None only starts the shard.


class _Shared:
    """What the shards of one operator have in common within a process."""

    def __init__(self, settings: Settings, host: Host | None) -> None:
        self.settings, self.host = settings, host
        self.guard: Guard = host.guard if host else contextlib.nullcontext
        self.segments = Segments()
        self.room = Room(settings)
        #: Of any shard that was resumed. One that has no state yet takes its method from that.
        self.resumed_header: Encoded | None = None
        self._continued: dict[str, Settings] = {}

    def continuing(self, identity: Identity) -> Settings:
        """One object for all shards with the same method, since it keeps what it works out."""
        if (key := repr(identity)) not in self._continued:
            try:
                self._continued[key] = self.settings.continuing(identity)
            except ValueError as error:
                raise StreamError(str(error)) from None
        return self._continued[key]


def run_shards(
    batches: Stream[Batch | Status],
    settings: Settings,
    may_have_ids: bool,
    host: Host | None = None,
) -> Stream[Result]:
    """Add the steps that turn batches into results."""
    shared = _Shared(settings, host)
    if may_have_ids:
        batches = join_by_id(batches, settings, stores=not host or host.files is not None)
    placement = host.placement if host else Placement.of(Routing(settings.shards))
    work = op.flat_map_batch("route", batches, _Router(settings, placement).route)
    output = op.stateful_batch(SHARD_STEP, work, functools.partial(_ShardLogic, shared))
    if not host:
        store_segments(output, shared.segments)
    return op.flat_map_batch("results", output, functools.partial(_results, set()))


class _Router:
    def __init__(self, settings: Settings, placement: Placement) -> None:
        self._settings, self._placement = settings, placement
        # If the default stands in, every shard has to store which method that is, even one that
        # will get its first series only after an upgrade.
        self._unstarted = range(0) if settings.given.method_is_named else placement.fed

    def route(self, items: list[Batch | Status]) -> Iterable[tuple[str, _Work]]:
        (routing, keys, fed), required = self._placement, self._settings.required
        parts: list[tuple[int, Any]] = [(shard, None) for shard in self._unstarted]
        self._unstarted = range(0)
        for item in items:
            if isinstance(item, Status):
                parts += [(shard, item) for shard in fed]
            elif isinstance(item, EarlyOutcomes):
                parts.append((0, item))
            elif isinstance(item, Batch):
                parts += split(item, routing)
            else:
                raise TypeError(
                    "calibrate_batches takes the batches of a RecordSource, not "
                    f"{type(item).__name__} items; use calibrate for (key, mapping) items"
                )
        return [(keys[shard], _Work(shard, required, part)) for shard, part in parts]


def _results(noticed: set[int], items: list[tuple[str, Any]]) -> list[Result]:
    results = [result for _, result in items if type(result) is Result]
    results = merge(sorted(results, key=lambda result: result.batch.serial))
    for result in results:
        for cause, line in result.notices().items():
            if cause not in noticed:
                noticed.add(cause)
                _log.warning("%s", line)
    return results


class _ShardLogic(StatefulBatchLogic[_Work, Result | Wake, Any]):
    def __init__(self, shared: _Shared, resumed: tuple[int, Encoded] | None) -> None:
        self._shared, self._resumed = shared, resumed
        if resumed:
            shared.resumed_header = resumed[1]
        self._engine: Engine | None = None
        self._agreed: Identity | None = None
        self._snapshots: SegmentSteps | SegmentFiles | None = None
        self._serial, self._early_outcomes = 0.0, 0
        self._status: Status | None = None
        self._ticked, self._listens_until = time.monotonic(), math.inf
        self._schedule_sweep(0)

    def on_batch(self, values: list[_Work]) -> tuple[list[Result | Wake], bool]:
        shared, results = self._shared, []
        for work in values:
            if work.required != self._agreed:
                self._require_agreement(work.required)
        engine = self._started(values[0])
        for _, _, item in values:
            if isinstance(item, Status):
                results += self._hear(engine, item)
            elif isinstance(item, EarlyOutcomes):
                self._early_outcomes = item.waiting
            elif item is not None:
                results += shared.room.process(engine, item)
                self._serial = item.batch.serial
        return self._with_wake(results), self.RETAIN

    def on_notify(self) -> tuple[list[Result | Wake], bool]:
        # Only input is held back until all state is loaded, so a timer cannot rely on that.
        if self._engine is None and not self._is_loaded():
            self._schedule_sweep(0)
            return [], self.RETAIN
        engine = self._started()
        result = self._sweep(engine)
        self._schedule_sweep(engine.rows)
        return self._with_wake([result]), self.RETAIN

    def on_eof(self) -> tuple[list[Result | Wake], bool]:
        return self._with_wake([self._sweep(self._started())], at_end=True), self.RETAIN

    def notify_at(self) -> datetime:
        return on_the_wall(self._next_sweep)

    def snapshot(self) -> Any:
        if self._engine is None or self._snapshots is None:
            return self._resumed
        with self._shared.guard():
            return self._engine.index, self._snapshots.take()

    def _require_agreement(self, required: Identity) -> None:
        with self._shared.guard():
            if self._shared.continuing(required).differences(required):
                raise StreamError(_DISAGREEMENT)
        self._agreed = required

    def _hear(self, engine: Engine, status: Status) -> list[Result]:
        """Take what the source says of itself. Only news brings about a sweep."""
        if status.is_resumed and not (self._resumed or self._shared.host):
            raise StreamError(_LOST_STATE)
        lease = 2 * REPEAT_STATUS_SECONDS + _LATE_SECONDS
        self._listens_until = time.monotonic() + lease if status.listening else -math.inf
        before, self._status = self._status, status
        is_repeat = before and before.listening and status.listening
        return [] if is_repeat else [self._sweep(engine, status.ended_at)]

    def _sweep(self, engine: Engine, ended_at: float = math.nan) -> Result:
        result = engine.sweep(ended_at)
        result.gauges[engine.index]["waiting"] += self._early_outcomes
        result.batch.serial = self._serial + 0.5  # Between the batches that it came between.
        result.status = self._status
        self._shared.room.measure(engine)
        return result

    def _started(self, work: _Work | None = None) -> Engine:
        """The engine, with its clock up to date."""
        if self._engine is None:
            with self._shared.guard():
                self._engine = self._restored() if self._resumed else self._fresh(work)
            self._shared.room.measure(self._engine)
            self._ticked = time.monotonic()
        now = time.monotonic()
        # Nothing could be heard while this process or the source's was paused.
        heard_until = min(now, self._listens_until, self._next_sweep + _LATE_SECONDS)
        self._engine.clock += max(heard_until - self._ticked, 0)
        self._ticked = now
        return self._engine

    def _fresh(self, work: _Work | None) -> Engine:
        assert work
        identity, header = work.required, self._shared.resumed_header
        if header and "method" not in identity:
            identity = stored_identity(header)
        return self._new_engine(identity, work.shard)

    def _restored(self) -> Engine:
        assert self._resumed
        shard, header = self._resumed
        engine = self._new_engine(stored_identity(header), shard)
        assert self._snapshots
        self._snapshots.restore(header)
        return engine

    def _new_engine(self, identity: Identity, shard: int) -> Engine:
        engine, host = Engine(self._shared.continuing(identity), shard), self._shared.host
        if not host:
            self._snapshots = SegmentSteps(engine, self._shared.segments)
        elif host.files:
            self._snapshots = SegmentFiles(engine, host.files)
        return engine

    def _is_loaded(self) -> bool:
        assert self._resumed
        (shard, header), shared = self._resumed, self._shared
        return bool(shared.host) or is_complete(header, shared.segments.loaded_for(shard))

    def _with_wake(self, results: list[Any], at_end: bool = False) -> list[Result | Wake]:
        in_steps = self._snapshots
        return results + in_steps.wakes(at_end) if isinstance(in_steps, SegmentSteps) else results

    def _schedule_sweep(self, rows: int) -> None:
        gap = min(1 + rows / _ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP)
        self._next_sweep = time.monotonic() + gap
