"""Checks of settings and values, with the words that users see."""

import math
import numbers
import sys
import warnings
from collections.abc import Iterable
from typing import Any

# Leaves room to multiply an error by a level without overflow.
LARGEST = 1e300
MOST_QUANTILES = 100
LIBRARIES = ("ocp_stream.", "river.")


def check_alpha(alpha: Any) -> float:
    if not _is_number(alpha) or not 0 < alpha < 1:
        hint = ""
        if _is_number(alpha) and 1 < alpha < 100:
            coverage = max(alpha, 100 - alpha)
            hint = f": for {coverage:g}% coverage use alpha={(100 - coverage) / 100:g}"
        raise ValueError(
            f"alpha is the share of outcomes that may be missed, between 0 and 1, "
            f"not {alpha!r}{hint}"
        )
    return float(alpha)


def check_quantiles(quantiles: Any) -> list[float]:
    """In ascending order."""
    is_list = isinstance(quantiles, Iterable) and not isinstance(quantiles, str | bytes)
    if not is_list:
        raise TypeError(f"quantiles must be a list such as [0.1, 0.5, 0.9], not {quantiles!r}")
    given = list(quantiles)
    for one in given:
        if not _is_number(one) or not 0 < one < 1:
            hint = f": for {one:g}% use {one / 100:g}" if _is_number(one) and 1 < one < 100 else ""
            raise ValueError(f"quantiles must be between 0 and 1, not {one!r}{hint}")
    # np.arange gives such as 0.30000000000000004, which would be the quantile's name in a record.
    ordered = sorted(float(f"{float(str(one)):.12g}") for one in given)
    if not 0 < len(set(ordered)) == len(ordered) <= MOST_QUANTILES or ordered[-1] == 1:
        raise ValueError(
            f"quantiles must be 1 to {MOST_QUANTILES} different probabilities, not {ordered}"
        )
    return ordered


def check_positive(name: str, value: Any, *, or_zero: bool = False) -> float:
    if not _is_number(value) or not (0 < value < math.inf or (or_zero and value == 0)):
        least = "0 or more" if or_zero else "above 0"
        raise ValueError(f"{name} must be a finite number, {least}, not {value!r}")
    return float(value)


def check_count(name: str, value: Any, least: int = 1, most: float = 1_000_000) -> int:
    if not _is_number(value) or not least <= value <= most or value != int(value):
        raise ValueError(
            f"{name} must be a whole number from {least} to {most:,.0f}, not {value!r}"
        )
    return int(value)


def check_value(name: str, value: Any) -> float:
    if type(value) is float and -LARGEST <= value <= LARGEST:
        return value
    if isinstance(value, bool | str | bytes) or not hasattr(value, "__float__"):
        raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)  # In a float32, the limit itself would be infinite.
    except OverflowError:
        number = math.inf
    if not abs(number) <= LARGEST:
        raise ValueError(f"{name} must be finite and within ±{LARGEST:g}, not {number!r}")
    return number


def check_bounds(lower: float, upper: float) -> None:
    if math.isnan(lower) != math.isnan(upper):
        raise ValueError("lower and upper must be given together")
    if lower > upper:
        raise ValueError(f"lower ({lower:g}) is above upper ({upper:g})")


def is_missing_value(value: Any) -> bool:
    """Whether this is None, a NaN of any precision, or pandas' NA."""
    if isinstance(value, numbers.Real):
        return value != value
    return value is None or type(value).__name__ == "NAType"


def warn(message: str) -> None:
    """Warn at the user's own line, however deep in this package or River the cause is."""
    frame, level = sys._getframe(), 1
    while frame.f_back and frame.f_globals.get("__name__", "").startswith(LIBRARIES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, RuntimeWarning, stacklevel=level)


def _is_number(value: Any) -> bool:
    return isinstance(value, numbers.Real) and not isinstance(value, bool)
