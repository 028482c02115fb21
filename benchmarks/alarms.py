"""How soon alarms ring and how often they ring falsely, beside River's drift detectors."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import drift
from scipy.signal import lfilter

from benchmarks import real_alarms
from benchmarks.alarm_rules import alarms_of, ours
from benchmarks.common import Context
from benchmarks.faults import Series
from ocp_stream.alarms import ErrorGrowthDetector, UndercoverageDetector
from ocp_stream.evaluation._text import table

CHANGE_AT, WITHIN, QUIET_STEPS = 1500, 200, 5000
ERRORS: dict[str, Callable[[np.random.Generator, int], np.ndarray]] = {
    "Gaussian": lambda rng, n: rng.normal(size=n),
    "heavy-tailed (t, 3)": lambda rng, n: rng.standard_t(3, n),
    "autocorrelated (0.8)": lambda rng, n: lfilter([1], [1, -0.8], rng.normal(size=n)),
    "seasonal (48)": lambda rng, n: (
        rng.normal(size=n) * (1 + 0.8 * np.sin(np.arange(n) * np.pi / 24))
    ),
}


def raised(errors: np.ndarray) -> list[int]:
    """When the engine, with its defaults, raises an alarm of any kind on one series."""
    return ours([Series(errors, np.zeros(len(errors)))])[0]


def doubled(errors: np.ndarray) -> np.ndarray:
    return errors * np.where(np.arange(len(errors)) < CHANGE_AT, 1, 2)


def first_delay(alarms: list[int]) -> float:
    return min((at - CHANGE_AT + 1 for at in alarms if at >= CHANGE_AT), default=np.inf)


def run(context: Context) -> Iterator[str]:
    rng, series, rows = np.random.default_rng(0), context.size(400, 2), []
    for name, draw in ERRORS.items():
        false = sum(len(raised(draw(rng, QUIET_STEPS))) for _ in range(series))
        delays = np.array([first_delay(raised(doubled(draw(rng, 2000)))) for _ in range(series)])
        caught, rate = np.mean(delays <= WITHIN), 1e5 * false / (series * QUIET_STEPS)
        rows.append([name, f"{caught:.0%}", f"{np.median(delays):.0f}", f"{rate:.2f}"])
    yield table(["errors double", f"caught within {WITHIN}", "median delay", "false in 100k"], rows)
    yield from beside_river(context, rng)
    yield from real_alarms.run(context)


def beside_river(context: Context, rng: np.random.Generator) -> Iterator[str]:
    """Each detector at its quickest setting within one budget of false alarms."""
    budget, series, steps = 2, context.size(100, 1), np.arange(CHANGE_AT + 1000)
    everies = np.geomspace(1e2, 1e8, context.size(19, 2))
    peers = {
        "ADWIN": [drift.ADWIN(delta) for delta in np.geomspace(0.99, 1e-6, context.size(19, 2))],
        "Page-Hinkley": [
            drift.PageHinkley(threshold=threshold, delta=delta, mode="up")
            for delta in (0.005, 0.05, 0.2, 0.4)[: context.size(4, 1)]
            for threshold in np.geomspace(1, 256, context.size(17, 2))
        ],
    }
    growth = {"ours": [ErrorGrowthDetector(every) for every in everies], **peers}
    cases = {
        "Gaussian errors double": (growth, lambda n: np.abs(rng.normal(size=n)), doubled),
        "heavy-tailed errors double": (growth, lambda n: np.abs(rng.standard_t(3, n)), doubled),
        "misses go from 5% to 25%": (
            {"ours": [UndercoverageDetector(0.05, every) for every in everies], **peers},
            lambda n: rng.random(n) < 0.05,
            lambda calm: np.where(steps < CHANGE_AT, calm, rng.random(len(calm)) < 0.25),
        ),
    }
    for case, (families, draw, change) in cases.items():
        quiet = [draw(QUIET_STEPS) for _ in range(series)]
        changed, rows = [change(draw(len(steps))) for _ in range(series)], []
        for name, detectors in families.items():
            kept = []
            for detector in detectors:
                false = count_false(detector, quiet, most=budget * series * QUIET_STEPS / 1e5)
                if false is not None:
                    delays = [
                        first_delay(alarms_of(detector.clone(), values)) for values in changed
                    ]
                    kept.append((np.median(delays), 1e5 * false / (series * QUIET_STEPS)))
            rows.append([name, *(f"{figure:.3g}" for figure in min(kept, default=(np.nan,) * 2))])
        yield "\n" + table([case, "median delay", f"false in 100k (at most {budget})"], rows)


def count_false(detector: Any, quiet: list[np.ndarray], most: float) -> int | None:
    count = 0
    for values in quiet:
        count += len(alarms_of(detector.clone(), values))
        if count > most:
            return None
    return count
