"""PretrainedUP: a small network forecasts the error, and UP-OCP bets on top of it."""

from collections.abc import Sequence
from datetime import timedelta
from typing import Any

from ocp_stream._checks import check_count
from ocp_stream.methods._interface import IntervalRule
from ocp_stream.methods._interval_method import IntervalMethod
from ocp_stream.methods._pretrained.network import VERSIONS
from ocp_stream.methods._pretrained.rule import has_forecasts, pretrained_rule
from ocp_stream.methods._season_length import SeasonLength


class PretrainedUP(IntervalMethod, name="pretrained-up"):
    """The default method: a useful interval from the first forecast on, with nothing to tune.

    A small network, trained once on made-up series, says how far the outcome may lie below and
    above each forecast. The series' own misses correct it, and UP-OCP bounds the excess misses,
    however wrong the network is. Until a forecast or an outcome is negative, no bound is. A lone
    wild value is taken back once later errors show that nothing has changed.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    season
        The period with which errors repeat: a number of steps, or a duration such as `"1d"`,
        which is read from the timestamps. By default it is looked for in the errors.
    weights
        The version of the weights: by default that of the stored state, or else the newest. With
        2, the horizons of a series learn from each other.

    Examples
    --------
    >>> method = PretrainedUP(alpha=0.1)
    >>> for y_pred, y in [(20, 23), (21, 17), (19, 31), (24, 22), (23, 20)]:
    ...     method.learn_one(y_pred, y)
    >>> interval = method.predict_one(22)
    >>> round(interval.lower), round(interval.upper)
    (13, 36)
    """

    def __init__(
        self,
        alpha: float = 0.05,
        season: int | str | timedelta | None = None,
        *,
        weights: int | None = None,
    ) -> None:
        self.season = season
        self.weights = None if weights is None else check_count("weights", weights)
        self._version = self.weights or VERSIONS[-1]
        if self._version not in VERSIONS:
            raise ValueError(
                f"weights {self.weights} are not in this ocp-stream, whose newest are "
                f"{VERSIONS[-1]}"
            )
        self._step_seconds = SeasonLength.of(season).step_seconds
        super().__init__(alpha)

    def _identity(self) -> dict[str, Any]:
        return {"season": SeasonLength.of(self.season).spelled, "weights": self._version}

    def _left_to_state(self) -> tuple[str, ...]:
        return () if self.weights else ("weights",)

    def __getstate__(self) -> dict[str, Any]:
        stored = super().__getstate__()
        stored["params"]["weights"] = self._version  # A later release may have newer ones.
        return stored

    def _warm_after(self, alpha: float) -> float:
        return max(10.0, 0.5 / alpha)

    def _was_given_forecasts(self) -> bool:
        return has_forecasts(self._state["rule"])

    def _interval_rule(self, alphas: Sequence[float], sides: str) -> IntervalRule:
        return pretrained_rule(alphas, sides, SeasonLength.of(self.season), self._version)
