"""Tables with one column of values, and another that says what each value is."""

import dataclasses
import functools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.measures import distinct
from ocp_stream._columns.names import Match
from ocp_stream._columns.quantiles import nearest_pair
from ocp_stream._columns.sample import Column, Sample
from ocp_stream.records._fields import brief
from ocp_stream.records._rows import Row, Rows
from ocp_stream.records._spelling import read_numbers

_LABELS = {
    **dict.fromkeys(("history", "historical", "real", "measured"), "y"),
    **dict.fromkeys(("fitted", "future", "estimate"), "y_pred"),
}
_LEVELS = {"outputtypeid", "quantile", "quantiles", "quantilelevel", "q", "tau", "percentile"}
_TYPES = {"outputtype", "type"}
_MOST_UNFINISHED = 5_000_000


class LongForm:
    """Rewrites rows with a column for each of `fields`, added after the input's own."""

    fields: tuple[str, ...]
    #: The column that names the series in this form, if nothing else does.
    key: Column | None = None

    def __init__(self, sample: Sample, value: Column, kind: Column) -> None:
        self._sample, self._value, self._kind = sample, value, kind
        self._width = len(sample.header)
        self._spent = {value.index, kind.index}
        self._spent |= {column.index for column in sample.columns if column.is_nested}
        self._ignored = {column.index for own in sample.ignored.values() for column in own}

    @property
    def header(self) -> list[str]:
        return [*self._blanked(self._sample.header), *(self._value.name for _ in self.fields)]

    def __call__(self, rows: Rows, ended: bool) -> Rows:
        return Rows.of(self._rewritten(self._whole(rows), ended))

    def _rewritten(self, rows: Iterator[Row], ended: bool) -> Iterator[Row]:
        raise NotImplementedError

    def _whole(self, rows: Rows) -> Iterator[Row]:
        for row in map(Row, *rows):
            cells, width = row.cells, self._width
            if row.fault:
                yield row
            elif not any(str(cell).strip() for cell in cells) or str(cells[0]).startswith("#"):
                continue
            elif len(cells) <= max(self._spent) or any(str(cell).strip() for cell in cells[width:]):
                yield row._replace(
                    fault=f"the row has {len(cells)} cells, but the header has {width}"
                )
            elif str(cells[self._kind.index]).strip() != self._kind.name:
                yield row._replace(cells=[*cells[:width], *[""] * (width - len(cells))])

    def _blanked(self, cells: Sequence[Any]) -> list[Any]:
        return ["" if index in self._spent else cell for index, cell in enumerate(cells)]


class Labelled(LongForm):
    """Each row is an outcome or a forecast, as its label says, and may name its model too."""

    def __init__(self, sample: Sample, value: Column, label: Column) -> None:
        super().__init__(sample, value, label)
        named = [c for c in sample.columns if "model" in names.words(c.name) and c is not label]
        named = [column for column in named if not column.is_nested]
        named = [
            c for c in named if not any(c in sample.given(n) for n in sample.layout.names("key"))
        ]
        self._model = max(named, key=lambda column: column.holds_text, default=None)
        rows = [row for row in sample.rows if len(row) >= self._width]
        forecasts = [row for row in rows if _field_of(row[label.index]) == "y_pred"]
        self._models = list(dict.fromkeys(map(self._model_of, forecasts)))
        if len(self._models) < 2:
            self._model, self._models = None, [value.name]
        self.fields = ("y", *["y_pred"] * len(self._models))

    @property
    def header(self) -> list[str]:
        return [*self._blanked(self._sample.header), self._value.name, *self._models]

    def __str__(self) -> str:
        return f"{self._value} holds outcomes and forecasts, and {self._kind} says which"

    def _rewritten(self, rows: Iterator[Row], ended: bool) -> Iterator[Row]:
        for row in rows:
            yield row if row.fault else self._widened(row)

    def _widened(self, row: Row) -> Row:
        label, model = row.cells[self._kind.index], self._model_of(row.cells)
        field, added = _field_of(label), [""] * len(self.fields)
        if field is None:
            return row._replace(fault=f"{self._kind} is {brief(label)}: an outcome or a forecast?")
        if field == "y_pred" and model not in self._models:
            return row._replace(fault=f"the model {brief(model)} is not among the first rows'")
        added[0 if field == "y" else 1 + self._models.index(model)] = row.cells[self._value.index]
        return row._replace(cells=[*self._blanked(row.cells), *added])

    def _model_of(self, cells: Sequence[Any]) -> str:
        return str(cells[self._model.index]).strip() if self._model else self._value.name


class Quantiles(LongForm):
    """A forecast is several rows, one for each quantile, which need not be next to each other."""

    def __init__(self, sample: Sample, value: Column, level: Column, alpha: float) -> None:
        super().__init__(sample, value, level)
        self._scale = _scale_of(level)
        self._type = next(
            (c for c in sample.columns if c.bare in _TYPES and "quantile" in c.cells), None
        )
        levels = {self._level_of(row) for row in sample.rows if len(row) >= self._width} - {None}
        if 0.5 not in levels:
            raise sample.error(f"{level} has no median, 0.5, to serve as the forecast")
        self._levels = (0.5, *(nearest_pair(filter(None, levels), alpha) or ()))
        self.fields = ("y_pred", "lower", "upper")[: len(self._levels)]
        self._spent |= {self._type.index} if self._type else set()
        self._spent |= {c.index for c in sample.columns if _numbers_rows(c)}
        self.key = next((c for c in sample.columns if c.bare == "location"), None)
        self._unfinished: dict[tuple[str, ...], tuple[Row, dict[float, Any]]] = {}
        self._last = 0

    def __str__(self) -> str:
        bounds = " and the bounds {} and {}".format(*self._levels[1:]) if self._levels[1:] else ""
        return f"{self._value} holds quantiles, of which the forecast is 0.5{bounds}"

    def _rewritten(self, rows: Iterator[Row], ended: bool) -> Iterator[Row]:
        for row in rows:
            self._last = row.number
            if row.fault:
                yield row
            elif (level := self._level_of(row.cells)) in self._levels:
                yield from self._collect(row, level)
        for row, found in self._unfinished.values() if ended else ():
            # They take the last number, since a position in a file only ever moves on.
            if 0.5 in found:
                yield self._wide(row._replace(number=self._last), {0.5: found[0.5]})
            else:
                fault = f"the forecast in line {row.number} has no median"
                yield row._replace(number=self._last, fault=fault)

    def _collect(self, row: Row, level: Any) -> Iterator[Row]:
        cells = enumerate(self._blanked(row.cells))
        forecast = tuple(str(cell) for index, cell in cells if index not in self._ignored)
        _, found = self._unfinished.setdefault(forecast, (row, {}))
        if level in found:
            yield row._replace(fault=f"the quantile {level} of this forecast is given twice")
            return
        found[level] = row.cells[self._value.index]
        if len(found) == len(self._levels):
            del self._unfinished[forecast]
            yield self._wide(row, found)
        elif len(self._unfinished) > _MOST_UNFINISHED:
            raise self._sample.error("the quantiles of a forecast are too far apart; sort the file")

    def _wide(self, row: Row, found: dict[float, Any]) -> Row:
        values = [found.get(level, "") for level in self._levels]
        return row._replace(cells=[*self._blanked(row.cells), *values])

    def _level_of(self, cells: Sequence[Any]) -> float | None:
        if self._type and str(cells[self._type.index]).strip() != "quantile":
            return None
        return _read_level(str(cells[self._kind.index]), self._scale)


def choose_in_any_form(
    sample: Sample, first: Rows, ended: bool, chooser: Chooser
) -> tuple[Choice, LongForm | None, Rows]:
    """The columns of a file, its long form if it has one, and its first rows as rewritten."""
    form = long_form_of(sample, chooser)
    if form is None:
        return chooser.choose(sample), None, first
    first = form(first, ended)
    wide = dataclasses.replace(sample, header=form.header, rows=first.cells)
    added = wide.columns[-len(form.fields) :]
    if form.key:
        chooser.memory.share_key(form.key.name)
    settled: dict[str, list[Column]] = {}
    for field, column in zip(form.fields, added, strict=True):
        settled.setdefault(field, []).append(column)
    choice = chooser.choose(wide, settled)
    choice.notes.append(str(form))
    return choice, form, first


def long_form_of(sample: Sample, chooser: Chooser) -> LongForm | None:
    layout, columns = sample.layout, sample.columns[: names.MOST_COLUMNS]
    y, y_pred = (
        {c for given in layout.names(f) for c in sample.given(given)} for f in ("y", "y_pred")
    )
    flagged = {c for f in layout.columns for given in layout.names(f) for c in sample.given(given)}
    free = [column for column in columns if column not in flagged and not column.is_nested]
    for level in free:
        if level.bare in _LEVELS and (value := _quantile_values(level, y_pred, free)):
            return Quantiles(sample, value, level, chooser.alpha)
    if hub := [column for column in free if column.bare == "outputtypeid"]:
        raise sample.error(f"{hub[0]} has no quantiles, and no other output type can be read")
    forecasts = [c for c in free if names.match("y_pred", c.name) and not c.holds_text]
    residuals = [c for c in columns if names.match("residual", c.name) or layout.names("residual")]
    if len(y | y_pred) > 1 or ((forecasts or residuals) and not (y and y == y_pred)):
        return None
    for label in free:
        kinds = set(map(_field_of, label.filled))
        if not kinds or None in kinds:
            continue
        numeric = [c for c in free if c.holds_numbers and not names.is_counter(c.name)]
        numeric = [
            c for c in numeric if not any(names.match(f, c.name) for f in ("ts", "key", "horizon"))
        ]
        named = [c for c in numeric if c.bare in ("value", "values", "y")]
        values = list(y | y_pred) or named or numeric
        # With one label so far, it may be an ordinary table that merely says what it holds.
        if len(kinds) == 1 and not (y and y_pred) and set(numeric) - set(values):
            continue
        if len(values) == 1:
            return Labelled(sample, values[0], label)
        if values and len(kinds) > 1:
            why = f"{label} tells outcomes from forecasts"
            raise sample.error(sample.undecided("y", values, why))
    return None


def _quantile_values(level: Column, flagged: set[Column], free: list[Column]) -> Column | None:
    levels = np.unique(level.numbers[~np.isnan(level.numbers)])
    if np.count_nonzero((levels > 0) & (levels < _scale_of(level))) < 2:
        return None
    numeric = [column for column in free if column.holds_numbers and column is not level]
    named = [c for c in numeric if names.match("y_pred", c.name) >= Match.USUAL]
    found = list(flagged) or named or [c for c in numeric if c.bare == "value"]
    if len(found) != 1:
        return None
    # The other columns must say which forecast a row belongs to, and so repeat.
    rest = [c for c in level.sample.columns if c not in (level, *found) and not _numbers_rows(c)]
    rest = [column for column in rest if not column.is_nested]
    return found[0] if distinct(*rest) < len(level.sample.rows) else None


@functools.lru_cache(maxsize=1024)
def _read_level(text: str, scale: int) -> float | None:
    level = read_numbers("", [text.replace(",", ".")], ".", {})[0]
    return round(float(level) / scale, 6) if math.isfinite(level) else None


def _scale_of(level: Column) -> int:
    """100 for levels in percent. Draws that are numbered from 1 have no 50 among a few others."""
    levels = set(level.numbers[~np.isnan(level.numbers)].tolist())
    return (
        100 if 50 in levels and 0.5 not in levels and max(levels) < 100 and 49 not in levels else 1
    )


def _numbers_rows(column: Column) -> bool:
    counter = names.is_counter(column.name) or column.bare == "id"
    return counter and len(set(map(str, column.cells))) == len(column.cells)


def _field_of(label: Any) -> str | None:
    return _field_called(label) if isinstance(label, str) and len(label) <= 40 else None


@functools.lru_cache(maxsize=1024)
def _field_called(label: str) -> str | None:
    named = (field for field in ("y", "y_pred") if names.is_clear(field, label))
    return _LABELS.get(names.bare(label)) or next(named, None)
