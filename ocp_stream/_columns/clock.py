"""Whether an input's times, as they are read, fit the run's durations and its stored state."""

import itertools
import logging
import math
import re
from collections.abc import Sequence
from datetime import datetime
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.memory import Memory
from ocp_stream._time import DATE, NUMBER, TimeFormat, is_moment, parse_time, read_time
from ocp_stream._time_forms import KIND, utc_offset
from ocp_stream.records._batch import NO_HORIZON, USABLE, Batch, lone_forecasts
from ocp_stream.records._fields import brief, time_spelling
from ocp_stream.records._spelling import find_date_order
from ocp_stream.records._zones import DAY, HOUR, are_alike, zone_that_repeats

_log = logging.getLogger("ocp_stream")
#: For each --time-format that a state has had, or "" for none, some times and their seconds.
Readings = dict[str, list[tuple[str, float]]]
_PLACE = ["y", "horizon", "cutoff", "time"]
_DATE_AND_HOUR = re.compile(r"(19|20)\d\d(0[1-9]|1[0-2])[0-3]\d[0-2]\d(\d\d){0,2}")
_YEAR_AND_PART = re.compile(r"(19|20)\d\d(0[1-9]|[1-4]\d|5[0-3])")
_SATURDAY_NIGHT = 2 * DAY + 23 * HOUR  # The first of 1970. Clocks go back in the hours after one.
_TELLING_TIMES, _KEPT_TIMES = 200, 20


def check_times(choice: Choice, batch: Batch, durations: Sequence[str], memory: Memory) -> bool:
    """Refuse times that would be misread. False if the batch has none to judge by."""
    usable = np.flatnonzero(batch.values["status"] == USABLE).tolist()
    places = {batch.raw_ts[place]: place for place in usable if batch.raw_ts[place] is not None}
    if not places:
        return False
    first = batch.take(np.array([*places.values()][:_TELLING_TIMES]))
    if "horizon" in choice and choice["horizon"].holds_durations and "cutoff" not in choice:
        durations = [*durations, f"the horizon in {choice['horizon']}"]
    if durations:
        _require_a_unit(choice, first, durations[0])
    freq = choice.sample.layout._freq
    if freq and not freq.has_unit and (first.values["form"] & KIND != NUMBER).any():
        raise choice.sample.error(
            f"--freq {freq.spelled} has no unit, but times such as {brief(first.raw_ts[0])} are "
            "dates. Give one, as in 15min, 1h, 1d, B, W or MS"
        )
    _require_countable_steps(choice, first)
    refuse_repeated_hour(choice, batch)
    _require_the_same_reading(choice, first, memory.time_readings)
    _require_the_same_zone(choice, first, memory)
    if len(unread := np.flatnonzero(np.isnan(first.values["time"]))) > len(first) / 2:
        _log.warning(
            "%s: times such as %s are neither dates nor numbers, so the rows are taken to be "
            "oldest first, unchecked; --time-format says how to read them",
            *(choice.sample.name, brief(first.raw_ts[unread[0]])),
        )
    return True


def refuse_repeated_hour(choice: Choice, batch: Batch) -> None:
    """Stop where forecasts or outcomes have an hour twice that some zone's clocks show twice."""
    values, sample = batch.values, choice.sample
    is_lone = np.isnan(values["y"]) != np.isnan(values["y_pred"])
    if sample.layout.timezone or sample.is_live or batch.ids or not is_lone.any():
        return
    is_lone &= (values["status"] == USABLE) & (values["form"] & KIND == DATE)
    is_night = (values["time"] - _SATURDAY_NIGHT) % (7 * DAY) <= 5 * HOUR
    rows = np.flatnonzero(is_lone & is_night) if (values["time"] % DAY > 0).any() else np.arange(0)
    seen, twice = set[Any](), dict[float, int]()
    for row, (y, horizon, cutoff, time) in zip(rows, values[_PLACE][rows].tolist(), strict=True):
        if (place := (batch.keys[row], math.isnan(y), horizon, str(cutoff), time)) in seen:
            twice[time] = int(row)
        seen.add(place)
    zones = list(itertools.takewhile(bool, map(zone_that_repeats, twice)))
    if not twice or len(zones) < len(twice):  # Other repeats have another cause.
        return
    raw_ts = batch.raw_ts[next(iter(twice.values()))]
    if (moment := moment_of(raw_ts, choice)) and not moment.tzinfo:
        raise sample.error(
            f"{brief(raw_ts)} comes twice in a series, as at a clock change in {zones[0]}. Name "
            "the zone of the times with --timezone, even if it is UTC"
        )


def _require_a_unit(choice: Choice, first: Batch, duration: str) -> None:
    times = zip(first.raw_ts, first.values["time"], first.values["form"] & KIND, strict=True)
    plain = [
        raw_ts
        for raw_ts, seconds, kind in times
        if not (is_moment(seconds, kind) or math.isnan(seconds))
        or (kind != DATE and _DATE_AND_HOUR.fullmatch(str(raw_ts)))
    ]
    if len(plain) > len(first) / 2:
        raise choice.sample.error(
            f"{duration} is a duration, but times such as {brief(plain[0])} are numbers with no "
            "unit. Name it with --time-format: days (since 1970, as in Debezium), excel (a "
            "spreadsheet's dates), s, ms, us, ns, or a pattern such as %Y%m%d. If they count "
            "steps, give a plain number of steps in place of the duration"
        )


def _require_countable_steps(choice: Choice, first: Batch) -> None:
    """Stop where horizons would be counted in numbers that leap at New Year, as 202412 does."""
    values, sample = first.values, choice.sample
    if sample.is_live or sample.layout.time_format or sample.layout._freq or first.ids:
        return
    lacks_origin = np.isnan(values["cutoff"]) & (values["horizon"] == NO_HORIZON)
    is_counted = (lone_forecasts(values) & lacks_origin).any()
    if is_counted and all(_YEAR_AND_PART.fullmatch(f"{time:g}") for time in values["time"]):
        raise sample.error(
            f"times such as {brief(first.raw_ts[0])} may be a year with a month or a week, and "
            "horizons are counted from them. Pass --time-format '%Y%m' or '%G%V', also for the "
            "backtest. If they only count steps, pass --freq 1"
        )


def _require_the_same_reading(choice: Choice, first: Batch, stored: Readings) -> None:
    """Another format is fine for times that are spelled otherwise, or that it reads alike."""
    given = choice.sample.layout.time_format or ""
    now = list(zip(map(str, first.raw_ts), first.values["time"].tolist(), strict=True))
    for place, raw_ts in enumerate(first.raw_ts if choice.sample.layout.timezone else ()):
        if (moment := moment_of(raw_ts, choice)) and not moment.tzinfo:  # Formats know no zone.
            now[place] = str(raw_ts), now[place][1] + utc_offset(int(first.values["form"][place]))
    for before, examples in stored.items():
        if before == given:
            continue
        moved = _read_otherwise(now, before)
        if moved and (not given or not examples or _read_otherwise(examples, given)):
            how = f"with --time-format {before!r}" if before else "without --time-format"
            keep = "Pass that again" if before else "Leave it out, or for a plain number pass s"
            raise choice.sample.error(
                f"the stored state has read its times {how}, so {moved} would now be another "
                f"time. {keep}; to change the reading, begin with new state"
            )
    if not stored.get(given):
        stored[given] = now[:: math.ceil(len(now) / _KEPT_TIMES)]


def _require_the_same_zone(choice: Choice, first: Batch, memory: Memory) -> None:
    dated = np.flatnonzero(first.values["form"] & KIND == DATE).tolist()
    local = [i for i in dated if (own := moment_of(first.raw_ts[i], choice)) and not own.tzinfo]
    if len(local) <= len(first) / 2:
        return
    before, given = memory.zone, choice.sample.layout.timezone or ""
    if before not in (None, given) and not are_alike(before, given, first.values["time"][local[0]]):
        how = f"with --timezone {before}" if before else "as UTC, without --timezone"
        raise choice.sample.error(
            f"the stored state has read times that have no zone {how}, so "
            f"{brief(first.raw_ts[local[0]])} would now be another time. "
            f"{'Pass that again' if before else 'Leave the flag out'}, or write each time with its "
            "offset; to change the zone, begin with new state"
        )
    memory.zone = given


def moment_of(raw_ts: Any, choice: Choice) -> datetime | None:
    """A time that was read as a date, with the zone that it is written with."""
    given = time_spelling(choice.sample.layout, alone=False)
    moments = (read_time(raw_ts, own) for own in ([given] if given else ["ymd", "dmy"]))
    return next((moment for moment in moments if isinstance(moment, datetime)), None)


def _read_otherwise(times: Sequence[tuple[str, float]], time_format: str) -> str | None:
    """One of these times that the format reads too, but as other seconds."""
    for text, seconds in times:
        spellings: list[Any] = [TimeFormat(time_format)] if time_format else [None]
        if not time_format and text.isdecimal():
            spellings.append(find_date_order("", [(0, text)]))
        others = [parse_time(text, spelling)[0] for spelling in spellings]
        if not math.isnan(others[0]) and not any(abs(own - seconds) < 1e-3 for own in others):
            return brief(text)
    return None
