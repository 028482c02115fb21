"""One series, with everything that shapes its intervals."""

import functools
import math
from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
from river.conf import Interval

from ocp_stream._jit import Floats, compiled
from ocp_stream.methods import _track
from ocp_stream.methods._adaptive_up import AdaptiveUP
from ocp_stream.methods._calibrator import Calibrator, seconds_of
from ocp_stream.methods._checks import (
    check_alpha,
    check_bounds,
    check_count,
    check_positive,
    check_value,
)
from ocp_stream.methods._method import Method
from ocp_stream.methods._track import MODEL_BOUNDS, SIDES, Plan

_issue = compiled(_track.issue)
_learn = compiled(_track.learn)


class Bands(Calibrator):
    """A method with several levels, uneven sides, limits, or the model's own bounds.

    It goes wherever a method goes: `ConformalRegressor`, `ConformalForecaster` and `calibrate`.

    Parameters
    ----------
    method
        Copied for each level and side. `AdaptiveUP()` by default.
    alphas
        The levels, whose intervals are always nested. By default, the method's alpha.
    sides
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

    Examples
    --------
    >>> import numpy as np
    >>> bands = Bands(alphas=[0.2, 0.05], sides="asymmetric", floor=0)
    >>> for y in np.random.default_rng(0).normal(13, 1, size=2000):
    ...     bands.learn_one(10.0, y)
    >>> for alpha, interval in bands.predict_levels(10.0).items():
    ...     print(alpha, round(interval.lower), round(interval.upper))
    0.2 12 14
    0.05 11 15
    """

    _STORED = (*Calibrator._STORED, "_issued")

    def __init__(
        self,
        method: Method | None = None,
        alphas: Sequence[float] | None = None,
        sides: str = "symmetric",
        floor: float | None = None,
        ceiling: float | None = None,
        model_bounds: str = "correct",
        correction: float = 0.0,
        correction_steps: int | None = None,
    ) -> None:
        super().__init__()
        if method is not None and not isinstance(method, Method):
            raise TypeError(f"method must be a method such as AdaptiveUP(), not {method!r}")
        self.method = method
        self.alphas = None if alphas is None else [check_alpha(alpha) for alpha in alphas]
        self.sides = _one_of("sides", sides, SIDES)
        self.floor = None if floor is None else check_value("floor", floor)
        self.ceiling = None if ceiling is None else check_value("ceiling", ceiling)
        self.model_bounds = _one_of("model_bounds", model_bounds, MODEL_BOUNDS)
        self.correction = check_positive("correction", correction, or_zero=True)
        self.correction_steps = correction_steps
        self._method = AdaptiveUP() if method is None else method
        self._alphas = [self._method.alpha] if self.alphas is None else self.alphas
        self._refuse_conflicts()

        per_level = 2 if sides == "asymmetric" else 1
        copies = [
            self._method.clone({"alpha": self._corrected(alpha) / per_level})
            for alpha in self._alphas
        ]
        self._params = np.array([copy._params for copy in copies])
        self._rows_at = _track.BIAS if sides == "symmetric" else _track.SPREAD + 1
        self._tickets_at = _track.BOUNDS + 2 * len(copies)
        self._receipt_size = self._tickets_at + len(copies) * per_level * len(copies[0]._ticket)
        rows = [
            copy._first_row if sides == "symmetric" else copy._first_row_of_one_side()
            for copy in copies
            for _ in range(per_level)
        ]
        self._first_row = np.concatenate([np.zeros(self._rows_at), *rows])
        self._state = self._first_row.copy()
        self._issued = 0

    @property
    def alpha(self) -> float:
        """The first level: that of `predict_one`, and the one that alarms watch."""
        return self._alphas[0]

    def predict_levels(
        self,
        y_pred: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> dict[float, Interval]:
        """The interval of each level. `id` and `ts` are as for a method."""
        earlier = self._pending.get(id)
        step = self._issued if earlier is None else _track.issued_step(self._plan, earlier)
        receipt = self._issue(y_pred, ts, lower, upper, step)
        if earlier is not None and _track.same_forecast(earlier, receipt):
            receipt = earlier
        elif id is not None:
            self._hold(id, receipt)
            self._issued += earlier is None
        return {
            alpha: Interval(float(_track.lower_of(receipt, i)), float(_track.upper_of(receipt, i)))
            for i, alpha in enumerate(self._alphas)
        }

    def predict_one(
        self,
        y_pred: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> Interval:
        """The interval of the first level."""
        return self.predict_levels(y_pred, id, ts, lower, upper)[self.alpha]

    def learn_one(
        self,
        y_pred: float,
        y: float,
        id: Hashable = None,
        ts: Any = None,
        lower: float | None = None,
        upper: float | None = None,
    ) -> None:
        """Learn an outcome. With `id`, it is judged against the intervals issued under that id."""
        y = check_value("y", y)
        if id is None:
            receipt = self._issue(y_pred, ts, lower, upper, self._issued)
            self._issued += 1
        else:
            receipt = self._release(id)
        _learn(self._plan, self._state, receipt, y, bool(receipt[-1]))

    def _issue(
        self, y_pred: float, ts: Any, lower: float | None, upper: float | None, step: float
    ) -> Floats:
        """A receipt, followed by whether the forecast had bounds."""
        low = math.nan if lower is None else check_value("lower", lower)
        high = math.nan if upper is None else check_value("upper", upper)
        check_bounds(low, high)
        if lower is None and self.model_bounds == "watch":
            raise ValueError("watching the model's bounds needs lower and upper")
        plan, receipt = self._plan, np.zeros(self._receipt_size + 1)
        receipt[-1] = lower is not None
        step = _track.step_for(plan, step, seconds_of(ts) if plan.step_seconds else 0.0)
        _issue(plan, self._state, receipt, check_value("y_pred", y_pred), low, high, step)
        return receipt

    @functools.cached_property
    def _plan(self) -> Plan:
        method = self._method
        return Plan(
            *method._rule.addresses,
            params=self._params,
            narrowest_first=np.argsort(np.negative(self._alphas)),
            sides=SIDES.index(self.sides),
            model_bounds=MODEL_BOUNDS.index(self.model_bounds),
            floor=-math.inf if self.floor is None else self.floor,
            ceiling=math.inf if self.ceiling is None else self.ceiling,
            step_seconds=method._step_seconds,
            rows_at=self._rows_at,
            row_size=len(method._first_row),
            tickets_at=self._tickets_at,
            ticket_size=method._rule.ticket_size,
        )

    def _corrected(self, alpha: float) -> float:
        if not self.correction:
            return alpha
        steps = check_count("correction_steps", self.correction_steps, most=1e15)
        return corrected_alpha(alpha, self.correction, steps)

    def _refuse_conflicts(self) -> None:
        if not self._alphas or len(set(self._alphas)) < len(self._alphas):
            raise ValueError(f"alphas must be one or more different levels, not {self.alphas}")
        if self.floor is not None and self.ceiling is not None and self.floor >= self.ceiling:
            raise ValueError(f"floor ({self.floor:g}) must be below ceiling ({self.ceiling:g})")
        shaped = self.sides != "symmetric" or self.floor is not None or self.ceiling is not None
        if self.model_bounds == "watch" and (shaped or len(self._alphas) > 1 or self.correction):
            raise ValueError(
                "watching passes the model's one interval on unchanged, so it cannot be combined "
                "with several levels, sides, a floor, a ceiling or a correction"
            )


def corrected_alpha(alpha: float, correction: float, steps: int) -> float:
    return max(alpha - correction / math.sqrt(steps), alpha / 10)


def _one_of(name: str, value: str, choices: tuple[str, ...]) -> str:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(choices)}, not {value!r}")
    return value
