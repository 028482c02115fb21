"""Speed and interval score beside `online_conformal` and MAPIE, which get their own environment."""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.common import Context
from ocp_stream import UPOCP, AdaptiveUP
from ocp_stream.evaluation._figures import Scored, geometric_mean
from ocp_stream.evaluation._text import table

ENVIRONMENT = Path(__file__).parent.parent / ".peers"
ALPHA, START, LENGTH, EACH = 0.05, 100, 1500, 3


def peers_python() -> Path:
    python, installed = ENVIRONMENT / "bin/python", ENVIRONMENT / ".installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", ENVIRONMENT], check=True)
        pip = [python, "-m", "pip", "install", "--quiet"]
        subprocess.run([*pip, "mapie", "salesforce-merlion", "tqdm"], check=True)
        # Its other dependencies only serve to download data sets.
        subprocess.run([*pip, "--no-deps", "online_conformal==1.0.2"], check=True)
        installed.touch()
    return python


def ours(kind: type, series: list[list[float]]) -> tuple[list[list[float]], float]:
    kind().learn_one(0.0, 1.0)
    start, found = time.process_time(), []
    for scores in series:
        method, radii = kind(ALPHA), []
        for score in scores:
            radii.append(method.predict_one(0.0).upper)
            method.learn_one(0.0, score)
        found.append(radii[START:])
    return found, time.process_time() - start


def run(context: Context) -> Iterator[str]:
    series = []
    for _, collection in context.collections():
        usable = [s for s in collection.values() if len(s) >= 300 and s[:START].any()]
        series += [s[: context.size(LENGTH, 150)].tolist() for s in usable[:EACH]]
    task, answer = context.folder / "task.json", context.folder / "answer.json"
    task.write_text(json.dumps({"series": series, "alpha": ALPHA, "start": START}))
    subprocess.run(
        [peers_python(), Path(__file__).with_name("peer_runner.py"), task, answer], check=True
    )
    found = {kind.__name__: ours(kind, series) for kind in (AdaptiveUP, UPOCP)}
    found |= json.loads(answer.read_text())
    rows, reference = [], None
    for name, (all_radii, seconds) in found.items():
        pairs = [(np.array(s[START:]), np.array(r)) for s, r in zip(series, all_radii, strict=True)]
        # An infinite interval would make the score infinite; count it as the largest score.
        runs = [Scored.from_radii(s, np.where(np.isinf(r), s.max(), r)) for s, r in pairs]
        scores = np.array([run.interval_score(ALPHA) for run in runs])
        reference = scores if reference is None else reference
        coverage = np.mean([np.mean(s <= r) for s, r in pairs])
        infinite = np.mean([np.isinf(r).mean() for _, r in pairs])
        rate, relative = sum(map(len, series)) / seconds, geometric_mean(list(scores / reference))
        rows.append([name, f"{rate:,.0f}", f"{relative:.2f}", f"{coverage:.1%}", f"{infinite:.1%}"])
    yield table(
        [f"{len(series)} series", "events/s", "interval score", "coverage", "infinite"], rows
    )
