"""Rows of cells: what delimited text, workbooks and Parquet files have in common."""

import bisect
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, Protocol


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
