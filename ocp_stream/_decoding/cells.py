"""The cells of a table, whose numbers are spelled as its first rows show."""

import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.names import MOST_COLUMNS
from ocp_stream._columns.sample import Column
from ocp_stream._decoding.values import Faults, read_values
from ocp_stream._jit import Floats
from ocp_stream._time import parse_lead
from ocp_stream.records import _spelling as spelling
from ocp_stream.records._fields import brief, is_missing
from ocp_stream.records._rows import Rows

_WHOLE = re.compile(r"^(\d+)\.0$")


class Cells:
    """Reads columns as `read_values` does, but of text and numbers, with "" for a missing value."""

    def __init__(self, choice: Choice, first: Rows, continental: bool = False) -> None:
        self._sample = sample = choice.sample
        self._by_horizon = choice.forecasts[0].horizon is not None
        values = [choice[field] for field in ("y", "residual") if field in choice]
        values += [column for forecast in choice.forecasts for column in forecast.columns]
        # A topic's first messages are few, and other ones at each restart.
        told = [] if sample.is_live else list(dict.fromkeys(values))[:MOST_COLUMNS]
        units = spelling.find_units(sample.name, (numbered(first, [column]) for column in told))
        self._units = dict(zip(told, units, strict=True))
        self.decimal = sample.layout.decimal or spelling.find_decimal(
            sample.name, numbered(first, told), continental
        )
        if any(units):
            choice.notes.append(f"the values are in {max(units)}")

    def __call__(self, field: str, column: Column, cells: list[Any], faults: Faults) -> Any:
        missing, of_messages = self._sample.missing.of(field), self._sample.of_messages
        cells = missing.blanked(cells, "")
        if field in ("key", "id") and of_messages:
            return read_values(field, column, [None if c == "" else c for c in cells], faults)
        if field == "key":
            return list(map(str.strip, map(str, cells)))
        if field == "id":
            return read_values(field, column, _as_ids(cells), faults)
        if field in ("ts", "cutoff"):
            return _raw_times(cells)
        if field == "horizon" and column.holds_durations:
            return _leads(column, cells, faults)
        is_optional = field == "y" or (self._by_horizon and field in ("y_pred", "lower", "upper"))
        unit, nan_is_missing = self._units.get(column, ""), is_optional and not of_messages
        return missing.masked(
            spelling.read_numbers(column.name, cells, self.decimal, faults, unit, nan_is_missing)
        )


def numbered(rows: Rows, columns: Sequence[Column]) -> Iterator[tuple[int, Any]]:
    """The cells of some columns, row by row, each with its line. Markers are left out."""
    for number, cells in zip(rows.numbers, rows.cells, strict=True) if columns else ():
        for column in columns:
            missing = column.sample.missing
            if column.index < len(cells) and not (missing and cells[column.index] in missing):
                yield number, cells[column.index]


def _as_ids(cells: list[Any]) -> list[Any]:
    """A frame writes whole numbers as 7.0 once one of them is missing."""
    filled = (None if spelling.is_blank(cell) else cell for cell in cells)
    return [_WHOLE.sub(r"\1", cell.strip()) if type(cell) is str else cell for cell in filled]


def _leads(column: Column, cells: list[Any], faults: Faults) -> Floats:
    seconds = {cell: parse_lead(cell) for cell in set(cells)}
    for index, cell in enumerate(cells):
        if math.isnan(seconds[cell]) and not spelling.is_blank(cell):
            faults.setdefault(index, f"{column.name} must be a duration, not {brief(cell)}")
    return np.array([seconds[cell] for cell in cells], float)


def _raw_times(cells: list[Any]) -> list[Any]:
    cleaned = {
        cell: (None if is_missing(cell) else cell.strip()) if isinstance(cell, str) else cell
        for cell in itertools.filterfalse(_is_clean, set(cells))
    }
    return list(map(cleaned.get, cells, cells)) if cleaned else cells


def _is_clean(cell: Any) -> bool:
    return isinstance(cell, str) and cell[:1].isdigit() and not cell[-1].isspace()
