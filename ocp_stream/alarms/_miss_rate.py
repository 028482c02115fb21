"""An e-detector for a change in the miss rate (Shin, Ramdas and Rinaldo, 2023).

For each other miss rate it keeps `R = (R + 1) * likelihood ratio`, and raises when the mean of the
`R` reaches the threshold. While no ratio has an expectation above 1, given the past, the mean
number of events until that happens is at least the threshold.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from river import base

from ocp_stream._jit import Array, Floats, Struct, compiled, inlined
from ocp_stream.alarms._episode import CLEARED, EPISODE, RAISED, Detector, extend, switch


class RateTest(NamedTuple):
    ratios: Floats  # For a cover, then for a miss; a column for each other rate.
    log_ratios: Floats
    raised_by_miss: bool
    raise_at: float
    clear_at: float
    rest_at: float


def rate_state(rates: int) -> np.dtype:
    return np.dtype([*EPISODE, ("evidence", "f4", (rates,))])


def rate_test(alpha: float, rates: Sequence[float], threshold: float) -> RateTest:
    others = np.array(rates)
    ratios = np.array([(1 - others) / (1 - alpha), others / alpha])
    # Between misses that come at the right rate, the evidence wanders around 1 / alpha.
    rest_at = min((1.5 if rates[0] > alpha else 4) / alpha, threshold / 4)
    clear_at = max(math.sqrt(threshold), 2 * rest_at)
    return RateTest(ratios, np.log(ratios), bool(rates[0] > alpha), threshold, clear_at, rest_at)


@inlined
def observe(state: Struct, test: RateTest, missed: bool, lag: float, time: float) -> int:
    """Intervals that were pending together tend to miss together, so they count as one."""
    evidence, before, after = state.evidence, 0.0, 0.0
    rates, outcome, weight = len(evidence), int(missed), 1 / (1 + lag)
    for k in range(rates):
        ratio = math.exp(weight * test.log_ratios[outcome, k]) if lag else test.ratios[outcome, k]
        before += evidence[k]
        # The cap lets an alarm clear soon after a long episode.
        grown = min((evidence[k] + weight) * ratio, rates * test.raise_at)
        evidence[k] = grown
        after += grown
    extend(state, before < rates * test.rest_at, time, missed)
    raises = missed == test.raised_by_miss and after >= rates * test.raise_at
    change = switch(state, raises, after < rates * test.clear_at)
    if change == CLEARED:
        # The guarantee is for a start from no evidence, so each episode needs one.
        for k in range(rates):
            evidence[k] = 0
    return change


@compiled
def _observe_alone(states: Array, test: RateTest, missed: bool) -> int:
    return observe(states[0], test, missed, 0.0, 0.0)


class RateDetector(Detector, base.BinaryDriftDetector):
    _test: RateTest

    def update(self, x: bool) -> None:
        """Take whether an outcome fell outside its interval."""
        if x not in (True, False):
            raise ValueError(f"x must be true for a miss and false for a cover, not {x!r}")
        self._drift_detected = _observe_alone(self._state, self._test, bool(x)) == RAISED
