"""A small message format, and a pattern for a real one. See docs/architecture.md."""

from urllib.parse import parse_qsl

from ocp_stream.records.formats._interface import Format, Unreadable


class QueryStrings(Format):
    """`?y=2&y_pred=1`, with a bar between the records of a message that has several."""

    prefix = b"?"

    def parse(self, value):
        return list(map(record_in, value[1:].decode().split("|")))

    def describe(self, value):
        return "query strings"


def record_in(row):
    try:
        return dict(parse_qsl(row, strict_parsing=True))
    except ValueError as error:
        return Unreadable(str(error))
