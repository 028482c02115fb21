"""Quantiles of the outcome that never cross, and are each reached at their own rate.

Each is read off a guess at the outcome's distribution, at the normal score of its probability plus
an offset. The offset takes gradient steps on the pinball loss of the value that was published.
Scores that would cross are pooled first, as in MultiQT (Ding, Gibbs and Tibshirani); sorting them
instead would send each one's feedback to the other. A rule that has no guess gets a bell curve.

Their fields come last in a series' state and in an issued interval:

    params  _LAYOUT | _TARGET of each quantile
    state   _ERRORS | the offset of each quantile
    issued  _ISSUED of each quantile
"""

import math
from collections.abc import Sequence
from statistics import NormalDist
from typing import NamedTuple

import numba
import numpy as np

from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import Array, Floats, Struct, address_of, inlined, view
from ocp_stream._structs import extended, float_count, new_struct
from ocp_stream.methods._bias import BIAS, follow_bias
from ocp_stream.methods._interface import DISTRIBUTION, KNOTS
from ocp_stream.methods._intervals import bounds_of, forecast_of
from ocp_stream.methods._units import averaging_rate, error_in_units, outcome_at

_LAYOUT = np.dtype(
    [
        *((name, "i8") for name in ("is_guessed", "count")),
        *((name, "f8") for name in ("floor", "ceiling", "first_score")),
    ]
)
_TARGET = np.dtype(
    [
        *((name, "f8") for name in ("probability", "score", "pace")),
        # The narrowest levels whose lower and whose upper bound it must keep within.
        *((name, "i8") for name in ("lower_level", "upper_level")),
    ]
)
_ERRORS = extended(BIAS, ("usual_radius", "f8"), ("learned", "f8"))
# It cannot rise, or fall, if it is held well within a limit or a value that outcomes keep taking.
_ISSUED = np.dtype(
    [("value", "f8"), *((name, "?") for name in ("cannot_rise", "cannot_fall", "is_capped"))],
    align=True,
)
_LAYOUT_SIZE, _ERRORS_SIZE, _ISSUED_SIZE = map(float_count, (_LAYOUT, _ERRORS, _ISSUED))

_NO_LEVEL = -1
_SCORES = np.array([NormalDist().inv_cdf(probability) for probability in KNOTS])
_RATE, _FIRST_RATE, _YOUTH = 0.03, 0.1, 25
_MOST_PACE, _MOST_OFFSET, _NEARBY = 8.0, 8.0, 0.5
_DEVIATION_PER_SPREAD = math.sqrt(math.pi / 2)  # Of Gaussian errors.
_MOST_RATIO, _TAIL, _WILD = 4.0, 4.0, 30.0


class QuantileRule(NamedTuple):
    """Some quantiles, in ascending order, beside the intervals at these alphas."""

    probabilities: Sequence[float]
    alphas: Sequence[float]

    @property
    def state(self) -> np.dtype:
        return extended(_ERRORS, ("offsets", "f8", (len(self.probabilities),)))

    @property
    def issued(self) -> tuple[np.dtype, tuple[int]]:
        return _ISSUED, (len(self.probabilities),)

    def params(self, is_guessed: bool, floor: float, ceiling: float) -> Array:
        """`is_guessed` says whether the method has its own guess at the distribution."""
        targets = [
            (
                probability,
                NormalDist().inv_cdf(probability),
                # Outcomes seldom fall beyond a quantile in a tail, so each must count for more.
                min(0.5 / math.sqrt(probability * (1 - probability)), _MOST_PACE),
                self._narrowest_level_within(probability),
                self._narrowest_level_within(1 - probability),
            )
            for probability in self.probabilities
        ]
        return new_struct(
            extended(_LAYOUT, ("targets", _TARGET, (len(targets),))),
            is_guessed=is_guessed,
            count=len(targets),
            floor=floor,
            ceiling=ceiling,
            first_score=-NormalDist().inv_cdf(max(self.alphas[0] / 2, 1e-300)),
            targets=targets,
        )

    def addresses(self) -> tuple[int, int]:
        """Of the kernels that issue and that learn, which are compiled if need be."""
        floats, number = numba.float64[::1], numba.float64
        return (
            address_of(_issue, numba.void, floats, floats, floats, DISTRIBUTION),
            address_of(_learn, numba.void, floats, floats, floats, number, number),
        )

    def _narrowest_level_within(self, tail: float) -> int:
        """With half of the tail to spare, so that its bound does not hold the quantile back."""
        fitting = [alpha for alpha in self.alphas if 2 * alpha <= tail + 1e-12]
        return self.alphas.index(max(fitting)) if fitting else _NO_LEVEL


@view
def issued_quantiles(issued: Floats, count: int) -> Array:
    return array_at(issued, len(issued) - count * _ISSUED_SIZE, count, _ISSUED)


@inlined
def _parts(params: Floats, state: Floats) -> tuple[Array, Floats]:
    """The targets and the offsets."""
    count = struct_at(params, 0, _LAYOUT).count
    return (
        array_at(params, _LAYOUT_SIZE, count, _TARGET),
        array_at(state, len(state) - count, count, np.float64),
    )


@inlined
def _errors_of(state: Floats, count: int) -> Struct:
    return struct_at(state, len(state) - count - _ERRORS_SIZE, _ERRORS)


def _issue(params: Floats, state: Floats, issued: Floats, guess: Struct) -> None:
    layout, forecast = struct_at(params, 0, _LAYOUT), forecast_of(issued)
    targets, offsets = _parts(params, state)
    errors = _errors_of(state, layout.count)
    if not layout.is_guessed:
        _guess_gaussian(layout, errors, forecast, bounds_of(issued, 0).radius, guess)
    quantiles = issued_quantiles(issued, layout.count)
    for k in range(layout.count):
        quantiles[k].value = targets[k].score + offsets[k]
    _pool_crossings(quantiles)
    previous = -math.inf
    for k in range(layout.count):
        quantile, score = quantiles[k], quantiles[k].value
        low, high = _limits(layout, targets[k], issued, guess.floor)
        quantile.value = previous = max(_value_at(guess.knots, score, low, high), previous)
        quantile.is_capped = low < high == quantile.value
        highest = _value_at(guess.knots, score + _MOST_OFFSET, low, high)
        lowest = _value_at(guess.knots, score - _MOST_OFFSET, low, high)
        quantile.cannot_rise = _value_at(guess.knots, score - _NEARBY, low, high) == highest
        quantile.cannot_fall = _value_at(guess.knots, score + _NEARBY, low, high) == lowest


def _learn(params: Floats, state: Floats, issued: Floats, y: float, lag: float) -> None:
    targets, offsets = _parts(params, state)
    quantiles, errors = issued_quantiles(issued, len(targets)), _errors_of(state, len(targets))
    # Outcomes that were awaited together fall on the same side, and would push too far.
    rate = max(_RATE, _FIRST_RATE / math.sqrt(1 + errors.learned / _YOUTH))
    rate /= math.sqrt(math.sqrt(1 + lag))
    for k in range(len(targets)):
        quantile, target = quantiles[k], targets[k]
        is_reached = y < quantile.value or (y == quantile.value and not quantile.is_capped)
        push = (target.probability - is_reached) * rate * target.pace
        # A push that cannot move the quantile would only have to be undone later.
        least = min(offsets[k], 0.0) if quantile.cannot_fall else -_MOST_OFFSET
        most = max(offsets[k], 0.0) if quantile.cannot_rise else _MOST_OFFSET
        offsets[k] = min(max(offsets[k] + push, least), most)
    errors.learned += 1
    if not struct_at(params, 0, _LAYOUT).is_guessed:
        _learn_gaussian(errors, forecast_of(issued), bounds_of(issued, 0).radius, y)


@inlined
def _pool_crossings(quantiles: Array) -> None:
    """Isotonic regression: each run that is out of order gets its mean."""
    for last in range(1, len(quantiles)):
        first, total = last, quantiles[last].value
        while first and quantiles[first - 1].value > total / (last - first + 1):
            first -= 1
            total += quantiles[first].value
        for k in range(first, last + 1):
            quantiles[k].value = total / (last - first + 1)


@inlined
def _limits(layout: Struct, target: Struct, issued: Floats, floor: float) -> tuple[float, float]:
    low, high = min(max(floor, layout.floor), layout.ceiling), layout.ceiling
    if not layout.is_guessed and bounds_of(issued, 0).radius <= 0:
        return low, high  # Such a method has chosen to miss, which says nothing about the outcome.
    if target.lower_level != _NO_LEVEL:
        low = max(low, bounds_of(issued, target.lower_level).lower)
    if target.upper_level != _NO_LEVEL:
        high = min(high, bounds_of(issued, target.upper_level).upper)
    return low, high


@inlined
def _value_at(knots: Floats, score: float, low: float, high: float) -> float:
    """Straight between the knots. Beyond them it grows exponentially, to reach any outcome."""
    k = 1
    while k < len(_SCORES) - 1 and score > _SCORES[k]:
        k += 1
    share = (score - _SCORES[k - 1]) / (_SCORES[k] - _SCORES[k - 1])
    if share < 0:
        share = -_TAIL * math.expm1(-share / _TAIL)
    elif share > 1:
        share = 1 + _TAIL * math.expm1((share - 1) / _TAIL)
    return min(max(knots[k - 1] + share * (knots[k] - knots[k - 1]), low), high)


@inlined
def _guess_gaussian(
    layout: Struct, errors: Struct, forecast: Struct, radius: float, guess: Struct
) -> None:
    """For a method that gives only a radius, of which the changes are trusted but not the size."""
    ratio = 1.0
    if errors.usual_radius and 0 < radius < math.inf:
        ratio = min(max(radius / errors.usual_radius, 1 / _MOST_RATIO), _MOST_RATIO)
    deviation = _DEVIATION_PER_SPREAD * errors.spread * ratio
    if errors.learned < min(forecast.learned, _YOUTH) and 0 < radius < math.inf:
        deviation = radius / layout.first_score  # The quantiles were added later.
    guess.floor = -math.inf
    for k in range(len(_SCORES)):
        guess.knots[k] = outcome_at(forecast, errors.bias + _SCORES[k] * deviation)


@inlined
def _learn_gaussian(errors: Struct, forecast: Struct, radius: float, y: float) -> None:
    rate, usual = averaging_rate(errors.learned), errors.usual_radius
    follow_bias(errors, error_in_units(forecast, y), rate)
    if 0 < radius < math.inf:
        if usual and not (errors.learned < _YOUTH and usual > _WILD * radius):
            errors.usual_radius += (min(radius, _MOST_RATIO * usual) - usual) * rate
        else:  # It is the first, or those before it came from a wild first error.
            errors.usual_radius = radius
