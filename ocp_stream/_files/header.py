"""Which of a table's first rows is its header."""

import re
from collections.abc import Sequence
from typing import Any, NamedTuple

from ocp_stream._columns.names import recognised
from ocp_stream.records._fields import Layout

HEADER_SEARCH_ROWS = 60
_VALUE = re.compile(r"(?!0\.\d{1,3}$)-?\d[-\d.,:/ TZ+]*")


class Rank(NamedTuple):
    """The header is the first row that names the most fields, or else the widest row."""

    fields: int
    earliness: int
    width: int


def header_rank(cells: Sequence[Any], place: int, layout: Layout) -> Rank:
    """How much a row looks like the header, rather than a title above it."""
    names = [cell for cell in cells if isinstance(cell, str) and cell.strip()]
    # A row of data may have a label such as "forecast". A name may be a quantile, such as 0.1.
    values = sum(bool(_VALUE.fullmatch(str(cell).strip())) for cell in cells)
    fields = max(recognised(names, layout) - 3 * values, 0)
    # A header may lack the names above an index, which its rows fill.
    return Rank(fields, -place if fields else 0, len(names) + 2 * (not values and len(names) > 1))
