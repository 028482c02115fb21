"""Delimited text: find the separator and the header, then cut lines into cells."""

import collections
import csv
import itertools
import logging
import re
from typing import NamedTuple

from ocp_stream._errors import StreamError
from ocp_stream._files.encodings import is_windows_1252
from ocp_stream._files.header import HEADER_SEARCH_ROWS, header_rank
from ocp_stream._files.lines import Chunk, Lines
from ocp_stream.records._fields import Layout
from ocp_stream.records._limits import MAX_RECORD_BYTES
from ocp_stream.records._rows import Row, Rows

_log = logging.getLogger("ocp_stream")
_SEPARATORS = ",;\t|"
_SPACES = "spaces"
# The space between a date and its time of day does not end a cell.
_SPACED_CELL = re.compile(r'"((?:[^"]|"")*)"(?!\S)|(\d+[-/.]\d+[-/.]\d+ \d\d?:\d\d\S*|\S+)')
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*', re.IGNORECASE)
_LONGEST_CELL_LINES, _LONGEST_HEADER = 50, 100_000
_TOO_LONG = f"the row is longer than {MAX_RECORD_BYTES:,} bytes"


class _Header(NamedTuple):
    cells: list[str]
    separator: str
    end: int  # The number of lines before the first row of data.


class Delimited:
    """The rows of a table in text. `sample` has the lines that were read to tell its format."""

    def __init__(self, lines: Lines, sample: Chunk, layout: Layout) -> None:
        self._lines = lines
        # Unknown while all is ASCII. `Lines` has undone an encoding that was given.
        self._encoding = "utf_8" if layout.encoding else None
        top = self._decoded(Chunk(sample.first, sample.lines[:HEADER_SEARCH_ROWS]))
        self.header, self._separator, start = _find_header(top, layout)
        self.continental = self._separator == ";"
        # Lines that are read but not cut yet: the sample, or a row whose quote is still open.
        self._held = Chunk(sample.first + start, sample.lines[start:])
        self._sampling = True

    @property
    def ended(self) -> bool:
        return self._lines.ended and not self._held.lines

    def read(self, timeout: float | None) -> Rows:
        first, raw = self._held
        if not self._sampling and not self._lines.ended:
            raw = raw + self._lines.read(timeout).lines
        self._sampling, self._held = False, Chunk(first + len(raw), [])
        if not any(raw):
            return Rows.of([])
        texts = self._decoded(Chunk(first, raw))
        if self._separator == _SPACES:
            return Rows.of(map(self._spaced_row, itertools.count(first), texts))
        if max(map(len, raw), default=0) <= MAX_RECORD_BYTES:
            try:
                cells = list(_reader(texts, self._separator))
            except csv.Error:
                cells = []
            if len(cells) == len(texts):
                return Rows(range(first, first + len(texts)), cells, texts, [None] * len(texts))
        return self._cut_carefully(Chunk(first, raw), texts)

    def _spaced_row(self, number: int, text: str) -> Row:
        """Spaces cannot show which cell is empty, so a row needs every one."""
        if len(text) > MAX_RECORD_BYTES:
            return Row(number, [], text, _TOO_LONG)
        cells, width = _spaced_cells(text), len(self.header)
        if text.lstrip().startswith("#") or not text.strip("-=+ \t"):
            return Row(number, [], text)
        if len(cells) != width:
            return Row(
                number, [], text, f"the row has {len(cells)} cells, but the header has {width}"
            )
        return Row(number, cells, text)

    def _cut_carefully(self, chunk: Chunk, texts: list[str]) -> Rows:
        """Row by row, so that one stray quote costs one line and not the rest of the file."""
        rows, at = [], 0
        while at < len(texts):
            number, text, used = chunk.first + at, texts[at], 1
            if len(chunk.lines[at]) > MAX_RECORD_BYTES:
                rows.append(Row(number, [], text, _TOO_LONG))
            elif '"' not in text:
                rows.append(Row(number, text.split(self._separator), text))
            else:
                window = texts[at : at + _LONGEST_CELL_LINES]
                cells, used = _one_row(window, self._separator)
                if used == len(window) < _LONGEST_CELL_LINES and not (cells or self._lines.ended):
                    self._held = Chunk(number, chunk.lines[at:])
                    break
                if cells and (used == 1 or len(cells) == len(self.header)):
                    rows.append(Row(number, cells, "\n".join(window[:used])))
                else:
                    rows.append(Row(number, [], text, "the row has an unmatched quote"))
                    used = 1
            at += used
        return Rows.of(rows)

    def _decoded(self, chunk: Chunk) -> list[str]:
        """Bytes that the encoding lacks become surrogates, which no field accepts."""
        data, name = b"\n".join(chunk.lines), self._lines.raw.name
        if self._encoding is None and not data.isascii():
            telling = next(itertools.filterfalse(bytes.isascii, chunk.lines))
            self._encoding = "cp1252" if is_windows_1252(telling) else "utf_8"
            if self._encoding == "cp1252":
                _log.warning("%s is read as Windows-1252; --encoding names another code page", name)
        if self._encoding == "cp1252" and _has_utf_8(data):
            number = chunk.first + [*map(_has_utf_8, chunk.lines)].index(True)
            raise StreamError(
                f"{name}, line {number}: this looks like UTF-8, but other text in the file is not; "
                "pass --encoding, such as utf-8 or cp1252, or save the file in one encoding"
            )
        return data.decode(self._encoding or "ascii", "surrogateescape").split("\n")


def _has_utf_8(data: bytes) -> bool:
    """Whether some bytes beyond ASCII form a character of UTF-8, as is rare by chance."""
    return not data.decode(errors="ignore").isascii()


def _find_header(top: list[str], layout: Layout) -> _Header:
    """The first lines' likeliest header, under any separator."""
    declared = _DECLARED.fullmatch(top[0])
    ranked = []
    for place in range(bool(declared), len(top)):
        for separator in declared[1] if declared else _SEPARATORS:
            cells, used = _one_row(top[place:], separator)
            if cells and len(top[place]) < _LONGEST_HEADER:
                header = _Header(cells, separator, place + used)
                ranked.append((header_rank(cells, place, layout), header))
    rank, best = max(ranked, key=lambda pair: pair[0], default=(None, _Header([], ",", 0)))
    # Names and titles have spaces too, so spaces separate only where nothing else does.
    if declared or (best.cells[1:] and any(best.separator in text for text in top[best.end :])):
        return best
    spaced = _spaced_header(top, layout)
    if spaced and (not rank or header_rank(spaced.cells, 0, layout) > rank._replace(earliness=0)):
        return spaced
    return best


def _spaced_cells(text: str) -> list[str]:
    return [bare or quoted.replace('""', '"') for quoted, bare in _SPACED_CELL.findall(text)]


def _spaced_header(top: list[str], layout: Layout) -> _Header | None:
    """The header of a table that is cut by spaces, and where its rows start."""
    rows = [_spaced_cells(text[:_LONGEST_HEADER].lstrip("# ")) for text in top]
    usual = collections.Counter(len(row) for row in rows[1:] if row).most_common(1)
    count = usual[0][0] if usual else 0
    fitting = [i for i, row in enumerate(rows[:-1]) if len(row) > 1 and count - len(row) in (0, 1)]
    at = max(fitting, key=lambda i: header_rank(rows[i], i, layout).fields, default=None)
    if at is None or not any(re.search(r"[^\W\d]", cell) for cell in rows[at]):
        return None
    if len(rows[at]) < count:  # R and pandas write no name above their row numbers.
        numbered = all(row[0].isdecimal() for row in rows[at + 1 :] if len(row) == count)
        return _Header(["", *rows[at]], _SPACES, at + 1) if numbered else None
    return _Header(rows[at], _SPACES, at + 1)


def _reader(texts: list[str], separator: str) -> "csv.Reader":  # type: ignore[name-defined]
    return csv.reader(texts, delimiter=separator, strict=True, skipinitialspace=separator != " ")


def _one_row(texts: list[str], separator: str) -> tuple[list[str] | None, int]:
    """The row that begins at the first line, or None, and how many lines were looked at."""
    # Padding after a closing quote is not valid CSV, but its meaning is plain.
    padding = re.compile(f'" +(?={re.escape(separator)}|$)')
    lines = (padding.sub('"', text) + "\n" for text in itertools.islice(texts, _LONGEST_CELL_LINES))
    reader = _reader(lines, separator)  # type: ignore[arg-type]
    try:
        return next(reader, None), reader.line_num
    except csv.Error:
        return None, reader.line_num
