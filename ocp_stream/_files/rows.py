"""Rows of cells: what delimited text, workbooks and Parquet files have in common."""

import bisect
import re
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol

from ocp_stream._columns.names import recognised
from ocp_stream.records._fields import Layout

HEADER_SEARCH_ROWS = 60
_VALUE = re.compile(r"(?!0\.\d{1,3}$)-?\d[-\d.,:/ TZ+]*")


class Row(NamedTuple):
    number: int
    cells: Sequence[Any]
    payload: Any
    fault: str | None = None


class Rows(NamedTuple):
    numbers: Sequence[int]
    cells: Sequence[Sequence[Any]]  # Text, or numbers where the format has them.
    payloads: Sequence[Any]
    faults: Sequence[str | None]

    @classmethod
    def of(cls, rows: Iterable[Row]) -> "Rows":
        return cls(*(list(zip(*rows, strict=True)) or [(), (), (), ()]))

    def after(self, number: int) -> "Rows":
        done = bisect.bisect_right(self.numbers, number)
        return Rows(*(column[done:] for column in self))  # type: ignore[arg-type]


class RowSource(Protocol):
    header: list[str]
    #: Whether 1.234 could well mean a thousand and more.
    continental: bool

    @property
    def ended(self) -> bool: ...

    def read(self, timeout: float | None) -> Rows: ...


def header_score(cells: Sequence[Any], layout: Layout) -> tuple[int, int]:
    """How much a row looks like the header, rather than a title above it."""
    names = [cell for cell in cells if isinstance(cell, str) and cell.strip()]
    # A row of data may have a label such as "forecast". A name may be a quantile, such as 0.1.
    values = sum(bool(_VALUE.fullmatch(str(cell).strip())) for cell in cells)
    return max(recognised(names, layout) - 3 * values, 0), len(names)
