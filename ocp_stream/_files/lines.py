"""From a file or a pipe to lines of UTF-8, in bounded memory."""

import codecs
import os
import select
import stat
import zlib
from typing import Any, NamedTuple

import crc32c

from ocp_stream._errors import StreamError
from ocp_stream._files.json_array import JsonArray, begins_array
from ocp_stream.records._limits import MAX_RECORD_BYTES

CHUNK_BYTES = 1 << 20
HOPELESS_LINE_BYTES = 64 << 20
# Real tables shrink about tenfold in gzip, and a run of one byte a thousandfold.
BOMB_BYTES, BOMB_RATIO = 16 << 20, 400
_GZIP = b"\x1f\x8b"
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


class Chunk(NamedTuple):
    first: int  # The number of its first line, counted from 1.
    lines: list[bytes]


class RawFile:
    """The bytes of a path or of standard input, with a checksum of all that has been read."""

    def __init__(self, path: str) -> None:
        self.path, self.name = path, "standard input" if path == "-" else path
        if "://" in path and not os.path.exists(path):
            raise StreamError(f"cannot read {path}: that is a URL, and only a file will do here")
        try:
            self._file = open(0 if path == "-" else path, "rb", 0, closefd=path != "-")  # noqa: SIM115
        except OSError as error:
            raise StreamError(f"cannot read {self.name}: {error.strerror}") from None
        status = os.fstat(self._file.fileno())
        #: None for a pipe, which has no known end and cannot be read again.
        self.size = status.st_size if stat.S_ISREG(status.st_mode) else None
        self.bytes_read = self.checksum = 0

    def read(self, timeout: float | None, most: int = CHUNK_BYTES) -> bytes | None:
        """Some bytes, none at the end, or None if there were none within the timeout."""
        if self.size is None and not select.select([self._file], [], [], timeout)[0]:
            return None
        try:
            data = self._file.read(most)
        except OSError as error:
            raise StreamError(f"cannot read {self.name}: {error.strerror}") from None
        if data:
            self.bytes_read += len(data)
            self.checksum = crc32c.crc32c(data, self.checksum)
        return data

    def peek(self, size: int, at: int = 0) -> bytes:
        return b"" if self.size is None else os.pread(self._file.fileno(), size, at)

    def skip_to(self, end: int) -> None:
        while self.bytes_read < end and self.read(None, min(CHUNK_BYTES, end - self.bytes_read)):
            pass

    def close(self) -> None:
        self._file.close()


class Lines:
    """Undoes gzip, UTF-16 and any kind of line ending."""

    def __init__(self, raw: RawFile, encoding: str | None) -> None:
        self.raw, self.ended = raw, False
        #: The number of the last line, if a plain file ended without a line ending.
        self.open_line: int | None = None
        #: Set if the file is a JSON array, whose elements then stand in for lines.
        self.array: JsonArray | None = None
        self._encoding = encoding
        self._packed: bytes | None = None  # Unread gzip data; None for a plain file.
        self._unzip: Any = None
        self._unzipped = 0
        self._decoder: codecs.IncrementalDecoder | None = None
        self._started = False
        self._rest, self._dropped, self._next = b"", 0, 1

    def read(self, timeout: float | None) -> Chunk:
        """The whole lines that came within the timeout. An overlong line is cut, but stays so."""
        data = self._read_unzipped(timeout)
        if data is None:
            return Chunk(self._next, [])
        self.ended = not data
        starts = not self._started
        data = self._rest + self._transcoded(data)
        if starts and begins_array(data):
            self.array = JsonArray(self.raw.name)
        if self.array:
            chunk = Chunk(self._next, self.array.elements(data, self.ended))
            self._next += len(chunk.lines)
            return chunk
        # A carriage return at the very end may be half of a line ending.
        cut = len(data) if self.ended else (data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1)
        lines, self._rest = data[:cut].splitlines(), data[cut:]
        chunk = Chunk(self._next, lines)
        self._next += len(lines)
        if self.ended and self._packed is None and data[-1:] not in b"\r\n":
            self.open_line = self._next - 1
        self._dropped = 0 if lines else self._dropped
        if len(self._rest) > MAX_RECORD_BYTES + 2:
            self._dropped += len(self._rest) - MAX_RECORD_BYTES - 2
            self._rest = self._rest[: MAX_RECORD_BYTES + 1] + self._rest[-1:]
            if self._dropped > HOPELESS_LINE_BYTES:
                raise StreamError(
                    f"{self.raw.name}, line {self._next}: no line end in "
                    f"{HOPELESS_LINE_BYTES >> 20} MB; the limit is {MAX_RECORD_BYTES:,} bytes"
                )
        return chunk

    def _read_unzipped(self, timeout: float | None) -> bytes | None:
        if not self._packed:
            data = self.raw.read(timeout)
            if data and self.raw.bytes_read == len(data) and data.startswith(_GZIP):
                self._packed = b""
            if self._packed is None or data is None:
                return data
            if not data:
                if self._unzip is not None:
                    raise StreamError(f"{self.raw.name} is cut off after line {self._next - 1}")
                return data
            self._packed = data
        return self._unzip_more(self._packed) or None

    def _unzip_more(self, packed: bytes) -> bytes:
        self._unzip = self._unzip or zlib.decompressobj(wbits=31)
        try:
            data = self._unzip.decompress(packed, CHUNK_BYTES)
        except zlib.error as error:
            raise StreamError(
                f"{self.raw.name} is damaged after line {self._next - 1}: {error}"
            ) from None
        self._packed = self._unzip.unconsumed_tail
        if self._unzip.eof:
            self._packed, self._unzip = self._unzip.unused_data.lstrip(b"\0"), None
        self._unzipped += len(data)
        used = self.raw.bytes_read - len(self._packed)
        if self._unzipped > max(BOMB_BYTES, BOMB_RATIO * used):
            raise StreamError(
                f"{self.raw.name} unpacks to more than {BOMB_RATIO} times its size, which is the "
                "limit; if it is genuine, unpack it first"
            )
        return data

    def _transcoded(self, data: bytes) -> bytes:
        if not self._started:
            self._started = True
            if data.startswith(codecs.BOM_UTF8):
                return data.removeprefix(codecs.BOM_UTF8)
            encoding = _marked_encoding(data) or self._encoding
            if encoding and codecs.lookup(encoding).name != "utf-8":
                self._decoder = codecs.getincrementaldecoder(encoding)("replace")
        if self._decoder is None:
            return data
        return self._decoder.decode(data, self.ended).encode(errors="replace")


def _marked_encoding(start: bytes) -> str | None:
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    pairs = min(len(start), 200) // 2
    even, odd = start[0 : 2 * pairs : 2].count(0), start[1 : 2 * pairs : 2].count(0)
    if pairs > 2 and max(even, odd) > pairs / 2 and min(even, odd) < pairs / 10:
        return "utf-16-le" if odd > even else "utf-16-be"
    return None
