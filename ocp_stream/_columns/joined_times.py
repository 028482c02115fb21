"""A time that is spread over several columns, as a date with an hour or a year with a week."""

import functools
import re
import textwrap
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.sample import Column
from ocp_stream.records._zones import HOUR

_NUMBER = re.compile(r"(?i)(?:he?|[kc]?w|q)? ?(\d{1,6})(?:\.0)?h?")
_PERIOD_SIGNS = {"week": "W", "quarter": "Q"}
_MIDNIGHT = "T00:00:00"  # A workbook gives it to every date.
_WORKBOOKS_24 = ("1 day, 0:00:00", "1900-01-01T00:00:00")
_MOST_MONTHS, _MOST_HOURS, _MOST_STEPS = 12, 25, 300


def joined(columns: Sequence[Column], cells: Sequence[Sequence[Any]]) -> list[str]:
    """One timestamp for each row, from its cells in these columns."""
    texts = (map(str.strip, map(str, own)) for own in cells)
    if not columns[0].sample.layout.time_format:
        writers = (functools.cache(_writer(columns, place)) for place in range(len(columns)))
        texts = map(map, writers, texts)  # type: ignore[assignment]
    return [" ".join(parts).replace(":00 :", ":") for parts in zip(*texts, strict=True)]


def why_unreadable(columns: Sequence[Column]) -> str:
    """What keeps the numbers of a further column from being months or hours, if anything does."""
    if len(columns) < 2 or columns[0].sample.layout.time_format:
        return ""
    first, second, hours = *columns[:2], _hour_column(columns)
    is_count = hours and not (_short_step(hours) or _clock_digits(hours))
    if hours and is_count and np.mean(hours.numbers > _MOST_HOURS) > 0.1:
        return (
            f"{hours} goes up to {np.nanmax(hours.numbers):g}, and so holds no hours. If it counts "
            "steps from midnight, give their length, as in --freq 30min"
        )
    is_named = names.calendar_part(second.name) in ("week", "month", "quarter")
    has_years = (np.abs(first.numbers - 2000) < 200).any()
    if has_years and not is_named and np.mean(second.numbers > _MOST_MONTHS) > 0.1:
        return (
            f"{second} holds no months. Say what it counts with --time-format: '%G %V' for ISO "
            "weeks, or '%Y %j' for days of the year"
        )
    return ""


def _hour_column(columns: Sequence[Column]) -> Column | None:
    """The one after a date, or after a year, a month and a day."""
    place = 1 if columns[0].holds_dates or (columns[0].numbers > 1e7).any() else 3
    return columns[place] if place < len(columns) else None


def _clock_digits(column: Column) -> int:
    """4 or 6 for times of day such as 0930 and 093000, which may have lost their first zeros."""
    known = column.numbers[~np.isnan(column.numbers)]
    if not (len(known) and column.holds_whole_numbers):
        return 0
    widths = {len(_without_padding(str(cell).strip())) for cell in column.filled}
    digits = 6 if max(widths) > 4 or known.max() > 2400 else 4
    is_clock = (known % 100 < 60) & (known // 100 % 100 < 60)
    return digits * bool(is_clock.all() and (min(widths) >= 4 or known.max() > _MOST_STEPS))


def _short_step(column: Column) -> float | None:
    freq = column.sample.layout._freq
    return freq.step if freq and freq.has_unit and freq.step < HOUR else None


def _writer(columns: Sequence[Column], place: int) -> Callable[[str], str]:
    """How the cells of one column are spelled in the whole."""
    column, hours = columns[place], _hour_column(columns)
    if column is hours and (digits := _clock_digits(column)):
        return _of_numbers(lambda number: ":".join(textwrap.wrap(f"{number:0{digits}}", 2)))
    if column is hours:
        step = (column is columns[-1] and _short_step(column)) or HOUR
        return _of_numbers(lambda count: _time_of_day(round(count * step)))
    if hours and place and columns[place - 1] is hours and column.holds_numbers:
        return _of_numbers(":{:02}".format)  # `joined` puts it in place of the hour's minutes.
    if place == 1:
        sign = _PERIOD_SIGNS.get(names.calendar_part(column.name) or "", "")
        return _of_numbers(f"{sign}{{}}".format) if sign else _without_padding
    return _without_padding


def _time_of_day(seconds: int) -> str:
    return f"{seconds // 3600:02}:{seconds // 60 % 60:02}:{seconds % 60:02}".removesuffix(":00")


def _without_padding(text: str) -> str:
    return text.removesuffix(_MIDNIGHT).removesuffix(".0")


def _of_numbers(write: Callable[[int], str]) -> Callable[[str], str]:
    def written(text: str) -> str:
        if number := _NUMBER.fullmatch(text):
            return write(int(number[1]))
        return "24:00" if text in _WORKBOOKS_24 else text

    return written
