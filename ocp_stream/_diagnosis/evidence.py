"""The counts of a run that has not shown itself healthy yet, and a bounded number of examples."""

import collections
import contextlib
import itertools
import json
from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp_stream._diagnosis.glimpse import Glimpse
from ocp_stream._jit import Array
from ocp_stream.records._batch import (
    REJECTED,
    USABLE,
    Batch,
    Rejection,
    lone_forecasts,
    lone_outcomes,
)

MOST_KEYS = 100_000
_FOLLOWED_KEYS, _MOST_TIMES, _MOST_REASONS, _TELLING_TIMES = 16, 4096, 100, 30


class Side:
    """The forecasts that came without their outcome, or the outcomes that came alone."""

    def __init__(self) -> None:
        self.keys: dict[str, None] = {}  # The first ones, in order.
        self.ids: dict[str, str] = {}  # The first ones, each with its key.
        #: The latest times of a few series, in seconds and as they were written.
        self.times: dict[str, collections.deque[tuple[float, Any]]] = {}
        #: The names of the first record's fields.
        self.fields: list[str] = []

    def add_keys(self, batch: Batch, chosen: Array) -> None:
        if not self.keys:
            self.fields = _fields_of(batch.payloads[int(chosen.argmax())])
        if len(self.keys) < MOST_KEYS:
            self.keys |= dict.fromkeys(itertools.compress(batch.keys, chosen.tolist()))
        if batch.ids and len(self.ids) < MOST_KEYS:
            pairs = itertools.compress(zip(batch.ids, batch.keys, strict=True), chosen.tolist())
            self.ids |= ((str(name), key) for name, key in pairs if name is not None)

    def add_times(self, batch: Batch, chosen: Array, followed: set[str]) -> None:
        times = batch.values["time"]
        is_followed = np.fromiter(map(followed.__contains__, batch.keys), bool, len(batch))
        places = np.flatnonzero(chosen & is_followed & ~np.isnan(times))
        for index, time in zip(places.tolist(), times[places].tolist(), strict=True):
            if (key := batch.keys[index]) not in self.times:
                self.times[key] = collections.deque(maxlen=_MOST_TIMES)
            self.times[key].append((time, batch.raw_ts[index]))


class Evidence:
    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.forecasts, self.outcomes = Side(), Side()
        self.reasons: collections.Counter[str] = collections.Counter()
        #: The names of the first rejected record's fields.
        self.rejected_fields: list[str] = []
        #: A few different times and keys of any forecasts, with or without their outcomes.
        self.forecast_times: set[float] = set()
        self.first_keys: list[str] = []

    def add(self, glimpse: Glimpse) -> None:
        self.counts.update(glimpse.counts)
        if self.reasons.total() < _MOST_REASONS:
            self.reasons.update(glimpse.reasons)
        if not (batch := glimpse.batch):
            return
        values = batch.values
        for index in np.flatnonzero(values["status"] == REJECTED)[:1].tolist():
            self.rejected_fields = self.rejected_fields or _fields_of(batch.payloads[index])
        if not self.first_keys:
            self.first_keys = [
                batch.keys[i] for i in np.flatnonzero(values["status"] == USABLE)[:9]
            ]
        if len(self.forecast_times) < _TELLING_TIMES:
            times = values["time"][~np.isnan(values["time"] + values["y_pred"])]
            self.forecast_times.update(np.unique(times)[:_TELLING_TIMES].tolist())
        sides = (self.forecasts, lone_forecasts(values)), (self.outcomes, lone_outcomes(values))
        for side, chosen in sides:
            if chosen.any():
                side.add_keys(batch, chosen)
        # One side alone can go on for long, and then its first times are enough.
        kept = sum(len(times) for side, _ in sides for times in side.times.values())
        if kept < _MOST_TIMES or (self.forecasts.keys and self.outcomes.keys):
            followed = {k for side, _ in sides for k in itertools.islice(side.keys, _FOLLOWED_KEYS)}
            for side, chosen in sides if followed else ():
                side.add_times(batch, chosen, followed)


def _fields_of(payload: Any) -> list[str]:
    """The names in a JSON message or a mapping. A row of a table has none."""
    payload = payload.payload if isinstance(payload, Rejection) else payload
    if isinstance(payload, bytes | str):
        with contextlib.suppress(ValueError, RecursionError):
            payload = json.loads(payload)
    if not isinstance(payload, Mapping):
        return []
    return [str(name) for name, value in payload.items() if value is not None]
