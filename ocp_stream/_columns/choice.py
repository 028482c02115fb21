"""The columns that were chosen for an input."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from ocp_stream._columns import names
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column, Sample
from ocp_stream.records._fields import flag_of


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
        self.is_our_output = False
        #: In our own output, the column that tells apart the rows of one forecast.
        self.alpha: Column | None = None
        #: The flags that were taken by a column's number, each with that column.
        self.numbered: dict[str, Column] = {}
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
    def used(self) -> list[Column]:
        parts = (*self.found.values(), *(forecast.columns for forecast in self.forecasts))
        used = {self.alpha, *(column for part in parts for column in part)}
        return sorted(filter(None, used), key=lambda column: column.index)

    @property
    def spare(self) -> list[Column]:
        used = set(self.used)
        return [c for c in self.sample.columns if c not in used and not c.is_nested]

    @property
    def nested(self) -> list[Column]:
        """The unused fields inside others, which are not guessed at."""
        used = set(self.used)
        return [c for c in self.sample.columns if c not in used and c.is_nested]

    @property
    def unused_leaves(self) -> list[Column]:
        """The spare and the nested ones, without the objects that hold them."""
        return [c for c in (*self.spare, *self.nested) if c.name not in self.sample.holders]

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
        """The columns of these names in another sample, which has them all."""

        def own(column: Any) -> Any:
            return column and sample.named(column.name)[0]

        choice = Choice(sample, self.alone)
        choice.found = {field: list(map(own, columns)) for field, columns in self.found.items()}
        choice.flagged, choice.settled, choice.alpha = self.flagged, self.settled, own(self.alpha)
        choice.is_our_output = self.is_our_output
        choice.forecasts = [
            dataclasses.replace(f, column=own(f.column), lower=own(f.lower), upper=own(f.upper))
            for f in self.forecasts
        ]
        return choice

    def is_open(self, field: str) -> bool:
        return field not in self.flagged and field not in self.settled

    def take(self, field: str, columns: Iterable[Column]) -> None:
        """One of these spare columns, if there are any: the best named, and there must be one."""
        if best := best_named(field, columns):
            self.found[field] = [self.sample.only(field, best)]

    def named(self, field: str, least: Match = Match.WORD) -> list[Column]:
        return [column for column in self.spare if names.match(field, column.name) >= least]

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
    matches = {column: names.match(field, column.name) for column in columns}
    return [column for column, match in matches.items() if match == max(matches.values())]
