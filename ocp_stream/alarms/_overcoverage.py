"""So few outcomes fall outside their intervals that these are needlessly wide."""

from ocp_stream._checks import check_alpha
from ocp_stream._jit import Array, Struct
from ocp_stream.alarms._alarm import Alarm, Description, Episode
from ocp_stream.alarms._episode import FALSE_ALARM_EVERY, UNCHANGED
from ocp_stream.alarms._miss_rate import RateDetector, observe, rate_state, rate_test

_FRACTIONS = (1 / 3, 1 / 20)
_STATE = rate_state(len(_FRACTIONS))


def _configure(alpha: float, threshold: float) -> Array:
    return rate_test(alpha, [alpha * fraction for fraction in _FRACTIONS], threshold)


def _observe(state: Struct, test: Struct, outcome: Struct) -> int:
    # An exact forecast is covered at any width, and an outcome on a bound needed all of it.
    y = outcome.y
    if not outcome.warm or y == outcome.y_pred or y == outcome.lower or y == outcome.upper:
        return UNCHANGED
    return observe(state, test, outcome.missed, outcome.lag, outcome.time)


def _describe(episode: Episode, alpha: float) -> Description:
    coverage, target, events = 1 - episode.mean, 1 - alpha, episode.events
    message = f"Intervals are no longer needlessly wide after {events} outcomes."
    if episode.raised:
        message = (
            f"Intervals are wider than they need be: {coverage:.1%} of the last {events} outcomes "
            f"fell inside, against a target of {target * 100:g}%."
        )
    return Description(coverage, target, message, severity=0.0)


ALARM = Alarm("overcoverage", _STATE, _configure, _observe, _describe)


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

    _kind = ALARM.name

    def __init__(self, alpha: float = 0.05, false_alarm_every: float = FALSE_ALARM_EVERY) -> None:
        super().__init__(false_alarm_every, _STATE)
        self.alpha = check_alpha(alpha)
        self._test = _configure(self.alpha, self.false_alarm_every)
