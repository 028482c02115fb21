"""The interval rule of PretrainedUP. Its arrays are laid out like this:

params  _LAYOUT | TARGET of each level
state   SUMMARY | memory | CORRECTION of each level, or with asymmetric sides of each side
issued  _NOTED | _ISSUED_BOUNDS of each level
"""

import math
from collections.abc import Sequence

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import Array, Floats, Struct, inlined
from ocp_stream._names import SIDES
from ocp_stream._structs import extended, float_count, float_struct, new_struct
from ocp_stream.methods import _bettor
from ocp_stream.methods._interface import (
    ASYMMETRIC,
    AUTO,
    KNOTS,
    LOWER_ONLY,
    SYMMETRIC,
    UPPER_ONLY,
    IntervalRule,
    Sharing,
)
from ocp_stream.methods._pretrained import (
    horizons,
    levels,
    network,
    regression,
    shared,
    summary,
    wild,
)
from ocp_stream.methods._pretrained.errors import smallest_of
from ocp_stream.methods._pretrained.levels import CORRECTION, TARGET, Scales
from ocp_stream.methods._pretrained.shared import SHARED
from ocp_stream.methods._pretrained.summary import NOTED, NOTED_AMONG, SETUP, SUMMARY
from ocp_stream.methods._season_length import SeasonLength
from ocp_stream.methods._units import error_in_units, outcome_at, without_rounding

_LAYOUT = extended(
    SETUP,
    *((name, "i8") for name in ("version", "weights", "second_weights")),
    *((name, "i8") for name in ("sides", "levels", "per_level")),
)
_NOTED = extended(NOTED, ("cap", "f8"))
_ISSUED_BOUNDS = float_struct("lower", "upper")
_LAYOUT_SIZE, _SUMMARY_SIZE, _NOTED_SIZE = map(float_count, (_LAYOUT, SUMMARY, _NOTED))
_RARE, _MOSTLY, _PATIENCE = 0.05, 0.5, 32
_SPARSE, _SPARE = 0.7, 0.1


def pretrained_rule(
    alphas: Sequence[float], sides: str, season: SeasonLength, version: int
) -> IntervalRule:
    setup, empty = summary.new_summary(season.period, timed=season.step_seconds > 0)
    count, per_level = len(alphas), 2 if sides == "asymmetric" else 1
    state = new_struct(extended(empty.dtype, ("levels", CORRECTION, (count, per_level))))
    state["summary"], state["levels"]["growth"] = empty["summary"], 1
    state["levels"]["log_stretch"] = levels.FIRST_LOG_STRETCH

    def make_params() -> Array:
        tails = 1 if sides in ("lower", "upper") else 2
        return new_struct(
            extended(_LAYOUT, ("targets", TARGET, (count,))),
            **{name: setup[name] for name in SETUP.names or ()},
            version=version,
            weights=network.load_weights(1).ctypes.data,
            second_weights=network.load_weights(version).ctypes.data,
            sides=SIDES.index(sides),
            levels=count,
            per_level=per_level,
            targets=[(alpha / per_level, levels.gap_shares(alpha / tails)) for alpha in alphas],
        )

    issued = extended(_NOTED, ("levels", _ISSUED_BOUNDS, (count,)))
    return IntervalRule(
        _predict,
        _update,
        make_params,
        state,
        issued,
        last_forecast=_last_forecast,
        distribution=_distribution,
        inherited=("log_stretch",),
        sharing=_SHARING if version > 1 else None,
    )


def has_forecasts(state: Array) -> bool:
    return bool(state["summary"]["values"]["count"][0])


def _last_forecast(state: Array) -> float:
    return float(state["summary"]["values"]["last_forecast"][0])


@inlined
def _parts(params: Floats, state: Floats, issued: Floats) -> tuple[Floats, Array, Array, Array]:
    """The memory, and then the targets, corrections and issued bounds of the levels."""
    layout = struct_at(params, 0, _LAYOUT)
    size = layout.profile + layout.history
    return (
        array_at(state, _SUMMARY_SIZE, size, np.float64),
        array_at(params, _LAYOUT_SIZE, layout.levels, TARGET),
        array_at(state, _SUMMARY_SIZE + size, layout.levels * layout.per_level, CORRECTION),
        array_at(issued, _NOTED_SIZE, layout.levels, _ISSUED_BOUNDS),
    )


def _predict(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, bounds: Array
) -> None:
    scales = ask_network(params, state, forecast, issued, network.new_outputs())
    _write_bounds(params, state, forecast, issued, scales, False, bounds)


def _predict_among(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, bounds: Array, others: Floats
) -> None:
    scales = _ask_both(params, state, forecast, issued, others, horizons.new_outputs())
    series = struct_at(others, 0, SHARED)
    _write_bounds(params, state, forecast, issued, scales, series.nearest < series.furthest, bounds)


def _distribution(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, guess: Struct
) -> None:
    scales = ask_network(params, state, forecast, issued, network.new_outputs())
    _write_distribution(state, forecast, issued, scales, guess)


def _distribution_among(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, guess: Struct, others: Floats
) -> None:
    scales = _ask_both(params, state, forecast, issued, others, horizons.new_outputs())
    _write_distribution(state, forecast, issued, scales, guess)


_SHARING = Sharing(SHARED, shared.learn, _predict_among, _distribution_among)


@inlined
def _write_bounds(
    params: Floats,
    state: Floats,
    forecast: Struct,
    issued: Floats,
    scales: Scales,
    has_others: bool,
    bounds: Array,
) -> None:
    layout, known = struct_at(params, 0, _LAYOUT), struct_at(state, 0, SUMMARY)
    noted, past, sides = struct_at(issued, 0, _NOTED), known.errors, layout.sides
    _, targets, corrections, kept = _parts(params, state, issued)
    has_hint = scales.unit or past.age or has_others or forecast.has_bounds
    is_blind = not has_hint and layout.version > 1
    alone = math.isnan(forecast.y_pred)
    # Sparse demand rarely misses above, and must not spend its misses on runs of zeros instead.
    usual_low = known.values.low if known.values.share_at_low > _MOSTLY else math.inf
    for level in range(layout.levels):
        target, first = targets[level], level * layout.per_level
        holds_below = holds_above = True
        if sides in (AUTO, SYMMETRIC):
            symmetric = sides == SYMMETRIC or alone
            down, up = levels.both_reaches(target, corrections[first], scales, symmetric)
        else:
            if past.top > 0:
                # Held back at the forecast, a side that few errors lie on could not miss its share.
                holds_below = (1 - past.sign) / 2 >= 2 * target.alpha + _RARE
                holds_above = (1 + past.sign) / 2 >= 2 * target.alpha + _RARE
            last = first + layout.per_level - 1
            down = levels.one_reach(target, corrections[first], scales, -1.0, not holds_below)
            up = levels.one_reach(target, corrections[last], scales, 1.0, not holds_above)
        lower, upper = outcome_at(forecast, -down), outcome_at(forecast, up)
        if holds_below and forecast.y_pred < lower:
            lower = forecast.y_pred
        if holds_above and forecast.y_pred > upper:
            upper = forecast.y_pred
        if sides == ASYMMETRIC and lower > upper:
            lower, upper, down, up = upper, lower, -up, -down
        if lower > usual_low and sides != SYMMETRIC and not alone:
            lower, down = usual_low, (forecast.anchor - usual_low) / forecast.unit
        if lower < noted.floor:
            lower, down = noted.floor, forecast.anchor / forecast.unit
        upper = max(upper, noted.floor)
        if is_blind:  # Neither an outcome nor the forecast says anything of the errors' size.
            lower, upper, down, up = -math.inf, math.inf, math.inf, math.inf
        kept[level].lower = bounds[level].lower = -math.inf if sides == UPPER_ONLY else lower
        kept[level].upper = bounds[level].upper = math.inf if sides == LOWER_ONLY else upper
        radius = up if sides == UPPER_ONLY else down if sides == LOWER_ONLY else (down + up) / 2
        bounds[level].radius = radius


@inlined
def _write_distribution(
    state: Floats, forecast: Struct, issued: Floats, scales: Scales, guess: Struct
) -> None:
    """A network's gaps end at the knots, since it was trained at those probabilities."""
    known, noted = struct_at(state, 0, SUMMARY), struct_at(issued, 0, _NOTED)
    middle, down, up = len(network.ALPHAS), scales.centre, scales.centre
    guess.floor, guess.knots[middle] = noted.floor, outcome_at(forecast, down * scales.unit)
    for k in range(middle):
        down, up = down - scales.outputs[network.BELOW + k], up + scales.outputs[network.ABOVE + k]
        guess.knots[middle - 1 - k] = outcome_at(forecast, down * scales.unit)
        guess.knots[middle + 1 + k] = outcome_at(forecast, up * scales.unit)
    # The network's distribution is smooth, but the median of sparse demand is exactly 0.
    share_at_low = known.values.share_at_low
    for k in range(len(KNOTS)):
        if share_at_low > max(_SPARSE, KNOTS[k] + _SPARE):
            guess.knots[k] = min(guess.knots[k], known.values.low)


@inlined
def ask_network(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, outputs: Array
) -> Scales:
    layout, known = struct_at(params, 0, _LAYOUT), struct_at(state, 0, SUMMARY)
    noted, memory = struct_at(issued, 0, _NOTED), _parts(params, state, issued)[0]
    inputs, past = network.new_inputs(), known.errors
    ahead = summary.describe(layout, known, memory, forecast, noted, inputs, layout.version)
    network.evaluate(layout.weights, inputs, outputs)
    noted.padding, noted.cap = 0.0, 2 * past.top
    centre = regression.predict(noted.guesses, outputs)
    margin = levels.log_margin(ahead, past.age)
    unit = _plausible_unit(known, forecast, noted.unit, ahead)
    return Scales(outputs, margin, centre, unit, smallest_of(past), noted.cap)


@inlined
def _ask_both(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, others: Floats, outputs: Array
) -> Scales:
    """The second network has the last word. The bet stays that of the horizon alone."""
    alone = ask_network(params, state, forecast, issued, outputs)
    known, noted = struct_at(state, 0, SUMMARY), struct_at(issued, 0, NOTED_AMONG)
    series = struct_at(others, 0, SHARED)
    if not horizons.has_others(series):
        return alone
    inputs, guesses = horizons.new_inputs(), horizons.new_guesses()
    unit = horizons.describe(series, known, forecast, noted, alone, inputs, guesses)
    horizons.evaluate(struct_at(params, 0, _LAYOUT).second_weights, inputs, outputs)
    if series.means.had_negative:
        noted.floor = -math.inf
    centre, unit = horizons.centre_of(guesses, outputs), min(unit / forecast.unit, 100 * LARGEST)
    return Scales(outputs, horizons.LOG_MARGIN, centre, unit, alone.least_scale, alone.cap)


@inlined
def _plausible_unit(known: Struct, forecast: Struct, unit: float, ahead: float) -> float:
    if known.errors.top:
        # Large errors of tiny forecasts could otherwise be multiplied up for the next large one.
        return min(unit, ahead * max(known.errors.top, abs(forecast.anchor) / forecast.unit))
    # Before any error the unit is a guess, which exact forecasts other than 0 speak against.
    return unit / (1 + known.errors.exact_run / _PATIENCE) if known.values.size else unit


def _update(
    params: Floats, state: Floats, forecast: Struct, issued: Floats, y: float, lag: float
) -> None:
    layout, noted = struct_at(params, 0, _LAYOUT), struct_at(issued, 0, _NOTED)
    memory, targets, corrections, kept = _parts(params, state, issued)
    outcome, unit = y, 1.0  # State with the first weights goes on exactly as it began.
    if layout.version > 1:
        y, unit = without_rounding(forecast, y), forecast.unit
    known, size = struct_at(state, 0, SUMMARY), abs(error_in_units(forecast, y))
    # No stretch could have covered an outcome without a unit, or below the floor.
    has_stretch = noted.unit > 0 and y >= noted.floor
    # The bettor may skip what no bet could have covered only while that cannot recur for ever.
    has_bet = (has_stretch and 0 < noted.cap >= size) or wild.was_pardoned(known)
    is_tie = y == noted.floor or y == forecast.anchor
    for level in range(layout.levels):
        below, above = outcome < kept[level].lower, outcome > kept[level].upper
        for side in range(layout.per_level):
            missed = (above if side else below) if layout.per_level == 2 else below or above
            correction = corrections[level * layout.per_level + side]
            if has_bet:
                _bettor.settle(targets[level].alpha, correction, missed, lag)
            if has_stretch:
                levels.move_stretch(targets[level], correction, missed, is_tie, lag)
    is_doubted = False
    if wild.is_on_trial(known, size):
        is_doubted, is_due = wild.judge(known, forecast, noted, y, lag, unit)
        # The guarantee needs the largest error and the floor to stand while a bet is large.
        if is_due and not levels.has_large_bet(targets, corrections, layout.per_level):
            was_old = wild.pardon(layout, known, memory, forecast, noted, y)
            if was_old:
                levels.undo_narrowing(corrections)
    wild.learn(layout, known, memory, forecast, noted, y, lag, is_doubted)
