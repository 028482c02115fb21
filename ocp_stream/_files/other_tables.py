"""Sheets that are no single table with a row for each time, and so are refused."""

import re
from collections.abc import Sequence
from typing import Any

from ocp_stream._columns import names
from ocp_stream._columns.sample import Sample, listed
from ocp_stream._time import DATE, parse_time
from ocp_stream.records._fields import brief
from ocp_stream.records._rows import Rows
from ocp_stream.records._spelling import is_blank, looks_numeric

_MONTHS = (
    "jan|ene|gen|f[eé][bv]|m[aä]r|mrz|a[pvb]r|ma[yig]|mei|ju[nli]|aug|aoû|ago|sep|o[ck]t|nov"
    "|d[eéi][cz]"
)
_PERIOD = re.compile(
    rf"(?i)({_MONTHS})[^\W\d]{{0,6}}\W*\d*|(19|20)\d\d(\d\d){{0,2}}|fy ?\d+|q[1-4]"
    r"|(w|wk|week|kw|cw|m|month)[ _]?\d+"
)
_FEWEST_PERIODS = 3


def refuse_times_across(sample: Sample) -> None:
    """Stop at a table that has a column for each month, week or day, and none of times."""
    layout, columns = sample.layout, sample.columns[: names.MOST_COLUMNS]
    periods = [c for c in columns if _is_period(c.name) and not c.holds_text]
    if len(periods) < _FEWEST_PERIODS or layout.names("ts"):
        return
    others = [column for column in columns if column not in periods]
    if any(c.holds_dates or names.match("ts", c.name) for c in others):
        return
    if names.named_values([column.name for column in columns if column.holds_numbers], layout) < 2:
        raise sample.error(
            f"there is a column for each month or other period: {listed(periods)}. Unpivot (melt) "
            "the sheet, so that each row has one time and one value"
        )


def _is_period(name: str) -> bool:
    is_date = name[:1].isdigit() and any(parse_time(name, o)[1] == DATE for o in ("dmy", "mdy"))
    return is_date or bool(_PERIOD.fullmatch(name))


class SecondTable:
    """Stops at rows of numbers that stand below another header than the table's own."""

    def __init__(self, sample: Sample, values: Sequence[int]) -> None:
        self._sample, self._values = sample, values
        self._header = list(map(plain_cell, sample.header))
        #: The line and the cells of what looks like a header, while no numbers have followed.
        self.suspect: tuple[int, Sequence[Any]] | None = None
        self.has_begun = False

    def check(self, rows: Rows) -> None:
        is_apart, last = False, rows.numbers[0] if rows.numbers else 0
        for number, cells in zip(rows.numbers, rows.cells, strict=True):
            own = [cells[i] for i in self._values if i < len(cells) and not is_blank(cells[i])]
            if any(map(looks_numeric, own)):
                if self.suspect:
                    raise self._refusal()
                self.has_begun, is_apart = True, False
            elif self.has_begun:
                self._look_at(number, cells, bool(own), is_apart or number > last + 1)
                is_apart |= sum(not is_blank(cell) for cell in cells) < 2
            last = number

    def _look_at(self, number: int, cells: Sequence[Any], has_text: bool, is_apart: bool) -> None:
        plain = list(map(plain_cell, cells))
        if all(i < len(plain) and plain[i] == self._header[i] for i in self._values):
            self.suspect = None
            return
        filled = [cell for cell in plain if cell]
        is_words = len(filled) > 1 and not any(cell[0] in "0123456789#" for cell in filled)
        if has_text and is_words and (is_apart or set(filled) & set(self._header)):
            self.suspect = number, cells

    def _refusal(self) -> Exception:
        assert self.suspect
        number, cells = self.suspect
        header = ", ".join(brief(cell) for cell in cells[:8] if cell != "")
        return self._sample.error(
            f"a second table begins in line {number}, with the header {header}. Save each table "
            "as a file of its own, or remove the one that is not needed"
        )


def plain_cell(cell: Any) -> str:
    return str(cell).strip().lstrip("\ufeff").strip('"').casefold()
