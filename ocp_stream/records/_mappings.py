"""Objects with named fields, as columns. Every message format and the operator share this."""

import contextlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import msgspec
import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream.records._fields import (
    FIELDS,
    NUMBERS,
    Layout,
    flag_of,
    read_id,
    read_key,
    read_number,
    read_ts,
)
from ocp_stream.records._missing import Markers
from ocp_stream.records._paths import Objects, first_present, leaves
from ocp_stream.records._unpack import DELETED
from ocp_stream.records.formats._interface import Unreadable
from ocp_stream.records.formats._json import ENVELOPE_START

_USUAL = ("key", "ts", "y", "y_pred")
_MARKS = {f"deleted_{i}": name for i, name in enumerate(DELETED)}
_TS = str | int | float | None
_TYPES: dict[str, Any] = {"key": str | None, "ts": _TS, "cutoff": _TS, "id": str | int | None}
_TYPES |= dict.fromkeys(NUMBERS, float | None) | dict.fromkeys(_MARKS, Any)
_SEVERAL = ("key", "id")
FAILURES = (msgspec.MsgspecError, ValueError, RecursionError, OverflowError)


class Decoded(NamedTuple):
    #: As `assemble` takes them, but `key` is a list for each of its parts, with None where absent.
    columns: dict[str, Any]
    #: The reason for each row that is rejected.
    faults: dict[int, str]


class MappingReader:
    """Flat records of plain values are read as structs, which is quickest; others by column."""

    def __init__(self, layout: Layout) -> None:
        for field in FIELDS:
            if len(layout.names(field)) > 1 and field not in _SEVERAL:
                raise ValueError(f"only a table can have several columns for {field}, not JSON")
        markers = Markers(layout.missing)
        self._missing = {field: own for field in FIELDS if (own := markers.of(field))}
        #: The paths that each field is read from.
        self.names = {field: layout.names(field) or [field] for field in FIELDS}
        self.names |= {"id": layout.names("id")} if layout.names("id") else {}
        # A field gives up its own name when another field claims it.
        claimed = {name for field, own in self.names.items() for name in own if name != field}
        self.names |= {
            f: [f"{f} (unused)"] for f in FIELDS if f in claimed and self.names[f] == [f]
        }
        paths = [*DELETED, *(path for own in self.names.values() for path in own)]
        self._structs: list[Any] = []
        if len(set(paths)) == len(paths) == len(self.names) + len(DELETED) and "." not in "".join(
            paths
        ):
            usual = [field for field in self.names if field in (*_USUAL, "id")]
            self._structs = [
                self._struct(usual, forbid_unknown_fields=True),
                self._struct([*self.names, *_MARKS]),
            ]
        self._decoders = [msgspec.json.Decoder(struct).decode for struct in self._structs]

    def from_flat_json(self, values: Sequence[Any]) -> Decoded | None:
        """None unless each message is one flat record of plain values."""
        for decode in () if values[0].startswith(ENVELOPE_START) else self._decoders:
            with contextlib.suppress(*FAILURES):
                columns = _columns_of(list(map(decode, values)))
                if not (_lacks_values(columns) or {"true", True} & _marks(columns)):
                    return self._decoded(columns, {})
        return None

    def read(self, objects: Objects) -> Decoded:
        """An object is a mapping, an `Unreadable` or None."""
        for struct in self._structs:
            with contextlib.suppress(*FAILURES):
                records = msgspec.convert(objects.values, list[struct])  # type: ignore[valid-type]
                columns = _columns_of(records)
                for field in set(NUMBERS) & set(columns):
                    _refuse_nan(field, columns[field], map(operator.attrgetter(field), records))
                return self._decoded(columns, {})
        return self._read_by_column(objects)

    def _read_by_column(self, objects: Objects) -> Decoded:
        values = objects.values if Unreadable in objects.kinds else ()
        faults = {i: own.reason for i, own in enumerate(values) if type(own) is Unreadable}
        columns: dict[str, Any] = {}
        for field, paths in self.names.items():
            if field in (*_USUAL, "id") or objects.found_at(paths[0]):
                own = [self._checked(field, path, objects.at(path), faults) for path in paths]
                columns[field] = own if field == "key" else first_present(own)
        return self._decoded(columns, faults)

    def _checked(self, field: str, path: str, cells: list[Any], faults: dict[int, str]) -> Any:
        cells = self._missing[field].blanked(cells, None) if field in self._missing else cells
        return _checked(field, path, cells, faults)

    def _decoded(self, columns: dict[str, Any], faults: dict[int, str]) -> Decoded:
        for field in self._missing.keys() & columns.keys():
            own, cells = self._missing[field], columns[field]
            columns[field] = own.masked(cells) if field in NUMBERS else own.blanked(cells, None)
        return Decoded(columns, faults)

    def _struct(self, fields: Sequence[str], **options: Any) -> Any:
        return msgspec.defstruct(
            "Record",
            [(field, _TYPES[field], None) for field in fields],
            rename={field: name for field, (name,) in self.names.items()} | _MARKS,
            gc=False,
            **options,
        )


def _checked(field: str, path: str, cells: list[Any], faults: dict[int, str]) -> Any:
    with contextlib.suppress(*FAILURES):
        plain = msgspec.convert(cells, list[_TYPES[field]])  # type: ignore[valid-type]
        return _refuse_nan(field, _floats(plain), plain) if field in NUMBERS else plain
    read, values = _reader_of(field), []
    for index, cell in enumerate(cells):
        try:
            values.append(read(path, cell))
        except ValueError as error:
            values.append(None)
            faults.setdefault(index, f"{error}{_offer(field, path, cell)}")
    return _floats(values) if field in NUMBERS else values


def _reader_of(field: str) -> Callable[[str, Any], Any]:
    if field == "y":
        return lambda path, cell: None if is_missing_value(cell) else read_number(path, cell)
    if field == "key":
        return lambda _, cell: read_key(cell)
    return read_number if field in NUMBERS else read_id if field == "id" else read_ts


def _offer(field: str, path: str, cell: Any) -> str:
    """The flags that would read what an object holds."""
    if type(cell) is not dict or not cell:
        return ""
    flags = [f"{flag_of(field)} {inner}" for inner, _ in leaves(cell, path, 1)][:5]
    return f"; name the field inside it, as in {(' ' if field == 'key' else ' or ').join(flags)}"


def _refuse_nan(field: str, column: Any, given: Any) -> Any:
    """Unlike JSON, a mapping can hold a NaN, which is a missing value only for y."""
    absent = np.count_nonzero(np.isnan(column))
    if absent and field != "y" and absent != list(given).count(None):
        raise ValueError
    return column


def _lacks_values(columns: dict[str, Any]) -> bool:
    """Then they may be inside an envelope."""
    lacking = np.isnan(columns["y_pred"])
    for field in ("y", "residual", "lower"):
        if field in columns and lacking.any():
            lacking &= np.isnan(columns[field])
    return bool(lacking.any())


def _marks(columns: dict[str, Any]) -> set[Any]:
    return {own for name in _MARKS for own in columns.get(name, ()) if type(own) in (str, bool)}


def _columns_of(records: list[Any]) -> dict[str, Any]:
    # Spelled out, since Python reads a named attribute twice as fast as `attrgetter` does.
    columns = {
        "key": [[record.key for record in records]],
        "ts": [record.ts for record in records],
        "y": _floats([record.y for record in records]),
        "y_pred": _floats([record.y_pred for record in records]),
    }
    for field in records[0].__struct_fields__ if records else ():
        column = [] if field in _USUAL else list(map(operator.attrgetter(field), records))
        if column.count(None) < len(column) or field == "id":
            columns[field] = _floats(column) if field in NUMBERS else column
    return columns


def _floats(column: list[float | None]) -> Any:
    if column and column[0] is None:
        column = [math.nan if value is None else value for value in column]
    return np.fromiter(column, np.float64, len(column))
