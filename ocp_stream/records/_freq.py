"""The step of time, where the user gives it in place of the estimate."""

import contextlib
import numbers
import re
from datetime import datetime, timedelta
from typing import NamedTuple

import numpy as np
from dateutil.relativedelta import relativedelta

from ocp_stream._time import parse_duration

_DAY = 86_400.0
_MONTH = 365.2425 * _DAY / 12
_MONTH_NAMES = "JAN|FEB|MAR|APR|MAY|JUN|JUL|AUG|SEP|OCT|NOV|DEC"
# The spellings of pandas, old and new, and of Polars. A step has no need of their anchors.
_UNITS = {
    "ms|L": 0.001,
    "s|S": 1.0,
    "m|min|T": 60.0,
    "h|H": 3600.0,
    "d|D|B": _DAY,
    "w|W(-(MON|TUE|WED|THU|FRI|SAT|SUN))?": 7 * _DAY,
    "mo|B?M[SE]?": _MONTH,
    f"q|B?Q[SE]?(-({_MONTH_NAMES}))?": 3 * _MONTH,
    f"y|B?[YA][SE]?(-({_MONTH_NAMES}))?": 12 * _MONTH,
}
_SPELLED = {"mo": _MONTH, "d": _DAY, "h": 3600.0, "min": 60.0}
_COUNT_AND_UNIT = re.compile(r"(\d+(?:\.\d+)?)? ?([A-Za-z-]+)")
_NEED_A_COUNT = ("m", "ms")  # Alone, these are more likely meant as M and MS, for months.


class Freq(NamedTuple):
    #: In seconds, with months at their mean length; or in the times' own numbers.
    step: float
    skips_weekends: bool = False
    has_unit: bool = True

    @classmethod
    def of(cls, given: "str | float | timedelta | Freq") -> "Freq":
        if isinstance(given, Freq):
            return given
        given = getattr(given, "freqstr", given)  # An offset of pandas, such as `index.freq`.
        with contextlib.suppress(ValueError):
            if isinstance(given, timedelta):
                return cls(parse_duration(given, "freq"))
            match = _COUNT_AND_UNIT.fullmatch(given.strip()) if isinstance(given, str) else None
            if match:
                return cls._in_unit(*match.groups())
            if isinstance(given, str | numbers.Real):
                number = float(given) if isinstance(given, str) else given
                return cls(parse_duration(number, "freq"), has_unit=False)
        raise ValueError(
            "freq must be a step such as 15min, h, 1d, B (business days), W, MS (months), QS or "
            f"YS, or a plain number for times that are numbers, not {given!r}"
        )

    @classmethod
    def _in_unit(cls, count: str | None, unit: str) -> "Freq":
        (seconds,) = (size for names, size in _UNITS.items() if re.fullmatch(names, unit))
        if (unit in _NEED_A_COUNT and not count) or (unit == "B" and float(count or 1) != 1):
            raise ValueError(unit)
        return cls(parse_duration(float(count or 1) * seconds, "freq"), unit == "B")

    def after(self, start: datetime, steps: float) -> datetime:
        """The time some steps later, by the calendar. A month's last day gives a last day."""
        if self.skips_weekends:
            days = np.busday_offset(start.date(), int(steps), "backward") - np.datetime64(
                start.date()
            )
            return start + timedelta(int(days.astype(int)))
        if not (months := round(self.step / _MONTH, 9)).is_integer() or not months:
            return start + timedelta(seconds=steps * self.step)
        is_last = (start + timedelta(days=1)).day == 1
        return start + relativedelta(months=int(steps * months), day=31 if is_last else None)

    @property
    def spelled(self) -> str:
        """Alike whenever the step is. It is stored."""
        if self.skips_weekends or not self.has_unit:
            return "B" if self.skips_weekends else f"{self.step:.15g}"
        for unit, seconds in _SPELLED.items():
            if (count := round(self.step / seconds, 9)).is_integer() and count:
                return f"{count:.0f}{unit}"
        return f"{self.step:f}".rstrip("0").rstrip(".") + "s"
