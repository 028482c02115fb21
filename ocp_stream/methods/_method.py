"""The interface of all methods, and the methods by name."""

import abc
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from river.conf import Interval

from ocp_stream import _names
from ocp_stream._checks import LARGEST, check_value
from ocp_stream._jit import Array, Floats
from ocp_stream.methods._arguments import argument_names, watch_arguments
from ocp_stream.methods._calibrator import Stateful
from ocp_stream.methods._interface import IntervalRule

#: Every method, under its name on the command line.
METHODS: dict[str, type["Method"]] = {}


class Method(Stateful):
    """The interface of all methods. It is for type annotations, not for subclassing.

    Examples
    --------
    >>> from ocp_stream import UPOCP
    >>> isinstance(UPOCP(), Method)
    True
    """

    alpha: float
    _name: ClassVar[str]
    # The length of a step where steps are read from timestamps; 0 where they are counted.
    _step_seconds = 0.0
    # What `sides="auto"` stands for.
    _own_sides: ClassVar[str] = "symmetric"

    def __init_subclass__(cls, name: str | None = None) -> None:
        if name:
            cls._name, METHODS[name] = name, watch_arguments(cls)

    @property
    @abc.abstractmethod
    def radius(self) -> float:
        """The radius for the next score. A negative one is an empty set, which always misses."""

    @abc.abstractmethod
    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        """The interval around a forecast.

        With `id`, it is remembered until `learn_one` brings that id. Using a pending id again
        revises the forecast. `ts` is needed only for a season that is a duration.
        """

    def update(self, score: float) -> None:
        """Learn one score, `abs(y - y_pred)`."""
        self._require_counted_steps()
        score = check_value("score", score)
        if score < 0:
            raise ValueError(f"score must be an absolute error, 0 or more, not {score!r}")
        self._update_one(score)

    def update_many(self, scores: ArrayLike) -> Floats:
        """Learn scores in order, and return the radius that was in force before each."""
        self._require_counted_steps()
        given = _checked_row("scores", scores, least=0)
        radii = np.empty_like(given)
        self._update_many(given, radii)
        return radii

    def learn_many(self, y_pred: ArrayLike, y: ArrayLike) -> tuple[Floats, Floats]:
        """Learn outcomes in order, and return the lower and upper bounds that each one had.

        These are the numbers that `predict_one` and `learn_one` would give, taking turns.
        """
        self._require_counted_steps()
        forecasts, outcomes = _checked_row("y_pred", y_pred), _checked_row("y", y)
        if len(forecasts) != len(outcomes):
            raise ValueError(f"y_pred has {len(forecasts):,} values, but y has {len(outcomes):,}")
        self._asked = None
        return self._learn_many(forecasts, outcomes)

    @abc.abstractmethod
    def _learn_many(self, y_pred: Floats, y: Floats) -> tuple[Floats, Floats]: ...

    @abc.abstractmethod
    def _update_one(self, score: float) -> None: ...

    @abc.abstractmethod
    def _update_many(self, scores: Floats, radii: Floats) -> None: ...

    @abc.abstractmethod
    def _interval_rule(self, alphas: Sequence[float], sides: str) -> IntervalRule:
        """This method's settings at these levels, in place of its own alpha."""

    @abc.abstractmethod
    def _copy_into(self, state: Array) -> int:
        """Write what was learned into the state of its own rule, and return the next step."""

    def _warm_after(self, alpha: float) -> float:
        """How many outcomes a series needs before its intervals at this level can be trusted."""
        return settled_after(alpha)

    def _identity(self) -> dict[str, Any]:
        """The arguments beside alpha, spelled alike whenever they mean the same."""
        return {name: value for name, value in self._get_params().items() if name != "alpha"}

    def _left_to_state(self) -> tuple[str, ...]:
        """The arguments that were not given, and that stored state is to decide."""
        return ()

    def _require_counted_steps(self) -> None:
        if self._step_seconds:
            raise ValueError("a season that is a duration needs timestamps: use learn_one(ts=...)")


def settled_after(alpha: float) -> float:
    """After this many outcomes, even a method that starts from nothing has found its level."""
    return max(50.0, 2 / alpha)


def _checked_row(name: str, values: ArrayLike, least: float = -LARGEST) -> Floats:
    if np.ma.is_masked(values):
        raise ValueError(f"{name} has masked values: leave them out, as with compressed()")
    given = np.asarray(values)
    if given.ndim != 1 or given.dtype.kind not in "fiu":
        raise ValueError(
            f"{name} must be one row of numbers, not {given.dtype} in shape {given.shape}"
        )
    given = np.require(given, np.float64, ["C", "A", "W"])
    if len(given) and not (given.min() >= least and given.max() <= LARGEST):
        at = int(np.argmin((given >= least) & (given <= LARGEST)))
        allowed = "0 or more" if least == 0 else f"within ±{LARGEST:g}"
        raise ValueError(f"{name}[{at}] must be finite and {allowed}, not {given[at]}")
    return given


def make_method(name: str, params: Mapping[str, Any]) -> Method:
    """A method from its name, and its arguments beside alpha."""
    if name not in METHODS:
        raise ValueError(f"there is no method {name!r}; there are {', '.join(_names.METHOD_NAMES)}")
    accepted = [param for param in argument_names(METHODS[name]) if param != "alpha"]
    for param in params:
        if param not in accepted:
            raise ValueError(
                f"{name} has no {param}; it has {', '.join(accepted) or 'no parameters'}"
            )
    return METHODS[name](**params)


def default_method(alpha: float = 0.05) -> Method:
    return METHODS[_names.DEFAULT_METHOD](alpha=alpha)  # type: ignore[call-arg]
