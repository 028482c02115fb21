"""The quick way to read messages that are each one flat JSON object of plain values."""

import contextlib
import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, Literal

import msgspec

from ocp_stream._columns.sample import Column
from ocp_stream._decoding.values import FAILURES
from ocp_stream.records._unpack import DELETED
from ocp_stream.records.formats._json import ENVELOPE_START

_USUAL = ("key", "ts", "y", "y_pred")
# Spelled out, since Python reads a named attribute twice as fast as `attrgetter` does.
_FIRST_FIELDS = {
    "field_0": lambda records: [record.field_0 for record in records],
    "field_1": lambda records: [record.field_1 for record in records],
    "field_2": lambda records: [record.field_2 for record in records],
    "field_3": lambda records: [record.field_3 for record in records],
}


class FlatJson:
    """Decodes into structs, which is quicker than into dicts. `types` has that of each name."""

    def __init__(self, types: Mapping[str, Any], header: Sequence[str]) -> None:
        marks = dict.fromkeys(DELETED, Literal["false"] | None)
        # Most messages have just the fields of the first ones, and then no others need looking for.
        usual = {name: types[name] for name in types if name in (header or _USUAL)}
        self._decoders = [_decoder(usual, True), _decoder({**types, **marks}, False)]

    def __call__(self, values: Sequence[Any]) -> Callable[[Column], list[Any] | None] | None:
        """What the messages have in a column. None if some message is not flat and plain."""
        for decode, fields in () if values[0].startswith(ENVELOPE_START) else self._decoders:
            with contextlib.suppress(*FAILURES):
                records = list(map(decode, values))
                return lambda column: _found(records, fields.get(column.path))
        return None


def _decoder(types: Mapping[str, Any], is_closed: bool) -> tuple[Any, dict[str, str]]:
    """A function from a message to a struct, and the struct's field for each name."""
    names = {f"field_{place}": name for place, name in enumerate(types)}
    fields = [(field, types[name], None) for field, name in names.items()]
    struct = msgspec.defstruct(
        "Record", fields, rename=names, gc=False, forbid_unknown_fields=is_closed
    )
    return msgspec.json.Decoder(struct).decode, {name: field for field, name in names.items()}


def _found(records: list[Any], field: str | None) -> list[Any] | None:
    if field is None:
        return None
    get = _FIRST_FIELDS.get(field)
    values = get(records) if get else list(map(operator.attrgetter(field), records))
    return None if values[0] is None and values.count(None) == len(values) else values
