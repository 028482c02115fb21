"""Time zones: which times lack one, and how far a zone's clocks are ahead of UTC."""

import functools
import itertools
import math
from collections.abc import Sequence
from datetime import datetime, timedelta
from typing import Any
from zoneinfo import ZoneInfo

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream._time import Spelling, read_time

HOUR, DAY = 3600.0, 86_400.0
# One zone for each rule by which clocks go back.
_WITH_CLOCK_CHANGES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "America/Santiago"),
    *("America/Sao_Paulo", "America/Mexico_City", "Australia/Sydney", "Pacific/Auckland"),
    "Asia/Jerusalem",
)
_EPOCH = datetime(1970, 1, 1)
_FURTHEST = 6e10  # Seconds from 1970 that `datetime` can hold in both directions.


def zone_named(name: str) -> ZoneInfo:
    try:
        return ZoneInfo(name)
    except (KeyError, ValueError, OSError, TypeError):
        raise ValueError(
            f"the timezone must be a name such as UTC or Europe/Berlin, not {name!r}"
        ) from None


def clock_time(seconds: float) -> datetime:
    """What a clock shows, for a time without a zone as `parse_time` gives it."""
    return _EPOCH + timedelta(seconds=min(max(seconds, -_FURTHEST), _FURTHEST))


@functools.lru_cache(maxsize=1 << 14)
def offsets_at(seconds: float, zone: ZoneInfo) -> tuple[float, float]:
    """The offset of a clock time before a clock change, and after it.

    They are equal but in an hour that comes twice, where the first is larger, or that is skipped.
    """
    local = clock_time(seconds)
    before, after = (zone.utcoffset(local.replace(fold=fold)) or timedelta() for fold in (0, 1))
    return before.total_seconds(), after.total_seconds()


def offsets_of(
    raw_times: Sequence[Any], seconds: Floats, spelling: Spelling, zone: ZoneInfo
) -> Floats:
    """`offsets_at` of each time as two rows, with NaN for those that need no zone."""
    found = {
        raw_ts: offsets_at(own, zone) if lacks_zone(raw_ts, spelling) else (math.nan, math.nan)
        for raw_ts, own in dict(zip(raw_times, seconds.tolist(), strict=True)).items()
    }
    return np.array(list(map(found.__getitem__, raw_times))).reshape(-1, 2).T


def lacks_zone(raw_ts: Any, spelling: Spelling) -> bool:
    moment = read_time(raw_ts, spelling)
    return isinstance(moment, datetime) and moment.tzinfo is None


def with_zone(raw_ts: Any, zone: str | None) -> Any:
    """A single time in a zone, if it has none. Anything else stays as it is."""
    moment = read_time(raw_ts)
    if zone and isinstance(moment, datetime) and not moment.tzinfo:
        return moment.replace(tzinfo=zone_named(zone))
    return raw_ts


def zone_that_repeats(seconds: float) -> str | None:
    """One whose clocks show this time twice, or that has two hours which end at it."""
    for clock, name in itertools.product([seconds, seconds - 1], _WITH_CLOCK_CHANGES):
        if np.subtract(*offsets_at(clock, zone_named(name))) > 0:
            return name
    return None


def are_alike(one: str, other: str, seconds: float) -> bool:
    """Whether two zones show the same time throughout the year around a time. "" is UTC."""
    zones = [zone_named(name or "UTC") for name in (one, other)]
    days = (seconds + day * DAY for day in range(-183, 183))
    return all(offsets_at(day, zones[0]) == offsets_at(day, zones[1]) for day in days)
