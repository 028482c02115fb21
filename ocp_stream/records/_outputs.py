"""The records that go out."""

from collections.abc import Iterable, Iterator
from typing import Any, Protocol

import msgspec

from ocp_stream.records._limits import MAX_PAYLOAD_CHARS

_OPTIONAL = ("id", "quantiles", "p_value", "groups")


class IntervalRecord(msgspec.Struct, gc=False, omit_defaults=True):
    key: str
    ts: Any
    seq: int
    alpha: float
    y_pred: float
    lower: float | None
    upper: float | None
    y: float | None
    covered: bool | None
    next_radius: float | None
    warm: bool
    horizon: int | None = None
    id: str | int | None = None
    quantiles: dict[str, float] | None = None
    #: Only runs with p-values have it. It is None until the outcome is in.
    p_value: float | msgspec.UnsetType | None = msgspec.UNSET
    groups: dict[str, str] | None = None


class AlarmRecord(msgspec.Struct, gc=False):
    key: str
    ts: Any
    seq: int
    kind: str
    state: str
    alpha: float
    horizon: int | None
    since: Any
    events: int
    observed: float | None
    expected: float | None
    message: str
    scope: str
    severity: float


class ErrorRecord(msgspec.Struct):
    key: str
    reason: str
    position: dict[str, Any]
    payload: Any


class ExpiredRecord(msgspec.Struct, gc=False, omit_defaults=True):
    key: str
    ts: Any
    horizon: int | None
    y_pred: float | None
    y: float | None
    reason: str
    id: str | int | None = None


def columns_of(
    kind: Any,
    with_ids: bool,
    quantiles: Iterable[Any] = (),
    with_p_values: bool = False,
    groups: Iterable[str] = (),
) -> tuple[str, ...]:
    """Those of a table of such records. The id is last, since a later run may add or drop it."""
    fields = kind.__struct_fields__
    return (
        *(name for name in fields if name not in _OPTIONAL),
        *(map(quantile_column, quantiles) if "quantiles" in fields else ()),
        *(["p_value"] if with_p_values and "p_value" in fields else ()),
        *(map(group_column, groups) if "groups" in fields else ()),
        *(["id"] if with_ids and "id" in fields else ()),
    )


def quantile_column(probability: float | str) -> str:
    return f"quantile_{probability}"


def group_column(name: str) -> str:
    return f"group_{name}"


class Structs(Protocol):
    """A list of records, or something that makes them one by one, and has their `keys()`."""

    def __len__(self) -> int: ...

    def __iter__(self) -> Iterator[Any]: ...


class Records:
    """Output records of one kind, in order. Iterating gives each as a dict."""

    def __init__(self, structs: Structs) -> None:
        self._structs = structs

    def __len__(self) -> int:
        return len(self._structs)

    def __reduce__(self) -> tuple[Any, ...]:
        return Records, (list(self._structs),)

    def _keys(self) -> Iterator[str]:
        structs: Any = self._structs
        return (own.key for own in structs) if isinstance(structs, list) else structs.keys()

    def __iter__(self) -> Iterator[dict[str, Any]]:
        for struct in self._structs:
            record = msgspec.structs.asdict(struct)
            if type(struct) is IntervalRecord and struct.horizon is None:
                del record["horizon"]
            for name in _OPTIONAL:
                if record.get(name, "") is (msgspec.UNSET if name == "p_value" else None):
                    del record[name]
            yield record


def show_payload(payload: Any) -> Any:
    """The original of a bad record: as it came if that is short, and always valid in JSON."""
    if isinstance(payload, bytes):
        text = payload[: 4 * MAX_PAYLOAD_CHARS + 1].decode(errors="backslashreplace")
    elif isinstance(payload, str):
        text = payload[: MAX_PAYLOAD_CHARS + 1].encode(errors="backslashreplace").decode()
    else:
        try:
            return show_payload(repr(payload))
        except (RecursionError, ValueError):
            return f"a {type(payload).__name__} too large to show"
    return text if len(text) <= MAX_PAYLOAD_CHARS else text[:MAX_PAYLOAD_CHARS] + "... (cut)"
