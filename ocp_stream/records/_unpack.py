"""From messages to one object for each record, whatever wraps or batches them."""

import functools
import itertools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

from ocp_stream.records import formats
from ocp_stream.records._fields import Layout, brief
from ocp_stream.records._limits import MAX_RECORD_BYTES, MAX_RECORDS_IN_A_MESSAGE
from ocp_stream.records._paths import Objects, each_element, value_at
from ocp_stream.records._telegraf import reads_metrics, records_of_metrics
from ocp_stream.records.formats._interface import NO_RECORD, TOO_DEEP, Format, Unreadable

#: The paths that each field is read from.
Names = Mapping[str, Sequence[str]]
#: Debezium's mark on a flattened row, and the same after ksqlDB.
DELETED = ("__deleted", "__DELETED")
_TOO_LONG = Unreadable(f"the record is longer than {MAX_RECORD_BYTES:,} bytes")
_TOO_MANY = Unreadable(f"the message has more than {MAX_RECORDS_IN_A_MESSAGE:,} records")
_MOST_DESCRIBED = 5
_LEADING = ("y_pred", "y", "residual")


class Unpacked(Objects):
    """Each value is a dict, an `Unreadable`, or None for a message with no record in it."""

    def __init__(self, values: list[Any], message_index: list[int] | None = None) -> None:
        super().__init__(values)
        #: The message that each came from, in order; None if each message gave one.
        self.message_index = message_index

    def of_each(self, own: Sequence[Any]) -> Any:
        """What belongs to each message, repeated for each of its objects."""
        index = self.message_index
        return own if index is None else list(map(own.__getitem__, index))

    def split(self, pieces_of: Callable[[dict[str, Any]], list[Any]]) -> "Unpacked":
        pieces = [
            _pieces(each, pieces_of) if type(each) is dict else [each] for each in self.values
        ]
        return _joined(pieces, self.message_index)


class Parser:
    """`framed` reads the messages that name their schema."""

    def __init__(self, framed: Format | None = None, layout: Layout | None = None) -> None:
        self._metrics = None
        if layout and reads_metrics(layout):
            self._metrics = functools.partial(records_of_metrics, layout=layout)
        self._formats = [*filter(None, [framed]), *(kind() for kind in formats.FORMATS)]

    def __call__(self, values: Sequence[bytes | None]) -> Unpacked:
        given: Any = values
        alike = are_within_limits(values) and self._format_of(given[0]).parse_alike(given)
        objects = alike or list(map(self._parse, values))
        unpacked = Unpacked(objects)
        if unpacked.kinds != {dict}:
            unpacked = _joined(list(map(_records_in, objects)), None)
        return _without_deletes(unpacked.split(self._metrics) if self._metrics else unpacked)

    def describe(self, values: Sequence[bytes | None]) -> str:
        """What the formats of some messages are called."""
        found = dict.fromkeys(self._format_of(own).describe(own) for own in values if own)
        return " and ".join(itertools.islice(found, _MOST_DESCRIBED))

    def _format_of(self, value: bytes) -> Format:
        for each in self._formats:
            if value.startswith(each.prefix):
                break
        return each

    def _parse(self, value: bytes | None) -> Any:
        if value is None:
            return NO_RECORD
        if len(value) > MAX_RECORD_BYTES:
            return _TOO_LONG
        try:
            return self._format_of(value).parse(value)
        except ValueError as error:
            return Unreadable(str(error))
        except RecursionError:
            return TOO_DEEP


def are_within_limits(values: Sequence[Any]) -> bool:
    """Whether there are messages, and none is too long or a tombstone."""
    try:
        return max(map(len, values)) <= MAX_RECORD_BYTES
    except (TypeError, ValueError):
        return False


def faults_of(objects: Objects) -> dict[int, str]:
    """Why each of them that is `Unreadable` is so, by its place."""
    values = objects.values if Unreadable in objects.kinds else ()
    return {i: value.reason for i, value in enumerate(values) if type(value) is Unreadable}


def split_lists(unpacked: Unpacked, names: Names) -> Unpacked:
    """A record for each element of a list that the paths go through, or that holds the values."""
    paths = tuple(dict.fromkeys(itertools.chain.from_iterable(names.values())))
    if any(map(unpacked.has_list_along, paths)):
        unpacked = unpacked.split(lambda whole: each_element(whole, paths))
    leading = [path for field in _LEADING for path in names.get(field, ())]
    if any(map(unpacked.has_list_at, leading)):
        unpacked = unpacked.split(lambda whole: _side_by_side(whole, names))
    return unpacked


def _pieces(whole: dict[str, Any], pieces_of: Callable[[dict[str, Any]], list[Any]]) -> list[Any]:
    try:
        return pieces_of(whole) or [None]
    except ValueError as error:
        return [Unreadable(str(error))]
    except RecursionError:
        return [TOO_DEEP]


def _joined(pieces: list[list[Any]], sources: list[int] | None) -> Unpacked:
    pieces = [own if len(own) <= MAX_RECORDS_IN_A_MESSAGE else [_TOO_MANY] for own in pieces]
    objects = list(itertools.chain.from_iterable(pieces))
    if len(objects) == len(pieces):
        return Unpacked(objects, sources)
    repeated = map(itertools.repeat, sources or range(len(pieces)), map(len, pieces))
    return Unpacked(objects, list(itertools.chain.from_iterable(repeated)))


def _records_in(parsed: Any) -> list[Any]:
    if parsed is NO_RECORD:
        return [None]
    is_batch = type(parsed) is list and dict in set(map(type, parsed))
    return list(map(checked_record, parsed if is_batch else [parsed]))


def checked_record(value: Any) -> Any:
    if type(value) in (dict, Unreadable) or isinstance(value, Mapping):
        return value
    return Unreadable(f"a record must be an object with named fields, not {brief(value)}")


def _without_deletes(unpacked: Unpacked) -> Unpacked:
    """Debezium's events for a deleted row or a truncated table. What was learned stays learned."""
    operations = [own for name in ("op", "OP") for own in unpacked.found_at(name) or ()]
    marks = [mark for name in DELETED for mark in unpacked.found_at(name) or ()]
    if not ("d" in operations or "t" in operations or "true" in marks or True in marks):
        return unpacked
    kept = [None if type(own) is dict and _is_delete(own) else own for own in unpacked.values]
    return Unpacked(kept, unpacked.message_index)


def _is_delete(event: dict[str, Any]) -> bool:
    return any(event.get(name) in ("true", True) for name in DELETED) or any(
        event.get(op) in ("d", "t") and event.get(after, event) is None
        for op, after in (("op", "after"), ("OP", "AFTER"))
    )


def _side_by_side(whole: dict[str, Any], names: Names) -> list[Any]:
    """Lists of forecasts, times and so on. Those of one series and request are a forecast path."""
    cells = {field: {p: value_at(whole, p) for p in paths} for field, paths in names.items()}
    lists = {p: cell for own in cells.values() for p, cell in own.items() if type(cell) is list}
    listed = {field for field, own in cells.items() if lists.keys() & own.keys()}
    lead = next((p for field in _LEADING for p in cells.get(field, ()) if p in lists), None)
    if lead is None:
        return [whole]
    count = len(lists[lead])
    for field, own in cells.items():
        for path, cell in own.items():
            if path in lists and len(cell) != count:
                raise ValueError(f"{lead} has {count} values, but {path} has {len(cell)}")
            is_shared = cell is not None and path not in lists and count > 1
            if is_shared and not _may_be_shared(field, cell, listed, count):
                raise ValueError(f"{lead} has {count} values, so {path} must be a list of as many")
    ahead = [*cells.get("horizon", {}).items()][:1]
    is_path = "y_pred" in listed and not listed & {"key", "id", "horizon"}
    if is_path and ahead and not any(cell is not None for cell in cells.get("id", {}).values()):
        ((path, given),) = ahead
        if count > 1 or given is None:
            lists[path] = list(range(1, count + 1))
    rows = zip(*lists.values(), strict=True)
    return [whole | dict(zip(lists, row, strict=True)) for row in rows]


def _may_be_shared(field: str, cell: Any, listed: set[str], count: int) -> bool:
    """Whether a single value can stand for each record of a list."""
    are_apart = bool(listed & {"key", "id"})
    if field == "horizon":  # Beside a path, it can only say how long that is.
        return are_apart or cell == count
    return (
        field in ("key", "cutoff", "known")
        or (field == "ts" and are_apart)
        or (field == "id" and "key" in listed)
    )
