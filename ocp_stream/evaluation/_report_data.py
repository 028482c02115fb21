"""The figures of the report: of the fleet, its levels and horizons, and each series."""

import bisect
import math
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.evaluation._by_group import GroupCoverage
from ocp_stream.evaluation._figures import GroupFigures, figures_by
from ocp_stream.evaluation._groups import distinct_by, numbered
from ocp_stream.evaluation._history import History
from ocp_stream.evaluation._incidents import incidents_of
from ocp_stream.evaluation._yardstick import (
    Backtest,
    interval_scores,
    relative_score,
    windows_of,
    yardstick_bounds,
)
from ocp_stream.records._batch import NO_HORIZON

# The most that the chance may be of calling any series short, if none is.
_DOUBT = 0.05
_MOST_COMPARED = 300_000
_WINDOWS_SEEN = {"1 to 2": (1, 2), "3 to 5": (3, 5), "6 or more": (6, math.inf)}


class Fleet:
    """The judged forecasts of a history, each at its first level."""

    def __init__(self, history: History) -> None:
        self._history, count = history, len(history.names)
        self.judged = judged = history.forecasts[~np.isnan(history.forecasts["y"])]
        cells, series = (np.arange(len(judged)), judged["level"]), judged["series"]
        self.covered = judged["covered"][cells]
        self.targets = 1 - np.take(history.alphas, judged["level"])
        self._widths = (judged["upper"] - judged["lower"])[cells]
        self.by_series = figures_by(series, count, self.covered, self._widths)
        #: Each width as a multiple of its series' median.
        self.relative_widths = self._widths / self.by_series.median_width[series]
        self.series_targets = np.bincount(series, self.targets, count) / self.by_series.outcomes
        self.incidents = {own: incidents_of(own, alarms) for own, alarms in history.alarms.items()}
        self.raised, self.open = np.zeros((2, count), int)
        for own, incidents in self.incidents.items():
            if own is not None:
                self.raised[own] = len(incidents)
                self.open[own] = sum(incident.cleared is None for incident in incidents)
        ahead = history.forecasts[history.forecasts["horizon"] != NO_HORIZON]
        self.horizons = distinct_by(ahead["series"], count, ahead["horizon"])
        self._evidence = self._evidence_of_misses()
        #: Whether a series misses more than chance explains, among so many.
        self.is_short = self._evidence > math.log(max(count, 1) / _DOUBT)

    def worst_first(self) -> list[int]:
        """By open alarms, then by the evidence that a series misses too often."""
        return np.lexsort((-self._evidence, -self.open)).tolist()

    def by_level(self) -> list[list[Any]]:
        """The alpha, outcomes and coverage of each."""
        given, alphas = ~np.isnan(self.judged["lower"]), self._history.alphas
        widths = (self.judged["upper"] - self.judged["lower"])[given]
        found = figures_by(given.nonzero()[1], len(alphas), self.judged["covered"][given], widths)
        return sorted(map(list, zip(alphas, *(own.tolist() for own in found[:2]), strict=True)))

    def by_group(self) -> GroupCoverage:
        sets, found = self._history.groups, GroupCoverage()
        sums = (np.bincount(self.judged["groups"], own, len(sets)) for own in (None, self.covered))
        for groups, outcomes, covered in zip(sets, *sums, strict=True):
            for column, name in groups if outcomes else ():
                found.add(column, name, int(outcomes), int(covered))
        return found

    def by_horizon(self, series: int | None = None) -> dict[str, Any] | None:
        """Of a series, or of the fleet in relative widths. None without several horizons."""
        rows, widths = slice(None), self.relative_widths
        if series is not None:
            rows, widths = rows_of(self.judged, series), self._widths
        ahead = self.judged["horizon"][rows] != NO_HORIZON
        horizons, groups = np.unique(self.judged["horizon"][rows][ahead], return_inverse=True)
        if len(horizons) < 2:
            return None
        found = figures_by(groups, len(horizons), self.covered[rows][ahead], widths[rows][ahead])
        targets = np.bincount(groups, self.targets[rows][ahead]) / found.outcomes
        return {"x": horizons.tolist(), "target": targets.round(4).tolist(), **_shown(found)}

    def beside_yardstick(self) -> dict[str, Any] | None:
        """Our score and the yardstick's, on the forecasts with a horizon at the first level."""
        own = self.judged[(self.judged["horizon"] != NO_HORIZON) & (self.judged["level"] == 0)]
        own = own[~np.isnan(own["y_pred"])]
        if len(own) > _MOST_COMPARED:
            every = math.ceil(len(own) / _MOST_COMPARED)
            own = own[numbered(own["series"]) % every == 0][-_MOST_COMPARED:]
        if not len(own):
            return None
        alpha, columns = self._history.alphas[0], ("origin", "step", "horizon", "y", "y_pred")
        backtest = Backtest(numbered(own["series"]), *(own[name] for name in columns))
        lower, upper = yardstick_bounds(backtest, alpha)
        ours = interval_scores(backtest, own["lower"][:, 0], own["upper"][:, 0], alpha)
        theirs = interval_scores(backtest, lower, upper, alpha)
        covered = own["covered"][:, 0], (lower <= backtest.y) & (backtest.y <= upper)
        both, seen = np.isfinite(ours + theirs), windows_of(backtest)[0]
        if not theirs[both].any():
            return None
        parts = {name: (a <= seen) & (seen <= b) for name, (a, b) in _WINDOWS_SEEN.items()}
        return {
            "alpha": alpha,
            "series": int(backtest.series.max()) + 1,
            "unbounded": int((np.isinf(ours) & np.isfinite(theirs)).sum()),
            "rows": [
                [name, int(rows.sum()), relative_score(ours[rows], theirs[rows])]
                + [float(hits[rows].mean()) for hits in covered]
                for name, part in (parts | {"any": both}).items()
                if (rows := part & both).any()
            ],
        }

    def _evidence_of_misses(self) -> Floats:
        """Minus the log of Hoeffding's bound on the chance of each series' coverage.

        It is negative above the target. The horizons of a window miss together, and so do windows
        that overlap, so a series counts for as many windows as its times hold side by side.
        """
        judged, count = self.judged, len(self.open)
        told_apart = judged["series"], count, judged["horizon"] == NO_HORIZON
        windows, times = (distinct_by(*told_apart, judged[name]) for name in ("origin", "step"))
        found, target = self.by_series.coverage, self.series_targets
        divergence = sum(
            np.where(share > 0, share * np.log(share / expected), 0)
            for share, expected in ((found, target), (1 - found, 1 - target))
        )
        independent = times * windows / self.by_series.outcomes
        return np.nan_to_num(np.sign(target - found) * independent * divergence, nan=-np.inf)


def rows_of(forecasts: Array, series: int) -> slice:
    """Those of one series, among forecasts in order of series."""
    column = forecasts["series"]
    return slice(bisect.bisect_left(column, series), bisect.bisect_right(column, series))


def four_digits(value: float) -> float:
    return float(f"{value:.4g}")


def _shown(found: GroupFigures) -> dict[str, list[float]]:
    return {
        "coverage": found.coverage.round(4).tolist(),
        "width": list(map(four_digits, found.median_width.tolist())),
    }
