"""Messages of any format, and Python items, as batches. Files, topics and operators share this."""

import contextlib
from collections.abc import Callable, Sequence
from typing import Any

import msgspec
import numpy as np

from ocp_stream.records import formats
from ocp_stream.records._assemble import NO_VALUES, assemble
from ocp_stream.records._batch import EMPTY, REJECTED, Batch, Origin
from ocp_stream.records._fields import Layout, brief, is_our_output, read_key, time_spelling
from ocp_stream.records._mappings import FAILURES, MappingReader
from ocp_stream.records._message_keys import has_message_keys
from ocp_stream.records._paths import Objects, first_present, leaves
from ocp_stream.records._unpack import (
    Names,
    Parser,
    Unpacked,
    are_within_limits,
    checked_record,
    split_lists,
)
from ocp_stream.records.formats._interface import Unreadable

_MOST_PATHS = 8


class Decoder:
    """`tidy` gives the parts of keys their spelling. An input is `alone`, or one of several."""

    def __init__(
        self,
        layout: Layout,
        parser: Parser | None = None,
        tidy: Callable[[list[str]], list[str]] | None = None,
        alone: bool = True,
    ) -> None:
        self._reader, self._spelling = MappingReader(layout), time_spelling(layout, alone)
        #: The paths that each field is read from.
        self.names: Names = self._reader.names
        self._parse, self._tidy = parser or Parser(), tidy

    def from_messages(
        self,
        values: Sequence[Any],
        origins: list[Origin],
        numbers: Any,
        message_keys: Sequence[str] = (),
    ) -> Batch:
        """A value of None is a tombstone. A record without a key takes that of its message."""
        if are_within_limits(values) and (decoded := self._reader.from_flat_json(values)):
            return self._batch(*decoded, values, origins, numbers, message_keys)
        unpacked = split_lists(self._parse(values), self.names)
        return self.from_objects(unpacked, values, origins, numbers, message_keys)

    def from_objects(
        self,
        unpacked: Unpacked,
        values: Sequence[Any],
        origins: list[Origin],
        numbers: Any,
        message_keys: Sequence[str] = (),
    ) -> Batch:
        objects = unpacked.values
        values, origins, numbers = map(unpacked.of_each, (values, origins, numbers))
        message_keys = message_keys and unpacked.of_each(message_keys)
        batch = self._batch(*self._reader.read(unpacked), values, origins, numbers, message_keys)
        for row in np.flatnonzero(batch.values["status"] == REJECTED).tolist():
            rejection = batch.payloads[row]
            if objects[row] is None:
                batch.values["status"][row], batch.payloads[row] = EMPTY, rejection.payload
            elif rejection.reason == NO_VALUES:
                batch.payloads[row] = rejection._replace(reason=NO_VALUES + _nested(objects[row]))
        return batch

    def from_items(self, items: list[Any], origin: Origin) -> Batch:
        """Read `(key, mapping)` items. The item's key counts, not one inside the mapping."""
        try:
            keys = msgspec.convert([key for key, _ in items], list[str])
            objects = payloads = [mapping for _, mapping in items]
            if set(map(type, objects)) != {dict}:
                objects = list(map(checked_record, objects))
        except (*FAILURES, TypeError):
            keys, objects = list(map(_key_of, items)), list(map(_record_of, items))
            payloads = [item[1] if _is_pair(item) else item for item in items]
        columns, faults = self._reader.read(Objects(objects))
        if bounds := columns.keys() & {"lower", "upper"}:
            ours = [type(own) is not Unreadable and is_our_output(own) for own in objects]
            columns |= {bound: np.where(ours, np.nan, columns[bound]) for bound in bounds}
        return self._batch(columns | {"key": [keys]}, faults, payloads, [origin] * len(items), 0)

    def _batch(
        self,
        columns: dict[str, Any],
        faults: dict[int, str],
        payloads: Any,
        origins: list[Origin],
        numbers: Any,
        message_keys: Sequence[str] = (),
    ) -> Batch:
        parts = columns["key"]
        if self._tidy:
            parts = [self._tidy([key or "" for key in part]) for part in parts]
        columns["key"] = series_keys(parts, message_keys, faults)
        return assemble(columns, payloads, origins, numbers, faults, self._spelling)


def series_keys(
    parts: Sequence[list[Any]], message_keys: Sequence[str], faults: dict[int, str]
) -> list[str]:
    """The parts that each record has, joined, or else the key of its message."""
    keys = parts[0]
    if parts[1:] and all(map(all, parts)):
        keys = list(map("/".join, zip(*parts, strict=True)))
    elif parts[1:]:
        keys = ["/".join(filter(None, own)) or None for own in zip(*parts, strict=True)]
    if not has_message_keys(message_keys):
        return first_present([keys, message_keys or [""] * len(keys)]) if None in keys else keys
    # A message key that says the same as the record brings along its bytes.
    keys = [b if a is None or a == b != "" else a for a, b in zip(keys, message_keys, strict=True)]
    for row, key in enumerate(keys if "" in keys else ()):
        if fault := getattr(key, "fault", ""):
            faults.setdefault(row, fault)
    return keys


def has_prefix(value: bytes) -> bool:
    """Whether a message begins as only one of a certain format does."""
    return any(kind.prefix and value.startswith(kind.prefix) for kind in formats.FORMATS)


def _nested(record: Any) -> str:
    numeric = [
        path
        for path, value in leaves(record)
        if type(value) in (int, float) or (value is None and path not in record)
    ]
    if all(path in record for path in numeric):
        return ""
    more = " and more" if numeric[_MOST_PATHS:] else ""
    return (
        f"; --y-col and --pred-col can name its numbers: {', '.join(numeric[:_MOST_PATHS])}{more}"
    )


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _record_of(item: Any) -> Any:
    if not _is_pair(item):
        return Unreadable(f"expected a (key, mapping) pair, not {brief(item)}")
    try:
        read_key(item[0])
    except ValueError as error:
        return Unreadable(str(error))
    return checked_record(item[1])


def _key_of(item: Any) -> str:
    with contextlib.suppress(ValueError):
        return (_is_pair(item) and read_key(item[0])) or ""
    return ""
