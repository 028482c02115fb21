"""One input file of any supported kind, told apart by its content."""

import bisect
import contextlib
import logging
import re
import time
from collections.abc import Iterator

import msgspec
import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._files.columns import Columns
from ocp_stream.connectors._files.delimited import Delimited
from ocp_stream.connectors._files.lines import CHUNK_BYTES, Chunk, Lines, RawFile
from ocp_stream.connectors._files.rows import Rows, RowSource
from ocp_stream.connectors._files.spelling import find_date_order
from ocp_stream.connectors._files.table import Table
from ocp_stream.connectors._files.typed_tables import TypedTable
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._decode import Decoder
from ocp_stream.records._fields import Layout

_log = logging.getLogger("ocp_stream")
_JSON_NAME = re.compile(r".*\.(jsonl|ndjson|json)(\.gz)?", re.IGNORECASE)
_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook: save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"BZh91AY": "packed with bzip2: unpack it, or use gzip",
    b"PK\x03\x04": "a zip or xlsx file, which cannot be read from a pipe or from inside gzip",
    b"PAR1": "a Parquet file, which cannot be read from a pipe or from inside gzip",
}
_PIPE_SAMPLE_SECONDS = 0.2
_JSON_SAMPLE = 200


class FileReader:
    """Reads batches. `sample` is the first one, from which the file's conventions were judged."""

    def __init__(self, path: str, layout: Layout, alone: bool = True) -> None:
        self.raw = RawFile(path)
        #: The last line that was handed out. Setting it skips what a former run has read.
        self.line = 0
        self._origin = Origin({"file": self.raw.name}, "line")
        self._rows: RowSource | None = None
        self._source: Lines | RowSource
        magic = self.raw.peek(4)
        if path != "-" and magic in (b"PAR1", b"PK\x03\x04"):
            self._rows = TypedTable(path, layout, is_parquet=magic == b"PAR1")
            self.raw.skip_to(self.raw.size or 0)
        else:
            self._source = self._lines = Lines(self.raw, layout.encoding)
            chunk = _sample_of(self._lines)
            if self._is_json(path, chunk.lines):
                self._decoder = self._json_decoder(chunk, layout)
                self.sample = self._decoded(chunk)
            else:
                self._rows = Delimited(self._lines, chunk, layout)
        if self._rows is not None:
            self._source = self._rows
            if not any(self._rows.header):
                raise StreamError(f"{self.raw.name} has no header that can be read")
            self._table = Table(self._rows, self._origin, layout, alone)
            self.sample = self._table.batch(self._table.sample)
        self._unread: Batch | None = self.sample
        self.is_all_sample = self._source.ended

    @property
    def ended(self) -> bool:
        return self._source.ended and self._unread is None

    def read(self, timeout: float | None) -> Batch:
        if self._unread is not None:
            batch = self._unread[int(np.sum(self._unread.values["number"] <= self.line)) :]
            self._unread = None
        elif self._rows is None:
            first, lines = self._lines.read(timeout)
            done = max(0, self.line + 1 - first)
            batch = self._decoded(Chunk(first + done, lines[done:]))
        else:
            rows = self._rows.read(timeout)
            done = bisect.bisect_right(rows.numbers, self.line)
            batch = self._table.batch(Rows(*(column[done:] for column in rows)))  # type: ignore[arg-type]
        if len(batch):
            self.line = int(batch.values["number"][-1])
        return batch

    def __iter__(self) -> Iterator[Batch]:
        with contextlib.closing(self.raw):
            while not self.ended:
                yield self.read(None)

    def _decoded(self, chunk: Chunk) -> Batch:
        lines, numbers = chunk.lines, np.arange(len(chunk.lines)) + chunk.first
        if not all(map(bytes.strip, lines)):
            numbers = numbers[np.fromiter(map(bool, map(bytes.strip, lines)), bool, len(lines))]
            lines = list(filter(bytes.strip, lines))
        return self._decoder.from_json(lines, [self._origin] * len(lines), numbers)

    def _is_json(self, path: str, lines: list[bytes]) -> bool:
        top = [line.strip() for line in lines[:_JSON_SAMPLE] if line.strip()]
        for magic, kind in _UNSUPPORTED.items():
            if top and top[0].startswith(magic):
                raise StreamError(f"{self.raw.name} is {kind}")
        objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in top)
        if top and (top[0] == b"[" or (not objects and _is_document(top[0]))):
            raise StreamError(
                f"{self.raw.name} is one JSON document; it must be JSON Lines, one object a line"
            )
        if not top or objects > len(top) / 2 or top[0].startswith(b"{"):
            return True
        if _JSON_NAME.fullmatch(path):
            return bool(objects) or not re.search(rb"^[^\[\]{}]*\w\W?[,;\t]\s*\W?\w", top[0])
        return bool(objects) and path == "-"

    def _json_decoder(self, sample: Chunk, layout: Layout) -> Decoder:
        """A file's records may use the names and dates that a table may."""
        records = []
        for line in sample.lines[:_JSON_SAMPLE]:
            with contextlib.suppress(msgspec.MsgspecError, ValueError, RecursionError):
                records.append(msgspec.json.decode(line, type=dict))
        names = list(dict.fromkeys(name for record in records for name in record))
        columns = dict(layout.columns)
        for field in columns:
            if names and layout.names(field)[0] not in names:
                absent = layout.names(field)[0]
                _log.warning("%s: its first records have no field %r", self.raw.name, absent)
        if (names and not {"y", "y_pred", "residual"} & set(names)) or {"ds", "yhat"} & set(names):
            rows = [[str(record.get(name, "")) for name in names] for record in records]
            with contextlib.suppress(StreamError):
                found = Columns(self.raw.name, names, rows, layout)
                for field in found.guessed:
                    if len(found.found[field]) == 1:
                        columns[field] = names[found.found[field][0]]
                        _log.info("%s: reading %r as %s", self.raw.name, columns[field], field)
        try:
            decoder = Decoder(Layout(columns, layout.date_order))
        except ValueError as error:
            raise StreamError(f"{self.raw.name}: {error}") from None
        if layout.date_order or not any(b"/" in line for line in sample.lines[:1]):
            return decoder
        stamps = decoder.from_json(sample.lines, [self._origin] * len(sample.lines), 0).stamps
        order = find_date_order(self.raw.name, enumerate(stamps, sample.first))
        return Decoder(Layout(columns, order))


def _is_document(first_line: bytes) -> bool:
    return first_line == b"{" or first_line.startswith(b"[{")


def _sample_of(lines: Lines) -> Chunk:
    """The first megabyte or so; of a pipe, what comes soon after its first two lines."""
    sample: list[bytes] = []
    size, filled, first, deadline = 0, 0, 1, None
    while not lines.ended and size < CHUNK_BYTES // 2:
        if deadline is None and (filled > 1 or (sample and sample[0].startswith(b"{"))):
            deadline = time.monotonic() + _PIPE_SAMPLE_SECONDS
        timeout = None if deadline is None else deadline - time.monotonic()
        if timeout is not None and timeout <= 0 and lines.raw.size is None:
            break
        new = lines.read(timeout).lines
        filled += sum(map(bool, new))
        if not filled:
            first += len(new)
            continue
        sample += new
        size += sum(map(len, new)) + len(new)
    return Chunk(first, sample)
