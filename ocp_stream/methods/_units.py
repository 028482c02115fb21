"""The unit in which a rule sees an error, where forecasts may bring their own bounds.

A plain series has the unit 1, and one whose forecasts all have bounds has their half-width. What a
rule has learned holds in only one unit, so the other cases are fitted to the one that came first:

- A forecast without bounds gets the series' usual unit.
- Bounds that begin midway are scaled so that their usual width is the unit so far.
- Bounds far narrower than usual are believed only as far as their errors bear them out.

Conformalised quantile regression would add a margin to the bounds. Here their width is multiplied,
because the methods need a score that is never negative.
"""

import math

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._jit import Struct, inlined

SERIES = np.dtype(
    [
        ("learned", "f8"),
        ("half_width", "f8"),  # The usual unit; 0 until an outcome had bounds with a width.
        ("width_per_unit", "f8"),  # Of bounds that began midway; otherwise 0, which stands for 1.
        # The mean error under ordinary bounds, in half-widths. While there is no usual unit, it
        # counts the exact forecasts with bounds of no width, which fit any unit.
        ("error", "f4"),
        ("shortfall", "u2"),  # The errors under narrow bounds, in thousandths of that mean.
        ("ordinary", "u1"),  # How many outcomes each of the two means is over.
        ("narrow", "u1"),
    ]
)

_MEMORY, _NARROW_MEMORY = 128, 32  # In outcomes.
# Shares of the usual unit. The least one lets bounds of no width still be widened.
_NARROW, _LEAST = 0.3, 0.05
# Bounds of next to no width get the usual unit until this many narrow ones have been judged.
_NEXT_TO_NONE, _TRIAL = 0.02, 4
_MISLEADING_SHORTFALL, _MOST_SHORTFALL, _CHANCE = 2.0, 60.0, 3.0
# Honest 95% bounds have a mean error of 0.4. After far larger ones, a leap in width is a new start.
_HONEST_ERROR, _FAR_TOO_LARGE_ERROR, _LEAP = 0.4, 3.0, 10.0
_GLITCH, _MOST_ERROR = 10.0, 1e30
# Bounds count as at most the first so many usual ones. The second shows up a wild first record.
_WIDTH_GLITCH, _WILD = 30.0, 200.0


@inlined
def averaging_rate(learned: float) -> float:
    """A plain mean while there are few outcomes, and then a moving one."""
    return max(1 / _MEMORY, 1 / learned)


@inlined
def half_width_of(forecast: Struct) -> float:
    """Of the model's own bounds, and 0 without them."""
    return forecast["has_bounds"] * forecast["unit"] / (forecast["stretch"] or 1.0)


@inlined
def error_in_units(forecast: Struct, y: float) -> float:
    return min(max((y - forecast.anchor) / forecast.unit, -2 * LARGEST), 2 * LARGEST)


@inlined
def without_rounding(forecast: Struct, y: float) -> float:
    """The outcome, or the middle of the model's bounds if only rounding sets the two apart."""
    rounding = 1e-15 * (abs(forecast.anchor) + half_width_of(forecast))
    return forecast.anchor if forecast.has_bounds and abs(y - forecast.anchor) <= rounding else y


@inlined
def outcome_at(forecast: Struct, error: float) -> float:
    """The inverse of `error_in_units`."""
    return forecast.anchor + min(max(error * forecast.unit, -4 * LARGEST), 4 * LARGEST)


@inlined
def set_unit(series: Struct, forecast: Struct, half_width: float) -> None:
    unit = _unit_for(series, half_width) if forecast.has_bounds else series.half_width
    forecast.unit = unit or 1.0
    forecast.stretch = forecast.unit / half_width if half_width else math.inf


@inlined
def was_misled(series: Struct, forecast: Struct) -> bool:
    """Whether a forecast went out with narrow bounds that would no longer be believed."""
    return (
        _narrow_misleads(series)
        and _is_narrow(series, forecast.unit)
        and 2 * forecast.unit < _unit_for(series, half_width_of(forecast))
    )


@inlined
def usual_error(series: Struct, forecast: Struct) -> float:
    """How large an error would be ordinary, were the forecast's unit right."""
    return forecast.unit * (series.width_per_unit or 1.0) * max(series.error, _HONEST_ERROR)


@inlined
def learn_unit(series: Struct, forecast: Struct, y: float) -> None:
    """Learn from a forecast that had bounds, before its outcome is counted in `learned`."""
    half_width, error = half_width_of(forecast), abs(y - forecast.anchor)
    if half_width == 0 and series.half_width == 0:
        series.error += error == 0
        return
    if _bounds_begin(series, half_width):
        series.half_width = series.half_width or 1.0
        series.width_per_unit = _in_usual_units(series, half_width)
        series.error = series.ordinary = series.narrow = series.shortfall = 0
    elif series.half_width == 0:
        series.half_width, series.error = forecast.unit, 0
    elif _first_was_wild(series, half_width, error):
        if series.width_per_unit:
            series.width_per_unit = _in_usual_units(series, half_width)
        else:
            series.half_width = half_width
        series.ordinary = 0
        set_unit(series, forecast, half_width)
    unit = _own_unit(series, half_width)
    if _is_narrow(series, unit):
        _learn_narrow(series, error / unit / (series.width_per_unit or 1.0))
    else:
        series.width_per_unit = _width_per_unit(series, half_width)
        _learn_ordinary(series, error / half_width if error else 0.0)
    if not _is_settling(series):
        rate = averaging_rate(series.learned + 1)
        unit = min(forecast.unit, _WIDTH_GLITCH * series.half_width)
        series.half_width += (unit - series.half_width) * rate


@inlined
def _first_was_wild(series: Struct, half_width: float, error: float) -> bool:
    """Whether the only bounds so far dwarf both these bounds and their error."""
    is_second = series.ordinary == 1 and not series.narrow and half_width > 0
    return is_second and _WILD * max(half_width, error) < _usual_width(series)


@inlined
def _unit_for(series: Struct, half_width: float) -> float:
    on_trial = series.narrow < _TRIAL and half_width < _NEXT_TO_NONE * _usual_width(series)
    if on_trial or _bounds_begin(series, half_width):
        return series.half_width
    unit = _own_unit(series, half_width)
    if _narrow_misleads(series) and _is_narrow(series, unit):
        # Too large a unit costs this interval a little, and too small a one costs all the others.
        return min(2 * unit * _shortfall(series), series.half_width)
    return unit


@inlined
def _shortfall(series: Struct) -> float:
    return series.shortfall / 1000 or 1.0


@inlined
def _narrow_misleads(series: Struct) -> bool:
    """The fewer outcomes there are to go by, the larger the shortfall must be."""
    return (_shortfall(series) - _MISLEADING_SHORTFALL) * series.narrow > _CHANCE


@inlined
def _bounds_begin(series: Struct, half_width: float) -> bool:
    """Whether the rule has learned errors in a unit that says nothing about these bounds."""
    if series.half_width == 0:
        return series.learned > series.error
    return series.error > _FAR_TOO_LARGE_ERROR and half_width > _LEAP * _usual_width(series)


@inlined
def _usual_width(series: Struct) -> float:
    return series.half_width * (series.width_per_unit or 1.0)


@inlined
def _is_settling(series: Struct) -> bool:
    return series.width_per_unit > 0 and series.ordinary < _MEMORY


@inlined
def _width_per_unit(series: Struct, half_width: float) -> float:
    """It is fixed by the mean of the first widths, which here takes in the one at hand."""
    if not _is_settling(series):
        return series.width_per_unit
    width = min(_in_usual_units(series, half_width), _WIDTH_GLITCH * series.width_per_unit)
    return series.width_per_unit + (width - series.width_per_unit) / (series.ordinary + 1)


@inlined
def _in_usual_units(series: Struct, half_width: float) -> float:
    return min(half_width / series.half_width, LARGEST)


@inlined
def _own_unit(series: Struct, half_width: float) -> float:
    unit = half_width / (_width_per_unit(series, half_width) or 1.0)
    return min(max(unit, _LEAST * series.half_width), LARGEST)


@inlined
def _is_narrow(series: Struct, unit: float) -> bool:
    return unit < _NARROW * series.half_width


@inlined
def _learn_ordinary(series: Struct, error: float) -> None:
    if series.ordinary == 1 and series.error > _WILD * max(error, _HONEST_ERROR):
        series.error = error  # The first was wild.
    if series.ordinary:
        error = min(error, _GLITCH * max(series.error, _HONEST_ERROR))
    series.ordinary = min(series.ordinary + 1, _MEMORY)
    series.error += (min(error, _MOST_ERROR) - series.error) / series.ordinary


@inlined
def _learn_narrow(series: Struct, error: float) -> None:
    # The mean of a few errors can be small by chance, so it is not trusted to be.
    usual = series.error + 2 * max(series.error, _HONEST_ERROR) / (series.ordinary + 1)
    series.narrow = min(series.narrow + 1, _NARROW_MEMORY)
    shortfall = _shortfall(series)
    change = min(error / usual, _MOST_SHORTFALL) - shortfall
    series.shortfall = math.ceil(1000 * (shortfall + change / (series.narrow + 1)))
