"""Intervals for any River regressor."""

import warnings
from collections.abc import Hashable, Iterator
from typing import Any

from river import base

from ocp_stream._checks import check_value
from ocp_stream._pickling import Versioned
from ocp_stream.methods import Bands, Method
from ocp_stream.methods._method import default_method


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method | Bands):
        raise TypeError(f"method must be a method such as AdaptiveUP(alpha=0.1), not {method!r}")


class ConformalRegressor(Versioned, base.Wrapper, base.Regressor):
    """Wraps a regressor or a pipeline, so that `predict_one` can give an interval.

    Parameters
    ----------
    regressor
        Any River regressor.
    method
        A method or `Bands`; `AdaptiveUP()` by default.
    confidence_level
        In place of `method`, as in `river.conf.RegressionJackknife`: `AdaptiveUP` at this coverage.

    Examples
    --------
    >>> from river import datasets, linear_model, preprocessing
    >>> model = ConformalRegressor(
    ...     preprocessing.StandardScaler() | linear_model.LinearRegression(intercept_lr=0.1),
    ...     confidence_level=0.9,
    ... )
    >>> covered = []
    >>> for x, y in datasets.TrumpApproval():
    ...     covered.append(y in model.predict_one(x, with_interval=True))
    ...     model.learn_one(x, y)
    >>> round(sum(covered) / len(covered), 1)
    0.9
    """

    def __init__(
        self,
        regressor: base.Regressor,
        method: Method | Bands | None = None,
        confidence_level: float | None = None,
    ) -> None:
        if isinstance(method, float):  # Where RegressionJackknife has its level.
            raise TypeError(f"give the level by name: confidence_level={method}")
        check_method(method)
        if confidence_level is not None and (method is not None or not 0 < confidence_level < 1):
            raise ValueError("give either a method, or a confidence_level between 0 and 1")
        self.regressor = regressor
        self.method = method
        self.confidence_level = confidence_level
        alpha = 0.05 if confidence_level is None else round(1 - confidence_level, 15)
        self._method = default_method(alpha) if method is None else method

    @property
    def _wrapped_model(self) -> base.Regressor:
        return self.regressor

    @classmethod
    def _unit_test_params(cls) -> Iterator[dict[str, Any]]:
        from river import linear_model, preprocessing

        yield {"regressor": preprocessing.StandardScaler() | linear_model.LinearRegression()}

    def predict_one(
        self,
        x: dict,
        with_interval: bool = False,
        id: Hashable = None,
        ts: Any = None,
        **kwargs: Any,
    ) -> Any:
        """The forecast, or its interval. With `id`, the interval awaits the label of that id."""
        y_pred = self.regressor.predict_one(x, **kwargs)
        if not with_interval and id is None:
            return y_pred
        interval = self._method.predict_one(y_pred, id=id, ts=ts)
        return interval if with_interval else y_pred

    def learn_one(
        self, x: dict, y: float, id: Hashable = None, ts: Any = None, **kwargs: Any
    ) -> None:
        """Judge the interval for this label, and then train the regressor on it."""
        check_value("y", y)
        if id is None:
            self._method.learn_one(self.regressor.predict_one(x), y, ts=ts)
        elif id in self._method._pending:
            # The forecast was kept with the interval; the regressor has moved on since.
            self._method.learn_one(0.0, y, id=id)
        else:
            warnings.warn(
                "a label's id has no pending forecast, so it trains the regressor but not the "
                "intervals",
                RuntimeWarning,
                stacklevel=2,
            )
        self.regressor.learn_one(x, y, **kwargs)
