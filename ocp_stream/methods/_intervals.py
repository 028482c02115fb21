"""What surrounds every rule: the model's own bounds, nested levels, floor and ceiling.

Both arrays here begin with fields of their own, and go on with the rule's:

    state   SERIES | the rule's state
    issued  FORECAST | BOUNDS of each level | what the rule noted

Those of features and groups follow in both (`_known_rule.py`), and last those of quantiles
(`_quantiles.py`), if there are any.
`shared` is what a series' horizons have in common, and is empty where there is no such thing.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._intrinsics import array_at, call, stack_array, struct_at
from ocp_stream._jit import Array, Floats, Struct, by_reference, inlined, view
from ocp_stream._structs import float_count
from ocp_stream.methods import _units
from ocp_stream.methods._interface import (
    ADJUSTMENT,
    BOUNDS,
    DISTRIBUTION,
    FORECAST,
    KNOWN,
    LOWER_ONLY,
    SHARED_PROGRESS,
    SYMMETRIC,
    UPPER_ONLY,
)
from ocp_stream.methods._units import SERIES, half_width_of, set_unit

MODEL_BOUNDS = ("correct", "watch", "ignore")
CORRECT, WATCH, IGNORE = range(3)

_SERIES_SIZE, _FORECAST_SIZE, _BOUNDS_SIZE = map(float_count, (SERIES, FORECAST, BOUNDS))
SHARING_KERNELS = _SHARE, _PREDICT_AMONG, _DISTRIBUTION_AMONG = range(3)
_MOST_SHARED, _STRONG = 2**16 - 1, 1.25
_new_distribution = stack_array(float_count(DISTRIBUTION), np.float64)


@by_reference
class CompiledSpec(NamedTuple):
    """An `IntervalSpec`, as kernels read it."""

    predict: int
    update: int
    predict_radii: int
    params: Floats
    narrowest_first: Array
    sides: int
    model_bounds: int
    floor: float
    ceiling: float
    step_seconds: float
    state_size: int  # This and the next count the rule's own floats.
    issued_size: int
    distribution: int  # This address and the next two are 0 without quantiles.
    issue_quantiles: int
    learn_quantiles: int
    quantile_params: Floats
    sharing: Array  # The addresses of the rule's `Sharing`; 0 until they are compiled.
    known_at: int  # Where `issue` expects a forecast's `Known.encoded` in `issued`.
    admit: int  # The address of `_groups.admit`; 0 without groups.
    known: Floats  # The params of features and groups; empty without any.


_NUMBERS = np.dtype(
    [
        *((name, "i8") for name in ("predict", "update", "predict_radii", "sides", "model_bounds")),
        *((name, "f8") for name in ("floor", "ceiling", "step_seconds")),
        *((name, "i8") for name in ("distribution", "issue_quantiles", "learn_quantiles")),
        *((name, "i8") for name in ("levels", "params_size", "state_size", "issued_size")),
        *((name, "i8") for name in ("known_at", "admit", "known_size")),
    ]
)
_NUMBERS_SIZE = float_count(_NUMBERS)
_LEVELS_AT = _NUMBERS_SIZE + len(SHARING_KERNELS)


def packed(spec: CompiledSpec) -> Floats:
    """In one array, which Python hands to a kernel several times as fast as a tuple."""
    given = spec._asdict() | {"levels": len(spec.narrowest_first), "params_size": len(spec.params)}
    given["known_size"] = len(spec.known)
    numbers = np.array([tuple(given[name] for name in _NUMBERS.names or ())], _NUMBERS)
    params = spec.params, spec.known, spec.quantile_params
    parts = (numbers, spec.sharing, spec.narrowest_first, *params)
    return np.frombuffer(bytearray().join(part.tobytes() for part in parts))


@inlined
def unpacked(floats: Floats) -> CompiledSpec:
    spec = struct_at(floats, 0, _NUMBERS)
    params_at = _LEVELS_AT + spec.levels
    known_params_at = params_at + spec.params_size
    quantiles_at = known_params_at + spec.known_size
    return CompiledSpec(
        spec.predict,
        spec.update,
        spec.predict_radii,
        array_at(floats, params_at, spec.params_size, np.float64),
        array_at(floats, _LEVELS_AT, spec.levels, np.int64),
        spec.sides,
        spec.model_bounds,
        spec.floor,
        spec.ceiling,
        spec.step_seconds,
        spec.state_size,
        spec.issued_size,
        spec.distribution,
        spec.issue_quantiles,
        spec.learn_quantiles,
        array_at(floats, quantiles_at, len(floats) - quantiles_at, np.float64),
        array_at(floats, _NUMBERS_SIZE, _LEVELS_AT - _NUMBERS_SIZE, np.int64),
        spec.known_at,
        spec.admit,
        array_at(floats, known_params_at, spec.known_size, np.float64),
    )


@inlined
def forecast_of(issued: Floats) -> Struct:
    return struct_at(issued, 0, FORECAST)


@inlined
def bounds_of(issued: Floats, level: int) -> Struct:
    return struct_at(issued, _FORECAST_SIZE + level * _BOUNDS_SIZE, BOUNDS)


@inlined
def rule_parts(spec: CompiledSpec, state: Floats, issued: Floats) -> tuple[Floats, Floats]:
    """The rule's own state, and what it noted."""
    noted_at = _FORECAST_SIZE + len(spec.narrowest_first) * _BOUNDS_SIZE
    return (
        array_at(state, _SERIES_SIZE, spec.state_size, np.float64),
        array_at(issued, noted_at, spec.issued_size, np.float64),
    )


@inlined
def _adjust(spec: CompiledSpec, issued: Floats) -> tuple[float, float, float]:
    """Make a forecast what its rule is to see, and return what the caller must put back."""
    forecast = forecast_of(issued)
    plain = forecast.anchor, forecast.unit, forecast.stretch
    if len(spec.known):
        adjustment = struct_at(issued, struct_at(spec.known, 0, KNOWN).issued_at, ADJUSTMENT)
        forecast.anchor += adjustment.shift
        forecast.unit *= adjustment.factor
        forecast.stretch *= adjustment.factor
    return plain


@inlined
def step_at(seconds: float, step_seconds: float) -> float:
    """The step of a timestamp; the nearest one, so that jitter does not change it."""
    return np.floor(seconds / step_seconds + 0.5)


@inlined
def step_for(step_seconds: float, counted: float, seconds: float) -> float:
    return step_at(seconds, step_seconds) if step_seconds else counted


@inlined
def covers(spec: CompiledSpec, bounds: Struct, y: float) -> bool:
    if bounds.lower == bounds.upper and spec.sides == SYMMETRIC and spec.model_bounds != WATCH:
        # The empty set of a negative radius is published as a point.
        return y == bounds.lower and bounds.radius >= 0
    return bounds.lower <= y <= bounds.upper


@inlined
def same_forecast(one: Struct, other: Struct) -> bool:
    return (
        one["y_pred"] == other["y_pred"]
        and one["anchor"] == other["anchor"]
        and one["has_bounds"] == other["has_bounds"]
        and abs(half_width_of(one) - half_width_of(other)) <= 1e-14 * half_width_of(one)
    )


@view
def nothing_shared(state: Floats) -> Floats:
    return array_at(state, 0, 0, np.float64)


@inlined
def progress_of(shared: Floats) -> Struct:
    return struct_at(shared, 0, SHARED_PROGRESS)


@inlined
def _place(forecast: Struct, series: Struct, shared: Floats, horizon: int, step: float) -> None:
    """Note where a forecast stands, and how much was known by then."""
    forecast.step, forecast.learned, forecast.horizon = step, series.learned, horizon
    forecast.shared = min(progress_of(shared).outcomes, _MOST_SHARED) if len(shared) else 0
    forecast.was_shared = False


@inlined
def _predict(
    spec: CompiledSpec, address: int, state: Floats, shared: Floats, issued: Floats
) -> None:
    bounds = array_at(issued, _FORECAST_SIZE, len(spec.narrowest_first), BOUNDS)
    (own, noted), forecast = rule_parts(spec, state, issued), forecast_of(issued)
    if len(shared) and forecast.shared:
        call(None, spec.sharing[_PREDICT_AMONG], spec.params, own, forecast, noted, bounds, shared)
    else:
        call(None, address, spec.params, own, forecast, noted, bounds)


@inlined
def issue(
    spec: CompiledSpec,
    state: Floats,
    shared: Floats,
    issued: Floats,
    y_pred: float,
    lower: float,
    upper: float,
    step: float,
    horizon: int,
) -> None:
    """Write the intervals for a forecast. The model's `lower` and `upper` may be NaN."""
    series, forecast = struct_at(state, 0, SERIES), forecast_of(issued)
    forecast.y_pred, forecast.anchor = y_pred, 0.0 if math.isnan(y_pred) else y_pred
    _place(forecast, series, shared, horizon, step)
    forecast.has_bounds = spec.model_bounds != IGNORE and not math.isnan(lower)
    # Each level reaches at least as far as the narrower ones, so the intervals are nested.
    lowest, highest, half_width = math.inf, -math.inf, 0.0
    if forecast.has_bounds:
        half_width = (upper - lower) / 2
        forecast.anchor = (lower + upper) / 2
        if series.learned == 0:  # With nothing to go by, trust the model.
            lowest, highest = forecast.anchor - half_width, forecast.anchor + half_width
    set_unit(series, forecast, half_width)
    if spec.sides == UPPER_ONLY:
        lowest = -math.inf
    if spec.sides == LOWER_ONLY:
        highest = math.inf
    known = struct_at(spec.known, 0, KNOWN)
    if len(spec.known):
        call(None, known.adjust, spec.known, state, issued)
        # The other horizons know nothing of these features, and would water down a strong effect.
        if not 1 / _STRONG < struct_at(issued, known.issued_at, ADJUSTMENT).factor < _STRONG:
            shared = nothing_shared(state)
    plain = _adjust(spec, issued)
    _predict(spec, spec.predict, state, shared, issued)
    if len(spec.known) and known.groups:
        forecast.anchor, forecast.unit, forecast.stretch = plain
        call(None, known.widen, spec.known, state, issued)
        _adjust(spec, issued)
    for place in range(len(spec.narrowest_first)):
        bounds = bounds_of(issued, spec.narrowest_first[place])
        lowest, highest = min(lowest, bounds.lower), max(highest, bounds.upper)
        if spec.model_bounds != WATCH:
            lower = min(max(lowest, spec.floor), spec.ceiling)
            upper = min(max(highest, spec.floor), spec.ceiling)
        bounds.lower, bounds.upper = lower, upper
    if spec.issue_quantiles:
        guess = struct_at(_new_distribution(), 0, DISTRIBUTION)
        own, noted = rule_parts(spec, state, issued)
        if len(shared) and forecast.shared:
            address = spec.sharing[_DISTRIBUTION_AMONG]
            call(None, address, spec.params, own, forecast, noted, guess, shared)
        elif spec.distribution:
            call(None, spec.distribution, spec.params, own, forecast, noted, guess)
        call(None, spec.issue_quantiles, spec.quantile_params, state, issued, guess)
    forecast.anchor, forecast.unit, forecast.stretch = plain


@inlined
def next_radii(
    spec: CompiledSpec,
    state: Floats,
    shared: Floats,
    scratch: Floats,
    y_pred: float,
    step: float,
    horizon: int,
    radii: Floats,
) -> None:
    """The radius of each level, were this forecast to come at `step` with the usual bounds.

    It is 0 for an empty set, and for a single bound that has crossed its centre.
    """
    series, forecast = struct_at(state, 0, SERIES), forecast_of(scratch)
    forecast.y_pred, forecast.anchor, forecast.unit = y_pred, y_pred, series.half_width or 1.0
    _place(forecast, series, shared, horizon, step)
    forecast.has_bounds = series.half_width > 0
    _predict(spec, spec.predict_radii, state, shared, scratch)
    widest = 0.0
    for place in range(len(radii)):
        level = spec.narrowest_first[place]
        widest = max(widest, bounds_of(scratch, level).radius)
        radii[level] = widest * forecast.unit


@inlined
def learn(spec: CompiledSpec, state: Floats, issued: Floats, y: float) -> float:
    """Teach the rule the outcome of an issued interval, and return the lag."""
    series, forecast = struct_at(state, 0, SERIES), forecast_of(issued)
    own_state, own_issued = rule_parts(spec, state, issued)
    lag = series.learned - forecast.learned
    if lag and forecast.learned == 0:  # It went out before any outcome had settled the unit.
        set_unit(series, forecast, half_width_of(forecast))
    known = struct_at(spec.known, 0, KNOWN)
    if len(spec.known) and known.groups:
        call(None, known.learn_groups, spec.known, state, issued, y)
    plain = _adjust(spec, issued)
    if len(spec.known):
        call(None, known.learn_features, spec.known, state, issued, y)
    if spec.learn_quantiles:
        call(None, spec.learn_quantiles, spec.quantile_params, state, issued, y, lag)
    forecast.anchor, forecast.unit, forecast.stretch = plain
    if forecast.has_bounds:
        _units.learn_unit(series, forecast, y)
        if _units.was_misled(series, forecast):
            # A miss stays a miss, but its size in so small a unit would widen every interval.
            widest = bounds_of(issued, spec.narrowest_first[len(spec.narrowest_first) - 1])
            margin = _units.usual_error(series, forecast)
            y = min(max(y, widest.lower - margin), widest.upper + margin)
    plain = _adjust(spec, issued)
    call(None, spec.update, spec.params, own_state, forecast, own_issued, y, lag)
    forecast.anchor, forecast.unit, forecast.stretch = plain
    series.learned += 1
    return lag


@inlined
def share(spec: CompiledSpec, shared: Floats, issued: Floats, y: float, time: float) -> None:
    """Tell a series' other horizons the outcome of an issued interval, unless they have had it."""
    forecast = forecast_of(issued)
    if len(shared) and not forecast.was_shared:
        forecast.was_shared = True
        noted = rule_parts(spec, shared, issued)[1]
        plain = _adjust(spec, issued)
        call(None, spec.sharing[_SHARE], shared, forecast, noted, y, time)
        forecast.anchor, forecast.unit, forecast.stretch = plain
