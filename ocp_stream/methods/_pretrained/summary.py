"""All that a series keeps of its past, and the inputs that the network gets from that.

Every input is free of units, and bounded. A forecast whose `y_pred` is NaN stands for a score
alone, of which only the size is known.
"""

import math
from typing import Any

import numpy as np

from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import Array, Floats, Struct, inlined
from ocp_stream._structs import new_struct
from ocp_stream.methods import _season
from ocp_stream.methods._pretrained import errors, history, regression, values
from ocp_stream.methods._pretrained.errors import FAST, LAST, MEDIUM, SLOW, TINY
from ocp_stream.methods._pretrained.inputs import NAMED, PLAIN_AT, SIGNED_AT, compress
from ocp_stream.methods._pretrained.vectors import clip, exp2, log2, put, toward
from ocp_stream.methods._units import error_in_units, half_width_of

_RECENT, _SEASONAL = 6, 2
#: What `wild.py` keeps of an error that is in doubt.
_TRIAL = np.dtype(
    [
        ("calm", "u2"),  # The mean size of the other errors; 0 while there is no trial.
        ("surprise", "u1"),  # Their usual surprise, as a share of that.
        ("wild", "u1"),  # How many errors are in doubt; 0 for one from before the trial.
        ("since", "u1"),  # The outcomes since the last of them, or since a pardon.
        ("history", "u1"),  # Whether there have been trials and pardons.
    ]
)
_SUMMARY = np.dtype(
    [
        ("next_step", "f8"),  # After the newest one that was learned.
        ("errors", errors.ERRORS),
        ("unseen_lag", "u1"),  # What the steps did not show of the last outcome's lag.
        ("padding", "u1", (6,)),
        ("recent_weights", "f4", (_RECENT,)),
        ("seasonal_weights", "f4", (_SEASONAL,)),
        # How far surprises went with the recent ones, and with the season.
        *((name, "f4") for name in ("clustering", "season_fit")),
        ("season", _season.SEASON),
        ("values", values.VALUES),
        ("history", history.HISTORY),
    ]
)
# The trial lies in the padding, which stays a field because stored state has it.
_PLACES: Any = _SUMMARY.fields
SUMMARY = np.dtype(_PLACES | {"trial": (_TRIAL, _PLACES["padding"][1])})
#: The memory that follows the summary is a season's profile and then the history, in floats.
SETUP = np.dtype([(name, "i8") for name in ("finds_season", "timed", "profile", "history")])
#: What is kept of a forecast until its outcome comes.
NOTED = np.dtype(
    [
        ("unit", "f8"),
        ("floor", "f8"),
        ("guesses", "f4", (4,)),  # Of the error: 1, each regression's, and the last outcome's.
        ("recent", "f4", (_RECENT,)),
        ("seasonal", "f4", (_SEASONAL,)),
        *((name, "f4") for name in ("steps", "surprise", "log_burst", "log_season", "log_size")),
        ("padding", "f4"),
    ]
)
#: A horizon that has others notes in the padding the series' last outcome, less the forecast.
_NOTED_PLACES: Any = NOTED.fields
NOTED_AMONG = np.dtype(_NOTED_PLACES | {"gap_at_origin": _NOTED_PLACES["padding"]})

_LAST_ERROR, BIAS, GAP = 0, 3, 4  # Their places among the recent regressors.
_FIRST_UNIT, _FIRST_UNIT_OF_BOUNDS = 0.1, 0.4  # Of the forecast, and of the model's half-width.
_NARROWEST, _WIDEST = 0.5, 10.0  # Of the model's bounds, in units: it was trained on no others.
_GROWN_UP, _FURTHEST, _LARGEST_REGRESSOR, _MOST_RATIO = 1024, 255.0, 8.0, 1e3
_HIGH_ERROR, _TRIAL_STEPS, _USEFUL_FIT, _HARDLY_BEGUN = 1.75, 1024, 0.02, 8


def new_summary(period: int, timed: bool) -> tuple[Array, Array]:
    """The setup, and the summary of a new series with its memory."""
    sizes = {"profile": _season.memory_for(period), "history": history.memory_for(period)}
    memory = ("memory", "f8", (sum(sizes.values()),))
    state = new_struct(np.dtype([("summary", SUMMARY), memory]))
    state["summary"]["season"]["period"] = period
    state["summary"]["values"]["power"] = values.FIRST_POWER
    return new_struct(SETUP, finds_season=not period, timed=timed, **sizes), state


@inlined
def _parts(setup: Struct, memory: Floats) -> tuple[Floats, Array]:
    profile = array_at(memory, 0, setup.profile, np.float64)
    return profile, array_at(memory, setup.profile, 8 * setup.history, np.uint8)


@inlined
def describe(
    setup: Struct,
    summary: Struct,
    memory: Floats,
    forecast: Struct,
    noted: Struct,
    inputs: Array,
    version: int,
) -> float:
    """Write the network's inputs for a forecast, and note what `learn` will need.

    Returns how many steps it is past the last known outcome.
    """
    past, seen, season = summary.errors, summary.values, summary.season
    profile, codes = _parts(setup, memory)
    alone, has_values = math.isnan(forecast.y_pred), seen.count > 0
    centre = seen.last_forecast if alone else forecast.anchor
    step = summary.next_step if alone and setup.timed else forecast.step
    noted.log_size = log_size = values.log_size(seen, centre)
    factor = values.error_factor(seen, log_size)
    noted.unit = past.unit * factor or _first_unit(seen, forecast, centre, version)
    is_positive = forecast.y_pred >= 0 and forecast.anchor >= 0 and not seen.had_negative
    noted.floor = 0.0 if is_positive else -math.inf
    noted.steps = 1.0 if setup.timed else min(max(step + 1 - summary.next_step, 1.0), 1e3)
    ahead, age = float(noted.steps) + summary.unseen_lag, min(past.age, _GROWN_UP)

    per_unit = 1 / max(noted.unit * forecast.unit, TINY)
    per_value = per_unit if has_values else 0.0
    gap = clip((seen.last_y - centre) * per_value, _MOST_RATIO)
    move = clip((centre - seen.last_forecast) * per_value, _MOST_RATIO)

    model_width = min(max(half_width_of(forecast) * per_unit, _NARROWEST), _WIDEST)

    last, fast, medium = past.signed[LAST], past.signed[FAST], past.signed[MEDIUM]
    put(noted.recent, 0, last, past.previous, fast, medium, gap, move)
    for k in range(_RECENT):
        noted.recent[k] = clip(noted.recent[k], _LARGEST_REGRESSOR)
    correlation, size_at_lag = history.recall(
        summary.history, codes, season.period, step, ahead, past.age, noted.seasonal
    )
    noted.surprise = past.surprises[MEDIUM]
    by_recent = regression.predict(summary.recent_weights, noted.recent)
    by_season = regression.predict(summary.seasonal_weights, noted.seasonal) * noted.surprise
    put(noted.guesses, 0, 1.0, by_recent, by_season, clip(gap, _LARGEST_REGRESSOR))
    usual = _season.usual_ratio(season, profile, step) if season.period else 1.0
    noted.log_season = clip(log2(usual), 2.0)
    noted.log_burst = clip(log2((past.surprises[FAST] + 1e-3) / (noted.surprise + 1e-3)), 3.0)

    named = struct_at(inputs, 0, NAMED)
    _describe_past(named, summary, age)
    named.steps_ahead, named.unscaled_size = ahead, past.plain / factor
    named.usual_in_season, named.size_a_season_ago = usual, size_at_lag
    named.first_seasonal = noted.seasonal[0] * correlation
    named.second_seasonal = noted.seasonal[1] * correlation
    named.season_correlation = correlation
    named.level, named.relative_level = abs(centre) * per_unit + 0.1, exp2(log_size)
    named.change_of_level = log_size - seen.recent_log_size
    named.gap_to_last_outcome, named.move_of_forecast = gap, move
    named.guess_by_recent, named.guess_by_season = by_recent, by_season
    named.above_low = (centre - seen.low) * per_value
    named.below_high = (seen.high - centre) * per_value
    named.model_width = model_width if forecast.has_bounds else 1.0
    named.has_bounds, named.has_forecasts = forecast.has_bounds, has_values or not alone
    named.is_positive = is_positive
    compress(inputs, SIGNED_AT, PLAIN_AT)
    return ahead


@inlined
def _describe_past(named: Struct, summary: Struct, age: int) -> None:
    """Write the inputs that are the same whatever the forecast."""
    past, seen, weights = summary.errors, summary.values, summary.recent_weights
    sizes, surprises, signed = past.sizes, past.surprises, past.signed
    named.age, named.youth, named.has_unit = age + 1, 1 / math.sqrt(age + 1), past.unit > 0
    named.exact_run, named.exact_share = past.exact_run + 1, past.exact_share
    named.peak, named.root_mean_square = past.peak, past.root_mean_square
    named.last_size, named.fast_size = sizes[LAST] + 0.02, sizes[FAST]
    named.medium_size, named.slow_size = sizes[MEDIUM], sizes[SLOW]
    named.last_surprise, named.fast_surprise = surprises[LAST] + 0.02, surprises[FAST]
    named.medium_surprise, named.typical = surprises[MEDIUM], past.typical
    named.last_error, named.previous_error = signed[LAST], past.previous
    named.fast_bias, named.medium_bias = signed[FAST], signed[MEDIUM]
    named.sign, named.skew = past.sign, past.skew
    named.clustering, named.season_fit = summary.clustering, summary.season_fit
    named.weight_of_last_error, named.weight_of_gap = weights[_LAST_ERROR], weights[GAP]
    named.variation_of_level, named.power = seen.log_size_square + 0.01, seen.power
    named.share_at_low = seen.share_at_low


@inlined
def _first_unit(seen: Struct, forecast: Struct, centre: float, version: int) -> float:
    """Until a forecast is wrong, only its size or its bounds' width says how wrong it could be."""
    # State with the first weights goes on as it began, when bounds of no width counted too.
    if half_width_of(forecast) or (forecast.has_bounds and version == 1):
        return _FIRST_UNIT_OF_BOUNDS
    return _FIRST_UNIT * (abs(centre) or seen.size) / forecast.unit


@inlined
def learn(
    setup: Struct,
    summary: Struct,
    memory: Floats,
    forecast: Struct,
    noted: Struct,
    y: float,
    lag: float,
) -> None:
    past, seen, alone = summary.errors, summary.values, math.isnan(forecast.y_pred)
    profile, codes = _parts(setup, memory)
    summary.next_step = max(summary.next_step, forecast.step + 1)
    summary.unseen_lag = min(max(lag + 1 - noted.steps, 0.0), _FURTHEST)
    factor = 1.0 if alone else values.error_factor(seen, values.log_size(seen, forecast.anchor))
    error, growth = errors.take(past, error_in_units(forecast, y), factor), 1.0
    if alone:
        seen.count = seen.size = seen.recent_log_size = seen.last_forecast = 0
    else:
        seen.had_negative |= y < 0 or forecast.y_pred < 0
        growth = values.learn(seen, forecast.anchor, y)
    if past.unit == 0:
        return
    # The guesses were in the unit of their time.
    old_unit = min(noted.unit / (past.unit * factor), _MOST_RATIO)
    then = 0.0 if alone else old_unit
    residual = error - noted.guesses[1] * then
    surprise = residual - noted.guesses[2] * then
    if noted.surprise > 0:
        usual = max(noted.surprise * old_unit, 1e-15)
        _learn_fits(summary, noted, abs(surprise) / usual)
        if not alone:
            # Errors that were awaited together are alike, and would teach one thing many times.
            share = 1 / math.sqrt(1 + lag)
            step = share * clip(residual / usual, 2.5) * noted.surprise
            regression.learn(summary.recent_weights, noted.recent, step, past.age)
            step = share * clip(surprise / usual, 2.5)
            regression.learn(summary.seasonal_weights, noted.seasonal, step, past.age)
    shrink = errors.learn(past, abs(error), 0.0 if alone else error, abs(surprise), growth, factor)
    per_surprise = shrink / past.surprises[MEDIUM]
    signed = 0.0 if alone else residual * per_surprise
    history.learn(summary.history, codes, summary.season.period, forecast.step, signed, past.age)
    _learn_season(setup, summary, profile, forecast.step, abs(surprise) * per_surprise)


@inlined
def forget(
    setup: Struct, summary: Struct, memory: Floats, step: float, count: int, is_spoilt: bool
) -> None:
    """Take the `count` errors up to this step out of the seasons, or all if they are spoilt."""
    profile, codes = _parts(setup, memory)
    season = summary.season
    for back in range(count):
        history.forget(codes, step - back)
        if season.period:
            _season.forget(season, profile, step - back)
    if is_spoilt:
        summary.clustering = summary.season_fit = summary.errors.skew = 0
        if summary.errors.age <= _HARDLY_BEGUN:
            for k in range(_RECENT):
                summary.recent_weights[k] = 0
        if season.period:
            _season.begin(season, profile, season.period, step)


@inlined
def _learn_fits(summary: Struct, noted: Struct, ratio: float) -> None:
    rate, surprise = errors.cautious_rate(summary.errors), log2(min(ratio, 8.0) + 0.3)
    summary.clustering = toward(summary.clustering, surprise * noted.log_burst, rate)
    summary.season_fit = toward(summary.season_fit, surprise * noted.log_season, rate)
    values.learn_power(summary.values, noted.log_size, ratio, rate)


@inlined
def _learn_season(
    setup: Struct, summary: Struct, profile: Floats, step: float, ratio: float
) -> None:
    past, season = summary.errors, summary.season
    if not season.period:
        # Short seasons stand out against the fast average, and long ones against the slow one.
        histories = (past.age - 1) // _season.HISTORY_BITS
        high = past.sizes[LAST] > _HIGH_ERROR * past.sizes[SLOW if histories % 2 else FAST]
        _season.search(season, profile, step, high, histories == 0)
        return
    _season.learn_ratio(season, profile, step, max(ratio, 1e-3))
    was_tried = step - season.mark >= max(float(_TRIAL_STEPS), 10.0 * season.period)
    is_due = setup.finds_season and past.age % _TRIAL_STEPS == 0
    if is_due and was_tried and summary.season_fit < _USEFUL_FIT:
        _season.begin(season, profile, 0, step)
