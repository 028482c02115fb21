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
_FAILURES = (msgspec.MsgspecError, ValueError, RecursionError)


def read_outputs(paths: Sequence[str]) -> Iterator[Judged | Alarm | None]:
    """Each record of these files, or None for a line that is not one."""
    for path in paths:
        with contextlib.closing(RawFile(path)) as raw:
            if raw.size is None:
                raise StreamError(f"{raw.name} cannot be read twice; save it to a file first")
            lines = _lines(raw)
            first = next(filter(None, lines), b"")
            lines = itertools.chain([first], lines)
            has_header = b"seq" in first.replace(b'"', b"").split(b",")
            yield from _from_csv(lines) if has_header else map(_from_json, filter(None, lines))


def _lines(raw: RawFile) -> Iterator[bytes]:
    lines = Lines(raw, None)
    while not lines.ended:
        yield from lines.read(None).lines


def _from_json(line: bytes) -> Judged | Alarm | None:
    for decode in _DECODERS:
        try:
            return decode(line)
        except _FAILURES:
            continue
    return None


def _from_csv(lines: Iterator[bytes]) -> Iterator[Judged | Alarm | None]:
    rows = csv.DictReader(line.decode(errors="replace") + "\n" for line in lines)
    try:
        for row in rows:
            values = {name: cell or None for name, cell in row.items() if name}
            values["key"] = unguarded(row.get("key") or "")
            kind: Any = Alarm if "kind" in row else Judged
            try:
                yield msgspec.convert(values, kind, strict=False)
            except _FAILURES:
                yield None
    except csv.Error:
        yield None
