"""When each record would have arrived live, by which separate inputs are merged."""

import math

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._overlap import LEAP, OVER_A_MONTH, the_present
from ocp_stream.records._batch import USABLE, Batch

_CLOCK_CHANGE = 3600
_STRAGGLERS, _FEWEST_STEPS = 0.02, 4
_NEWEST_TIMES = 16


def due_times(values: Array, steps: Floats | float, after: float) -> Floats:
    """An outcome is due at its time, and a forecast just after the last outcome that it knew.

    That is its cutoff, or else `horizon` steps before its time. A record with an id may have only
    the time of its message. One with neither keeps its place behind the record before it, which for
    the first one was due at `after`.
    """
    times = values["time"]
    if values["sent"].any():
        times = np.where(np.isnan(times) & (values["sent"] > 0), values["sent"], times)
    due = np.where(np.isnan(values["y"]), np.nextafter(times, -math.inf), times)
    due = np.where(np.isnan(values["cutoff"]), due, np.nextafter(values["cutoff"], math.inf))
    lead = leads(values)
    due = np.where(lead > 0, times - lead * steps, due)
    latest = np.maximum.accumulate(np.where(np.isnan(due), 0, np.arange(1, len(due) + 1)))
    return np.append(after, due)[latest]


def leads(values: Array) -> Floats:
    """How many of its series' steps before its time each record is due."""
    by_horizon = np.isnan(values["y"]) & np.isnan(values["cutoff"]) & ~np.isnan(values["time"])
    return np.maximum(values["horizon"] - 0.5, 0) * by_horizon


class InputEnd:
    """The time at which an input ends: that of its newest outcome, unless that one leaps ahead."""

    def __init__(self) -> None:
        self._newest, self._outcomes = np.zeros(0), 0

    def add(self, batch: Batch) -> None:
        values = batch.values
        times = values["time"][
            ~np.isnan(values["y"] + values["time"]) & (values["status"] == USABLE)
        ]
        self._outcomes += len(times)
        if len(self._newest) == _NEWEST_TIMES:
            times = times[times > self._newest[0]]
        self._newest = np.union1d(self._newest, times)[-_NEWEST_TIMES:]

    @property
    def time(self) -> float:
        """-inf if nothing shows it."""
        times = self._newest.tolist()
        while times[1:] and times[-1] - times[-2] > LEAP * (times[-2] - times[0]):
            times.pop()
        if self._outcomes < 2 or (len(times) == 1 and times[0] > the_present() + OVER_A_MONTH):
            return -math.inf
        return times[-1]


def needs_sorting(sample: Batch) -> bool:
    """Whether a file is a backtest, or is out of time order by more than its kind explains."""
    values = sample.values
    if not np.isnan(values["cutoff"] + values["y"]).all():
        return True
    if sample.ids and np.isnan(values["y"]).any():
        return False  # An outcome may have the time of its request, and come much later.
    timed = ~np.isnan(values["time"]) & (values["status"] == USABLE)
    has_y, has_forecast = ~np.isnan(values["y"]), ~np.isnan(values["y_pred"])
    share, furthest = _steps_back(sample, timed & has_y & has_forecast)
    if share > _STRAGGLERS or furthest > _CLOCK_CHANGE:
        return True
    # Apart, they may well arrive out of order, but not newest first.
    alone = (has_y & ~has_forecast, has_forecast & ~has_y)
    return any(_steps_back(sample, timed & kind)[0] > 0.75 for kind in alone)


def _steps_back(sample: Batch, chosen: Array) -> tuple[float, float]:
    """The share of the steps within a series that go back in time, and the longest of those."""
    places = np.flatnonzero(chosen)
    if (np.diff(sample.values["time"][places]) >= 0).all():
        return 0.0, 0.0
    last: dict[tuple[str, int], float] = {}
    backwards = []
    rows = sample.values[["time", "horizon"]][places].tolist()
    for index, (time, horizon) in zip(places.tolist(), rows, strict=True):
        row = sample.keys[index], horizon
        if time < last.get(row, time):
            backwards.append(last[row] - time)
        last[row] = time
    return len(backwards) / max(len(places) - len(last), _FEWEST_STEPS), max(backwards, default=0)
