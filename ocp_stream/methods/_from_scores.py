"""The interval rule that carries any score method: a copy of it for each level and side.

Its arrays begin with fields of their own, and end with those of the copies:

    params  _LAYOUT | the params of each level
    state   BIAS, unless symmetric | retreats | state and memory of each level and side
    issued  the bias | retreats | what each level and side issued

Only a single bound has retreats, one for each level; `_retreat.py` describes them.
"""

import numpy as np

from ocp_stream._intrinsics import array_at, call, struct_at
from ocp_stream._jit import Array, Floats, Struct, inlined
from ocp_stream._names import SIDES
from ocp_stream._structs import NO_FIELDS, extended, float_count, float_struct, new_struct
from ocp_stream.methods import _retreat
from ocp_stream.methods._bias import BIAS, follow_bias
from ocp_stream.methods._interface import ASYMMETRIC, SYMMETRIC, UPPER_ONLY, IntervalRule
from ocp_stream.methods._score_rule import ISSUED, PARAMS, STATE, ScoreRule
from ocp_stream.methods._units import averaging_rate, error_in_units

_LAYOUT = np.dtype(
    [
        *((name, "i8") for name in ("radius", "update")),  # The addresses of the method's kernels.
        *((name, "i8") for name in ("sides", "levels", "per_level", "states_at", "issued_at")),
        *((f"{part}_size", "i8") for part in ("params", "state", "memory", "issued")),  # In floats.
    ]
)
_ISSUED_BIAS = float_struct("bias")
_LAYOUT_SIZE, _BIAS_SIZE, _ISSUED_BIAS_SIZE = map(float_count, (_LAYOUT, BIAS, _ISSUED_BIAS))


def from_scores(rule: ScoreRule, params: Array, states: Array, sides: str) -> IntervalRule:
    """`params` has a struct for each level, and `states` a row of one for each side."""
    single = sides in ("lower", "upper")
    retreats = [("retreats", "f8", params.shape)] if single else []
    shared = new_struct(extended(NO_FIELDS if sides == "symmetric" else BIAS, *retreats))
    if single:
        shared["retreats"] = [_retreat.first(alpha) for alpha in params["alpha"].tolist()]
    state = extended(shared.dtype, ("levels", states.dtype, states.shape))
    noted = extended(_ISSUED_BIAS, *retreats)

    def make_params() -> Array:
        made = new_struct(
            extended(_LAYOUT, ("params", params.dtype, params.shape)),
            sides=SIDES.index(sides),
            levels=len(params),
            per_level=states.shape[1],
            params_size=float_count(rule.params),
            states_at=float_count(shared.dtype),
            issued_at=float_count(noted),
            state_size=float_count(rule.state),
            memory_size=float_count(states.dtype) - float_count(rule.state),
            issued_size=float_count(rule.issued),
            params=params,
        )
        made["radius"], made["update"] = rule.addresses()
        return made

    initial = np.frombuffer(shared.tobytes() + states.tobytes(), state)
    issued = extended(noted, ("levels", rule.issued, states.shape))
    inherited = tuple(name for name in rule.inherited if name in (states.dtype.names or ()))
    return IntervalRule(
        _predict,
        _update,
        make_params,
        initial,
        issued,
        per_level=("levels", "retreats"),
        inherited=inherited,
    )


def _predict(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, bounds: Array
) -> None:
    layout = struct_at(params, 0, _LAYOUT)
    bias = 0.0 if layout.sides == SYMMETRIC else struct_at(state, 0, BIAS).bias
    struct_at(issued, 0, _ISSUED_BIAS).bias = bias
    for level in range(layout.levels):
        below = above = _issue_radius(params, state, issued, level, 0, forecast.step)
        bounds[level].radius, retreat = below, 0.0
        if layout.sides == ASYMMETRIC:
            above = _issue_radius(params, state, issued, level, 1, forecast.step)
            bounds[level].radius = (below + above) / 2
        elif layout.sides != SYMMETRIC:
            retreat = max(0.0, state[_BIAS_SIZE + level]) * struct_at(state, 0, BIAS).spread
            issued[_ISSUED_BIAS_SIZE + level] = retreat
            bounds[level].radius -= retreat
        bounds[level].lower = forecast.anchor + (bias + retreat - max(0.0, below)) * forecast.unit
        bounds[level].upper = forecast.anchor + (bias - retreat + max(0.0, above)) * forecast.unit


def _update(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, y: float, lag: float
) -> None:
    layout = struct_at(params, 0, _LAYOUT)
    error = error_in_units(forecast, y)
    deviation = error - struct_at(issued, 0, _ISSUED_BIAS).bias
    for level in range(layout.levels):
        for side in range(layout.per_level):
            if layout.sides == SYMMETRIC:
                score = abs(deviation)
            elif layout.sides == ASYMMETRIC:
                score = max(0.0, deviation if side else -deviation)
            else:
                outward = deviation if layout.sides == UPPER_ONLY else -deviation
                score = max(0.0, outward + issued[_ISSUED_BIAS_SIZE + level])
                _move_retreat(params, state, issued, level, score, lag)
            _learn_score(params, state, issued, level, side, score, lag)
    if layout.sides != SYMMETRIC:
        follow_bias(struct_at(state, 0, BIAS), error, averaging_rate(forecast.learned + lag + 1))


@inlined
def _issue_radius(
    params: Floats, state: Floats, issued: Floats, level: int, side: int, step: float
) -> float:
    layout = struct_at(params, 0, _LAYOUT)
    params_at, state_at, issued_at = _places(layout, level, side)
    own_params, own_state = struct_at(params, params_at, PARAMS), struct_at(state, state_at, STATE)
    memory = array_at(state, state_at + layout.state_size, layout.memory_size, np.float64)
    noted = struct_at(issued, issued_at, ISSUED)
    noted.step = step
    noted.radius = call(np.float64, layout.radius, own_params, own_state, memory, noted)
    return noted.radius


@inlined
def _learn_score(
    params: Floats, state: Floats, issued: Floats, level: int, side: int, score: float, lag: float
) -> None:
    layout = struct_at(params, 0, _LAYOUT)
    params_at, state_at, issued_at = _places(layout, level, side)
    own_params, own_state = struct_at(params, params_at, PARAMS), struct_at(state, state_at, STATE)
    memory = array_at(state, state_at + layout.state_size, layout.memory_size, np.float64)
    noted = struct_at(issued, issued_at, ISSUED)
    own_state.learned += 1
    call(None, layout.update, own_params, own_state, memory, noted, score, lag)


@inlined
def _move_retreat(
    params: Floats, state: Floats, issued: Floats, level: int, score: float, lag: float
) -> None:
    params_at, _, issued_at = _places(struct_at(params, 0, _LAYOUT), level, 0)
    alpha, spread = struct_at(params, params_at, PARAMS).alpha, struct_at(state, 0, BIAS).spread
    radius, retreated = (
        struct_at(issued, issued_at, ISSUED).radius,
        issued[_ISSUED_BIAS_SIZE + level],
    )
    missed = _retreat.counts_as_miss(score, radius, retreated > 0, spread)
    if spread > 0:
        state[_BIAS_SIZE + level] = _retreat.moved(state[_BIAS_SIZE + level], alpha, missed, lag)


@inlined
def _places(layout: Struct, level: int, side: int) -> tuple[int, int, int]:
    """Where the params, the state and the issued radius of one copy begin."""
    copy = level * layout.per_level + side
    return (
        _LAYOUT_SIZE + level * layout.params_size,
        layout.states_at + copy * (layout.state_size + layout.memory_size),
        layout.issued_at + copy * layout.issued_size,
    )
