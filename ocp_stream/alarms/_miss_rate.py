"""An e-detector for a change in the miss rate (Shin, Ramdas and Rinaldo, 2023).

For each other miss rate it keeps `R = (R + 1) * likelihood ratio`, and raises when the mean of the
`R` reaches the threshold. While no ratio has an expectation above 1, given the past, the mean
number of events until that happens is at least the threshold.
"""

import math
from collections.abc import Sequence

import numpy as np
from river import base

from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream._structs import new_struct
from ocp_stream.alarms._detector import Detector
from ocp_stream.alarms._episode import CLEARED, EPISODE, RAISED, extend, switch


def rate_state(rates: int) -> np.dtype:
    return np.dtype([*EPISODE, ("evidence", "f4", (rates,))])


def rate_test(alpha: float, rates: Sequence[float], threshold: float) -> Array:
    """The params of a test of alpha against other miss rates."""
    others = np.array(rates)
    ratios = np.array([(1 - others) / (1 - alpha), others / alpha])
    # Between misses that come at the right rate, the evidence wanders around 1 / alpha.
    rest_at = min((1.5 if rates[0] > alpha else 4) / alpha, threshold / 4)
    clear_at = max(math.sqrt(threshold), 2 * rest_at)
    # The ratios are for a cover and then for a miss, with a column for each other rate.
    tables = [(name, "f8", ratios.shape) for name in ("ratios", "log_ratios")]
    limits = [(name, "f8") for name in ("raise_at", "clear_at", "rest_at", "raised_by_miss")]
    return new_struct(
        np.dtype([*tables, *limits]),
        ratios=ratios,
        log_ratios=np.log(ratios),
        raise_at=threshold,
        clear_at=clear_at,
        rest_at=rest_at,
        raised_by_miss=rates[0] > alpha,
    )


@inlined
def observe(state: Struct, test: Struct, missed: bool, lag: float, time: float) -> int:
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
def _observe_alone(states: Array, tests: Array, missed: bool) -> int:
    return observe(states[0], tests[0], missed, 0.0, 0.0)


class RateDetector(Detector, base.BinaryDriftDetector):
    _test: Array

    def update(self, x: bool) -> None:
        """Take whether an outcome fell outside its interval."""
        if x not in (True, False):
            raise ValueError(f"x must be true for a miss and false for a cover, not {x!r}")
        self._drift_detected = _observe_alone(self._state, self._test, bool(x)) == RAISED
