"""Which labels are plausible enough, judged by the true labels of the recent past."""

import bisect
import math
from collections import deque
from typing import NamedTuple

from ocp_stream.learners._trackers import ByMethod, Radius, Steps

#: How implausible a label is: the classifier's doubt, and then what breaks its ties.
Oddness = tuple[float, float]


class Verdict(NamedTuple):
    oddness: Oddness
    score: float
    radius: Radius | None

    @property
    def is_in(self) -> bool:
        return self.radius is None or self.score <= self.radius.value


class Threshold:
    """Scores a label by -log of the share of true labels that were odder.

    Whatever the classifier, true labels then score about as an exponential distribution does, so
    one step size suits them all.
    """

    def __init__(self, tracker: Steps | ByMethod) -> None:
        self._tracker = tracker
        self._window = min(max(1000, round(10 / tracker.alpha)), 100_000)
        self._recent: deque[Oddness] = deque()
        self._ranked: list[Oddness] = []

    @property
    def radius(self) -> Radius | None:
        """None until there is something to rank against: such sets say nothing about it."""
        return self._tracker.radius if self._ranked else None

    def judge(self, oddness: Oddness) -> Verdict:
        count = len(self._ranked)
        odder = count - bisect.bisect(self._ranked, oddness)
        return Verdict(oddness, math.log((count + 1) / (odder + 0.5)), self.radius)

    def learn(self, verdict: Verdict) -> None:
        if verdict.radius is not None:
            self._tracker.learn(verdict.radius, verdict.score)
        self._recent.append(verdict.oddness)
        bisect.insort(self._ranked, verdict.oddness)
        if len(self._recent) > self._window:
            del self._ranked[bisect.bisect_left(self._ranked, self._recent.popleft())]

    def learn_unknown(self, issued: Radius) -> None:
        """A miss that no radius could have avoided. Other labels make up for it, within a limit."""
        limit = math.log(4 / self._tracker.alpha)  # Where they miss a quarter as often as they may.
        if max(issued.value, self._tracker.radius.value) < limit:
            self._tracker.learn(issued, limit)
