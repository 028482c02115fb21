"""A file with one message a line, such as JSON Lines, or a JSON array of them."""

import re

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.first_messages import FirstMessages
from ocp_stream._columns.renames import renames
from ocp_stream._columns.sample import Sample
from ocp_stream._decoding.decoder import Decoder
from ocp_stream._errors import StreamError
from ocp_stream._files.lines import Chunk, Lines
from ocp_stream._files.long_forms import long_form_of
from ocp_stream._files.table import Table
from ocp_stream._jit import Array
from ocp_stream.records import formats
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._rows import Rows
from ocp_stream.records._unpack import Parser

_JSON_NAME = re.compile(r".*\.(jsonl|ndjson|json)(\.gz)?", re.IGNORECASE)
_TWICE_ENCODED = re.compile(rb'"\[?\{\s*\\".*\}\]?"')
_TELLING_LINES = 200


def has_message_lines(name: str, lines: list[bytes], piped: bool) -> bool:
    top = [line.strip() for line in lines[:_TELLING_LINES] if line.strip()]
    prefixes = tuple(kind.prefix for kind in formats.FORMATS if kind.prefix)
    if top and (top[0].startswith(prefixes) or _TWICE_ENCODED.fullmatch(top[0])):
        return True
    objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in top)
    if top and (top[0] == b"[" or (not objects and (top[0] == b"{" or top[0].startswith(b"[[")))):
        raise StreamError(
            f"{name} is one JSON document; it must be an array of objects, or one object a line"
        )
    if not top or objects > len(top) / 2 or top[0].startswith(b"{"):
        return True
    if _JSON_NAME.fullmatch(name):
        return bool(objects) or not re.search(rb"^[^\[\]{}]*\w\W?[,;\t]\s*\W?\w", top[0])
    return bool(objects) and piped


def open_messages(
    lines: Lines, chunk: Chunk, origin: Origin, chooser: Chooser
) -> "MessageLines | Table":
    """Choose the fields of a file from its first lines. In a long form, it is read as a table."""
    values, numbers = _filled(chunk)
    first = FirstMessages(values, numbers.tolist(), chooser.layout, Parser(None, chooser.layout))
    sample = Sample(
        *(origin.place["file"], first.header, first.rows.cells, chooser.layout),
        of_messages=True,
        is_whole=lines.ended and bool(first.header),
        nested=frozenset(first.nested),
    )
    if long_form_of(sample, chooser):
        return Table(_MessageRows(lines, first), first.rows, sample, origin, chooser)
    return MessageLines(lines, chunk, first, chooser.choose(sample), origin)


class MessageLines:
    """It can `begin` once the fields of all inputs are reconciled."""

    long_form = None

    def __init__(
        self, lines: Lines, chunk: Chunk, first: FirstMessages, choice: Choice, origin: Origin
    ) -> None:
        self._lines, self._chunk, self._first, self._origin = lines, chunk, first, origin
        self.choice = choice

    def begin(self) -> Batch:
        """The first records."""
        self._decoder = Decoder(self.choice, self._first, renames(self.choice, by_usual_name=False))
        return self._batch(self._chunk)

    def read(self, timeout: float | None, after: int) -> Batch:
        """The next records, but for those up to a line that was read before."""
        first, lines = self._lines.read(timeout)
        done = max(0, after + 1 - first)
        return self._batch(Chunk(first + done, lines[done:]))

    def _batch(self, chunk: Chunk) -> Batch:
        values, numbers = _filled(chunk)
        return self._decoder.from_messages(values, [self._origin] * len(values), numbers)


class _MessageRows:
    """The messages after the first ones, as rows."""

    continental = False

    def __init__(self, lines: Lines, first: FirstMessages) -> None:
        self._lines, self._first, self.header = lines, first, first.header

    @property
    def ended(self) -> bool:
        return self._lines.ended

    def read(self, timeout: float | None) -> Rows:
        values, numbers = _filled(self._lines.read(timeout))
        return self._first.rows_of(values, numbers.tolist())


def _filled(chunk: Chunk) -> tuple[list[bytes], Array]:
    lines, numbers = chunk.lines, np.arange(len(chunk.lines)) + chunk.first
    if all(map(bytes.strip, lines)):
        return lines, numbers
    filled = np.fromiter(map(bool, map(bytes.strip, lines)), bool, len(lines))
    return list(filter(bytes.strip, lines)), numbers[filled]
