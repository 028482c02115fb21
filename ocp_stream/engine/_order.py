"""When each record would have arrived live, by which separate inputs are merged."""

import math

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._overlap import LEAP, OVER_A_MONTH, the_present
from ocp_stream.records._batch import NO_HORIZON, USABLE, Batch
from ocp_stream.records._freq import Freq

_HOUR = 3600
_MOST_UNSORTED = 500_000
_EARLIEST_DATE = 1e8  # Smaller times count steps.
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


def is_paired_ahead(values: Array) -> Array:
    """Which records are rows of a backtest that have only a horizon to tell their origin by."""
    is_paired = ~np.isnan(values["y"] + values["y_pred"] + values["time"])
    return is_paired & np.isnan(values["cutoff"]) & (values["horizon"] != NO_HORIZON)


def due_in_backtest(
    times: Floats, horizons: Array, paired: Array, step: float, freq: Freq | None
) -> Floats:
    """When such rows of one series are due, and the forecasts among them; NaN for its others.

    Horizons share what they learn only in order of origin. An origin is counted back in the series'
    own times, which passes over closed hours. `horizons` is NO_HORIZON for what is neither kind.
    """
    if not paired.any() or horizons[paired].min() == horizons[paired].max():
        return np.full(len(times), math.nan)
    distinct, places = np.unique(times, return_inverse=True)
    places = places - horizons
    origins = distinct.take(places, mode="clip") + np.minimum(places, 0) * step
    if freq and not freq.skips_weekends:  # The rows may be many steps apart.
        origins = np.maximum(origins, times - horizons * freq.step)
    is_among = (horizons != NO_HORIZON) & (times <= times[paired].max())
    return np.where(is_among, np.nextafter(origins, math.inf), math.nan)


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


def needs_sorting(sample: Batch, is_forecast: bool = False) -> bool:
    """Whether a file is a backtest, or is out of time order by more than its kind explains."""
    return OrderWatch(is_forecast).finds_disorder(sample)


class OrderWatch:
    """Follows the times of each series through the batches of one file.

    If a value `is_forecast` by the engine, it is as good as paired.
    """

    def __init__(self, is_forecast: bool = False) -> None:
        self._is_forecast = is_forecast
        self._paired, self._outcomes, self._forecasts = _Times(), _Times(), _Times()
        self._horizons: set[int] = set()

    def finds_disorder(self, batch: Batch) -> bool:
        """Whether the next batch shows that the file needs sorting."""
        values = batch.values
        has_y, has_forecast = ~np.isnan(values["y"]), ~np.isnan(values["y_pred"])
        has_forecast |= has_y & self._is_forecast
        if (values["horizon"] != NO_HORIZON).any():
            self._horizons.update(values["horizon"][is_paired_ahead(values)].tolist())
        if (has_y & ~np.isnan(values["cutoff"])).any() or len(self._horizons) > 1:
            return True
        if batch.ids and not has_y.all():
            return False  # An outcome may have the time of its request, and come much later.
        timed = ~np.isnan(values["time"]) & (values["status"] == USABLE)
        names = np.fromiter(map(hash, batch.keys), np.int64, len(batch)) + values["horizon"]

        def steps_back(times: _Times, kind: Array) -> tuple[float, Floats, Floats]:
            return times.steps_back(names[timed & kind], values["time"][timed & kind])

        share, before, after = steps_back(self._paired, has_y & has_forecast)
        if share > _STRAGGLERS or not _are_clock_changes(before, after):
            return True
        # Apart, they may well arrive out of order, but not newest first.
        alone = (self._outcomes, has_y & ~has_forecast), (self._forecasts, has_forecast & ~has_y)
        return any(steps_back(times, kind)[0] > 0.75 for times, kind in alone)


class _Times:
    """The last time of each series and horizon, which are known by a hash.

    Most files never go back in time at all, so batches are sorted in only when one does.
    """

    def __init__(self) -> None:
        self._names, self._last, self._newest = np.zeros(0, np.int64), np.zeros(0), -math.inf
        self._unsorted: list[tuple[Array, Floats]] = []

    def steps_back(self, names: Array, times: Floats) -> tuple[float, Floats, Floats]:
        """The share of the steps within a series that go back in time, and their two ends."""
        if not len(times):
            return 0.0, times, times
        goes_on = (np.diff(times, prepend=self._newest) >= 0).all()
        self._newest = times.max(initial=self._newest)
        if not goes_on or sum(len(own) for own, _ in self._unsorted) > _MOST_UNSORTED:
            self._sort_in()
        self._unsorted.append((names, times))
        if goes_on:
            return 0.0, times[:0], times[:0]
        order = names.argsort(kind="stable")
        names, after = names[order], times[order]
        places, is_known = self._find(names)
        before, is_first = np.roll(after, 1), np.append(True, names[1:] != names[:-1])
        before[is_first] = -math.inf
        before[is_first & is_known] = self._last[places[is_first & is_known]]
        back, steps = after < before, np.isfinite(before).sum()
        return back.sum() / max(steps, _FEWEST_STEPS), before[back], after[back]

    def _find(self, names: Array) -> tuple[Array, Array]:
        places = self._names.searchsorted(names)
        return places, self._names.searchsorted(names, "right") > places

    def _sort_in(self) -> None:
        if not self._unsorted:
            return
        names, times = map(np.concatenate, zip(*self._unsorted, strict=True))
        order, self._unsorted = names.argsort(), []
        starts = np.flatnonzero(np.append(True, np.diff(names[order]) != 0))
        lasts = np.maximum.reduceat(order, starts)
        names, times = names[lasts], times[lasts]
        places, is_known = self._find(names)
        self._last[places[is_known]] = times[is_known]
        self._names = np.insert(self._names, places[~is_known], names[~is_known])
        self._last = np.insert(self._last, places[~is_known], times[~is_known])


def _are_clock_changes(before: Floats, after: Floats) -> bool:
    """Whether all these steps back could be the end of summer time: under an hour, at night."""
    hours = after % (24 * _HOUR) / _HOUR
    is_night = (after > _EARLIEST_DATE) & ((hours < 4) | (hours >= 22))
    return bool((is_night & (before - after < _HOUR)).all())
