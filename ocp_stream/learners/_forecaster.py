"""Intervals for River's forecasters, whose horizons learn from each other."""

import contextlib
from collections.abc import Iterator
from typing import Any

import numpy as np
from river import compose, time_series

from ocp_stream._checks import check_count, check_value, warn
from ocp_stream._jit import Array
from ocp_stream._migrations import format_1
from ocp_stream._pickling import Versioned, pack, unpack
from ocp_stream._structs import as_floats, copy_of
from ocp_stream.learners._regressor import check_method
from ocp_stream.methods import Bands, Method
from ocp_stream.methods._arguments import too_late, watch_arguments
from ocp_stream.methods._calibrator import MAX_PENDING, warn_if_begun
from ocp_stream.methods._method import default_method, make_method


@watch_arguments
class ConformalForecaster(Versioned, time_series.base.Forecaster):
    """Wraps a forecaster such as `SNARIMAX` or `HoltWinters`, so that it can give intervals.

    Every call of `forecast` is remembered, and judged as its outcomes are learned.

    Parameters
    ----------
    forecaster
        Any River forecaster.
    method
        A method or `Bands`, whose settings each horizon copies; `PretrainedUP()` by default.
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

    _shared: Array  # What the horizons have in common, as one struct.

    def __init__(
        self,
        forecaster: time_series.base.Forecaster,
        method: Method | Bands | None = None,
        horizon: int | None = None,
    ) -> None:
        self.forecaster = forecaster
        self.method = method
        self.horizon = _checked_horizon(horizon)
        self._take_method(method)
        self._methods: list[Method | Bands] = []
        self._step = 0
        self._reach = 0  # How far has been forecast since the last outcome.

    def __getstate__(self) -> dict[str, Any]:
        stored = super().__getstate__()
        stored["values"]["_shared"] = pack(self._shared) if self._shared.nbytes else None
        return stored

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        if stored["format"] == 1:
            self._template = self.method or make_method(format_1.DEFAULT_METHOD, {})
        self._keep_template(self._template, is_named=self.method is not None)
        if packed := stored["values"].get("_shared"):
            self._shared = copy_of(unpack(self, packed, self._shared))

    def _assign(self, kind: type, name: str, value: Any) -> None:
        if name != "method" or "_methods" not in vars(self):
            vars(self)[name] = _checked_horizon(value) if name == "horizon" else value
        elif value is not self.method:
            if self._methods:
                raise too_late(self, name)
            self._take_method(value)

    def _take_method(self, method: Method | Bands | None) -> None:
        check_method(method)
        chosen = method or default_method()
        if chosen.spec().step_seconds if isinstance(chosen, Bands) else chosen._step_seconds:
            raise ValueError("a forecaster has no timestamps, so give its season in steps")
        warn_if_begun(chosen, "each horizon starts afresh, with its settings alone")
        self._keep_template(chosen, is_named=method is not None)

    def _keep_template(self, method: Method | Bands, is_named: bool) -> None:
        # Kept, so that a horizon added after an upgrade gets the method that the others have.
        self._template = method._as_template()
        vars(self)["method"] = self._template if is_named else None
        self._shared = np.zeros(1, self._template._shared)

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
        shared = as_floats(self._shared)
        intervals = [
            self._methods[ahead]._predict_among(y_pred, self._step + ahead, shared, ahead + 1)
            for ahead, y_pred in enumerate(forecasts)
        ]
        self._reach = max(self._reach, horizon)
        return intervals if with_interval else forecasts

    def learn_one(self, y: float, x: dict | None = None) -> None:
        """Settle every forecast for this step, and then train the forecaster."""
        check_value("y", y)
        if self.horizon and x and not self._reach:
            warn(
                "horizon= cannot forecast for a model that is given features, so this outcome "
                "calibrates nothing new: call forecast(horizon, xs) first, or leave x out"
            )
        elif self.horizon and self._reach < self.horizon and not x:
            # River's forecasters raise these until they have seen enough to forecast.
            with contextlib.suppress(IndexError, TypeError):
                self.forecast(self.horizon)
        for method in self._methods:
            if self._step in method._pending:
                method._learn_among(y, self._step, as_floats(self._shared))
        if isinstance(self.forecaster, compose.Pipeline):  # It takes the two in the other order.
            self.forecaster.learn_one(x or {}, y)
        else:
            self.forecaster.learn_one(y, x)
        self._step, self._reach = self._step + 1, 0


def _checked_horizon(horizon: int | None) -> int | None:
    return horizon and check_count("horizon", horizon, most=MAX_PENDING)
