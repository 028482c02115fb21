"""Calibrated quantiles on real series, beside the quantiles of the last 100 errors."""

from collections.abc import Iterator

import numba
import numpy as np

from benchmarks.common import Context
from benchmarks.real_series import WINDOW, Collection, collections_in, delayed
from ocp_stream import AdaptiveUP, PretrainedUP
from ocp_stream.evaluation._figures import geometric_mean, pinball_losses
from ocp_stream.evaluation._text import table
from ocp_stream.records._batch import NO_HORIZON

PROBABILITIES = (0.1, 0.5, 0.9)
KINDS = {"PretrainedUP": PretrainedUP, "AdaptiveUP": AdaptiveUP, "rolling quantiles": None}


@numba.njit
def _rolling(y: np.ndarray, y_pred: np.ndarray, lag: int) -> np.ndarray:
    errors, quantiles = y - y_pred, np.zeros((len(y), len(PROBABILITIES)))
    for known in range(1, len(y) - lag):
        window = np.sort(errors[max(0, known - WINDOW) : known])
        for k, probability in enumerate(PROBABILITIES):
            quantiles[known + lag, k] = window[int(probability * len(window))]
    return quantiles + y_pred.reshape(-1, 1)


def measure(collection: Collection, kind: type | None, lag: int) -> list[float]:
    """The loss over that of rolling quantiles; the shares below each; and those at or below."""
    ratios, shares, judged = [], [], slice(collection.skip + lag, None)
    for series in (one for one in collection.series if len(one.y) > judged.start):
        own = rolling = _rolling(series.y, series.y_pred, lag)
        if kind:
            own = delayed(series, lag).quantiles(kind(), PROBABILITIES)[NO_HORIZON][:, 1:]
        y, own, rolling = series.y[judged], own[judged], rolling[judged]
        loss, reference = (pinball_losses(y, q, PROBABILITIES).mean() for q in (own, rolling))
        ratios += [loss / reference] if reference else []
        shares.append([*(y[:, None] < own).mean(axis=0), *(y[:, None] <= own).mean(axis=0)])
    return [geometric_mean(ratios), *np.mean(shares, axis=0)]


def run(context: Context) -> Iterator[str]:
    collections, rows = list(collections_in(context.data, context.quick)), []
    for length, lag in (("short", 0), ("long", 0), ("long", 24)):
        own = [each for each in collections if each.kind == length]
        for name, kind in KINDS.items() if own else ():
            ratios, *shares = np.array([measure(each, kind, lag) for each in own]).T
            below, at_or_below = np.mean(shares, axis=1).reshape(2, -1)
            cells = (
                f"{low:.1%} / {high:.1%}" for low, high in zip(below, at_or_below, strict=True)
            )
            what = f"{len(own)} {length}, {lag} steps late"
            rows.append([what, name, f"{geometric_mean(list(ratios)):.2f}", *cells])
    header = ["collections", "method", "pinball loss", *map(str, PROBABILITIES)]
    yield table(header, rows, labels=2)
    yield "A cell is the share of outcomes below that quantile, and then at or below it."
