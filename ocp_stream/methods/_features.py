"""How a forecast's features change the unit and the anchor that its rule is shown.

Each column has two terms. One has a cell for each common text or whole number, and one for all
other values. The second is a broken line over a number's z-score, with a cell at each knot. A cell
learns two effects: on the logarithm of an error's size, and on its mean. Each effect of each term
is trusted only as far as its guesses, made before the outcomes, have beaten chance. Until then the
rule sees the forecast as it came.
"""

import math

import numpy as np

from ocp_stream._intrinsics import array_at, struct_at
from ocp_stream._jit import Array, Floats, Struct, inlined, kernel
from ocp_stream._structs import extended, float_count, float_struct
from ocp_stream.methods._interface import ADJUSTMENT, KNOWN, SYMMETRIC
from ocp_stream.methods._intervals import forecast_of
from ocp_stream.methods._known import LARGEST_NUMBER
from ocp_stream.methods._units import error_in_units

_VALUES, _KNOTS, _FIRST_NUMBERS = 64, 5, 7
_OTHERS, _FIRST_VALUE, _FIRST_KNOT = 0, 1, 1 + _VALUES  # Places among a column's cells.
_TERMS, _BY_VALUE = 2, 0  # The other term is the line.
_EFFECTS, _SIZE, _MEAN = 2, 0, 1
_CELL = np.dtype([("count", "f4"), ("effects", "f4", (2,))])
# Fading sums of the guesses times what they were to guess, of their squares, and of the squares of
# those products.
_EVIDENCE = np.dtype([(name, "f4") for name in ("agreement", "squares", "noise")])
# A moving mean of some values, and the means of its square and of its product with the next value.
_TREND = float_struct("recent", "square", "times_next")
#: The state of all columns together. Errors are measured in multiples of their mean `size`.
ERRORS = extended(
    float_struct("count", "size", "bias", "spread", "had_negative"),
    *((name, _TREND) for name in ("last", "drift", "swell")),
)
COLUMN = np.dtype(
    [
        *((name, "f8") for name in ("numbers", "mean", "variance")),
        ("first_numbers", "f8", (_FIRST_NUMBERS,)),  # In ascending order.
        ("codes", "f8", (_VALUES,)),
        ("cells", _CELL, (_FIRST_KNOT + _KNOTS,)),
        ("evidence", _EVIDENCE, (4,)),  # This and `NOTED` have an entry for each term and effect.
        ("used", "i8"),
    ]
)
NOTED = np.dtype([("guesses", "f4", (4,)), ("applied", "f4", (4,))])
_ERRORS_SIZE, _ADJUSTMENT_SIZE = float_count(ERRORS), float_count(ADJUSTMENT)

_NONE = -1
_PRIOR_COUNT, _MOST_COUNT = 10.0, 250.0
_SIZE_MEMORY, _MEMORY, _NUMBER_MEMORY, _FADING = 128, 200, 1000, 0.999
_DOUBT, _EAGERNESS = 2.25, 1.3  # Standard errors that count as chance; the weight of the rest.
# The rule may find a small effect by itself, as it does with a season, so part of it is held back.
_RESERVE, _LARGE_EFFECT = 0.25, 0.6
_MOST_LOG_FACTOR, _MOST_ERROR, _GLITCH = 2.0, 7.0, 10.0
_SWELL_RATE, _LEAST_SWELL, _DRIFT_RATE = 0.2, 0.1, 0.1
_CROWDING, _MOST_DEVIATIONS = 1 / 16, 3.5


@inlined
def _parts(known: Struct, state: Floats, issued: Floats) -> tuple[Array, Floats, Array]:
    """The state, the code and what was noted of each column."""
    return (
        array_at(state, known.features_at + _ERRORS_SIZE, known.columns, COLUMN),
        array_at(issued, known.issued_at + _ADJUSTMENT_SIZE, known.columns, np.float64),
        array_at(issued, known.noted_at, known.columns, NOTED),
    )


def adjust(params: Floats, state: Floats, issued: Floats) -> None:
    """Write the `ADJUSTMENT` of a forecast."""
    known, forecast = struct_at(params, 0, KNOWN), forecast_of(issued)
    errors = struct_at(state, known.features_at, ERRORS)
    columns, codes, noted = _parts(known, state, issued)
    log_factor = shift = 0.0
    for k in range(known.columns):
        column, own = columns[k], noted[k]
        for term in range(_TERMS):
            cell, share = _place(column, term, codes[k])
            for effect in range(_EFFECTS):
                at, guess = 2 * term + effect, 0.0
                if cell != _NONE:
                    # Only a contrast counts, or a run of large errors would pass for evidence.
                    guess = _effect(column, cell, share, effect) - _usual(column, term, effect)
                own.guesses[at] = guess
                own.applied[at] = guess * _trust(column.evidence[at], guess)
            if known.sides == SYMMETRIC:
                own.applied[2 * term + _MEAN] = 0
            log_factor += own.applied[2 * term + _SIZE]
            shift += own.applied[2 * term + _MEAN]
    adjustment = struct_at(issued, known.issued_at, ADJUSTMENT)
    adjustment.factor = math.exp(_clip(log_factor, _MOST_LOG_FACTOR))
    adjustment.size = errors.size
    shift *= errors.size * adjustment.factor * forecast.unit
    if forecast.anchor >= 0 and not errors.had_negative:
        shift = max(shift, -forecast.anchor)
    adjustment.shift = shift if abs(shift) < LARGEST_NUMBER else 0.0


def learn(params: Floats, state: Floats, issued: Floats, y: float) -> None:
    """Learn the outcome of a forecast, which has its adjustment applied."""
    known, forecast = struct_at(params, 0, KNOWN), forecast_of(issued)
    errors = struct_at(state, known.features_at, ERRORS)
    columns, codes, noted = _parts(known, state, issued)
    error, size = error_in_units(forecast, y), struct_at(issued, known.issued_at, ADJUSTMENT).size
    errors.count += 1
    errors.had_negative = errors.had_negative or y < 0 or forecast.y_pred < 0
    capped = min(abs(error), _GLITCH * errors.size) if errors.size else abs(error)
    errors.size += (capped - errors.size) / min(errors.count, _SIZE_MEMORY)
    if not size:
        return
    surprises = _surprises(errors, _clip(error / size, _MOST_ERROR))
    for k in range(known.columns):
        for term in range(_TERMS):
            _learn_term(columns[k], term, codes[k], noted[k], surprises)
        _admit(columns[k], codes[k])


@inlined
def _surprises(errors: Struct, error: float) -> tuple[float, float]:
    """How much larger and higher an error is than the recent ones foretold.

    The rule follows those itself, so a feature that merely changes slowly gets no credit for them.
    """
    rate = 1 / min(errors.count, _MEMORY)
    errors.bias += (error - errors.bias) * rate
    higher = error - errors.bias
    errors.spread += (abs(higher) - errors.spread) * rate
    ratio = abs(higher) / (errors.spread + 1e-9)
    ratio /= max(1 + _foretold(errors.swell, ratio - 1, _SWELL_RATE, rate), _LEAST_SWELL)
    higher -= _foretold(errors.last, higher, 1.0, rate)
    return ratio - 1, higher - _foretold(errors.drift, higher, _DRIFT_RATE, rate)


@kernel
def _foretold(trend: Struct, value: float, own_rate: float, rate: float) -> float:
    """What a regression on the moving mean had expected of a value, which it then learns."""
    recent = trend.recent
    slope = min(max(trend.times_next / (trend.square + 1e-9), 0.0), 1.0)
    trend.square += (recent * recent - trend.square) * rate
    trend.times_next += (recent * value - trend.times_next) * rate
    trend.recent += (value - recent) * own_rate
    return slope * recent


@kernel
def _learn_term(
    column: Struct, term: int, code: float, noted: Struct, surprises: tuple[float, float]
) -> None:
    cell, share = _place(column, term, code)
    if cell == _NONE:
        return
    for effect in range(_EFFECTS):
        at = 2 * term + effect
        guess, target = noted.guesses[at], surprises[effect] + noted.applied[at]
        evidence = column.evidence[at]
        evidence.agreement = _FADING * evidence.agreement + guess * target
        evidence.squares = _FADING * evidence.squares + guess * guess
        evidence.noise = _FADING * _FADING * evidence.noise + (guess * target) ** 2
        gap = target - _effect(column, cell, share, effect)
        for side in range(1 + term):
            own, weight = column.cells[cell + side], share if side else 1 - share
            own.effects[effect] += weight * gap / (own.count + _PRIOR_COUNT)
    for side in range(1 + term):
        own = column.cells[cell + side]
        own.count = min(own.count + (share if side else 1 - share), _MOST_COUNT)


@kernel
def _place(column: Struct, term: int, code: float) -> tuple[int, float]:
    """The cell that a value has in a term, or _NONE, and the share of the next cell."""
    if term == _BY_VALUE:
        for cell in range(column.used):
            if column.codes[cell] == code:
                return _FIRST_VALUE + cell, 0.0
        return _OTHERS, 0.0
    if code <= LARGEST_NUMBER and column.variance > 0:
        middle = (_KNOTS - 1) / 2
        place = middle + _clip((code - column.mean) / math.sqrt(column.variance), middle)
        knot = min(int(place), _KNOTS - 2)
        return _FIRST_KNOT + knot, place - knot
    return _NONE, 0.0


@inlined
def _effect(column: Struct, cell: int, share: float, effect: int) -> float:
    first = column.cells[cell].effects[effect]
    return first + share * (column.cells[cell + 1].effects[effect] - first)


@inlined
def _usual(column: Struct, term: int, effect: int) -> float:
    """The mean of a term's effect over its outcomes."""
    first, total, count = _OTHERS if term == _BY_VALUE else _FIRST_KNOT, 0.0, 1e-9
    for cell in range(first, first + (1 + column.used if term == _BY_VALUE else _KNOTS)):
        total += column.cells[cell].count * column.cells[cell].effects[effect]
        count += column.cells[cell].count
    return total / count


@inlined
def _trust(evidence: Struct, guess: float) -> float:
    """The slope of the outcomes on the guesses, less what chance could explain."""
    beyond_chance = evidence.agreement - _DOUBT * math.sqrt(evidence.noise)
    if not (beyond_chance > 0 and evidence.noise > 0):
        return 0.0
    slope = min(_EAGERNESS * beyond_chance, evidence.agreement) / evidence.squares
    return min(slope, 1 - _RESERVE / (1 + (guess / _LARGE_EFFECT) ** 2))


@kernel
def _admit(column: Struct, code: float) -> None:
    """Count a number among those of its column, and give a new text or whole number a cell."""
    if code <= LARGEST_NUMBER:
        _follow_numbers(column, code)
    if code != np.floor(code) or _place(column, _BY_VALUE, code)[0] != _OTHERS:
        return
    free = column.used
    # Where all cells are taken, each newcomer wears them down, so the commonest values stay.
    for value in range(_VALUES if free == _VALUES else 0):
        cell = column.cells[_FIRST_VALUE + value]
        cell.count = max(cell.count - _CROWDING, 0.0)
        free = value if cell.count == 0 else free
    if free < _VALUES:
        column.codes[free], column.used = code, max(column.used, free + 1)
        cell, others = column.cells[_FIRST_VALUE + free], column.cells[_OTHERS].effects
        cell.count, cell.effects[_SIZE], cell.effects[_MEAN] = 1, others[_SIZE], others[_MEAN]


@inlined
def _follow_numbers(column: Struct, number: float) -> None:
    """Keep a mean and a variance that wild numbers, such as -9999, cannot carry off."""
    first, place = column.first_numbers, int(column.numbers)
    column.numbers = min(column.numbers + 1, _NUMBER_MEMORY)
    if column.numbers > _FIRST_NUMBERS:
        gap, rate = number - column.mean, 1 / column.numbers
        if column.variance > 0:
            gap = _clip(gap, _MOST_DEVIATIONS * math.sqrt(column.variance))
        column.mean += gap * rate
        column.variance += (gap * gap * (1 - rate) - column.variance) * rate
        return
    while place and first[place - 1] > number:
        first[place], place = first[place - 1], place - 1
    first[place] = number
    if column.numbers == _FIRST_NUMBERS:
        column.mean = middle = first[_FIRST_NUMBERS // 2]
        below, above = middle - first[1], first[_FIRST_NUMBERS - 2] - middle
        column.variance = (min(below, above) or max(below, above)) ** 2


@inlined
def _clip(value: float, most: float) -> float:
    return min(max(value, -most), most)
