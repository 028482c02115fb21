"""The interval score against the best of 15 baselines, picked in hindsight for each series.

Below 1 beats a tuner who knew the future. AdaptiveUP forecasts the score, and those do not.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import overall
from ocp_stream import SFOGD, UPOCP, AdaptiveUP, PControl
from ocp_stream.evaluation._figures import SKIP, Scored, geometric_mean
from ocp_stream.evaluation._text import table
from ocp_stream.methods import Method

SHORTEST = 300


def score(method: Method, scores: np.ndarray) -> tuple[float, float]:
    run = Scored.from_radii(scores[SKIP:], method.update_many(scores)[SKIP:])
    return run.interval_score(method.alpha), float(np.mean(run.covered))


def best_baseline(scores: np.ndarray, alpha: float) -> float:
    rates = [0.01, 0.1, 0.25, 1, 10, 25, 100, *(np.array([0.3, 1, 3, 10]) * scores.mean())]
    baselines = [PControl(alpha, lr) for lr in (0.05, 0.1, 0.5, 1)]
    return min(
        score(method, scores)[0] for method in baselines + [SFOGD(alpha, lr) for lr in rates]
    )


def measure(series: dict[str, np.ndarray], methods: list[Method]) -> list[tuple[float, float]]:
    """The ratio and the coverage of each method on one collection."""
    usable = [scores for scores in series.values() if len(scores) >= SHORTEST and scores.any()]
    best = np.array([best_baseline(scores, methods[0].alpha) for scores in usable])
    found = np.array([[score(method.clone(), scores) for scores in usable] for method in methods])
    return [(geometric_mean(list(own[:, 0] / best)), own[:, 1].mean()) for own in found]


def run(context: Context) -> Iterator[str]:
    collections = dict(context.collections())
    for alpha in (0.05, 0.01, 0.2):
        methods = [UPOCP(alpha), AdaptiveUP(alpha), AdaptiveUP(alpha, season=48)]
        found = {name: measure(series, methods) for name, series in collections.items()}
        found["all"] = overall(found.values())
        rows = [[name, *(f"{r:.3f} / {c:.3f}" for r, c in cells)] for name, cells in found.items()]
        yield table([f"alpha {alpha}", "UPOCP", "AdaptiveUP", "season=48"], rows) + "\n"
