"""Between the columns of a frame, in whichever library, and NumPy's arrays."""

import math
from collections.abc import Iterable, Mapping, Sequence
from datetime import UTC, datetime, timedelta
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ocp_stream._jit import Array, Floats

_EPOCH = datetime(1970, 1, 1, tzinfo=UTC)


class Groups(NamedTuple):
    """Rows that are alike in something. The groups are numbered from 0, with none left out."""

    of_row: Array
    first_rows: Array

    @classmethod
    def of(cls, codes: Array) -> "Groups":
        """By whole numbers of 0 or more, whose order the groups keep."""
        if codes.max(initial=0) > 4 * len(codes):
            codes = np.unique(codes, return_inverse=True)[1]
        firsts = np.full(codes.max(initial=-1) + 1, len(codes))
        np.minimum.at(firsts, codes, np.arange(len(codes)))
        occurs = firsts < len(codes)
        return cls((occurs.cumsum() - 1).astype(np.int32)[codes], firsts[occurs])

    @classmethod
    def of_column(cls, column: Any) -> "Groups":
        if column.implementation.is_pandas_like():
            return cls.of(column.to_native().factorize()[0] + 1)
        if column.dtype in (nw.Categorical, nw.Enum):
            column = column.cast(nw.String)
        if column.null_count() == len(column):
            return cls.of(np.zeros(len(column), int))
        return cls.of(column.rank("dense").fill_null(0).to_numpy().astype(int))

    @classmethod
    def crossed(cls, several: Iterable["Groups"], rows: int) -> "Groups":
        """The rows that are alike in each of several things."""
        groups = None
        for own in several:
            codes = groups and groups.of_row.astype(int) * len(own.first_rows) + own.of_row
            groups = own if codes is None else cls.of(codes)
        return groups or cls.of(np.zeros(rows, int))


def eager(frame: Any) -> Any:
    """A frame of narwhals."""
    given = nw.from_native(frame, pass_through=True)
    if not isinstance(given, nw.DataFrame):
        hint = "; collect it first" if isinstance(given, nw.LazyFrame) else ""
        raise TypeError(
            f"give a frame of pandas or Polars, or a table of Arrow, not a {type(frame).__name__}"
            + hint
        )
    return given


def numbers_in(column: Any) -> Floats | None:
    """With NaN for a missing value. None unless the column's type is one of numbers."""
    if not (column.dtype.is_float() or column.dtype.is_integer()):
        return None
    return np.asarray(column.to_numpy(), np.float64)


def with_columns(frame: Any, columns: Mapping[str, Array]) -> Any:
    """A frame of narwhals with these too, in place of any of their names.

    NaN stands for a missing value, and so does the mask of a masked array.
    """
    return frame.with_columns([_series(*own, frame.implementation) for own in columns.items()])


def without(column: Any, rows: Array) -> Any:
    """A column in which these rows are missing."""
    is_kept = np.ones(len(column), bool)
    is_kept[rows] = False
    if column.implementation.is_pandas_like():  # Whole numbers would become floats.
        native = column.to_native()
        native = native.convert_dtypes() if native.dtype.kind in "iub" else native
        return nw.from_native(native.where(is_kept), series_only=True)
    frame, mask = column.to_frame(), nw.new_series("", is_kept, backend=column.implementation)
    return frame.select(nw.when(mask).then(column).alias(column.name)).get_column(column.name)


def new_frame(columns: Mapping[str, Array | Sequence[Any]], library: Any) -> Any:
    """A frame of narwhals, from lists and from arrays as `with_columns` takes them."""
    series = {name: _series(name, values, library) for name, values in columns.items()}
    return nw.from_dict(series, backend=library)


def as_times(seconds: Iterable[float], dtype: Any) -> list[Any] | None:
    """Times since 1970 as a column of this type holds them; None unless that is one of dates."""
    if dtype not in (nw.Datetime, nw.Date):
        return None
    epoch = _EPOCH if getattr(dtype, "time_zone", None) else _EPOCH.replace(tzinfo=None)
    times = [None if math.isnan(own) else epoch + timedelta(seconds=own) for own in seconds]
    return [time and time.date() for time in times] if dtype == nw.Date else times


def _series(name: str, values: Any, library: Any) -> Any:
    if np.ma.is_masked(values):
        numbers = _series(name, values.astype(float).filled(np.nan), library)
        is_bool = values.dtype == bool
        if library.is_pandas_like():  # Its plain types have no missing value.
            nullable = numbers.to_native().astype("boolean" if is_bool else "Int64")
            return nw.from_native(nullable, series_only=True)
        return numbers.cast(nw.Boolean if is_bool else nw.Int64)
    if not isinstance(values, np.ndarray):
        return nw.new_series(name, values, backend=library)
    series = nw.new_series(name, np.ascontiguousarray(values), backend=library)
    has_nan = values.dtype.kind == "f" and not library.is_pandas_like() and np.isnan(values).any()
    return series.fill_nan(None) if has_nan else series
