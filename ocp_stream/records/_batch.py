"""Many input records, in columns."""

import dataclasses
import itertools
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._structs import field_list, load_by_name
from ocp_stream.methods._interface import NO_HORIZON as NO_HORIZON
from ocp_stream.methods._known import MISSING, Value

USABLE, REJECTED, EMPTY = range(3)
# What the join by id has found a record to be. The last three are added by it, and not counted.
BY_TIME, FORECAST, OUTCOME, EARLY_OUTCOME, REPEAT, WAITED, FORECAST_EXPIRED, OUTCOME_EXPIRED = (
    range(8)
)
REPEAT_STATUS_SECONDS = 1.0
# The Python objects of this many records fit in the processor's cache; a whole batch's do not.
CHUNK_RECORDS = 1500
# NaN stands for a value that is absent. Records that held a NaN are rejected before they get here.
VALUES = np.dtype(
    [
        *((name, "f8") for name in ("y", "y_pred", "lower", "upper", "time", "cutoff")),
        ("number", "i8"),  # The line or the offset.
        ("sent", "f8"),  # The time of its Kafka message, where ids are read; else 0.
        ("ticket", "i8"),  # Stands for the id of a forecast, in it and in what settles it.
        ("slot", "i4"),  # Where its shard keeps the interval of that ticket.
        ("horizon", "i4"),
        ("form", "u4"),
        ("status", "u1"),
        ("role", "u1"),
        ("cause", "u1"),  # Of an expiry, or of a line in the log.
        ("reading", "u2"),  # Tells apart files that may overlap in time; 0 is never checked.
        ("partition", "i4"),  # Of its Kafka message.
        ("process", "u2"),  # That of its series, where each process of a cluster reads.
        ("stray", "?"),
        ("is_estimated", "?"),  # Whether its horizon is not the input's, but counted in sorting.
    ],
    align=True,
)
_LISTS = ("keys", "raw_ts", "payloads", "origins")


class Rejection(NamedTuple):
    reason: str
    payload: Any


class Origin(NamedTuple):
    """Where records come from, and what their numbers are called there."""

    place: dict[str, Any]
    counted_in: str | None = None

    def position(self, number: int) -> dict[str, Any]:
        return {**self.place, self.counted_in: number} if self.counted_in else dict(self.place)


@dataclasses.dataclass(eq=False)
class Batch:
    """Records in order of arrival. Bad ones keep their place, with a `Rejection` as payload."""

    keys: list[str]
    raw_ts: list[Any]
    payloads: list[Any]
    origins: list[Origin]
    values: Array
    #: The id of each record's request, as it came. None if ids are not read.
    ids: list[Any] | None = None
    # Set when a batch is split among the shards, to put their results back in order.
    serial: float = 0
    #: By column, the value of each record's features and groups.
    known: dict[str, list[Value]] = dataclasses.field(default_factory=dict)

    def __len__(self) -> int:
        return len(self.keys)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        # A user's own stateful step may hold a batch, and format 1 had another name for `raw_ts`.
        self.known = {}
        for name, value in stored.items():
            setattr(self, "raw_ts" if name == "stamps" else name, value)
        if self.values.dtype != VALUES:
            fields = field_list(self.values.dtype)
            self.values = load_by_name(self.values.tobytes(), fields, np.zeros(1, VALUES))

    def reject(self, index: int, reason: str) -> None:
        if self.values["status"][index] != REJECTED:
            self.values["status"][index] = REJECTED
            self.payloads[index] = Rejection(reason, self.payloads[index])

    def take(self, indices: Array) -> "Batch":
        chosen = indices.tolist()
        keys, raw_times, payloads, origins = (
            list(map(getattr(self, name).__getitem__, chosen)) for name in _LISTS
        )
        ids = self.ids and list(map(self.ids.__getitem__, chosen))
        known = {name: list(map(own.__getitem__, chosen)) for name, own in self.known.items()}
        return Batch(
            keys, raw_times, payloads, origins, self.values.take(indices), ids, known=known
        )

    def usable(self) -> "Batch":
        return self.take(np.flatnonzero(self.values["status"] == USABLE))

    def __getitem__(self, part: slice) -> "Batch":
        keys, raw_times, payloads, origins = (getattr(self, name)[part] for name in _LISTS)
        ids, known = self.ids and self.ids[part], {n: own[part] for n, own in self.known.items()}
        return Batch(keys, raw_times, payloads, origins, self.values[part], ids, known=known)

    @classmethod
    def join(cls, batches: Sequence["Batch"]) -> "Batch":
        if len(batches) == 1:
            return batches[0]
        joined = cls([], [], [], [], join_arrays([batch.values for batch in batches], VALUES))
        for name, batch in itertools.product(_LISTS, batches):
            getattr(joined, name).extend(getattr(batch, name))
        if any(batch.ids for batch in batches):
            joined.ids = [own for batch in batches for own in batch.ids or [None] * len(batch)]
        for name in {name for batch in batches for name in batch.known}:
            parts = (batch.known.get(name) or [MISSING] * len(batch) for batch in batches)
            joined.known[name] = list(itertools.chain.from_iterable(parts))
        return joined


class Status(NamedTuple):
    """What a source says about itself, between batches. It repeats that while it is listening."""

    listening: bool  # Connected and caught up, so that silence means something.
    ended_at: float = math.nan  # The newest time in the input, once all of it is read.
    in_files: bool = False  # Records for any time may still come, since files can be in any order.
    has_ids: bool = False  # Then each of its batches has `ids`.
    is_resumed: bool = False  # From stored positions, so that earlier records will not come again.


def join_arrays(arrays: Sequence[Array], dtype: np.dtype) -> Array:
    """`np.concatenate`, which is slow on structured arrays, for contiguous ones."""
    return np.frombuffer(bytearray().join([array.view(np.uint8).data for array in arrays]), dtype)


def lone_forecasts(values: Array) -> Array:
    return (values["status"] == USABLE) & np.isnan(values["y"]) & ~np.isnan(values["y_pred"])


def lone_outcomes(values: Array) -> Array:
    return (values["status"] == USABLE) & ~np.isnan(values["y"]) & np.isnan(values["y_pred"])
