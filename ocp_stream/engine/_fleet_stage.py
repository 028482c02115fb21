"""The last stage of the pipeline, which sees all shards: the fleet alarm and the pages."""

import math
import time
from collections.abc import Iterable
from typing import NamedTuple

from ocp_stream._errors import StreamError
from ocp_stream._structs import UnreadableFields
from ocp_stream.alarms._pages import Budget
from ocp_stream.engine._encoding import STORED_STATE, Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._fleet import SETTLE_SECONDS, FleetWatch
from ocp_stream.engine._pager import Pager, TimedAlarm
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps
from ocp_stream.records._batch import Status
from ocp_stream.records._encode import as_written, from_written
from ocp_stream.records._outputs import AlarmRecord

_TICK, _LONGEST_HOLD, _MOST_HELD = 0.5, 10.0, 100_000


class Share(NamedTuple):
    """What the stage needs of one result."""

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


def shares_of(results: Iterable[Result]) -> list[Share]:
    shares = []
    for result in results:
        steps = Steps.of(result.steps, result.batch.keys) if len(result.steps) else None
        status = result.status if 0 in result.gauges else None  # Every shard passes it on.
        shares.append(Share(steps, result.timed_alarms(), status))
    return [*filter(any, shares)]


class FleetStage:
    """Each call returns a result only if there is news."""

    def __init__(
        self, settings: Settings, stored: Encoded | None, holder: str = STORED_STATE
    ) -> None:
        self._watch, self._pager = FleetWatch(settings), Pager(Budget.parse(settings.page_budget))
        self._in_files = self._has_looked_ahead = self._has_ended = False
        self._heard_at = self._released_at = time.monotonic()
        self._told_gauges: dict[str, int] | None = None
        if stored:
            self._restore(stored, holder)
        #: When `tick` is due, by the monotonic clock.
        self.next_tick: float | None = None
        self._schedule()

    @property
    def gauges(self) -> dict[str, int]:
        return self._watch.gauges | {"open_pages": self._pager.open_pages}

    def open_pages(self) -> list[AlarmRecord]:
        return self._pager.still_open()

    def take(self, items: Iterable[Share | ReadUntil]) -> list[FleetResult]:
        now = time.monotonic()
        if not len(self._pager):
            self._released_at = now
        for item in items:
            if isinstance(item, ReadUntil):
                self._has_looked_ahead &= item.time <= self._watch.read_until
                self._watch.read_until, self._has_ended = item
            else:
                self._add(item, now)
        self._schedule()
        alarms = self._watch.judge_overflow()
        until = math.inf if len(self._pager) > _MOST_HELD else self._watch.judged_until
        return self._results(alarms, until)

    def tick(self) -> list[FleetResult]:
        """Judge the steps that have settled, and decide the pages that have waited long enough."""
        now, alarms, until = time.monotonic(), [], -math.inf
        if not self._in_files:
            alarms, until = self._watch.judge_settled(now), self._watch.judged_until
            is_paused = now >= self._heard_at + SETTLE_SECONDS
            if is_paused or (len(self._pager) and now >= self._released_at + _LONGEST_HOLD):
                alarms, until = alarms + self._watch.judge_ahead(), math.inf
                self._released_at, self._has_looked_ahead = now, is_paused
        self.next_tick = None
        self._schedule()
        return self._results(alarms, until)

    def finish(self, is_stored: bool) -> list[FleetResult]:
        """Decide all that can be, at the end of a run."""
        if self._in_files and is_stored:
            return []  # It was stopped, and will go on.
        if self._has_ended:
            self._watch.read_until = math.inf
        alarms = self._watch.judge_settled(math.inf) + self._watch.judge_ahead()
        return self._results(alarms, math.inf)

    def snapshot(self) -> Encoded:
        pager = as_written(self._pager.stored())
        return encode_snapshot(
            {"watch": self._watch.stored(), "pager": pager, "in_files": self._in_files}
        )

    def _restore(self, encoded: Encoded, holder: str) -> None:
        stored = decode_snapshot(encoded, holder)
        try:
            self._watch.restore(stored["watch"], time.monotonic())
        except UnreadableFields as error:
            raise StreamError(f"{holder} cannot be loaded: {error}") from None
        self._pager.restore(from_written(stored["pager"]))
        self._in_files = stored["in_files"]

    def _add(self, share: Share, now: float) -> None:
        steps, alarms, status = share
        if steps:
            self._watch.add(steps, now)
        if steps or alarms:
            self._heard_at, self._has_looked_ahead = now, False
        if status and status.in_files != self._in_files:
            self._in_files = status.in_files
            self._heard_at, self._has_looked_ahead = now, False
            self._watch.touch(now)  # Other workers may still be on their last part.
        self._pager.add(alarms)

    def _schedule(self) -> None:
        if not (self.next_tick or self._has_looked_ahead or self._in_files):
            self.next_tick = time.monotonic() + _TICK

    def _results(self, alarms: list[TimedAlarm], until: float) -> list[FleetResult]:
        self._pager.add(alarms)
        pages, gauges = self._pager.release(until), self.gauges
        is_news, self._told_gauges = alarms or pages or gauges != self._told_gauges, gauges
        return [FleetResult([alarm.record for alarm in alarms], pages, gauges)] if is_news else []
