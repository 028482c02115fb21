"""Messages with named fields, from a file or a topic. They may use the names of a table."""

import itertools
from collections.abc import Iterable, Sequence
from typing import Any

from ocp_stream.connectors._columns.choice import Choice
from ocp_stream.connectors._columns.names import VALUES
from ocp_stream.connectors._files import keys
from ocp_stream.connectors._files.conversion import Conversion
from ocp_stream.connectors._files.rows import Rows
from ocp_stream.connectors._files.spelling import find_date_order
from ocp_stream.records._batch import Batch, Origin, Rejection
from ocp_stream.records._decode import Decoder
from ocp_stream.records._fields import FIELDS, Layout

MOST_FIELDS = 200
Values = Sequence[bytes | None]
_CELL_TYPES = {str, float, int}


def field_names(objects: Iterable[dict[str, Any]], layout: Layout) -> list[str]:
    wanted = {*FIELDS, *(given for field in FIELDS for given in layout.names(field))}
    seen = dict.fromkeys(itertools.chain.from_iterable(objects))
    return [name for place, name in enumerate(seen) if place < MOST_FIELDS or name in wanted]


class MessageRows:
    """Messages as the rows of a table."""

    def __init__(self) -> None:
        self._decoder = Decoder(Layout())

    def objects(self, values: Values) -> list[dict[str, Any]]:
        return list(map(self._decoder.fields, values))

    def __call__(
        self,
        values: Values,
        numbers: Sequence[int],
        header: Sequence[str],
        objects: Sequence[dict[str, Any]] = (),
    ) -> Rows:
        """`objects` are the fields of the messages, if they are decoded already."""
        objects, blanks = objects or self.objects(values), [""] * len(header)
        cells = [list(map(fields.get, header, blanks)) for fields in objects]
        if not set(map(type, itertools.chain.from_iterable(cells))) <= _CELL_TYPES:
            cells = [list(map(_cell, row)) for row in cells]
        pairs = zip(values, objects, strict=True)
        return Rows(numbers, cells, values, [None if o else self._fault(v) for v, o in pairs])

    def _fault(self, value: bytes | None) -> str | None:
        """Why a message has no fields."""
        rejection = self._decoder.from_messages([value], [Origin({})], [0]).payloads[0]
        return rejection.reason if isinstance(rejection, Rejection) else None


class MessageReader:
    """Where fields are only renamed, the format's own quick decoder does. Else they become rows."""

    def __init__(
        self,
        choice: Choice,
        header: Sequence[str],
        first: Rows,
        tidy_keys: bool = False,
        long_form: bool = False,
    ) -> None:
        """`header` has the messages' own fields, and `first` the rows that `choice` is about."""
        self._header, self._tidy_keys = list(header), tidy_keys
        self._decoder: Decoder | None = None
        if not long_form and _only_renames(choice):
            self._decoder = Decoder(_renaming(choice, first))
            return
        sample, self._rows_of = choice.sample, MessageRows()
        if not long_form and not {"y", "residual"} & set(choice.found):  # Outcomes may come later.
            name = (sample.layout.names("y") or ["y"])[0]
            self._header.append(name)
            choice.found["y"] = [sample.add_column(name)]
        self._width = len(sample.columns)
        self._conversion = Conversion(choice, self._padded(first), False, tidy_keys)

    def batch(
        self,
        values: Values,
        origins: list[Origin],
        numbers: Any,
        message_keys: Values | None = None,
    ) -> Batch:
        if self._decoder:
            batch = self._decoder.from_messages(values, origins, numbers, message_keys)
            batch.keys = keys.tidied(batch.keys) if self._tidy_keys else batch.keys
            return batch
        rows = self._rows_of(values, numbers, self._header)
        defaults = [(key or b"").decode(errors="backslashreplace") for key in message_keys or ()]
        return self._conversion.batch(rows, origins, defaults)

    def batch_of(self, rows: Rows, origin: Origin) -> Batch:
        return self._conversion.batch(self._padded(rows), [origin] * len(rows.cells))

    def _padded(self, rows: Rows) -> Rows:
        cells = [[*row, *[""] * (self._width - len(row))] for row in rows.cells]
        return rows._replace(cells=cells)


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    return value if type(value) in _CELL_TYPES else str(value)


def _only_renames(choice: Choice) -> bool:
    (forecast, *others), found = choice.forecasts, choice.found
    numbers = [choice[field] for field in (*VALUES, "horizon") if field in choice]
    return not (
        others
        or forecast.suffix
        or (forecast.lower and "lower" not in choice)
        or any(len(columns) > 1 for columns in found.values())
        or len({columns[0] for columns in found.values()}) < len(found)
        or ("residual" in choice.flagged and {"y", "y_pred"} & choice.flagged)
        or choice.sample.layout.decimal
        or any(column.holds_durations or column.is_dressed for column in numbers)
    )


def _renaming(choice: Choice, first: Rows) -> Layout:
    """Fields that the first messages lack keep their flag's name, or their own."""
    sample, layout = choice.sample, choice.sample.layout
    columns: dict[str, Any] = {
        field: layout.names(field)[0] for field in layout.columns if layout.names(field)
    }
    columns |= {field: sample.header[choice[field].index] for field in choice.found}
    if "residual" not in choice and len({"y", "y_pred"} & choice.flagged & set(choice.found)) == 1:
        columns["residual"] = "residual (unused)"
    if "residual" in choice.flagged:
        columns |= {
            field: f"{field} (unused)"
            for field in ("y", "y_pred")
            if field not in choice and field in sample.header
        }
    places = [
        choice[field].index for field in ("ts", "cutoff") if field in choice and not sample.is_live
    ]
    times = (
        (n, cells[i]) for n, cells in zip(first.numbers, first.cells, strict=True) for i in places
    )
    return Layout(columns, layout.date_order or find_date_order(sample.name, times))
