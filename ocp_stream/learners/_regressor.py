"""Intervals for any River regressor."""

from collections.abc import Hashable, Iterator, Sequence
from typing import Any

from river import base

from ocp_stream._checks import check_value, warn
from ocp_stream._pickling import Versioned
from ocp_stream.learners._awaited import Awaited, reads_x
from ocp_stream.learners._batches import if_wrapped_model_has, rows_of, values_of
from ocp_stream.learners._keywords import keywords_for, named_by
from ocp_stream.methods import Bands, Method
from ocp_stream.methods._arguments import too_late, watch_arguments
from ocp_stream.methods._bands import with_known
from ocp_stream.methods._method import default_method


def check_method(method: Any) -> None:
    if method is not None and not isinstance(method, Method | Bands):
        raise TypeError(f"method must be a method such as PretrainedUP(alpha=0.1), not {method!r}")


@watch_arguments
class ConformalRegressor(Versioned, base.Wrapper, base.Regressor):
    """Wraps a regressor or a pipeline, so that `predict_one` can give an interval.

    A label is judged against the forecast that went out for it. That is found by `id`, or else by
    the features, or at the end of a pipeline by its turn. If there was none, one is made.

    Parameters
    ----------
    regressor
        Any River regressor.
    method
        A method or `Bands`; `PretrainedUP()` by default. The regressor learns in this very object,
        unless another regressor has it already.
    confidence_level
        In place of `method`, as in `river.conf.RegressionJackknife`: the default at this coverage.
    features, groups
        Names in `x` that the interval follows, as in `Bands`. A method that lacks them is copied.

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
        features: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
    ) -> None:
        self.features, self.groups = features, groups
        self.regressor = regressor
        self.method = method
        self.confidence_level = confidence_level
        self._take_settings(method, confidence_level)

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
        if kwargs:
            kwargs = keywords_for(self.regressor, "predict_one", kwargs)
        y_pred = self.regressor.predict_one(x, **kwargs)
        interval = None
        if with_interval or id is not None:
            known: Any = {"x": x} if reads_x(self._method) else {}
            interval = self._method.predict_one(y_pred, id=id, ts=ts, **known)
        if id is None:
            self._awaited.add(x, y_pred, ts, bool(with_interval))
        else:
            self._awaited.expect_id()
        return interval if with_interval else y_pred

    def learn_one(
        self, x: dict, y: float, id: Hashable = None, ts: Any = None, **kwargs: Any
    ) -> None:
        """Judge the interval for this label, and then train the regressor on it.

        A weight `w` goes to the regressor. For the intervals, every label counts once.
        """
        label = check_value("y", y)
        passed = keywords_for(self.regressor, "learn_one", kwargs) if kwargs else kwargs
        if id is None:
            if not self._awaited.learn(x, label, ts):
                y_pred = self.regressor.predict_one(x, **named_by(self.regressor, kwargs))
                self._awaited.judge(x, y_pred, label, ts)
        elif id in self._method._pending:
            self._awaited.learn_by_id(x, label, id)
        else:
            warn(
                "a label's id has no pending forecast, so it trains the regressor but not the "
                "intervals"
            )
        self.regressor.learn_one(x, y, **passed)

    @if_wrapped_model_has
    def predict_many(self, X: Any, **kwargs: Any) -> Any:
        """The regressor's forecasts for a mini-batch, against which its labels are judged."""
        forecasts = self.regressor.predict_many(X, **kwargs)  # type: ignore[attr-defined]
        for x, y_pred in zip(rows_of(X), values_of(forecasts), strict=True):
            self._awaited.add(x, y_pred, None, False)
        return forecasts

    @if_wrapped_model_has
    def learn_many(self, X: Any, y: Any, ts: Any = None, **kwargs: Any) -> None:
        """Judge the interval for each label of a mini-batch, and train the regressor on them all.

        `ts` has the time of each row, for a season that is a duration.
        """
        rows = rows_of(X)
        labels = [check_value("y", label) for label in values_of(y, rows)]
        times = [None] * len(rows) if ts is None else values_of(ts, rows)
        passed = keywords_for(self.regressor, "learn_many", kwargs)
        forecasts = [self.regressor.predict_one(x) for x in rows]
        # First, so that a batch which the regressor refuses leaves the intervals as they were.
        self.regressor.learn_many(X, y, **passed)  # type: ignore[attr-defined]
        for row in zip(rows, forecasts, labels, times, strict=True):
            self._awaited.learn_or_judge(*row)

    def __setstate__(self, stored: dict[str, Any]) -> None:
        super().__setstate__(stored)
        for name in ("features", "groups"):
            vars(self).setdefault(name, None)
        if "_awaited" in vars(self):
            self._method._claim(restored=True)
        else:
            self._use(self._method._claim(restored=True), is_named=self.method is not None)

    def _use(self, method: Method | Bands, is_named: bool) -> None:
        vars(self)["method"] = method if is_named else None
        self._method, self._awaited = method, Awaited(method)

    def _assign(self, kind: type, name: str, value: Any) -> None:
        if name == "regressor" or "_method" not in vars(self):
            vars(self)[name] = value
        elif name == "method":
            if value is not self.method:
                self._take_settings(value, None)
        elif value != getattr(self, name):
            if self._method._has_begun:
                raise too_late(self, name)
            if name == "confidence_level":
                self._take_settings(self.method, value)
            else:
                vars(self)[name] = value
                self._take_settings(self.method, self.confidence_level)

    def _take_settings(self, method: Method | Bands | None, level: float | None) -> None:
        if isinstance(method, float):  # Where RegressionJackknife has its level.
            raise TypeError(f"give the level by name: confidence_level={method}")
        check_method(method)
        if level is not None and (method is not None or not 0 < level < 1):
            raise ValueError("give either a method, or a confidence_level between 0 and 1")
        vars(self)["confidence_level"] = level
        alpha = 0.05 if level is None else round(1 - level, 15)
        chosen = method or default_method(alpha)
        if self.features is not None or self.groups is not None:
            chosen = with_known(chosen, self.features, self.groups)
        self._use(chosen._claim(), is_named=method is not None)
