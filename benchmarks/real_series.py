"""The real series of --data, and how the intervals of a method fare on one."""

import csv
import gzip
import math
import sys
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import NamedTuple

import numba
import numpy as np

from ocp_stream.connectors import Layout
from ocp_stream.evaluation._figures import Scored, geometric_mean
from ocp_stream.evaluation._series import Late, Prompt, records_of
from ocp_stream.evaluation._sources import from_file
from ocp_stream.methods import Method
from ocp_stream.records._batch import NO_HORIZON

MOST_SERIES, MOST_POINTS, LONG, WINDOW = 400, 6000, 300, 100
#: For each method, its relative interval score and its coverage.
Cells = list[tuple[float, float]]


class Collection(NamedTuple):
    name: str
    series: list[Prompt]

    @property
    def kind(self) -> str:
        lengths = [len(one.y) for one in self.series]
        return "short" if max(lengths) < LONG else "long" if np.median(lengths) >= LONG else "mixed"

    @property
    def skip(self) -> int:
        """How many first points of each series are left out of the figures."""
        return 50 if self.kind == "long" else 5


def columns_of(path: Path) -> set[str]:
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        return set(next(csv.reader(file)))


def collections_in(folder: Path | None, quick: bool) -> Iterator[Collection]:
    """Each file in the folder and below it."""
    if folder is None:
        sys.exit("this benchmark needs --data, a folder of key,ts,y,y_pred files")
    for path in sorted(folder.rglob("*.csv*"))[-2 if quick else 0 :]:
        others = sorted(columns_of(path) - {"key", "ts", "y", "y_pred"})
        found = from_file(str(path), Layout(ignore_col=others), "never").values()
        prompt = [one for one in found if isinstance(one, Prompt)][: 3 if quick else MOST_SERIES]
        cut = [Prompt(one.y[:MOST_POINTS], one.y_pred[:MOST_POINTS]) for one in prompt]
        yield Collection(path.name.split(".")[0], cut)


def run_late(method: Method, series: Prompt, lag: int) -> Scored:
    return delayed(series, lag).run(method)[NO_HORIZON]


def delayed(series: Prompt, lag: int) -> Prompt | Late:
    """Each outcome comes after `lag` more forecasts."""
    if not lag:
        return series
    steps = np.arange(len(series.y))
    forecasts, outcomes = records_of(math.nan, series.y_pred), records_of(series.y, math.nan)
    forecasts["time"] = outcomes["time"] = steps
    order = np.argsort(np.concatenate([steps, steps + lag + 0.5]))
    return Late(np.concatenate([forecasts, outcomes])[order])


def overall(rows: Iterable[Cells]) -> Cells:
    """Of several collections, each of which counts alike."""
    by_method = np.array(list(rows)).transpose(1, 2, 0)
    return [(geometric_mean(list(ratios)), coverages.mean()) for ratios, coverages in by_method]


def summary(name: str, rows: Iterable[Cells]) -> list[list[str]]:
    """Two rows of a table: the mean of several collections, and their range."""
    found = np.array(list(rows))
    ranges = [
        f"{low[0]:.2f} to {high[0]:.2f} / {low[1]:.1%} to {high[1]:.1%}"
        for low, high in zip(found.min(0), found.max(0), strict=True)
    ]
    return [row_of(name, overall(found)), ["  range", *ranges]]


def row_of(name: str, cells: Cells) -> list[str]:
    return [name, *(f"{ratio:.3f} / {coverage:.1%}" for ratio, coverage in cells)]


def rolling_quantile(series: Prompt, alpha: float, lag: int = 0) -> Scored:
    """Split conformal on the last 100 errors, or their largest while there are too few."""
    scores = series.scores[NO_HORIZON]
    return Scored.from_radii(scores, _rolling_radii(scores, alpha, lag))


@numba.njit
def _rolling_radii(scores: np.ndarray, alpha: float, lag: int) -> np.ndarray:
    radii, window, size = np.zeros(len(scores)), np.empty(WINDOW), 0
    for known in range(1, len(scores) - lag):
        # The window stays sorted: the newest score takes the oldest one's place, and moves on.
        newest, place = scores[known - 1], size
        if size < WINDOW:
            size += 1
        else:
            place = 0
            while window[place] != scores[known - 1 - WINDOW]:
                place += 1
        while place > 0 and window[place - 1] > newest:
            window[place], place = window[place - 1], place - 1
        while place < size - 1 and window[place + 1] < newest:
            window[place], place = window[place + 1], place + 1
        window[place] = newest
        rank = math.ceil((size + 1) * (1 - alpha) - 1e-9)
        radii[known + lag] = window[min(rank, size) - 1]
    return radii
