"""A file with one message a line, such as JSON Lines, or a JSON array of them."""

import re

import numpy as np

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.first_messages import FirstMessages
from ocp_stream._columns.renames import renames
from ocp_stream._columns.sample import Sample
from ocp_stream._errors import StreamError
from ocp_stream._files.lines import Chunk, Lines
from ocp_stream._files.long_forms import choose_in_any_form
from ocp_stream._files.messages import MessageReader
from ocp_stream._jit import Array
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._decode import has_prefix
from ocp_stream.records._unpack import Parser

_JSON_NAME = re.compile(r".*\.(jsonl|ndjson|json)(\.gz)?", re.IGNORECASE)
_TWICE_ENCODED = re.compile(rb'"\[?\{\s*\\".*\}\]?"')
_TELLING_LINES = 200


def has_message_lines(name: str, lines: list[bytes], piped: bool) -> bool:
    top = [line.strip() for line in lines[:_TELLING_LINES] if line.strip()]
    if top and (has_prefix(top[0]) or _TWICE_ENCODED.fullmatch(top[0])):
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


class MessageLines:
    """Making one chooses its fields. It can `begin` once those of all inputs are reconciled."""

    def __init__(self, lines: Lines, first: Chunk, origin: Origin, chooser: Chooser) -> None:
        self._lines, self._origin, self._chooser = lines, origin, chooser
        self._first = values, numbers = _filled(first)
        self._sampled = own = FirstMessages(values, numbers.tolist(), chooser.layout, Parser())
        name, whole, rows = origin.place["file"], lines.ended and bool(own.header), own.rows
        sample = Sample(
            name, own.header, rows.cells, chooser.layout, True, whole, nested=own.nested
        )
        self.choice, self.long_form, self._rows = choose_in_any_form(
            sample, rows, lines.ended, chooser
        )

    def begin(self) -> Batch:
        """The first records."""
        self._chooser.check_rows(self.choice)
        renamed = renames(self.choice, by_usual_name=False)
        self._reader = MessageReader(
            self.choice, self._sampled, self._rows, bool(self.long_form), renamed
        )
        if self.long_form:
            return self._reader.batch_of(self._rows, self._origin)
        return self._batch(*self._first)

    def read(self, timeout: float | None, after: int) -> Batch:
        """The next records, but for those up to a line that was read before."""
        first, lines = self._lines.read(timeout)
        # A row that is skipped may be part of a later record.
        done = 0 if self.long_form else max(0, after + 1 - first)
        batch = self._batch(*_filled(Chunk(first + done, lines[done:])))
        return (
            batch[int(np.searchsorted(batch.values["number"], after, "right")) :]
            if self.long_form
            else batch
        )

    def _batch(self, values: list[bytes], numbers: Array) -> Batch:
        if self.long_form:
            rows = self.long_form(self._reader.rows(values, numbers.tolist()), self._lines.ended)
            return self._reader.batch_of(rows, self._origin)
        return self._reader.batch(values, [self._origin] * len(values), numbers)


def _filled(chunk: Chunk) -> tuple[list[bytes], Array]:
    lines, numbers = chunk.lines, np.arange(len(chunk.lines)) + chunk.first
    if all(map(bytes.strip, lines)):
        return lines, numbers
    filled = np.fromiter(map(bool, map(bytes.strip, lines)), bool, len(lines))
    return list(filter(bytes.strip, lines)), numbers[filled]
