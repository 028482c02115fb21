"""Cutoffs and times that follow from other columns, as the choice of columns has found."""

import contextlib
import math
from collections.abc import Mapping
from datetime import UTC, datetime, timedelta
from typing import Any

import numpy as np

from ocp_stream._columns.choice import FIRST_TIME, YEAR, Choice
from ocp_stream._decoding.values import Faults
from ocp_stream._time import Spelling, read_time
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import brief
from ocp_stream.records._spelling import is_blank
from ocp_stream.records._zones import DAY, clock_time, zone_named

_YEAR = 365.2425 * DAY


class Cutoffs:
    """Turns a window's first time, its label or a date beside years into a cutoff."""

    def __init__(self, choice: Choice) -> None:
        assert choice.cutoff
        self._choice, (self._kind, self._step) = choice, choice.cutoff
        #: The first time of each window so far, by its key and its label.
        self._starts: dict[tuple[str, Any], float] = {}

    def __call__(self, batch: Batch, columns: Mapping[str, Any]) -> None:
        cutoffs = batch.values["cutoff"]
        if self._kind == FIRST_TIME:
            cutoffs -= self._step
        elif self._kind == YEAR:
            cutoffs[:] = [own if math.isnan(own) else _last_year(own) for own in cutoffs.tolist()]
        elif "cutoff" in columns:
            cutoffs[:] = np.array(self._first_times(batch, columns["cutoff"])) - self._step

    def _first_times(self, batch: Batch, labels: list[Any]) -> list[float]:
        windows, starts = list(zip(batch.keys, labels, strict=True)), dict[Any, float]()
        for window, time in zip(windows, batch.values["time"].tolist(), strict=True):
            if time < starts.get(window, math.inf) and not is_blank(window[1]):
                starts[window] = time
        for window, time in starts.items():
            if time < self._starts.setdefault(window, time):
                raise self._choice.sample.error(
                    f"the window {brief(window[1])} of {self._choice['cutoff']} begins long after "
                    "its first row, so its cutoff cannot be told. Sort the rows oldest first, or "
                    "give --cutoff-col a column of times"
                )
        return [self._starts.get(window, math.nan) for window in windows]


def _last_year(seconds: float) -> float:
    """The last year that has ended by a date, with the share of the next one that has gone by."""
    day = clock_time(seconds + DAY)
    return day.year - 1 + (day - datetime(day.year, 1, 1)).total_seconds() / (_YEAR + DAY)


def scale_leads(choice: Choice, columns: dict[str, Any], faults: Faults) -> None:
    """Turn horizons in the unit of their column's name into steps, or else into seconds."""
    assert choice.lead
    seconds = columns.pop("horizon") * choice.lead.unit
    if choice.lead.step:
        columns["horizon"] = np.round(seconds / choice.lead.step, 6)
        return
    columns["lead"] = seconds
    for row in np.flatnonzero(seconds < 0).tolist():
        faults.setdefault(row, f"{choice['horizon'].name} must not be negative")


def add_leads(choice: Choice, columns: dict[str, Any], spelling: Spelling) -> None:
    """Give each row without a time the sum of its cutoff and its horizon."""
    is_in_seconds = "lead" in columns
    leads = columns["lead" if is_in_seconds else "horizon"].tolist()
    cutoffs, sums = columns["cutoff"], dict[Any, Any]()
    for row, pair in enumerate(zip(cutoffs, leads, strict=True)):
        if pair not in sums:
            sums[pair] = None
            with contextlib.suppress(ValueError, OverflowError):
                sums[pair] = _later(read_time(pair[0], spelling), pair[1], is_in_seconds, choice)
        if columns["ts"][row] is None:
            columns["ts"][row] = sums[pair]
    # A cutoff must be before its time, so a horizon of 0 can have none.
    columns["cutoff"] = [
        None if lead == 0 else cutoff for cutoff, lead in zip(cutoffs, leads, strict=True)
    ]


def _later(start: datetime | float, lead: float, is_in_seconds: bool, choice: Choice) -> Any:
    layout = choice.sample.layout
    freq = layout._freq
    if not isinstance(start, datetime):
        if not math.isfinite(
            total := start + lead * (1 if is_in_seconds or not freq else freq.step)
        ):
            return None
        return int(total) if total.is_integer() else total
    if not (is_in_seconds or freq):
        return None
    seconds = lead if is_in_seconds or not freq else lead * freq.step
    if layout.timezone and not start.tzinfo and seconds % DAY and seconds < 28 * DAY:
        start = start.replace(tzinfo=zone_named(layout.timezone))  # Hours pass at a clock change.
        end = (start.astimezone(UTC) + timedelta(seconds=seconds)).astimezone(start.tzinfo)
    else:
        end = freq.after(start, lead) if freq and not is_in_seconds else start + timedelta(0, lead)
    if layout.time_format:
        return end  # Text would have to fit the format, which may lack the hour.
    is_daily = freq.step >= DAY if freq else bool(choice.lead and choice.lead.unit >= DAY)
    return end.isoformat().removesuffix("T00:00:00" if is_daily else "")
