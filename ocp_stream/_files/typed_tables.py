"""Tables whose cells have types: frames, and with the `tables` extra xlsx and Parquet."""

import contextlib
import datetime
import decimal
import importlib
import itertools
import warnings
import zipfile
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

from ocp_stream._columns.names import flagged, named_values
from ocp_stream._errors import StreamError
from ocp_stream._files.header import HEADER_SEARCH_ROWS, header_score
from ocp_stream._files.lines import BOMB_BYTES, BOMB_RATIO
from ocp_stream.records._fields import Layout
from ocp_stream.records._rows import Row, Rows
from ocp_stream.records._spelling import looks_numeric

_BATCH_ROWS, _EXAMPLE_ROWS = 10_000, 10


class TypedTable:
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


class FrameRows:
    """A pandas or Polars frame, all in one read. There, NaN means that a value is missing."""

    continental, ended = False, True

    def __init__(self, frame: Any) -> None:
        if any(getattr(getattr(frame, "index", None), "names", ())):
            frame = frame.reset_index(drop=bool(set(frame.index.names) & set(frame.columns)))
        self._frame, self.header = frame, list(map(str, frame.columns))

    def read(self, timeout: float | None) -> Rows:
        columns = [self._cells(self._frame[name]) for name in self._frame.columns]
        return Rows.of(_numbered(zip(*columns, strict=True)))

    @staticmethod
    def _cells(column: Any) -> list[Any]:
        if hasattr(column, "isna"):
            return column.astype(object).mask(column.isna(), "").to_list()
        return (column.fill_nan(None) if column.dtype.is_float() else column).to_list()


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

    def values(column: Any) -> list[Any]:
        if arrow.types.is_timestamp(column.type):
            column = column.cast(arrow.timestamp("us", column.type.tz), safe=False)
        return column.to_pylist()

    def rows() -> Iterator[Sequence[Any]]:
        for batch in file.iter_batches(_BATCH_ROWS):
            yield from zip(*map(values, batch.columns), strict=True)

    return file.schema_arrow.names, _numbered(rows())


class _Sheet(NamedTuple):
    score: int
    header: Row
    top: list[Row]
    rest: Iterator[Row]

    @property
    def names(self) -> list[str]:
        return [str(cell) for cell in self.header.cells]

    @property
    def rows_of_numbers(self) -> int:
        return sum(any(map(looks_numeric, row.cells)) for row in self.top)

    def rivals(self, best: "_Sheet", layout: Layout) -> bool:
        """Whether this could be the data too, although the other sheet has better names."""
        if self.score == best.score:
            return True
        if not self.rows_of_numbers or flagged(self.names, layout) < flagged(best.names, layout):
            return False
        values = named_values(self.names, layout)
        wide = any(sum(map(looks_numeric, row.cells)) > 1 for row in self.top)
        # Beside a template or an example of a few rows, the data's columns may have any names.
        longer = self.rows_of_numbers > best.rows_of_numbers
        return values >= named_values(best.names, layout) or (
            longer and (values > 0 or (wide and best.rows_of_numbers <= _EXAMPLE_ROWS))
        )


def _workbook(path: str, layout: Layout) -> tuple[list[str], Iterator[Row]]:
    with zipfile.ZipFile(path) as archive:
        if "[Content_Types].xml" not in archive.namelist():
            raise StreamError(f"{path} is a zip archive, not a workbook: unpack it, or use gzip")
        for part in archive.infolist():
            if part.file_size > max(BOMB_BYTES, BOMB_RATIO * part.compress_size):
                raise StreamError(f"{path} unpacks to more than {BOMB_RATIO} times its size")
    # Given a path, openpyxl would go by its extension.
    file = open(path, "rb")  # noqa: SIM115
    book = _library("openpyxl", path).load_workbook(file, read_only=True, data_only=True)
    found = []
    for sheet in book.worksheets:
        if sheet.title == layout.sheet or (not layout.sheet and sheet.sheet_state == "visible"):
            sheet.reset_dimensions()
            rows = _numbered(sheet.iter_rows(values_only=True))
            if top := list(itertools.islice(rows, HEADER_SEARCH_ROWS)):
                scores = [header_score(row.cells, layout) for row in top]
                known = [score[0] for score in scores]
                at = known.index(max(known)) if max(known) else scores.index(max(scores))
                found.append(_Sheet(known[at], top[at], top[at + 1 :], rows))
    best = max(found, key=lambda sheet: sheet.score, default=None)
    rivals = [sheet for sheet in found if best and sheet is not best and sheet.rivals(best, layout)]
    if rivals or (layout.sheet and layout.sheet not in book.sheetnames):
        raise StreamError(f"{path} has the sheets {book.sheetnames}: pick one with --sheet")
    if not best:
        return [], iter([])
    names, rest = best.names, itertools.chain(best.top, best.rest)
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
    if isinstance(value, decimal.Decimal):
        return float(value)
    return "" if value is None else str(value)
