"""Columns that mark the windows of forecasts that were made together.

Left unused, such a column has forecasts of every horizon learned as one step ahead. Named as the
cutoff, it may hold the window's first time or a fold's number, from which the cutoff follows.
"""

import itertools
from collections.abc import Iterable, Iterator
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import FIRST_TIME, LABEL, YEAR, Cutoff
from ocp_stream._columns.doubts import Doubt, contents
from ocp_stream._columns.few_series import FewSeries
from ocp_stream._columns.measures import calendar_step
from ocp_stream._columns.sample import Column
from ocp_stream._jit import Array
from ocp_stream.records._zones import DAY, HOUR, clock_time

_MOSTLY = 0.75
_CALENDAR_NUMBERS = ("%m", "%d", "%j", "%H", "%V", "%U", "%W", "%y", "%Y%m", "%G%V", "%Y%U", "%Y%W")
_FURTHEST_ZONE = 14 * HOUR


class Window(NamedTuple):
    """The rows of one series that have one value in a column, oldest first."""

    series: int
    value: float
    times: Array

    @property
    def middle(self) -> float:
        return (self.times[0] + self.times[-1]) / 2

    @property
    def size(self) -> int:
        return 1 + int(np.count_nonzero(np.diff(self.times)))


def unused_windows(few: FewSeries) -> Iterator[Doubt]:
    choice = few.choice
    has_lead = {"cutoff", "horizon", "id"} & set(choice.found) or choice.forecasts[0].horizon
    if has_lead or "ts" not in choice or not choice.has_forecasts or choice.is_our_output:
        return
    for column in contents(choice):
        if _may_mark_windows(column, few) and _marks_windows(column, few):
            is_live = choice.sample.is_live
            takes = "the last time before a window" if is_live else "a window's start or number too"
            yield Doubt(
                f"{column} stays the same over runs of rows and moves on with them, so it may "
                "tell when the forecasts were made. If so, pass it as --cutoff-col, which takes "
                f"{takes}; if not, pass it as --ignore-col",
                stops=not is_live,
            )
            return


def read_cutoff(few: FewSeries, before: Cutoff | None) -> Cutoff | None:
    """What the cutoff's column holds, if not cutoffs. `before` is what earlier inputs showed."""
    choice, column = few.choice, few.choice["cutoff"]
    found = _windows(column, few)
    has_years = found and not few.has_dates and all(_is_year(w.times[0]) for w in found)
    if has_years and column.holds_moments:
        return Cutoff(YEAR, 1.0)
    # How a topic is read must not depend on how many messages come at first.
    if choice.sample.is_live:
        return None if before and before.kind == LABEL else before
    if not found:
        return before
    step = few.step or (before.step if before else 1.0)
    if "cutoff" in choice.flagged and _are_labels(column, found, few, before):
        return Cutoff(LABEL, step)
    starts = [w.times[0] <= w.value < w.times[0] + step for w in found]
    if before and before.kind == FIRST_TIME and any(starts):
        return before
    return Cutoff(FIRST_TIME, step) if _has_runs(found) and np.mean(starts) > 0.5 else None


def _windows(column: Column, few: FewSeries) -> list[Window]:
    """Series by series, in the order of their values."""
    own = few[column]
    rows: dict[tuple[int, Any], list[int]] = {}
    for row, series in zip(few.order.tolist(), few.series[few.order].tolist(), strict=True):
        if own.cells[row] != "":
            rows.setdefault((series, own.cells[row]), []).append(row)
    found = (
        Window(series, own.times[places[0]], few.times[places])
        for (series, _), places in rows.items()
    )
    return sorted(found, key=lambda window: window[:2])


def _neighbours(found: list[Window]) -> list[tuple[Window, Window]]:
    return [(one, other) for one, other in itertools.pairwise(found) if one.series == other.series]


def _has_runs(found: list[Window]) -> bool:
    return 2 * sum(len(w.times) for w in found if w.size > 1) > sum(len(w.times) for w in found)


def _mostly(marks: Iterable[Any]) -> bool:
    marks = list(marks)
    return bool(marks) and sum(marks) >= _MOSTLY * len(marks)


def _is_year(time: float) -> bool:
    return 1000 < time < 3000 and time.is_integer()


def _are_labels(column: Column, found: list[Window], few: FewSeries, before: Cutoff | None) -> bool:
    """Whether a column only tells windows apart, as their numbers, names or last times do."""
    if before and before.kind == LABEL:
        return True
    if column.holds_moments:
        return _has_runs(found) and _are_ends(found, few)
    if column.holds_text or (few.has_dates and not column.sample.layout.time_format):
        return _has_runs(found)
    # A cutoff moves as fast as its window does.
    moves = [(b.times[0] - a.times[0], b.value - a.value) for a, b in _neighbours(found)]
    is_outrun = _mostly(move < 0 or move >= 2 * change for move, change in moves)
    return _has_runs(found) and (is_outrun or _are_ends(found, few))


def _are_ends(found: list[Window], few: FewSeries) -> bool:
    """Where windows overlap, such a column may as well be the time, beside that of the making."""
    ends = (0 <= w.value - w.times[-1] <= few.step for w in found)
    return not few.repeats.any() and _mostly(ends)


def _may_mark_windows(column: Column, few: FewSeries) -> bool:
    """The quick tests, since an input may have hundreds of features."""
    if column.holds_dates and names.says_when_made(column.name):
        return True
    if len(set(map(str, column.cells))) > _MOSTLY * len(column.cells) and not few.choice.series:
        return False
    if not (column.holds_numbers or column.holds_dates or names.numbers_windows(column.name)):
        return False
    cells = map(few[column].cells.__getitem__, few.order.tolist())
    runs = [run for run, _ in itertools.groupby(zip(few.series[few.order].tolist(), cells))]  # noqa: B905
    comes_back = len(runs) > len(set(runs)) + 1 and not few.repeats.any()
    return len(set(column.cells) | set(few[column].cells)) > 1 and not comes_back


def _marks_windows(column: Column, few: FewSeries) -> bool:
    found = _windows(column, few)
    if not _has_runs(found) or few.outcomes_differ:  # Then it tells series apart.
        return False
    pairs, is_named = _neighbours(found), names.says_when_made(column.name)
    if not pairs:  # Forecasts alone get the horizons of a single window anyway.
        is_near = (-few.step < w.times[0] - w.value <= 3 * few.step for w in found)
        return is_named and column.holds_dates and "y" in few.choice and _mostly(is_near)
    moves = [move > 0 for a, b in pairs if (move := b.middle - a.middle)]
    if not moves or 0.1 < np.mean(moves) < 0.9:
        return False
    is_named = is_named if column.holds_moments else names.numbers_windows(column.name)
    if not (is_named or few.repeats.any()) and _is_part_of_the_time(column, found, few):
        return False
    if not column.holds_moments:
        return is_named or _count_windows(column, found)
    is_before = _mostly(w.value < w.times[0] + few.step for w in found)
    return is_before or (_are_ends(found, few) and not names.is_bookkeeping(column.name))


def _count_windows(column: Column, found: list[Window]) -> bool:
    """Whether numbers go up evenly with windows of one size, as no price or stock does."""
    pairs, sizes = _neighbours(found), [w.size for w in found]
    changes = {b.value - a.value for a, b in pairs}
    if not column.holds_whole_numbers or names.match("y_pred", column.name) or len(changes) > 1:
        return False
    if len({w.value for w in found}) < 3 and (changes != {1} or found[0].value != 1):
        return False  # It may be a switch.
    # The windows of a weekday or of a horizon are threaded through each other.
    move_on = (
        abs(b.times[0] - a.times[0]) > 1.2 * np.median(np.diff(np.unique(a.times)))
        for a, b in pairs
        if a.size > 1
    )
    is_even = np.mean(np.isclose(sizes, max(sizes), rtol=0.15)) > 0.5
    return bool(is_even) and _mostly(move_on)


def _is_part_of_the_time(column: Column, found: list[Window], few: FewSeries) -> bool:
    """Whether a column has the day, week, month or the like in which its rows lie."""
    is_named = bool(names.calendar_part(column.name))
    if not column.holds_moments:
        return is_named or (few.has_dates and _are_calendar_numbers(found))
    length = float(np.median([b.value - a.value for a, b in _neighbours(found)]))
    # A local date may stand beside a time in UTC, and months differ in length.
    is_date = few.step < DAY <= length and found[0].value % DAY == 0
    reach = length + _FURTHEST_ZONE * is_date + 3 * DAY * (length > 27 * DAY)
    is_within = _mostly(np.abs(w.times - w.value).max() < reach for w in found)
    # Weekly or monthly windows have the same values as weeks or months, so those need the name.
    return bool(calendar_step(length)) and is_within and (is_named or length < 2 * DAY)


def _are_calendar_numbers(found: list[Window]) -> bool:
    days = [(w.value, clock_time(w.middle)) for w in found]
    return (
        any(_mostly(n == int(day.strftime(own)) for n, day in days) for own in _CALENDAR_NUMBERS)
        or _mostly(number == (day.month + 2) // 3 for number, day in days)
        or all(abs(number - day.year) <= 1 for number, day in days)  # Fiscal years too.
    )
