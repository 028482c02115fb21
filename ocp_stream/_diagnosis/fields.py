"""Fields that records have and that nothing reads, one of which may be what they lack."""

import contextlib
import json
import math
import numbers
import re
from collections.abc import Mapping
from typing import Any

from ocp_stream._diagnosis.sample import Example
from ocp_stream.records._fields import FIELDS

_NAMES = {
    "y_pred": re.compile(r"(?i)pred|forecast|fcst|y_?hat|estimate|fitted|expected"),
    "y": re.compile(r"(?i)actual|observ|outcome|truth|true|target|label|measured"),
    "ts": re.compile(r"(?i)time|date|^ds$|^t$|_at$"),
    "id": re.compile(r"(?i)id$|request"),
}
_MOST_FIELDS = 100
#: The values of each field, beside the examples that they are from.
Unread = dict[str, list[tuple[Any, Example]]]


def unread_fields(examples: list[Example]) -> Unread:
    found: Unread = {}
    for example in examples:
        for name, value in list(_fields_of(example.payload).items())[:_MOST_FIELDS]:
            if isinstance(name, str) and name not in FIELDS:
                found.setdefault(name, []).append((value, example))
    return {name: own for name, own in found.items() if not all(_was_read(*each) for each in own)}


def likely(field: str, unread: Unread) -> str | None:
    """The unread field that seems to hold `field`, which its records lack."""
    for name, own in unread.items():
        lacking = [value for value, example in own if _lacks(example, field)]
        fits = field == "ts" or not any(math.isnan(_number(value)) for value in lacking)
        if lacking and fits and _NAMES[field].search(name):
            return name
    return None


def shared_id(unread: Unread) -> str | None:
    """The unread field whose values each belong to one forecast and to one outcome."""
    for name, own in unread.items():
        ours, theirs = (
            [str(value) for value, example in own if _lacks(example, field)]
            for field in ("y", "y_pred")
        )
        are_distinct = len(set(ours)) == len(ours) > 1 and len(set(theirs)) == len(theirs)
        if are_distinct and set(ours) & set(theirs) and _NAMES["id"].search(name):
            return name
    return None


def _lacks(example: Example, field: str) -> bool:
    return example.raw_ts is None if field == "ts" else math.isnan(getattr(example, field))


def _fields_of(payload: Any) -> Mapping[Any, Any]:
    if isinstance(payload, bytes | str):
        with contextlib.suppress(ValueError, RecursionError):
            payload = json.loads(payload)
    return payload if isinstance(payload, Mapping) else {}


def _was_read(value: Any, example: Example) -> bool:
    """Under a name that a flag gave."""
    is_label = isinstance(value, str | int) and str(value) in (example.key, str(example.raw_ts))
    return is_label or _number(value) in (example.y, example.y_pred)


def _number(value: Any) -> float:
    if isinstance(value, numbers.Real | str) and not isinstance(value, bool):
        with contextlib.suppress(ValueError, OverflowError):
            return float(value)
    return float("nan")  # Not `math.nan`, which `in` would find by its identity.
