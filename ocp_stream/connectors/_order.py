"""When each record would have arrived live, by which separate inputs are merged."""

import math
from collections.abc import Iterable

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.records._batch import USABLE, Batch

_CLOCK_CHANGE = 3600
_STRAGGLERS = 0.02


def due_times(values: Array, step: float, after: float) -> Floats:
    """An outcome is due at its time, and a forecast just after the last outcome that it knew.

    That is its cutoff, or else `horizon` steps before its time. A record without a time keeps its
    place behind the record before it, which for the first one was due at `after`.
    """
    time, ahead = values["time"], np.isnan(values["y"])
    issued = np.nextafter(time - np.maximum(values["horizon"] - 0.5, 0) * step, -math.inf)
    due = np.where(ahead, issued, time)
    due = np.where(np.isnan(values["cutoff"]), due, np.nextafter(values["cutoff"], math.inf))
    latest = np.maximum.accumulate(np.where(np.isnan(due), 0, np.arange(1, len(due) + 1)))
    return np.append(after, due)[latest]


def usual_step(batches: Iterable[Batch], of: str = "y") -> float:
    """The usual time between a series' outcomes or forecasts, or 0 if that does not show."""
    gaps, times = [], set()
    for batch in batches:
        last: dict[str, float] = {}
        known = np.flatnonzero(~np.isnan(batch.values[of] + batch.values["time"]))
        for index, time in zip(known.tolist(), batch.values["time"][known].tolist(), strict=True):
            gaps.append(abs(time - last.get(batch.keys[index], time)))
            last[batch.keys[index]] = time
            times.add(time)
    steps = np.array([gap for gap in gaps if gap] or np.diff(sorted(times)))
    if not len(steps):
        return 0.0
    # Months differ in length, so take a mean, but not of the gaps where outcomes are missing.
    return float(steps[steps < 1.5 * np.median(steps)].mean())


def by_time(batch: Batch) -> Batch:
    return batch.take(batch.values["time"].argsort(kind="stable"))


def needs_sorting(sample: Batch) -> bool:
    """Whether a file is a backtest, or is out of time order by more than a clock change."""
    values = sample.values
    if not np.isnan(values["cutoff"] + values["y"]).all():
        return True
    known = ~np.isnan(values["y"] + values["y_pred"] + values["time"])
    paired = np.flatnonzero(known & (values["status"] == USABLE))
    if (np.diff(values["time"][paired]) >= 0).all():
        return False
    last: dict[tuple[str, int], float] = {}
    backwards = []
    for index, (time, horizon) in zip(
        paired.tolist(), values[["time", "horizon"]][paired].tolist(), strict=True
    ):
        track = sample.keys[index], horizon
        if time < last.get(track, time):
            backwards.append(last[track] - time)
        last[track] = time
    steps = len(paired) - len(last)
    return len(backwards) > _STRAGGLERS * steps or max(backwards, default=0) > _CLOCK_CHANGE
