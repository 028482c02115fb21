"""The base of methods that see only the size of each error. One object is one series and level."""

from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from river.conf import Interval

from ocp_stream._checks import LARGEST, check_alpha, check_value
from ocp_stream._jit import Array, Floats
from ocp_stream._migrations import format_1
from ocp_stream._structs import NO_FIELDS, extended, float_count, new_struct
from ocp_stream.methods._calibrator import Stateful, seconds_of
from ocp_stream.methods._from_scores import from_scores
from ocp_stream.methods._interface import IntervalRule
from ocp_stream.methods._intervals import step_at
from ocp_stream.methods._method import Method
from ocp_stream.methods._score_rule import ISSUED, ScoreRule

_new_interval = Interval.__new__
# Places among plain floats, which Python reads several times as fast as the fields of a struct.
_RADIUS, _STEP = map((ISSUED.names or ()).index, ("radius", "step"))
_LEARNED_AT_ISSUE, _Y_PRED = -2, -1


class ScoreMethod(Method):
    """A subclass gives its `rule`, stores its arguments, and calls `__init__`."""

    # Every call uses these, and slots are quicker than a dictionary that `vars` has opened.
    __slots__ = ("_asked", "_floats", "_is_timed", "_radius", "_update")
    _STORED = (*Stateful._STORED, "_radius")
    _rule: ClassVar[ScoreRule]

    def __init_subclass__(cls, name: str | None = None, rule: ScoreRule | None = None) -> None:
        super().__init_subclass__(name)
        if rule:
            cls._rule = rule

    def __init__(
        self,
        alpha: float,
        params: Mapping[str, float] | None = None,
        state: Mapping[str, Any] | None = None,
        memory: int = 0,
    ) -> None:
        """`state` has the fields that do not start at 0, and `memory` is a number of floats."""
        rule, self.alpha = self._rule, check_alpha(alpha)
        self._params = new_struct(rule.params, alpha=self.alpha, **(params or {}))
        state_dtype = extended(rule.state, ("memory", "f8", (memory,))) if memory else rule.state
        self._initial_state = new_struct(state_dtype, **(state or {}))
        parts = (("params", rule.params), ("issued", rule.issued), ("state", state_dtype))
        whole = self._params.tobytes() + bytes(rule.issued.itemsize) + self._initial_state.tobytes()
        super().__init__(
            np.frombuffer(whole, extended(NO_FIELDS, *parts)),
            extended(rule.issued, ("learned", "f8"), ("y_pred", "f8")),
        )
        # None until first used, so that an object which only carries settings compiles nothing.
        self._radius: float | None = None

    @property
    def radius(self) -> float:
        return self._move_to(0.0) if self._radius is None else self._radius

    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        if type(y_pred) is not float or not -LARGEST <= y_pred <= LARGEST:
            y_pred = check_value("y_pred", y_pred)
        self._asked = y_pred
        radius = self._radius
        if radius is None or id is not None or self._is_timed:
            radius = self._issue(y_pred, id, ts)
        if radius < 0.0:
            radius = 0.0
        # Skipping the dataclass's __init__ saves a fifth of this method's time.
        interval = _new_interval(Interval)
        interval.lower = y_pred - radius
        interval.upper = y_pred + radius
        return interval

    def learn_one(self, y_pred: float, y: float, id: Hashable = None, ts: Any = None) -> None:
        if type(y_pred) is not float or not -LARGEST <= y_pred <= LARGEST:
            y_pred = check_value("y_pred", y_pred)
        if type(y) is not float or not -LARGEST <= y <= LARGEST:
            y = check_value("y", y)
        asked = self._asked
        if asked is not None:
            self._asked = None
            if asked != y_pred and id is None:
                self._pass_over(asked)
        if id is not None:
            self._learn_late(self._release(id), y, steps=0)
            return
        if self._is_timed:
            self._move_to(self._step_of(ts))
        self._radius = self._update(self._floats, abs(y - y_pred))

    @property
    def _outcomes(self) -> float:
        return float(self._learned[0])

    def _issued_for(self, y_pred: float, ts: Any) -> Floats:
        self._move_to(self._step_of(ts) if self._step_seconds else self._upcoming[_STEP])
        return self._upcoming_for(check_value("y_pred", y_pred))

    def _learn_issued(self, issued: Floats, y: float) -> None:
        self._learn_late(issued, y, steps=1)

    def _learn_late(self, issued: Floats, y: float, steps: int) -> None:
        lag = self._learned[0] - issued[_LEARNED_AT_ISSUE]
        self._rule.learn_late(self._floats, issued, abs(y - issued[_Y_PRED]), lag)
        self._move_to(self._upcoming[_STEP] + steps)

    def _upcoming_for(self, y_pred: float) -> Floats:
        return np.concatenate((self._upcoming, (self._learned[0], y_pred)))

    def _copy_into(self, state: Array) -> int:
        state["rule"]["levels"], state["learned"] = self._state["state"], self._outcomes
        return int(self._upcoming[_STEP])

    def _view_state(self) -> None:
        super()._view_state()
        rule = self._rule
        self._upcoming = self._floats[float_count(rule.params) :][: float_count(rule.issued)]
        self._learned = self._state["state"]["learned"]
        self._update, self._is_timed = self._first_update, self._step_seconds > 0

    def _update_one(self, score: float) -> None:
        self._radius = self._update(self._floats, score)

    def _update_many(self, scores: Floats, radii: Floats) -> None:
        self._move_to(self._upcoming[_STEP])
        self._radius = self._rule.update_many(self._floats, scores, radii)

    def _learn_many(self, y_pred: Floats, y: Floats) -> tuple[Floats, Floats]:
        radii = np.empty_like(y)
        self._update_many(np.abs(y - y_pred), radii)
        radii = radii.clip(0)
        return y_pred - radii, y_pred + radii

    def _interval_rule(self, alphas: Sequence[float], sides: str) -> IntervalRule:
        per_level = 2 if sides == "asymmetric" else 1
        copies = [self.clone({"alpha": alpha / per_level}) for alpha in alphas]
        states = [
            copy._initial_state if sides == "symmetric" else copy._initial_state_of_one_side()
            for copy in copies
        ]
        params = np.frombuffer(
            b"".join(copy._params.tobytes() for copy in copies), self._rule.params
        )
        each = np.frombuffer(
            b"".join(state.tobytes() * per_level for state in states), states[0].dtype
        )
        return from_scores(self._rule, params, each.reshape(len(alphas), per_level), sides)

    def _initial_state_of_one_side(self) -> Array:
        """For scores that count the errors on one side, and are else 0."""
        return self._initial_state

    def _from_format_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        return format_1.upgrade_method(stored, self._name)

    def _first_update(self, floats: Floats, score: float) -> float:
        self._move_to(self._upcoming[_STEP])
        self._update = self._rule.update_one_unchecked  # type: ignore[assignment]
        return self._update(floats, score)

    def _move_to(self, step: float) -> float:
        self._radius = self._rule.move_to(self._floats, step)
        return self._radius

    def _step_of(self, ts: Any) -> float:
        return step_at(seconds_of(ts), self._step_seconds)

    def _issue(self, y_pred: float, id: Hashable, ts: Any) -> float:
        upcoming = self._upcoming[_STEP]
        earlier = self._pending.get(id)
        if earlier is not None and earlier[_Y_PRED] == y_pred:
            return float(earlier[_RADIUS])
        step = upcoming if earlier is None else earlier[_STEP]
        radius = self._move_to(self._step_of(ts) if self._step_seconds else step)
        if id is not None:
            self._hold(id, self._upcoming_for(y_pred))
            self._move_to(self._upcoming[_STEP] + 1 if earlier is None else upcoming)
        return radius
