"""The experiments of the paper, with its figures beside ours."""

import logging
import math
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ocp_stream._errors import StreamError
from ocp_stream._jit import Floats
from ocp_stream.evaluation import _text
from ocp_stream.evaluation._compare import Evaluation
from ocp_stream.evaluation._figures import SKIP
from ocp_stream.evaluation._series import Prompt
from ocp_stream.evaluation._sources import prompt_scores
from ocp_stream.methods import KT, SFOGD, UPOCP, AdaptiveUP, DtACI, Method, PControl, PIControl

_log = logging.getLogger("ocp_stream")
_ALPHA = 0.05
STEPS = 3000
INF = math.inf


def sinusoid(rng: np.random.Generator) -> Floats:
    t = np.arange(1, STEPS + 1)
    return np.maximum(0, (np.sin(2 * np.pi * t / 200) + 0.5) * 10 + 2 + rng.normal(0, 0.3, STEPS))


def stationary(rng: np.random.Generator) -> Floats:
    return _with_waves(np.full(STEPS, 10.0), rng)


def quadratic(rng: np.random.Generator) -> Floats:
    return _with_waves(20 * (np.arange(1, STEPS + 1) / STEPS) ** 2, rng)


def _with_waves(trend: Floats, rng: np.random.Generator) -> Floats:
    spiked = trend * (1 + (rng.random(STEPS) < 0.1) * rng.exponential(10, STEPS))
    return sliding_window_view(np.pad(spiked, 12, "edge"), 25).max(axis=1)


class Experiment(NamedTuple):
    name: str
    source: str | Callable[[np.random.Generator], Floats]  # A series' key, or a generator.
    burn_in: int
    rates: tuple[float, float, float]  # The paper's best for SF-OGD, P and PI.
    coverages: tuple[float, ...]  # The paper's, for UP-OCP, KT, DtACI, SF-OGD, P and PI.
    sizes: tuple[float, ...]

    def methods(self) -> list[Method]:
        window = self.burn_in  # As in the original P and PI control.
        c_sat, k_i = (5, 10) if self.name == "electricity" else (1, 200)
        return [
            UPOCP(),
            KT(),
            DtACI(window=STEPS),
            SFOGD(lr=self.rates[0]),
            PControl(lr=self.rates[1], window=window),
            PIControl(lr=self.rates[2], window=window, k_i=k_i, c_sat=c_sat),
            AdaptiveUP(),
        ]


# fmt: off
EXPERIMENTS = (
    Experiment("AXP", "AXP/prophet", 100, (25, 0.1, 0.1),
               (0.932, 0.920, 0.956, 0.948, 0.942, 0.941), (14.8, 16.9, INF, 16.4, 16.8, 16.1)),
    Experiment("AAPL", "AAPL/prophet", 100, (25, 0.5, 0.1),
               (0.932, 0.915, 0.958, 0.945, 0.945, 0.941), (21.6, 24.4, INF, 23.7, 22.8, 23.2)),
    Experiment("AMZN", "AMZN/prophet", 100, (100, 0.5, 0.5),
               (0.931, 0.919, 0.962, 0.947, 0.946, 0.946), (82.8, 99.4, INF, 102, 88.9, 89.3)),
    Experiment("GOOGL", "GOOGL/prophet", 100, (100, 0.5, 0.5),
               (0.932, 0.925, 0.952, 0.948, 0.946, 0.946), (86.7, 98.5, INF, 95.8, 91.8, 90.4)),
    Experiment("electricity", "elec2/prophet", 300, (1, 0.5, 0.5),
               (0.933, 0.927, 0.939, 0.95, 0.95, 0.95), (0.507, 0.518, INF, 0.561, 0.528, 0.533)),
    Experiment("sinusoid", sinusoid, 300, (100, 0.5, 0.5),
               (0.931, 0.928, 0.942, 0.95, 0.95, 0.95), (21.1, 26.9, INF, 28.6, 22.8, 22.8)),
    Experiment("stationary", stationary, 300, (100, 0.1, 0.1),
               (0.952, 0.930, 0.958, 0.946, 0.949, 0.949), (592, 596, INF, 694, 566, 567)),
    Experiment("quadratic", quadratic, 300, (100, 0.5, 0.5),
               (0.951, 0.913, 0.963, 0.927, 0.947, 0.947), (433, 451, INF, 467, 429, 429)),
)
# fmt: on


def run_experiments(folder: Path | None, seeds: int) -> Iterator[tuple[Experiment, Evaluation]]:
    real = _real_series(folder) if folder else {}
    for experiment in EXPERIMENTS:
        source = experiment.source
        if callable(source):
            runs = {f"seed {seed}": source(np.random.default_rng(seed)) for seed in range(seeds)}
        elif source in real:
            runs = {source: real[source]}
        else:
            _log.info("%s is left out: no series %s was found (--data)", experiment.name, source)
            continue
        kept = {key: scores[experiment.burn_in :] for key, scores in runs.items()}
        series = {key: Prompt(scores, np.zeros_like(scores)) for key, scores in kept.items()}
        methods, repeats = experiment.methods(), len(runs) > 1
        result = Evaluation(series, methods, _ALPHA, SKIP, 0.0, are_repeats=repeats)
        yield experiment, result


def comparison(experiment: Experiment, result: Evaluation) -> str:
    """A table of the paper's coverage and mean size beside ours, with the error over seeds."""
    lines = []
    for i, row in enumerate(result.rows):
        runs = [run for run in result.series_rows if run["method"] == row["method"]]
        in_paper = i < len(experiment.sizes)
        line = [row["method"], f"{experiment.coverages[i]:.3f}" if in_paper else "-"]
        line.append(f"{row['coverage']:.3f}" + _error([run["coverage"] for run in runs], ".3f"))
        line.append(_text.number(experiment.sizes[i]) if in_paper else "-")
        line.append(_text.number(row["mean_size"]) + _error([r["mean_size"] for r in runs], ".2g"))
        lines.append(line)
    return _text.table([experiment.name, "paper coverage", "ours", "paper size", "ours"], lines)


def _error(values: list[float], style: str) -> str:
    if len(values) < 2 or not np.isfinite(values).all():
        return ""
    return f" ±{np.std(values, ddof=1) / math.sqrt(len(values)):{style}}"


def _real_series(folder: Path) -> dict[str, Floats]:
    if not folder.is_dir():
        raise StreamError(f"cannot read {folder}: there is no such folder")
    series: dict[str, Floats] = {}
    for path in sorted([*folder.glob("*.csv"), *folder.glob("*.csv.gz")]):
        try:
            series |= prompt_scores(str(path))
        except StreamError as error:
            _log.warning("%s", error)
    return series
