"""A method's `season` argument: a number of steps, or a duration that is read from timestamps."""

from datetime import timedelta
from typing import NamedTuple

from ocp_stream._checks import check_count
from ocp_stream._time import parse_duration

_STEP_CHOICES, _MOST_PHASES = (1, 60, 300, 900, 1800, 3600, 86_400, 604_800), 400


class SeasonLength(NamedTuple):
    period: int = 0  # In steps; 0 if it is to be looked for.
    step_seconds: float = 0.0  # 0 where steps are counted.

    @classmethod
    def of(cls, season: int | str | timedelta | None) -> "SeasonLength":
        if isinstance(season, timedelta) or (isinstance(season, str) and not season.isdigit()):
            return cls(*_phases_of(parse_duration(season, "season")))
        if season is None:
            return cls()
        return cls(check_count("season", int(season) if isinstance(season, str) else season, 2))

    @property
    def spelled(self) -> int | str | None:
        """The argument, alike whenever it means the same."""
        if self.step_seconds:
            return f"{round(self.period * self.step_seconds, 6):.15g}s"
        return self.period or None


def _phases_of(seconds: float) -> tuple[int, float]:
    """Cut a duration at the finest usual sampling rate that keeps its profile small."""
    step = next((s for s in _STEP_CHOICES if seconds / s <= _MOST_PHASES), seconds / _MOST_PHASES)
    period = max(2, round(seconds / step))
    return period, seconds / period
