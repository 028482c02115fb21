"""The middle stage of the pipeline: the shards, and the way of records to them and back."""

import logging
import math
import threading
import time
from collections.abc import Iterable
from typing import NamedTuple

from ocp_stream.engine import _series
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._events import NOT_COMPARED
from ocp_stream.engine._results import Result, merge
from ocp_stream.engine._room import Room
from ocp_stream.engine._routing import Part, Routing, encode_keys, split
from ocp_stream.records._batch import REPEAT_STATUS_SECONDS, Batch, Status

_log = logging.getLogger("ocp_stream")
_ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP = 15_000, 5.0
_LATE_SECONDS = 1.0  # A timer or a status that is later than this shows that a process stood still.


class EarlyOutcomes(NamedTuple):
    """How many outcomes wait in the join, where no shard can count them."""

    waiting: int


class Forget(NamedTuple):
    """Starts a series afresh, between two batches."""

    key: str


ShardItem = Part | Status | EarlyOutcomes | Forget


class Shard:
    """An engine, with a clock that runs while its source is listening, and sweeps that follow it.

    It `is_listening` from the start if its source may never send a `Status`.
    """

    def __init__(self, engine: Engine, room: Room, is_listening: bool = False) -> None:
        self.engine, self._room = engine, room
        #: Held while the engine is in use, so that another thread can copy a series.
        self.lock = threading.RLock()
        self._serial, self._early_outcomes = 0.0, 0
        self._status: Status | None = None
        self._ticked = time.monotonic()
        self._listens_until = math.inf if is_listening else -math.inf
        self._schedule_sweep(0)
        room.measure(engine)

    def take(self, item: ShardItem) -> list[Result]:
        self._advance_clock()
        if isinstance(item, Part):
            self._serial = item.batch.serial
            with self.lock:
                return self._room.process(self.engine, item)
        if isinstance(item, Status):
            return self._hear(item)
        if isinstance(item, Forget):
            with self.lock:
                if (row := _series.row_of(self.engine, item.key)) is not None:
                    _series.reset(self.engine, row)
        else:
            self._early_outcomes = item.waiting
        return []

    def sweep(self, ended_at: float = math.nan) -> Result:
        """Raise stale alarms, drop idle series, and count the rest. It is due at `next_sweep`."""
        engine = self.engine
        self._advance_clock()
        with self.lock:
            result = engine.sweep(ended_at)
        result.gauges[engine.index]["waiting"] += self._early_outcomes
        result.batch.serial = self._serial + 0.5  # Between the batches that it came between.
        result.status = self._status
        self._room.measure(engine)
        self._schedule_sweep(engine.rows)
        return result

    def _hear(self, status: Status) -> list[Result]:
        """Take what the source says of itself. Only news brings about a sweep."""
        lease = 2 * REPEAT_STATUS_SECONDS + _LATE_SECONDS
        self._listens_until = time.monotonic() + lease if status.listening else -math.inf
        before, self._status = self._status, status
        is_repeat = before and before.listening and status.listening
        return [] if is_repeat else [self.sweep(status.ended_at)]

    def _advance_clock(self) -> None:
        now = time.monotonic()
        # Nothing could be heard while this process or the source's was paused.
        heard_until = min(now, self._listens_until, self.next_sweep + _LATE_SECONDS)
        self.engine.clock += max(heard_until - self._ticked, 0)
        self._ticked = now

    def _schedule_sweep(self, rows: int) -> None:
        gap = min(1 + rows / _ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP)
        self.next_sweep = time.monotonic() + gap


def route(
    item: Batch | Status | EarlyOutcomes | Forget, routing: Routing, fed: Iterable[int]
) -> Iterable[tuple[int, ShardItem]]:
    """Give each shard its share of an item. A status is for all that its source feeds."""
    if isinstance(item, Batch):
        return split(item, routing)
    if isinstance(item, Forget):
        return [(int(routing.shards_of(encode_keys([item.key]))[0]), item)]
    return [(shard, item) for shard in (fed if isinstance(item, Status) else [0])]


def in_order(results: Iterable[Result]) -> list[Result]:
    """Put the shards' results back into the order of the records."""
    return merge(sorted(results, key=lambda result: result.batch.serial))


class Notices:
    """Logs what the engine has found odd about the records, once for each cause.

    Outcomes that are too old to compare leave no error record, so that is said every hour.
    """

    def __init__(self) -> None:
        self._silent_until: dict[int, float] = {}

    def log(self, result: Result) -> None:
        for cause, line in result.notices().items():
            if (now := time.monotonic()) >= self._silent_until.get(cause, -math.inf):
                self._silent_until[cause] = now + (3600 if cause == NOT_COMPARED else math.inf)
                _log.warning("%s", line)
