"""River metrics for intervals and prediction sets, and a progressive validation that uses them.

Each takes `update(y_true, interval)`, can be added to another, and can be wrapped in
`river.utils.Rolling`. An outcome that is missing (None, NaN or `pandas.NA`) is not counted.
`Coverage`, `LongestMissRun` and `MeanSetSize` take a set of labels in place of the interval.
`MeanWidth` and `IntervalScore` leave out an interval that lacks a bound, and count it in
`unbounded`. They are infinite only if all have been so, and some had one bound.
"""

import abc
import collections
import math
from collections.abc import Iterable, Set
from typing import Any

from river import base, stream
from river.conf import Interval
from river.metrics.base import Metric, Metrics

from ocp_stream._checks import check_alpha, check_positive, is_missing_value
from ocp_stream._pickling import Versioned
from ocp_stream.methods._arguments import too_late, watch_arguments

__all__ = [
    "Coverage",
    "IntervalScore",
    "LongestMissRun",
    "MeanSetSize",
    "MeanWidth",
    "progressive_val_intervals",
]


def _covers(y_pred: Any, y_true: Any) -> bool:
    if isinstance(y_pred, str | dict):  # `in` would work on these, and mean something else.
        raise TypeError(f"y_pred must be an interval or a set of labels, not {y_pred!r}")
    return y_true in y_pred


class _IntervalMetric(Versioned, Metric):
    _fmt = ",.6f"

    @property
    def bigger_is_better(self) -> bool:
        return False

    def works_with(self, model: Any) -> bool:
        # River's own validation passes plain forecasts, which these cannot score.
        return False

    def __add__(self, other: Any) -> Metrics:
        if not isinstance(other, _IntervalMetric):
            raise ValueError(
                f"{type(self).__name__} scores intervals and {type(other).__name__} does not, so "
                "they are not compatible"
            )
        return Metrics([self, other])


class _Mean(_IntervalMetric):
    #: How many intervals were left out of a mean of sizes, for lacking a bound.
    unbounded = 0

    def __init__(self) -> None:
        self._total, self._count, self._one_sided = 0.0, 0.0, 0

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if "_infinite" in vars(self):  # These were once part of the count.
            self._one_sided = self.unbounded = vars(self).pop("_infinite")
            self._count -= self.unbounded

    @abc.abstractmethod
    def _value(self, y_true: Any, interval: Any) -> float: ...

    def update(self, y_true: Any, y_pred: Interval | Set[Any], w: float = 1.0) -> None:
        self._add(y_true, y_pred, w, 1)

    def revert(self, y_true: Any, y_pred: Interval | Set[Any], w: float = 1.0) -> None:
        self._add(y_true, y_pred, w, -1)

    def get(self) -> float:
        if self._count > 0:
            return self._total / self._count
        return math.inf if self._one_sided > 0 else 0.0

    def _add(self, y_true: Any, interval: Any, w: float, sign: int) -> None:
        if is_missing_value(y_true) or (w != 1 and not check_positive("w", w, or_zero=True)):
            return
        value = self._value(y_true, interval)
        if math.isinf(value):  # A floor or a ceiling gives even an unbounded interval one bound.
            self.unbounded += sign
            self._one_sided += sign * any(map(math.isfinite, (interval.lower, interval.upper)))
        else:
            self._count += sign * w
            self._total += sign * w * value


class Coverage(_Mean):
    """The share of outcomes inside their intervals, or of labels inside their sets.

    Examples
    --------
    >>> metric = Coverage()
    >>> for y in (1, 2, 3, 9):
    ...     metric.update(y, Interval(0, 5))
    >>> metric
    Coverage: 75.00%
    """

    _fmt = ".2%"

    @property
    def bigger_is_better(self) -> bool:
        return True

    def _value(self, y_true: Any, interval: Any) -> float:
        return float(_covers(interval, y_true))


class MeanWidth(_Mean):
    """The mean of `upper - lower`.

    Examples
    --------
    >>> from river import utils
    >>> metric = utils.Rolling(MeanWidth, window_size=2)
    >>> for upper in (100, 2, 4):
    ...     metric.update(1, Interval(0, upper))
    >>> metric.get()
    3.0
    """

    def _value(self, y_true: float, interval: Interval) -> float:
        return interval.width


class MeanSetSize(_Mean):
    """The mean number of labels in a prediction set.

    Examples
    --------
    >>> metric = MeanSetSize()
    >>> for labels in ({"cat"}, {"cat", "dog"}):
    ...     metric.update("cat", labels)
    >>> metric.get()
    1.5
    """

    def _value(self, y_true: Any, interval: Any) -> float:
        if not isinstance(interval, Set):
            raise TypeError(f"y_pred must be a set of labels, not {interval!r}")
        return len(interval)


@watch_arguments
class IntervalScore(_Mean):
    """The width, plus `2 / alpha` times the distance by which the outcome is outside.

    Examples
    --------
    >>> metric = IntervalScore(alpha=0.1)
    >>> metric.update(6, Interval(0, 5))
    >>> metric.get()
    25.0
    """

    def __init__(self, alpha: float = 0.05) -> None:
        super().__init__()
        self.alpha = check_alpha(alpha)

    def _assign(self, kind: type, name: str, value: Any) -> None:
        if check_alpha(value) != self.alpha and self._count:
            raise too_late(self, name)
        vars(self)[name] = float(value)

    def _value(self, y_true: float, interval: Interval) -> float:
        outside = max(interval.lower - y_true, y_true - interval.upper, 0)
        return interval.width + 2 / self.alpha * outside


class LongestMissRun(_IntervalMetric):
    """The most misses in a row. `revert` takes back the oldest event, as `Rolling` needs.

    Examples
    --------
    >>> metric = LongestMissRun()
    >>> for y in (9, 9, 1, 9):
    ...     metric.update(y, Interval(0, 5))
    >>> metric.get()
    2
    """

    def __init__(self) -> None:
        self._oldest = self._next = 0
        # The start and end of each run that is longer than all later ones.
        self._runs: collections.deque[tuple[int, int]] = collections.deque()

    @property
    def works_with_weights(self) -> bool:
        return False

    def update(self, y_true: Any, y_pred: Interval | Set[Any], w: float = 1.0) -> None:
        if w != 1:
            raise ValueError(f"a run of misses has no weights, so w must be 1, not {w!r}")
        if is_missing_value(y_true):
            return
        runs, now, covered = self._runs, self._next, _covers(y_pred, y_true)
        self._next += 1
        if covered:
            return
        start = runs.pop()[0] if runs and runs[-1][1] == now else now
        while runs and runs[-1][1] - runs[-1][0] <= self._next - start:
            runs.pop()
        runs.append((start, self._next))

    def revert(self, y_true: Any, y_pred: Interval | Set[Any], w: float = 1.0) -> None:
        if is_missing_value(y_true):
            return
        self._oldest += 1
        if self._runs and self._runs[0][1] <= self._oldest:
            self._runs.popleft()

    def get(self) -> int:
        return max((end - max(start, self._oldest) for start, end in self._runs), default=0)

    def __repr__(self) -> str:
        return f"{type(self).__name__}: {self.get()}"


def progressive_val_intervals(
    dataset: Iterable[Any],
    model: Any,
    metrics: Any,
    moment: Any = None,
    delay: Any = None,
) -> Any:
    """Score each interval of a `ConformalRegressor`, or each set of a `ConformalClassifier`.

    `moment` and `delay` hold labels back as in `river.evaluate.progressive_val_score`; each is
    then judged against what was issued; `moment` is also an interval's `ts`. `metrics` is one
    metric or a list of them, and is returned updated. A row whose label is missing teaches nothing.

    Examples
    --------
    >>> from river import datasets, dummy, stats
    >>> from ocp_stream import ConformalRegressor
    >>> model = ConformalRegressor(dummy.StatisticRegressor(stats.EWMean(0.5)))
    >>> (coverage,) = progressive_val_intervals(datasets.TrumpApproval(), model, [Coverage()])
    >>> coverage
    Coverage: 94.11%
    """
    issued, each = {}, list(metrics) if isinstance(metrics, Iterable) else [metrics]
    gives_sets = isinstance(model, base.Classifier)
    request = {"with_set" if gives_sets else "with_interval": True}
    for i, x, y, *extra in stream.simulate_qa(dataset, moment, delay):
        options = {"id": i, **(extra[0] if extra else {})}
        if moment is not None and not gives_sets:
            options.setdefault("ts", moment(x) if callable(moment) else x[moment])
        if i not in issued:
            options.pop("w", None)
            issued[i] = model.predict_one(x, **request, **options)
            continue
        interval = issued.pop(i)
        if is_missing_value(y):
            continue
        for metric in each:
            metric.update(y, interval)
        model.learn_one(x, y, **options)
    return metrics
