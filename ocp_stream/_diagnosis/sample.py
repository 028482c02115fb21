"""A bounded sample of the records of a run that has not shown itself healthy yet."""

import collections
import itertools
import math
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._diagnosis.glimpse import Glimpse, lone_forecasts, lone_outcomes
from ocp_stream._jit import Array
from ocp_stream.records._batch import EMPTY, REJECTED, Batch, Rejection

_KEYS, _FOLLOWED_KEYS, _TIMES_A_KEY = 2000, 16, 4096
_EXAMPLES, _REASONS = 30, 100


class Moment(NamedTuple):
    time: float
    form: int
    raw_ts: Any


class Example(NamedTuple):
    key: str
    raw_ts: Any
    y: float
    y_pred: float
    payload: Any


class Side:
    """The forecasts that came without their outcome, or the outcomes that came alone."""

    def __init__(self) -> None:
        self.keys: dict[str, None] = {}  # The first ones, in order.
        self.ids: dict[str, str] = {}  # The first ones, each with its key.
        #: The latest times of a few series, which both sides follow.
        self.times: dict[str, collections.deque[Moment]] = {}
        self.earliest: Moment | None = None
        self.latest: Moment | None = None

    def add_keys(self, batch: Batch, chosen: Array) -> None:
        if room := _KEYS - len(self.keys):
            keys = dict.fromkeys(itertools.compress(batch.keys, chosen.tolist()))
            self.keys |= dict.fromkeys(itertools.islice(keys, room))
        if batch.ids and (room := _KEYS - len(self.ids)):
            pairs = itertools.compress(zip(batch.ids, batch.keys, strict=True), chosen.tolist())
            known = ((str(own), key) for own, key in pairs if own is not None)
            self.ids |= itertools.islice(known, room)

    def add_times(self, batch: Batch, chosen: Array, followed: set[str]) -> None:
        times = batch.values["time"]
        places = np.flatnonzero(chosen & ~np.isnan(times))
        if not len(places):
            return
        first, last = (
            _moment(batch, places[pick(times[places])]) for pick in (np.argmin, np.argmax)
        )
        self.earliest = min(self.earliest or first, first, key=lambda moment: moment.time)
        self.latest = max(self.latest or last, last, key=lambda moment: moment.time)
        own = np.fromiter(map(followed.__contains__, batch.keys), bool, len(batch))
        places = places[own[places]]
        forms = batch.values["form"][places].tolist()
        for index, time, form in zip(places.tolist(), times[places].tolist(), forms, strict=True):
            if (key := batch.keys[index]) not in self.times:
                self.times[key] = collections.deque(maxlen=_TIMES_A_KEY)
            self.times[key].append(Moment(time, form, batch.raw_ts[index]))


class Sample:
    def __init__(self) -> None:
        self.counts: collections.Counter[str] = collections.Counter()
        self.forecasts, self.outcomes = Side(), Side()
        self.reasons: collections.Counter[str] = collections.Counter()
        self.accepted: list[Example] = []
        self.rejected: list[Example] = []
        #: The first few different times of any forecast, with or without its outcome.
        self.forecast_times: set[float] = set()

    def add(self, glimpse: Glimpse) -> None:
        self.counts.update(glimpse.counts)
        if self.reasons.total() < _REASONS:
            self.reasons.update(glimpse.reasons)
        if (batch := glimpse.batch) is None:
            return
        values = batch.values
        rejected = values["status"] == REJECTED
        _add_examples(self.rejected, batch, rejected)
        _add_examples(self.accepted, batch, ~rejected & (values["status"] != EMPTY))
        if len(self.forecast_times) < _EXAMPLES:
            times = values["time"][~np.isnan(values["time"] + values["y_pred"])]
            self.forecast_times.update(np.unique(times)[:_EXAMPLES].tolist())
        sides = (self.forecasts, lone_forecasts(values)), (self.outcomes, lone_outcomes(values))
        for side, chosen in sides:
            if chosen.any():
                side.add_keys(batch, chosen)
        followed = {key for side, _ in sides for key in itertools.islice(side.keys, _FOLLOWED_KEYS)}
        # One side alone can go on for long, and then its first times are enough.
        is_lopsided = not (self.forecasts.keys and self.outcomes.keys)
        if is_lopsided and sum(len(t) for s, _ in sides for t in s.times.values()) > _TIMES_A_KEY:
            followed = set()
        for side, chosen in sides:
            side.add_times(batch, chosen, followed)

    @property
    def span_is_shared(self) -> bool:
        """Whether some outcome is for a time in the span of the forecasts, or the reverse."""
        first, last = -math.inf, math.inf
        for side in (self.forecasts, self.outcomes):
            if side.earliest is None or side.latest is None:
                return False
            first, last = max(first, side.earliest.time), min(last, side.latest.time)
        return first <= last


def _moment(batch: Batch, index: Any) -> Moment:
    record = batch.values[index]
    return Moment(float(record["time"]), int(record["form"]), batch.raw_ts[index])


def _add_examples(examples: list[Example], batch: Batch, chosen: Array) -> None:
    if room := _EXAMPLES - len(examples):
        for index in np.flatnonzero(chosen)[:room].tolist():
            record, payload = batch.values[index], batch.payloads[index]
            payload = payload.payload if isinstance(payload, Rejection) else payload
            y, y_pred = float(record["y"]), float(record["y_pred"])
            examples.append(Example(batch.keys[index], batch.raw_ts[index], y, y_pred, payload))
