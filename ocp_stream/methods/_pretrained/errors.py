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
_MOST_NONZERO, _LONGEST_RUN, _MOST_LEAP = 128, 255, 1e20
# Of Gaussian errors, in multiples of their mean size.
_USUAL_ROOT, _USUAL_PEAK, _USUAL_TOP = 1.25, 2.5, 4.0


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
        errors.top = next_top(errors, abs(error))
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
def next_top(errors: Struct, size: float) -> float:
    """A leap is limited, since `smallest` could not hold a far smaller share of it."""
    return max(errors.top, min(size, _MOST_LEAP * errors.top)) or size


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


@inlined
def rebuild(
    errors: Struct,
    mean: float,
    surprise: float,
    density: float,
    since: int,
    is_lone: bool,
    size: float,
) -> None:
    """Forget a wild error of `since` steps ago, given the mean size of the others.

    `surprise` is their usual surprise over that mean, and `size` is that of one of them, or 0.
    `density` is below 1 for sparse demand. What cannot be subtracted is set as for Gaussian errors.
    """
    if not mean:
        errors.unit = errors.top = errors.smallest = errors.nonzero = 0
        _set_averages(errors, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0)
        return
    per_mean = min(errors.unit / mean, 1e30)
    excess = max(errors.sizes[MEDIUM] * per_mean - 1, 0.0) / _weight(1 / 32, errors.age, since)
    slow = errors.sizes[SLOW] * per_mean - excess * _weight(1 / 512, errors.age, since)
    typical = errors.typical * per_mean - excess * _weight(1 / 128, errors.nonzero, since)
    per_nonzero = 1 / max(1 - errors.exact_share, 1 / 32)
    # After a far larger error, the differences are mostly rounding.
    if excess > 2e3 or not 1 / 4 < slow < 4:
        slow = 1.0
    if excess > 2e3 or not 1 / 2 < typical < 4 * per_nonzero:
        typical = per_nonzero
    signed = errors.sign * density
    if is_lone and excess < 2e3:
        wild = math.copysign(max(errors.sizes[MEDIUM] * per_mean - 1, 0.0), errors.signed[FAST])
        signed = clip(errors.signed[MEDIUM] * per_mean - wild, 1.0)
    smallest = min(smallest_of(errors), size or math.inf)
    errors.unit = max(mean, TINY)
    errors.top = max(min(errors.top, _USUAL_TOP * mean * max(typical, slow, 1.0)), size, smallest)
    errors.smallest = max(smallest / errors.top, 1e-30)
    _set_averages(
        errors, 1.0, signed, slow, typical, surprise, max(typical, 1 / math.sqrt(density))
    )


@inlined
def _weight(rate: float, count: int, since: int) -> float:
    """Of the value of `since` steps ago, in a moving average."""
    if count * rate <= 1:
        return 1 / count
    for _ in range(since - 1):
        rate *= 1 - rate
    return rate


@inlined
def _set_averages(
    errors: Struct,
    size: float,
    signed: float,
    slow: float,
    typical: float,
    surprise: float,
    large: float,
) -> None:
    for k in range(len(_SIGNED_RATES)):
        errors.sizes[k], errors.surprises[k] = size, surprise
        errors.signed[k] = errors.previous = signed
    errors.sizes[SLOW], errors.typical, errors.plain = slow, typical, size
    errors.root_mean_square = _USUAL_ROOT * math.sqrt(large)
    errors.peak, errors.cut_run = _USUAL_PEAK * large, 0
