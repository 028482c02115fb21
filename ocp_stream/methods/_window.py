"""The latest scores, kept twice: in order of arrival, then in order of size."""

import math

from ocp_stream._jit import Floats, inlined, kernel, view


def memory_for(size: int) -> int:
    return 2 * size


@view
def ranked(window: Floats, seen: float) -> Floats:
    """The scores in the window, smallest first, after `seen` have been added."""
    size = len(window) // 2
    return window[size : size + min(int(seen), size)]


@kernel
def count_below(scores: Floats, score: float) -> int:
    low, high = 0, len(scores)
    while low < high:
        middle = (low + high) // 2
        if scores[middle] < score:
            low = middle + 1
        else:
            high = middle
    return low


@kernel
def add(window: Floats, seen: float, score: float) -> None:
    """Add a score to a window that has seen `seen` before it."""
    size = len(window) // 2
    scores, oldest = ranked(window, seen + 1), int(seen) % size
    hole = count_below(scores, window[oldest]) if seen >= size else len(scores) - 1
    window[oldest] = score
    while hole > 0 and scores[hole - 1] > score:
        scores[hole] = scores[hole - 1]
        hole -= 1
    while hole < len(scores) - 1 and scores[hole + 1] < score:
        scores[hole] = scores[hole + 1]
        hole += 1
    scores[hole] = score


@inlined
def quantile(scores: Floats, miss_level: float) -> float:
    """The smallest score that at most `miss_level` of them exceed; infinite at 0 and below."""
    if miss_level >= 1:
        return 0.0
    if miss_level <= 0 or len(scores) == 0:
        return math.inf
    return scores[math.ceil((1 - miss_level) * len(scores)) - 1]


@inlined
def top(scores: Floats) -> float:
    """The largest score, but at most twice the next one, so that one glitch cannot set a scale."""
    if len(scores) == 0:
        return 0.0
    largest = scores[len(scores) - 1]
    runner_up = scores[len(scores) - 2] if len(scores) > 1 else 0.0
    return min(largest, 2 * runner_up) if runner_up > 0 else largest


@inlined
def arrived(window: Floats, seen: float, i: int) -> float:
    """The score that came `i` after the oldest one in the window."""
    size = len(window) // 2
    place = i + (int(seen) % size if seen > size else 0)
    return window[place - size if place >= size else place]
