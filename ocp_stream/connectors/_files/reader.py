"""One input file of any supported kind, told apart by its content."""

import bisect
import contextlib
import time
from collections.abc import Iterator

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._files import doubts
from ocp_stream.connectors._files.delimited import Delimited
from ocp_stream.connectors._files.lines import CHUNK_BYTES, Chunk, Lines, RawFile
from ocp_stream.connectors._files.message_lines import MessageLines, has_message_lines
from ocp_stream.connectors._files.rows import Rows, RowSource
from ocp_stream.connectors._files.table import Table
from ocp_stream.connectors._files.typed_tables import TypedTable
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._fields import Layout

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook: save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"BZh91AY": "packed with bzip2: unpack it, or use gzip",
    b"PK\x03\x04": "a zip or xlsx file, which cannot be read from a pipe or from inside gzip",
    b"PAR1": "a Parquet file, which cannot be read from a pipe or from inside gzip",
}
_PIPE_SAMPLE_SECONDS = 0.2


class FileReader:
    """Reads batches. `sample` is the first one, from which the file's conventions were judged."""

    def __init__(self, path: str, layout: Layout, alone: bool = True) -> None:
        self.raw = RawFile(path)
        #: The last line that was handed out. Setting it skips what a former run has read.
        self.line = 0
        origin = Origin({"file": self.raw.name}, "line")
        self._rows: RowSource | None = None
        self._lines: Lines | None = None
        self._source: Lines | RowSource
        magic = self.raw.peek(4)
        if path != "-" and magic in (b"PAR1", b"PK\x03\x04"):
            self._rows = TypedTable(path, layout, is_parquet=magic == b"PAR1")
            self.raw.skip_to(self.raw.size or 0)
        else:
            self._source = self._lines = Lines(self.raw, layout.encoding)
            chunk = _sample_of(self._lines)
            _refuse_other_formats(self.raw.name, chunk.lines)
            if has_message_lines(self.raw.name, chunk.lines, piped=path == "-"):
                self._messages = MessageLines(chunk, origin, layout)
                self.sample = self._messages.sample
            else:
                self._rows = Delimited(self._lines, chunk, layout)
        if self._rows is not None:
            self._source = self._rows
            if not any(self._rows.header):
                raise StreamError(f"{self.raw.name} has no header that can be read")
            self._table = Table(self._rows, origin, layout, alone)
            self.sample = self._table.sample
        doubts.check_times_are_read(self.raw.name, self.sample)
        self._unread: Batch | None = self.sample
        self.is_all_sample = self._source.ended

    @property
    def ended(self) -> bool:
        return self._source.ended and self._unread is None

    @property
    def open_line(self) -> int | None:
        """The number of the last line, if the file ended in the middle of it."""
        return self._lines.open_line if self._lines and self.ended else None

    def read(self, timeout: float | None) -> Batch:
        if self._unread is not None:
            batch = self._unread[int(np.sum(self._unread.values["number"] <= self.line)) :]
            self._unread = None
        elif self._rows is None:
            assert self._lines
            first, lines = self._lines.read(timeout)
            done = max(0, self.line + 1 - first)
            batch = self._messages.batch(Chunk(first + done, lines[done:]))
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


def _refuse_other_formats(name: str, lines: list[bytes]) -> None:
    for magic, kind in _UNSUPPORTED.items():
        if lines and lines[0].startswith(magic):
            raise StreamError(f"{name} is {kind}")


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
