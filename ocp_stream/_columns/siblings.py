"""Nested fields beside or above a value that a flag names, as `after.ts` is beside `after.y`."""

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.names import Match
from ocp_stream._columns.sample import Column
from ocp_stream.records._fields import VALUE_FIELDS
from ocp_stream.records._paths import parents_of


def choose_siblings(choice: Choice, wanted: set[str]) -> None:
    """Only by a clear name. Any other nested field needs a flag of its own."""
    flagged = [c for field in choice.flagged & set(VALUE_FIELDS) for c in choice.found[field]]
    parents = parents_of(column.name for column in flagged)
    siblings = [c for c in choice.nested if c.name.rpartition(".")[0] in parents]
    for field in sorted(wanted):
        least = Match.ALIAS if field in ("key", "ts", "y", "y_pred") else Match.OWN
        fitting = [c for c in siblings if _match(field, c) >= least and _holds(field, c)]
        best = [c for c in fitting if _match(field, c) == max(_match(field, o) for o in fitting)]
        if best and (field not in choice or _match(field, best[0]) >= _match(field, choice[field])):
            choice.found[field] = [choice.sample.only(field, [*choice.found.get(field, ()), *best])]


def _match(field: str, column: Column) -> Match:
    name = column.name.rpartition(".")[2]
    is_vague = names.bare(name) in ("id", "month", "week", *names.LOOSE["y"])
    return Match.NONE if is_vague else names.match(field, name)


def _holds(field: str, column: Column) -> bool:
    return field not in VALUE_FIELDS or not column.holds_text
