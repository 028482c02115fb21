"""Intervals for River's forecasters, calibrated apart for each horizon."""

import contextlib
from collections.abc import Iterator
from typing import Any

from river import time_series

from ocp_stream import _format_1
from ocp_stream._checks import check_count, check_value
from ocp_stream._pickling import Versioned
from ocp_stream.learners._regressor import check_method
from ocp_stream.methods import Bands, Method
from ocp_stream.methods._calibrator import MAX_PENDING
from ocp_stream.methods._method import default_method, make_method


class ConformalForecaster(Versioned, time_series.base.Forecaster):
    """Wraps a forecaster such as `SNARIMAX` or `HoltWinters`, so that it can give intervals.

    Every call of `forecast` is remembered, and judged as its outcomes are learned.

    Parameters
    ----------
    forecaster
        Any River forecaster.
    method
        A method or `Bands`, copied for each horizon; `AdaptiveUP()` by default.
    horizon
        If given, `learn_one` forecasts this far by itself wherever `forecast` was not called, so
        that learning a history also calibrates. It cannot do that for a model that takes features.

    Examples
    --------
    >>> from river import datasets, time_series
    >>> model = ConformalForecaster(time_series.HoltWinters(alpha=0.5), horizon=3)
    >>> for _, y in datasets.AirlinePassengers():
    ...     model.learn_one(y)
    >>> soon, _, later = model.forecast(3, with_interval=True)
    >>> soon.width < later.width
    True
    """

    def __init__(
        self,
        forecaster: time_series.base.Forecaster,
        method: Method | Bands | None = None,
        horizon: int | None = None,
    ) -> None:
        check_method(method)
        # Kept, so that a horizon added after an upgrade gets the method that the others have.
        self._template = template = default_method() if method is None else method
        if template.spec().step_seconds if isinstance(template, Bands) else template._step_seconds:
            raise ValueError("a forecaster has no timestamps, so give its season in steps")
        self.forecaster = forecaster
        self.method = method
        self.horizon = horizon and check_count("horizon", horizon, most=MAX_PENDING)
        self._methods: list[Method | Bands] = []
        self._step = 0
        self._reach = 0  # How far has been forecast since the last outcome.

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if stored["format"] == 1:
            self._template = self.method or make_method(_format_1.DEFAULT_METHOD, {})

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        yield {"forecaster": time_series.SNARIMAX(p=1, d=0, q=0)}

    def forecast(
        self, horizon: int, xs: list[dict] | None = None, with_interval: bool = False
    ) -> list:
        """The next `horizon` forecasts, or their intervals."""
        check_count("horizon", horizon, most=MAX_PENDING)
        forecasts = self.forecaster.forecast(horizon, xs)
        while len(self._methods) < horizon:
            self._methods.append(self._template.clone())
        intervals = [
            self._methods[ahead].predict_one(y_pred, id=self._step + ahead)
            for ahead, y_pred in enumerate(forecasts)
        ]
        self._reach = max(self._reach, horizon)
        return intervals if with_interval else forecasts

    def learn_one(self, y: float, x: dict | None = None) -> None:
        """Settle every forecast for this step, and then train the forecaster."""
        check_value("y", y)
        if self.horizon and self._reach < self.horizon and not x:
            # River's forecasters raise these until they have seen enough to forecast.
            with contextlib.suppress(IndexError, TypeError):
                self.forecast(self.horizon)
        for method in self._methods:
            if self._step in method._pending:
                method.learn_one(0.0, y, id=self._step)
        self.forecaster.learn_one(y, x)
        self._step, self._reach = self._step + 1, 0
