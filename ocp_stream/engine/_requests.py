"""What the join by id keeps: the records that wait, and which series an id is in."""

import collections
from collections.abc import Collection, Iterator
from typing import Any

import msgspec

# What a waiting record takes beside its text: its objects, its interval, and their snapshot.
_BYTES = 900


class Request(msgspec.Struct, array_like=True, gc=False):
    """A forecast or an outcome. Stored by place, so new fields go last and need a default."""

    key: str
    id: str | int
    ts: Any
    time: float
    form: int
    horizon: int
    y: float
    y_pred: float
    sent: float
    ticket: int = 0


def _bytes_of(record: Request, name: str) -> int:
    return _BYTES + len(record.key) + 2 * (len(name) + len(str(record.ts)))


class Queues:
    """For each series its records by id, oldest first. `name` is an id as text."""

    def __init__(self) -> None:
        # The series that has gone longest without a new record comes first.
        self._queues: collections.OrderedDict[str, Any] = collections.OrderedDict()
        self._count = self.nbytes = 0

    def __len__(self) -> int:
        return self._count

    def __iter__(self) -> Iterator[Request]:
        for queue in self._queues.values():
            yield from queue.values()

    def size(self, key: str) -> int:
        return len(self._queues.get(key, ()))

    def get(self, key: str, name: str) -> Request | None:
        queue = self._queues.get(key)
        return queue.get(name) if queue else None

    def oldest(self, key: str) -> Request | None:
        queue = self._queues.get(key)
        return next(iter(queue.values())) if queue else None

    def newest_beside(self, key: str, record: Request) -> Request | None:
        others = reversed(self._queues.get(key, {}).values())
        return next((other for other in others if other is not record), None)

    def put_last(self, record: Request) -> None:
        self._queues[record.key].move_to_end(str(record.id))

    def add(self, record: Request, name: str) -> None:
        if record.key not in self._queues:
            self._queues[record.key] = collections.OrderedDict()
        self._queues[record.key][name] = record
        self._queues.move_to_end(record.key)
        self._count += 1
        self.nbytes += _bytes_of(record, name)

    def remove(self, key: str, name: str) -> None:
        self.nbytes -= _bytes_of(self._queues[key].pop(name), name)
        if not self._queues[key]:
            del self._queues[key]
        self._count -= 1


class SeriesOfIds:
    """Nearly every id is in one series, and a set for each would double the memory."""

    def __init__(self) -> None:
        self._series: dict[str, str | set[str]] = {}

    def __len__(self) -> int:
        return len(self._series)

    def __getitem__(self, name: str) -> Collection[str]:
        found = self._series.get(name, ())
        return (found,) if isinstance(found, str) else found

    def add(self, key: str, name: str) -> None:
        found = self._series.setdefault(name, key)
        if isinstance(found, set):
            found.add(key)
        elif found != key:
            self._series[name] = {found, key}

    def discard(self, key: str, name: str) -> None:
        found = self._series.get(name)
        if isinstance(found, set):
            found.discard(key)
        if found in (key, set()):
            del self._series[name]
