"""What a method gives `Bands` and the engine: a rule that turns forecasts into intervals.

A rule is two kernels:

    predict(params, state, forecast, issued, bounds)  writes the bounds of every level
    update(params, state, forecast, issued, y, lag)   learns the outcome of that forecast

`params` is shared by all series, and `state` belongs to one series at one horizon; `predict` must
not change it. On `issued`, `predict` notes whatever `update` will need, however late the outcome
comes. `lag` counts the outcomes that were learned in between. Those three are float arrays, since
their size can depend on the levels; `struct_at` gives their fields by name.

A rule may also let the horizons of a series learn from each other: see `Sharing`.

Nesting, floor, ceiling and the open side of a one-sided interval are left to `_intervals.py`.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import numba
import numpy as np

from ocp_stream._jit import Array, Floats, Struct, address_of
from ocp_stream._names import SIDES
from ocp_stream._structs import float_struct

SYMMETRIC, ASYMMETRIC, LOWER_ONLY, UPPER_ONLY, AUTO = range(len(SIDES))

NO_HORIZON = -1

FORECAST = np.dtype(
    [
        ("y_pred", "f8"),  # NaN for a score alone: the size of an outcome whose anchor is 0.
        # Errors are best measured from the anchor, in units. For a plain forecast these are
        # `y_pred` and 1; with the model's bounds, their middle and, as a rule, their half-width.
        ("anchor", "f8"),
        ("unit", "f8"),
        ("has_bounds", "u1"),
        ("was_shared", "u1"),  # Whether the series' other horizons have been told its outcome.
        ("shared", "u2"),  # How many outcomes they had shared with it; 0 if it stood alone.
        ("horizon", "i4"),  # NO_HORIZON if it has none.
        ("step", "f8"),  # Its place in a season.
        ("learned", "f8"),  # The outcomes that the series had learned by then, at this horizon.
        ("stretch", "f8"),  # The unit over the half-width of the model's bounds; 0 stands for 1.
    ]
)
#: How a shared state begins: the time of its newest outcome, and how many times it has had.
SHARED_PROGRESS = np.dtype([("time", "f8"), ("outcomes", "u4")])
# The radius is in units: half the width, which below 0 is the empty set; or one side's reach.
BOUNDS = float_struct("lower", "upper", "radius")

#: What features make of a forecast: a factor for its unit, and a shift for its anchor.
ADJUSTMENT = float_struct("factor", "shift", "size")
#: How the params of features and groups begin; see `_known_rule.py`.
KNOWN = np.dtype(
    [
        *((name, "i8") for name in ("adjust", "learn_features", "widen", "learn_groups")),
        *((name, "i8") for name in ("columns", "groups", "levels", "sides", "model_bounds")),
        *((f"{name}_at", "i8") for name in ("features", "groups", "issued", "noted", "counts")),
    ]
)

#: A guess at the outcome's distribution has its quantiles at these probabilities.
KNOTS = (0.005, 0.025, 0.1, 0.25, 0.5, 0.75, 0.9, 0.975, 0.995)
DISTRIBUTION = float_struct("floor", knots=len(KNOTS))

Predict = Callable[[Floats, Floats, Struct, Floats, Array], None]
Update = Callable[[Floats, Floats, Struct, Floats, float, float], None]
Distribution = Callable[[Floats, Floats, Struct, Floats, Struct], None]


class Sharing(NamedTuple):
    """The kernels by which the horizons of a series learn from each other."""

    #: What they share. It begins with `SHARED_PROGRESS`, and starts at 0.
    state: np.dtype
    #: `learn(shared, forecast, issued, y, time)`, before `update`, for every horizon's outcomes.
    learn: Callable[[Floats, Struct, Floats, float, float], None]
    #: These two stand in for the rule's own once there is an outcome, and take `shared` last.
    predict: Callable[[Floats, Floats, Struct, Floats, Array, Floats], None]
    distribution: Callable[[Floats, Floats, Struct, Floats, Struct, Floats], None]

    def addresses(self, with_distribution: bool) -> tuple[int, int, int]:
        """Of the kernels, which are compiled if need be."""
        floats, number = numba.float64[::1], numba.float64
        return (
            address_of(self.learn, numba.void, floats, FORECAST, floats, number, number),
            _address(self.predict, numba.from_dtype(BOUNDS)[::1], floats),
            _address(self.distribution, DISTRIBUTION, floats) if with_distribution else 0,
        )


class IntervalRule(NamedTuple):
    """A method at given levels and sides. Its structs' sizes must be multiples of 8 bytes."""

    predict: Predict
    update: Update
    #: Gives one struct. It is called at first use, so it may compile kernels or load weights.
    make_params: Callable[[], Array]
    initial_state: Array
    issued: np.dtype
    #: A cheaper `predict`, which need only write each level's radius.
    predict_radii: Predict | None = None
    #: Reads from a state the forecast at which its radius is shown.
    last_forecast: Callable[[Array], float] = lambda state: 0.0
    #: Follows `predict` where quantiles are asked for, and writes a `DISTRIBUTION`.
    distribution: Distribution | None = None
    #: The fields of the state and of `issued` that have an entry for each level.
    per_level: tuple[str, ...] = ("levels",)
    #: The fields of `levels` that a level which is added later takes from the nearest one.
    inherited: tuple[str, ...] = ()
    sharing: Sharing | None = None

    def addresses(self) -> tuple[int, int, int]:
        """Of `predict`, `update` and `predict_radii`, which are compiled if need be."""
        bounds = numba.from_dtype(BOUNDS)[::1]
        return (
            _address(self.predict, bounds),
            _address(self.update, numba.float64, numba.float64),
            _address(self.predict_radii or self.predict, bounds),
        )

    def distribution_address(self) -> int:
        return _address(self.distribution, DISTRIBUTION) if self.distribution else 0


def _address(kernel: Callable[..., None], *last: Any) -> int:
    floats = numba.float64[::1]
    return address_of(kernel, numba.void, floats, floats, FORECAST, floats, *last)
