"""One series, one level: the Python side of every method."""

from collections.abc import Hashable, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from river.conf import Interval

from ocp_stream._jit import Floats, inlined
from ocp_stream.methods._calibrator import Calibrator, seconds_of
from ocp_stream.methods._checks import LARGEST, check_alpha, check_value
from ocp_stream.methods._rule import RADIUS, STEP, Rule

#: Every method, under its name on the command line.
METHODS: dict[str, type["Method"]] = {}
_new_interval = Interval.__new__


@inlined
def step_at(seconds: float, step_seconds: float) -> float:
    """The step of a timestamp; the nearest one, so that jitter does not change it."""
    return np.floor(seconds / step_seconds + 0.5)


class Method(Calibrator):
    """The interface of all methods. It is for type annotations, not for subclassing.

    >>> from ocp_stream import UPOCP
    >>> isinstance(UPOCP(), Method)
    True
    """

    _STORED = (*Calibrator._STORED, "_radius")
    _name: ClassVar[str]
    _rule: ClassVar[Rule]
    # The length of a step where steps are read from timestamps; 0 where they are counted.
    _step_seconds = 0.0

    def __init_subclass__(cls, name: str | None = None, rule: Rule | None = None) -> None:
        if name and rule:
            cls._name, cls._rule = name, rule
            METHODS[name] = cls

    def __init__(self, alpha: float, params: Sequence[float], row: Floats) -> None:
        super().__init__()
        self.alpha = check_alpha(alpha)
        self._params = np.array([self.alpha, *params])
        self._first_row = row
        self._state = np.concatenate([self._params, np.zeros(self._rule.ticket_size), row])
        self._ticket = self._state[len(self._params) :][: self._rule.ticket_size]
        # None until first used, so that an object which only carries settings compiles nothing.
        self._radius: float | None = None
        self._update = self._first_update

    @property
    def radius(self) -> float:
        """The radius for the next score. A negative one is an empty set, which always misses."""
        return self._move_to(0.0) if self._radius is None else self._radius

    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        """The interval around a forecast.

        With `id`, it is remembered until `learn_one` brings that id. Using a pending id again
        revises the forecast. `ts` is needed only for a season that is a duration.
        """
        if type(y_pred) is not float or not -LARGEST <= y_pred <= LARGEST:
            y_pred = check_value("y_pred", y_pred)
        radius = self._radius
        if radius is None or id is not None or self._step_seconds:
            radius = self._issue(y_pred, id, ts)
        if radius < 0.0:
            radius = 0.0
        # Skipping the dataclass's __init__ saves a fifth of this method's time.
        interval = _new_interval(Interval)
        interval.lower = y_pred - radius
        interval.upper = y_pred + radius
        return interval

    def learn_one(self, y_pred: float, y: float, id: Hashable = None, ts: Any = None) -> None:
        """Learn an outcome. With `id`, it is judged against the interval issued under that id."""
        if type(y_pred) is not float or not -LARGEST <= y_pred <= LARGEST:
            y_pred = check_value("y_pred", y_pred)
        if type(y) is not float or not -LARGEST <= y <= LARGEST:
            y = check_value("y", y)
        if id is not None:
            receipt = self._release(id)
            self._rule.learn_late(self._state, receipt, abs(y - receipt[-1]))
            self._move_to(self._ticket[STEP])
            return
        if self._step_seconds:
            self._move_to(self._step_of(ts))
        self._radius = self._update(self._state, abs(y - y_pred))

    def update(self, score: float) -> None:
        """Learn one score, `abs(y - y_pred)`."""
        self._require_counted_steps()
        score = check_value("score", score)
        if score < 0:
            raise ValueError(f"score must be an absolute error, 0 or more, not {score!r}")
        self._radius = self._update(self._state, score)

    def update_many(self, scores: ArrayLike) -> Floats:
        """Learn scores in order, and return the radius that was in force before each."""
        self._require_counted_steps()
        given = np.asarray(scores)
        if given.ndim != 1 or given.dtype.kind not in "fiu":
            raise ValueError(
                f"scores must be one row of numbers, not {given.dtype} in shape {given.shape}"
            )
        given = np.require(given, np.float64, ["C", "A", "W"])
        if len(given) and not (given.min() >= 0 and given.max() <= LARGEST):
            at = int(np.argmin((given >= 0) & (given <= LARGEST)))
            raise ValueError(f"scores[{at}] must be finite and 0 or more, not {given[at]}")
        self._move_to(self._ticket[STEP])
        radii = np.empty_like(given)
        self._radius = self._rule.update_many(self._state, given, radii)
        return radii

    def _first_row_of_one_side(self) -> Floats:
        """The starting state for scores that count the errors on one side, and are else 0."""
        return self._first_row

    def _first_update(self, state: Floats, score: float) -> float:
        self._move_to(self._ticket[STEP])
        self._update = self._rule.update_one_unchecked  # type: ignore[assignment]
        return self._update(state, score)

    def _move_to(self, step: float) -> float:
        self._radius = self._rule.move_to(self._state, step)
        return self._radius

    def _step_of(self, ts: Any) -> float:
        return step_at(seconds_of(ts), self._step_seconds)

    def _issue(self, y_pred: float, id: Hashable, ts: Any) -> float:
        upcoming = self._ticket[STEP]
        earlier = self._pending.get(id)
        if earlier is not None and earlier[-1] == y_pred:
            return float(earlier[RADIUS])
        step = upcoming if earlier is None else earlier[STEP]
        radius = self._move_to(self._step_of(ts) if self._step_seconds else step)
        if id is not None:
            self._hold(id, np.append(self._ticket, y_pred))
            self._move_to(self._ticket[STEP] + 1 if earlier is None else upcoming)
        return radius

    def _require_counted_steps(self) -> None:
        if self._step_seconds:
            raise ValueError("a season that is a duration needs timestamps: use learn_one(ts=...)")
