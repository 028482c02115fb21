"""One series, with everything that shapes its intervals."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from river.conf import Interval

from ocp_stream._checks import (
    check_alpha,
    check_count,
    check_positive,
    check_quantiles,
    check_value,
)
from ocp_stream._migrations import format_1
from ocp_stream._names import SIDES
from ocp_stream.methods._arguments import watch_arguments
from ocp_stream.methods._calibrator import warn_if_begun
from ocp_stream.methods._intervals import MODEL_BOUNDS, covers
from ocp_stream.methods._known import Known
from ocp_stream.methods._method import Method, default_method, make_method
from ocp_stream.methods._one_series import ALONE, Features, OneSeries
from ocp_stream.methods._p_values import p_values_of
from ocp_stream.methods._spec import SHAPE, IntervalSpec

# The state is laid out alike whatever these are, so they may be assigned to at any time.
_SETTABLE = ("floor", "ceiling", "model_bounds")
_PLAIN_SIDES = ("auto", "symmetric")


@watch_arguments
class Bands(OneSeries):
    """A method with several levels, quantiles, uneven sides, limits, or the model's own bounds.

    It goes wherever a method goes: `ConformalRegressor`, `ConformalForecaster` and `calibrate`.

    Parameters
    ----------
    method
        Its settings are copied. `PretrainedUP()` by default. What it has learned is copied too if
        it fits: for its own alpha alone, with auto or symmetric sides and no correction.
    alphas
        The levels, whose intervals are always nested. By default, the method's alpha.
    sides
        `"auto"`, the method's own shape, which is symmetric unless it is `PretrainedUP`;
        `"symmetric"`; `"asymmetric"`, which follows the bias of the errors and allows each side
        half of alpha; or `"lower"` or `"upper"` for that bound alone.
    floor, ceiling
        No bound goes beyond these.
    model_bounds
        What to do with a forecast's own `lower` and `upper`: `"correct"` stretches or shrinks
        them to the target coverage, `"watch"` passes them on, and `"ignore"` drops them.
    correction, correction_steps
        The paper's alpha correction: run at `alpha - correction / sqrt(correction_steps)`, but
        at no less than a tenth of alpha.
    quantiles
        The probabilities, such as `[0.1, 0.5, 0.9]`, at which `predict_quantiles` answers. They
        leave the intervals as they are.
    p_values
        Whether `p_value` answers. That too leaves the intervals as they are.
    features, groups
        Names of values that are known before the outcome, which each forecast then brings in the
        dictionary `x`. The interval follows them all, and each value of a group gets its own
        guarantee of coverage.

    Examples
    --------
    >>> import numpy as np
    >>> bands = Bands(alphas=[0.2, 0.05], sides="asymmetric", floor=0)
    >>> for y in np.random.default_rng(0).normal(13, 1, size=2000):
    ...     bands.learn_one(10.0, y)
    >>> for alpha, interval in bands.predict_levels(10.0).items():
    ...     print(alpha, round(interval.lower, 1), round(interval.upper, 1))
    0.2 11.2 14.7
    0.05 10.7 15.3
    """

    def __init__(
        self,
        method: Method | None = None,
        alphas: Sequence[float] | None = None,
        sides: str = "auto",
        floor: float | None = None,
        ceiling: float | None = None,
        model_bounds: str = "correct",
        correction: float = 0.0,
        correction_steps: int | None = None,
        quantiles: Sequence[float] | None = None,
        p_values: bool = False,
        features: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
    ) -> None:
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be a method such as PretrainedUP(), not {method!r}")
        self.method = None if method is None else method._as_template()
        self.alphas = None if alphas is None else [check_alpha(alpha) for alpha in alphas]
        self.sides = _one_of("sides", sides, SIDES)
        self.floor = None if floor is None else check_value("floor", floor)
        self.ceiling = None if ceiling is None else check_value("ceiling", ceiling)
        self.model_bounds = _one_of("model_bounds", model_bounds, MODEL_BOUNDS)
        self.correction = check_positive("correction", correction, or_zero=True)
        self.correction_steps = correction_steps
        self.quantiles = None if quantiles is None else check_quantiles(quantiles)
        if p_values not in (True, False):
            raise ValueError(f"p_values must be True or False, not {p_values!r}")
        self.p_values = bool(p_values)
        self.features, self.groups = (list(names) or None for names in Known.of(features, groups))
        chosen = self.method or default_method()
        levels = (chosen.alpha,) if self.alphas is None else tuple(self.alphas)
        self._refuse_conflicts(levels)
        if self.correction:
            check_count("correction_steps", correction_steps, most=1e15)
        named = method is not None
        super().__init__(IntervalSpec(chosen, levels, **self._shape(), method_is_named=named))
        if method is not None and method._has_begun:
            self._go_on_from(method)

    @property
    def alpha(self) -> float:
        """The first level: that of `predict_one`, and the one that alarms watch."""
        return self._spec.alphas[0]

    def spec(self) -> IntervalSpec:
        """The frozen settings that the engine runs on. They are internal, and may change."""
        return self._spec

    def predict_levels(
        self,
        y_pred: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        x: Features = None,
    ) -> dict[float, Interval]:
        """The interval of each level. `id` and `ts` are as for a method."""
        intervals = self._predict(y_pred, id, ts, lower, upper, x)
        return dict(zip(self._spec.alphas, intervals, strict=True))

    def predict_quantiles(
        self,
        y_pred: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        x: Features = None,
    ) -> dict[float, float]:
        """The value that the outcome should stay at or below, for each of `quantiles`.

        The arguments are those of `predict_levels`. One forecast may be given to both, with one id.

        Examples
        --------
        >>> bands = Bands(quantiles=[0.5, 0.9])
        >>> for y in [12.0, 9.0, 15.0, 10.0, 8.0, 11.0, 19.0, 10.0]:
        ...     bands.learn_one(11.0, y)
        >>> round(bands.predict_quantiles(11.0)[0.9])
        15
        """
        if not self.quantiles:
            raise ValueError("these Bands have no quantiles: pass some, as in quantiles=[0.5, 0.9]")
        issued = self._issue_and_hold(y_pred, id, ts, lower, upper, ALONE, x).view(
            self._issued_dtype
        )
        return dict(
            zip(self._spec.quantiles, issued["quantiles"]["value"][0].tolist(), strict=True)
        )

    def p_value(
        self,
        y_pred: float,
        y: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        x: Features = None,
    ) -> float:
        """The chance of an outcome at least as far out as `y`, on either side.

        Ask before `learn_one`, with its arguments. It changes nothing.

        Examples
        --------
        >>> bands = Bands(p_values=True)
        >>> for y in [12.0, 9.0, 11.0, 10.0, 8.0, 11.0, 9.0, 10.0]:
        ...     bands.learn_one(10.0, y)
        >>> bands.p_value(10.0, 10.5) > 0.2, bands.p_value(10.0, 30.0) < 0.01
        (True, True)
        """
        if not self.p_values:
            raise ValueError("these Bands have no p-values: pass p_values=True")
        spec, y = self._spec, check_value("y", y)
        if id is None:
            floats = self._issue_again(y_pred, ts, lower, upper, x)
        else:
            floats = self._pending_under(id)
        issued = floats.view(self._issued_dtype)
        levels = issued["bounds"][0].view(np.recarray)
        covered = np.array([[covers(spec.compiled, bounds, y) for bounds in levels]])
        values = issued["p_values"]["value"], np.array([y]), issued["forecast"]["y_pred"]
        return p_values_of(*values, covered, spec.alphas, spec.compiled.sides).item()

    def predict_one(
        self,
        y_pred: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        x: Features = None,
    ) -> Interval:
        """The interval of the first level."""
        return self.predict_levels(y_pred, id, ts, lower, upper, x)[self.alpha]

    def learn_one(
        self,
        y_pred: float,
        y: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
        x: Features = None,
    ) -> None:
        """Learn an outcome. With `id`, it is judged against the intervals issued under that id.

        `lower`, `upper` and `x` need not be repeated if `predict_one` had them for this forecast.
        """
        self._learn(y_pred, y, id, ts, lower, upper, x)

    def __getstate__(self) -> dict[str, Any]:
        identity = self._spec.identity
        return super().__getstate__() | {"method": (identity["method"], identity["params"])}

    def _init_from(self, stored: dict[str, Any]) -> None:
        """Where the default stood in and has changed since, name the method that it was."""
        super()._init_from(stored)
        if self._spec.method_is_named:
            return
        name, params = (format_1.DEFAULT_METHOD, {}) if stored["format"] == 1 else stored["method"]
        method = make_method(name, params)
        if (name, method._identity()) != (self._spec.method_name, self._spec.identity["params"]):
            self.method = method

    def _assign(self, kind: type, name: str, value: Any) -> None:
        if name in _SETTABLE and "_spec" in vars(self):
            vars(self)[name] = value = getattr(self._with_argument(kind, name, value), name)
            self._spec = dataclasses.replace(self._spec, **{name: value})
        else:
            super()._assign(kind, name, value)

    def _go_on_from(self, method: Method) -> None:
        fits = self._spec.alphas == (method.alpha,) and self.sides in _PLAIN_SIDES
        if fits and not self.correction and not method.pending:
            self._issued = method._copy_into(self._state)
        else:
            warn_if_begun(
                method,
                "Bands takes it over only at the method's own alpha, with auto or symmetric sides, "
                "no correction and nothing pending",
            )

    def _shape(self) -> dict[str, Any]:
        adds = {"quantiles": tuple(self.quantiles or ()), "p_values": self.p_values}
        known = Known.of(self.features, self.groups)
        return {name: getattr(self, name) for name in SHAPE} | adds | {"known": known}

    def _from_format_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        return format_1.upgrade_bands(stored, self._spec.identity)

    def _refuse_conflicts(self, alphas: Sequence[float]) -> None:
        if not alphas or len(set(alphas)) < len(alphas):
            raise ValueError(f"alphas must be one or more different levels, not {self.alphas}")
        if self.floor is not None and self.ceiling is not None and self.floor >= self.ceiling:
            raise ValueError(f"floor ({self.floor:g}) must be below ceiling ({self.ceiling:g})")
        shaped = (
            self.sides not in _PLAIN_SIDES or self.floor is not None or self.ceiling is not None
        )
        adds = len(alphas) > 1 or self.correction or self.quantiles or self.p_values
        if self.model_bounds == "watch" and (shaped or adds or self.features or self.groups):
            raise ValueError(
                "watching passes the model's one interval on unchanged, so it cannot be combined "
                "with more levels, quantiles, p-values, sides, a floor, a ceiling, a correction, "
                "features or groups"
            )


def with_known(method: Method | Bands | None, features: Any, groups: Any) -> Bands:
    """A method with these features and groups. It is itself if it has them, and else a copy."""
    bands = method if isinstance(method, Bands) else Bands(method)
    added = {}
    for name, names in Known.of(features, groups)._asdict().items():
        own = getattr(bands, name)
        if names and own not in (None, list(names)):
            raise ValueError(f"{name} are given as both {list(names)} and, in Bands, {own}")
        if names and not own:
            added[name] = names
    if added:
        warn_if_begun(bands, "it has learned without these features and groups")
    return bands.clone(added) if added else bands


def _one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
