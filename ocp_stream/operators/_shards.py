"""The shards as a Bytewax step, with a key for each."""

import contextlib
import functools
import time
from collections.abc import Iterable
from datetime import datetime
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.placement import key_for
from ocp_stream._bytewax.steps import SHARD_STEP
from ocp_stream._bytewax.timers import on_the_wall
from ocp_stream._errors import StreamError
from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._results import Result
from ocp_stream.engine._room import Room
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._segment_files import SegmentFiles
from ocp_stream.engine._settings import Identity, Settings
from ocp_stream.engine._shard import (
    EarlyOutcomes,
    Forget,
    Notices,
    Shard,
    ShardItem,
    in_order,
    route,
)
from ocp_stream.engine._snapshots import is_complete, stored_identity
from ocp_stream.operators._host import Guard, Host
from ocp_stream.operators._join import join_by_id
from ocp_stream.operators._segments import Segments, SegmentSteps, Wake, store_segments
from ocp_stream.records._batch import Batch, Status

_LOST_STATE = (
    "the source goes on from its stored position, but this step has no stored series, so all "
    "would start afresh. If the step was renamed, give it its old step_id; to start afresh, use "
    "a new recovery folder"
)
_DISAGREEMENT = "the processes of this cluster were given different settings"


class _Work(NamedTuple):
    shard: int
    required: Identity  # By the process that sent it.
    item: ShardItem | None  # None only starts the shard.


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
        batches = join_by_id(batches, settings, host)
    work = op.flat_map_batch("route", batches, _Router(settings, host).route)
    output = op.stateful_batch(SHARD_STEP, work, functools.partial(_ShardLogic, shared))
    if not host:
        store_segments(output, shared.segments)
    return op.flat_map_batch("results", output, functools.partial(_results, Notices()))


class _Router:
    def __init__(self, settings: Settings, host: Host | None) -> None:
        self._settings = settings
        self._routing = host.stored.routing if host else Routing(settings.shards)
        shards = range(self._routing.shards)
        self._keys = [key_for(shard, host.processes if host else 1) for shard in shards]
        self._fed = host.fed if host else shards
        # If the default stands in, every shard has to store which method that is, even one that
        # will get its first series only after an upgrade.
        is_pinned = settings.given.method_is_named and not settings.given.left_to_state
        self._unstarted = range(0) if is_pinned else self._fed

    def route(self, items: list[Any]) -> Iterable[tuple[str, _Work]]:
        shares: list[tuple[int, ShardItem | None]] = [(shard, None) for shard in self._unstarted]
        self._unstarted, required = range(0), self._settings.required
        for item in items:
            if not isinstance(item, Batch | Status | EarlyOutcomes | Forget):
                raise TypeError(
                    "calibrate_batches takes the batches of a RecordSource, not "
                    f"{type(item).__name__} items; use calibrate for (key, mapping) items"
                )
            shares += route(item, self._routing, self._fed)
        return [(self._keys[shard], _Work(shard, required, share)) for shard, share in shares]


def _results(notices: Notices, items: list[tuple[str, Any]]) -> list[Result]:
    results = in_order(result for _, result in items if type(result) is Result)
    for result in results:
        notices.log(result)
    return results


class _ShardLogic(StatefulBatchLogic[_Work, Result | Wake, Any]):
    def __init__(self, shared: _Shared, resumed: tuple[int, Encoded] | None) -> None:
        self._shared, self._resumed = shared, resumed
        if resumed:
            shared.resumed_header = resumed[1]
        self._shard: Shard | None = None
        self._store: SegmentSteps | SegmentFiles | None = None
        self._agreed: Identity | None = None
        self._next_try = time.monotonic() + 1

    def on_batch(self, values: list[_Work]) -> tuple[list[Result | Wake], bool]:
        results = []
        for work in values:
            if work.required != self._agreed:
                self._require_agreement(work.required)
            shard = self._shard or self._start(work)
            is_resumed = isinstance(work.item, Status) and work.item.is_resumed
            if is_resumed and not (self._resumed or self._shared.host):
                raise StreamError(_LOST_STATE)
            if work.item is not None:
                results += shard.take(work.item)
        return self._with_wake(results), self.RETAIN

    def on_notify(self) -> tuple[list[Result | Wake], bool]:
        # Only input is held back until all state is loaded, so a timer cannot rely on that.
        if not (self._shard or self._is_loaded()):
            self._next_try = time.monotonic() + 1
            return [], self.RETAIN
        return self._with_wake([(self._shard or self._start()).sweep()]), self.RETAIN

    def on_eof(self) -> tuple[list[Result | Wake], bool]:
        return self._with_wake([(self._shard or self._start()).sweep()], at_end=True), self.RETAIN

    def notify_at(self) -> datetime:
        return on_the_wall(self._shard.next_sweep if self._shard else self._next_try)

    def snapshot(self) -> Any:
        if not (self._shard and self._store):
            return self._resumed
        with self._shared.guard(), self._shard.lock:
            return self._shard.engine.index, self._store.take()

    def _require_agreement(self, required: Identity) -> None:
        with self._shared.guard():
            if self._shared.continuing(required).differences(required):
                raise StreamError(_DISAGREEMENT)
        self._agreed = required

    def _start(self, work: _Work | None = None) -> Shard:
        """Make the shard, from its stored state if it has any, or else for its first work."""
        shared, host = self._shared, self._shared.host
        header: Encoded | None
        if self._resumed:
            index, header = self._resumed
        else:
            assert work
            index, header = work.shard, host.stored.shards.get(work.shard) if host else None
        with shared.guard():
            engine = Engine(shared.continuing(self._identity(header, work)), index)
            if not host:
                self._store = SegmentSteps(engine, shared.segments)
            elif host.files:
                self._store = SegmentFiles(engine, host.files)
            if header and self._store:
                self._store.restore(header)
        self._shard = Shard(engine, shared.room, is_listening=not host)
        if host:
            host.shards[index] = self._shard
        return self._shard

    def _identity(self, header: Encoded | None, work: _Work | None) -> Identity:
        if header:
            return stored_identity(header)
        assert work
        other = self._shared.resumed_header
        is_open = "method" not in work.required or self._shared.settings.given.left_to_state
        return stored_identity(other) if other and is_open else work.required

    def _is_loaded(self) -> bool:
        assert self._resumed
        shard, header = self._resumed
        return is_complete(header, self._shared.segments.loaded_for(shard))

    def _with_wake(self, results: list[Any], at_end: bool = False) -> list[Result | Wake]:
        store = self._store
        return results + store.wakes(at_end) if isinstance(store, SegmentSteps) else results
