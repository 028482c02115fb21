"""The demo: real series from River, a River model, the real dataflow, and one injected fault."""

import json
from collections.abc import Iterator
from datetime import datetime
from pathlib import Path
from typing import Any

import numpy as np
from matplotlib.dates import ConciseDateFormatter
from matplotlib.figure import Figure
from river import datasets, time_series
from river.drift.datasets import BrentSpotPrice

from ocp_stream._reading.reader import Inputs
from ocp_stream._service.process import stopping_on_signals
from ocp_stream._service.run import Run
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation import _text
from ocp_stream.evaluation._report import write_report

FILES = ("forecasts.jsonl", "intervals.jsonl", "alarms.jsonl", "demo.png", "report.html")
FAULTY, FAULT_AT, FAULT_DAYS, FAULT_NOISE = "approval rating (injected fault)", 700, 100, 1.5
SALES, SALES_MONTHS = "airline passengers, a new series", 60
Point = tuple[datetime, float]


def run_demo(folder: Path) -> str:
    """Write `FILES` into the folder, and return what to tell the user."""
    folder.mkdir(parents=True, exist_ok=True)
    forecasts, intervals, alarms, picture, report = (str(folder / name) for name in FILES)
    with open(forecasts, "w") as file:
        for key, points in _series().items():
            file.writelines(json.dumps(record) + "\n" for record in _forecasts(key, points))
    outputs = {"intervals": intervals, "alarms": alarms}
    run = Run(Inputs([forecasts]), outputs, Settings.of(), overwrite=True)
    with stopping_on_signals(run.cluster.request_stop):
        run.execute()
    by_key, alarms_by_key = _by_key(intervals), _by_key(alarms)
    _draw(by_key, alarms_by_key).savefig(picture, dpi=100)
    write_report([intervals, alarms], report)
    rows = [
        [
            key,
            f"{len(records):,}",
            f"{np.mean([r['covered'] for r in records]):.1%}",
            _text.number(np.mean([r["upper"] - r["lower"] for r in records])),
            str(len(_raised(alarms_by_key, key))),
        ]
        for key, records in by_key.items()
    ]
    start = by_key[FAULTY][FAULT_AT]["ts"][:10]
    return "\n".join(
        [
            _text.table(
                ["series", "points", "coverage (target 95%)", "mean width", "alarms"], rows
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
        model, start = time_series.HoltWinters(0.3, 0.1, 0.6, 12, multiplicative=True), 12
    for _, y in points[:start]:
        model.learn_one(y)
    for step, (moment, y) in enumerate(points[start:]):
        (y_pred,) = model.forecast(1)
        if key == FAULTY and FAULT_AT <= step < FAULT_AT + FAULT_DAYS:
            y_pred += noise.normal(0, FAULT_NOISE)
        yield {"key": key, "ts": moment.isoformat(), "y": y, "y_pred": y_pred}
        model.learn_one(y)


def _by_key(path: str) -> dict[str, list[Any]]:
    records: dict[str, list[Any]] = {}
    for record in map(json.loads, Path(path).read_text().splitlines()):
        records.setdefault(record["key"], []).append(record)
    return records


def _raised(alarms: dict[str, list[Any]], key: str) -> list[Any]:
    return [alarm for alarm in alarms.get(key, []) if alarm["state"] == "raised"]


def _draw(intervals: dict[str, list[Any]], alarms: dict[str, list[Any]]) -> Figure:
    figure = Figure((10, 5.6), layout="constrained")
    mosaic: Any = [list(intervals)[:2], list(intervals)[2:]]
    panels = figure.subplot_mosaic(mosaic)
    for key, records in intervals.items():
        axes = panels[key]
        times: Any = np.array([datetime.fromisoformat(r["ts"]) for r in records])
        y, lower, upper, covered = (
            np.array([r[name] for r in records]) for name in ("y", "lower", "upper", "covered")
        )
        if key == FAULTY:
            span = times[FAULT_AT], times[FAULT_AT + FAULT_DAYS]
            axes.axvspan(*span, color="#fbe3e3", label="injected fault")
        axes.fill_between(times, lower, upper, color="#9dc0ea", linewidth=0, label="95% interval")
        axes.plot(times, y, color="#1c2430", linewidth=0.7, label="outcome")
        axes.plot(times[~covered], y[~covered], ".", color="#e07b00", markersize=4, label="missed")
        for i, alarm in enumerate(_raised(alarms, key)):
            axes.axvline(times[alarm["seq"]], color="#c02626", label=None if i else "alarm")
        axes.set_title(key, loc="left")
        axes.set_ylim(y.min() - 0.3 * np.ptp(y), y.max() + 0.3 * np.ptp(y))
        axes.xaxis.set_major_formatter(ConciseDateFormatter(axes.xaxis.get_major_locator()))
    labels = panels[FAULTY].get_legend_handles_labels()
    figure.legend(*labels, loc="outside lower center", ncols=5, frameon=False)
    return figure
