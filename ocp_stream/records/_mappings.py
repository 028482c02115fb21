"""Mappings from names to values, as columns. Formats that parse into mappings share this."""

import math
import operator
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream.records._fields import (
    FIELDS,
    NUMBERS,
    Layout,
    brief,
    read_key,
    read_number,
    read_ts,
)

_USUAL = ("key", "ts", "y", "y_pred")
_TS = str | int | float | None
_TYPES = {"key": str | None, "ts": _TS, "cutoff": _TS} | dict.fromkeys(NUMBERS, float | None)
FAILURES = (msgspec.MsgspecError, ValueError, RecursionError, OverflowError)


class Decoded(NamedTuple):
    #: As `assemble` takes them, but a key may be None.
    columns: dict[str, Any]
    #: The reason for each row that is rejected.
    faults: dict[int, str]
    #: The message that each row came from, in order; None if each message gave one row.
    message_index: Sequence[int] | None = None


class MappingReader:
    """A record is a struct with the `usual` four fields, or with the `full` set."""

    def __init__(self, layout: Layout) -> None:
        for field in FIELDS:
            if len(layout.names(field)) > 1:
                raise ValueError(f"only a table can have several columns for {field}, not JSON")
        self.names = {field: (layout.names(field) or [field])[0] for field in FIELDS}
        # A field gives up its own name when another field claims it.
        claimed = {name for field, name in self.names.items() if name != field}
        self.names |= {f: f"{f} (unused)" for f, name in self.names.items() if name == f in claimed}
        self.usual = self._record_type(_USUAL, forbid_unknown_fields=True)
        self.full = self._record_type(FIELDS)

    def convert(self, mappings: list[Any]) -> dict[str, Any]:
        """The quick way, which raises one of `FAILURES` unless every value is plain."""
        try:
            records = msgspec.convert(mappings, list[self.usual])  # type: ignore[name-defined]
        except msgspec.ValidationError:
            records = msgspec.convert(mappings, list[self.full])  # type: ignore[name-defined]
        columns = columns_of(records)
        for name in set(NUMBERS) & set(columns):
            # Unlike JSON, a mapping can hold a NaN, which is a missing value only for y.
            absent = np.count_nonzero(np.isnan(columns[name]))
            given = map(operator.attrgetter(name), records)
            if absent and name != "y" and absent != list(given).count(None):
                raise ValueError
        return columns

    def read_each(self, inputs: Iterable[Any], read: Callable[[Any], Any]) -> Decoded:
        """A row for each input. `read` gives its record, or raises ValueError with the reason."""
        records, faults = [], {}
        for index, given in enumerate(inputs):
            try:
                records.append(read(given))
            except ValueError as error:
                faults[index] = str(error)
                records.append(self.full(key=getattr(error, "key", None)))
        return Decoded(columns_of(records), faults)

    def read(self, mapping: Any) -> Any:
        if not isinstance(mapping, Mapping):
            raise ValueError(f"a record must be an object with named fields, not {brief(mapping)}")
        names = self.names
        record = self.full(key=read_key(mapping.get(names["key"])))
        try:
            for field in ("ts", "cutoff"):
                setattr(record, field, read_ts(names[field], mapping.get(names[field])))
            for field in NUMBERS:
                value = mapping.get(names[field])
                if not (field == "y" and is_missing_value(value)):
                    setattr(record, field, read_number(names[field], value))
        except ValueError as error:
            error.key = record.key  # type: ignore[attr-defined]
            raise
        return record

    def _record_type(self, fields: Sequence[str], **options: Any) -> Any:
        return msgspec.defstruct(
            "Record",
            [(field, _TYPES[field], None) for field in fields],
            rename=self.names,
            gc=False,
            **options,
        )


def columns_of(records: list[Any]) -> dict[str, Any]:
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
