"""Find a season in the scores, and keep a profile of it, in the same few bytes.

While the period is 0 the memory is a history of one bit a score, set for a high score, and `mark`
counts the bits. Once a period is known the memory holds one byte for each phase, and `mark` is the
step at which the profile began.
"""

import math

import numpy as np

from ocp_stream._intrinsics import array_at
from ocp_stream._jit import Array, Floats, Struct, inlined, kernel

SEASON = np.dtype([("period", "u4"), ("mark", "f8")])
_SEARCH_WORDS = 12
HISTORY_BITS = 64 * _SEARCH_WORDS

_FIRST_SEARCH = 64
_CONVINCING_Z = 5.5
# A long, smooth season fits its neighbours about as well, so those of the calendar win near ties.
_CALENDAR_PERIODS, _CALENDAR_BONUS = (24, 48, 52, 60, 96, 144, 168, 288, 336, 365), 1.2
_SLOWEST_RATE = 0.1
# A byte is a ratio on a log scale, in steps of 4%; 0 is a phase not seen yet.
_CODES_PER_OCTAVE, _CODE_OF_ONE = 16, 160
_RATIOS = np.exp2((np.arange(256) - _CODE_OF_ONE) / _CODES_PER_OCTAVE)
_RATIOS[0] = 1


def memory_for(period: int) -> int:
    """The floats that a profile of this period takes; or with a period of 0, a search."""
    return math.ceil(period / 8) or _SEARCH_WORDS


@inlined
def _byte_of(season: Struct, memory: Floats, step: float) -> int:
    """Neighbouring phases share a byte when the period is longer than the memory."""
    period, size = season.period, 8 * len(memory)
    phase = step - period * np.floor(step / period)
    return min(max(int(phase if period <= size else phase * size / period), 0), size - 1)


@inlined
def usual_ratio(season: Struct, memory: Floats, step: float) -> float:
    """How large scores are at this step's phase, relative to their long-run average."""
    phases = array_at(memory, 0, 8 * len(memory), np.uint8)
    return _RATIOS[phases[_byte_of(season, memory, step)]]


@inlined
def learn_ratio(season: Struct, memory: Floats, step: float, ratio: float) -> None:
    phases, at = array_at(memory, 0, 8 * len(memory), np.uint8), _byte_of(season, memory, step)
    cycles = abs(step - season.mark) / season.period if phases[at] else 0.0
    usual = _RATIOS[phases[at]]
    usual += (min(ratio, _RATIOS[-1]) - usual) * max(_SLOWEST_RATE, 1 / (cycles + 1.5))
    phases[at] = max(1, int(math.log2(usual) * _CODES_PER_OCTAVE + _CODE_OF_ONE + 0.5))


@inlined
def forget(season: Struct, memory: Floats, step: float) -> None:
    """Bring the phase of a wild score down to the higher of its neighbours."""
    phases, at = array_at(memory, 0, 8 * len(memory), np.uint8), _byte_of(season, memory, step)
    count = min(season.period, len(phases))
    highest = max(phases[(at + 1) % count], phases[(at + count - 1) % count])
    phases[at] = min(phases[at], highest)


@inlined
def begin(season: Struct, memory: Floats, period: int, step: float) -> None:
    """Start a profile, or with a period of 0 a search."""
    season.period = period
    season.mark = step if period else 0
    for word in range(len(memory)):
        memory[word] = 0


@inlined
def search(season: Struct, memory: Floats, step: float, high: bool, hurry: bool) -> bool:
    """Add a bit to the history, and look for a period when it is full; in a hurry, doubled."""
    history, bits = array_at(memory, 0, len(memory), np.uint64), int(season.mark)
    history[bits >> 6] |= np.uint64(high) << np.uint64(bits & 63)
    bits += 1
    season.mark = bits
    full = bits == HISTORY_BITS
    if not (full or (hurry and bits >= _FIRST_SEARCH and bits & (bits - 1) == 0)):
        return False
    period = _best_period(history, bits)
    if period or full:
        begin(season, memory, period, step)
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
