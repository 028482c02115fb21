"""The demo: real series from River, a River model, the real dataflow, and one injected fault."""

import itertools
import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from river import datasets, time_series
from river.drift.datasets import BrentSpotPrice

from ocp_stream._reading.reader import Inputs
from ocp_stream._service.process import stopping_on_signals
from ocp_stream._service.run import Run
from ocp_stream.cli._demo_picture import draw
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation import _text
from ocp_stream.evaluation._report import write_report
from ocp_stream.methods import Bands

FILES = (
    *("forecasts.jsonl", "intervals.jsonl", "alarms.jsonl", "demo.png", "report.html"),
    *("backtest.jsonl", "backtest-intervals.jsonl"),
)
FAULTY, FAULT_AT, FAULT_DAYS, FAULT_NOISE = "approval rating (injected fault)", 700, 100, 1.5
SALES, SALES_MONTHS = "airline passengers, a new series", 60
AHEAD, HORIZONS, WINDOWS, FAN_ALPHAS = "airline passengers, a year ahead", 12, 8, (0.05, 0.2, 0.5)
Point = tuple[datetime, float]


def run_demo(folder: Path) -> str:
    """Write `FILES` into the folder, and return what to tell the user."""
    folder.mkdir(parents=True, exist_ok=True)
    forecasts, intervals, alarms, picture, report, backtest, fans = (str(folder / n) for n in FILES)
    one_step = (record for key, points in _series().items() for record in _forecasts(key, points))
    _calibrate(one_step, forecasts, {"intervals": intervals, "alarms": alarms}, Settings.of())
    _calibrate(_backtest(), backtest, {"intervals": fans}, Settings.of(Bands(alphas=FAN_ALPHAS)))
    by_key, alarms_by_key, ahead = _by_key(intervals), _by_key(alarms), _by_key(fans)[AHEAD]
    raised = {key: _raised(alarms_by_key, key) for key in by_key}
    fault = FAULTY, slice(FAULT_AT, FAULT_AT + FAULT_DAYS + 1)
    draw(by_key, raised, fault, ahead).savefig(picture, dpi=100)
    write_report([intervals, alarms, fans], report)
    by_key[AHEAD] = [r for r in ahead if r["alpha"] == FAN_ALPHAS[0] and r["y"] is not None]
    rows = [
        [
            key,
            f"{len(records):,}",
            f"{np.mean([r['covered'] for r in records]):.1%}",
            _text.number(np.median([r["upper"] - r["lower"] for r in records])),
            str(len(_raised(alarms_by_key, key))),
        ]
        for key, records in by_key.items()
    ]
    start = by_key[FAULTY][FAULT_AT]["ts"][:10]
    return "\n".join(
        [
            _text.table(
                ["series", "points", "coverage (target 95%)", "median width", "alarms"], rows
            ),
            f"\nInjected fault: noise is added to {FAULT_DAYS} forecasts of the approval rating "
            f"from {start}.\nAll other data is real, and so are the other alarms.\n",
            *(
                f"{alarm['ts'][:10]}  {key}: {alarm['message']}"
                for key in by_key
                for alarm in _raised(alarms_by_key, key)
            ),
            f"\nPicture: {picture}\nReport:  {report}",
        ]
    )


def _calibrate(
    records: Iterator[dict[str, Any]], path: str, outputs: dict[str, str], settings: Settings
) -> None:
    """Write the records to a file, and run on that as the command would."""
    Path(path).write_text("".join(json.dumps(record) + "\n" for record in records))
    run = Run(Inputs([path], sort="never"), outputs, settings, overwrite=True)
    with stopping_on_signals(run.cluster.request_stop):
        run.execute()


def _series() -> dict[str, list[Point]]:
    return {
        FAULTY: [(datetime.fromordinal(x["ordinal_date"]), y) for x, y in datasets.TrumpApproval()],
        SALES: [(x["month"], y) for x, y in datasets.AirlinePassengers()][-SALES_MONTHS:],
        "Brent oil price": [(x["day"], y) for x, y in BrentSpotPrice()][-1000:],
        "water flow": [(x["Time"], y) for x, y in datasets.WaterFlow()],
    }


def _forecasts(key: str, points: list[Point]) -> Iterator[dict[str, Any]]:
    model, noise = time_series.HoltWinters(alpha=0.9), np.random.default_rng(0)
    start = 2
    if key == SALES:
        model, start = _seasonal_model(), 12
    for _, y in points[:start]:
        model.learn_one(y)
    for step, (moment, y) in enumerate(points[start:]):
        (y_pred,) = model.forecast(1)
        if key == FAULTY and FAULT_AT <= step < FAULT_AT + FAULT_DAYS:
            y_pred += noise.normal(0, FAULT_NOISE)
        yield {"key": key, "ts": moment.isoformat(), "y": y, "y_pred": y_pred}
        model.learn_one(y)


def _seasonal_model() -> Any:
    return time_series.HoltWinters(0.3, 0.1, 0.6, 12, multiplicative=True)


def _backtest() -> Iterator[dict[str, Any]]:
    """Each of the last years as it was forecast in December, and then the year after the data."""
    points, model = [(x["month"], y) for x, y in datasets.AirlinePassengers()], _seasonal_model()
    for known, (cutoff, y) in enumerate(points, 1):
        model.learn_one(y)
        if known % HORIZONS == 0 and known >= len(points) - WINDOWS * HORIZONS:
            outcomes = [outcome for _, outcome in points[known : known + HORIZONS]]
            year = itertools.zip_longest(model.forecast(HORIZONS), outcomes)
            for month, (y_pred, outcome) in enumerate(year, 1):
                ts = datetime(cutoff.year + 1, month, 1).isoformat()
                times = {"ts": ts, "cutoff": cutoff.isoformat()}
                yield {"key": AHEAD, **times, "y": outcome, "y_pred": y_pred}


def _by_key(path: str) -> dict[str, list[Any]]:
    records: dict[str, list[Any]] = {}
    for record in map(json.loads, Path(path).read_text().splitlines()):
        records.setdefault(record["key"], []).append(record)
    return records


def _raised(alarms: dict[str, list[Any]], key: str) -> list[Any]:
    return [alarm for alarm in alarms.get(key, []) if alarm["state"] == "raised"]
