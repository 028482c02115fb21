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
from ocp_stream.methods._calibrator import Calibrator
from ocp_stream.methods._interface import IntervalRule

#: Every method, under its name on the command line.
METHODS: dict[str, type["Method"]] = {}


class Method(Calibrator):
    """The interface of all methods. It is for type annotations, not for subclassing.

    >>> from ocp_stream import UPOCP
    >>> isinstance(UPOCP(), Method)
    True
    """

    alpha: float
    _name: ClassVar[str]
    # The length of a step where steps are read from timestamps; 0 where they are counted.
    _step_seconds = 0.0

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
        if np.ma.is_masked(scores):
            raise ValueError("scores has masked values: leave them out, as with compressed()")
        given = np.asarray(scores)
        if given.ndim != 1 or given.dtype.kind not in "fiu":
            raise ValueError(
                f"scores must be one row of numbers, not {given.dtype} in shape {given.shape}"
            )
        given = np.require(given, np.float64, ["C", "A", "W"])
        if len(given) and not (given.min() >= 0 and given.max() <= LARGEST):
            at = int(np.argmin((given >= 0) & (given <= LARGEST)))
            raise ValueError(f"scores[{at}] must be finite and 0 or more, not {given[at]}")
        radii = np.empty_like(given)
        self._update_many(given, radii)
        return radii

    @abc.abstractmethod
    def _update_one(self, score: float) -> None: ...

    @abc.abstractmethod
    def _update_many(self, scores: Floats, radii: Floats) -> None: ...

    @abc.abstractmethod
    def _interval_rule(self, alphas: Sequence[float], sides: str) -> IntervalRule:
        """This method's settings at these levels, in place of its own alpha."""

    def _as_one_level(self) -> tuple[Array, int] | None:
        """What was learned, as the state of its own symmetric rule, and the next step."""
        return None

    def _identity(self) -> dict[str, Any]:
        """The arguments beside alpha, spelled alike whenever they mean the same."""
        return {name: value for name, value in self._get_params().items() if name != "alpha"}

    def _require_counted_steps(self) -> None:
        if self._step_seconds:
            raise ValueError("a season that is a duration needs timestamps: use learn_one(ts=...)")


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
