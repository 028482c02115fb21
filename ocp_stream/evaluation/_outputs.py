"""Read back the interval and alarm files that a run wrote."""

import contextlib
import csv
import itertools
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._files.lines import Lines
from ocp_stream._files.raw import RawFile
from ocp_stream.records._encode import unguarded


class Judged(msgspec.Struct, gc=False):
    key: str
    seq: int
    alpha: float
    lower: float | None
    upper: float | None
    y: float | None
    covered: bool | None
    y_pred: float | None = None
    ts: str | float | None = None
    horizon: int | None = None


class Alarm(msgspec.Struct, gc=False):
    key: str
    seq: int
    kind: str
    state: Literal["raised", "cleared"]
    message: str = ""
    ts: str | int | float | None = None
    horizon: int | None = None
    scope: Literal["series", "fleet"] = "series"
    severity: float = 0.0


_DECODERS: list[Any] = [msgspec.json.Decoder(kind).decode for kind in (Judged, Alarm)]
_Numbered = Iterator[tuple[int, Judged | Alarm | str]]
_FAILURES = (msgspec.MsgspecError, ValueError, RecursionError)


def read_outputs(paths: Sequence[str]) -> Iterator[Judged | Alarm | str]:
    """Each record of these files, or for a line that is not one, its place and its fault."""
    for path in paths:
        with contextlib.closing(RawFile(path)) as raw:
            if raw.size is None:
                raise StreamError(f"{raw.name} cannot be read twice; save it to a file first")
            top, lines = itertools.tee(_lines(raw))
            has_header = b"seq" in next(filter(None, top), b"").replace(b'"', b"").split(b",")
            del top  # Or it would keep every line.
            for number, record in (_from_csv if has_header else _from_json)(lines):
                yield f"{path}, line {number}: {record}" if isinstance(record, str) else record


def _lines(raw: RawFile) -> Iterator[bytes]:
    lines = Lines(raw, None)
    while not lines.ended:
        yield from lines.read(None).lines


def _from_json(lines: Iterator[bytes]) -> _Numbered:
    for number, line in enumerate(lines, 1):
        if line.strip():
            yield number, _decoded(line)


def _decoded(line: bytes) -> Judged | Alarm | str:
    fault = ""
    for decode in _DECODERS:
        try:
            return decode(line)
        except _FAILURES as error:
            fault = fault or str(error)
    return fault


def _from_csv(lines: Iterator[bytes]) -> _Numbered:
    rows = csv.DictReader(line.decode(errors="replace") + "\n" for line in lines)
    rows.fieldnames = next(filter(None, rows.reader))
    try:
        for row in rows:
            values = {name: cell or None for name, cell in row.items() if name}
            values["key"] = unguarded(row.get("key") or "")
            kind: Any = Alarm if "kind" in row else Judged
            try:
                yield rows.line_num, msgspec.convert(values, kind, strict=False)
            except _FAILURES as error:
                yield rows.line_num, str(error)
    except csv.Error as error:
        yield rows.line_num, str(error)
