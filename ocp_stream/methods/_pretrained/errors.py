"""Moving averages of a series' errors, and the unit in which the network sees them."""

import math

import numpy as np

from ocp_stream._checks import LARGEST
from ocp_stream._jit import Struct, inlined
from ocp_stream.methods._pretrained.vectors import Number, clip, toward

_SIZE_RATES = (1.0, 1 / 4, 1 / 32, 1 / 512)
_SIGNED_RATES = (1.0, 1 / 4, 1 / 32)
_SURPRISE_RATES = (1.0, 1 / 4, 1 / 64)
LAST, FAST, MEDIUM, SLOW = range(4)

ERRORS = np.dtype(
    [
        ("unit", "f8"),  # 0 until an error was not.
        ("top", "f8"),  # The largest size so far.
        ("smallest", "f4"),  # Of the sizes that were not 0, as a share of the largest.
        # These are in units. A surprise is the size of what the regressions left unexplained.
        ("sizes", "f4", (len(_SIZE_RATES),)),
        ("signed", "f4", (len(_SIGNED_RATES),)),
        ("surprises", "f4", (len(_SURPRISE_RATES),)),
        ("previous", "f4"),  # The error before the last.
        ("plain", "f4"),  # The mean size, whatever the forecasts' sizes led one to expect.
        ("peak", "f4"),
        ("root_mean_square", "f4"),
        ("typical", "f4"),  # The mean size of those that are not 0.
        ("sign", "f4"),
        ("skew", "f4"),
        ("exact_share", "f4"),
        ("age", "u2"),
        ("nonzero", "u1"),
        ("exact_run", "u1"),
        ("cut_run", "u1"),
    ]
)

TINY = 1e-290
_LOWEST_UNIT = 1e-3  # Of the typical error.
_GLITCH, _LONGEST_GLITCH, _MOST_PLAIN = 32, 3, 1e6
# A step back by whole cycles of the season's searches and trials changes nothing at such an age.
_OLDEST, _STEP_BACK = 60_000, 3072
_MOST_NONZERO, _LONGEST_RUN = 128, 255


@inlined
def take(errors: Struct, error: float, factor: float) -> float:
    """Count an error, and return it in units, cut so that one glitch cannot poison the averages.

    `factor` is how many times the usual error its forecast led one to expect.
    """
    errors.age += 1 if errors.age < _OLDEST else 1 - _STEP_BACK
    errors.exact_share = toward(errors.exact_share, error == 0, max(1 / 32, 1 / errors.age))
    errors.exact_run = min(errors.exact_run + 1, _LONGEST_RUN) if error == 0 else 0
    if error == 0:
        return 0.0
    smallest = min(smallest_of(errors) or math.inf, abs(error))
    if not smallest_of(errors) <= abs(error) <= errors.top:
        errors.top = max(errors.top, abs(error))
        errors.smallest = max(smallest / errors.top, 1e-30)
    errors.unit = errors.unit or max(abs(error) / factor, TINY)
    most = _GLITCH * max(1.0, errors.typical, errors.sizes[LAST])
    is_cut = abs(error) > most * errors.unit * factor
    errors.cut_run = min(errors.cut_run + 1, _LONGEST_GLITCH + 1) if is_cut else 0
    if errors.cut_run > _LONGEST_GLITCH:  # The unit has fallen far behind, as after a long lull.
        errors.unit = abs(error) / (most * factor)
    # Rounded, it is the same number in whatever unit the series is measured.
    return float(np.float32(clip(error / (errors.unit * factor), most)))


@inlined
def smallest_of(errors: Struct) -> float:
    return errors.smallest * errors.top


@inlined
def cautious_rate(errors: Struct) -> float:
    """For an average that starts at 0, and should leave it only on evidence."""
    return max(1 / 128, 1 / (errors.age + 2))


@inlined
def learn(
    errors: Struct, size: float, signed: float, surprise: float, growth: float, factor: float
) -> float:
    """`growth` multiplies the unit. Returns the factor from the units so far to the new ones."""
    youth, cautious = 1 / errors.age, cautious_rate(errors)
    errors.previous = errors.signed[LAST]
    for k in range(len(_SIZE_RATES)):
        errors.sizes[k] = toward(errors.sizes[k], size, max(_SIZE_RATES[k], youth))
    for k in range(len(_SIGNED_RATES)):
        errors.signed[k] = toward(errors.signed[k], signed, max(_SIGNED_RATES[k], youth))
        errors.surprises[k] = toward(errors.surprises[k], surprise, max(_SURPRISE_RATES[k], youth))
    errors.plain = toward(errors.plain, size * factor, max(1 / 64, youth)) / growth
    errors.peak = max(toward(errors.peak, 0.0, 0.02), size)
    square = float(errors.root_mean_square) * errors.root_mean_square
    errors.root_mean_square = math.sqrt(toward(square, size * size, max(1 / 64, youth)))
    errors.sign = toward(errors.sign, (signed > 0) - (signed < 0), max(1 / 64, cautious))
    errors.skew = toward(errors.skew, clip(signed, 4.0) * min(size, 4.0) / 2, cautious)
    if errors.exact_run == 0:
        errors.nonzero = min(errors.nonzero + 1, _MOST_NONZERO)
        errors.typical = toward(errors.typical, size, 1 / errors.nonzero)
    return _move_unit(errors, growth)


@inlined
def _move_unit(errors: Struct, growth: float) -> float:
    blend = 0.8 * errors.sizes[MEDIUM] + 0.1 * errors.sizes[FAST] + 0.1 * errors.sizes[SLOW]
    change = max(blend, _LOWEST_UNIT * errors.typical)
    errors.unit = min(max(errors.unit * change * growth, TINY), 100 * LARGEST)
    shrink: Number = np.float32(1 / change)
    for k in range(len(_SIZE_RATES)):
        errors.sizes[k] *= shrink
    for k in range(len(_SIGNED_RATES)):
        errors.signed[k] *= shrink
        errors.surprises[k] *= shrink
    errors.previous *= shrink
    errors.peak *= shrink
    errors.plain = min(errors.plain * shrink, _MOST_PLAIN)
    errors.root_mean_square *= shrink
    errors.typical *= shrink
    return shrink
