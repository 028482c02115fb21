"""Real series as they are, with their labelled incidents, and with faults put into them."""

import csv
import gzip
import json
from collections import defaultdict
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np

from benchmarks.real_series import MOST_SERIES

_LEFT_OUT = ("elec2", "pid_published")  # `pid_published` repeats series, `elec2` among them.
#: The step at which a fault starts, and how many outcomes an alarm has to catch it.
LONG_FAULT, SHORT_FAULT = (400, 100), (40, 24)
DEPLOY_STEPS, AFTER_INCIDENT = 12, 50


class Series(NamedTuple):
    y: np.ndarray
    y_pred: np.ndarray
    #: The first and the last step of each labelled incident, with the steps that recover from it.
    incidents: tuple[tuple[int, int], ...] = ()

    @property
    def errors(self) -> np.ndarray:
        return self.y - self.y_pred

    @property
    def is_ordinary(self) -> np.ndarray:
        ordinary = np.ones(len(self.y), bool)
        for first, last in self.incidents:
            ordinary[first : last + 1] = False
        return ordinary

    def until(self, end: int) -> "Series":
        return Series(self.y[:end], self.y_pred[:end])


#: From a whole series and the fault's first step, all outcomes and forecasts as it would make them.
Fault = Callable[[Series, int], tuple[np.ndarray, np.ndarray]]


def _grown(factor: float) -> Fault:
    return lambda one, at: (one.y, one.y - factor * one.errors)


def _biased(usual_errors: float) -> Fault:
    return lambda one, at: (one.y, one.y_pred + usual_errors * np.abs(one.errors[:at]).mean())


GROWN: dict[str, Fault] = {
    "errors x2": _grown(2),
    "errors x3": _grown(3),
    "outcome noise x3": lambda one, at: (one.y_pred + 3 * one.errors, one.y_pred),
}
FAULTS: dict[str, Fault] = GROWN | {
    "bias of 1": _biased(1),
    "bias of -2": _biased(-2),
    "frozen forecast": lambda one, at: (one.y, np.full_like(one.y, one.y_pred[at - 1])),
    "forecast x1000": lambda one, at: (one.y, 1000 * one.y_pred),
    "stuck outcome": lambda one, at: (np.full_like(one.y, one.y[at - 1]), one.y_pred),
    "zero outcome": lambda one, at: (np.zeros_like(one.y), one.y_pred),
}
#: Each with the share of series that it hits, as one in so many.
DEPLOYS = ((_grown(1.5), 1), (_biased(0.5), 1), (_grown(3), 3))


def is_long(fleet: list[Series]) -> bool:
    return any(len(one.y) >= sum(LONG_FAULT) for one in fleet)


def with_fault(one: Series, fault: Fault, at: int, steps: int) -> Series:
    """Up to the fault's last step."""
    one = one.until(at + steps)
    is_before, (y, y_pred) = np.arange(len(one.y)) < at, fault(one, at)
    return Series(np.where(is_before, one.y, y), np.where(is_before, one.y_pred, y_pred))


def deploys(fleet: list[Series], at: int) -> Iterator[list[Series]]:
    for fault, one_in in DEPLOYS:
        yield [
            one.until(at + DEPLOY_STEPS) if i % one_in else with_fault(one, fault, at, DEPLOY_STEPS)
            for i, one in enumerate(fleet)
        ]


def collections_in(folder: Path) -> dict[str, list[Series]]:
    paths = {path.name.split(".")[0]: path for path in sorted(folder.rglob("*.csv.gz"))}
    return {name: _read(path) for name, path in paths.items() if name not in _LEFT_OUT}


def _read(path: Path) -> list[Series]:
    """Incidents are the rows with a `label`, or the times in a file of windows beside it."""
    windows_path = path.with_name(path.name.replace(".csv.gz", "_windows.json"))
    windows = json.loads(windows_path.read_text()) if windows_path.exists() else {}
    by_key, series = defaultdict(list), []
    with gzip.open(path, "rt") as file:
        for row in csv.DictReader(file):
            by_key[row["key"]].append(row)
    for key, rows in list(by_key.items())[:MOST_SERIES]:
        labels = np.array([row.get("label") == "1" for row in rows])
        times = np.array([row["ts"] for row in rows])
        for first, last in windows.get(key, []):
            labels |= (first <= times) & (times <= last)
        labels = np.convolve(labels, np.ones(1 + AFTER_INCIDENT))[: len(rows)] > 0
        edges = np.flatnonzero(np.diff(labels, prepend=False, append=False)).reshape(-1, 2)
        y, y_pred = (np.array([float(row[name]) for row in rows]) for name in ("y", "y_pred"))
        series.append(Series(y, y_pred, tuple((a, b - 1) for a, b in edges.tolist())))
    return series
