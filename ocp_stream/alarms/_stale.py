"""Something that used to arrive has stopped: a series' records, or its outcomes."""

import math

import numpy as np
from river import base

from ocp_stream._jit import Array, Struct, compiled, inlined
from ocp_stream.alarms._detector import Detector
from ocp_stream.alarms._episode import FALSE_ALARM_EVERY, RAISED, switch

STALE, SEVERITY = "stale", 3.0
PACE = np.dtype([("longest", "f4"), ("gaps", "u1")])
_FIRST_GAPS, _MEMORY = 3, 255
_MEAN_GAPS_IN_LONGEST, _YOUTH = 4, 16  # The first is on the safe side.


@inlined
def patience(pace: Struct, log_threshold: float) -> float:
    """The silence that is too long. It is longer while few gaps are known.

    Of random arrivals, the longest recent gap is about five times the mean, and a gap of
    `log_threshold` times the mean comes once in `threshold` arrivals.
    """
    if pace.gaps < _FIRST_GAPS:
        return math.inf
    return pace.longest * log_threshold / _MEAN_GAPS_IN_LONGEST * (1 + _YOUTH / pace.gaps)


@inlined
def learn_gap(pace: Struct, log_threshold: float, gap: float) -> None:
    # An outage teaches only as much as the silence that was tolerated.
    gap = min(gap, patience(pace, log_threshold))
    pace.longest = max(gap, pace.longest * (1 - 1 / _MEMORY))
    pace.gaps = min(pace.gaps + 1, _MEMORY)


def describe_silence(raised: bool, events: int, observed: float, expected: float) -> str:
    if not raised:
        return "Records are arriving again."
    return f"No record has come for {_span(observed)}; {_span(expected)} is the limit."


def describe_unanswered(raised: bool, events: int, observed: float, expected: float) -> str:
    if not raised:
        return "Outcomes are arriving again."
    return f"{events} forecasts have come without an outcome; {expected:.0f} is the limit."


def describe_crowding(raised: bool, events: int, observed: float, expected: float) -> str:
    return (
        f"{events} forecasts have come without an outcome, and the oldest now expire, because "
        "waiting records fill the memory (--max-memory)."
    )


def _span(seconds: float) -> str:
    for unit, length in (("days", 86_400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * length:
            return f"{seconds / length:,.0f} {unit}"
    return f"{seconds:.0f} s"


_ALONE = np.dtype([("open", "?"), ("silence", "f8"), ("pace", PACE)])


@compiled
def _observe_alone(states: Array, log_threshold: float, arrived: bool) -> int:
    state = states[0]
    state.silence += 1
    if arrived:
        learn_gap(state.pace, log_threshold, state.silence)
        state.silence = 0
    return switch(state, state.silence > patience(state.pace, log_threshold), arrived)


class StaleDetector(Detector, base.BinaryDriftDetector):
    """Detects a silence far longer than the usual gaps. Update it at each tick of any clock.

    Examples
    --------
    >>> detector = StaleDetector()
    >>> for i, arrived in enumerate([True, False] * 100 + [False] * 20):
    ...     detector.update(arrived)
    ...     if detector.drift_detected:
    ...         print("raised at", i)
    raised at 207
    """

    _kind = STALE

    def __init__(self, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, _ALONE)

    def update(self, x: bool) -> None:
        """Take whether anything arrived since the last tick."""
        log_threshold = math.log(self.false_alarm_every)
        self._drift_detected = _observe_alone(self._state, log_threshold, bool(x)) == RAISED
