"""Pair outcomes with forecasts by their id. See docs/late-outcomes.md.

An outcome need not name its series, so this comes before records are routed to shards. It keeps the
ids, and gives each forecast a ticket, under which its shard keeps the interval.
"""

import collections
import math
from collections.abc import Collection
from typing import Any

import msgspec
import numpy as np

from ocp_stream.engine import _events
from ocp_stream.engine._ledger import is_same_outcome
from ocp_stream.engine._requests import Queues, Request, SeriesOfIds
from ocp_stream.engine._settings import Settings
from ocp_stream.records import _batch
from ocp_stream.records._batch import BY_TIME, FORECAST, NO_HORIZON, OUTCOME, REPEAT, USABLE, Batch
from ocp_stream.records._fields import brief
from ocp_stream.records._message_keys import without_id

_SHARE_OF_MEMORY = 0.4  # For the forecasts of all series together, and as much for outcomes.
REMEMBERED = 100_000  # Ids that were settled, to tell repeats by.
_MODELS = 100  # An id that is in more series is not one request's.
_PAIRED = -1  # In place of a ticket.


class Join:
    def __init__(self, settings: Settings, stored: Any = None) -> None:
        self._most, self._max_age = settings.most_pending_ids, settings.seconds["max_age"]
        self._most_bytes = _SHARE_OF_MEMORY * settings.memory
        # Apart, or the outcome of a forecast that has expired would push out another forecast.
        self.forecasts, self.outcomes = Queues(), Queues()
        #: The forecast and the outcome, by series and id.
        self._settled: collections.OrderedDict[Any, Any] = collections.OrderedDict()
        #: Of the forecasts that are pending or remembered.
        self._series_of = SeriesOfIds()
        self._tickets = 0
        #: Whether a record had no time to measure `max_age` by.
        self.lacked_age = False
        if stored:
            self._restore(stored)

    def __call__(self, batch: Batch) -> Batch:
        """The same records with their roles, and among them those that waited or expired."""
        if not batch.ids:
            return batch
        self._out = out = _Joined()
        names = ("time", "form", "horizon", "y", "y_pred", "sent")
        columns = (batch.values[name].tolist() for name in names)
        records = map(Request, batch.keys, batch.ids, batch.raw_ts, *columns)
        usable = (batch.values["status"] == USABLE).tolist()
        readings = batch.values["reading"].tolist()
        for out.source, record in enumerate(records):
            out.is_from_a_file = readings[out.source] != 0
            if record.id is None or not usable[out.source]:
                out.add(BY_TIME)
            else:
                self._take(record, str(record.id))
        return out.applied_to(batch)

    def stored(self) -> dict[str, Any]:
        return {
            "tickets": self._tickets,
            "forecasts": list(self.forecasts),
            "outcomes": list(self.outcomes),
            "settled": list(self._settled.items()),
        }

    def forget(self, key: str) -> None:
        for request in [request for request in self._settled if request[0] == key]:
            del self._settled[request]
            self._series_of.discard(*request)
        for queues in (self.forecasts, self.outcomes):
            while record := queues.oldest(key):
                queues.remove(key, str(record.id))
                self._series_of.discard(key, str(record.id))

    def _restore(self, stored: dict[str, Any]) -> None:
        self._tickets = stored["tickets"]
        for (key, name), values in stored["settled"]:
            self._settled[key, name] = tuple(values)
            self._series_of.add(key, name)
        for record in msgspec.convert(stored["forecasts"], list[Request]):
            self.forecasts.add(record, str(record.id))
            self._series_of.add(record.key, str(record.id))
        for record in msgspec.convert(stored["outcomes"], list[Request]):
            self.outcomes.add(record, str(record.id))

    def _take(self, record: Request, name: str) -> None:
        is_outcome = math.isnan(record.y_pred)
        rest = without_id(record.key, name)
        if rest is not None and self._names_no_series(record.key, name, is_outcome):
            record.key = rest
            self._out.rename(rest)
        if not is_outcome:
            self._take_forecast(record, name)
        elif math.isnan(record.y):
            self._out.add(BY_TIME)
        else:
            self._take_outcome(record, name)
        if self._max_age:
            self._expire_old(record)

    def _names_no_series(self, key: str, name: str, is_outcome: bool) -> bool:
        """Of a key that is just the id. A series may well have the same number as a request."""
        if not name.isdecimal():
            return True
        return is_outcome and not (self.forecasts.size(key) or key in self._series_of[name])

    def _take_forecast(self, record: Request, name: str) -> None:
        key, out = record.key, self._out
        if pending := self.forecasts.get(key, name):
            self._take_again(record, pending, name)
            return
        if settled := self._settled.get((key, name)):
            is_known = settled[0] == record.y_pred or settled[1] == record.y
            if out.is_from_a_file and math.isnan(record.y):
                out.add(FORECAST, cause=0 if is_known else _events.ID_SETTLED)
            elif is_known:
                self._repeat(record, settled[1])
            else:
                out.add(REPEAT, cause=_events.ID_SETTLED)
            return
        self._series_of.add(key, name)
        self._tickets = record.ticket = self._tickets + 1
        if self.outcomes and (early := self._early_outcome(key, name)):
            self.outcomes.remove(early.key, name)
            out.add(FORECAST, record.ticket)
            out.add(_batch.WAITED, record.ticket, _settling(early, record))
            self._remember(record, name, early.y)
        elif math.isnan(record.y):
            out.add(FORECAST, record.ticket)
            self._wait(self.forecasts, record, name)
        else:
            out.add(BY_TIME, _PAIRED)
            self._remember(record, name, record.y)

    def _take_again(self, record: Request, pending: Request, name: str) -> None:
        if not math.isnan(record.y):
            self._settle(record, pending, name)
        elif record.horizon != pending.horizon:
            self._out.reject(
                f"the id {brief(record.id)} has a forecast at another horizon; an id names one "
                "forecast, so give each its own, or join by time without --id-col"
            )
        elif record.y_pred == pending.y_pred and _is_at_the_time_of(record, pending):
            if self._out.is_from_a_file:
                self._out.add(FORECAST, pending.ticket, cause=_events.ID_REPEATED)
            else:
                self._out.add(REPEAT)
        else:
            record.ticket = pending.ticket
            moved = 0 if _is_at_the_time_of(record, pending) else _events.ID_MOVED
            self._out.add(FORECAST, record.ticket, cause=moved)
            self.forecasts.remove(record.key, name)
            self._wait(self.forecasts, record, name)

    def _take_outcome(self, record: Request, name: str) -> None:
        key, found = record.key, self._series_of[name]
        if found and key not in found:
            found = _meant_by(key, found)
            if len(found) > 1:
                self._out.reject(
                    f"the outcome has no key, and its id {brief(record.id)} is in {len(found):,} "
                    "series; give it the key of its forecast"
                )
                return
            key = next(iter(found), key)
        if pending := self.forecasts.get(key, name):
            self._settle(record, pending, name)
        elif settled := self._settled.get((key, name)):
            self._repeat(record, settled[1])
        elif earlier := self.outcomes.get(key, name):
            self._repeat(record, earlier.y)
        else:
            self._out.add(_batch.EARLY_OUTCOME)
            self._wait(self.outcomes, record, name)

    def _early_outcome(self, key: str, name: str) -> Request | None:
        found = (self.outcomes.get(series, name) for series in (key, "", key.rpartition("/")[2]))
        return next(filter(None, found), None)

    def _settle(self, outcome: Request, forecast: Request, name: str) -> None:
        self._out.add(OUTCOME, forecast.ticket, _settling(outcome, forecast))
        self.forecasts.remove(forecast.key, name)
        self._remember(forecast, name, outcome.y)

    def _repeat(self, record: Request, y: float) -> None:
        """Pass on a record whose outcome is known. If that differs, it goes along as `y_pred`."""
        if math.isnan(record.y) or is_same_outcome(record.y, y):
            self._out.add(REPEAT)
        else:
            self._out.add(REPEAT, 0, msgspec.structs.replace(record, y_pred=y), _events.RESTATED)

    def _remember(self, forecast: Request, name: str, y: float) -> None:
        self._settled[forecast.key, name] = forecast.y_pred, y
        if len(self._settled) > REMEMBERED:
            self._let_go(*self._settled.popitem(last=False)[0])

    def _let_go(self, key: str, name: str) -> None:
        if not (self.forecasts.get(key, name) or (key, name) in self._settled):
            self._series_of.discard(key, name)

    def _wait(self, queues: Queues, record: Request, name: str) -> None:
        record.ts = _storable(record.ts)
        queues.add(record, name)
        while queues.size(record.key) > self._most:
            self._expire(queues, queues.oldest(record.key), _events.TOO_MANY)
        while queues.nbytes > self._most_bytes:
            self._expire(queues, next(iter(queues)), _events.TOO_MANY_IN_ALL)

    def _expire_old(self, record: Request) -> None:
        """Expire what this record shows to have waited for longer than `max_age`."""
        series = record.key
        lines = (self.forecasts, series), (self.outcomes, series), (self.outcomes, "")
        # Its time may be wrong, so a record that leaps ahead counts as the last one that waits.
        others = [other for queues, key in lines if (other := queues.newest_beside(key, record))]
        last = min(others, key=lambda other: _age(other, record), default=record)
        now = last if _age(last, record) > self._max_age else record
        for queues, key in lines:
            while (oldest := queues.oldest(key)) and _age(oldest, now) > self._max_age:
                self._expire(queues, oldest, _events.TOO_OLD)
            if oldest and _age(oldest, now) < -self._max_age:
                queues.put_last(oldest)  # Or it would keep all behind it from expiring.
            self.lacked_age |= bool(oldest and math.isnan(oldest.time) and not oldest.sent)

    def _expire(self, queues: Queues, record: Any, cause: int) -> None:
        queues.remove(record.key, str(record.id))
        role = _batch.FORECAST_EXPIRED if record.ticket else _batch.OUTCOME_EXPIRED
        self._out.add(role, record.ticket, record, cause)
        self._let_go(record.key, str(record.id))


def _age(record: Request, now: Request) -> float:
    """By the records' own times if both have one, and else by those of their messages."""
    age = now.time - record.time
    return now.sent - record.sent if math.isnan(age) and now.sent and record.sent else age


def _meant_by(key: str, series: Collection[str]) -> Collection[str]:
    """An outcome with no key can mean any. With several models, it has only the model's name."""
    if not key:
        return series
    return [name for name in series if name.endswith(f"/{key}")] if len(series) <= _MODELS else ()


def _is_at_the_time_of(record: Request, other: Request) -> bool:
    return record.time == other.time or record.ts == other.ts


def _settling(outcome: Request, forecast: Request) -> Request:
    """Both records of a request get the time of its forecast, if that has one."""
    timed = outcome if forecast.ts is None else forecast
    return Request(
        *(forecast.key, forecast.id, timed.ts, timed.time, timed.form),
        *(NO_HORIZON, outcome.y, math.nan, outcome.sent),
    )


def _storable(ts: Any) -> Any:
    if type(ts) is str and not ts.isascii():
        return ts.encode(errors="replace").decode()
    return str(ts) if type(ts) is int and abs(ts) >= 2**63 else ts


class _Joined:
    """The records that go on, each made from one of the batch that came in."""

    def __init__(self) -> None:
        self.source, self.is_from_a_file = 0, False
        self._rows: list[tuple[int, int, int, int]] = []
        self._replaced: dict[int, Request] = {}
        self._keys: dict[int, str] = {}
        self._faults: dict[int, str] = {}

    def add(
        self, role: int, ticket: int = 0, instead: Request | None = None, cause: int = 0
    ) -> None:
        if instead:
            self._replaced[len(self._rows)] = instead
        self._rows.append((self.source, role, ticket, cause))

    def rename(self, key: str) -> None:
        self._keys[len(self._rows)] = key

    def reject(self, reason: str) -> None:
        self._faults[len(self._rows)] = reason
        self.add(BY_TIME)

    def applied_to(self, batch: Batch) -> Batch:
        sources, roles, tickets, causes = np.array(self._rows).T
        joined = batch.take(sources)
        values, ids = joined.values, joined.ids or []
        values["role"], values["ticket"], values["cause"] = roles, tickets, causes
        values["y"][roles == FORECAST] = math.nan
        for row, key in self._keys.items():
            joined.keys[row] = key
        for row, record in self._replaced.items():
            joined.keys[row], joined.raw_ts[row], ids[row] = record.key, record.ts, record.id
        for name in ("time", "form", "horizon", "y", "y_pred"):
            values[name][[*self._replaced]] = [getattr(r, name) for r in self._replaced.values()]
        for row, reason in self._faults.items():
            joined.reject(row, reason)
        return joined
