"""Read back the interval and alarm files that a run wrote."""

import contextlib
import csv
import itertools
import sys
from collections.abc import Iterator, Sequence
from typing import Annotated, Any, Literal

import msgspec

from ocp_stream._files.lines import Lines
from ocp_stream._files.raw import RawFile
from ocp_stream._files.typed_tables import TypedTable
from ocp_stream.records._encode import unguarded
from ocp_stream.records._fields import Layout
from ocp_stream.records._outputs import group_column, quantile_column

_Count = Annotated[int, msgspec.Meta(ge=0, lt=2**62)]
_Horizon = Annotated[int, msgspec.Meta(ge=0, lt=2**31)]
_Share = Annotated[float, msgspec.Meta(gt=0, lt=1)]
_Finite = Annotated[float, msgspec.Meta(ge=-sys.float_info.max, le=sys.float_info.max)]


class Interval(msgspec.Struct, gc=False):
    key: str
    seq: _Count
    alpha: _Share
    lower: float | None
    upper: float | None
    y: _Finite | None
    covered: bool | None
    y_pred: _Finite | None = None
    ts: str | float | None = None
    horizon: _Horizon | None = None
    id: str | int | None = None
    quantiles: dict[_Share, float | None] | None = None
    groups: dict[str, str] | None = None


class Alarm(msgspec.Struct, gc=False):
    key: str
    seq: _Count
    kind: str
    state: Literal["raised", "cleared"]
    message: str = ""
    ts: str | int | float | None = None
    horizon: _Horizon | None = None
    scope: Literal["series", "fleet"] = "series"
    severity: float = 0.0


_DECODERS: list[Any] = [msgspec.json.Decoder(kind).decode for kind in (Interval, Alarm)]
_Numbered = Iterator[tuple[int, Interval | Alarm | str]]
_QUANTILE, _GROUP = quantile_column(""), group_column("")
_FAILURES = (msgspec.MsgspecError, ValueError, RecursionError)


def read_outputs(paths: Sequence[str]) -> Iterator[Interval | Alarm | str]:
    """Each record of these files, or for a line that is not one, its place and its fault."""
    for path in paths:
        with contextlib.closing(RawFile(path)) as raw:
            is_parquet = raw.size and raw.peek(4) == b"PAR1"
            for number, record in _from_parquet(path) if is_parquet else _from_text(raw):
                yield f"{path}, line {number}: {record}" if isinstance(record, str) else record


def _from_parquet(path: str) -> _Numbered:
    table = TypedTable(path, Layout(), is_parquet=True)
    while not table.ended:
        rows = table.read(None)
        for number, cells in zip(rows.numbers, rows.cells, strict=True):
            row = zip(table.header, cells, strict=True)
            yield number, _converted({n: c if c != "" or n == "key" else None for n, c in row})


def _from_text(raw: RawFile) -> _Numbered:
    top, lines = itertools.tee(_lines(raw))
    header = next(filter(None, top), b"").replace(b'"', b"").split(b",")
    return (_from_csv if b"seq" in map(bytes.strip, header) else _from_json)(lines)


def _lines(raw: RawFile) -> Iterator[bytes]:
    lines = Lines(raw, None)
    while not lines.ended:
        yield from lines.read(None).lines


def _from_json(lines: Iterator[bytes]) -> _Numbered:
    for number, line in enumerate(lines, 1):
        if line.strip():
            yield number, _decoded(line)


def _decoded(line: bytes) -> Interval | Alarm | str:
    fault = ""
    for decode in _DECODERS:
        try:
            return decode(line)
        except _FAILURES as error:
            fault = fault or str(error)
    return fault


def _from_csv(lines: Iterator[bytes]) -> _Numbered:
    rows = csv.DictReader(line.decode(errors="replace") + "\n" for line in lines)
    rows.fieldnames = [name.strip() for name in next(filter(None, rows.reader))]
    try:
        for row in rows:
            values = {name: (cell or "").strip() or None for name, cell in row.items() if name}
            yield rows.line_num, _converted(values | {"key": unguarded(row.get("key") or "")})
    except csv.Error as error:
        yield rows.line_num, str(error)


def _converted(row: dict[str, Any]) -> Interval | Alarm | str:
    """A row of a table, in which each quantile and group has a column."""
    columns = [name for name in row if name.startswith(_QUANTILE)]
    row["quantiles"] = {name.removeprefix(_QUANTILE): row[name] for name in columns}
    columns = [name for name in row if name.startswith(_GROUP)]
    row["groups"] = {name.removeprefix(_GROUP): unguarded(row[name] or "") for name in columns}
    kind: Any = Alarm if "kind" in row else Interval
    try:
        return msgspec.convert(row, kind, strict=False)
    except _FAILURES as error:
        return str(error)
