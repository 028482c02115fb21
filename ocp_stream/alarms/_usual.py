"""What is usual for a series: the size of its errors, and how long its values repeat."""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined

#: Errors are expected to grow with the level, unless `sign`, a mean, shows values around 0.
SCALE = np.dtype([("error", "f8"), ("level", "f8"), ("sign", "f4")])
#: Of outcomes, or of forecasts. `longest` is of the runs of repeats that have ended.
REPEATS = np.dtype([("digest", "u4"), ("run", "u2"), ("moves", "u2"), ("longest", "f4")])

#: In usual errors. No more of one is learned, so that a glitch is not taken for the usual.
GLITCH = 40.0
#: What a series' worst stretches keep of their weight with each value that moves.
FADE = 1 - 1 / 6000
_NO_LEVEL, _LEAST_LEVEL, _LEVEL_GLITCH, _ONE_SIGN = 0.1, 0.4, 1000.0, 0.8
_LEAST_RUN, _RUN_MARGIN, _YOUNG_RUN_MARGIN, _FEWEST_MOVES = 8.0, 10.0, 500.0, 4
_LONG_RUN, _MOST_COUNT, _SPARSEST = 3, 2**16 - 1, 8.0


@inlined
def level_of(y: float, y_pred: float) -> float:
    """The smaller size of the two, so that a fault in either does not excuse its own error."""
    return math.copysign(min(abs(y), abs(y_pred)), y)


@inlined
def expected_error(scale: Struct, level: float) -> float:
    if scale.level <= _NO_LEVEL * scale.error or abs(scale.sign) < _ONE_SIGN:
        return scale.error
    return scale.error * max(abs(level) / scale.level, _LEAST_LEVEL)


@inlined
def start_level(scale: Struct, level: float) -> None:
    scale.level, scale.sign = abs(level), math.copysign(1.0, level)


@inlined
def learn_scale(scale: Struct, error: float, most: float, level: float, rate: float) -> None:
    scale.error += rate * (min(error, most) - scale.error)
    scale.level += rate * (min(abs(level), _LEVEL_GLITCH * scale.level + error) - scale.level)
    if level:
        scale.sign += rate * (math.copysign(1.0, level) - scale.sign)


@inlined
def is_wild_level(scale: Struct, level: float) -> bool:
    return abs(level) > _LEVEL_GLITCH * max(scale.level, scale.error)


@inlined
def follow(repeats: Struct, value: float, is_first: bool, counts: bool) -> bool:
    """Whether the value has moved. If not, it lengthens the run only where it `counts`."""
    bits = np.float64(value + 0.0).view(np.uint64)  # The sum makes one zero of the two.
    digest = np.uint32(bits * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(32))
    has_moved, repeats.digest = digest != repeats.digest and not is_first, digest
    if has_moved:
        # A run that was a fault must not hide all later ones.
        ended = min(repeats.run, _run_limit(repeats)) if repeats.run else 0.0
        repeats.longest, repeats.run = max(repeats.longest * FADE, ended), 0
        repeats.moves = min(repeats.moves + 1, _MOST_COUNT)
    elif counts and not is_first:
        repeats.run = min(repeats.run + 1, _MOST_COUNT)
    return has_moved


@inlined
def sparsity(outcomes: Struct, zeros: float) -> float:
    """About how many steps without news go with each value that is news. `zeros` is their share."""
    repeats = (outcomes.run + outcomes.longest) / (outcomes.moves + 1)
    return zeros / (1 - zeros + 1 / _SPARSEST) + repeats


@inlined
def run_score(repeats: Struct) -> float:
    return repeats.run / _run_limit(repeats) if repeats.run else 0.0


@inlined
def is_long(repeats: Struct) -> bool:
    """Long enough to explain large errors, though not to ring by itself."""
    return repeats.moves >= _FEWEST_MOVES and repeats.run >= _LONG_RUN + 2 * repeats.longest


@inlined
def _run_limit(repeats: Struct) -> float:
    """The longest of a few runs says little about the next."""
    if repeats.moves < _FEWEST_MOVES:
        return np.inf
    youth = _YOUNG_RUN_MARGIN / repeats.moves**2
    return _LEAST_RUN + _RUN_MARGIN * repeats.longest + youth * (1 + repeats.longest)
