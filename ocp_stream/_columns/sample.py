"""The first rows of an input, and what the values of each column show."""

import contextlib
import dataclasses
import functools
import itertools
import math
import re
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns import names
from ocp_stream._errors import StreamError
from ocp_stream._jit import Array, Floats
from ocp_stream._time import DATE, TimeFormat, is_moment, parse_lead, parse_time, parse_times
from ocp_stream.records import _spelling as spelling
from ocp_stream.records._fields import FIELDS, Layout, brief, flag_of, is_our_output, time_spelling
from ocp_stream.records._missing import Markers
from ocp_stream.records._paths import parents_of

_TELLING_CELLS, _TELLING_DATES = 200, 20
_PLAIN_NUMBER = re.compile(r"\s*[-+]?[\d.]+([eE][-+]?\d+)?\s*")


@dataclasses.dataclass(eq=False)
class Sample:
    name: str
    header: Sequence[str]
    rows: Sequence[Sequence[Any]]
    layout: Layout
    of_messages: bool = False
    #: Whether all the columns are known. Later messages may have fields that the first ones lack.
    is_whole: bool = True
    #: Whether it is a topic's, and may be as little as one message.
    is_live: bool = False
    #: One for each row, if any message has one.
    message_keys: Sequence[str] = ()
    #: The paths in the header that no flag names.
    nested: frozenset[str] = frozenset()
    most_compared: int = 2000

    def __post_init__(self) -> None:
        self.columns = [Column(index, path, self) for index, path in enumerate(self.header)]
        #: For each name of --ignore-col, the columns that it takes out of `columns`.
        self.ignored = {name: self._at_or_inside(name) for name in self.layout.ignore_col}
        ignored = set(itertools.chain.from_iterable(self.ignored.values()))
        #: The column of each feature and group that it has.
        self.known = {
            name: found[0] for name in self.layout.known.columns if (found := self.given(name))
        }
        flagged = [self.given(name) for f in self.layout.columns for name in self.layout.names(f)]
        # These are no candidates for a field, unless a flag or a clear name makes them one.
        ignored.update(
            column
            for column in set(self.known.values()).difference(*flagged)
            if not any(names.is_clear(field, column.name) for field in FIELDS)
        )
        self.columns = [column for column in self.columns if column not in ignored]
        self.missing = Markers(self.layout.missing)

    @property
    def has_own_names(self) -> bool:
        """Whether these are messages that were written for us, as the name of a value shows."""
        ours = self.of_messages and not {"y", "y_pred", "residual"}.isdisjoint(self.header)
        return ours and (self.is_live or {"ds", "yhat"}.isdisjoint(self.header))

    def beside(self, column: "Column") -> dict[str, "Column"]:
        """The columns in the same object as one, by their own names in lower case."""
        parent = column.name.rpartition(".")[0] if self.of_messages else ""
        prefix = f"{parent}." * bool(parent)
        return {c.name[len(prefix) :].lower(): c for c in self.columns if c.name.startswith(prefix)}

    def is_our_output(self, column: "Column") -> bool:
        """Whether a column is one of our own interval records, in most of the rows that fill it."""
        beside = self.beside(column)
        if not (self.of_messages and is_our_output(beside)):
            return is_our_output(beside)
        rows = column.has_value
        usual = {name for name, own in beside.items() if 2 * own.has_value[rows].sum() > rows.sum()}
        return is_our_output(usual)

    @functools.cached_property
    def compared(self) -> Sequence[Sequence[Any]]:
        """The rows to compare columns on. Both ends count, since forecasts may start late."""
        half = self.most_compared // 2
        return self.rows if len(self.rows) <= 2 * half else [*self.rows[:half], *self.rows[-half:]]

    @functools.cached_property
    def leaves(self) -> list["Column"]:
        """The columns, without the objects and lists that other columns are inside."""
        heads = parents_of(self.header if self.of_messages else ())
        return [
            column
            for column in self.columns
            if column.name not in heads or any(str(c)[0] not in "{[" for c in column.filled[:1])
        ]

    def named(self, given: str) -> list["Column"]:
        """The columns of exactly this name, or else in any letter case."""
        exact = [column for column in self.columns if column.name == given]
        return exact or [c for c in self.columns if names.folded(c.name) == names.folded(given)]

    def given(self, name_or_number: str) -> list["Column"]:
        """The columns that a flag means. A table's can be given by number, from 1."""
        found = self.named(name_or_number)
        if not found and name_or_number.isdecimal() and not self.of_messages:
            return [column for column in self.columns if column.index + 1 == int(name_or_number)]
        return found

    def _at_or_inside(self, given: str) -> list["Column"]:
        inner = [c for c in self.columns if self.of_messages and c.name.startswith(f"{given}.")]
        return self.given(given) + inner

    def only(self, field: str, columns: Sequence["Column"]) -> "Column":
        """The one candidate for a field. Copies of it are no rivals."""
        first, *others = columns
        if not all(map(first.has_copy, others)):
            raise self.error(self.undecided(field, columns))
        return first

    def undecided(self, field: str, columns: Sequence["Column"], why: str = "") -> str:
        numbers = ", ".join(str(column.index + 1) for column in columns)
        where, how = (
            ("", "") if self.of_messages else (f" (columns {numbers})", " by name or number")
        )
        return (
            f"{field} could be any of {listed(columns)}{where}{why and f', since {why}'}; "
            f"pick one{how} with {flag_of(field)}"
        )

    def lacking(self, *fields: str, why: str = "") -> str:
        flags = " and ".join(map(flag_of, fields))
        return (
            f"no column for {' or '.join(fields)} among {listed(self.leaves)}"
            f"{why and f', since {why}'}; name {'them' if fields[1:] else 'it'} with {flags}"
        )

    def error(self, problem: str) -> StreamError:
        return StreamError(f"{self.name}: {problem}")


@dataclasses.dataclass(eq=False)
class Column:
    index: int
    #: Its name as the input spells it, with any padding.
    path: str
    sample: Sample = dataclasses.field(repr=False)

    def __post_init__(self) -> None:
        self.name = self.path.strip()

    def __str__(self) -> str:
        return brief(self.name)

    @property
    def is_nested(self) -> bool:
        return self.name in self.sample.nested

    @property
    def label(self) -> str:
        """Its name, or the last step of a path that no flag names."""
        return self.name.rpartition(".")[2] if self.is_nested else self.name

    @functools.cached_property
    def bare(self) -> str:
        return names.bare(self.label)

    @functools.cached_property
    def cells(self) -> list[Any]:
        return list(self._cells_in(self.sample.compared))

    @property
    def has_value(self) -> Array:
        """For each of its `cells`."""
        return np.array(self.cells, object) != ""

    @functools.cached_property
    def filled(self) -> list[Any]:
        cells = itertools.filterfalse(spelling.is_blank, self.all_cells())
        return list(itertools.islice(cells, _TELLING_CELLS))

    @functools.cached_property
    def holds_numbers(self) -> bool:
        return _most(map(spelling.looks_numeric, self.filled))

    @property
    def holds_text(self) -> bool:
        """An empty column holds neither numbers nor text."""
        return bool(self.filled) and not self.holds_numbers

    @functools.cached_property
    def holds_dates(self) -> bool:
        cells, given = self.filled[:_TELLING_DATES], time_spelling(self.sample.layout)
        is_pattern = isinstance(given, TimeFormat) and not given.is_unit
        if is_pattern and _most(parse_time(cell, given)[1] == DATE for cell in cells):
            return True
        return _most(DATE in (parse_time(c, "dmy")[1], parse_time(c, "mdy")[1]) for c in cells)

    @property
    def holds_moments(self) -> bool:
        """Whether it holds dates, or numbers that stand for dates."""
        cells = self.filled[:_TELLING_DATES]
        return self.holds_dates or _most(is_moment(*parse_time(cell, "ymd")) for cell in cells)

    @functools.cached_property
    def holds_durations(self) -> bool:
        return _most(not math.isnan(parse_lead(cell)) for cell in self.filled)

    @property
    def is_dressed(self) -> bool:
        """Whether its numbers are text with more than digits, such as `$1,200` or `21 °C`."""
        dressed = (isinstance(c, str) and not _PLAIN_NUMBER.fullmatch(c) for c in self.filled)
        return self.holds_numbers and _most(dressed) and not self.sample.is_live

    @property
    def holds_whole_numbers(self) -> bool:
        known = self.numbers[~np.isnan(self.numbers)]
        return self.holds_numbers and bool((known == np.floor(known)).all())

    @functools.cached_property
    def numbers(self) -> Floats:
        """NaN where a cell has none, and throughout if the decimal mark is in doubt."""
        with contextlib.suppress(StreamError):
            cells = [spelling.split_unit(cell)[0] for cell in self.cells]
            given = self.sample.layout.decimal
            decimal = given or spelling.find_decimal("", enumerate(cells), False)
            numbers = self.sample.missing.masked(spelling.read_numbers("", cells, decimal, {}))
            return np.where(np.abs(numbers) < 1e150, numbers, math.nan)
        return np.full(len(self.cells), math.nan)

    @functools.cached_property
    def times(self) -> Floats:
        return self.as_times(self.cells)

    def as_times(self, cells: Sequence[Any]) -> Floats:
        cells = [cell if type(cell) in (str, int, float) else None for cell in cells]
        order = time_spelling(self.sample.layout, alone=False)
        with contextlib.suppress(StreamError):
            order = order or spelling.find_date_order("", enumerate(dict.fromkeys(cells)))
        return parse_times(cells, order)[0]

    def all_cells(self) -> Iterator[Any]:
        return self._cells_in(self.sample.rows)

    def _cells_in(self, rows: Sequence[Sequence[Any]]) -> Iterator[Any]:
        cells = (row[self.index] if len(row) > self.index else "" for row in rows)
        missing = self.sample.missing
        return ("" if cell in missing else cell for cell in cells) if missing else cells

    def has_copy(self, other: "Column") -> bool:
        if names.folded(other.name) == names.folded(self.name):
            pairs = zip(self.all_cells(), other.all_cells(), strict=True)
            return all(copy in (own, "") for own, copy in pairs)
        return self.equals(other)

    def equals(self, other: "Column") -> bool:
        """Two constants may be equal by chance."""
        return len(set(map(str, self.filled))) > 1 and self.cells == other.cells


def listed(columns: Sequence[Column]) -> str:
    more = f" and {len(columns) - 15} more" if columns[15:] else ""
    return ", ".join(map(str, columns[:15])) + more


def _most(marks: Any) -> bool:
    marks = list(marks)
    return sum(marks) > len(marks) / 2
