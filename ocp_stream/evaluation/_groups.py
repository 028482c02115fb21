"""Find the rows that agree in some columns."""

import numpy as np

from ocp_stream._jit import Array


def run_starts(*columns: Array) -> Array:
    """Whether each row differs from the one before it. NaN equals NaN."""
    differs = np.arange(len(columns[0])) == 0
    for column in columns:
        later, earlier = column[1:], column[:-1]
        differs[1:] |= (later != earlier) & ~(np.isnan(later) & np.isnan(earlier))
    return differs


def first_of_run(starts: Array) -> Array:
    """For each row, the row at which its run starts."""
    return np.flatnonzero(starts)[starts.cumsum() - 1]


def numbered(*columns: Array) -> Array:
    """A number from 0 for each row, which rises with its values and is alike where they are."""
    order = np.lexsort(columns[::-1])
    numbers = np.empty_like(order)
    numbers[order] = run_starts(*(column[order] for column in columns)).cumsum() - 1
    return numbers


def distinct_by(groups: Array, count: int, *columns: Array) -> Array:
    """How many different rows each of `count` groups has."""
    firsts = np.unique(numbered(groups, *columns), return_index=True)[1]
    return np.bincount(groups[firsts], minlength=count)


def greatest_in_group(groups: Array, values: Array) -> Array:
    """For each row, the greatest value of its group that is not NaN; else minus infinity."""
    greatest = np.full(groups.max(initial=0) + 1, -np.inf)
    np.fmax.at(greatest, groups, values.astype(float))
    return greatest[groups]
