"""File output that, with recovery, ends up exactly as in an unbroken run."""

import contextlib
import errno
import gzip
import logging
import os
import stat
import zlib
from collections.abc import Iterator, Sequence
from typing import Any

import crc32c

from ocp_stream._errors import StreamError
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.records._encode import chunks_of, csv_rows, first_columns, is_csv, json_lines
from ocp_stream.records._outputs import IntervalRecord, columns_of, quantile_column

_log = logging.getLogger("ocp_stream")
_TAIL_BYTES = 4096


class FileOutput:
    """Where a file is and how it is written. With `fields`, even an empty CSV has its header."""

    def __init__(
        self,
        path: str,
        overwrite: bool,
        prefers_csv: bool = False,
        fields: Sequence[str] | None = None,
        mode: int = 0o666,
    ) -> None:
        self.path, self._overwrite, self._fields, self.mode = path, overwrite, fields, mode
        self.zipped, self._csv = path.lower().endswith(".gz"), is_csv(path, prefers_csv)

    @property
    def header(self) -> bytes:
        return f"{','.join(self._fields)}\n".encode() if self._csv and self._fields else b""

    def length_to_keep(self, stored: dict[str, Any] | None, claimed: bool = False) -> int:
        """Where to go on writing. Changes nothing, and refuses a file that is not ours."""
        path = self.path
        if path == "-" or (os.path.exists(path) and not os.path.isfile(path)):
            if os.path.isdir(path):
                raise StreamError(f"cannot write {path}: it is a folder")
            return 0
        if not os.path.isdir(os.path.dirname(path) or "."):
            raise StreamError(f"cannot write {path}: there is no such folder")
        if not os.access(path if os.path.exists(path) else os.path.dirname(path) or ".", os.W_OK):
            raise StreamError(f"cannot write {path}: {os.strerror(errno.EACCES)}")
        size = os.path.getsize(path) if os.path.exists(path) else 0
        length = stored["length"] if stored else 0
        same_path = stored is not None and stored["path"] == os.path.normpath(path)
        if stored and 0 < length <= size and _tail_checksum(path, length) == stored["crc32c"]:
            self._require_same_quantiles()
            return length
        if size and same_path and length and not self._overwrite:
            raise StreamError(
                f"{path} was changed since the stored state wrote to it; move it away, or pass "
                "--overwrite"
            )
        if size and not (self._overwrite or same_path or claimed or self._has_only_header()):
            raise StreamError(f"{path} exists already; pass --overwrite to replace it")
        return 0

    def _require_same_quantiles(self) -> None:
        """Rows are added under the header that a CSV file has."""
        if self._csv and self._fields:
            was, now = (
                [name for name in names if name.startswith(quantile_column(""))]
                for names in (self._header_names(), self._fields)
            )
            if was != now:
                raise StreamError(
                    f"{self.path} has columns for other quantiles; move it, or name another file"
                )

    def _header_names(self) -> list[str]:
        with self._opened() as file:
            return file.readline(_TAIL_BYTES).decode(errors="replace").strip().split(",")

    def _has_only_header(self) -> bool:
        """Then it may be our own under another spelling of its path, and nothing can be lost."""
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
        return b"".join(map(self._encode_chunk, chunks_of(value)))

    def _encode_chunk(self, records: Sequence[Any]) -> bytes:
        if not self._csv:
            return json_lines(records)
        self._fields = self._fields or _fields_of(records[0])
        return csv_rows(records, self._fields)


class FileWriter:
    def __init__(self, output: FileOutput, length: int) -> None:
        self._output, self.length = output, length
        with self._reporting():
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

    def snapshot(self) -> Any:
        if not self._resumable:
            return None
        path = self._output.path
        with self._reporting():
            os.fsync(self._file)
            checksum = _tail_checksum(path, self.length) if os.path.exists(path) else 0
        return encode_snapshot(
            {"path": os.path.normpath(path), "length": self.length, "crc32c": checksum}
        )

    def close(self) -> None:
        os.close(self._file)

    def _write(self, data: bytes) -> None:
        if not self.length:
            data = self._output.header + data
        if data and self._output.zipped:
            # Each write is a whole gzip member, so the file can be cut after any of them.
            data = gzip.compress(data, compresslevel=3, mtime=0)
        self.length += len(data)
        rest = memoryview(data)
        with self._reporting():
            while rest:
                rest = rest[os.write(self._file, rest) :]

    @contextlib.contextmanager
    def _reporting(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            name = "standard output" if self._output.path == "-" else self._output.path
            closed = isinstance(error, BrokenPipeError)
            cause = "its reader closed the pipe" if closed else error.strerror
            raise StreamError(f"cannot write {name}: {cause}") from None


def _fields_of(record: Any) -> Sequence[str]:
    if hasattr(record, "__struct_fields__"):
        quantiles = getattr(record, "quantiles", None) or ()
        return columns_of(type(record), getattr(record, "id", None) is not None, quantiles)
    quantiles = record.get("quantiles", {})
    is_interval = {*record, "horizon", "id", "quantiles"} == set(IntervalRecord.__struct_fields__)
    if is_interval and isinstance(quantiles, dict):
        return columns_of(IntervalRecord, "id" in record, quantiles)
    return list(record)


def _tail_checksum(path: str, length: int) -> int:
    with open(path, "rb") as file:
        start = file.seek(max(0, length - _TAIL_BYTES))
        return crc32c.crc32c(file.read(length - start))
