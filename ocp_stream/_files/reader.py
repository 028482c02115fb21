"""One input file of any supported kind, told apart by its content."""

import codecs
import contextlib
import time
from collections.abc import Iterator, Sequence

import numpy as np

from ocp_stream._columns.chooser import Chooser
from ocp_stream._errors import StreamError
from ocp_stream._files.delimited import Delimited
from ocp_stream._files.lines import CHUNK_BYTES, Chunk, Lines, RawFile
from ocp_stream._files.message_lines import MessageLines, has_message_lines
from ocp_stream._files.table import Table
from ocp_stream._files.typed_tables import TypedTable
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._fields import Layout
from ocp_stream.records._rows import RowSource
from ocp_stream.records._unpack import Parser

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old xls workbook: save it as xlsx or CSV",
    b"\x28\xb5\x2f\xfd": "packed with zstd: unpack it, or use gzip",
    b"\xfd7zXZ": "packed with xz: unpack it, or use gzip",
    b"BZh91AY": "packed with bzip2: unpack it, or use gzip",
    b"PK\x03\x04": "a zip or xlsx file, which cannot be read from a pipe or from inside gzip",
    b"PAR1": "a Parquet file, which cannot be read from a pipe or from inside gzip",
}
_PIPE_SAMPLE_SECONDS, _DESCRIBED_LINES = 0.2, 20


def open_files(paths: Sequence[str], chooser: Chooser, last: bool = True) -> list["FileReader"]:
    """The files of one run. Unless they are its `last` inputs, a flag may be meant for a topic."""
    readers = [FileReader(path, chooser) for path in paths]
    refuse_unused_file_flags(chooser.layout, readers)
    chooser.reconcile([reader.choice for reader in readers], last)
    for reader in readers:
        reader.begin()
    return readers


def refuse_unused_file_flags(layout: Layout, readers: Sequence["FileReader"]) -> None:
    if layout.sheet and not any(reader.is_workbook for reader in readers):
        raise StreamError("--sheet would have no effect, since no input is a workbook")
    transcodes = codecs.lookup(layout.encoding or "utf-8").name != "utf-8"
    if transcodes and not any(reader.is_text for reader in readers):
        raise StreamError("--encoding would have no effect, since no input is a text file")


def open_file(path: str, layout: Layout) -> "FileReader":
    return open_files([path], Chooser(layout))[0]


class FileReader:
    """Reads batches. `sample` is the first one, from which the file's conventions were judged."""

    def __init__(self, path: str, chooser: Chooser) -> None:
        self.raw, layout, self._chooser = RawFile(path), chooser.layout, chooser
        #: The last line that was handed out. Setting it skips what a former run has read.
        self.line = 0
        origin = Origin({"file": self.raw.name}, "line")
        self._lines: Lines | None = None
        self._source: Lines | RowSource
        magic = self.raw.peek(4) if path != "-" else b""
        self.is_workbook = magic == b"PK\x03\x04"
        self.is_text = not self.is_workbook and magic != b"PAR1"
        if self.is_text:
            self._source = self._lines = Lines(self.raw, layout.encoding)
            chunk = _sample_of(self._lines)
            _refuse_other_formats(self.raw.name, chunk.lines)
            if self._lines.array:
                origin = origin._replace(counted_in="record")
            elif not has_message_lines(self.raw.name, chunk.lines, piped=path == "-"):
                self._source = Delimited(self._lines, chunk, layout)
        else:
            self._source = TypedTable(path, layout, is_parquet=not self.is_workbook)
            self.raw.skip_to(self.raw.size or 0)
        self._records: MessageLines | Table
        if isinstance(self._source, Lines):
            self._records = MessageLines(self._source, chunk, origin, chooser)
        elif any(self._source.header):
            self._records = Table(self._source, origin, chooser)
        else:
            raise StreamError(f"{self.raw.name} has no header that can be read")
        self.choice = self._records.choice
        self._first_lines = chunk.lines[:_DESCRIBED_LINES] if self.is_text else []
        #: Its rows then come kind by kind more often than in the order of their arrival.
        self.is_long = self._records.long_form is not None

    def begin(self) -> None:
        self.sample = self._records.begin()
        self._has_times = self._chooser.check_times(self.choice, self.sample)
        self._unread: Batch | None = self.sample
        self.is_all_sample = self._source.ended

    @property
    def format(self) -> str:
        if not isinstance(self._source, Lines):
            return (
                "delimited text"
                if self.is_text
                else "a workbook"
                if self.is_workbook
                else "Parquet"
            )
        described = Parser().describe(self._first_lines)
        return f"{described}, {'in an array' if self._source.array else 'a message on each line'}"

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
        else:
            batch = self._records.read(timeout, after=self.line)
            if not self._has_times and "ts" in self.choice:
                self._has_times = self._chooser.check_times(self.choice, batch)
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
