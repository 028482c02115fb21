"""The rows of a table, as batches of records."""

import itertools
import logging
import operator
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream.connectors._files import doubts
from ocp_stream.connectors._files.columns import Columns, flag_of
from ocp_stream.connectors._files.rows import Row, Rows, RowSource
from ocp_stream.connectors._files.spelling import find_date_order, find_decimal, read_numbers
from ocp_stream.records._assemble import assemble
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._fields import NUMBERS, Layout, is_missing

_log = logging.getLogger("ocp_stream")
_TOTALS = {"total", "totals", "grand total", "subtotal", "sum", "average", "mean"}


class Table:
    """Settles from the first rows how the table is written, and then reads all rows that way."""

    def __init__(self, source: RowSource, origin: Origin, layout: Layout, alone: bool) -> None:
        self._origin, self._header, name = origin, source.header, origin.place["file"]
        self._first = source.read(None)
        self._columns = columns = Columns(name, source.header, self._first.cells, layout)
        self._used = sorted({i for found in columns.found.values() for i in found})
        self._values = [i for field in NUMBERS for i in columns.found.get(field, ())]
        self._first = self._tidied(self._first)
        self._decimal = layout.decimal or find_decimal(
            name, self._sampled(NUMBERS), source.continental
        )
        self._date_order = layout.date_order or find_date_order(
            name, self._sampled(("ts", "cutoff"))
        )
        if alone:
            self._require_both_values(layout)
        self.sample = self.batch(self._first)
        self._raise_doubts(name, layout)
        if columns.guessed:
            guesses = (
                f"{', '.join(map(repr, columns.names(field)))} as {field} ({flag_of(field)})"
                for field in columns.guessed
            )
            _log.info("%s: reading %s", name, "; ".join(guesses))

    def batch(self, rows: Rows) -> Batch:
        rows, found = self._tidied(rows), self._columns.found
        models = found.get("y_pred", [])
        if len(models) < 2:
            return self._batch_of(rows, found, None)
        batches = [
            self._batch_of(rows, found | {"y_pred": [i]}, self._header[i].strip()) for i in models
        ]
        by_row = np.arange(len(models) * len(rows.cells)).reshape(len(models), -1).T.ravel()
        return Batch.join(batches).take(by_row)

    def _batch_of(self, rows: Rows, found: dict[str, list[int]], model: str | None) -> Batch:
        count = len(rows.cells)
        faults = {i: fault for i, fault in enumerate(rows.faults) if fault}
        columns: dict[str, Any] = {"key": [""] * count, "ts": [None] * count}
        for field, places in found.items():
            cells = [list(map(operator.itemgetter(i), rows.cells)) for i in places]
            if field in NUMBERS:
                label = self._header[places[0]].strip()
                columns[field] = read_numbers(label, cells[0], self._decimal, faults)
            elif field == "key":
                columns[field] = _joined(cells, "/")
            else:
                columns[field] = _raw_times(cells[0] if len(cells) == 1 else _joined(cells, " "))
        if model:
            columns["key"] = [f"{key}/{model}" if key else model for key in columns["key"]]
        origins = [self._origin] * count
        payloads = list(rows.payloads)
        batch = assemble(columns, payloads, origins, rows.numbers, faults, self._date_order, True)
        for index in (
            np.flatnonzero(np.isnan(batch.values["time"])).tolist() if "ts" in found else ()
        ):
            if _plain(rows.cells[index][0]).rstrip(":") in _TOTALS:
                batch.reject(index, "the row has no time, and looks like a total")
        return batch

    def _tidied(self, rows: Rows) -> Rows:
        """Without blank rows and repeated headers, and with every row as wide as the header."""
        if set(map(len, rows.cells)) == {len(self._header)}:
            firsts = set(map(operator.itemgetter(self._values[0]), rows.cells))
            if not any(isinstance(c, str) and self._may_be_filler(c) for c in firsts):
                return rows
        return Rows.of(filter(None, map(self._tidied_row, *rows)))

    def _may_be_filler(self, cell: str) -> bool:
        return not cell or not cell[-1].isdigit() or cell == self._header[self._values[0]]

    def _tidied_row(self, number: int, cells: Any, payload: Any, fault: str | None) -> Row | None:
        width, header = len(self._header), self._header
        if fault is None:
            if not any(str(cell).strip() for cell in cells):
                return None
            if len(cells) <= self._used[-1] or any(str(cell).strip() for cell in cells[width:]):
                if str(cells[0]).startswith("#"):
                    return None
                fault = f"the row has {len(cells)} cells, but the header has {width}"
            elif all(_plain(cells[i]) == _plain(header[i]) for i in self._values):
                return None
        cells = [] if fault else cells[:width]
        return Row(number, [*cells, *[""] * (width - len(cells))], payload, fault)

    def _sampled(self, fields: Sequence[str]) -> Any:
        places = [i for field in fields for i in self._columns.found.get(field, ())[:20]]
        rows = zip(self._first.numbers, self._first.cells, strict=True)
        return ((number, cells[i]) for number, cells in rows for i in places)

    def _require_both_values(self, layout: Layout) -> None:
        """One of the two is fine, unless the other is likely there under a name that we missed."""
        columns = self._columns
        if "residual" in columns.found or not columns.spare_numbers():
            return
        if "y_pred" not in columns.found and "lower" not in columns.found:
            if not layout.names("y"):
                raise columns.lacking("y_pred")
        elif "y" not in columns.found:
            _log.warning("%s", columns.lacking("y"))

    def _raise_doubts(self, name: str, layout: Layout) -> None:
        columns = self._columns
        own_names = {"key", "ts"} <= set(columns.found) - set(columns.guessed)
        insisted = own_names or bool(layout.names("key") or layout.names("ts"))
        doubts.check_keys_are_filled(name, self.sample, bool(layout.names("key")))
        doubts.check_series_are_apart(name, self.sample, self._spare, insisted)

    def _spare(self) -> doubts.Spare:
        rows = list(zip(self._first.numbers, self._first.cells, strict=True))
        return {
            self._header[i]: {number: cells[i] for number, cells in rows}
            for i in self._columns.spare()[:200]
        }


def _plain(cell: Any) -> str:
    return str(cell).strip().lstrip("\ufeff").strip('"').casefold()


def _joined(columns: list[list[Any]], glue: str) -> list[str]:
    texts = [map(str.strip, map(str, column)) for column in columns]
    return list(texts[0] if len(texts) == 1 else map(glue.join, zip(*texts, strict=True)))


def _raw_times(cells: list[Any]) -> list[Any]:
    cleaned = {
        cell: (None if is_missing(cell) else cell.strip()) if isinstance(cell, str) else cell
        for cell in itertools.filterfalse(_is_clean, set(cells))
    }
    return list(map(cleaned.get, cells, cells)) if cleaned else cells


def _is_clean(cell: Any) -> bool:
    return isinstance(cell, str) and cell[:1].isdigit() and not cell[-1].isspace()
