"""The default method on multi-step backtests, beside pooled split conformal and the first weights.

A cell is the interval score over that of the yardstick (`evaluation/_yardstick.py`), and then the
coverage. Collections count alike. `--data` is a folder of unique_id,ds,cutoff,y,y_pred files.
"""

import csv
import gzip
import sys
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import Cells, overall
from ocp_stream import PretrainedUP
from ocp_stream.engine._pipeline import Pipeline
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation._series import records_of
from ocp_stream.evaluation._text import table
from ocp_stream.evaluation._yardstick import (
    Backtest,
    interval_scores,
    relative_score,
    windows_of,
    yardstick_bounds,
)
from ocp_stream.methods import Method
from ocp_stream.records._batch import Batch

SEEN = {"1 to 2 windows": (1, 2), "3 to 5": (3, 5), "6 to 11": (6, 11)}


def read(path: Path) -> Backtest:
    """Its times are counted in steps."""
    with (gzip.open if path.suffix == ".gz" else open)(path, "rt") as file:
        rows = sorted(csv.DictReader(file), key=lambda row: (row["unique_id"], row["cutoff"]))
    column = {name: np.array([row[name] for row in rows]) for name in rows[0]}
    series = np.unique(column["unique_id"], return_inverse=True)[1]
    times = np.zeros((2, len(rows)))
    for own in np.split(np.arange(len(rows)), np.bincount(series).cumsum()[:-1]):
        moments = np.append(column["cutoff"][own], column["ds"][own])
        times[:, own] = np.unique(moments, return_inverse=True)[1].reshape(2, -1)
    cutoff, time = times
    y, y_pred = column["y"].astype(float), column["y_pred"].astype(float)
    return Backtest(series, cutoff, time, (time - cutoff).astype(int), y, y_pred)


def backtests_in(folder: Path | None, quick: bool) -> dict[str, Backtest]:
    if folder is None:
        sys.exit("this benchmark needs --data, a folder of unique_id,ds,cutoff,y,y_pred files")
    paths = sorted(folder.glob("*.csv*"))[-2 if quick else 0 :]
    return {path.name.split(".")[0]: read(path) for path in paths}


def replay(backtest: Backtest, method: Method) -> Result:
    """What the engine makes of rows that are in order of series, cutoff and time."""
    values = records_of(backtest.y, backtest.y_pred)
    for name in ("cutoff", "time", "horizon"):
        values[name] = getattr(backtest, name)
    keys = list(map(str, backtest.series.tolist()))
    pipeline = Pipeline(Settings.of(method, shards=1, accept_extremes=True))
    result, *_ = pipeline.process(Batch(keys, [None] * len(keys), [], [], values))
    assert isinstance(result, Result)
    return result


def bounds_by(method: Method, backtest: Backtest) -> tuple[np.ndarray, np.ndarray]:
    intervals = replay(backtest, method).intervals
    return intervals["lower"], intervals["upper"]


def cells(backtest: Backtest, bounds: tuple, alpha: float, parts: list[np.ndarray]) -> Cells:
    """The relative score and the coverage of each part of the rows."""
    (lower, upper), yardstick = bounds, yardstick_bounds(backtest, alpha)
    ours, theirs = (interval_scores(backtest, *own, alpha) for own in (bounds, yardstick))
    covered = (lower <= backtest.y) & (backtest.y <= upper)
    return [(relative_score(ours[rows], theirs[rows]), covered[rows].mean()) for rows in parts]


def by_windows_seen(backtest: Backtest) -> list[np.ndarray]:
    window = windows_of(backtest)[0]
    return [(least <= window) & (window <= most) for least, most in SEEN.values()]


def _row(name: str, found: Cells) -> list[str]:
    return [name, *(f"{ratio:.3f} / {coverage:.1%}" for ratio, coverage in found)]


def fixed_windows(backtests: dict[str, Backtest], alpha: float) -> str:
    rules = {
        "the yardstick": lambda backtest: yardstick_bounds(backtest, alpha),
        "the default": lambda backtest: bounds_by(PretrainedUP(alpha), backtest),
    }
    rows = []
    for rule, bounds_of in rules.items():
        found = {
            name: cells(backtest, bounds_of(backtest), alpha, by_windows_seen(backtest))
            for name, backtest in backtests.items()
        }
        rows.append(_row(rule, overall(found.values())))
    rows += [_row(f"  {name}", own) for name, own in found.items()]
    return table([f"alpha {alpha}", *SEEN], rows) + "\n"


def run(context: Context) -> Iterator[str]:
    backtests = backtests_in(context.data, context.quick)
    for alpha in (0.05, 0.2):
        yield fixed_windows(backtests, alpha)
