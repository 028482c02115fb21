"""Interval score, coverage and cost beside other tools, which get environments of their own.

On backtests the tool is statsforecast, in `peer_backtests.py`.
"""

import json
import subprocess
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import peer_backtests
from benchmarks.backtests import holds_backtests
from benchmarks.common import Context
from benchmarks.real_series import (
    Collection,
    collections_in,
    rolling_quantile,
    row_of,
    run_late,
    summary,
)
from ocp_stream import UPOCP, AdaptiveUP, PretrainedUP
from ocp_stream.evaluation._figures import Scored, geometric_mean
from ocp_stream.evaluation._series import Prompt
from ocp_stream.evaluation._text import table

ENVIRONMENTS = Path(__file__).parent.parent / ".peers"
_INSTALLS = {
    "peer_runner": [
        ["mapie", "salesforce-merlion", "tqdm", "conformalopt"],
        # Its other dependencies only serve to download data sets.
        ["--no-deps", "online_conformal==1.0.2"],
    ],
    "chronos_runner": [["chronos-forecasting"]],
}
ALPHA, START, LENGTH, EACH = 0.05, 100, 1500, 6
SAMPLED_ALPHAS, SAMPLED_POINTS, HISTORY = (0.2, 0.05), 400, 256


def ask(context: Context, runner: str, task: dict[str, Any]) -> Any:
    environment = ENVIRONMENTS / runner
    python, installed = environment / "bin/python", environment / ".installed"
    if not installed.exists():
        subprocess.run([sys.executable, "-m", "venv", environment], check=True)
        for packages in _INSTALLS[runner]:
            subprocess.run([python, "-m", "pip", "install", "--quiet", *packages], check=True)
        installed.touch()
    asked, answer = context.folder / "task.json", context.folder / "answer.json"
    asked.write_text(json.dumps(task))
    subprocess.run([python, Path(__file__).with_name(f"{runner}.py"), asked, answer], check=True)
    return json.loads(answer.read_text())


def events_a_second(kind: type, series: list[Prompt]) -> float:
    pairs = [list(zip(one.y_pred.tolist(), one.y.tolist(), strict=True)) for one in series]
    kind().learn_one(1.0, kind().predict_one(1.0).upper)  # So that compiling is not timed.
    start = time.process_time()
    for own in pairs:
        method = kind(ALPHA)
        for y_pred, y in own:
            method.predict_one(y_pred)
            method.learn_one(y_pred, y)
    return sum(map(len, pairs)) / (time.process_time() - start)


def on_whole_series(context: Context, collections: list[Collection]) -> str:
    series, owners, length = [], [], context.size(LENGTH, 150)
    for collection in collections:
        usable = [
            s for s in collection.series if len(s.y) >= 300 and (s.y - s.y_pred)[:START].any()
        ]
        chosen = usable[:: max(len(usable) // EACH, 1)][:EACH]
        series += [Prompt(s.y[:length], s.y_pred[:length]) for s in chosen]
        owners += [collection.name] * len(chosen)
    found = {}
    for kind in (PretrainedUP, AdaptiveUP, UPOCP):
        runs = [run_late(kind(ALPHA), one, 0).take(slice(START, None)) for one in series]
        found[kind.__name__] = runs, events_a_second(kind, series), 0.0
    scores = [np.abs(one.y - one.y_pred) for one in series]
    task = {"series": [own.tolist() for own in scores], "alpha": ALPHA, "start": START}
    for name, (all_radii, seconds) in ask(context, "peer_runner", task).items():
        pairs = [(s[START:], np.array(r)) for s, r in zip(scores, all_radii, strict=True)]
        # An infinite interval would make the score infinite; count it as the largest score.
        runs = [Scored.from_radii(s, np.where(np.isinf(r), s.max(), r)) for s, r in pairs]
        infinite = np.mean([np.isinf(r).mean() for _, r in pairs])
        found[name] = runs, sum(map(len, scores)) / seconds, infinite
    rows, ours = [], np.array([run.interval_score(ALPHA) for run in found["PretrainedUP"][0]])
    parts = [np.array(owners) == name for name in dict.fromkeys(owners)]
    for name, (runs, rate, infinite) in found.items():
        ratios = np.array([run.interval_score(ALPHA) for run in runs]) / ours
        coverages = np.array([run.covered.mean() for run in runs])
        cells = [[(geometric_mean(list(ratios[own])), coverages[own].mean())] for own in parts]
        mean, spread = summary(name, cells)
        rows.append([*mean, spread[1], f"{rate:,.0f}", f"{infinite:.1%}"])
    title = f"{len(series)} series of {len(parts)} collections"
    return table([title, "score / coverage", "range", "a CPU-second", "infinite"], rows) + "\n"


def sample(collection: Collection, count: int) -> list[tuple[Prompt, int]]:
    """Each series is as likely as any other."""
    rng, skip = np.random.default_rng(0), collection.skip
    usable = [one for one in collection.series if (one.y - one.y_pred)[skip:].any()]
    chosen = [usable[index] for index in rng.integers(len(usable), size=count)]
    return [(one, int(rng.integers(skip, len(one.y)))) for one in chosen]


def cells_at(
    points: list[tuple[Prompt, int]], skip: int, alpha: float, chronos: np.ndarray
) -> list[tuple[float, float]]:
    """The score over a rolling quantile's, and the coverage: of ours, and then of Chronos-2."""
    found, whole = [], {}
    for (series, step), (lower, upper) in zip(points, chronos, strict=True):
        if series not in whole:
            ours = [run_late(kind(alpha), series, 0) for kind in (PretrainedUP, AdaptiveUP)]
            whole[series] = ours, rolling_quantile(series, alpha)
        (ours, rolling), error = whole[series], (series.y - series.y_pred)[[step]]
        runs = [run.take([step]) for run in ours]
        runs += [Scored.from_bounds(error, lower, upper, (lower <= error) & (error <= upper))]
        runs += [rolling.take([step])]
        usual = rolling.take(slice(skip, None)).interval_score(alpha)
        found.append([(run.interval_score(alpha) / usual, run.covered[0]) for run in runs])
    *others, (reference, _) = np.mean(found, axis=0)
    return [(score / reference, coverage) for score, coverage in others]


def on_sampled_points(context: Context, collections: list[Collection]) -> Iterator[str]:
    points = [sample(collection, context.size(SAMPLED_POINTS)) for collection in collections]
    histories = [(s.y - s.y_pred)[:step][-HISTORY:].tolist() for own in points for s, step in own]
    levels = [level for alpha in SAMPLED_ALPHAS for level in (alpha / 2, 1 - alpha / 2)]
    quantiles, seconds = ask(context, "chronos_runner", {"histories": histories, "levels": levels})
    bounds = np.reshape(quantiles, (len(collections), -1, len(SAMPLED_ALPHAS), 2))
    for level, alpha in enumerate(SAMPLED_ALPHAS):
        found = {
            collection.name: cells_at(own, collection.skip, alpha, theirs[:, level])
            for collection, own, theirs in zip(collections, points, bounds, strict=True)
        }
        rows = [row_of(name, cells) for name, cells in found.items()]
        for length in {each.kind: None for each in collections}:
            own = [found[each.name] for each in collections if each.kind == length]
            rows += summary(f"ALL {length}", own)
        yield table([f"alpha {alpha}", "PretrainedUP", "AdaptiveUP", "Chronos-2"], rows) + "\n"
    yield f"Chronos-2: {len(histories):,} points, {len(histories) / seconds:.0f} a CPU-second"


def run(context: Context) -> Iterator[str]:
    yield from peer_backtests.run(context)
    if not holds_backtests(context.data):
        collections = list(collections_in(context.data, context.quick))
        yield on_whole_series(context, collections)
        yield from on_sampled_points(context, collections)
