"""JSON messages and Python mappings, as batches."""

import contextlib
import math
import operator
import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from ocp_stream.records._assemble import assemble
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._fields import (
    FIELDS,
    NUMBERS,
    Layout,
    brief,
    read_key,
    read_number,
    read_stamp,
)
from ocp_stream.records._limits import MAX_RECORD_BYTES

_USUAL = ("key", "ts", "y", "y_pred")
_STAMP = str | int | float | None
_TYPES = {"key": str | None, "ts": _STAMP, "cutoff": _STAMP} | dict.fromkeys(NUMBERS, float | None)
_FAILURES = (msgspec.MsgspecError, ValueError, RecursionError, OverflowError)
_NOT_FINITE = re.compile(rb":\s*-?(NaN|Infinity)\b")


class Decoder:
    """Tries the usual four fields, then all of them, and only then one record at a time."""

    def __init__(self, layout: Layout) -> None:
        self.layout = layout
        for field in FIELDS:
            if len(layout.names(field)) > 1:
                raise ValueError(f"only a table can have several columns for {field}, not JSON")
        self.names = {field: (layout.names(field) or [field])[0] for field in FIELDS}
        # A field gives up its own name when another field claims it.
        claimed = {name for field, name in self.names.items() if name != field}
        self.names |= {f: f"{f} (unused)" for f, name in self.names.items() if name == f in claimed}
        self._usual = self._record_type(_USUAL, forbid_unknown_fields=True)
        self._full = self._record_type(FIELDS)
        self._decode_usual = msgspec.json.Decoder(self._usual).decode
        self._decode_full = msgspec.json.Decoder(self._full).decode

    def from_json(
        self,
        messages: list[bytes],
        origins: list[Origin],
        numbers: Any,
        default_keys: Sequence[bytes | None] | None = None,
    ) -> Batch:
        records = None
        faults: dict[int, str] = {}
        if max(map(len, messages), default=0) <= MAX_RECORD_BYTES:
            for decode in (self._decode_usual, self._decode_full):
                with contextlib.suppress(*_FAILURES):
                    records = list(map(decode, messages))
                    break
        if records is None:
            records, faults = self._one_by_one(messages, self._read_json)
        columns = _columns(records)
        keys = columns["key"]
        if None in keys:
            for index, default in enumerate(default_keys or [None] * len(keys)):
                if keys[index] is None:
                    keys[index] = (default or b"").decode(errors="backslashreplace")
        return assemble(columns, messages, origins, numbers, faults, self.layout.date_order)

    def from_items(self, items: list[Any], origin: Origin) -> Batch:
        """Read `(key, mapping)` items. The item's key counts, not one inside the mapping."""
        faults: dict[int, str] = {}
        try:
            keys = msgspec.convert([key for key, _ in items], list[str])
            payloads = [mapping for _, mapping in items]
            columns = self._convert(payloads) | {"key": keys}
        except (*_FAILURES, TypeError):
            records, faults = self._one_by_one(items, self._read_item)
            columns = _columns(records)
            columns["key"] = [_key_of(item) for item in items]
            payloads = [item[1] if _is_pair(item) else item for item in items]
        return assemble(columns, payloads, [origin] * len(items), 0, faults, self.layout.date_order)

    def _record_type(self, fields: Sequence[str], **options: Any) -> Any:
        return msgspec.defstruct(
            "Record",
            [(field, _TYPES[field], None) for field in fields],
            rename=self.names,
            gc=False,
            **options,
        )

    def _convert(self, mappings: list[Any]) -> dict[str, Any]:
        try:
            records = msgspec.convert(mappings, list[self._usual])  # type: ignore[name-defined]
        except msgspec.ValidationError:
            records = msgspec.convert(mappings, list[self._full])  # type: ignore[name-defined]
        columns = _columns(records)
        for name in set(NUMBERS) & set(columns):
            # Unlike JSON, a mapping can hold a NaN, which must not pass for a missing value.
            absent = np.count_nonzero(np.isnan(columns[name]))
            if absent and absent != list(map(operator.attrgetter(name), records)).count(None):
                raise ValueError
        return columns

    def _one_by_one(
        self, inputs: list[Any], read: Callable[[Any], Any]
    ) -> tuple[list[Any], dict[int, str]]:
        records, faults = [], {}
        for index, given in enumerate(inputs):
            try:
                records.append(read(given))
            except ValueError as error:
                faults[index] = str(error)
                records.append(self._full(key=getattr(error, "key", None)))
        return records, faults

    def _read_json(self, message: bytes) -> Any:
        if len(message) > MAX_RECORD_BYTES:
            raise ValueError(f"the record is longer than {MAX_RECORD_BYTES:,} bytes")
        try:
            return self._decode_full(message)
        except _FAILURES:
            return self._read_mapping(_parse_json(message))

    def _read_item(self, item: Any) -> Any:
        if not _is_pair(item):
            raise ValueError(f"expected a (key, mapping) pair, not {brief(item)}")
        read_key(item[0])
        return self._read_mapping(item[1])

    def _read_mapping(self, mapping: Any) -> Any:
        if not isinstance(mapping, Mapping):
            raise ValueError(f"a record must be an object with named fields, not {brief(mapping)}")
        names = self.names
        record = self._full(key=read_key(mapping.get(names["key"])))
        try:
            for field in ("ts", "cutoff"):
                setattr(record, field, read_stamp(names[field], mapping.get(names[field])))
            for field in NUMBERS:
                setattr(record, field, read_number(names[field], mapping.get(names[field])))
        except ValueError as error:
            error.key = record.key  # type: ignore[attr-defined]
            raise
        return record


def _parse_json(message: bytes) -> Any:
    try:
        return msgspec.json.decode(message.decode())
    except UnicodeDecodeError:
        raise ValueError("the record is not valid UTF-8") from None
    except RecursionError:
        raise ValueError("the record is nested too deeply") from None
    except msgspec.MsgspecError as error:
        if found := _NOT_FINITE.search(message):
            raise ValueError(f"values must be finite, not {found[1].decode()}") from None
        raise ValueError(f"the record is not valid JSON: {error}") from None


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _key_of(item: Any) -> str:
    with contextlib.suppress(ValueError):
        return (_is_pair(item) and read_key(item[0])) or ""
    return ""


def _columns(records: list[Any]) -> dict[str, Any]:
    # Spelled out, since Python reads a named attribute twice as fast as `attrgetter` does.
    columns = {
        "key": [record.key for record in records],
        "ts": [record.ts for record in records],
        "y": _floats([record.y for record in records]),
        "y_pred": _floats([record.y_pred for record in records]),
    }
    for field in records[0].__struct_fields__ if records else ():
        column = [] if field in _USUAL else list(map(operator.attrgetter(field), records))
        if column.count(None) < len(column):
            columns[field] = _floats(column) if field in NUMBERS else column
    return columns


def _floats(column: list[float | None]) -> Any:
    if column and column[0] is None:
        column = [math.nan if value is None else value for value in column]
    return np.fromiter(column, np.float64, len(column))
