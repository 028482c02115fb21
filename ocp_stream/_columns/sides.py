"""Whether the inputs that are joined agree in zone, spelling of keys, size and step.

Each input is summed up from its first records. The state keeps the newest summary of each kind,
since forecasts and outcomes often come in separate runs.
"""

import functools
import heapq
import itertools
import re
import unicodedata
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.clock import moment_of
from ocp_stream._columns.doubts import Doubt
from ocp_stream._columns.measures import are_far_apart, calendar_step
from ocp_stream._columns.memory import Memory
from ocp_stream._jit import Array
from ocp_stream._time import NUMBER, is_moment
from ocp_stream.records._batch import USABLE, Batch
from ocp_stream.records._fields import Layout, brief
from ocp_stream.records._zones import HOUR, are_alike

FORECASTS, OUTCOMES, PAIRS = "forecasts", "outcomes", "forecasts and outcomes"
NO_ZONE, IN_UTC, OFFSET = "none", "utc", "offset"
_STORED = " (an earlier run)"
_FIRST_RECORDS, _FOLLOWED_SERIES, _TELLING_TIMES = 50_000, 100, 21
_KEPT_KEYS, _KEPT_SERIES, _KEPT_POINTS = 200, 10, 30
_FEWEST_PAIRS, _FEWEST_GAPS, _FEWEST_LIVE, _MOST_PAIRS = 5, 3, 10, 2000
_SHIFTS = [half * HOUR / 2 for half in range(-28, 29) if half]
_NEEDLESS = re.compile(
    r"(?<=\d)\.0+(?![\d.])|(?<![\d.])0+(?=\d)"  # The zeros of 6.0 and 06.
    r"|(?<=[^\W\d_])[ _.-]+(?=[^\W_])|(?<=\d)[ _.-]+(?=[^\W\d_])|[\u0300-\u036f]"
)


class Side(NamedTuple):
    name: str
    kind: str
    #: How most times are written, with an example; "" where that leaves no doubt.
    zone: str
    example: str
    keys: list[str]
    #: The times and the values of some series, oldest first.
    points: dict[str, list[tuple[float, float]]]

    def __str__(self) -> str:
        return f"the {self.kind} in {self.name}"

    def shortened(self) -> "Side":
        """What is stored. The first forecasts and the last outcomes meet those of later runs."""
        part = slice(_KEPT_POINTS) if self.kind == FORECASTS else slice(-_KEPT_POINTS, None)
        points = {key: own[part] for key, own in [*self.points.items()][:_KEPT_SERIES]}
        return self._replace(keys=_shortest(self.keys, _KEPT_KEYS), points=points)


class Sides:
    """Those of one run, and of the runs before it."""

    def __init__(self, layout: Layout, memory: Memory) -> None:
        self._layout, self._memory = layout, memory
        self._seen: dict[str, Side] = {}

    def add(self, choice: Choice, first: Batch) -> Iterator[Doubt]:
        """Compare the first records of an input with each other and with those of the others."""
        if self._layout.names("id"):
            return
        is_live, stored = choice.sample.is_live, self._memory.sides
        earlier = {kind: Side(name + _STORED, *own) for kind, (name, *own) in stored.items()}
        earlier |= self._seen
        new = list(_sides_of(choice, first[:_FIRST_RECORDS], self._memory.is_kept))
        for side in new:
            others = earlier | {own.kind: own for own in new}
            for other in (own for kind, own in others.items() if kind != side.kind):
                yield from self._zones(side, other, is_live)
                if other not in new:
                    yield from self._keys(side, other, stops=not is_live)
                if (side.kind, other.kind) in ((FORECASTS, OUTCOMES), (OUTCOMES, FORECASTS)):
                    forecasts, outcomes = sorted([side, other], key=lambda own: own.kind)
                    yield from self._steps(forecasts, outcomes, is_live)
                    yield from self._sizes(forecasts, outcomes, is_live)
            if side.kind == PAIRS:
                self._memory.has_met = True
                yield from self._keys(side, earlier.get(PAIRS, side), stops=False)
        for side in new:
            self._seen[side.kind] = side
            if self._memory.is_kept:
                stored[side.kind] = list(side.shortened())

    def _zones(self, one: Side, other: Side, is_live: bool) -> Iterator[Doubt]:
        local, zoned = (one, other) if one.zone == NO_ZONE else (other, one)
        given = self._layout.timezone
        if local.zone != NO_ZONE or zoned.zone not in (IN_UTC, OFFSET):
            return
        if given and are_alike(given, "UTC", 0):
            return
        if PAIRS in (one.kind, other.kind) and set(one.keys).isdisjoint(other.keys):
            return
        if zoned.zone == OFFSET or _fit_better_when_shifted(local, zoned):
            again = "; for another zone, their run must be made again with it"
            again *= local.name.endswith(_STORED)
            yield Doubt(
                f"only one side has a time zone: {local} have {local.example}, and {zoned} have "
                f"{zoned.example}. Name the zone of the first with --timezone, even if it is UTC"
                + again,
                stops=zoned.zone == OFFSET or not is_live,
            )

    def _keys(self, one: Side, other: Side, stops: bool) -> Iterator[Doubt]:
        if not self._layout.accept_similar_keys:
            yield from (Doubt(text, stops) for text in _spellings(one, other))

    def _steps(self, forecasts: Side, outcomes: Side, is_live: bool) -> Iterator[Doubt]:
        shared = [key for key in forecasts.points if key in outcomes.points]
        ours, theirs = (_step_of(side, shared) for side in (forecasts, outcomes))
        if ours and theirs and ours != theirs and not self._layout._freq:
            yield Doubt(
                f"the steps differ: {forecasts} come every {ours}, and {outcomes} every {theirs}. "
                "An outcome settles only the forecast for its very time, so sum or average them to "
                "one step; if that is not needed, give the shorter step with --freq",
                stops=not is_live,
            )

    def _sizes(self, forecasts: Side, outcomes: Side, is_live: bool) -> Iterator[Doubt]:
        y_pred, y = _pairs(forecasts, outcomes, 0).T
        if len(y) < _FEWEST_PAIRS or self._layout.accept_extremes:
            return
        if not (y_pred.any() and are_far_apart(y, y_pred)):
            self._memory.has_met = True
            return
        # Sizes that have agreed before and now part are what alarms are for.
        yield Doubt(
            f"the sizes are far apart: {forecasts} are about {np.median(y_pred):.4g}, and "
            f"{outcomes} about {np.median(y):.4g}. One may be a logarithm, in another unit or the "
            "wrong column; if both are right, pass --accept-extremes",
            stops=not (is_live or self._memory.has_met) and bool(np.ptp(y_pred)),
        )


def _sides_of(choice: Choice, batch: Batch, is_kept: bool) -> Iterator[Side]:
    values = batch.values
    usable = (values["status"] == USABLE) & ~np.isnan(values["time"])
    has_y, has_forecast = (usable & ~np.isnan(values[field]) for field in ("y", "y_pred"))
    kinds = {FORECASTS: has_forecast & ~has_y, OUTCOMES: has_y & ~has_forecast}
    if 10 * np.sum(has_y & has_forecast) > usable.sum():  # The rest are then only its holes.
        kinds = {PAIRS: usable} if is_kept or not choice.alone else {}
    for kind, chosen in kinds.items():
        rows = np.flatnonzero(chosen)
        if len(rows) >= (_FEWEST_LIVE if choice.sample.is_live else 1):
            keys = list(map(batch.keys.__getitem__, rows.tolist()))
            points = {} if kind == PAIRS else _points(keys, values[rows], kind)
            zone = _zone_of(choice, batch.take(rows[:_TELLING_TIMES]))
            yield Side(choice.sample.name, kind, *zone, list(map(str, set(keys))), points)


def _shortest(keys: Any, count: int) -> list[str]:
    """Two sides thus pick the same series, however they spell them."""
    return heapq.nsmallest(count, keys, lambda key: (len(key.lstrip("0")), key.casefold(), key))


def _points(keys: list[str], values: Array, kind: str) -> dict[str, list[tuple[float, float]]]:
    found: dict[str, dict[float, float]] = {
        str(key): {} for key in _shortest(set(keys), _FOLLOWED_SERIES)
    }
    field = "y" if kind == OUTCOMES else "y_pred"
    for key, time, value in zip(keys, values["time"].tolist(), values[field].tolist(), strict=True):
        if key in found:
            found[key].setdefault(time, value)
    return {key: sorted(own.items()) for key, own in found.items()}


def _zone_of(choice: Choice, first: Batch) -> tuple[str, str]:
    def zone(raw_ts: Any, seconds: float) -> str:
        if not (moment := moment_of(raw_ts, choice)):
            return IN_UTC * bool(is_moment(seconds, NUMBER))
        if moment.tzinfo:
            return OFFSET if moment.utcoffset() else IN_UTC
        return "" if choice.sample.layout.timezone else NO_ZONE

    zones = list(map(zone, first.raw_ts, first.values["time"].tolist()))
    usual = max(zones, key=zones.count)
    return usual, brief(str(first.raw_ts[zones.index(usual)]))


def _pairs(one: Side, other: Side, shift: float) -> Array:
    """The values of both at each time that they share, once those of `one` are shifted."""
    pairs = (
        (value, theirs[time + shift])
        for key, own in one.points.items()
        for theirs in [dict(other.points.get(key, ()))]
        for time, value in own
        if time + shift in theirs
    )
    return np.array(list(itertools.islice(pairs, _MOST_PAIRS))).reshape(-1, 2)


def _fit_better_when_shifted(local: Side, in_utc: Side) -> bool:
    """Times without a zone are often UTC too, so beside UTC it takes a sign that they are not."""
    shared = [key for key in local.points if key in in_utc.points][:_KEPT_SERIES]
    local = local._replace(points={key: local.points[key] for key in shared})

    def fit(shift: float) -> tuple[int, float]:
        pairs = _pairs(local, in_utc, shift)
        return len(pairs), np.abs(np.diff(pairs)).mean() if len(pairs) else np.inf

    count, error = fit(0)
    return any(
        (more > count and other <= 1.2 * error) or (2 * more > count and other < error / 2)
        for more, other in map(fit, _SHIFTS)
        if more >= _FEWEST_PAIRS
    )


def _step_of(side: Side, keys: list[str]) -> str | None:
    """The unit of the calendar that most of a side's gaps are."""
    times = ([time for time, _ in side.points[key]] for key in keys)
    gaps = [np.diff(own) for own in times if len(own) > _FEWEST_GAPS and is_moment(own[0], NUMBER)]
    if not gaps:
        return None
    usual = np.median(every := np.concatenate(gaps))
    return calendar_step(usual) if np.isclose(every, usual, rtol=0.1).mean() >= 0.75 else None


def _spellings(one: Side, other: Side) -> Iterator[str]:
    """A key that only one side has, beside its like that only the other has."""
    ours, theirs = set(one.keys), set(other.keys)
    fewer, more = sorted([ours - theirs, theirs - ours], key=len)
    plain = {_plain(key): key for key in sorted(fewer)}
    if plain and (key := min((key for key in more if _plain(key) in plain), default=None)):
        if any(len(set(map(_plain, own))) < len(own) for own in (ours, theirs)):
            return  # One side itself tells series apart by such spellings.
        pair = (key, plain[_plain(key)]) if key in ours else (plain[_plain(key)], key)
        yield (
            f"the keys differ in spelling: {one} have {brief(pair[0])}, and {other} have "
            f"{brief(pair[1])}, which would be two series. Write them alike, or name another "
            "column with --key-col; if they are two, pass --accept-similar-keys"
        )


@functools.lru_cache(maxsize=1 << 14)
def _plain(key: str) -> str:
    """Without what exports and typists lose: leading zeros, case, accents and separators."""
    return _NEEDLESS.sub("", unicodedata.normalize("NFKD", key.casefold()))
