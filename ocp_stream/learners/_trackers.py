"""The radius up to which a label's score gets it into a set, and how that follows the misses."""

import math
from typing import Any, NamedTuple

from ocp_stream.methods import Method


class Radius(NamedTuple):
    value: float
    #: What its tracker needs in order to judge it later.
    receipt: Any


class Steps:
    """The rule of `OSD`, with a start and a step that suit scores of a known distribution.

    `OSD` itself starts from 0, and swings ever wider if labels are late. See benchmarks/sets.py.
    """

    def __init__(self, alpha: float, lr: float) -> None:
        self.alpha, self._lr = alpha, lr
        self._lag = 0.0
        self.radius = Radius(-math.log(alpha), 0)

    def learn(self, issued: Radius, score: float) -> None:
        value, learned = self.radius
        # The recent longest lag, since a label's own would discount misses that are slow to come.
        self._lag = max(learned - issued.receipt, self._lag * 0.999)
        # The labels in flight then make up for at most half of an error, so it does not swing.
        step = self._lr / (1 + 2 * self._lr * self.alpha * self._lag)
        self.radius = Radius(value + step * ((score > issued.value) - self.alpha), learned + 1)


class ByMethod:
    """A score method in the place of `Steps`."""

    def __init__(self, method: Method) -> None:
        self.alpha, self._method = method.alpha, method.clone()
        self._issue()

    def learn(self, issued: Radius, score: float) -> None:
        (kept,) = self._method._unpack_issued(issued.receipt)
        self._method._learn_issued(kept, score)
        self._issue()

    def _issue(self) -> None:
        # Packed at once, with the names of its fields, since any receipt may end up in a pickle.
        receipt = self._method._pack_issued([self._method._issued_for(0.0, None)])
        self.radius = Radius(self._method.radius, receipt)
