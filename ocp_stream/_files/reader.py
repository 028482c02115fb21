"""One input file of any supported kind, told apart by its content."""

import codecs
import contextlib
import time
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.clock import refuse_repeated_hour
from ocp_stream._columns.sample import Sample
from ocp_stream._errors import StreamError
from ocp_stream._files.delimited import Delimited
from ocp_stream._files.lines import Chunk, Lines
from ocp_stream._files.message_lines import MessageLines, has_message_lines, open_messages
from ocp_stream._files.raw import CHUNK_BYTES, RawFile
from ocp_stream._files.table import Table
from ocp_stream._files.typed_tables import Frame, TypedTable
from ocp_stream.records._assemble import NOT_TEXT
from ocp_stream.records._batch import REJECTED, Batch, Origin
from ocp_stream.records._fields import Layout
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
_WORKBOOK, _PARQUET = "a workbook", "Parquet"
_TYPED = {b"PK\x03\x04": _WORKBOOK, b"PAR1": _PARQUET}


def open_files(
    paths: Sequence[str | Frame], chooser: Chooser, last: bool = True
) -> list["FileReader"]:
    """The files of one run. Unless they are its `last` inputs, a flag may be meant for a topic."""
    readers = [FileReader(path, chooser) for path in paths]
    refuse_unused_file_flags(chooser.layout, readers)
    chooser.reconcile([reader.choice for reader in readers], last)
    for reader in readers:
        reader.begin()
    return readers


def refuse_unused_file_flags(layout: Layout, readers: Sequence["FileReader"]) -> None:
    if layout.sheet and not any(reader.format == _WORKBOOK for reader in readers):
        raise StreamError("--sheet would have no effect, since no input is a workbook")
    transcodes = codecs.lookup(layout.encoding or "utf-8").name != "utf-8"
    if transcodes and not any(reader.is_text for reader in readers):
        raise StreamError("--encoding would have no effect, since no input is a text file")


def open_file(path: str, layout: Layout) -> "FileReader":
    return open_files([path], Chooser(layout))[0]


class FileReader:
    """Reads batches. `sample` is the first one, from which the file's conventions were judged."""

    def __init__(self, path: str | Frame, chooser: Chooser) -> None:
        raw: Any = path if isinstance(path, Frame) else RawFile(path)
        self.raw: RawFile = raw
        #: The last line that was handed out. Setting it skips what a former run has read.
        self.line = 0
        self._chooser, self._origin = chooser, Origin({"file": self.raw.name}, "line")
        self._lines: Lines | None = None
        self._source: Lines | Delimited | TypedTable | Frame
        self._records: MessageLines | Table
        if isinstance(path, Frame):
            self._open_table(path, "a frame")
        elif path != "-" and (kind := _TYPED.get(self.raw.peek(4))):
            self.raw.skip_to(self.raw.size or 0)
            self._open_table(TypedTable(path, chooser.layout, kind == _PARQUET), kind)
        else:
            self._open_text()
        self.is_text, self.choice = self._lines is not None, self._records.choice
        #: Its rows then come kind by kind more often than in the order of their arrival.
        self.is_long = self._records.long_form is not None

    def _open_text(self) -> None:
        name, layout = self.raw.name, self._chooser.layout
        self._source = self._lines = lines = Lines(self.raw, layout.encoding)
        sample = _sample_of(lines)
        _refuse_other_formats(name, sample.lines)
        if not lines.is_array and not has_message_lines(name, sample.lines, self.raw.path == "-"):
            self._open_table(Delimited(lines, sample, layout), "delimited text")
            return
        origin = self._origin._replace(counted_in="record" if lines.is_array else "line")
        self._records = open_messages(lines, sample, origin, self._chooser)
        described = Parser().describe(sample.lines[:_DESCRIBED_LINES])
        self.format = (
            f"{described}, {'in an array' if lines.is_array else 'a message on each line'}"
        )

    def _open_table(self, source: Delimited | TypedTable | Frame, kind: str) -> None:
        if not any(source.header):
            raise StreamError(f"{self.raw.name} has no header that can be read")
        self._source, self.format = source, kind
        first = source.read(None)
        sample = Sample(self.raw.name, source.header, first.cells, self._chooser.layout)
        self._records = Table(source, first, sample, self._origin, self._chooser)

    def call_it(self, name: str) -> None:
        """Have the positions of all its records give another name for the file."""
        self._origin.place["file"] = name

    def begin(self) -> None:
        self._chooser.check_rows(self.choice)
        self.sample = self._records.begin()
        self._has_times = self._chooser.check_times(self.choice, self.sample)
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
        else:
            batch = self._records.read(timeout, after=self.line)
            if not self._has_times and "ts" in self.choice:
                self._has_times = self._chooser.check_times(self.choice, batch)
            refuse_repeated_hour(self.choice, batch)
        self._require_text(batch)
        if len(batch):
            self.line = int(batch.values["number"][-1])
        return batch

    def _require_text(self, batch: Batch) -> None:
        """Stop at a row of a table that its encoding does not fit, since others would follow.

        On a pipe, or with an encoding that was given, that only costs the row.
        """
        is_file = isinstance(self._source, Delimited) and self.raw.size is not None
        rejected = np.flatnonzero(batch.values["status"] == REJECTED).tolist()
        for index in rejected if is_file and not self._chooser.layout.encoding else ():
            if (reason := batch.payloads[index].reason).endswith(NOT_TEXT):
                line = batch.values["number"][index]
                raise StreamError(
                    f"{self.raw.name}, line {line}: {reason}. With --encoding utf-8, only such "
                    "rows are rejected"
                )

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
