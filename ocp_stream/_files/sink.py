"""File output that, with recovery, ends up exactly as in an unbroken run."""

import contextlib
import csv
import errno
import gzip
import logging
import os
import stat
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import crc32c
import msgspec

from ocp_stream._errors import StreamError
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.records._encode import (
    csv_header,
    csv_rows,
    first_columns,
    format_of,
    json_lines,
    records_in,
)
from ocp_stream.records._outputs import IntervalRecord, columns_of, quantile_column

_log = logging.getLogger("ocp_stream")
_TAIL_BYTES = 4096
#: How far an output was written: its `path`, its `length`, and a `crc32c` by which it is known.
Place = dict[str, Any]


class FileOutput:
    """Where a file is and how it is written. With `fields`, even an empty CSV has its header."""

    #: Whether it keeps the records that it got before a crash.
    can_resume = True

    def __init__(
        self,
        path: str,
        overwrite: bool,
        format: str = "jsonl",
        fields: Sequence[str] | None = None,
        mode: int = 0o666,
    ) -> None:
        self.path, self._overwrite, self._fields, self.mode = path, overwrite, fields, mode
        self.zipped, self._csv = path.lower().endswith(".gz"), format_of(path, format) == "csv"
        #: False for standard output, a pipe or a device, where nothing can be taken back.
        self.is_file = path != "-" and (os.path.isfile(path) or not os.path.exists(path))

    @property
    def header(self) -> bytes:
        return csv_header(self._fields) if self._csv and self._fields else b""

    def is_at(self, path: str) -> bool:
        return self.is_file and os.path.realpath(path) == os.path.realpath(self.path)

    def holds(self, place: Place, and_no_more: bool = False) -> bool:
        """Whether the file begins with what had been written up to a place."""
        length, size = place["length"], self._size()
        if self.is_empty(None, place) and not self.is_at(place["path"]):
            and_no_more = True  # Any file of this kind begins with its header.
        fits = length == size if and_no_more else length <= size
        return bool(length and fits) and _tail_checksum(self.path, length) == place["crc32c"]

    def is_empty(self, start: Place | None, end: Place) -> bool:
        """Whether there is no record between two places."""
        return end["length"] <= (start["length"] if start else len(self.packed(self.header)))

    def place_to_keep(self, stored: Place | None, claimed: bool = False) -> Place | None:
        """Where to go on writing, if not anew. Changes nothing, and refuses a file not ours."""
        path = self.path
        if not self.is_file:
            if os.path.isdir(path):
                raise StreamError(f"cannot write {path}: it is a folder")
            return None
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise StreamError(f"cannot write {path}: there is no such folder")
        if not os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK):
            raise StreamError(f"cannot write {path}: {os.strerror(errno.EACCES)}")
        if stored and self.holds(stored):
            self._require_same_quantiles()
            return stored
        if self._overwrite or not self._size() or self._has_only_header():
            return None
        same_path = stored is not None and self.is_at(stored["path"])
        if stored and same_path and stored["length"]:
            raise StreamError(
                f"{path} was changed since the stored state wrote to it; move it away, or pass "
                "--overwrite"
            )
        if not (same_path or claimed):
            raise StreamError(f"{path} exists already; pass --overwrite to replace it")
        return None

    def open(self, place: Place | None) -> "FileWriter":
        """Cut the file back to a place that it holds, or begin it anew."""
        return FileWriter(self, place["length"] if place else 0)

    def packed(self, data: bytes) -> bytes:
        # Each write is a whole gzip member, so the file can be cut after any of them.
        return gzip.compress(data, compresslevel=3, mtime=0) if data and self.zipped else data

    def _size(self) -> int:
        return os.path.getsize(self.path) if self.is_file and os.path.exists(self.path) else 0

    def _require_same_quantiles(self) -> None:
        """Rows are added under the header that a CSV file has."""
        if self._csv and self._fields:
            was, now = (
                [name for name in names if name.startswith((quantile_column(""), "p_value"))]
                for names in (self._header_names(), self._fields)
            )
            if was != now:
                what = "other quantiles"
                if ("p_value" in was) != ("p_value" in now):
                    what = f"a run {'with' if 'p_value' in was else 'without'} p-values"
                raise StreamError(
                    f"{self.path} has columns for {what}; move it, or name another file"
                )

    def _header_names(self) -> list[str]:
        with self._opened() as file:
            return next(csv.reader([file.readline(_TAIL_BYTES).decode(errors="replace").strip()]))

    def _has_only_header(self) -> bool:
        """Then nothing can be lost, whoever has written it."""
        with contextlib.suppress(OSError, EOFError, zlib.error), self._opened() as file:
            return bool(self.header) and file.read(len(self.header) + 1) == self.header
        return False

    def _opened(self) -> Any:
        return gzip.open(self.path) if self.zipped else open(self.path, "rb")

    def other_width(self) -> int | None:
        """How many columns the file has, if it was begun with others than are now written."""
        if not self._csv:
            return None
        names = self._header_names()
        self._fields = fields = self._fields or names
        if lacking := fields[len(names) :]:
            _log.warning(
                "%s has no column%s for %s; move it away to get %s",
                *(self.path, "s" * (len(lacking) > 1), " and ".join(lacking)),
                "them" if lacking[1:] else "that",
            )
        return len(names) if len(names) != len(fields) else None

    def encode(self, value: Any) -> bytes:
        if isinstance(value, bytes):
            return value
        records = records_in(value)
        if not self._csv:
            return json_lines(records)
        self._fields = self._fields or _fields_of(next(iter(records)))
        return csv_rows(records, self._fields)


class FileWriter:
    def __init__(self, output: FileOutput, length: int) -> None:
        self._output, self.length = output, length
        with reporting(output.path):
            if output.path == "-":
                self._file = os.dup(1)
            else:
                flags = os.O_WRONLY | os.O_CREAT | os.O_APPEND
                self._file = os.open(output.path, flags, output.mode)
            self._resumable = output.path != "-" and stat.S_ISREG(os.fstat(self._file).st_mode)
            if self._resumable:
                os.ftruncate(self._file, length)
            self._columns = output.other_width() if self._resumable and length else None
        self._write(b"")

    def write_batch(self, values: list[Any]) -> None:
        data = b"".join(map(self._output.encode, values))
        self._write(first_columns(data, self._columns) if self._columns else data)

    def place(self) -> Place | None:
        """How far it has written, if that is to a file."""
        if not self._resumable:
            return None
        path = self._output.path
        with reporting(path):
            checksum = _tail_checksum(path, self.length) if os.path.exists(path) else 0
        return {"path": os.path.normpath(path), "length": self.length, "crc32c": checksum}

    def snapshot(self) -> Any:
        if self._resumable:
            with reporting(self._output.path):
                os.fsync(self._file)
        return (place := self.place()) and encode_snapshot(place)

    def close(self) -> None:
        os.close(self._file)

    def publish(self) -> None:
        """Make the records readable, once it is closed. In text, they are so at once."""

    def discard(self) -> None:
        """Drop the records that are not yet readable."""

    def _write(self, data: bytes) -> None:
        rest = memoryview(self._output.packed(data if self.length else self._output.header + data))
        self.length += len(rest)
        with reporting(self._output.path):
            while rest:
                rest = rest[os.write(self._file, rest) :]


@contextlib.contextmanager
def reporting(path: str) -> Iterator[None]:
    """Turn a failure to write an output into one line."""
    try:
        yield
    except OSError as error:
        closed = isinstance(error, BrokenPipeError)
        cause = "its reader closed the pipe" if closed else error.strerror or str(error)
        name = "standard output" if path == "-" else path
        raise StreamError(f"cannot write {name}: {cause}") from None


def _fields_of(record: Any) -> Sequence[str]:
    if hasattr(record, "__struct_fields__"):
        quantiles = getattr(record, "quantiles", None) or ()
        has_id = getattr(record, "id", None) is not None
        has_p_value = getattr(record, "p_value", msgspec.UNSET) is not msgspec.UNSET
        groups = getattr(record, "groups", None) or ()
        return columns_of(type(record), has_id, quantiles, has_p_value, groups)
    quantiles, groups = record.get("quantiles", {}), record.get("groups", {})
    optional = {"horizon", "id", "quantiles", "p_value", "groups"}
    is_interval = {*record, *optional} == set(IntervalRecord.__struct_fields__)
    if is_interval and isinstance(quantiles, dict) and isinstance(groups, dict):
        return columns_of(IntervalRecord, "id" in record, quantiles, "p_value" in record, groups)
    return list(record)


def _tail_checksum(path: str, length: int) -> int:
    with open(path, "rb") as file:
        start = file.seek(max(0, length - _TAIL_BYTES))
        return crc32c.crc32c(file.read(length - start))
