"""Jobs that were stored halfway. Each goes on in a way that shows all that it had stored.

A job is a pair of functions. The first fills the current folder, and the second returns plain
values, which a later release must give too.
"""

import contextlib
import http.server
import itertools
import json
import math
import os
import pickle
import shutil
import tempfile
import threading
from datetime import date, timedelta
from pathlib import Path
from unittest import mock

import bytewax.operators as op
import pyarrow as pa
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig, init_db_dir
from bytewax.testing import run_main

from ocp_stream import Bands, Calibrator, ConformalDetector, ConformalForecaster, ConformalRegressor
from ocp_stream._service.loop import Loop
from ocp_stream._state.requests import ask_to_forget
from ocp_stream.cli import main
from ocp_stream.connectors import FileSink, KafkaSink, Layout, RecordSource, StreamError
from ocp_stream.engine._pipeline import records_in
from ocp_stream.learners.metrics import Coverage, IntervalScore, LongestMissRun, MeanWidth
from ocp_stream.operators import calibrate_batches
from tests.helpers import command, jsonl, read_jsonl
from tests.stored.defaults import LastValue

OUTPUTS = "intervals", "alarms", "errors"


def noise(*numbers):
    """No random numbers, which NumPy may change."""
    return round(math.sin(sum(n * n * k for k, n in enumerate(numbers, 7))), 3)


def run(name, rows, flags, state="state"):
    """The status of a run of these rows, and what it writes to new files."""
    outputs = [word for stream in OUTPUTS for word in (f"--{stream}", f"{stream}.jsonl")]
    jsonl(name, rows)
    found = {"status": main(["run", name, "--state", state, *outputs, *flags.split()])}
    for path in (path for stream in OUTPUTS if (path := Path(f"{stream}.jsonl")).exists()):
        found[path.stem] = read_jsonl(path)
        path.unlink()
    os.remove(name)
    return found


def unpickled():
    return pickle.loads(Path("objects.pickle").read_bytes())


def day(number):
    return date(2021, 3, 1) + timedelta(number)


def sold(shop, item, number):
    return round(50 + 9 * item + (4 + 9 * shop) * noise(shop, item, number), 3)


def sales(cutoffs, with_y=True, items=(0,)):
    """Two models forecast three days ahead."""
    return [
        {"shop": "AB"[shop], "item": f"i{item}", "ds": day(cutoff + ahead)}
        | ({"cutoff": day(cutoff), "y": sold(shop, item, cutoff + ahead)} if with_y else {})
        | {"LGBM": 50 + 9 * item + ahead * noise(cutoff, ahead), "Naive": sold(shop, item, cutoff)}
        for shop in range(2)
        for item in items
        for cutoff in cutoffs
        for ahead in (1, 2, 3)
    ]


def outcomes(days, items=(0,)):
    return [
        {"shop": "AB"[shop], "item": f"i{item}", "ds": day(number), "y": sold(shop, item, number)}
        for shop in range(2)
        for item in items
        for number in days
    ]


def as_text(rows, pattern="%Y-%m-%d"):
    return [{n: v.strftime(pattern) if type(v) is date else v for n, v in r.items()} for r in rows]


def daily(name, rows, flags="--timezone Europe/Berlin --time-format %y%j"):
    models = " --pred-col LGBM --pred-col Naive" * ("LGBM" in rows[0])
    flags += f"{models} --key-col shop --freq 1d --quantiles 0.9 --p-values"
    return run(name, as_text(rows, "%y%j"), flags)


def begin_daily():
    daily("backtest", sales(range(0, 36, 3)))
    daily("forecasts", sales([36], with_y=False))
    daily("outcomes", outcomes([37]))


def resume_daily():
    later = sales([40], with_y=False)
    return {
        "another zone": daily("later", later, "--timezone Asia/Tokyo --time-format %y%j"),
        "repeated": daily("outcomes", outcomes([37])),
        "repeated from further back": daily("forecasts", sales([36], with_y=False)),
        "restated": daily("other", [row | {"y": 51} for row in outcomes([20, 37, 38])]),
        "taken back": [main(["state", "state", "--undo"]) for _ in range(2)],
        "settled": daily("other", outcomes([37, 38, 39, 40])),
        "forecast": daily("later", later),
    }


def export(name, firsts, aheads, flags="--time-format %y%j"):
    """A backtest whose windows are known by their first day."""
    rows = [
        {"key": "06", "from": day(first), "ts": day(first + ahead)}
        | {"y": noise(first + ahead), "y_pred": 0}
        for first in firsts
        for ahead in aheads
    ]
    return run(name, as_text(rows, "%y%j"), f"--method up --cutoff-col from {flags}")


def resume_export():
    """Each of these is read rightly only by what the first run has shown."""

    def status(name, size, key="06"):
        given = [{"key": key, "ts": day(n), name: size * (9 + noise(n))} for n in range(50, 70)]
        return run(name, as_text(given, "%y%j"), "--time-format %y%j")["status"]

    return {
        "another reading of times": export("other", [30], [0], "--time-format days"),
        "another spelling of the key": status("y", 1, key="6"),
        "an overlap, and a window with a hole": export("next", [27, 30], [0, 2]),
        "sizes that part after they have met": [status("y_pred", 1), status("y", 50)],
    }


def rides(start, stop):
    """A metric with a season, a wild value, and errors that follow a feature and a group."""
    for t in range(start, stop):
        weather, km = "rain" if t * t % 11 == 3 else "dry", t * t % 13
        y = 9 * (t % 7) + km + noise(t) * (30 if weather == "rain" else 1) + 1e4 * (t == 398)
        yield {"key": "rides", "ts": t, "weather": weather, "km": km, "y": round(y, 3)}


def metrics(start, stop):
    later = {"key": "rides", "ts": stop, "weather": "rain", "km": 2, "y_pred": 40}
    flags = "--forecast auto --p-values --feature-col km --group-col weather"
    return run("in", [*rides(start, stop), later], flags)


def fleet(start, stop):
    """Its errors have a weekly cycle. Two series jump, one for a moment; then all errors grow."""
    for t in range(start, stop):
        for key in range(6):
            size = (3 if t % 7 == 0 else 1) * (6 if t >= 104 else 1)
            size *= 1e4 if (key, t) in ((0, 50), (1, 98)) else 1
            row = {"key": f"k{key}", "id": f"{key}-{t}", "ts": 1_600_000_000 + t * 86400}
            yield row | {"y_pred": 0}
            if (key, t) != (2, 99):
                yield {"id": row["id"], "y": round(size * noise(key, t), 3)}


@contextlib.contextmanager
def alertmanager(status):
    """Gives its flag, and the alerts that it is sent without their times."""
    posted = []

    class Handler(http.server.BaseHTTPRequestHandler):
        def do_POST(self):
            for alert in json.loads(self.rfile.read(int(self.headers["Content-Length"]))):
                if (told := alert["labels"] | alert["annotations"]) not in posted:
                    posted.append(told)
            self.send_response(status)
            self.end_headers()

        def log_message(self, *_):
            pass

    with http.server.HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield f"--pages http://127.0.0.1:{server.server_port}", posted
        server.shutdown()


def begin_fleet():
    """Its dataflow dies after the last snapshot, while Alertmanager is down."""
    with (
        alertmanager(503) as (pages, _),
        mock.patch("ocp_stream._service.run.Run.needs_dataflow", True),
        mock.patch("ocp_stream._state.folder.StateFolder.end"),
    ):
        run("first", [*fleet(0, 100), {"id": "3-101", "y": 0.5}], f"--id-col id {pages}")
    assert main(["state", "state", "--backup", "backup"]) == 0


def resume_fleet():
    found, late = {}, {"id": "2-99", "y": 0.5}
    for state in ("state", "backup"):
        with alertmanager(200) as (pages, posted):
            found[state] = run("next", [late, *fleet(99, 110)], f"--id-col id {pages}", state)
        found[state]["alerts"] = sorted(posted, key=str)
    assert found["state"] == found["backup"]
    return found["state"]


def serve(start, stop):
    rows = [{"key": key, "ts": t, "residual": noise(t)} for t in range(start, stop) for key in "ab"]
    lines = "".join(json.dumps(row) + "\n" for row in [*rows, {"residual": f"bad {stop}"}])
    intervals = command("run", "-", "--state", "state", input=lines.encode()).records
    return {"intervals": intervals, "rejected": read_jsonl("state/rejected.jsonl")}


def begin_service():
    """It has rejected a record, and has not yet taken a request to forget a series."""
    serve(0, 20)
    with mock.patch("ocp_stream._state.requests._removed"):
        ask_to_forget(Path("state"), "a", os.stat("state"))


CALIBRATORS = {
    "models": {"key_col": "shop", "level": [90, 80], "quantiles": [0.5], "floor": 45},
    "cumulative": {"key_col": "shop", "pred_col": "LGBM", "quantiles": [0.9], "cumulative": True},
    "totals": {"key_col": ["shop", "item"], "pred_col": "LGBM", "totals": [[]], "missing": [-9]},
}


def begin_frames():
    """Forecasts wait, and so do the totals of which only a part has come."""
    for name, arguments in CALIBRATORS.items():
        calibrator = Calibrator(**arguments)
        calibrator.fit(pa.Table.from_pylist(sales(range(0, 36, 3))))
        calibrator.predict(pa.Table.from_pylist(sales([36], with_y=False)))
        calibrator.update(pa.Table.from_pylist(outcomes([37]) + outcomes([38])[:1]))
        calibrator.save(name)
    Path("objects.pickle").write_bytes(pickle.dumps(calibrator))


def resume_frames():
    def go_on(calibrator):
        last = [row | {"y": -9} if row["shop"] == "B" else row for row in outcomes([39])]
        settled = calibrator.update(pa.Table.from_pylist([*outcomes([38])[1:], *last]))
        issued = calibrator.predict(pa.Table.from_pylist(sales([39], with_y=False)))
        return as_text(settled.to_pylist() + issued.to_pylist())

    found = {name: go_on(Calibrator.load(name)) for name in CALIBRATORS}
    assert go_on(unpickled()) == found["totals"]
    for name, flags in (
        ("models", "--alpha 0.1 --alpha 0.2 --quantiles 0.5 --floor 45"),
        ("totals", "--key-col item"),
    ):
        by_command = run("in", as_text(outcomes([39])), f"--key-col shop {flags}", name)
        found[name] += by_command["intervals"]
    return found


def begin_flow():
    """A user's dataflow of our source, operator and sink, on a file that grows."""
    source = RecordSource("in", layout=Layout({"id": "id"}), sort="never")
    Path("objects.pickle").write_bytes(pickle.dumps((source, FileSink("out.jsonl"))))
    os.mkdir("recovery")
    init_db_dir(Path("recovery"), 1)
    flow(100)


def flow(stop):
    rows = [row for row in fleet(90, stop) if row["id"].startswith("2-")]
    rows += [{"id": "2-99", "y": 0.5}] * (stop > 100)
    jsonl("in", rows)
    dataflow, (source, sink) = Dataflow("stored"), unpickled()
    out = calibrate_batches("ocp", op.input("in", dataflow, source), shards=1)
    op.output("out", out.intervals, sink)
    run_main(dataflow, recovery_config=RecoveryConfig(Path("recovery")))
    os.remove("in")
    return read_jsonl("out.jsonl")


def sort():
    rows = [{"ts": t, "horizon": h, "y": noise(t), "y_pred": 0} for t in range(9) for h in (1, 2)]
    jsonl("in", rows)
    assert main(["run", "in", "--state", "state", "--intervals", "out.jsonl"]) == 0
    os.remove("in")
    return read_jsonl("out.jsonl")


def begin_sort():
    """It is stopped once some of the sorted rows have been written."""

    def write_and_stop(loop, results, write=Loop._write):
        write(loop, results)
        loop._reader.stopping |= any(records_in(result, "intervals") for result in results)

    with (
        mock.patch("ocp_stream._files.sorter._BATCH_RECORDS", 7),
        mock.patch.object(Loop, "_write", write_and_stop),
    ):
        assert len(sort()) == 7


def drive(things, start, stop):
    """Labels come one step late, and the forecaster looks three ahead."""
    said, known = [], ("weather", "km")
    for before, row in itertools.pairwise(rides(start - 1, stop)):
        x, y, t = {name: row[name] for name in known}, row["y"], row["ts"]
        intervals = [
            things["bands"].predict_one(30.0, id=t, x=x),
            things["regressor"].predict_one(x, with_interval=True, id=t),
            *things["forecaster"].forecast(3, with_interval=True),
        ]
        things["forecaster"].learn_one(y)
        for detector in things["detectors"]:
            said.append(detector.score_one(x, y))
            detector.learn_one(x, y)
        if t > 1:
            said.append(things["bands"].p_value(30.0, before["y"], id=t - 1))
            things["bands"].learn_one(30.0, before["y"], id=t - 1)
            things["regressor"].learn_one({}, before["y"], id=t - 1)
        for metric in things["metrics"]:
            metric.update(y, intervals[2])
            said.append(metric.get())
        said += (end for interval in intervals for end in (interval.lower, interval.upper))
    return said


def begin_objects():
    known = {"features": ["km"], "groups": ["weather"]}
    things = {
        "bands": Bands(p_values=True, **known),
        "regressor": ConformalRegressor(LastValue(), **known),
        "forecaster": ConformalForecaster(LastValue()),
        "detectors": [ConformalDetector(), ConformalDetector(LastValue(), Bands(**known))],
        "metrics": [Coverage(), MeanWidth(), IntervalScore(0.1), LongestMissRun()],
        "sink": KafkaSink("kafka://localhost:9092/intervals"),
        "error": StreamError("its message"),
    }
    drive(things, 1, 300)
    Path("objects.pickle").write_bytes(pickle.dumps(things))


def resume_objects():
    things = unpickled()
    return [*drive(things, 300, 306), things["metrics"][1].unbounded, str(things["error"])]


JOBS = {
    "objects": (begin_objects, resume_objects),
    "daily": (begin_daily, resume_daily),
    "export": (lambda: export("first", range(0, 30, 3), range(3)), resume_export),
    "metrics": (lambda: metrics(0, 400), lambda: metrics(399, 430)),
    "fleet": (begin_fleet, resume_fleet),
    "service": (begin_service, lambda: serve(20, 23)),
    "frames": (begin_frames, resume_frames),
    "flow": (begin_flow, lambda: flow(103)),
    "sort": (begin_sort, sort),
}


def write(folder):
    for name, (begin, resume) in JOBS.items():
        Path(folder, name).mkdir(parents=True)
        with contextlib.chdir(Path(folder, name)):
            begin()
            with tempfile.TemporaryDirectory() as scratch:
                shutil.copytree(".", scratch, dirs_exist_ok=True)
                with contextlib.chdir(scratch):
                    expected = resume()
            Path("expected.json").write_text(json.dumps(expected) + "\n")
