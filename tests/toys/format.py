"""A small message format, and a pattern for a real one. See docs/architecture.md."""

import contextlib
from urllib.parse import parse_qsl

from ocp_stream.records._mappings import MappingReader


class QueryStrings:
    """`?y=2&y_pred=1`, with a bar between the records of a message that has several."""

    prefix = b"?"

    def __init__(self, layout):
        self._reader = MappingReader(layout)

    def __call__(self, values, keys):
        rows = [(index, row) for index, value in enumerate(values) for row in value[1:].split(b"|")]
        decoded = self._reader.read_each(rows, lambda row: self._reader.read(parse(row[1])))
        return decoded._replace(message_index=[index for index, _ in rows])

    def fields(self, value):
        with contextlib.suppress(ValueError):
            return parse(value[1:].split(b"|")[0])
        return {}


def parse(row):
    return dict(parse_qsl(row.decode(), strict_parsing=True))
