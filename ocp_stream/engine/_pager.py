"""Lets the worst alarms through as pages, and later their clearing.

Alarms are held for a moment. A burst is then taken worst first, and after the fleet alarm that
explains it.
"""

import collections
import dataclasses
import heapq
import itertools
import math
import time
from collections.abc import Iterable
from typing import Any, NamedTuple

import msgspec

from ocp_stream._time import is_moment
from ocp_stream._time_forms import KIND
from ocp_stream.alarms._episode import GRAVER
from ocp_stream.alarms._fleet import FEWEST_SERIES
from ocp_stream.alarms._pages import TRIVIAL, Budget, Debt
from ocp_stream.records._outputs import AlarmRecord

_WALL_AT_START = time.time() - time.monotonic()  # So that setting the clock changes no page.
_Owner = tuple[str, str]  # A scope and a key.
_FLEET: _Owner = ("fleet", "")


class _Turn(NamedTuple):
    """The order in which held alarms are decided."""

    place: float  # In the records' own time, even where that counts steps.
    is_raised: bool
    is_series: bool
    mildness: float
    key: str


@dataclasses.dataclass
class TimedAlarm:
    record: AlarmRecord
    place: float
    time: float  # For the budget.
    cleared: "TimedAlarm | None" = None  # If that came while it was held.

    @classmethod
    def of(cls, record: AlarmRecord, seconds: float, form: int, count: float) -> "TimedAlarm":
        """`count` is how many outcomes its series have had, which orders those without a time."""
        place = count if math.isnan(seconds) else seconds
        now = _WALL_AT_START + time.monotonic()
        return cls(record, place, seconds if is_moment(seconds, form & KIND) else now)

    @property
    def turn(self) -> _Turn:
        record = self.record
        return _Turn(
            self.place,
            record.state == "raised",
            record.scope != "fleet",
            -record.severity,
            record.key,
        )


class Pager:
    def __init__(self, budget: Budget) -> None:
        self._budget, self._debt = budget, Debt(budget, [])
        self._held: list[TimedAlarm] = []
        #: Those that are held, and not cleared.
        self._raised: dict[tuple[Any, ...], TimedAlarm] = {}
        self._open: dict[_Owner, list[AlarmRecord]] = {}
        #: The severity that several series have shared at one time since the fleet's page.
        self._shared = TRIVIAL
        self._lately: list[TimedAlarm] = []  # The worst of the latest under that page.

    def __len__(self) -> int:
        return len(self._held)

    @property
    def open_pages(self) -> int:
        return sum(map(len, self._open.values()))

    def still_open(self) -> list[AlarmRecord]:
        return [page for group in self._open.values() for page in group]

    def add(self, alarms: Iterable[TimedAlarm]) -> None:
        for alarm in alarms:
            if alarm.record.state == "cleared":
                self._add_cleared(alarm)
            elif alarm.record.severity > TRIVIAL:
                self._hold(alarm)

    def release(self, until: float = math.inf) -> list[AlarmRecord]:
        """Decide the alarms up to this place in time."""
        serials, pages = itertools.count(), []
        due = [(held.turn, next(serials), held) for held in self._held if held.place <= until]
        self._held = [held for held in self._held if held.place > until]
        heapq.heapify(due)
        by_place = collections.defaultdict[float, list[TimedAlarm]](list)
        for turn, _, held in due:
            if turn.is_raised and turn.is_series:
                by_place[turn.place].append(held)
        while due:
            held = heapq.heappop(due)[-1]
            if self._raised.get(_identity(held.record)) is held:
                del self._raised[_identity(held.record)]
            if held.turn.is_raised and not held.turn.is_series:
                self._shared = TRIVIAL
                self._compare(by_place[held.place])
            if self._open_page(held) if held.turn.is_raised else self._close_page(held.record):
                pages.append(held.record)
                if held.cleared:
                    heapq.heappush(due, (held.cleared.turn, next(serials), held.cleared))
        return pages

    def stored(self) -> dict[str, Any]:
        stored = {"debt": self._debt.stored, "held": self._held, "open": self.still_open()}
        return stored | {"shared": self._shared}

    def restore(self, stored: dict[str, Any]) -> None:
        self._debt = Debt(self._budget, *stored["debt"])
        self._shared = stored.get("shared", TRIVIAL)
        for page in msgspec.convert(stored["open"], list[AlarmRecord]):
            self._open.setdefault(_owner(page), []).append(page)
        for held in msgspec.convert(stored["held"], list[TimedAlarm]):
            self._hold(held)

    def _hold(self, held: TimedAlarm) -> None:
        self._held.append(held)
        if held.record.state == "raised" and not held.cleared:
            self._raised[_identity(held.record)] = held

    def _add_cleared(self, held: TimedAlarm) -> None:
        if raised := self._raised.pop(_identity(held.record), None):
            raised.cleared = held
        elif self._page_of(held.record):
            self._hold(held)

    def _page_of(self, record: AlarmRecord) -> AlarmRecord | None:
        pages = self._open.get(_owner(record), [])
        return next((page for page in pages if _identity(page) == _identity(record)), None)

    def _open_page(self, held: TimedAlarm) -> bool:
        record, owner = held.record, _owner(held.record)
        told = max((page.severity for page in self._open.get(owner, [])), default=-math.inf)
        if _FLEET in self._open and owner != _FLEET:
            told, moment = max(told, self._shared), self._budget.seconds / self._budget.pages
            recent = (alarm for alarm in self._lately if abs(alarm.time - held.time) <= moment)
            self._compare([*recent, held])
        if self._page_of(record) or record.severity < told + GRAVER:
            return False
        if is_admitted := self._debt.admit(held.time, record.severity):
            self._open.setdefault(owner, []).append(record)
        return is_admitted

    def _compare(self, alarms: Iterable[TimedAlarm]) -> None:
        """Take alarms of about one time. What several series share is the fleet's trouble."""
        by_key = {alarm.record.key: alarm for alarm in sorted(alarms, key=_severity)}
        self._lately = heapq.nlargest(FEWEST_SERIES, by_key.values(), key=_severity)
        if len(self._lately) == FEWEST_SERIES:
            self._shared = max(self._shared, _severity(self._lately[-1]))

    def _close_page(self, record: AlarmRecord) -> bool:
        if page := self._page_of(record):
            self._open[_owner(page)].remove(page)
            if not self._open[_owner(page)]:
                del self._open[_owner(page)]
        return page is not None


def _severity(held: TimedAlarm) -> float:
    return held.record.severity


def _owner(record: AlarmRecord) -> _Owner:
    return record.scope, record.key


def _identity(record: AlarmRecord) -> tuple[Any, ...]:
    return record.scope, record.key, record.horizon, record.kind
