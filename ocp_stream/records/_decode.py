"""Messages of any format, and Python items, as batches. Files, topics and operators share this."""

import contextlib
import itertools
from collections.abc import Sequence
from typing import Any

import msgspec

from ocp_stream.records._assemble import assemble
from ocp_stream.records._batch import EMPTY, Batch, Origin
from ocp_stream.records._fields import Layout, brief, read_key
from ocp_stream.records._limits import MAX_RECORD_BYTES
from ocp_stream.records._mappings import FAILURES, MappingReader
from ocp_stream.records.formats import FORMATS
from ocp_stream.records.formats._interface import Deserializer

# In place of a message that is not to be read, so that the rest still take the quick way.
_STAND_IN = b"{}"
_TOO_LONG = f"the record is longer than {MAX_RECORD_BYTES:,} bytes"


class Decoder:
    def __init__(self, layout: Layout) -> None:
        self.layout, self._reader = layout, MappingReader(layout)
        #: What each field is called in the input.
        self.names = self._reader.names
        self._deserializers = [kind(layout) for kind in FORMATS]

    def fields(self, value: bytes | None) -> dict[str, Any]:
        """The fields of one message; none if it cannot be read."""
        return self._deserializer_of(value).fields(_readable(value))

    def from_messages(
        self,
        values: Sequence[bytes | None],
        origins: list[Origin],
        numbers: Any,
        keys: Sequence[bytes | None] | None = None,
    ) -> Batch:
        """A value of None is a tombstone. A record without a key takes that of its message."""
        keys = keys or [None] * len(values)
        if len(self._deserializers) == 1 or not values:
            return self._batch(self._deserializers[-1], values, keys, origins, numbers)
        batches, start = [], 0
        for deserialize, run in itertools.groupby(map(self._deserializer_of, values)):
            own = slice(start, start := start + len(list(run)))
            batches.append(
                self._batch(deserialize, values[own], keys[own], origins[own], numbers[own])
            )
        return Batch.join(batches)

    def from_items(self, items: list[Any], origin: Origin) -> Batch:
        """Read `(key, mapping)` items. The item's key counts, not one inside the mapping."""
        faults: dict[int, str] = {}
        try:
            keys = msgspec.convert([key for key, _ in items], list[str])
            payloads = [mapping for _, mapping in items]
            columns = self._reader.convert(payloads) | {"key": keys}
        except (*FAILURES, TypeError):
            columns, faults, _ = self._reader.read_each(items, self._read_item)
            columns["key"] = [_key_of(item) for item in items]
            payloads = [item[1] if _is_pair(item) else item for item in items]
        return assemble(columns, payloads, [origin] * len(items), 0, faults, self.layout.date_order)

    def _deserializer_of(self, value: bytes | None) -> Deserializer:
        readable = _readable(value)
        for each in self._deserializers:
            if readable.startswith(each.prefix):
                break
        return each

    def _batch(
        self,
        deserialize: Deserializer,
        values: Sequence[Any],
        keys: Sequence[bytes | None],
        origins: list[Origin],
        numbers: Any,
    ) -> Batch:
        payloads: Any = values
        try:
            all_readable = max(map(len, values), default=0) <= MAX_RECORD_BYTES
        except TypeError:  # A tombstone.
            all_readable = False
        readable = payloads if all_readable else list(map(_readable, values))
        columns, faults, message_index = deserialize(readable, keys)
        if message_index is not None:
            each: tuple[Any, ...] = (values, keys, origins, numbers)
            payloads, keys, origins, numbers = ([own[i] for i in message_index] for own in each)
        if None in columns["key"]:
            columns["key"] = [
                (default or b"").decode(errors="backslashreplace") if key is None else key
                for key, default in zip(columns["key"], keys, strict=True)
            ]
        tombstones = []
        for row, payload in enumerate(() if all_readable else payloads):
            if payload is None:
                tombstones.append(row)
            elif len(payload) > MAX_RECORD_BYTES:
                faults[row] = _TOO_LONG
        batch = assemble(columns, payloads, origins, numbers, faults, self.layout.date_order)
        batch.values["status"][tombstones] = EMPTY
        return batch

    def _read_item(self, item: Any) -> Any:
        if not _is_pair(item):
            raise ValueError(f"expected a (key, mapping) pair, not {brief(item)}")
        read_key(item[0])
        return self._reader.read(item[1])


def has_prefix(value: bytes) -> bool:
    """Whether a message begins as only one of a certain format does."""
    return any(kind.prefix and value.startswith(kind.prefix) for kind in FORMATS)


def _readable(value: bytes | None) -> bytes:
    return _STAND_IN if value is None or len(value) > MAX_RECORD_BYTES else value


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _key_of(item: Any) -> str:
    with contextlib.suppress(ValueError):
        return (_is_pair(item) and read_key(item[0])) or ""
    return ""
