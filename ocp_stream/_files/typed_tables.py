"""Tables whose cells have types: frames, and with the `tables` extra xlsx and Parquet."""

import contextlib
import datetime
import decimal
import importlib
import itertools
import json
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ocp_stream._checks import is_missing_value
from ocp_stream._columns.names import named_values
from ocp_stream._errors import StreamError
from ocp_stream._files.header import HEADER_SEARCH_ROWS, header_rank
from ocp_stream._files.raw import refuse_bomb
from ocp_stream.records._fields import Layout
from ocp_stream.records._rows import Row, Rows
from ocp_stream.records._spelling import looks_numeric

_BATCH_ROWS = 10_000


class TypedTable:
    """The rows of a Parquet file, or of the sheet of a workbook that holds the data."""

    continental = False

    def __init__(self, path: str, layout: Layout, is_parquet: bool) -> None:
        self._path, self._kind = path, "a Parquet file" if is_parquet else "an xlsx workbook"
        self.ended = False
        with self._reading():
            self.header, self._rows = _parquet(path) if is_parquet else _workbook(path, layout)

    def read(self, timeout: float | None) -> Rows:
        with self._reading():
            rows = list(itertools.islice(self._rows, _BATCH_ROWS))
        self.ended = len(rows) < _BATCH_ROWS
        return Rows.of(rows)

    @contextlib.contextmanager
    def _reading(self) -> Iterator[None]:
        try:
            with warnings.catch_warnings(action="ignore"):
                yield
        except StreamError:
            raise
        except Exception as error:  # Damage shows as almost any exception in these libraries.
            cause = " ".join(str(error).split())[:200] or type(error).__name__
            raise StreamError(f"cannot read {self._path} as {self._kind}: {cause}") from None


class Frame:
    """The rows of a data frame, all in one read. There, NaN means that a value is missing.

    It stands in for its file too, as one that cannot be read again.
    """

    name = path = "the frame"
    continental, ended, size = False, True, None

    def __init__(self, frame: Any) -> None:
        import narwhals.stable.v2 as nw

        index = nw.maybe_get_index(nw.from_native(frame, eager_only=True))
        if index is not None:
            frame = _with_index_as_columns(frame, index)
        #: A frame of narwhals, with a column for each level of the index that may mean something.
        self.table = nw.from_native(frame, eager_only=True)
        self.header = list(map(str, self.table.columns))

    def read(self, timeout: float | None) -> Rows:
        return Rows.of(_numbered(zip(*map(cells_in, self.table.iter_columns()), strict=True)))

    def close(self) -> None:
        """Nothing is open."""


def _with_index_as_columns(frame: Any, index: Any) -> Any:
    """A frame of pandas, with the levels of its index that have a name of their own, or dates."""
    levels = [
        level
        for level, name in enumerate(index.names)
        if name not in frame.columns and (name or hasattr(index.get_level_values(level), "year"))
    ]
    return frame.reset_index(levels) if levels else frame


def cells_in(column: Any) -> list[Any]:
    """Those of a column of narwhals, as they would be read from its Parquet file."""
    pairs = zip(column.to_list(), column.is_null().to_list(), strict=True)
    return [
        "" if is_null or is_missing_value(value) else _cell(getattr(value, "start_time", value))
        for value, is_null in pairs
    ]


def _library(name: str, path: str) -> Any:
    try:
        return importlib.import_module(name)
    except ImportError:
        raise StreamError(
            f"reading {path} needs the tables extra: run pip install '.[tables]' in the "
            "ocp-stream checkout, or save the file as CSV"
        ) from None


def _parquet(path: str) -> tuple[list[str], Iterator[Row]]:
    arrow, file = _library("pyarrow", path), _library("pyarrow.parquet", path).ParquetFile(path)

    def values(column: Any, field: Any) -> list[Any]:
        if freq := _period_of(field):
            return _periods(getattr(column, "storage", column).to_pylist(), freq, path)
        if arrow.types.is_timestamp(column.type):
            column = column.cast(arrow.timestamp("us", column.type.tz), safe=False)
        return column.to_pylist()

    def rows() -> Iterator[Sequence[Any]]:
        for batch in file.iter_batches(_BATCH_ROWS):
            yield from zip(*map(values, batch.columns, batch.schema), strict=True)

    return file.schema_arrow.names, _numbered(rows())


def _period_of(field: Any) -> str | None:
    """The length of a column's periods, which pandas stores as counts from 1970."""
    if getattr(field.type, "extension_name", None) == "pandas.period":  # Once pandas is loaded.
        return field.type.freq
    notes = field.metadata or {}
    if notes.get(b"ARROW:extension:name") == b"pandas.period":
        return json.loads(notes[b"ARROW:extension:metadata"])["freq"]
    return None


def _periods(counts: list[int | None], freq: str, path: str) -> list[str | None]:
    try:
        import pandas as pd
    except ImportError:
        raise StreamError(f"{path} has pandas' periods: install pandas, or save dates") from None
    known = {count: pd.Period(ordinal=count, freq=freq) for count in set(counts) - {None}}
    starts = {
        count: str(own) if freq == "M" else own.start_time.isoformat().removesuffix("T00:00:00")
        for count, own in known.items()
    }
    return list(map(starts.get, counts))


class _Sheet(NamedTuple):
    fields: int  # How many its header names.
    header: list[str]
    top: list[Row]
    rest: Iterator[Row]

    @property
    def rows_of_numbers(self) -> int:
        return sum(any(map(looks_numeric, row.cells)) for row in self.top)

    def rivals(self, best: "_Sheet", layout: Layout) -> bool:
        """Whether this could be the data too: its values are named as well, or it is longer."""
        is_named = named_values(self.header, layout) >= named_values(best.header, layout)
        is_longer = self.rows_of_numbers > best.rows_of_numbers
        return self.fields == best.fields or is_longer or (is_named and self.rows_of_numbers > 0)


def _workbook(path: str, layout: Layout) -> tuple[list[str], Iterator[Row]]:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise StreamError(f"{path} is a zip archive, not a workbook: unpack it, or use gzip")
        for part in archive.infolist():
            refuse_bomb(path, part.compress_size, part.file_size)
    # Given a path, openpyxl would go by its extension.
    file = open(path, "rb")  # noqa: SIM115
    book = _library("openpyxl", path).load_workbook(file, read_only=True, data_only=True)
    found = []
    for sheet in book.worksheets:
        if sheet.title == layout.sheet or (not layout.sheet and sheet.sheet_state == "visible"):
            sheet.reset_dimensions()
            rows = _numbered(sheet.iter_rows(values_only=True))
            if top := list(itertools.islice(rows, HEADER_SEARCH_ROWS)):
                ranks = [header_rank(row.cells, row.number, layout) for row in top]
                at = ranks.index(max(ranks))
                header = list(map(str, top[at].cells))
                found.append(_Sheet(ranks[at].fields, header, top[at + 1 :], rows))
    best = max(found, key=lambda sheet: sheet.fields, default=None)
    rivals = [sheet for sheet in found if best and sheet is not best and sheet.rivals(best, layout)]
    if rivals or (layout.sheet and layout.sheet not in book.sheetnames):
        raise StreamError(f"{path} has the sheets {book.sheetnames}: pick one with --sheet")
    if not best:
        return [], iter([])
    names, rest = best.header, itertools.chain(best.top, best.rest)
    # A workbook leaves out the empty cells at the end of a row.
    return names, (
        row._replace(cells=[*row.cells, *[""] * (len(names) - len(row.cells))]) for row in rest
    )


def _numbered(rows: Iterator[Sequence[Any]]) -> Iterator[Row]:
    for number, row in enumerate(rows, 1):
        cells = list(map(_cell, row))
        yield Row(number, cells, cells)


def _cell(value: Any) -> Any:
    if type(value) in (float, int, str):
        return value
    if isinstance(value, datetime.date | datetime.time):
        return value.isoformat()
    if isinstance(value, decimal.Decimal):  # Warehouses export their integers so, ids too.
        return int(value) if value.as_tuple().exponent == 0 else float(value)
    if isinstance(value, bytes):  # Some writers of Parquet do not mark their text as such.
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)
