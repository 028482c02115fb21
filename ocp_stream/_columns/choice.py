"""The columns that were chosen for an input."""

import dataclasses
from collections.abc import Iterable
from typing import NamedTuple

from ocp_stream._columns import names
from ocp_stream._columns.names import Match
from ocp_stream._columns.quantiles import is_bound
from ocp_stream._columns.sample import Column, Sample
from ocp_stream.records._fields import VALUE_FIELDS, flag_of
from ocp_stream.records._paths import parents_of

FIRST_TIME, LABEL, YEAR = "first time", "label", "year"


class Cutoff(NamedTuple):
    """For a column that has a window's first time or its label, or a date beside years."""

    kind: str
    #: How long before the window's first time the cutoff is.
    step: float


class Lead(NamedTuple):
    """For a horizon whose numbers count a unit of time."""

    unit: float
    #: The step that they are whole multiples of, or else 0. Both are in seconds.
    step: float


@dataclasses.dataclass
class Forecast:
    """A row makes one record for each of these. In a file of outcomes, it has no column."""

    column: Column | None = None
    lower: Column | None = None
    upper: Column | None = None
    horizon: int | None = None
    #: Added to the key, where several models are kept apart.
    suffix: str | None = None

    @property
    def columns(self) -> list[Column]:
        return [column for column in (self.column, self.lower, self.upper) if column]


class Choice:
    def __init__(self, sample: Sample, alone: bool = False) -> None:
        self.sample, self.alone = sample, alone
        #: Only `key`, `ts`, `y_pred` and `id` can have more than one column.
        self.found: dict[str, list[Column]] = {}
        self.flagged: set[str] = set()
        #: The fields that a long form gave, or an earlier look at the same topic.
        self.settled: set[str] = set()
        self.forecasts = [Forecast()]
        self.cutoff: Cutoff | None = None
        self.lead: Lead | None = None
        #: Whether a row's time is the sum of its cutoff and its horizon.
        self.adds_lead = False
        self.is_our_output = False
        #: In our own output, the column that tells apart the rows of one forecast.
        self.alpha: Column | None = None
        #: Doubts that let the run go on.
        self.warnings: list[str] = []
        self.notes: list[str] = []

    def __contains__(self, field: str) -> bool:
        return field in self.found

    def __getitem__(self, field: str) -> Column:
        return self.found[field][0]

    @property
    def series(self) -> list[Column]:
        return self.found.get("key", [])

    @property
    def has_forecasts(self) -> bool:
        return not {"y_pred", "residual", "lower"}.isdisjoint(self.found)

    @property
    def used(self) -> list[Column]:
        parts = (*self.found.values(), *(forecast.columns for forecast in self.forecasts))
        used = {self.alpha, *(column for part in parts for column in part)}
        return sorted(filter(None, used), key=lambda column: column.index)

    @property
    def spare(self) -> list[Column]:
        used = set(self.used)
        return [c for c in self.sample.columns if c not in used and not c.is_nested]

    @property
    def unused_leaves(self) -> list[Column]:
        """The spare columns and the nested ones, without the objects that hold them."""
        used = set(self.used)
        return [column for column in self.sample.leaves if column not in used][: names.MOST_COLUMNS]

    @property
    def spare_numbers(self) -> list[Column]:
        """The unused columns that could hold outcomes or forecasts under any name."""
        return [
            column
            for column in self.spare
            if not (names.is_counter(column.name) or is_bound(column)) and column.holds_numbers
        ]

    @property
    def guessed(self) -> list[str]:
        """The fields that neither a flag nor their own name gave."""
        return [
            field
            for field in self.found
            if field != "id"
            and self.is_open(field)
            and names.match(field, self[field].name) != Match.OWN
        ]

    def applied_to(self, sample: Sample) -> "Choice":
        """The same fields in another sample, which has columns of their names."""
        choice = Choice(sample, self.alone)
        choice.found = {f: [sample.named(c.name)[0] for c in self.found[f]] for f in self.found}
        choice.flagged, choice.settled = self.flagged, self.settled
        choice.cutoff, choice.lead, choice.adds_lead = self.cutoff, self.lead, self.adds_lead
        choice.is_our_output = self.is_our_output
        choice.alpha = self.alpha and sample.named(self.alpha.name)[0]
        return choice

    def is_open(self, field: str) -> bool:
        return field not in self.flagged and field not in self.settled

    def take(self, field: str, columns: Iterable[Column]) -> None:
        """One of these spare columns, if there are any: the best named, and there must be one."""
        if best := best_named(field, columns):
            self.found[field] = [self.sample.only(field, best)]

    def named(self, field: str) -> list[Column]:
        """The unused columns that are named like a field.

        A nested one counts only by a clear name, and only beside or above a value that a flag
        names, as `after.ts` is beside `after.y`.
        """
        values = [c for field in self.flagged & set(VALUE_FIELDS) for c in self.found[field]]
        parents = parents_of(column.name for column in values)
        used = set(self.used)
        least = Match.USUAL if field in ("key", "ts", "y", "y_pred") else Match.OWN
        return [column for column in self.spare if names.match(field, column.name)] + [
            column
            for column in self.sample.columns
            if column.is_nested
            and column not in used
            and column.name.rpartition(".")[0] in parents
            and names.match(field, column.label) >= least
            and not names.is_vague(field, column.label)
        ]

    def drop_guesses(self, *fields: str) -> None:
        for field in filter(self.is_open, fields):
            self.found.pop(field, None)

    def describe(self) -> list[str]:
        guesses = "; ".join(
            f"{', '.join(repr(column.name) for column in self.found[field])} as {field} "
            f"({flag_of(field)})"
            for field in self.guessed
        )
        return [*([f"reading {guesses}"] if guesses else []), *self.notes]


def best_named(field: str, columns: Iterable[Column]) -> list[Column]:
    matches = {column: names.match(field, column.label) for column in columns}
    return [column for column, match in matches.items() if match == max(matches.values())]
