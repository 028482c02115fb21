"""Find a season in the scores, and keep a profile of it, in the same few bytes.

The state is `period | mark | memory`. While the period is 0 the memory is a history of one bit a
score, set for a high score, and `mark` counts the bits. Once a period is known the memory holds
one byte for each phase, and `mark` is the step at which the profile began.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Floats, inlined, kernel, view

PERIOD, MARK, MEMORY = range(3)
SEARCH_WORDS = 12
HISTORY_BITS = 64 * SEARCH_WORDS

_FIRST_SEARCH = 64
_CONVINCING_Z = 5.5
# A long, smooth season fits its neighbours about as well, so those of the calendar win near ties.
_CALENDAR_PERIODS, _CALENDAR_BONUS = (24, 48, 52, 60, 96, 144, 168, 288, 336, 365), 1.2
_SLOWEST_RATE = 0.1
# A byte is a ratio on a log scale, in steps of 4%; 0 is a phase not seen yet.
_CODES_PER_OCTAVE, _CODE_OF_ONE = 16, 160
_RATIOS = np.exp2((np.arange(256) - _CODE_OF_ONE) / _CODES_PER_OCTAVE)
_RATIOS[0] = 1


@view
def _phases(season: Floats) -> Array:
    return season[MEMORY:].view(np.uint8)


@inlined
def _slot(season: Floats, step: float) -> int:
    """Neighbouring phases share a byte when the period is longer than the memory."""
    period, slots = season[PERIOD], 8 * (len(season) - MEMORY)
    phase = step - period * np.floor(step / period)
    slot = int(phase if period <= slots else phase * slots / period)
    return min(max(slot, 0), slots - 1)


@inlined
def usual_ratio(season: Floats, step: float) -> float:
    """How large scores are at this step's phase, relative to their long-run average."""
    return _RATIOS[_phases(season)[_slot(season, step)]]


@inlined
def learn_ratio(season: Floats, step: float, ratio: float) -> None:
    phases, slot = _phases(season), _slot(season, step)
    cycles = abs(step - season[MARK]) / season[PERIOD] if phases[slot] else 0.0
    usual = _RATIOS[phases[slot]]
    usual += (min(ratio, _RATIOS[-1]) - usual) * max(_SLOWEST_RATE, 1 / (cycles + 1.5))
    phases[slot] = max(1, int(math.log2(usual) * _CODES_PER_OCTAVE + _CODE_OF_ONE + 0.5))


@inlined
def begin(season: Floats, period: int, step: float) -> None:
    """Start a profile, or with a period of 0 a search."""
    season[PERIOD] = period
    season[MARK] = step if period else 0
    for word in range(MEMORY, len(season)):
        season[word] = 0


@inlined
def search(season: Floats, step: float, high: bool, hurry: bool) -> bool:
    """Add a bit to the history, and look for a period when it is full; in a hurry, doubled."""
    history, bits = season[MEMORY:].view(np.uint64), int(season[MARK])
    history[bits >> 6] |= np.uint64(high) << np.uint64(bits & 63)
    bits += 1
    season[MARK] = bits
    full = bits == HISTORY_BITS
    if not (full or (hurry and bits >= _FIRST_SEARCH and bits & (bits - 1) == 0)):
        return False
    period = _best_period(history, bits)
    if period or full:
        begin(season, period, step)
    return period > 0


@kernel
def _best_period(history: Array, bits: int) -> int:
    """The period whose multiples correlate best, less what half a period earlier does.

    Taking off the half period keeps slow swings, which correlate at every lag, from counting.
    """
    share = _coincidences(history, bits, 0) / bits
    variance = share * (1 - share)
    best, best_rank = 0, 0.0
    if variance == 0:
        return 0
    for period in range(2, bits // 2 + 1):
        # Most candidates fail on their first lag, which spares trying their multiples.
        first = _covariance(history, bits, period, share)
        if first * abs(first) < (1.5 * variance) ** 2 * (bits - period):
            continue
        total, pairs = 0.0, 0
        for lag in range(period, bits // 2 + 1, period):
            total += _covariance(history, bits, lag, share)
            total -= max(0.0, _covariance(history, bits, lag - period // 2, share))
            pairs += bits - lag
        z = total / (variance * math.sqrt(pairs))
        rank = z * _CALENDAR_BONUS if period in _CALENDAR_PERIODS else z
        if z > _CONVINCING_Z and rank > best_rank:
            best, best_rank = period, rank
    return best


@inlined
def _covariance(history: Array, bits: int, lag: int, share: float) -> float:
    return _coincidences(history, bits, lag) - (bits - lag) * share * share


@inlined
def _coincidences(history: Array, bits: int, lag: int) -> int:
    """Count the set bits that are `lag` after another set bit."""
    words, skip, shift = bits >> 6, lag >> 6, np.uint64(lag & 63)
    count, above = 0, np.uint64(0)
    for word in range(words - 1, skip - 1, -1):
        later = (history[word] >> shift) | (above << np.uint64(1) << (np.uint64(63) - shift))
        count += _set_bits(later & history[word - skip])
        above = history[word]
    return count


@inlined
def _set_bits(word: np.uint64) -> int:
    count = 0
    while word:  # LLVM turns this loop into one instruction.
        word &= word - np.uint64(1)
        count += 1
    return count
