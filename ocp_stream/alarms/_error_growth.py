"""The errors have grown, whether or not the intervals kept up.

An error is large when it is about twice the slowly moving usual one. A CUSUM tests for large
errors that are more frequent, or have a heavier tail, than this series has shown. Two things keep
bursty and seasonal series quiet: the chance of a large error is learned apart for after a large
and after a small one, and the threshold rises above the bursts that the series has had lately.
"""

import math

import numpy as np
from river import base

from ocp_stream._checks import check_value
from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.alarms._detector import Detector
from ocp_stream.alarms._episode import EPISODE, FALSE_ALARM_EVERY, RAISED, UNCHANGED, extend, switch

_STATE = np.dtype(
    [
        *EPISODE,
        ("usual", "f8"),  # Of the errors that are not 0.
        ("nonzero", "u2"),
        ("was_large", "u1"),
        ("large_rate", "f4", (2,)),  # After a small error, then after a large one.
        ("seen", "u2", (2,)),
        ("evidence", "f4"),
        ("burst", "f4"),
        ("past_burst", "f4"),
        ("dwarfed", "u1"),  # The run of errors far below the usual one.
    ]
)

_LARGE = 1.9
_ODDS, _LEAST_RATE, _MOST_RATE = 6.0, 0.1, 0.9
_MEMORY, _BURST_MEMORY = 1024, 4096
_BURST_MARGIN = 1.4
_FIRST_ERRORS, _FIRST_EVENTS = 10, 150
_GLITCH, _WILD, _FEW_LARGE, _MOST_RATIO = 10, 40, 5, 1e9


@inlined
def _observe_error(state: Struct, log_threshold: float, error: float, time: float) -> int:
    large, change = error > _LARGE * state.usual, UNCHANGED
    if state.nonzero >= _FIRST_ERRORS:
        change = _test(state, log_threshold, min(error / state.usual, _MOST_RATIO), large, time)
        error = min(error, _GLITCH * state.usual)
    after = state.was_large
    state.seen[after] = min(state.seen[after] + 1, _MEMORY)
    state.large_rate[after] += (large - state.large_rate[after]) / state.seen[after]
    state.was_large = large
    if error > 0:
        if _began_wild(state, error):
            state.nonzero = state.usual = state.past_burst = state.dwarfed = 0
            state.seen[0] = state.seen[1] = 0
        state.nonzero = min(state.nonzero + 1, _MEMORY)
        state.usual += (error - state.usual) / state.nonzero
    return change


@inlined
def _began_wild(state: Struct, error: float) -> bool:
    """Whether a run of small errors shows that one of the first, which are uncut, was wild."""
    # A series that has had more large errors than this is only in a lull.
    is_blind = state.large_rate[0] * state.seen[0] < _FEW_LARGE and not state.open
    limit = state.usual * min(state.nonzero, _FIRST_ERRORS) / _WILD
    state.dwarfed = state.dwarfed + 1 if is_blind and error < limit else 0
    return state.dwarfed >= _FIRST_ERRORS


@inlined
def _test(state: Struct, log_threshold: float, ratio: float, large: bool, time: float) -> int:
    extend(state, state.evidence == 0, time, ratio)
    evidence = 0.0
    if large or state.evidence > 0:
        rate = min(max(state.large_rate[state.was_large], _LEAST_RATE), _MOST_RATE)
        # Odds six times as high, and a Pareto tail of index 2 rather than 4.
        gain = _ODDS * (ratio / _LARGE) ** 2 / 2 if large else 1.0
        evidence = max(0.0, state.evidence + math.log(gain / (1 + (_ODDS - 1) * rate)))
    threshold = max(log_threshold, _BURST_MARGIN * state.past_burst)
    watching = state.seen[0] + state.seen[1] >= _FIRST_EVENTS
    change = switch(state, watching and evidence >= threshold, evidence == 0)
    state.burst = max(state.burst, evidence)
    state.evidence = min(evidence, threshold) if state.open else evidence
    if evidence == 0:
        # One wild glitch must not deafen the detector for tens of thousands of events.
        state.past_burst, state.burst = max(state.past_burst, min(state.burst, 2 * threshold)), 0
    state.past_burst *= 1 - 1 / _BURST_MEMORY
    return change


@compiled
def _observe_alone(states: Array, log_threshold: float, error: float) -> int:
    return _observe_error(states[0], log_threshold, error, 0.0)


class ErrorGrowthDetector(Detector, base.DriftDetector):
    """Detects errors that have grown, after watching the first 150.

    `false_alarm_every` sets the threshold, but promises no rate of false alarms. The operators'
    `error_growth` comes from another detector, which sees forecasts and outcomes too.

    Examples
    --------
    >>> import numpy as np
    >>> errors = np.random.default_rng(0).normal(size=1200) * np.repeat([1, 2], [1000, 200])
    >>> detector = ErrorGrowthDetector()
    >>> for i, error in enumerate(errors):
    ...     detector.update(error)
    ...     if detector.drift_detected:
    ...         print("raised at", i)
    raised at 1040
    """

    _kind = "error_growth"

    def __init__(self, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, _STATE)

    def update(self, x: float) -> None:
        """Take a forecast's error; its sign is ignored."""
        error, log_threshold = abs(check_value("x", x)), math.log(self.false_alarm_every)
        self._drift_detected = _observe_alone(self._state, log_threshold, error) == RAISED
