"""`Calibrator` on a fleet's backtest, beside statsforecast's own conformal step."""

import json
import re
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from benchmarks.common import Context, cpu_seconds
from ocp_stream import Calibrator

WINDOWS, HORIZONS, LEVEL = 5, 14, 95
_TARGET = 400_000  # Rows a CPU-second.
_DAYS = pd.date_range("2025-01-01", periods=(WINDOWS + 2) * HORIZONS)


def _history(series: int) -> pd.DataFrame:
    """Random walks, up to the last fortnight."""
    days = _DAYS[:-HORIZONS]
    walks = 100 + np.random.default_rng(0).normal(size=(series, len(days))).cumsum(axis=1)
    return _frame(series, ds=days).assign(y=walks.ravel())


def _frame(series: int, **times: pd.DatetimeIndex) -> pd.DataFrame:
    keys = pd.Series([f"series-{n}" for n in range(series)]).repeat(len(times["ds"]))
    columns = {name: np.tile(own, series) for name, own in times.items()}
    return pd.DataFrame({"unique_id": keys.reset_index(drop=True), **columns}, copy=False)


def _naive(series: int) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The frames that `cross_validation` and `predict` give for statsforecast's `Naive`."""
    y = _history(series)["y"].to_numpy().reshape(series, -1)
    last = y[:, HORIZONS - 1 :: HORIZONS].repeat(HORIZONS, axis=1)
    cutoffs = _DAYS[HORIZONS - 1 :: HORIZONS][:WINDOWS].repeat(HORIZONS)
    backtest = _frame(series, ds=_DAYS[HORIZONS:-HORIZONS], cutoff=cutoffs)
    backtest["y"], backtest["Naive"] = y[:, HORIZONS:].ravel(), last[:, :-HORIZONS].ravel()
    return backtest, _frame(series, ds=_DAYS[-HORIZONS:]).assign(Naive=last[:, -HORIZONS:].ravel())


def _bytes(field: str) -> int:
    return 1024 * int(re.findall(rf"{field}:\s*(\d+)", Path("/proc/self/status").read_text())[0])


def _ours(series: int) -> dict[str, float]:
    """Seconds, and the bytes by which `fit` raised the peak of this process."""
    backtest, forecasts = _naive(2)
    Calibrator(LEVEL).fit(backtest).predict(forecasts)  # Compiles.
    (backtest, forecasts), calibrator = _naive(series), Calibrator(LEVEL)
    before = _bytes("VmRSS")
    fit = cpu_seconds(lambda: calibrator.fit(backtest))
    grown = _bytes("VmHWM") - before
    predict = cpu_seconds(lambda: calibrator.predict(forecasts))
    return {"fit": fit, "predict": predict, "bytes": grown}


def _in_new_process(series: int) -> dict[str, float]:
    command = [sys.executable, "-m", __spec__.name, str(series)]
    return json.loads(subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout)


def _statsforecast_seconds(series: int) -> float:
    """What its conformal intervals add to a forecast by `Naive`, which costs next to nothing."""
    from statsforecast import StatsForecast
    from statsforecast.models import Naive
    from statsforecast.utils import ConformalIntervals

    history = _history(series)

    def seconds(**more: Any) -> float:
        forecaster = StatsForecast([Naive()], freq="D")
        return cpu_seconds(lambda: forecaster.forecast(df=history, h=HORIZONS, **more))

    intervals = ConformalIntervals(WINDOWS, HORIZONS)
    return seconds(level=[LEVEL], prediction_intervals=intervals) - seconds()


def run(context: Context) -> Iterator[str]:
    most = context.size(100_000, 1000)
    found = {series: _in_new_process(series) for series in (most // 4, most)}
    for series, own in found.items():
        rate = series * WINDOWS * HORIZONS / own["fit"]
        yield (
            f"{series:,} series: fit {own['fit']:.1f} CPU-s, {rate:,.0f} rows a CPU-second "
            f"(target {_TARGET:,}), {own['bytes'] / series / 1000:.1f} KB a series at its peak; "
            f"predict {own['predict']:.1f} CPU-s"
        )
    ours, theirs = found[most]["fit"] + found[most]["predict"], _statsforecast_seconds(most)
    yield (
        f"fit and predict take {ours:.1f} CPU-s, and statsforecast's conformal step {theirs:.1f}: "
        f"{theirs / ours:.2f}x its speed"
    )


if __name__ == "__main__":
    print(json.dumps(_ours(int(sys.argv[1]))))
