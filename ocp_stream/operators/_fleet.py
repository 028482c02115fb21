"""The step that sees all shards: the fleet alarm and the pages. Its name is part of the format."""

import functools
import math
import time
from datetime import datetime
from typing import Any, NamedTuple

import bytewax.operators as op
import msgspec
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._errors import StreamError
from ocp_stream._structs import UnreadableFields
from ocp_stream.alarms._pages import Budget
from ocp_stream.engine._encoding import STORED_STATE, decode_snapshot, encode_snapshot
from ocp_stream.engine._fleet import SETTLE_SECONDS, FleetWatch
from ocp_stream.engine._pager import Pager, TimedAlarm
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps
from ocp_stream.operators._timers import on_the_wall
from ocp_stream.records._batch import Status
from ocp_stream.records._outputs import AlarmRecord

FLEET_STEP, FLEET_KEY = "fleet", ""
_TICK, _LONGEST_HOLD, _MOST_HELD = 0.5, 10.0, 100_000


class _Share(NamedTuple):
    """What the step needs of one result."""

    steps: Steps | None
    alarms: list[TimedAlarm]
    status: Status | None


class ReadUntil(NamedTuple):
    """Where partitions are read apart, some may not have come to any later time yet."""

    time: float
    #: Whether they have ended since. Their last records may still be on their way.
    has_ended: bool = False


class FleetResult(NamedTuple):
    alarms: list[AlarmRecord]
    pages: list[AlarmRecord]
    gauges: dict[str, int]


def watch_fleet(
    results: Stream[Result],
    settings: Settings,
    stores: bool = True,
    *,
    progress: Stream[ReadUntil] | None = None,
) -> Stream[FleetResult]:
    """Add the step that turns the shards' results into fleet alarms and pages."""
    shares: Stream[tuple[str, Any]] = op.flat_map_batch("shares", results, _shares)
    if progress:
        shares = op.merge("to_fleet", shares, op.key_on("progress", progress, lambda _: FLEET_KEY))
    logic = functools.partial(_FleetLogic, settings, stores)
    return op.key_rm("fleet_results", op.stateful_batch(FLEET_STEP, shares, logic))


def _shares(results: list[Result]) -> list[tuple[str, _Share]]:
    shares = []
    for result in results:
        steps = Steps.of(result.steps, result.batch.keys) if len(result.steps) else None
        status = result.status if 0 in result.gauges else None  # Every shard passes it on.
        share = _Share(steps, result.timed_alarms(), status)
        if any(share):
            shares.append((FLEET_KEY, share))
    return shares


class FleetState:
    """All that the step stores."""

    def __init__(self, settings: Settings, stored: Any, holder: str = STORED_STATE) -> None:
        self.watch, self.pager = FleetWatch(settings), Pager(Budget.parse(settings.page_budget))
        self.in_files = bool(stored and stored["in_files"])
        if stored:
            try:
                self.watch.restore(stored["watch"], time.monotonic())
            except UnreadableFields as error:
                raise StreamError(f"{holder} cannot be loaded: {error}") from None
            self.pager.restore(msgspec.json.decode(stored["pager"]))

    @property
    def gauges(self) -> dict[str, int]:
        return self.watch.gauges | {"open_pages": self.pager.open_pages}

    def stored(self) -> dict[str, Any]:
        # Whatever a record's ts is, it can be written as the outputs would write it.
        pager = msgspec.json.encode(self.pager.stored(), enc_hook=str)
        return {"watch": self.watch.stored(), "pager": pager, "in_files": self.in_files}


class _FleetLogic(StatefulBatchLogic[_Share | ReadUntil, FleetResult, Any]):
    def __init__(self, settings: Settings, stores: bool, resumed: Any) -> None:
        self._stores = stores
        self._state = FleetState(settings, resumed and decode_snapshot(resumed))
        self._watch, self._pager = self._state.watch, self._state.pager
        self._heard_at = self._released_at = time.monotonic()
        self._has_looked_ahead = self._has_ended = False
        self._gauges: dict[str, int] | None = None
        self._next_tick: float | None = None
        self._schedule()

    def on_batch(self, values: list[_Share | ReadUntil]) -> tuple[list[FleetResult], bool]:
        now = time.monotonic()
        if not len(self._pager):
            self._released_at = now
        for value in values:
            if isinstance(value, ReadUntil):
                self._has_looked_ahead &= value.time <= self._watch.read_until
                self._watch.read_until, self._has_ended = value
                continue
            steps, alarms, status = value
            if steps:
                self._watch.add(steps, now)
            if steps or alarms:
                self._heard_at, self._has_looked_ahead = now, False
            if status and status.in_files != self._state.in_files:
                self._state.in_files = status.in_files
                self._heard_at, self._has_looked_ahead = now, False
                self._watch.touch(now)  # Other workers may still be on their last part.
            self._pager.add(alarms)
        self._schedule()
        alarms = self._watch.judge_overflow()
        until = math.inf if len(self._pager) > _MOST_HELD else self._watch.judged_until
        return self._results(alarms, until), self.RETAIN

    def on_notify(self) -> tuple[list[FleetResult], bool]:
        now, alarms, until = time.monotonic(), [], -math.inf
        if not self._state.in_files:
            alarms, until = self._watch.judge_settled(now), self._watch.judged_until
            is_paused = now >= self._heard_at + SETTLE_SECONDS
            if is_paused or (len(self._pager) and now >= self._released_at + _LONGEST_HOLD):
                alarms, until = alarms + self._watch.judge_ahead(), math.inf
                self._released_at, self._has_looked_ahead = now, is_paused
        self._next_tick = None
        self._schedule()
        return self._results(alarms, until), self.RETAIN

    def on_eof(self) -> tuple[list[FleetResult], bool]:
        if self._state.in_files and self._stores:
            return [], self.RETAIN  # It was stopped, and will go on.
        if self._has_ended:
            self._watch.read_until = math.inf
        alarms = self._watch.judge_settled(math.inf) + self._watch.judge_ahead()
        return self._results(alarms, math.inf), self.RETAIN

    def notify_at(self) -> datetime | None:
        return on_the_wall(self._next_tick) if self._next_tick else None

    def snapshot(self) -> Any:
        return encode_snapshot(self._state.stored()) if self._stores else None

    def _schedule(self) -> None:
        if not (self._next_tick or self._has_looked_ahead or self._state.in_files):
            self._next_tick = time.monotonic() + _TICK

    def _results(self, alarms: list[TimedAlarm], until: float) -> list[FleetResult]:
        self._pager.add(alarms)
        pages = self._pager.release(until)
        gauges = self._state.gauges
        is_news, self._gauges = alarms or pages or gauges != self._gauges, gauges
        return [FleetResult([alarm.record for alarm in alarms], pages, gauges)] if is_news else []
