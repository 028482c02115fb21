"""Which alarms are worth a page, so that pages keep to a budget. docs/alarms.md has the bound.

Each page adds 1 to a debt, which the budget pays off steadily. The severity that a page needs rises
with the debt. That is online quantile tracking, as the methods do it for radii.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._time import parse_duration

DEFAULT_BUDGET = "10/1d"
#: Nothing up to the first is ever paged, and all from the second up is equally grave.
TRIVIAL, GRAVEST = 1.5, 12.0
_REMEMBERED = 1024


class Budget(NamedTuple):
    pages: int
    seconds: float

    @classmethod
    def parse(cls, text: str) -> "Budget":
        pages, _, period = str(text).partition("/")
        try:
            budget = cls(int(pages), parse_duration(period, "") if period[:1].isdigit() else 0.0)
        except ValueError:
            budget = cls(0, 0.0)
        if not (0 < budget.pages <= 1e9 and budget.seconds):
            raise ValueError(
                f"page_budget must be so many pages in a duration, such as 10/1d, not {text!r}"
            )
        return budget


class Debt:
    """It is worked out from the pages' times, so that these may come in any order."""

    def __init__(self, budget: Budget, times: list[float], oldest_debt: float = 0.0) -> None:
        self._budget, self._times = budget, np.array(times, float)
        # What the pages that were forgotten had left at the oldest time.
        self._oldest_debt = oldest_debt
        self._latest = (math.nan, 0.0)

    @property
    def stored(self) -> tuple[list[float], float]:
        return self._times.tolist(), self._oldest_debt

    def admit(self, time: float, severity: float) -> bool:
        """Whether an alarm pages. If so, it is counted."""
        if len(self._times) == _REMEMBERED:
            time = max(time, float(self._times[0]))
        if self._latest[0] != time:
            self._latest = time, self._at(time)
        gravity = (min(severity, GRAVEST) - TRIVIAL) / (GRAVEST - TRIVIAL)
        # The half leaves room for a grave alarm even where the budget is a single page.
        if self._latest[1] >= gravity * (self._budget.pages + 0.5):
            return False
        self._latest = time, self._latest[1] + 1
        self._times = np.insert(self._times, self._times.searchsorted(time), time)
        if len(self._times) > _REMEMBERED:
            paid = (self._times[1] - self._times[0]) * self._rate
            self._oldest_debt = max(float(self._oldest_debt + 1 - paid), 0.0)
            self._times = self._times[1:]
        return True

    @property
    def _rate(self) -> float:
        return self._budget.pages / self._budget.seconds

    def _at(self, time: float) -> float:
        """The most by which the pages of any stretch around this time exceed its budget."""
        before = int(self._times.searchsorted(time, "right"))
        places = np.arange(len(self._times), dtype=float)
        pages = np.where(places < before, before - places, places + 1 - before)
        pages[:1] += self._oldest_debt
        excess = pages - self._rate * np.abs(self._times - time)
        return float(excess[:before].max(initial=0) + excess[before:].max(initial=0))
