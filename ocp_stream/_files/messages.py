"""Messages with named fields, from a file or a topic. They may use the names of a table."""

import dataclasses
import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.first_messages import FirstMessages, Values, rows_of
from ocp_stream._files import keys
from ocp_stream._files.conversion import Conversion
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._decode import Decoder
from ocp_stream.records._fields import VALUE_FIELDS, Layout
from ocp_stream.records._paths import value_at
from ocp_stream.records._rows import Rows
from ocp_stream.records._spelling import find_date_order
from ocp_stream.records._unpack import Names, split_lists


class MessageReader:
    """Where fields are only renamed, the quick decoder does. Else they become rows."""

    def __init__(
        self,
        choice: Choice,
        first: FirstMessages,
        rows: Rows,
        long_form: bool = False,
        renamed: Mapping[str, str] = {},
    ) -> None:
        """`rows` are those that `choice` is about: the first ones, as a long form rewrote them.

        A field in `renamed` stands in for the one that it is mapped to.
        """
        self._first, self._decoder, self._renamed = first, None, renamed
        if not long_form and _only_renames(choice):
            layout = _renaming(choice, rows, first.flagged)
            tidy = None if choice.sample.is_live else keys.tidied
            self._decoder = Decoder(layout, first.parse, tidy, choice.alone)
            self._names = self._decoder.names
            return
        sample, self._names = choice.sample, first.flagged
        self._header: list[str] = [*first.header]
        self._needed: Collection[str] = set(first.header) - first.nested
        if not long_form:
            _add_awaited(choice, first.flagged)
            self._header += [column.name for column in sample.columns[len(first.header) :]]
            self._needed = {self._header[column.index] for column in choice.used}
            self._names = {
                f: [self._header[c.index] for c in own] for f, own in choice.found.items()
            }
        self._width = len(sample.columns)
        self._conversion = Conversion(choice, self._padded(rows), False)

    def batch(
        self, values: Values, origins: list[Origin], numbers: Any, message_keys: Sequence[str] = ()
    ) -> Batch:
        if self._decoder and not self._renamed:
            return self._decoder.from_messages(values, origins, numbers, message_keys)
        unpacked = split_lists(self._first.parse(values), self._names)
        if self._renamed:
            unpacked = unpacked.split(self._with_chosen_names)
        if self._decoder:
            return self._decoder.from_objects(unpacked, values, origins, numbers, message_keys)
        rows = rows_of(unpacked, values, numbers, self._header, self._needed)
        defaults = message_keys and unpacked.of_each(message_keys)
        return self._conversion.batch(rows, unpacked.of_each(origins), defaults)

    def rows(self, values: Values, numbers: Sequence[int]) -> Rows:
        """For a long form to rewrite."""
        unpacked = split_lists(self._first.parse(values), self._names)
        return rows_of(unpacked, values, numbers, self._header, self._needed)

    def batch_of(self, rows: Rows, origin: Origin) -> Batch:
        return self._conversion.batch(self._padded(rows), [origin] * len(rows.cells))

    def _with_chosen_names(self, record: dict[str, Any]) -> list[Any]:
        for other, chosen in self._renamed.items():
            if value_at(record, chosen) is None:
                record = record | {chosen: value_at(record, other)}
        return [record]

    def _padded(self, rows: Rows) -> Rows:
        cells = [[*row, *[""] * (self._width - len(row))] for row in rows.cells]
        return rows._replace(cells=cells)


def _add_awaited(choice: Choice, flagged: Names) -> None:
    """Columns for the fields that later messages may bring."""
    sample, found = choice.sample, choice.found
    awaited = {field: flagged[field] for field in ("key", "id") if field in flagged}
    if "key" in choice and "key" not in choice.flagged:
        awaited.pop("key", None)
    if not {"y", "residual"} & set(found):
        awaited["y"] = flagged.get("y", ["y"])[:1]
    if "horizon" not in found and all(forecast.horizon is None for forecast in choice.forecasts):
        awaited["horizon"] = flagged.get("horizon", ["horizon"])[:1]
    for field, paths in awaited.items():
        own = {column.name: column for column in found.get(field, ())}
        found[field] = [own.get(path) or sample.add_column(path) for path in paths]


def _only_renames(choice: Choice) -> bool:
    (forecast, *others), found = choice.forecasts, choice.found
    numbers = [choice[field] for field in (*VALUE_FIELDS, "horizon") if field in choice]
    columns = [*itertools.chain.from_iterable(found.values())]
    return not (
        others
        or choice.is_our_output
        or forecast.suffix
        or (forecast.lower and "lower" not in choice)
        or any(len(own) > 1 for field, own in found.items() if field not in ("key", "id"))
        or len(set(columns)) < len(columns)
        or ("residual" in choice.flagged and {"y", "y_pred"} & choice.flagged)
        or choice.sample.layout.decimal
        or any(column.holds_durations or column.is_dressed for column in numbers)
    )


def _renaming(choice: Choice, first: Rows, flagged: Names) -> Layout:
    """Fields that the first messages lack keep their flag's name, or their own."""
    sample, layout = choice.sample, choice.sample.layout
    columns: dict[str, Any] = {field: paths[0] for field, paths in flagged.items()}
    columns |= {f: [sample.header[c.index] for c in own] for f, own in choice.found.items()}
    for field in {"key", "id"} & set(flagged):
        if field in choice.flagged or field not in choice:
            columns[field] = list(flagged[field])
    if "residual" not in choice and len({"y", "y_pred"} & choice.flagged & set(choice.found)) == 1:
        columns["residual"] = "residual (unused)"
    if "residual" in choice.flagged:
        columns |= {
            field: f"{field} (unused)"
            for field in ("y", "y_pred")
            if field not in choice and field in sample.header
        }
    is_told = layout.date_order or layout.time_format or sample.is_live
    places = [choice[field].index for field in ("ts", "cutoff") if field in choice and not is_told]
    times = (
        (n, cells[i]) for n, cells in zip(first.numbers, first.cells, strict=True) for i in places
    )
    order = layout.date_order or find_date_order(sample.name, times)
    return dataclasses.replace(layout, columns=columns, date_order=order)
