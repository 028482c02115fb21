"""The default method on multi-step backtests, beside pooled split conformal and the first weights.

A cell is the interval score over that of the yardstick (`evaluation/_yardstick.py`), and then the
coverage. Collections count alike. `--data` is a folder of unique_id,ds,cutoff,y,y_pred files,
or of key,ts,y,y_pred files, from whose outcomes backtests are then made.
"""

import csv
import functools
import gzip
from collections.abc import Iterable, Iterator
from pathlib import Path
from time import process_time

import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import Cells, Collection, collections_in, columns_of, row_of, summary
from ocp_stream import PretrainedUP
from ocp_stream.engine._events import ALARM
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
from ocp_stream.methods._pretrained.network import VERSIONS
from ocp_stream.records._batch import Batch
from training.backtests import holt_winters

SEEN = {"1 to 2 windows": (1, 2), "3 to 5": (3, 5), "6 to 11": (6, 11)}
_ROLLED_SERIES, _PERIODS, _WINDOWS = 100, (1, 4, 7, 12, 24), 12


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


def forecast(outcomes: Iterable[np.ndarray], steps: int, origins: slice) -> Backtest:
    """By Holt-Winters, from these of each series' origins, which are counted from its last."""
    parts = []
    for y in outcomes:
        period = min(
            _PERIODS, key=lambda lag: np.abs(y[lag:] - y[:-lag]).mean() if lag < len(y) else np.inf
        )
        own = np.arange(2 * period - 1, len(y) - steps)[::-1][origins][::-1]
        if len(own):
            y_pred = holt_winters(y, 0.2, 0.0, 0.2 * (period > 1), 1.0, period, own, steps)
            cutoff, ahead = own.repeat(steps), np.tile(np.arange(1, steps + 1), len(own))
            rows = (
                np.full_like(cutoff, len(parts)),
                cutoff,
                cutoff + ahead,
                ahead,
                y[cutoff + ahead],
            )
            parts.append((*rows, y_pred.ravel().clip(min(y.min(), 0))))
    return Backtest(*map(np.concatenate, zip(*parts, strict=True)))


def made_from(collection: Collection) -> Backtest:
    """The last windows of each series, which do not overlap."""
    steps = 12 if collection.kind == "long" else 4
    return forecast((one.y for one in collection.series), steps, slice(0, _WINDOWS * steps, steps))


def holds_backtests(folder: Path | None) -> bool:
    return folder is not None and any("cutoff" in columns_of(p) for p in folder.glob("*.csv*"))


def backtests_in(folder: Path | None, quick: bool) -> dict[str, Backtest]:
    if folder is None or not holds_backtests(folder):
        return {each.name: made_from(each) for each in collections_in(folder, quick)}
    paths = sorted(folder.glob("*.csv*"))[-2 if quick else 0 :]
    return {path.name.split(".")[0]: read(path) for path in paths}


def _batch_of(backtest: Backtest) -> Batch:
    values = records_of(backtest.y, backtest.y_pred)
    for name in ("cutoff", "time", "horizon"):
        values[name] = getattr(backtest, name)
    keys = list(map(str, backtest.series.tolist()))
    return Batch(keys, [None] * len(keys), [], [], values)


def _pipeline_for(method: Method) -> Pipeline:
    return Pipeline(Settings.of(method, shards=1, accept_extremes=True))


def replay(backtest: Backtest, method: Method) -> Result:
    """What the engine makes of rows that are in order of series, cutoff and time."""
    result, *_ = _pipeline_for(method).process(_batch_of(backtest))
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


def fixed_windows(backtests: dict[str, Backtest], alpha: float) -> str:
    rules = {
        "the yardstick": lambda backtest: yardstick_bounds(backtest, alpha),
        "weights 1": lambda backtest: bounds_by(PretrainedUP(alpha, weights=1), backtest),
        "the default": lambda backtest: bounds_by(PretrainedUP(alpha), backtest),
    }
    rows = []
    for rule, bounds_of in rules.items():
        found = {
            name: cells(backtest, bounds_of(backtest), alpha, by_windows_seen(backtest))
            for name, backtest in backtests.items()
        }
        rows += summary(rule, found.values())
    rows += [row_of(f"  {name}", own) for name, own in found.items()]
    return table([f"alpha {alpha}", *SEEN], rows) + "\n"


def running_totals(backtest: Backtest) -> Backtest:
    """Each row is the sum from its cutoff up to its time."""
    is_first = np.diff(backtest.horizon, prepend=np.inf) <= 0
    starts = np.flatnonzero(is_first)[1:]
    y, y_pred = (
        np.concatenate([own.cumsum() for own in np.split(values, starts)])
        for values in (backtest.y, backtest.y_pred)
    )
    return backtest._replace(y=y, y_pred=y_pred)


def rolling(backtest: Backtest) -> Backtest:
    """Some of the same series, forecast by Holt-Winters from a new origin at every step."""
    chosen = np.unique(backtest.series)[:_ROLLED_SERIES]
    outcomes = (backtest.y[backtest.series == series] for series in chosen)
    return forecast(outcomes, int(backtest.horizon.max()), slice(None))


def _beside_first_weights(backtest: Backtest) -> Cells:
    first, newest = (bounds_by(PretrainedUP(weights=own), backtest) for own in (1, None))
    theirs, ours = (interval_scores(backtest, *own, 0.05) for own in (first, newest))
    covered = (newest[0] <= backtest.y) & (backtest.y <= newest[1])
    windows = windows_of(backtest)[0] / backtest.horizon.max()
    parts = windows > 0, windows >= 1, windows >= 5
    return [(relative_score(ours[rows], theirs[rows]), covered[rows].mean()) for rows in parts]


def rolling_origins(backtests: dict[str, Backtest]) -> str:
    found = {name: _beside_first_weights(rolling(own)) for name, own in backtests.items()}
    rows = summary("the default", found.values())
    rows += [row_of(f"  {name}", own) for name, own in found.items()]
    header = ["every origin, over weights 1", "from the second", "after 1 window", "after 5"]
    return table(header, rows) + "\n"


def totals(backtests: dict[str, Backtest]) -> str:
    found, parts = [], SEEN | {"5 or more": (5, np.inf)}
    for backtest in map(running_totals, backtests.values()):
        window = windows_of(backtest)[0]
        rows = [(least <= window) & (window <= most) for least, most in parts.values()]
        found.append(cells(backtest, bounds_by(PretrainedUP(), backtest), 0.05, rows))
    return table(["running totals", *parts], summary("the default", found)) + "\n"


def warm_intervals(backtests: dict[str, Backtest]) -> Iterator[str]:
    for weights in VERSIONS:
        results = [replay(own, PretrainedUP(weights=weights)) for own in backtests.values()]
        warm = [result.intervals[result.intervals["warm"]] for result in results]
        outcomes = sum(len(result.intervals) for result in results)
        events = np.concatenate([result.events for result in results])
        alarms = np.count_nonzero((events["category"] == ALARM) & events["raised"])
        covered = [own["covered"].mean() for own in warm if len(own)]
        yield (
            f"weights {weights}: {sum(map(len, warm)) / outcomes:.0%} of intervals are warm"
            + (f" and cover {np.mean(covered):.1%}" if covered else "")
            + f"; {alarms / outcomes * 1e5:.0f} alarms in 100,000 outcomes"
        )


def costs(context: Context) -> Iterator[str]:
    """Of series with 24 horizons, beside the first weights."""
    count, windows = context.size(2000, 20), 6
    series, time = np.divmod(np.arange(count * 24 * windows), 24 * windows)
    y = 100 + np.random.default_rng(0).normal(size=len(time))
    backtest = Backtest(series, time // 24 * 24, time + 1, time % 24 + 1, y, np.full_like(y, 100))
    batch = _batch_of(backtest._replace(y=np.where(time < 24 * (windows - 1), y, np.nan)))

    def seconds(weights: int) -> float:
        pipeline, start = _pipeline_for(PretrainedUP(weights=weights)), process_time()
        pipeline.process(batch)
        sizes[weights] = sum(engine.nbytes for engine in pipeline.engines) / count
        return process_time() - start

    sizes: dict[int, float] = {}
    times = context.medians(*(functools.partial(seconds, weights) for weights in VERSIONS))
    for weights, own in zip(VERSIONS, times, strict=True):
        yield (
            f"weights {weights}, 24 horizons with a forecast pending at each: "
            f"{sizes[weights]:,.0f} bytes a series, and {len(time) / own:,.0f} rows a CPU-second"
        )


def run(context: Context) -> Iterator[str]:
    backtests = backtests_in(context.data, context.quick)
    for alpha in (0.05, 0.2):
        yield fixed_windows(backtests, alpha)
    yield rolling_origins(backtests)
    yield totals(backtests)
    yield from warm_intervals(backtests)
    yield from costs(context)
