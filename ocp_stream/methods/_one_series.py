"""One series that follows a spec: the Python side of `Bands` and of interval methods."""

import math
from collections.abc import Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np
from river.conf import Interval

from ocp_stream._checks import check_bounds, check_value, warn
from ocp_stream._intrinsics import call
from ocp_stream._jit import Floats, compiled
from ocp_stream._structs import float_count
from ocp_stream.methods import _intervals
from ocp_stream.methods._calibrator import Stateful, seconds_of
from ocp_stream.methods._interface import BOUNDS, FORECAST, NO_HORIZON
from ocp_stream.methods._intervals import unpacked
from ocp_stream.methods._known import TOO_MANY_GROUPS, read_value
from ocp_stream.methods._spec import IntervalSpec

Features = Mapping[Any, Any] | None
_LOOKS_BEFORE_WARNING = 100
_FORECAST_SIZE, _BOUNDS_SIZE = float_count(FORECAST), float_count(BOUNDS)


class Place(NamedTuple):
    """Where a forecast stands among those of its series."""

    shared: Floats  # What the series' horizons have in common.
    horizon: int


ALONE = Place(np.zeros(0), NO_HORIZON)


@compiled
def _issue_alone(
    spec: Floats, state: Floats, issued: Floats, y_pred: float, low: float, up: float, step: float
) -> None:
    """Each array that Python passes takes time, so this has no shared state."""
    shared = _intervals.nothing_shared(state)
    _intervals.issue(unpacked(spec), state, shared, issued, y_pred, low, up, step, NO_HORIZON)


@compiled
def _issue(
    spec: Floats,
    state: Floats,
    shared: Floats,
    horizon: int,
    issued: Floats,
    y_pred: float,
    low: float,
    up: float,
    step: float,
) -> None:
    _intervals.issue(unpacked(spec), state, shared, issued, y_pred, low, up, step, horizon)


@compiled
def _put_known(packed: Floats, state: Floats, issued: Floats, given: Floats) -> int:
    """Give a forecast its features and groups. Returns the column with too many groups, or -1."""
    spec = unpacked(packed)
    for k in range(len(given)):
        issued[spec.known_at + k] = given[k]
    return call(np.int64, spec.admit, spec.known, state, given) if spec.admit else -1


@compiled
def learn_issued(spec: Floats, state: Floats, issued: Floats, y: float) -> None:
    _intervals.learn(unpacked(spec), state, issued, y)


@compiled
def share_issued(spec: Floats, shared: Floats, issued: Floats, y: float, time: float) -> None:
    _intervals.share(unpacked(spec), shared, issued, y, time)


@compiled
def _next_radii(
    spec: Floats,
    state: Floats,
    shared: Floats,
    horizon: int,
    scratch: Floats,
    y_pred: float,
    step: float,
    radii: Floats,
) -> None:
    _intervals.next_radii(unpacked(spec), state, shared, scratch, y_pred, step, horizon, radii)


class OneSeries(Stateful):
    _STORED = (*Stateful._STORED, "_issued", "_asked_with_bounds", "_asked_with_x", "_unseen")

    def __init__(self, spec: IntervalSpec) -> None:
        Stateful.__init__(self, spec.initial_state, spec.issued)
        self._spec, self._needs_x = spec, any(spec.known)
        self._issued = 0  # How many forecasts there have been, which is the next one's step.
        # The newest forecast since the last outcome, if it had bounds.
        self._asked_with_bounds: tuple[float, float, float | None] | None = None
        # The same, if it had features or groups.
        self._asked_with_x: tuple[float, Features] | None = None
        self._unseen = dict.fromkeys(spec.known.columns, 0)  # How often each has been looked for.

    @property
    def _outcomes(self) -> float:
        return float(self._state["learned"][0])

    def _issued_for(self, y_pred: float, ts: Any, x: Features = None) -> Floats:
        return self._issue(y_pred, ts, None, None, self._issued, x=x)

    def _learn_issued(self, issued: Floats, y: float) -> None:
        self._issued += 1
        learn_issued(self._spec.packed, self._floats, issued, y)

    @property
    def _shared(self) -> np.dtype:
        return self._spec.shared

    def _predict_among(self, y_pred: float, time: int, shared: Floats, horizon: int) -> Interval:
        self._spec.compile_sharing()
        issued = self._issue_and_hold(y_pred, time, None, None, None, Place(shared, horizon))
        return Interval(*issued[_FORECAST_SIZE : _FORECAST_SIZE + 2].tolist())

    def _learn_among(self, y: float, time: int, shared: Floats) -> None:
        self._spec.compile_sharing()
        share_issued(self._spec.packed, shared, self._pending[time], float(y), float(time))
        self.learn_one(0.0, y, id=time)

    def _predict(
        self,
        y_pred: float,
        id: Hashable,
        ts: Any,
        lower: float | None,
        upper: float | None,
        x: Features = None,
    ) -> list[Interval]:
        """The interval of each level."""
        # Plain floats are read several times as fast as the fields of a struct.
        values = self._issue_and_hold(y_pred, id, ts, lower, upper, ALONE, x).tolist()
        starts = range(_FORECAST_SIZE, len(values), _BOUNDS_SIZE)[: len(self._spec.alphas)]
        return [Interval(values[start], values[start + 1]) for start in starts]

    def _issue_and_hold(
        self,
        y_pred: float,
        id: Hashable,
        ts: Any,
        lower: float | None,
        upper: float | None,
        place: Place = ALONE,
        x: Features = None,
    ) -> Floats:
        earlier = self._pending.get(id)
        step = self._issued if earlier is None else _forecast_of(earlier)["step"]
        issued = self._issue(y_pred, ts, lower, upper, step, place, x)
        if x is not None:
            named = {name: x[name] for name in self._spec.known.columns if name in x}
            self._asked_with_x = float(y_pred), named
        self._asked = float(y_pred)
        self._asked_with_bounds = None if lower is None else (self._asked, lower, upper)
        if earlier is not None and self._are_alike(earlier, issued):
            issued = earlier
        elif id is not None:
            self._hold(id, issued)
            self._issued += earlier is None
        return issued

    def _are_alike(self, *issued: Floats) -> bool:
        """Whether two intervals were issued for the same forecast."""
        if not _intervals.same_forecast(*map(_forecast_of, issued)):
            return False
        one, other = (own.view(self._issued_dtype) for own in issued)
        return (
            not self._spec.known.columns or (one["known"]["codes"] == other["known"]["codes"]).all()
        )

    def _learn(
        self,
        y_pred: float,
        y: float,
        id: Hashable,
        ts: Any,
        lower: float | None,
        upper: float | None,
        x: Features = None,
    ) -> None:
        y = check_value("y", y)
        if id is None:
            self._check_turn(check_value("y_pred", y_pred), lower, upper)
            self._learn_issued(self._issue_again(y_pred, ts, lower, upper, x), y)
        else:
            issued = self._release(id)
            if lower is not None and not _forecast_of(issued)["has_bounds"]:
                self._warn_of_other_bounds()
            learn_issued(self._spec.packed, self._floats, issued, y)
        self._asked = self._asked_with_bounds = self._asked_with_x = None

    def _issue_again(
        self, y_pred: float, ts: Any, lower: float | None, upper: float | None, x: Features
    ) -> Floats:
        """For an outcome without an id. Its forecast's bounds and `x` need not be given again."""
        with_bounds, with_x = self._asked_with_bounds, self._asked_with_x
        if lower is None and upper is None and with_bounds and with_bounds[0] == y_pred:
            _, lower, upper = with_bounds
        if x is None and with_x and with_x[0] == y_pred:
            x = with_x[1]
        return self._issue(y_pred, ts, lower, upper, self._issued, ALONE, x)

    def _check_turn(self, y_pred: float, lower: float | None, upper: float | None) -> None:
        """Note an outcome whose forecast is not the one that was last asked about."""
        asked, *bounds = self._asked_with_bounds or (self._asked, None, None)
        if asked == y_pred:
            if [lower, upper] not in (bounds, [None, None]):
                self._warn_of_other_bounds()
        elif asked is not None:
            self._pass_over(asked)

    def _warn_of_other_bounds(self) -> None:
        if self._spec.model_bounds != "ignore":
            warn(
                "learn_one has a lower and an upper that predict_one did not have for this "
                "forecast. Give them to predict_one, and for a late outcome pass id= to both"
            )

    def _issue(
        self,
        y_pred: float,
        ts: Any,
        lower: float | None,
        upper: float | None,
        counted_step: float,
        place: Place = ALONE,
        x: Features = None,
    ) -> Floats:
        low = math.nan if lower is None else check_value("lower", lower)
        high = math.nan if upper is None else check_value("upper", upper)
        check_bounds(low, high)
        if lower is None and self._spec.model_bounds == "watch":
            raise ValueError("watching the model's bounds needs lower and upper")
        spec, issued = self._spec, np.zeros(float_count(self._issued_dtype))
        seconds = seconds_of(ts) if spec.step_seconds else 0.0
        step = _intervals.step_for(spec.step_seconds, float(counted_step), seconds)
        y_pred = check_value("y_pred", y_pred)
        if x is not None or self._needs_x:
            self._add_known(issued, x)
        if place is ALONE:
            _issue_alone(spec.packed, self._floats, issued, y_pred, low, high, step)
        else:
            _issue(spec.packed, self._floats, *place, issued, y_pred, low, high, step)
        return issued

    def _add_known(self, issued: Floats, x: Features) -> None:
        known = self._spec.known
        if not (columns := known.columns):
            raise ValueError("x is read only by Bands that name features or groups")
        if x is None or not hasattr(x, "get"):
            raise ValueError(f"pass x, a dictionary with the values of {', '.join(columns)}")
        given = known.encoded({name: [read_value(name, x.get(name))] for name in columns})
        if (crowded := _put_known(self._spec.packed, self._floats, issued, given.ravel())) >= 0:
            problem = TOO_MANY_GROUPS.format(column=known.groups[crowded])
            raise ValueError(problem.replace(" (--feature-col) or a part of the key", ""))
        self._unseen = {name: count + 1 for name, count in self._unseen.items() if name not in x}
        for name, count in self._unseen.items():
            if count == _LOOKS_BEFORE_WARNING:
                warn(f"no x has had {name!r} so far, so it counts as missing; is it spelled so?")


def next_radii_of(
    spec: IntervalSpec, state: Floats, step: float, place: Place = ALONE
) -> list[float]:
    """The radius of each level that the last forecast would get again at this step."""
    scratch, radii = np.zeros(float_count(spec.issued)), np.zeros(len(spec.alphas))
    _next_radii(spec.packed, state, *place, scratch, spec.last_forecast(state), float(step), radii)
    return radii.tolist()


def _forecast_of(issued: Floats) -> Any:
    return np.frombuffer(issued.data, FORECAST, 1)[0]
