"""Too many outcomes fall outside their intervals."""

import math

from ocp_stream._checks import check_alpha
from ocp_stream._jit import Array, Struct
from ocp_stream.alarms._alarm import Alarm, Description, Episode
from ocp_stream.alarms._episode import FALSE_ALARM_EVERY, UNCHANGED
from ocp_stream.alarms._miss_rate import RateDetector, observe, rate_state, rate_test

_MULTIPLES = (2, 4, 8, 16)
_STATE = rate_state(len(_MULTIPLES))


def _configure(alpha: float, threshold: float) -> Array:
    # For a large alpha the multiples would pass 1, so the rates are spread evenly instead.
    rates = [min(m * alpha, alpha + (1 - alpha) * k / 5) for k, m in enumerate(_MULTIPLES, 1)]
    return rate_test(alpha, rates, threshold)


def _observe(state: Struct, test: Struct, outcome: Struct) -> int:
    if not outcome.warm:
        return UNCHANGED
    return observe(state, test, outcome.missed, outcome.lag, outcome.time)


def _describe(episode: Episode, alpha: float) -> Description:
    coverage, target, events = 1 - episode.mean, 1 - alpha, episode.events
    message = f"Coverage is back near its {target * 100:g}% target after {events} outcomes."
    if episode.raised:
        message = (
            f"Only {coverage:.0%} of the last {events} outcomes fell inside their intervals, "
            f"against a target of {target * 100:g}%."
        )
    return Description(coverage, target, message, math.log2(max(episode.mean / alpha, 1)))


ALARM = Alarm("undercoverage", _STATE, _configure, _observe, _describe)


class UndercoverageDetector(RateDetector):
    """Detects a miss rate above alpha.

    While each miss has a probability of at most alpha given the past, false alarms are at least
    `false_alarm_every` events apart on average.

    Examples
    --------
    >>> detector = UndercoverageDetector(alpha=0.05)
    >>> for i, missed in enumerate([False] * 100 + [True] * 20):
    ...     detector.update(missed)
    ...     if detector.drift_detected:
    ...         print("raised at", i)
    raised at 105
    """

    _kind = ALARM.name

    def __init__(self, alpha: float = 0.05, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, _STATE)
        self.alpha = check_alpha(alpha)
        self._test = _configure(self.alpha, self.false_alarm_every)
