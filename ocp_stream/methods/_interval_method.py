"""The base of methods that see forecasts and signed errors, and write their own bounds."""

import functools
import math
from collections.abc import Callable, Hashable
from typing import Any

import numba
import numpy as np
from river.conf import Interval

from ocp_stream._checks import LARGEST, check_alpha
from ocp_stream._intrinsics import struct_at
from ocp_stream._jit import Array, Floats, compiled, inlined
from ocp_stream._structs import as_floats, float_count
from ocp_stream.methods._interface import NO_HORIZON
from ocp_stream.methods._intervals import (
    bounds_of,
    forecast_of,
    issue,
    learn,
    nothing_shared,
    unpacked,
)
from ocp_stream.methods._method import Method
from ocp_stream.methods._one_series import OneSeries, next_radii_of
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.methods._units import SERIES

_new_interval, _LOWEST = Interval.__new__, -LARGEST


@inlined
def _issue_plain(spec: Floats, state: Floats, issued: Floats, y_pred: float, step: int) -> None:
    shared = nothing_shared(state)
    issue(
        unpacked(spec), state, shared, issued, y_pred, math.nan, math.nan, float(step), NO_HORIZON
    )


@compiled
def _predict_next(
    spec: Floats, state: Floats, issued: Floats, step: int, y_pred: float
) -> tuple[float, float]:
    _issue_plain(spec, state, issued, y_pred, step)
    bounds = bounds_of(issued, 0)
    return bounds.lower, bounds.upper


@compiled
def _learn_next(
    spec: Floats, state: Floats, issued: Floats, step: int, y_pred: float, y: float
) -> None:
    """If `issued` is still that of this forecast, it need not be worked out again."""
    last, learned = forecast_of(issued), struct_at(state, 0, SERIES).learned
    if not (last.y_pred == y_pred and last.step == step and last.learned == learned):
        _issue_plain(spec, state, issued, y_pred, step)
    learn(unpacked(spec), state, issued, y)


@compiled
def _learn_rows(
    spec: Floats, state: Floats, issued: Floats, y_pred: Floats, y: Floats, step: int, out: Floats
) -> None:
    for i in range(len(y)):
        _issue_plain(spec, state, issued, y_pred[i], step + i)
        out[0, i], out[1, i] = bounds_of(issued, 0).lower, bounds_of(issued, 0).upper
        learn(unpacked(spec), state, issued, y[i])


@functools.cache
def _without_dispatch(kernel: Any, numbers: int) -> Callable[..., Any]:
    """Numba's dispatch on types would cost more than most rules."""
    return kernel.compile((*[numba.float64[::1]] * 3, numba.int64, *[numba.float64] * numbers))


class IntervalMethod(Method, OneSeries):
    """A subclass stores its arguments, calls `__init__`, and gives `_interval_rule`."""

    # Every call uses these, and slots are quicker than a dictionary that `vars` has opened.
    __slots__ = ("_asked", "_floats", "_is_timed", "_issued", "_learn_next", "_predict_next")
    _STORED = OneSeries._STORED
    _own_sides = "auto"

    def __init__(self, alpha: float) -> None:
        self.alpha = check_alpha(alpha)
        OneSeries.__init__(self, IntervalSpec(self, (self.alpha,)))

    @property
    def radius(self) -> float:
        if self._was_given_forecasts():
            return next_radii_of(self._spec, self._floats, self._issued)[0]
        lower, upper = self._predict_next(self._issued, math.nan)
        return (upper - lower) / 2

    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        is_plain = type(y_pred) is float and id is None
        if not (is_plain and _LOWEST <= y_pred <= LARGEST) or self._is_timed:
            return self._predict(y_pred, id, ts, None, None)[0]
        # Python reads a slot quickly, unless it is called at once.
        self._asked, predict, interval = y_pred, self._predict_next, _new_interval(Interval)
        interval.lower, interval.upper = predict(self._issued, y_pred)
        return interval

    def learn_one(self, y_pred: float, y: float, id: Hashable = None, ts: Any = None) -> None:
        is_plain = type(y) is float and type(y_pred) is float and id is None
        # Only a forecast that has passed its checks is ever the one that was asked for.
        if not (is_plain and _LOWEST <= y <= LARGEST and y_pred == self._asked) or self._is_timed:
            self._learn(y_pred, y, id, ts, None, None)
            return
        learn = self._learn_next
        learn(self._issued, y_pred, y)
        self._issued += 1
        self._asked = None

    def _was_given_forecasts(self) -> bool:
        """Whether it last learned from a forecast, which `radius` is then for, or from a score."""
        return False

    def _view_state(self) -> None:
        super()._view_state()
        self._is_timed = self._step_seconds > 0
        # Bound at first use, so that an object which only carries settings compiles nothing.
        self._predict_next = functools.partial(self._bind_and_call, "_predict_next")
        self._learn_next = functools.partial(self._bind_and_call, "_learn_next")

    def _bind_and_call(self, name: str, *numbers: float) -> Any:
        arrays = self._arrays()
        self._predict_next = functools.partial(_without_dispatch(_predict_next, 1), *arrays)
        self._learn_next = functools.partial(_without_dispatch(_learn_next, 2), *arrays)
        return getattr(self, name)(*numbers)

    def _arrays(self) -> tuple[Floats, Floats, Floats]:
        issued = np.full(float_count(self._issued_dtype), math.nan)
        return self._spec.packed, self._floats, issued

    def _update_one(self, score: float) -> None:
        self._learn_next(self._issued, math.nan, score)
        self._issued += 1

    def _update_many(self, scores: Floats, radii: Floats) -> None:
        lower, upper = self._learn_many(np.full(len(scores), math.nan), scores)
        radii[:] = (upper - lower) / 2

    def _learn_many(self, y_pred: Floats, y: Floats) -> tuple[Floats, Floats]:
        bounds = np.empty((2, len(y)))
        _learn_rows(*self._arrays(), y_pred, y, self._issued, bounds)
        self._issued += len(y)
        return bounds[0], bounds[1]

    def _copy_into(self, state: Array) -> int:
        as_floats(state)[: len(self._floats)] = self._floats  # Quantiles may follow.
        return self._issued
