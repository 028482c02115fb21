"""A frame as arrays, with the values that the command would read from its file.

Only a few rows go the way of a file's: the first with each key, the first with each time, and those
whose numbers need a closer look. All others take their key and their time from those.
"""

import copy
import functools
import math
from collections.abc import Iterable
from typing import Any, NamedTuple
from zoneinfo import ZoneInfo

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._columns.choice import LABEL, Choice, Forecast
from ocp_stream._columns.sample import Column
from ocp_stream._decoding.cells import Cells
from ocp_stream._decoding.conversion import Block, Conversion
from ocp_stream._files.typed_tables import Frame, cells_in
from ocp_stream._jit import Array, Floats
from ocp_stream.frames._arrays import Groups, numbers_in
from ocp_stream.methods._known import MISSING
from ocp_stream.records._batch import EMPTY, REJECTED, USABLE, Batch, Origin
from ocp_stream.records._fields import brief
from ocp_stream.records._rows import Rows
from ocp_stream.records._zones import DAY, offsets_at, zone_named

ORIGIN = Origin({}, "row")
_NUMBERS = ("y", "y_pred", "lower", "upper")
_ROWS_AT_ONCE = 50_000


class Model(NamedTuple):
    """The records that the rows of a frame make for one column of forecasts, or of outcomes."""

    forecast: Forecast
    keys: Array  # The engine's name for each series, as objects.
    timings: Array  # For each timing, a record that has its time, cutoff and horizon.
    numbers: dict[str, Floats]  # By field, for each row. One that the frame lacks is left out.
    is_empty: Array  # For each row.


class Decoded(NamedTuple):
    frame: Frame
    choice: Choice
    series: Groups
    #: The rows that are alike in time, cutoff and horizon.
    timings: Groups
    raw_ts: Array  # For each timing, as objects.
    models: list[Model]
    #: The records of the first rows, by which the times and keys are checked.
    sample: Batch
    #: For each feature and group, the value of each row, as objects.
    known: dict[str, Array]
    #: The column that names the totals, if the key cannot.
    total_column: str | None = None

    @property
    def labels(self) -> list[Any]:
        """The columns that tell the series apart."""
        return self.columns_for("key") + ([self.total_column] if self.total_column else [])

    def numbers_of(self, model: Model, field: str) -> Floats:
        """One for each row, also where the frame lacks the field."""
        if field in model.numbers:
            return model.numbers[field]
        return np.full(len(model.is_empty), math.nan)

    def columns_for(self, *fields: str) -> list[Any]:
        """The frame's own names for the columns of some fields."""
        found = (column for field in fields for column in self.choice.found.get(field, ()))
        return [self.frame.table.columns[column.index] for column in found]


def bad_row(position: int, reason: str) -> ValueError:
    return ValueError(f"row {position} of the frame, counted from 0: {reason}")


def decode(frame: Frame, choice: Choice, first: Rows) -> Decoded:
    """It raises ValueError for the first bad row."""
    return _Decoder(frame, choice, first).decoded()


class _Decoder:
    def __init__(self, frame: Frame, choice: Choice, first: Rows) -> None:
        self._frame, self._choice, self._first = frame, choice, first
        self._rows, self._columns = len(frame.table), list(frame.table.iter_columns())
        self._numbers_in = functools.cache(lambda c: numbers_in(self._columns[c.index]))
        labels = [*choice.series, *self._found("ts", "cutoff", "horizon")]
        self._groups = {column: Groups.of_column(self._columns[column.index]) for column in labels}
        self._cells = {
            column: _objects(cells_in(self._columns[column.index][groups.first_rows]))
            for column, groups in self._groups.items()
        }
        self._series = self._alike_in("key")
        self._timings = self._alike_in("ts", "cutoff", "horizon")
        self._rows_at_once = _ROWS_AT_ONCE
        if choice.cutoff and choice.cutoff.kind == LABEL:  # A window's first time may be anywhere.
            self._timings, self._rows_at_once = Groups.of(np.arange(self._rows)), self._rows + 1
        elif zone := choice.sample.layout.timezone:
            self._timings = self._apart_at_clock_changes(zone_named(zone))
        self._faults: dict[int, str] = {}

    def decoded(self) -> Decoded:
        read = [self._read(forecast) for forecast in self._choice.forecasts]
        models, timed = [model for model, _ in read], read[0][1]
        self._find_unplaced(models, timed)
        if self._faults:
            raise bad_row(*min(self._faults.items()))
        # Keys that are spelled differently may name one series.
        names = {key: place for place, key in enumerate(models[0].keys.tolist())}
        series = self._series
        if len(names) < len(series.first_rows):
            series = Groups.of(np.array([names[key] for key in models[0].keys])[series.of_row])
            kept = self._series.of_row[series.first_rows]
            models = [model._replace(keys=model.keys[kept]) for model in models]
        raw_ts = _objects(timed.raw_ts)
        sample = self._converted(self._choice.forecasts, np.array(self._first.numbers, int))
        parts = series, self._timings, raw_ts, models, sample
        return Decoded(self._frame, self._choice, *parts, self._known())

    def _known(self) -> dict[str, Array]:
        if not self._choice.sample.layout.known.columns:
            return {}
        convert, known = self._conversion(self._choice.forecasts), {}
        for name, column in convert.known.items():
            known[name] = np.full(self._rows, MISSING, object)
            if column:
                alike = Groups.of_column(self._columns[column.index])
                cells = cells_in(self._columns[column.index][alike.first_rows])
                known[name] = _objects(convert.read_known(name, cells, {}))[alike.of_row]
        return known

    def _apart_at_clock_changes(self, zone: ZoneInfo) -> Groups:
        """The timings, with one for each row whose meaning may depend on the rows before it."""
        timings = self._timings
        values = self._converted(self._choice.forecasts[:1], np.sort(timings.first_rows)).values
        is_near = np.zeros(self._rows, bool)
        is_near[values["number"]] = [
            any(offsets_at(own - DAY, zone) != offsets_at(own + DAY, zone) for own in times)
            for times in np.nan_to_num([values["time"], values["cutoff"]]).T.tolist()
        ]
        firsts = timings.first_rows[timings.of_row]
        return Groups.of(np.where(is_near[firsts], np.arange(self._rows), firsts))

    def _read(self, forecast: Forecast) -> tuple[Model, Batch]:
        """A model's records, and that of the first row of each timing."""
        numbers, is_odd = self._plain_numbers(forecast)
        firsts = self._series.first_rows, self._timings.first_rows
        places = functools.reduce(np.union1d, [np.flatnonzero(is_odd), *firsts])
        batch = self._converted([forecast], places)
        status = batch.values["status"]
        for index in np.flatnonzero(status == REJECTED)[:1].tolist():
            self._faults.setdefault(int(places[index]), batch.payloads[index].reason)
        for field in _NUMBERS if is_odd.any() else ():
            numbers[field] = np.array(numbers.get(field, np.full(self._rows, math.nan)))
            numbers[field][places] = batch.values[field]
        keys = _objects(batch.keys)[places.searchsorted(firsts[0])]
        timed = batch.take(places.searchsorted(firsts[1]))
        timings = timed.values.copy()
        timings["status"] = USABLE
        for field in _NUMBERS:
            timings[field] = math.nan
        is_empty = np.isnan(timings["cutoff"])[self._timings.of_row]
        for field in numbers.keys() & {"y", "y_pred"}:
            is_empty &= np.isnan(numbers[field])
        is_empty[places[status == EMPTY]] = True
        return Model(forecast, keys, timings, numbers, is_empty), timed

    def _plain_numbers(self, forecast: Forecast) -> tuple[dict[str, Floats], Array]:
        """The numbers as they stand, and which rows may have to be read otherwise."""
        choice, numbers = self._choice, {}
        is_odd = np.full(self._rows, "residual" in choice or choice.alpha is not None)
        columns = choice.found.get("y", [None])[0], forecast.column, forecast.lower, forecast.upper
        for field, column in zip(_NUMBERS, columns, strict=True):
            if column and (plain := self._numbers_in(column)) is not None:
                numbers[field] = choice.sample.missing.masked(plain)
                is_odd |= np.abs(numbers[field]) > LARGEST
            elif column:
                is_odd[:] = True
        if "lower" in numbers and "upper" in numbers:
            lower, upper = numbers["lower"], numbers["upper"]
            is_plain = (lower <= upper) & ~np.isnan(numbers.get("y_pred", math.nan))
            is_odd |= ~is_plain & ~(np.isnan(lower) & np.isnan(upper))
        return numbers, is_odd

    def _converted(self, forecasts: list[Forecast], places: Array) -> Batch:
        """The records of some rows, made as those of a file are."""
        convert = self._conversion(forecasts)
        parts = np.split(places, range(self._rows_at_once, len(places), self._rows_at_once))
        return Batch.join([convert(self._block(part)) for part in parts])

    def _conversion(self, forecasts: list[Forecast]) -> Conversion:
        choice = copy.copy(self._choice)
        choice.forecasts, choice.notes = forecasts, []
        return Conversion(choice, self._first, Cells(choice, self._first))

    def _block(self, places: Array) -> Block:
        def cells_of(column: Column) -> list[Any]:
            if groups := self._groups.get(column):
                return self._cells[column][groups.of_row[places]].tolist()
            if (numbers := self._numbers_in(column)) is None:
                return cells_in(self._columns[column.index][places])
            return np.where(np.isnan(numbers[places]), "", numbers[places].astype(object)).tolist()

        return Block(cells_of, [None] * len(places), [ORIGIN] * len(places), places, {})

    def _find_unplaced(self, models: list[Model], timed: Batch) -> None:
        """Find the first row that has a value, but lacks the key or the time that others have."""
        has_value = np.zeros(self._rows, bool)
        for numbers in {id(own): own for m in models for own in m.numbers.values()}.values():
            has_value |= ~np.isnan(numbers)
        is_untimed = np.isnan(timed.values["time"])
        if not is_untimed.all() or ("ts" in self._choice and not any(timed.raw_ts)):
            for row in np.flatnonzero(is_untimed[self._timings.of_row] & has_value)[:1].tolist():
                raw_ts = timed.raw_ts[self._timings.of_row[row]]
                problem = "missing" if raw_ts is None else f"{brief(raw_ts)}, which is no time"
                self._faults.setdefault(row, f"{self._found('ts', 'cutoff')[0]} is {problem}")
        for column in self._choice.series:
            has_value &= (self._cells[column] == "")[self._groups[column].of_row]
        for row in np.flatnonzero(has_value)[:1].tolist() if self._choice.series else ():
            self._faults.setdefault(row, f"{self._choice['key']} is missing")

    def _alike_in(self, *fields: str) -> Groups:
        return Groups.crossed((self._groups[c] for c in self._found(*fields)), self._rows)

    def _found(self, *fields: str) -> list[Column]:
        return [column for field in fields for column in self._choice.found.get(field, ())]


def _objects(values: Iterable[Any]) -> Array:
    return np.fromiter(values, object)
