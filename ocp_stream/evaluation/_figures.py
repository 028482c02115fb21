"""The figures by which the paper judges a run of radii."""

import math

import numpy as np

from ocp_stream._jit import Array, Floats

SKIP = 50
QUANTILES = {"median_size": 0.5, "q75_size": 0.75, "q90_size": 0.9, "q95_size": 0.95}


def sizes(radii: Floats) -> Floats:
    """A negative radius is an empty set, of size 0."""
    return 2 * np.maximum(radii, 0)


def interval_score(scores: Floats, radii: Floats, alpha: float) -> float:
    outside = np.maximum(scores - np.maximum(radii, 0), 0)
    return float(np.mean(sizes(radii) + 2 / alpha * outside))


def longest_run(missed: Array) -> int:
    edges = np.flatnonzero(np.diff(missed, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def figures(scores: Floats, radii: Floats, alpha: float) -> dict[str, float]:
    size = sizes(radii)
    # Interpolating between two infinite sizes would give NaN.
    quantiles = np.quantile(size, list(QUANTILES.values()), method="inverted_cdf")
    return {
        "coverage": float(np.mean(scores <= radii)),
        "longest_miss_run": longest_run(scores > radii),
        "mean_size": float(size.mean()),
        **dict(zip(QUANTILES, quantiles.tolist(), strict=True)),
        "interval_score": interval_score(scores, radii, alpha),
    }


def geometric_mean(ratios: list[float]) -> float:
    usable = [ratio for ratio in ratios if ratio > 0]
    return math.exp(sum(map(math.log, usable)) / len(usable)) if usable else math.nan
