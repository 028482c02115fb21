"""From a file or a pipe to lines of UTF-8."""

import codecs
import contextlib
import gzip
import itertools
import json
import queue
import re
import threading
import zlib
from collections.abc import Iterator
from types import SimpleNamespace
from typing import Any, NamedTuple

import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._files.encodings import MARKED, wide_encoding
from ocp_stream._files.raw import CHUNK_BYTES, RawFile, refuse_bomb
from ocp_stream.records._limits import MAX_RECORD_BYTES

_HOPELESS_LINE_BYTES, _LARGEST_ARRAY_BYTES = 64 << 20, 256 << 20
_CHUNK_ELEMENTS = 10_000
_GZIP = b"\x1f\x8b"
_ARRAY_START = re.compile(rb"\s*\[\s*(\{|\Z|\]\s*\Z)")
_SPACE = re.compile(r"\s*")
# Unlike msgspec, it gets past a NaN, which should cost only its record. Numbers stay as written.
_JSON = json.JSONDecoder(parse_float=msgspec.Raw, parse_constant=msgspec.Raw, strict=False)
#: Some lines, and whether they are the last.
_Piece = tuple[list[bytes], bool]


class Chunk(NamedTuple):
    first: int  # The number of its first line, counted from 1.
    lines: list[bytes]


class Lines:
    """Undoes gzip, UTF-16 and any kind of line ending."""

    def __init__(self, raw: RawFile, encoding: str | None) -> None:
        self.raw, self.ended = raw, False
        #: The number of the last line, if a plain file ended without a line ending.
        self.open_line: int | None = None
        #: Whether the file is a JSON array, whose elements then stand in for lines.
        self.is_array = False
        self._encoding, self._is_packed = encoding, False
        self._lines_cut = self._lines_given = 0
        self._pieces = self._read_pieces()
        self._arrivals: _Arrivals | None = None

    def read(self, timeout: float | None) -> Chunk:
        """The whole lines that came within the timeout. An overlong line is cut, but stays so."""
        lines: list[bytes] = []
        if not self.ended:
            lines, self.ended = self._next_piece(timeout)
        self._lines_given += len(lines)
        return Chunk(self._lines_given - len(lines) + 1, lines)

    def _next_piece(self, timeout: float | None) -> _Piece:
        """Take from a pipe only what is handed on, so that a run that is stopped loses nothing."""
        raw = self.raw
        if raw.size is None and not self._arrivals:
            if not raw.has_more_within(timeout):
                return [], False
            if not raw.bytes_read and raw.ahead().startswith(_GZIP):
                self._arrivals = _Arrivals(self._pieces)
        return self._arrivals.next(timeout) if self._arrivals else next(self._pieces)

    def _read_pieces(self) -> Iterator[_Piece]:
        self._is_packed = self.raw.ahead().startswith(_GZIP)
        blocks = self._unpacked() if self._is_packed else iter(self.raw.read, b"")
        blocks = self._as_utf_8(blocks)
        first = next(blocks, b"").removeprefix(codecs.BOM_UTF8)
        self.is_array = bool(_ARRAY_START.match(first))
        cut = self._elements if self.is_array else self._lines
        yield from cut(itertools.chain([first], blocks))

    def _unpacked(self) -> Iterator[bytes]:
        source: Any = self.raw if self.raw.size else SimpleNamespace(read=self._within_member)
        file, name, size = gzip.GzipFile(fileobj=source, mode="rb"), self.raw.name, 0
        try:
            # Batches then end where those of the unpacked file would, and give the same bytes.
            while block := file.read1(CHUNK_BYTES - size % CHUNK_BYTES):
                size += len(block)
                refuse_bomb(name, self.raw.bytes_read, size)
                yield block
        except EOFError:
            raise StreamError(f"{name} is cut off after line {self._lines_cut}") from None
        except (gzip.BadGzipFile, zlib.error) as error:
            raise StreamError(f"{name} is damaged after line {self._lines_cut}: {error}") from None

    def _within_member(self, most: int) -> bytes:
        """Read a pipe up to the next member, since gzip waits for more before it uses a rest."""
        start = self.raw.ahead().find(_GZIP, 1, most + 1)
        return self.raw.read(start if start > 0 else most)

    def _as_utf_8(self, blocks: Iterator[bytes]) -> Iterator[bytes]:
        """Transcode UTF-16, UTF-32 or the given encoding. A file's own mark overrules the flag."""
        first = next(blocks, b"")
        blocks, found = itertools.chain([first], blocks), wide_encoding(first)
        given = self._encoding and codecs.lookup(self._encoding).name
        is_overruled = found in MARKED or (found and given == "utf-16")  # That names no byte order.
        encoding = (found if is_overruled else self._encoding or found) or "utf-8"
        if codecs.lookup(encoding).name == "utf-8" or first.startswith(codecs.BOM_UTF8):
            yield from blocks
            return
        try:
            for text in codecs.iterdecode(blocks, encoding, "replace"):
                yield text.encode(errors="replace")
        except UnicodeError as error:
            raise StreamError(
                f"{self.raw.name} is not in {encoding} (--encoding): {error}"
            ) from None

    def _lines(self, blocks: Iterator[bytes]) -> Iterator[_Piece]:
        lines: list[bytes] = []
        rest, size, unended = b"", 0, 0
        for block in blocks:
            data = rest + block
            # A carriage return at the very end may be half of a line ending.
            end = data.rfind(b"\n") + 1 or data.rfind(b"\r", 0, -1) + 1
            whole, rest = data[:end].splitlines(), data[end:]
            lines += whole
            self._lines_cut += len(whole)
            size, unended = size + len(block), len(rest) if whole else unended + len(block)
            if unended > _HOPELESS_LINE_BYTES:
                raise StreamError(
                    f"{self.raw.name}, line {self._lines_cut + 1}: no line end in "
                    f"{_HOPELESS_LINE_BYTES >> 20} MB; the limit is {MAX_RECORD_BYTES:,} bytes"
                )
            if len(rest) > MAX_RECORD_BYTES + 2:
                rest = rest[: MAX_RECORD_BYTES + 1] + rest[-1:]
            if size >= CHUNK_BYTES or self.raw.size is None:
                yield lines, False
                lines, size = [], 0
        last = rest.splitlines()
        if last and not self._is_packed and not rest.endswith(b"\r"):
            self.open_line = self._lines_cut + len(last)
        yield lines + last, True

    def _elements(self, blocks: Iterator[bytes]) -> Iterator[_Piece]:
        """An array is decoded whole. Several in a row are read as one, and a pipe's as they end."""
        held = bytearray()
        for block in blocks:
            held += block
            if len(held) > _LARGEST_ARRAY_BYTES:
                raise StreamError(
                    f"{self.raw.name} is a JSON array of more than {_LARGEST_ARRAY_BYTES >> 20} "
                    "MB; write one object a line, as jq -c '.[]' does"
                )
            if self.raw.size is None:
                whole = []
                with contextlib.suppress(StreamError):  # The bracket may close an inner list.
                    if block.rstrip().endswith(b"]"):
                        whole, held = self._elements_of(held), bytearray()
                yield whole, False
        elements = self._elements_of(held)
        for start in range(0, len(elements) or 1, _CHUNK_ELEMENTS):
            end = start + _CHUNK_ELEMENTS
            yield elements[start:end], end >= len(elements)

    def _elements_of(self, arrays: bytearray) -> list[bytes]:
        elements: list[bytes] = []
        try:
            text, end = arrays.decode(), 0
            while (start := _SPACE.match(text, end).end()) < len(text):  # type: ignore[union-attr]
                array, end = _JSON.raw_decode(text, start)
                elements += map(msgspec.json.encode, array if type(array) is list else [array])
        except UnicodeDecodeError as error:
            problem = f"is not UTF-8 at byte {error.start}; --encoding names its code page"
            raise StreamError(f"{self.raw.name} {problem}") from None
        except (ValueError, RecursionError) as error:
            problem = f"is a JSON array that is cut off or damaged: {error}"
            raise StreamError(f"{self.raw.name} {problem}") from None
        return elements


class _Arrivals:
    """Reads a pipe in a thread, since gzip cannot wait with a timeout."""

    def __init__(self, pieces: Iterator[_Piece]) -> None:
        self._queue: queue.Queue[_Piece | Exception] = queue.Queue(1)
        threading.Thread(target=self._fill, args=[pieces], daemon=True).start()

    def next(self, timeout: float | None) -> _Piece:
        try:
            piece = self._queue.get(timeout=timeout)
        except queue.Empty:
            return [], False
        if isinstance(piece, Exception):
            raise piece
        return piece

    def _fill(self, pieces: Iterator[_Piece]) -> None:
        try:
            for piece in pieces:
                self._queue.put(piece)
        except Exception as error:
            self._queue.put(error)
