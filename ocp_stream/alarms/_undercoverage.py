"""Too many outcomes fall outside their intervals."""

from ocp_stream.alarms._episode import FALSE_ALARM_EVERY
from ocp_stream.alarms._miss_rate import RateDetector, RateTest, rate_state, rate_test
from ocp_stream.methods._checks import check_alpha

_MULTIPLES = (2, 4, 8, 16)
STATE = rate_state(len(_MULTIPLES))


def make_test(alpha: float, threshold: float) -> RateTest:
    # For a large alpha the multiples would pass 1, so the rates are spread evenly instead.
    rates = [min(m * alpha, alpha + (1 - alpha) * k / 5) for k, m in enumerate(_MULTIPLES, 1)]
    return rate_test(alpha, rates, threshold)


def describe(raised: bool, events: int, observed: float, expected: float) -> str:
    if not raised:
        return f"Coverage is back near its {expected * 100:g}% target after {events} outcomes."
    return (
        f"Only {observed:.0%} of the last {events} outcomes fell inside their intervals, "
        f"against a target of {expected * 100:g}%."
    )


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

    def __init__(self, alpha: float = 0.05, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, STATE)
        self.alpha = check_alpha(alpha)
        self._test = make_test(self.alpha, self.false_alarm_every)
