"""The base of methods that see forecasts and signed errors, and write their own bounds."""

from collections.abc import Hashable
from typing import Any

from river.conf import Interval

from ocp_stream._checks import check_alpha
from ocp_stream._jit import Floats
from ocp_stream.methods._method import Method
from ocp_stream.methods._one_series import OneSeries, next_radii_of
from ocp_stream.methods._spec import IntervalSpec


class IntervalMethod(Method, OneSeries):
    """A subclass stores its arguments, calls `__init__`, and gives `_interval_rule`.

    A score alone is taken as the outcome of a forecast of 0.
    """

    _STORED = OneSeries._STORED

    def __init__(self, alpha: float) -> None:
        self.alpha = check_alpha(alpha)
        OneSeries.__init__(self, IntervalSpec(self, (self.alpha,)))

    @property
    def radius(self) -> float:
        return next_radii_of(self._spec, self._floats, self._issued)[0]

    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        return self._predict(y_pred, id, ts, None, None)[0]

    def learn_one(self, y_pred: float, y: float, id: Hashable = None, ts: Any = None) -> None:
        self._learn(y_pred, y, id, ts, None, None)

    def _update_one(self, score: float) -> None:
        self.learn_one(0.0, score)

    def _update_many(self, scores: Floats, radii: Floats) -> None:
        for place, score in enumerate(scores.tolist()):
            radii[place] = self.radius
            self._update_one(score)
