"""How the rows of totals look in a frame."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import narwhals.stable.v2 as nw
import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.frames._arrays import numbers_in, with_columns, without
from ocp_stream.frames._awaited_totals import TOTAL
from ocp_stream.frames._decoding import Decoded

_TEXT = (nw.String, nw.Categorical, nw.Enum)


class AddedRows(NamedTuple):
    sources: Array  # For each, the row of one of its series.
    names: Array
    values: Mapping[Any, Floats]  # By column, for the frame's own rows and then for these.


def with_rows(decoded: Decoded, added: AddedRows, groupings: Sequence[Sequence[str]]) -> Decoded:
    """The frame with more rows, which keep only the times and what their series have in common.

    A part of the key that is summed over says `total` if it is text. Where the key's other parts do
    not tell totals apart, it has the total's whole name, or a further column has that.
    """
    frame, count = copy.copy(decoded.frame), len(decoded.frame.table)
    table = frame.table[np.append(np.arange(count), added.sources)]
    key, library = decoded.columns_for("key"), table.implementation
    names, of_row = np.unique(added.names, return_inverse=True)
    by = [max((g for g in groupings if _is_by(name, g)), key=len, default=()) for name in names]
    labels = np.where([set(own) <= set(key) for own in by], TOTAL, names)[of_row]
    for name in set(table.columns) - set(decoded.columns_for("ts", "cutoff", "horizon")):
        column = table.get_column(name)
        summed = np.flatnonzero(np.array([name not in own for own in by], bool)[of_row])
        if (values := added.values.get(name)) is not None:
            if (given := numbers_in(column[:count])) is not None:  # With their markers.
                values = np.append(given, values[count:])
            table = with_columns(table, {name: values})
            if column.dtype.is_float():
                table = table.with_columns(table.get_column(name).cast(column.dtype))
        elif len(summed) and name in key and column.dtype in _TEXT:
            text = column.cast(nw.String).scatter(
                (count + summed).tolist(), labels[summed].tolist()
            )
            table = table.with_columns(
                text if column.dtype == nw.String else text.cast(nw.Categorical)
            )
        elif len(summed):
            table = table.with_columns(without(column, count + summed))
    total_column = None
    if not all(_key_tells(table, key, columns) for columns in groupings):
        total_column = f"{key[-1]}-{TOTAL}"
        own = nw.new_series(total_column, [""] * count + [*added.names], nw.String, backend=library)
        table = table.with_columns(own)
        table = table.with_columns(without(table.get_column(total_column), np.arange(count)))
    frame.table = _numbered_on(table, count)
    return decoded._replace(frame=frame, total_column=total_column)


def as_given(decoded: Decoded, given: Any) -> Any:
    """A frame's table, with the levels of the index that became columns as its index again."""
    table, index = decoded.frame.table, nw.maybe_get_index(given)
    moved = table.columns[: len(decoded.frame.header) - len(given.columns)]
    if index is None or not moved:
        return table
    native = table.to_native().set_index(moved, append=len(moved) < index.nlevels)
    return nw.from_native(
        native.rename_axis(index.names) if len(moved) == index.nlevels else native
    )


def _key_tells(table: Any, key: Sequence[Any], columns: Sequence[str]) -> bool:
    """Whether the key can tell apart the totals by some columns."""
    summed = (table.get_column(name) for name in key if name not in columns)
    return set(columns) <= set(key) or any(column.dtype in _TEXT for column in summed)


def _is_by(name: str, columns: Sequence[str]) -> bool:
    return all(f"/{column}=" in name for column in columns)


def _numbered_on(table: Any, count: int) -> Any:
    """If the index counts rows, it goes on counting after the first so many."""
    index = nw.maybe_get_index(table)
    if index is None or index.dtype.kind != "i":
        return table
    own = np.asarray(index[:count])
    numbers = np.append(own, own.max(initial=-1) + 1 + np.arange(len(index) - count))
    return nw.from_native(table.to_native().set_axis(numbers).rename_axis(index.name))
