"""Rows of cells as batches of records, once their columns are chosen."""

import itertools
import math
import operator
import re
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice, Forecast
from ocp_stream._columns.names import MOST_COLUMNS
from ocp_stream._columns.sample import Column
from ocp_stream._files import keys
from ocp_stream._files.levels import FurtherLevels
from ocp_stream._jit import Floats
from ocp_stream._time import parse_lead
from ocp_stream.records import _spelling as spelling
from ocp_stream.records._assemble import assemble
from ocp_stream.records._batch import EMPTY, REJECTED, Batch, Origin
from ocp_stream.records._decode import series_keys
from ocp_stream.records._fields import brief, is_missing, read_id, time_spelling
from ocp_stream.records._paths import first_present
from ocp_stream.records._rows import Rows

# What stands between a year and a further column of the time, if a space would read as a month.
_PERIOD_SIGNS = {"week": " W", "isoweek": " W", "quarter": " Q"}
_WHOLE = re.compile(r"^(\d+)\.0$")


class Conversion:
    """Settles from the first rows how values are spelled, and then reads all rows that way."""

    def __init__(self, choice: Choice, first: Rows, continental: bool) -> None:
        self._choice, self._first = choice, first
        self._missing, self._further_levels = choice.sample.missing, FurtherLevels()
        name, layout, found = choice.sample.name, choice.sample.layout, choice.found
        self.values = list(
            dict.fromkeys(
                [choice[field] for field in ("y", "residual") if field in choice]
                + [column for forecast in choice.forecasts for column in forecast.columns]
            )
        )
        # A topic's first messages are few, and other ones at each restart.
        told = self.values[:MOST_COLUMNS] if not choice.sample.is_live else []
        times = [*found.get("ts", ()), *found.get("cutoff", ())] if told else []
        units = spelling.find_units(name, (self._sampled([column]) for column in told))
        self._units = dict(zip(told, units, strict=True))
        self._decimal = layout.decimal or spelling.find_decimal(
            name, self._sampled(told), continental
        )
        self._spelling = time_spelling(layout, choice.alone) or spelling.find_date_order(
            name, self._sampled(times)
        )
        if any(units):
            choice.notes.append(f"the values are in {max(units)}")

    def batch(self, rows: Rows, origins: list[Origin], default_keys: Sequence[str] = ()) -> Batch:
        """A record for each forecast of each row."""
        faults = {i: fault for i, fault in enumerate(rows.faults) if fault}
        shared = self._shared_columns(rows, default_keys, faults)
        batches = [
            self._batch_of(rows, origins, shared, forecast, dict(faults))
            for forecast in self._choice.forecasts
        ]
        if len(batches) == 1:
            if alpha := self._choice.alpha:
                self._further_levels.skip(batches[0], _cells(rows, alpha))
            return batches[0]
        order = np.arange(len(batches) * len(origins)).reshape(len(batches), -1).T
        if self._choice.forecasts[0].horizon is not None:
            # A horizon without a forecast adds nothing, but the row's outcome must come once.
            kept = np.column_stack([~np.isnan(batch.values["y_pred"]) for batch in batches])
            kept |= np.column_stack([batch.values["status"] == REJECTED for batch in batches])
            kept[~kept.any(axis=1), 0] = True
            order = order[kept]
        return Batch.join(batches).take(order.ravel())

    def _shared_columns(
        self, rows: Rows, default_keys: Sequence[str], faults: dict[int, str]
    ) -> dict[str, Any]:
        choice, count = self._choice, len(rows.cells)
        parts: list[Any] = [self._key_part(_cells(rows, column)) for column in choice.series]
        if choice.sample.of_messages or not parts:
            parts = [[key or None for key in part] for part in parts] or [[None] * count]
            own = series_keys(parts, default_keys, faults)
        else:
            own = parts[0] if len(parts) == 1 else list(map("/".join, zip(*parts, strict=True)))
        columns: dict[str, Any] = {"key": own, "ts": [None] * count}
        if "id" in choice:
            columns["id"] = first_present([_ids(rows, own, faults) for own in choice.found["id"]])
        for field in {"ts", "cutoff"} & set(choice.found):
            cells = _time_cells(rows, choice.found[field])
            columns[field] = _raw_times(self._missing.of(field).blanked(cells, ""))
        for field in ("y", "residual"):
            if field in choice:
                columns[field] = self._numbers(rows, choice[field], faults, field == "y")
        if "horizon" in choice:
            column = choice["horizon"]
            cells = self._missing.of("horizon").blanked(_cells(rows, column), "")
            if not column.holds_durations:
                columns["horizon"] = spelling.read_numbers(
                    column.name, cells, self._decimal, faults
                )
            elif "cutoff" not in choice:
                columns["lead"] = _leads(column, cells, faults)
        return columns

    def _batch_of(
        self,
        rows: Rows,
        origins: list[Origin],
        shared: dict[str, Any],
        forecast: Forecast,
        faults: dict[int, str],
    ) -> Batch:
        choice, columns = self._choice, {name: column.copy() for name, column in shared.items()}
        by_horizon = forecast.horizon is not None
        for field in ("y_pred", "lower", "upper"):
            if column := getattr(forecast, "column" if field == "y_pred" else field):
                columns[field] = self._numbers(rows, column, faults, by_horizon)
        if "residual" in choice.flagged and "y" in choice.flagged:
            columns["y_pred"] = columns["y"] - columns.pop("residual")
        elif "residual" in choice.flagged and "y_pred" in choice.flagged:
            columns["y"] = columns["y_pred"] + columns.pop("residual")
        if by_horizon:
            columns["horizon"] = np.full(len(origins), float(forecast.horizon or 0))
        if suffix := forecast.suffix:
            columns["key"] = [f"{key}/{suffix}" if key else suffix for key in columns["key"]]
        gaps_allowed = not choice.sample.of_messages or len(choice.forecasts) > 1
        batch = assemble(
            columns,
            list(rows.payloads),
            origins,
            rows.numbers,
            faults,
            self._spelling,
            gaps_allowed,
        )
        if choice.sample.of_messages:  # A tombstone.
            batch.values["status"][[payload is None for payload in rows.payloads]] = EMPTY
        return batch

    def _numbers(
        self, rows: Rows, column: Column, faults: dict[int, str], may_be_nan: bool
    ) -> Floats:
        may_be_nan &= not self._choice.sample.of_messages
        cells = self._missing.blanked(_cells(rows, column), "")
        numbers = spelling.read_numbers(
            column.name, cells, self._decimal, faults, self._units.get(column, ""), may_be_nan
        )
        return self._missing.masked(numbers)

    def _key_part(self, cells: list[Any]) -> list[str]:
        texts = list(map(str, cells))
        if self._choice.sample.of_messages:
            texts = [
                text.removesuffix(".0") if type(cell) is float else text
                for cell, text in zip(cells, texts, strict=True)
            ]
        else:
            texts = list(map(str.strip, texts))
        return texts if self._choice.sample.is_live else keys.tidied(texts)

    def _sampled(self, columns: Sequence[Column]) -> Iterable[tuple[int, Any]]:
        rows = zip(self._first.numbers, self._first.cells, strict=True)
        sampled = ((number, cells[column.index]) for number, cells in rows for column in columns)
        return (own for own in sampled if own[1] not in self._missing) if self._missing else sampled


def _cells(rows: Rows, column: Column) -> list[Any]:
    return list(map(operator.itemgetter(column.index), rows.cells))


def _ids(rows: Rows, column: Column, faults: dict[int, str]) -> list[Any]:
    ids: list[Any] = []
    for index, cell in enumerate(_cells(rows, column)):
        if isinstance(cell, str) and not column.sample.of_messages:
            # A frame writes whole numbers as 7.0 once one of them is missing.
            cell = "" if spelling.is_blank(cell) else _WHOLE.sub(r"\1", cell.strip())
        try:
            ids.append(None if cell == "" else read_id(column.name, cell))
        except ValueError as error:
            ids.append(None)
            faults.setdefault(index, str(error))
    return ids


def _time_cells(rows: Rows, columns: list[Column]) -> list[Any]:
    joined, *others = (_cells(rows, column) for column in columns)
    for column, cells in zip(columns[1:], others, strict=True):
        is_guessed = column.holds_numbers and not column.sample.layout.time_format
        sign = _PERIOD_SIGNS.get(column.bare, " ") if is_guessed else " "
        joined = [
            f"{str(a).strip()}{sign}{str(b).strip()}" for a, b in zip(joined, cells, strict=True)
        ]
    return joined


def _leads(column: Column, cells: list[Any], faults: dict[int, str]) -> Floats:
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
