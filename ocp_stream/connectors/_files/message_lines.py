"""A file with one message a line, such as JSON Lines. It may use the names and dates of a table."""

import contextlib
import logging
import re

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream.connectors._files import doubts
from ocp_stream.connectors._files.columns import Columns, NoValues, flag_of
from ocp_stream.connectors._files.lines import Chunk
from ocp_stream.connectors._files.spelling import find_date_order
from ocp_stream.connectors._first_look import (
    FIRST_MESSAGES,
    field_names,
    warn_of_absent_fields,
)
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._decode import Decoder, has_prefix
from ocp_stream.records._fields import Layout

_log = logging.getLogger("ocp_stream")
_JSON_NAME = re.compile(r".*\.(jsonl|ndjson|json)(\.gz)?", re.IGNORECASE)


def has_message_lines(name: str, lines: list[bytes], piped: bool) -> bool:
    top = [line.strip() for line in lines[:FIRST_MESSAGES] if line.strip()]
    if top and has_prefix(top[0]):
        return True
    objects = sum(line.startswith(b"{") and line.endswith(b"}") for line in top)
    if top and (top[0] == b"[" or (not objects and (top[0] == b"{" or top[0].startswith(b"[{")))):
        raise StreamError(f"{name} is one JSON document; it must be JSON Lines, one object a line")
    if not top or objects > len(top) / 2 or top[0].startswith(b"{"):
        return True
    if _JSON_NAME.fullmatch(name):
        return bool(objects) or not re.search(rb"^[^\[\]{}]*\w\W?[,;\t]\s*\W?\w", top[0])
    return bool(objects) and piped


class MessageLines:
    """Settles from the first lines how the records are written, and then reads all that way."""

    def __init__(self, first: Chunk, origin: Origin, layout: Layout) -> None:
        self._first, self._origin, name = first, origin, origin.place["file"]
        self._decoder = Decoder(Layout())
        objects = list(filter(None, map(self._decoder.fields, first.lines[:FIRST_MESSAGES])))
        names = field_names(objects)
        warn_of_absent_fields(name, names, layout)
        guesses = _guessed_names(name, names, objects, layout)
        columns = {**layout.columns, **guesses}
        try:
            self._decoder = Decoder(Layout(columns, layout.date_order))
        except ValueError as error:
            raise StreamError(f"{name}: {error}") from None
        self.sample = self.batch(first)
        raw_times = zip(self.sample.values["number"].tolist(), self.sample.raw_ts, strict=True)
        if order := not layout.date_order and find_date_order(name, raw_times):
            self._decoder = Decoder(Layout(columns, order))
            self.sample = self.batch(first)
        self._unused = [field for field in names if field not in self._decoder.names.values()]
        own_names = {"key", "ts"} <= set(names)
        insisted = own_names or bool(layout.names("key") or layout.names("ts"))
        doubts.check_series_are_apart(name, self.sample, self._spare, insisted)
        for field, guess in guesses.items():
            _log.info("%s: reading %r as %s (%s)", name, guess, field, flag_of(field))

    def batch(self, chunk: Chunk) -> Batch:
        lines, numbers = chunk.lines, np.arange(len(chunk.lines)) + chunk.first
        if not all(map(bytes.strip, lines)):
            numbers = numbers[np.fromiter(map(bool, map(bytes.strip, lines)), bool, len(lines))]
            lines = list(filter(bytes.strip, lines))
        return self._decoder.from_messages(lines, [self._origin] * len(lines), numbers)

    def _spare(self) -> doubts.Spare:
        objects = dict(enumerate(map(self._decoder.fields, self._first.lines), self._first.first))
        return {
            name: {line: str(fields.get(name)) for line, fields in objects.items()}
            for name in self._unused[:FIRST_MESSAGES]
        }


def _guessed_names(
    where: str, names: list[str], objects: list[dict], layout: Layout
) -> dict[str, str]:
    """Records that name a value as we do are trusted to name all their values so."""
    own_values = {"y", "y_pred", "residual"} & set(names) and not {"ds", "yhat"} & set(names)
    given = {field: name for field, name in layout.columns.items() if layout.names(field)}
    present = {field: name for field, name in given.items() if layout.names(field)[0] in names}
    rows = [[str(fields.get(name, "")) for name in names] for fields in objects]
    with contextlib.suppress(NoValues):
        found = Columns(where, names, rows, Layout(present), ("key", "ts") if own_values else None)
        return {
            field: names[first]
            for field, (first, *others) in found.found.items()
            if not others and field not in given and names[first] != field
        }
    return {}
