"""Where the unread records of one partition stand in time, whatever a few of them claim."""

import collections
import itertools
import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._overlap import LEAP

# A record is weighed against the next few, and against a share of all that a burst cannot fill.
_NEIGHBOURS, _STRETCHES = 32, 8


def read_until(due: Floats) -> float:
    """The time up to which a partition has been read. Some of its records are due by then."""
    size = _stretch(due)
    middles = np.partition(due[len(due) % size :].reshape(-1, size), size // 2)[:, size // 2]
    return float(middles.max(initial=first_due(due)))


def _stretch(due: Floats) -> int:
    return min(len(due), max(_NEIGHBOURS, len(due) // _STRETCHES))


def first_due(due: Floats) -> float:
    """The time from which on a partition can pass on a record."""
    return float(due[next(_in_place(due, range(len(due))))])


def count_due(due: Floats, limit: float) -> int:
    """How many records can be passed on by a time. One that is out of place holds none back."""
    stop = next(_in_place(due, np.flatnonzero(due > limit)), len(due))
    return int(np.flatnonzero(due[:stop] <= limit).max(initial=-1)) + 1


def _in_place(due: Floats, places: Sequence[int] | Array) -> Iterator[int]:
    """Those of the places whose record is not due after most of the next ones."""
    for place in places:
        is_earlier = due[place + 1 : place + 1 + _stretch(due)] < due[place]
        votes = is_earlier[:_NEIGHBOURS], is_earlier
        if all(2 * np.count_nonzero(own) <= len(own) for own in votes):
            yield place


def is_spike(time: Any, one: Any, other: Any) -> Any:
    """Whether a time is far from two beside it that are near each other. Takes arrays too."""
    reach = LEAP * abs(one - other)
    return (abs(time - one) > reach) & (abs(time - other) > reach)


def keeping_each_series_in_order(due: Floats, keys: list[str]) -> Floats:
    """Put off each record until the earlier ones of its series are due.

    One whose time is a spike is brought forward instead.
    """
    if (due[1:] >= due[:-1]).all():
        return due
    times, places = due.tolist(), collections.defaultdict(list)
    for index, key in enumerate(keys):
        places[key].append(index)
    for own in places.values():
        for count, (index, following) in enumerate(itertools.pairwise(own)):
            if times[index] > times[following]:
                beside = own[count - 1] if count else own[2] if own[2:] else following
                if is_spike(times[index], times[following], times[beside]):
                    times[index] = max(times[following], times[beside] if count else -math.inf)
                times[following] = times[index]
    return np.array(times)
