"""P-values as the scores of a River anomaly detector."""

import math
from typing import Any

import numpy as np
from river import base

from ocp_stream._checks import check_value
from ocp_stream._jit import Floats, compiled
from ocp_stream._pickling import Versioned, pack, unpack
from ocp_stream._structs import as_floats
from ocp_stream._time import parse_time
from ocp_stream.learners._awaited import reads_x
from ocp_stream.learners._regressor import check_method
from ocp_stream.methods import Bands, Method, _forecaster
from ocp_stream.methods._forecaster import FORECASTER


# The engine calls the same kernels by address, and one function has one entry in the cache.
@compiled
def _forecast(state: Floats, time: float) -> float:
    return _forecaster.forecast(state, time)


@compiled
def _is_repeat(state: Floats, y: float, time: float) -> int:
    return _forecaster.is_repeat(state, y, time)


@compiled
def _learn(state: Floats, y: float, time: float) -> None:
    _forecaster.learn(state, y, time)


class ConformalDetector(Versioned, base.SupervisedAnomalyDetector):
    """Scores each value of one series by how surprising it is: 1 less its p-value.

    So about one ordinary value in a hundred scores over 0.99, whatever the series. The p-values are
    those of `--forecast auto --p-values`.

    Parameters
    ----------
    regressor
        A River regressor, which forecasts `y` from `x`. Without one, the series is forecast from
        its own values, and `x` may be None.
    method
        A method or `Bands`, of which only the settings are used; `PretrainedUP()` by default.
        The features and groups of `Bands` are found in `x`.

    Examples
    --------
    >>> detector = ConformalDetector()
    >>> for y in [12.0, 9.0, 11.0, 10.0, 8.0, 11.0, 9.0, 10.0]:
    ...     detector.learn_one(None, y)
    >>> detector.score_one(None, 10.5) < 0.8, detector.score_one(None, 30.0) > 0.99
    (True, True)
    """

    def __init__(
        self, regressor: base.Regressor | None = None, method: Method | Bands | None = None
    ) -> None:
        check_method(method)
        self.regressor = regressor
        self.method = method
        bands = method if isinstance(method, Bands) else Bands(method and method.clone())
        self._bands = bands.clone({"p_values": True})
        self._forecaster = np.zeros(1, FORECASTER)

    def score_one(self, x: Any, y: Any, ts: Any = None) -> float:
        """From 0 to 1. With its time `ts`, a gap before this value does not shift the seasons."""
        y, y_pred = check_value("y", y), self._forecast(x, ts)
        if math.isnan(y_pred):
            return 0.0
        return 1 - self._bands.p_value(y_pred, y, ts=ts, x=self._known_in(x))

    def learn_one(self, x: Any, y: Any, ts: Any = None) -> None:
        """Take the next value. One that repeats a recent `ts` and its value is skipped."""
        y, state = check_value("y", y), as_floats(self._forecaster)
        if _is_repeat(state, y, _seconds(ts)):
            return
        if not math.isnan(y_pred := self._forecast(x, ts)):
            self._bands.learn_one(y_pred, y, ts=ts, x=self._known_in(x))
        if self.regressor is None:
            _learn(state, y, _seconds(ts))
        else:
            self.regressor.learn_one(x, y)

    def _known_in(self, x: Any) -> Any:
        return x if reads_x(self._bands) else None

    def _forecast(self, x: Any, ts: Any) -> float:
        if self.regressor is None:
            return _forecast(as_floats(self._forecaster), _seconds(ts))
        return check_value("y_pred", self.regressor.predict_one(x))

    def __getstate__(self) -> dict[str, Any]:
        stored = super().__getstate__()
        stored["values"]["_forecaster"] = pack(self._forecaster)
        return stored

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        packed = stored["values"]["_forecaster"]
        self._forecaster = unpack(self, packed, np.zeros(1, FORECASTER)).copy()


def _seconds(ts: Any) -> float:
    return math.nan if ts is None else float(parse_time(ts)[0])
