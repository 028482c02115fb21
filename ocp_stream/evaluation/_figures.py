"""The figures by which intervals are judged."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats

SKIP = 50
QUANTILES = {"median_size": 0.5, "q75_size": 0.75, "q90_size": 0.9, "q95_size": 0.95}


class Scored(NamedTuple):
    """How each of some intervals met its outcome."""

    covered: Array
    sizes: Floats  # NaN for an interval that counts in the coverage alone.
    outside: Floats  # How far beyond a bound the outcome fell.

    @classmethod
    def from_bounds(cls, y: Floats, lower: Floats, upper: Floats, covered: Array) -> "Scored":
        return cls(covered, upper - lower, np.maximum(np.maximum(lower - y, y - upper), 0))

    @classmethod
    def from_radii(cls, scores: Floats, radii: Floats) -> "Scored":
        """A negative radius is an empty set, of size 0."""
        reach = np.maximum(radii, 0)
        return cls.from_bounds(scores, -reach, reach, scores <= radii)

    @classmethod
    def join(cls, runs: Sequence["Scored"]) -> "Scored":
        return cls(*map(np.concatenate, zip(*runs, strict=True)))

    @classmethod
    def mean(cls, runs: Sequence["Scored"]) -> "Scored":
        """Over the runs, at their first point, their second, and so on."""
        places = np.concatenate([np.arange(len(run.covered)) for run in runs])
        points = [places == place for place in range(places.max() + 1)]
        return cls(*(np.array([known_mean(own[at]) for at in points]) for own in cls.join(runs)))

    def take(self, places: Array | slice) -> "Scored":
        return Scored(*(column[places] for column in self))

    def without_unbounded(self) -> "Scored":
        """Those then count in the coverage alone."""
        return self._replace(sizes=np.where(np.isinf(self.sizes), np.nan, self.sizes))

    def scores(self, alpha: float) -> Floats:
        return self.sizes + 2 / alpha * self.outside

    def interval_score(self, alpha: float) -> float:
        return known_mean(self.scores(alpha))


def known_mean(values: Floats) -> float:
    known = values[~np.isnan(values)]
    return float(known.sum() / len(known)) if len(known) else math.nan


def longest_run(missed: Array) -> int:
    edges = np.flatnonzero(np.diff(missed, prepend=False, append=False))
    return int((edges[1::2] - edges[::2]).max(initial=0))


def figures(run: Scored, alpha: float) -> dict[str, float]:
    # Interpolating between two infinite sizes would give NaN.
    sizes = np.sort(run.sizes[~np.isnan(run.sizes)]).tolist() or [math.nan]
    return {
        "coverage": float(np.mean(run.covered)),
        "longest_miss_run": longest_run(~run.covered),
        "mean_size": known_mean(run.sizes),
        **{name: sizes[math.ceil(len(sizes) * q) - 1] for name, q in QUANTILES.items()},
        "interval_score": run.interval_score(alpha),
    }


class GroupFigures(NamedTuple):
    """An entry for each group. A figure of no intervals is NaN."""

    outcomes: Array
    coverage: Floats
    mean_width: Floats  # This and the median are of the bounded intervals.
    median_width: Floats
    unbounded: Array


def figures_by(groups: Array, count: int, covered: Array, widths: Floats) -> GroupFigures:
    """The coverage and width of judged intervals in each of `count` groups, numbered from 0.

    A width that is infinite or NaN is that of an unbounded interval.
    """
    outcomes, is_bounded = np.bincount(groups, minlength=count), np.isfinite(widths)
    hits = np.bincount(groups, covered, count)
    groups, widths = groups[is_bounded], widths[is_bounded]
    bounded = np.bincount(groups, minlength=count)
    ordered = np.append(widths[np.lexsort((widths, groups))], np.nan)
    starts = np.cumsum(bounded) - bounded
    middle = ordered[starts + (bounded - 1) // 2] / 2 + ordered[starts + bounded // 2] / 2
    with np.errstate(invalid="ignore"):
        coverage, mean = hits / outcomes, np.bincount(groups, widths, count) / bounded
    median = np.where(bounded, middle, np.nan)
    return GroupFigures(outcomes, coverage, mean, median, outcomes - bounded)


def pinball_losses(y: Floats, quantiles: Floats, probabilities: Sequence[float]) -> Floats:
    """Of each outcome and quantile. The true quantile has the least, on average."""
    excess = y[:, None] - quantiles
    return excess * (np.asarray(probabilities) - (excess < 0))


def quantile_figures(rows: Floats, probabilities: Sequence[float]) -> dict[str, float]:
    """Each row has an outcome and then its quantiles."""
    y, quantiles = rows[:, 0], rows[:, 1:]
    losses = pinball_losses(y, quantiles, probabilities).mean(axis=0).tolist()
    shares = (y[:, None] <= quantiles).mean(axis=0).tolist()
    return {
        "pinball_loss": sum(losses) / len(losses),
        **{f"pinball_loss_{p}": loss for p, loss in zip(probabilities, losses, strict=True)},
        **{f"at_or_below_{p}": share for p, share in zip(probabilities, shares, strict=True)},
    }


def geometric_mean(ratios: list[float]) -> float:
    usable = [ratio for ratio in ratios if ratio > 0]
    return math.exp(sum(map(math.log, usable)) / len(usable)) if usable else math.nan
