"""The default method beside AdaptiveUP: on real series, when young, and when outcomes are late.

A cell is the interval score over that of a rolling quantile, and then the coverage.
"""

from collections.abc import Iterator

import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import (
    Collection,
    collections_in,
    rolling_quantile,
    row_of,
    run_late,
    summary,
)
from ocp_stream import AdaptiveUP, PretrainedUP
from ocp_stream.evaluation._figures import geometric_mean
from ocp_stream.evaluation._series import Prompt
from ocp_stream.evaluation._text import table

KINDS = (PretrainedUP, AdaptiveUP)
NAMES = [kind.__name__ for kind in KINDS]
ALPHA = 0.05
_AGES = {"1st": (0, 1), "2nd to 5th": (1, 5), "6th to 10th": (5, 10), "11th to 20th": (10, 20)}
_AGES |= {"21st to 50th": (20, 50), "later": (50, None)}


def measure(collection: Collection, kind: type, alpha: float, lag: int) -> tuple[float, float]:
    """The score's ratio to the rolling quantile's, and the coverage. Each series counts alike."""
    ratios, coverages, judged = [], [], slice(collection.skip + lag, None)
    for series in collection.series:
        if len(series.y) > judged.start:
            run = run_late(kind(alpha), series, lag).take(judged)
            reference = rolling_quantile(series, alpha, lag).take(judged).interval_score(alpha)
            ratios += [run.interval_score(alpha) / reference] if reference else []
            coverages.append(run.covered.mean())
    return geometric_mean(ratios), float(np.mean(coverages))


def compare(collections: list[Collection], alpha: float, lag: int = 0) -> str:
    rows = []
    for length in ("short", "long", "mixed"):
        own = [each for each in collections if each.kind == length]
        found = {each.name: [measure(each, kind, alpha, lag) for kind in KINDS] for each in own}
        rows += [row_of(name, cells) for name, cells in found.items()]
        rows += summary(f"ALL {length}", found.values()) if len(found) > 1 else []
    title = f"alpha {alpha}" + (f", {lag} steps late" if lag else "")
    return table([title, *NAMES], rows) + "\n"


def by_age(collections: list[Collection], alpha: float) -> str:
    rows, whole = [], [each.series for each in collections]
    residuals = [[Prompt(s.y - s.y_pred, np.zeros(len(s.y))) for s in own] for own in whole]
    for name, kind, given in (
        *zip(NAMES, KINDS, (whole, whole), strict=False),
        ("PretrainedUP, residuals alone", PretrainedUP, residuals),
    ):
        runs = [[run_late(kind(alpha), one, 0) for one in own] for own in given]
        shares = [
            np.mean([np.concatenate([run.covered[a:b] for run in own]).mean() for own in runs])
            for a, b in _AGES.values()
        ]
        rows.append([name, *(f"{share:.1%}" for share in shares)])
    return table([f"alpha {alpha}, covered", *_AGES], rows) + "\n"


def made_up(steps: int) -> Iterator[str]:
    rng = np.random.default_rng(0)
    y_pred, noise = rng.lognormal(4, 1, steps), rng.normal(size=steps)
    largest = (y_pred > np.quantile(y_pred, 0.9))[50:]
    for kind in KINDS:
        covered = run_late(kind(ALPHA), Prompt(y_pred * (1 + 0.2 * noise), y_pred), 0).covered[50:]
        plain = run_late(kind(ALPHA), Prompt(noise, np.zeros(steps)), 0).take(slice(50, None))
        best = np.mean(2 * 1.96 + 2 / ALPHA * np.maximum(np.abs(noise[50:]) - 1.96, 0))
        yield (
            f"{kind.__name__}: with errors in proportion to the forecast, it covers "
            f"{covered[largest].mean():.1%} of the largest tenth; on plain normal noise it scores "
            f"{plain.interval_score(ALPHA) / best:.3f} times the best fixed interval"
        )


def run(context: Context) -> Iterator[str]:
    collections = list(collections_in(context.data, context.quick))
    for alpha in (ALPHA, 0.2, 0.01):
        yield compare(collections, alpha)
        yield by_age([each for each in collections if each.kind == "short"] or collections, alpha)
    for lag in (12, 24):
        yield compare(collections, ALPHA, lag)
    yield from made_up(context.size(20_000, 1000))
