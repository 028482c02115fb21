"""The markers that a user has named for a missing value."""

import contextlib
import math
import numbers
import re
from collections.abc import Iterable
from typing import Any

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream.records._fields import VALUE_FIELDS

# Before three digits, a comma may part thousands; only the whole column can tell.
_DECIMAL_COMMA = re.compile(r",(?!\d{3}$)")
_LATEST = 1e20  # No time is larger.


class Markers:
    """A marker that is a number matches that number, however a cell spells it."""

    def __init__(self, given: Iterable[Any]) -> None:
        self._texts = {str(marker).strip().casefold() for marker in given}
        self._numbers = {
            held
            for text in self._texts
            if not math.isnan(number := _number_in(text))
            for held in _as_held(number)
        }

    def __bool__(self) -> bool:
        return bool(self._texts)

    def __contains__(self, cell: Any) -> bool:
        if isinstance(cell, str):
            return cell.strip().casefold() in self._texts or _number_in(cell) in self._numbers
        if isinstance(cell, bool) or not isinstance(cell, numbers.Real):
            return False
        return cell in self._numbers or (cell != cell and "nan" in self._texts)

    def of(self, field: str) -> "Markers":
        """Those that hold for a field. A horizon or a cutoff of 0 or 999 may well be meant."""
        if field in ("horizon", "cutoff"):
            return Markers(text for text in self._texts if not 0 <= _number_in(text) < _LATEST)
        return self if field in VALUE_FIELDS else Markers(())

    def blanked(self, cells: list[Any], blank: Any) -> list[Any]:
        return [blank if cell in self else cell for cell in cells] if self._texts else cells

    def masked(self, column: Floats) -> Floats:
        if not self._numbers:
            return column
        return np.where(np.isin(column, [*self._numbers]), math.nan, column)


def _number_in(text: str) -> float:
    with contextlib.suppress(ValueError):
        return float(_DECIMAL_COMMA.sub(".", text.strip()) if "," in text else text)
    return math.nan


def _as_held(number: float) -> set[float]:
    """The number, and what a column of 32-bit floats makes of it, in full and as printed."""
    with np.errstate(over="ignore"):
        narrow = np.float32(number)
    return {number, float(narrow), float(str(narrow))} if 0 < abs(narrow) < math.inf else {number}
