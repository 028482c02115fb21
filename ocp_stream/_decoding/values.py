"""The values of messages and mappings, whose types say what they are."""

import contextlib
import math
from collections.abc import Callable
from typing import Any

import msgspec
import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream._columns.sample import Column
from ocp_stream.records._fields import NUMBERS, flag_of, read_id, read_key, read_number, read_ts
from ocp_stream.records._paths import leaves

#: The reason for each row that is rejected.
Faults = dict[int, str]
_TS = str | int | float | None
#: What each field can hold without a closer look.
TYPES: dict[str, Any] = {"key": str | None, "ts": _TS, "cutoff": _TS, "id": str | int | None}
TYPES |= dict.fromkeys(NUMBERS, float | None)
TYPES["known"] = str | bool | int | float | None
FAILURES = (msgspec.MsgspecError, ValueError, RecursionError, OverflowError)


def read_values(field: str, column: Column, values: list[Any], faults: Faults) -> Any:
    """The values of a column as `assemble` takes them. Bad ones are added to `faults`."""
    with contextlib.suppress(*FAILURES):
        plain = msgspec.convert(values, list[TYPES[field]])  # type: ignore[valid-type]
        return plain_values(field, column, plain)
    read, checked = _reader_of(field), []
    for index, value in enumerate(column.sample.missing.of(field).blanked(values, None)):
        try:
            checked.append(read(column.path, value))
        except ValueError as error:
            checked.append(None)
            faults.setdefault(index, f"{error}{_offer(field, column.path, value)}")
    return plain_values(field, column, checked)


def plain_values(field: str, column: Column, values: list[Any]) -> Any:
    """`read_values` for those that have their field's type. Only a y may be NaN, or this raises."""
    missing, filled = column.sample.missing.of(field), values
    if field not in NUMBERS:
        return missing.blanked(values, None)
    if values and values[0] is None:  # NumPy takes None too, but slowly.
        filled = [math.nan if value is None else value for value in values]
    numbers = np.fromiter(filled, np.float64, len(values))
    absent = np.count_nonzero(np.isnan(numbers))
    if absent and field != "y" and absent != values.count(None):
        raise ValueError(f"{field} is NaN")
    return missing.masked(numbers)


def _reader_of(field: str) -> Callable[[str, Any], Any]:
    if field == "y":
        return lambda path, value: None if is_missing_value(value) else read_number(path, value)
    if field == "key":
        return lambda _, value: read_key(value)
    return read_number if field in NUMBERS else read_id if field == "id" else read_ts


def _offer(field: str, path: str, value: Any) -> str:
    """The flags that would read what an object holds."""
    if type(value) is not dict or not value:
        return ""
    flags = [f"{flag_of(field)} {inner}" for inner, _ in leaves(value, path, 1)][:5]
    return f"; name the field inside it, as in {(' ' if field == 'key' else ' or ').join(flags)}"
