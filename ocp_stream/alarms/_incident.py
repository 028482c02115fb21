"""A series has gone wrong. One fault is one incident, named by its likeliest cause."""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, inlined
from ocp_stream._structs import float_struct, new_struct
from ocp_stream.alarms import _evidence, _usual
from ocp_stream.alarms._alarm import Alarm, Description, Episode
from ocp_stream.alarms._episode import (
    EPISODE,
    GRAVER,
    OVERTAKEN,
    RAISED,
    UNCHANGED,
    extend,
    strictness,
    switch,
)
from ocp_stream.alarms._usual import GLITCH

_CAUSES = ("error_growth", "bias", "jump", "stuck", "frozen")
_GROWTH, _BIAS, _JUMP, _STUCK, _FROZEN = range(len(_CAUSES))

_STATE = np.dtype(
    [
        *EPISODE,
        ("seen", "u1"),
        ("calm", "u1"),
        ("size_sum", "f8"),  # This and the next are of the episode's errors.
        ("signed_sum", "f8"),
        ("age", "f4"),  # The weight of the errors that it has learned from.
        ("zeros", "f4"),  # Their share of the outcomes.
        ("scale", _usual.SCALE),
        ("outcomes", _usual.REPEATS),
        ("forecasts", _usual.REPEATS),
        ("growth", _evidence.GROWTH),
        ("bias", _evidence.BIAS),
        ("peak", "f4"),  # The largest ratio of late.
    ]
)

_FIRST_ERRORS, _FIRST_OUTCOMES, _MEMORY = 6, 20, 1024.0
_CALM_SCORE, _CALM_OUTCOMES = 0.5, 16
_BIAS_AT_REST, _REPEATS_AT_REST = 2, 0.15  # With less evidence, no episode has begun.
_CAUTION, _MOST_RATIO, _ONE_SIDED = 16.0, 1e7, 0.75
#: Of what one series adds to the fleet's sums.
_MOST_SIZE, _MOST_LEAN = 4.0, 2.0
_REPEATS_SEVERITY = 3.0
_BLIND = 0.05  # Of the usual error.


def _observe(state: Struct, params: Struct, outcome: Struct) -> int:
    error, level = outcome.y - outcome.y_pred, _usual.level_of(outcome.y, outcome.y_pred)
    if state.seen == 0:
        _usual.start_level(state.scale, level)
    expected = _usual.expected_error(state.scale, level)
    ratio = min(abs(error) / expected, _MOST_RATIO) if expected else 0.0
    outcomes, is_tested = state.outcomes, state.age >= _FIRST_ERRORS
    sparsity = _usual.sparsity(outcomes, state.zeros)
    jump_limit = _evidence.jump_limit(state.peak, outcomes.moves, sparsity)
    jump = ratio / (jump_limit * params.strictness) if is_tested else 0.0
    if state.open and _is_another_fault(state, jump, ratio, params.strictness):
        state.open, outcome.value = False, math.inf
        return OVERTAKEN

    has_moved = _follow(state, outcome)
    repeating = max(_usual.run_score(outcomes), _usual.run_score(state.forecasts))
    repeating /= params.strictness
    lean, growth, bias = math.copysign(min(ratio, GLITCH), error), 0.0, 0.0
    recent = state.bias.recent
    at_rest = state.growth.total == 0 and max(state.bias.above, state.bias.below) < _BIAS_AT_REST
    if is_tested:
        # Outcomes that were awaited together have much the same error.
        age, slack, strictness = state.age / (1 + outcome.lag), outcome.slack, params.strictness
        growth = _evidence.growth_score(state.growth, abs(lean) - slack, sparsity, strictness)
        bias = _evidence.bias_score(state.bias, lean, slack, age, sparsity, strictness)
    _extend(
        state, (at_rest and repeating < _REPEATS_AT_REST) or jump >= 1, outcome.time, error, ratio
    )

    score = max(growth, bias, jump, repeating)
    state.calm = min(state.calm + 1, _CALM_OUTCOMES) if score <= _CALM_SCORE else 0
    is_watched = state.seen >= _FIRST_OUTCOMES or (is_tested and outcome.shared >= _FIRST_OUTCOMES)
    change = switch(state, is_watched and score >= 1, state.calm == _CALM_OUTCOMES)
    if change == RAISED:
        state.cause = _likeliest_cause(state, growth, jump, repeating)
        _note_figures(state, outcome)
    elif change != UNCHANGED:
        outcome.value = math.nan
        _evidence.end_burst(state.growth)
    if is_tested:
        outcome.size, outcome.lean = min(ratio, _MOST_SIZE), min(max(lean, -_MOST_LEAN), _MOST_LEAN)
        outcome.score, outcome.in_trouble = ratio, state.open

    if not expected:
        state.scale.error = abs(error)
        _usual.start_level(state.scale, level)
    elif is_tested and has_moved and _began_wild(state, ratio):
        _start_afresh(state)
    elif _is_glitch(state, ratio, level):
        state.bias.recent = recent
        state.peak = _evidence.peak_after_glitch(state.peak, ratio)
    elif not (state.open and repeating >= 1):  # A broken feed says nothing about usual errors.
        # A fault that is still being tested for must not become the usual.
        is_cautious = not state.open and state.age >= _FIRST_OUTCOMES
        weight = 1 / (1 + _CAUTION * max(growth, bias) ** 2) if is_cautious else 1.0
        state.age = min(state.age + weight, _MEMORY)
        rate, most = weight / state.age, GLITCH * expected if is_tested else math.inf
        _usual.learn_scale(state.scale, abs(error), most, level, weight / (state.age + 1))
        _evidence.learn_growth(state.growth, abs(lean), rate, has_moved)
        _evidence.learn_bias(state.bias, lean, rate)
        state.peak = _evidence.next_peak(state.peak, ratio, jump_limit, has_moved)
    return change


@inlined
def _is_glitch(state: Struct, ratio: float, level: float) -> bool:
    """An error unlike any so far is judged, but only those like it that follow are learned."""
    if ratio == 0:  # One marker may stand for both values.
        return _usual.is_wild_level(state.scale, level)
    return ratio > GLITCH and _evidence.is_beyond_peak(state.peak, ratio, state.zeros)


@inlined
def _began_wild(state: Struct, ratio: float) -> bool:
    """Whether the usual error is little but one of the first, which are learned uncut."""
    mean = state.growth.mean
    # Errors that die away, as in a lull, are far below even their mean, and have had no peak.
    is_dying = ratio <= _BLIND * mean and state.peak < GLITCH
    return max(ratio, mean) < _BLIND and not (is_dying or state.open)


@inlined
def _start_afresh(state: Struct) -> None:
    growth, bias = state.growth, state.bias
    state.scale.error = state.age = state.peak = 0
    growth.mean = growth.total = growth.burst = growth.past_burst = 0
    bias.mean = bias.above = bias.below = bias.recent = bias.wander = 0


@inlined
def _is_another_fault(state: Struct, jump: float, ratio: float, strictness: float) -> bool:
    """A far larger error, or a run of repeats that began well into the incident."""
    if jump >= 1 and math.log2(ratio) >= state.severity / 10 + GRAVER:
        return True
    for repeats in (state.outcomes, state.forecasts):
        is_later = state.cause < _STUCK and state.events > repeats.run + _CALM_OUTCOMES
        if is_later and _usual.run_score(repeats) >= strictness:
            return True
    return False


@inlined
def _follow(state: Struct, outcome: Struct) -> bool:
    """Whether the outcome has moved.

    A forecast may well stand still while the outcome does, or along the horizons of one origin.
    """
    outcomes, is_first = state.outcomes, state.seen == 0
    state.seen = min(state.seen + 1, _FIRST_OUTCOMES)
    has_moved = _usual.follow(outcomes, outcome.y, is_first, True)
    _usual.follow(state.forecasts, outcome.y_pred, is_first, has_moved & (outcome.slack == 0))
    if not state.open:
        state.zeros += ((outcome.y == 0) - state.zeros) / max(state.age, state.seen)
    return has_moved


@inlined
def _extend(state: Struct, starts: bool, time: float, error: float, ratio: float) -> None:
    extend(state, starts, time, ratio)
    if state.events == 1:
        state.size_sum = state.signed_sum = 0.0
    state.size_sum += abs(error)
    state.signed_sum += error


@inlined
def _likeliest_cause(state: Struct, growth: float, jump: float, repeating: float) -> int:
    """A stuck outcome or a bias makes errors grow too, and that is often what rings first."""
    if jump >= 1:
        return _JUMP
    if _usual.is_long(state.outcomes):
        return _STUCK
    if _usual.is_long(state.forecasts):
        return _FROZEN
    if repeating >= 1:
        return _STUCK if state.outcomes.run else _FROZEN
    is_one_sided = abs(state.signed_sum) >= _ONE_SIDED * state.size_sum
    was_one_sided = abs(state.bias.mean) >= _ONE_SIDED * state.growth.mean
    return _BIAS if (is_one_sided and not was_one_sided) or growth < _CALM_SCORE else _GROWTH


@inlined
def _note_figures(state: Struct, outcome: Struct) -> None:
    ratio = state.total / state.events
    severity = math.log2(max(ratio, 1.0))
    outcome.value = (state.size_sum if state.cause == _GROWTH else state.signed_sum) / state.events
    is_uncut = 0 < state.total < _MOST_RATIO
    outcome.usual = state.size_sum / state.total if is_uncut else state.scale.error
    if state.cause == _STUCK or state.cause == _FROZEN:
        repeats = state.outcomes if state.cause == _STUCK else state.forecasts
        outcome.value = outcome.y if state.cause == _STUCK else outcome.y_pred
        outcome.usual, severity = repeats.longest + 1, max(severity, _REPEATS_SEVERITY)
        state.events = repeats.run + 1
        state.total = ratio * state.events
    state.severity = round(10 * severity)


def _describe(episode: Episode, alpha: float) -> Description:
    kind, raised, events, ratio, severity, value, usual = episode
    if not raised:
        message = f"It is back to normal, or this has become usual, after {events:,} outcomes."
        if value == math.inf:
            message = "Another fault has come, which is told as a new incident."
        return Description(ratio, 1.0, message, severity)
    if kind in ("stuck", "frozen"):
        subject = "outcome" if kind == "stuck" else "forecast"
        meanwhile = "" if kind == "stuck" else " while the outcome moved"
        before = "it had not repeated" if usual < 1.5 else f"its longest run was {usual:,.0f}"
        run = f"The {subject} has been {value:,.10g} for {events:,} steps{meanwhile}"
        return Description(events, round(usual), f"{run}; lately {before}.", severity)
    size, side = _rounded(abs(value)), "above" if value > 0 else "below"
    seen = {
        "error_growth": f"The last {events:,} errors averaged {size}",
        "bias": f"The last {events:,} outcomes were on average {size} {side} their forecasts",
        "jump": f"The outcome was {size} {side} its forecast",
    }[kind]
    return Description(
        ratio, 1.0, f"{seen}, where an error of {_rounded(usual)} is usual.", severity
    )


def _rounded(value: float) -> str:
    return f"{float(f'{value:.3g}'):,.15g}"


def _configure(alpha: float, false_alarm_every: float) -> Array:
    return new_struct(float_struct("strictness"), strictness=strictness(false_alarm_every))


ALARM = Alarm("incident", _STATE, _configure, _observe, _describe, _CAUSES, once_a_series=True)
