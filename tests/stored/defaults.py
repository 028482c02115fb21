"""Things that were stored without naming a method, and how they went on in that release.

It uses only the public interface, so that any release can run `write`.
"""

import contextlib
import json
import math
import pickle
import shutil
import subprocess
import sys
from datetime import timedelta
from pathlib import Path

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import TestingSink, TestingSource, run_main
from river import base, time_series

import ocp_stream
from ocp_stream import Bands, ConformalForecaster, ConformalRegressor
from ocp_stream.operators import calibrate
from tests.stored import errors

STORED_AT, END = 300, 330
FLAGS = ["--state", "state", "--sort", "never", "--alarms", "alarms.jsonl", "--stale-after", "50s"]
METHODS = ("UPOCP", "KT", "OSD", "SFOGD", "ACI", "DtACI", "PControl", "PIControl", "Trivial")


class LastValue(base.Regressor, time_series.base.Forecaster):
    """River's own models do not promise that their pickles keep opening."""

    last = 0.0

    def learn_one(self, first, second=None):
        self.last = second if isinstance(first, dict) else first

    def predict_one(self, x):
        return self.last

    def forecast(self, horizon, xs=None):
        return [self.last] * horizon


def records(stop):
    """When they are stored, forecasts are pending and an alarm of every kind is open."""
    for t, error in enumerate(errors(0, stop)):
        if t < 200 or t >= STORED_AT + 5:
            yield {"key": "stops", "ts": t, "residual": error}
        spike = 9 ** (t - 291) if 292 <= t < STORED_AT else 0
        yield {"key": "grows", "ts": t, "residual": (error if t < 290 else error / 9) + spike}
        calm = 1 + error / 1000 if t >= STORED_AT + 10 else 0.8**t
        yield {"key": "shrinks", "ts": t, "residual": calm}
        yield {"key": "bounded", "ts": t, "y": error}
        yield {"key": "bounded", "ts": t + 3, "y_pred": 0, "lower": -1 - t % 3, "upper": 2}
        if t >= STORED_AT:
            yield {"key": f"new {t % 7}", "ts": t, "residual": error}


def write_input(stop):
    Path("in.jsonl").write_text("".join(json.dumps(record) + "\n" for record in records(stop)))
    return "in.jsonl"


def run_flow(folder, **options):
    """The first run has one series, so that most shards get their first one in the second."""
    items = [("a", {"ts": t, "y_pred": 0}) for t in range(20)]
    items += [("a", {"ts": t, "y": error}) for t, error in enumerate(errors(0, 10))]
    items += [TestingSource.EOF()]
    items += [("a", {"ts": t, "y": error}) for t, error in enumerate(errors(10, 20), 10)]
    items += [(f"new {t % 10}", {"residual": error}) for t, error in enumerate(errors(0, 30))]
    flow, intervals = Dataflow("stored"), []
    out = calibrate("ocp", op.input("in", flow, TestingSource(items)), **options)
    op.output("out", out.intervals, TestingSink(intervals))
    run_main(flow, epoch_interval=timedelta(0), recovery_config=RecoveryConfig(Path(folder)))
    return [record for _, record in intervals]


def objects():
    made = {
        "bands": Bands(),
        "regressor": ConformalRegressor(LastValue()),
        "regressor at a level": ConformalRegressor(LastValue(), confidence_level=0.8),
        "regressor with bands": ConformalRegressor(LastValue(), Bands(sides="upper")),
        "forecaster": ConformalForecaster(LastValue()),
        "forecaster with bands": ConformalForecaster(LastValue(), Bands(sides="asymmetric")),
    }
    for name in METHODS:
        kind = getattr(ocp_stream, name)
        method = kind(window=9) if name.endswith(("ACI", "Control")) else kind()
        made[f"bands of {name}"] = Bands(method, [0.3, 0.1], "asymmetric")
    return made


def drive(thing, start, stop):
    """Labels come two steps late. Only after it was stored does a forecaster look three ahead."""
    intervals = []
    for t, error in enumerate(errors(start, stop), start):
        if isinstance(thing, ConformalForecaster):
            intervals += thing.forecast(1 if t < STORED_AT else 3, with_interval=True)
            thing.learn_one(error)
        elif isinstance(thing, ConformalRegressor):
            intervals.append(thing.predict_one({}, with_interval=True, id=t))
            if t >= 2:
                thing.learn_one({}, error, id=t - 2)
        else:
            intervals += thing.predict_levels(0.0, id=t, lower=-1 - t % 3, upper=2).values()
            if t >= 2:
                thing.learn_one(0.0, error, id=t - 2)
    ends = [end for interval in intervals for end in (interval.lower, interval.upper)]
    return [end if math.isfinite(end) else None for end in ends]


def write(folder):
    def run(stop):
        command = [sys.executable, "-m", "ocp_stream", "run", write_input(stop), *FLAGS]
        lines = subprocess.run(command, check=True, stdout=subprocess.PIPE).stdout.splitlines()
        alarms = Path("alarms.jsonl").read_text().splitlines()
        Path("alarms.jsonl").unlink()
        return {"intervals": [*map(json.loads, lines)], "alarms": [*map(json.loads, alarms)]}

    Path(folder, "scratch/recovery").mkdir(parents=True)
    with contextlib.chdir(Path(folder, "scratch")):
        run(STORED_AT)
        init_db_dir(Path("recovery"), 1)
        run_flow("recovery")
        for stored in ("state", "recovery"):
            shutil.copytree(stored, Path("..", stored))
        things = objects()
        for thing in things.values():
            drive(thing, 0, STORED_AT)
        Path("../objects.pickle").write_bytes(pickle.dumps(things))
        said = {name: drive(thing, STORED_AT, STORED_AT + 6) for name, thing in things.items()}
        expected = {"state": run(END), "recovery": run_flow("recovery"), "objects": said}
        Path("../expected.json").write_text(json.dumps(expected) + "\n")
    shutil.rmtree(Path(folder, "scratch"))
