"""The coverage and the width of a whole fleet over time, in a few hundred points."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream._time import is_moment, parse_times
from ocp_stream.evaluation._outputs import Alarm, Judged

_CHUNK, _MOST_BINS, _MOST_POINTS, _FEWEST_POINTS, _ENOUGH_OUTCOMES = 50_000, 4000, 400, 20, 100
_OUTCOMES, _PLACES, _COVERED, _WIDE, _LOG_WIDTHS = range(5)


class _Bins:
    """Sums over equal stretches of an axis, which double in length when there are too many."""

    def __init__(self) -> None:
        self._length = 2.0**-10
        self.sums: Floats = np.zeros((0, 5))

    def add(self, places: Floats, covered: Floats, log_widths: Floats) -> None:
        columns = np.ones(len(places)), places, covered, ~np.isnan(log_widths)
        added = np.column_stack([*columns, np.nan_to_num(log_widths)])[~np.isnan(places)]
        self.sums = np.concatenate([self.sums, added])
        while True:
            means = self.sums[:, _PLACES] / self.sums[:, _OUTCOMES]
            self.sums = _summed(self.sums, np.floor(means / self._length))
            if len(self.sums) <= _MOST_BINS:
                return
            self._length *= 2

    def points(self) -> Floats:
        """Joined until each has enough outcomes for its coverage to mean something."""
        outcomes = self.sums[:, _OUTCOMES]
        count = min(max(outcomes.sum() // _ENOUGH_OUTCOMES, _FEWEST_POINTS), _MOST_POINTS)
        return _summed(self.sums, np.arange(len(outcomes)) * count // max(len(outcomes), 1))


def _summed(rows: Floats, groups: Array) -> Floats:
    names, places = np.unique(groups, return_inverse=True)
    return np.column_stack([np.bincount(places, column, len(names)) for column in rows.T])


class Timeline:
    """By the records' times if nearly all have one, and else by their `seq`."""

    def __init__(self) -> None:
        self._by_time, self._by_seq, self._moments = _Bins(), _Bins(), 0
        self._chunk: list[tuple[Any, int, Any, float]] = []

    def add(self, record: Judged, log_width: float) -> None:
        """`log_width` is that of the interval over its series' usual one."""
        self._chunk.append((record.ts, record.seq, record.covered, log_width))
        if len(self._chunk) == _CHUNK:
            self._take_chunk()

    def drawn(self, raised: Sequence[Alarm], spans: Sequence[Sequence[Alarm | None]]) -> Any:
        """With the number of alarms near each point, and where each span begins and ends."""
        self._take_chunk()
        outcomes = self._by_seq.sums[:, _OUTCOMES].sum()
        is_timed = self._by_time.sums[:, _OUTCOMES].sum() >= 0.99 * outcomes
        sums = (self._by_time if is_timed else self._by_seq).points()
        if len(sums) < 2:
            return None
        x = sums[:, _PLACES] / sums[:, _OUTCOMES]

        def places(alarms: Sequence[Alarm]) -> Floats:
            seqs = np.array([a.seq if a.scope == "series" else math.nan for a in alarms], float)
            return parse_times([a.ts for a in alarms])[0] if is_timed and alarms else seqs

        found = places(raised)
        nearest = np.searchsorted((x[1:] + x[:-1]) / 2, found[~np.isnan(found)])
        with np.errstate(invalid="ignore"):
            widths = np.exp(sums[:, _LOG_WIDTHS] / sums[:, _WIDE])
        return {
            "dated": bool(is_timed and self._moments >= 0.99 * outcomes),
            "x": x.round(3).tolist(),
            "coverage": (sums[:, _COVERED] / sums[:, _OUTCOMES]).round(4).tolist(),
            "width": widths.round(3).tolist(),
            "raised": np.bincount(nearest, minlength=len(x)).tolist(),
            "spans": [places([end for end in span if end]).tolist() for span in spans],
        }

    def _take_chunk(self) -> None:
        if self._chunk:
            times, *numbers = zip(*self._chunk, strict=True)
            seqs, covered, log_widths = np.array(numbers, float)
            seconds, kinds = parse_times(list(times))
            self._moments += sum(map(is_moment, seconds.tolist(), kinds.tolist()))
            self._by_time.add(seconds, covered == 1, log_widths)
            self._by_seq.add(seqs, covered == 1, log_widths)
            self._chunk = []
