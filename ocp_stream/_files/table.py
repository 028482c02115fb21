"""A table: its first rows decide how all of it is read."""

import operator
from typing import Any

import numpy as np

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.sample import Sample
from ocp_stream._decoding.cells import Cells
from ocp_stream._decoding.conversion import Block, Conversion
from ocp_stream._files.long_forms import choose_in_any_form
from ocp_stream._files.other_tables import SecondTable, plain_cell, refuse_times_across
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._rows import Row, Rows, RowSource
from ocp_stream.records._spelling import is_blank

_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}


class Table:
    """Making one chooses its columns. It can `begin` once those of all inputs are reconciled."""

    def __init__(
        self, source: RowSource, first: Rows, sample: Sample, origin: Origin, chooser: Chooser
    ) -> None:
        self._source, self._origin = source, origin
        refuse_times_across(sample)
        self.choice, self.long_form, first = choose_in_any_form(
            sample, first, source.ended, chooser
        )
        self._header = self.choice.sample.header
        self._last_used = self.choice.used[-1].index
        self._values = [
            c.index
            for f in ("y", "y_pred", "residual", "lower")
            for c in self.choice.found.get(f, ())
        ]
        self._second_table = SecondTable(self.choice.sample, self._values)
        self._first = self._tidied(first)
        cells = Cells(self.choice, self._first, source.continental)
        self._convert = Conversion(self.choice, self._first, cells)

    def begin(self) -> Batch:
        """The first records."""
        return self._batch(self._first)

    def read(self, timeout: float | None, after: int) -> Batch:
        """The next records, but for those up to a line that was read before."""
        rows = self._source.read(timeout)
        rows = self.long_form(rows, self._source.ended) if self.long_form else rows
        return self._batch(self._tidied(rows.after(after)))

    def _batch(self, rows: Rows) -> Batch:
        batch = self._convert(Block.of(rows, self._origin))
        untimed = np.isnan(batch.values["time"]) & ("ts" in self.choice)
        cells = dict(zip(rows.numbers, rows.cells, strict=True)) if untimed.any() else {}
        for index in np.flatnonzero(untimed).tolist():
            if plain_cell(cells[batch.values["number"][index]][0]).rstrip(":") in _TOTALS:
                batch.reject(index, "the row has no time, and looks like a total")
        return batch

    def _tidied(self, rows: Rows) -> Rows:
        """Without blank rows and repeated headers, and with every row as wide as the header."""
        if set(map(len, rows.cells)) == {len(self._header)}:
            first_value = operator.itemgetter(self._values[0])
            firsts = set(map(first_value, rows.cells))
            odd = {cell for cell in firsts if isinstance(cell, str) and self._may_be_filler(cell)}
            suspects = [cells for cells in rows.cells if first_value(cells) in odd] if odd else []
            if not all(map(is_blank, odd)) or self._second_table.suspect:
                self._second_table.check(rows)
            self._second_table.has_begun |= len(firsts) > len(odd)
            if all(self._tidied_row(0, cells, None, None) for cells in suspects):
                return rows
        else:
            self._second_table.check(rows)
        return Rows.of(filter(None, map(self._tidied_row, *rows)))

    def _may_be_filler(self, cell: str) -> bool:
        return not cell or not cell[-1].isdigit() or cell == self._header[self._values[0]]

    def _tidied_row(self, number: int, cells: Any, payload: Any, fault: str | None) -> Row | None:
        width, header = len(self._header), self._header
        if fault is None:
            if not any(str(cell).strip() for cell in cells):
                return None
            if len(cells) <= self._last_used or any(str(cell).strip() for cell in cells[width:]):
                if str(cells[0]).startswith("#"):
                    return None
                fault = f"the row has {len(cells)} cells, but the header has {width}"
            elif all(plain_cell(cells[i]) == plain_cell(header[i]) for i in self._values):
                return None
        cells = [] if fault else cells[:width]
        return Row(number, [*cells, *[""] * (width - len(cells))], payload, fault)
