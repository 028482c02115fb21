"""The order in which formats 1 and 2 sorted files.

An interrupted run has stored only how many records it had passed on, so it must end in that order.
"""

import itertools
from collections.abc import Iterator

from ocp_stream._files.sorter import Sorter

_ALIKE, _MOST_VOTES = 1.5, 64


class SorterByTime(Sorter):
    """It leaves a backtest without cutoffs in order of time, and has its own estimate of steps."""

    def _due_in_backtests(self) -> Iterator[tuple[str, float, float, float]]:
        return iter(())

    def _step_of(self, times: Iterator[float]) -> float:
        step, votes = 0.0, 0
        for earlier, later in itertools.pairwise(times):
            if step / _ALIKE < (gap := later - earlier) < step * _ALIKE:
                votes = min(votes + 1, _MOST_VOTES)
                step += (gap - step) / votes
            elif votes > 1:
                votes -= 1
            else:
                step, votes = gap, 1
        return step
