"""Chosen columns as batches of records. Tables, messages and items all come through here."""

import operator
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._columns.choice import LABEL, Choice, Forecast
from ocp_stream._columns.joined_times import joined
from ocp_stream._columns.sample import Column
from ocp_stream._decoding import keys, origins
from ocp_stream._decoding.cells import Cells, numbered
from ocp_stream._decoding.known import read_known
from ocp_stream._decoding.levels import FurtherLevels
from ocp_stream._decoding.local_times import LocalTimes
from ocp_stream._decoding.values import Faults, plain_values, read_values
from ocp_stream.methods._known import Value
from ocp_stream.records._assemble import Adjustment, assemble
from ocp_stream.records._batch import REJECTED, Batch, Origin
from ocp_stream.records._fields import time_spelling
from ocp_stream.records._message_keys import series_keys
from ocp_stream.records._paths import first_present
from ocp_stream.records._rows import Rows
from ocp_stream.records._spelling import find_date_order


class Block(NamedTuple):
    """Some rows of an input, to be read a column at a time."""

    #: What each row has in a column, or None if no row has anything there.
    cells_of: Callable[[Column], list[Any] | None]
    payloads: Sequence[Any]
    origins: list[Origin]
    numbers: Any
    faults: Faults
    message_keys: Sequence[str] = ()
    #: Whether each value is known to have its field's type.
    is_checked: bool = False

    @classmethod
    def of(cls, rows: Rows, origin: Origin) -> "Block":
        def cells_of(column: Column) -> list[Any]:
            return list(map(operator.itemgetter(column.index), rows.cells))

        faults = {i: fault for i, fault in enumerate(rows.faults) if fault}
        return cls(cells_of, rows.payloads, [origin] * len(rows.cells), rows.numbers, faults)


class Conversion:
    """Reads blocks as the first rows were written: as `cells`, or without those as typed values."""

    def __init__(self, choice: Choice, first: Rows, cells: Cells | None) -> None:
        self._choice, self._read, self._further_levels = (
            choice,
            cells or read_values,
            FurtherLevels(),
        )
        sample, found = choice.sample, choice.found
        self._decimal = cells.decimal if cells else None
        #: The column of each feature and group. Later messages may have one that the first lack.
        self.known = {
            name: sample.known.get(name)
            or (Column(-1, name, sample) if sample.of_messages else None)
            for name in sample.layout.known.columns
        }
        times = [] if sample.is_live else [*found.get("ts", ()), *found.get("cutoff", ())]
        if choice.cutoff and choice.cutoff.kind == LABEL:
            times.pop()
        self._spelling = time_spelling(sample.layout, choice.alone) or find_date_order(
            sample.name, numbered(first, times)
        )
        self._adjustments: list[Adjustment] = []
        if zone := sample.layout.timezone:
            self._adjustments.append(LocalTimes(zone, self._spelling, sample.is_live))
        if choice.cutoff:
            self._adjustments.append(origins.Cutoffs(choice))

    def __call__(self, block: Block) -> Batch:
        """A record for each forecast of each row."""
        shared = self._shared_columns(block)
        batches = [
            self._batch_of(block._replace(faults=dict(block.faults)), shared, forecast)
            for forecast in self._choice.forecasts
        ]
        if len(batches) == 1:
            if alpha := self._choice.alpha:
                self._further_levels.skip(batches[0], block.cells_of(alpha) or ())
            return batches[0]
        order = np.arange(len(batches) * len(block.origins)).reshape(len(batches), -1).T
        if self._choice.forecasts[0].horizon is not None:
            # A horizon without a forecast adds nothing, but the row's outcome must come once.
            kept = np.column_stack([~np.isnan(batch.values["y_pred"]) for batch in batches])
            kept |= np.column_stack([batch.values["status"] == REJECTED for batch in batches])
            kept[~kept.any(axis=1), 0] = True
            order = order[kept]
        return Batch.join(batches).take(order.ravel())

    def read_known(self, name: str, cells: list[Any], faults: Faults) -> list[Value]:
        return read_known(name, cells, self._choice.sample.missing, self._decimal, faults)

    def _shared_columns(self, block: Block) -> dict[str, Any]:
        """The fields that all the forecasts of a row have in common."""
        choice, found, nothing = self._choice, self._choice.found, [None] * len(block.origins)
        columns: dict[str, Any] = {"key": self._keys(block), "ts": nothing[:]}
        columns["known"] = {
            name: self.read_known(
                name, (column and block.cells_of(column)) or nothing, block.faults
            )
            for name, column in self.known.items()
        }
        if "id" in found:
            ids = (self._column("id", [column], block) or nothing for column in found["id"])
            columns["id"] = first_present(list(ids))
        for field in ("ts", "y", "residual", "horizon", "cutoff"):
            is_lead = field == "horizon" and field in found and found[field][0].holds_durations
            if field not in found or (is_lead and "cutoff" in found and not choice.adds_lead):
                continue
            if (column := self._column(field, found[field], block)) is not None:
                columns["lead" if is_lead else field] = column
        if choice.lead and "horizon" in columns:
            origins.scale_leads(choice, columns, block.faults)
        if "cutoff" in columns and choice.adds_lead and columns.keys() & {"horizon", "lead"}:
            origins.add_leads(choice, columns, self._spelling)
        elif "cutoff" in columns:
            columns.pop("lead", None)
        return columns

    def _batch_of(self, block: Block, shared: dict[str, Any], forecast: Forecast) -> Batch:
        choice, columns = self._choice, shared
        if len(choice.forecasts) > 1:
            columns = {name: column.copy() for name, column in shared.items()}
        parts = {"y_pred": forecast.column, "lower": forecast.lower, "upper": forecast.upper}
        for field, part in parts.items():
            if part and (column := self._column(field, [part], block)) is not None:
                columns[field] = column
        if "residual" in choice.flagged and "y" in choice.flagged:
            columns["y_pred"] = columns["y"] - columns.pop("residual")
        elif "residual" in choice.flagged and "y_pred" in choice.flagged:
            columns["y"] = columns["y_pred"] + columns.pop("residual")
        if forecast.horizon is not None:
            columns["horizon"] = np.full(len(block.origins), float(forecast.horizon))
        if suffix := forecast.suffix:
            columns["key"] = [f"{key}/{suffix}" if key else suffix for key in columns["key"]]
        gaps_allowed = not choice.sample.of_messages or len(choice.forecasts) > 1
        may_lack_time = choice.sample.of_messages or "ts" not in choice
        needs_no_time = choice.sample.layout._forecasts and may_lack_time
        reading = self._spelling, gaps_allowed, self._adjustments, needs_no_time
        return assemble(
            columns, block.payloads, block.origins, block.numbers, block.faults, *reading
        )

    def _keys(self, block: Block) -> list[str]:
        sample = self._choice.sample
        parts = [self._column("key", [column], block) for column in self._choice.series]
        parts = [part for part in parts if part is not None]
        if not parts and not block.message_keys:
            return [""] * len(block.origins)
        if not (sample.is_live or sample.layout._keys_as_written):
            filled = ([key or "" for key in part] if sample.of_messages else part for part in parts)
            parts = list(map(keys.tidied, filled))
        if sample.of_messages:
            parts = parts or [[None] * len(block.origins)]
            return series_keys(parts, block.message_keys, block.faults)
        return parts[0] if len(parts) == 1 else list(map("/".join, zip(*parts, strict=True)))

    def _column(self, field: str, columns: list[Column], block: Block) -> Any:
        """One field of each row, or None if no row has it. Only a time has several columns."""
        cells: Any = block.cells_of(columns[0])
        if columns[1:]:
            cells = joined(columns, [cells, *(block.cells_of(own) or () for own in columns[1:])])
        if cells and block.is_checked:
            return plain_values(field, columns[0], cells)
        return None if cells is None else self._read(field, columns[0], cells, block.faults)
