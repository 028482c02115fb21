"""So few outcomes fall outside their intervals that these are needlessly wide."""

from ocp_stream.alarms._episode import FALSE_ALARM_EVERY
from ocp_stream.alarms._miss_rate import RateDetector, RateTest, rate_state, rate_test
from ocp_stream.methods._checks import check_alpha

_FRACTIONS = (1 / 3, 1 / 20)
STATE = rate_state(len(_FRACTIONS))


def make_test(alpha: float, threshold: float) -> RateTest:
    return rate_test(alpha, [alpha * fraction for fraction in _FRACTIONS], threshold)


def describe(raised: bool, events: int, observed: float, expected: float) -> str:
    if not raised:
        return f"Intervals are no longer needlessly wide after {events} outcomes."
    return (
        f"Intervals are wider than they need be: {observed:.1%} of the last {events} outcomes "
        f"fell inside, against a target of {expected * 100:g}%."
    )


class OvercoverageDetector(RateDetector):
    """Detects a miss rate far below alpha. Leave out exact forecasts, which cannot miss.

    While each miss has a probability of at least alpha given the past, false alarms are at least
    `false_alarm_every` events apart on average.

    Examples
    --------
    >>> detector = OvercoverageDetector(alpha=0.05)
    >>> for _ in range(300):
    ...     detector.update(False)
    >>> detector.is_open
    True
    """

    def __init__(self, alpha: float = 0.05, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, STATE)
        self.alpha = check_alpha(alpha)
        self._test = make_test(self.alpha, self.false_alarm_every)
