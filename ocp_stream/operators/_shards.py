"""The stateful steps: an engine for each shard, and the slots that hold its snapshots.

Bytewax stores a key's whole state each time. To store only what changed, a shard's pieces live in
steps of their own, under the shard's key. Bytewax sends one key to the same worker in every step,
so those steps can hand pieces to each other in memory. Step names are part of the stored format.
"""

import enum
import functools
import math
import time
from collections.abc import Iterable
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._errors import StreamError
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._results import Result, merge
from ocp_stream.engine._routing import Part, split
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._snapshots import SLOTS, Sealed, Snapshots, is_complete
from ocp_stream.records._batch import Batch, Status

SHARD_STEP, SLOT_STEP = "shards", "slot_{}"
_ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP = 15_000, 5.0


class Storage(enum.Enum):
    """What becomes of the snapshots."""

    NONE = enum.auto()
    UNKNOWN = enum.auto()  # Bytewax may store them, and then keeps those of a crashed epoch too.
    TIDIED = enum.auto()  # They are stored, and those of a crashed epoch were deleted.


class _Work(NamedTuple):
    shard: int
    digest: bytes
    item: Part | Status


class _Wake(NamedTuple):
    """Makes Bytewax ask a slot for its snapshot at the end of this epoch."""

    shard: int
    slot: int


class _Shared:
    """What the steps of one operator have in common within a process."""

    def __init__(self, settings: Settings, storage: Storage) -> None:
        self.settings, self.storage = settings, storage
        self.loaded: dict[tuple[int, int], Sealed] = {}
        self.to_store: dict[tuple[int, int], Sealed] = {}
        self.rows: dict[int, int] = {}


def run_shards(
    batches: Stream[Batch | Status], settings: Settings, storage: Storage
) -> Stream[Result]:
    """Add the steps that turn batches into results."""
    shared = _Shared(settings, storage)
    work = op.flat_map_batch("route", batches, functools.partial(_route, settings))
    output = op.stateful_batch(SHARD_STEP, work, functools.partial(_ShardLogic, shared))
    wakes = op.flat_map_batch("wakes", output, _wakes)
    for slot in range(SLOTS):
        own = op.flat_map_batch(f"wakes_{slot}", wakes, functools.partial(_wakes_of, slot))
        op.stateful_batch(SLOT_STEP.format(slot), own, functools.partial(_SlotLogic, shared, slot))
    return op.flat_map_batch("results", output, _results)


def _route(settings: Settings, items: list[Batch | Status]) -> Iterable[tuple[str, _Work]]:
    for item in items:
        if isinstance(item, Status):
            parts: Any = [(shard, item) for shard in range(settings.shards)]
        elif isinstance(item, Batch):
            parts = split(item, settings.shards)
        else:
            raise TypeError(
                f"calibrate_batches takes the batches of a RecordSource, not {type(item).__name__}"
                " items; use calibrate for (key, mapping) items"
            )
        for shard, part in parts:
            yield str(shard), _Work(shard, settings.digest, part)


def _wakes(items: list[tuple[str, Any]]) -> list[tuple[str, _Wake]]:
    return [item for item in items if type(item[1]) is _Wake]


def _wakes_of(slot: int, items: list[tuple[str, _Wake]]) -> list[tuple[str, _Wake]]:
    return [item for item in items if item[1].slot == slot]


def _results(items: list[tuple[str, Any]]) -> list[Result]:
    results = [result for _, result in items if type(result) is Result]
    return merge(sorted(results, key=lambda result: result.batch.serial))


class _ShardLogic(StatefulBatchLogic[_Work, Result | _Wake, Any]):
    def __init__(self, shared: _Shared, resumed: tuple[int, Sealed] | None) -> None:
        self._shared, self._resumed = shared, resumed
        self._engine: Engine | None = None
        self._slot: int | None = None
        self._serial = 0.0
        self._listening, self._ticked = True, time.monotonic()
        self._plan_sweep(0)

    def on_batch(self, values: list[_Work]) -> tuple[list[Result | _Wake], bool]:
        if values[0].digest != self._shared.settings.digest:
            raise StreamError("the processes of this cluster were given different settings")
        engine, shared, results = self._started(values[0].shard), self._shared, []
        for _, _, item in values:
            if isinstance(item, Status):
                self._listening = item.listening
                results.append(self._sweep(engine, item.ended_at))
            else:
                room = shared.settings.max_series - sum(shared.rows.values())
                results.append(engine.process(item, room))
                shared.rows[engine.index], self._serial = engine.rows, item.batch.serial
        return self._with_wake(results), self.RETAIN

    def on_notify(self) -> tuple[list[Result | _Wake], bool]:
        # Only input is held back until all state is loaded, so a timer cannot rely on that.
        if self._engine is None and not self._is_loaded():
            self._plan_sweep(0)
            return [], self.RETAIN
        engine = self._started()
        result = self._sweep(engine)
        self._plan_sweep(engine.rows)
        return self._with_wake([result]), self.RETAIN

    def on_eof(self) -> tuple[list[Result | _Wake], bool]:
        # Bytewax now asks every slot for a snapshot, so everything has to move to one of them.
        engine = self._started()
        result, self._slot = self._sweep(engine), 0
        return [result, _Wake(engine.index, 0)], self.RETAIN

    def notify_at(self) -> datetime:
        return self._next_sweep

    def snapshot(self) -> Any:
        if self._engine is None or self._shared.storage is Storage.NONE:
            return self._resumed
        header, piece = self._snapshots.take(self._slot)
        if piece is not None and self._slot is not None:
            self._shared.to_store[self._engine.index, self._slot] = piece
        self._slot = None
        return self._engine.index, header

    def _sweep(self, engine: Engine, ended_at: float = math.nan) -> Result:
        result = engine.sweep(ended_at)
        result.batch.serial = self._serial + 0.5  # Between the batches that it came between.
        self._shared.rows[engine.index] = engine.rows
        return result

    def _started(self, shard: int | None = None) -> Engine:
        """The engine, restored if need be, with its clock up to date."""
        if self._engine is None:
            index = self._resumed[0] if self._resumed else shard
            assert index is not None
            self._engine = Engine(self._shared.settings, index)
            self._snapshots = Snapshots(self._engine)
            if self._resumed:
                pieces = self._loaded_pieces()
                self._snapshots.restore(self._resumed[1], pieces)
                if self._shared.storage is Storage.UNKNOWN:
                    self._snapshots.start_over()  # Or a crashed epoch's piece could shadow ours.
                for slot in pieces:
                    del self._shared.loaded[index, slot]
            self._shared.rows[index] = self._engine.rows
            self._ticked = time.monotonic()
        now = time.monotonic()
        self._engine.clock += (now - self._ticked) * self._listening
        self._ticked = now
        return self._engine

    def _loaded_pieces(self) -> dict[int, Sealed]:
        assert self._resumed
        index, loaded = self._resumed[0], self._shared.loaded
        return {slot: loaded[index, slot] for slot in range(SLOTS) if (index, slot) in loaded}

    def _is_loaded(self) -> bool:
        assert self._resumed
        return is_complete(self._resumed[1], self._loaded_pieces())

    def _with_wake(self, results: list[Any]) -> list[Result | _Wake]:
        assert self._engine
        if self._shared.storage is not Storage.NONE and self._slot != 0:
            slot = self._snapshots.next_slot()
            if slot is not None and slot != self._slot:
                self._slot = slot
                results.append(_Wake(self._engine.index, slot))
        return results

    def _plan_sweep(self, rows: int) -> None:
        gap = min(1 + rows / _ROWS_SWEPT_A_SECOND, _LONGEST_SWEEP_GAP)
        self._next_sweep = datetime.now(UTC) + timedelta(seconds=gap)


class _SlotLogic(StatefulBatchLogic[_Wake, None, Any]):
    def __init__(self, shared: _Shared, slot: int, resumed: tuple[int, Sealed | None] | None):
        self._shared, self._slot = shared, slot
        self._shard = resumed[0] if resumed else -1
        if resumed and resumed[1]:
            shared.loaded[self._shard, slot] = resumed[1]

    def on_batch(self, values: list[_Wake]) -> tuple[list[None], bool]:
        self._shard = values[0].shard
        return [], self.RETAIN

    def snapshot(self) -> Any:
        return self._shard, self._shared.to_store.pop((self._shard, self._slot), None)
