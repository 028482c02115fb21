"""Whether a label belongs to the newest forecast, although their features differ.

A pipeline updates its scaler before the last step learns, so that step sees a row with other
features than it forecast. The label may as well be late, or of a row that was never asked about.
Then its features are no nearer to the newest forecast's than to those of the one before.
"""

import math
import numbers
from collections.abc import Hashable, Mapping
from typing import Any

from ocp_stream.learners._caller import PIPELINE, calling_module

Features = frozenset[tuple[Hashable, Hashable]]

_MEMORY, _ENOUGH, _PROVEN = 32, 12, 100  # In labels.
# Of the distances to the two forecasts, the newest one's share: 0.5 where it is no nearer.
_NEARER, _FARTHER = 0.42, 0.6
_UNLIKE = 0.35  # A distance, as a share of the features' size, that no scaler explains.


def features_of(x: Any) -> Features:
    """A copy that can be looked up. Some models take a text in place of a dictionary."""
    items = x.items() if type(x) is dict or isinstance(x, Mapping) else [("", x)]
    try:
        return frozenset(items)
    except TypeError:
        return frozenset((name, repr(value)) for name, value in items)


class Turns:
    def __init__(self) -> None:
        #: The features of the newest forecast, as of the last label that followed one.
        self.newest: Features = frozenset()
        self._previous, self._calls = self.newest, 0
        self._alternates = True  # Whether one row has been asked about before every label.
        self._in_pipeline = False
        self._compared, self._share, self._unlikeness = 0, 0.0, 0.0

    def note(self, newest: Features, calls: int, rows: int) -> None:
        """A label has come after forecasts for some rows, the newest of them in so many calls."""
        if rows > 1 or self._calls not in (0, calls):
            self._alternates = False
        self._previous, self.newest, self._calls = self.newest, newest, calls

    def skip(self) -> None:
        """A label has come with no forecast since the last."""
        self._alternates = False

    def is_newest(self, label: Features) -> bool:
        self._in_pipeline = self._in_pipeline or calling_module("learn_one") == PIPELINE
        trusted = self._in_pipeline and self._alternates
        if self._previous and not (trusted and self._compared >= _PROVEN):
            self._compare(dict(label), dict(self.newest), dict(self._previous))
        if trusted and not (self._compared >= _ENOUGH and self._is_refuted()):
            return True
        self._alternates = False
        return self._compared >= (1 if self._in_pipeline else _ENOUGH) and self._share < _NEARER

    def _is_refuted(self) -> bool:
        """A steady trend looks alike at every turn, so being no nearer does not refute it."""
        return self._share > _FARTHER or (self._share > _NEARER and self._unlikeness > _UNLIKE)

    def _compare(self, label: dict, newest: dict, previous: dict) -> None:
        near, far = _distance(label, newest), _distance(label, previous)
        size = _distance(label, {}) + _distance(newest, {})
        if near > 0:
            self._compared += 1
            rate = 1 / min(self._compared, _MEMORY)
            self._share += (near / (near + far) - self._share) * rate
            self._unlikeness += (near / size - self._unlikeness) * rate


def _distance(one: dict, other: dict) -> float:
    return math.fsum(_gap(one.get(name, 0), other.get(name, 0)) for name in one.keys() | other)


def _gap(one: Any, other: Any) -> float:
    if isinstance(one, float | numbers.Real) and isinstance(other, float | numbers.Real):
        gap = abs(float(one) - float(other))
        return gap if gap < 1e100 else 0.0  # NaN is no evidence.
    return float(one != other)
