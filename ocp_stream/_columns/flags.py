"""The columns that flags name. A flag is used, or the run says why it is not."""

import itertools
from collections.abc import Iterator, Sequence

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.doubts import Doubt
from ocp_stream._columns.sample import Sample, listed
from ocp_stream._errors import StreamError
from ocp_stream.records._fields import NAMEABLE, NUMBERS, VALUE_FIELDS, Layout, flag_of

_JOINED = ("key", "ts", "y_pred", "id")


def take_flagged(choice: Choice, layout: Layout) -> set[tuple[str, str]]:
    """Returns the fields and names that this input has columns for."""
    sample, used = choice.sample, set()
    for field in NAMEABLE:
        if field in choice:
            continue
        columns = []
        for given in layout.names(field):
            if found := sample.given(given):
                columns.append(sample.only(field, found))
                used.add((field, given))
        if len(columns := list(dict.fromkeys(columns))) > 1 and field not in _JOINED:
            raise sample.error(sample.undecided(field, columns, "the flag is given for each"))
        if columns:
            choice.found[field] = columns
            choice.flagged.add(field)
    for one, other in itertools.combinations([f for f in NUMBERS if f in choice], 2):
        # A forecast may well be one of its own bounds.
        same = set(choice.found[one]) & set(choice.found[other])
        if same and (one, other) not in (("y_pred", "lower"), ("y_pred", "upper")):
            raise sample.error(
                f"one column, {same.pop()}, cannot be both {one} and {other}; name a different "
                f"one with {flag_of(one)} or {flag_of(other)}"
            )
    for field in ("key", *NUMBERS):
        if same := set(choice.found.get(field, ())) & set(choice.found.get("id", ())):
            raise sample.error(f"one column, {same.pop()}, cannot be both {field} and the id")
    return used


def doubts_of_known(choice: Choice) -> Iterator[Doubt]:
    """Forecasts must bring their features and groups, and those must not give the outcome away."""
    sample, known = choice.sample, choice.sample.layout.known
    for name in known.columns:
        column, flag = sample.known.get(name), known.flag_of(name)
        if column in (*choice.found.get("y", ()), *choice.found.get("residual", ())):
            yield Doubt(f"{column} ({flag}) holds the outcome, so it is not known before it", True)
        if column is None and (choice.has_forecasts or sample.layout._forecasts):
            lack = "there is no column" if sample.is_whole else "its first records have no field"
            yield Doubt(f"{lack} {name!r} ({flag}) among {listed(sample.leaves)}", sample.is_whole)


def no_such_column(field: str, given: str, samples: Sequence[Sample]) -> StreamError:
    flag, (first, *others) = flag_of(field), samples
    if others:
        has = "; ".join(f"{sample.name} has {listed(sample.columns)}" for sample in samples[:3])
        return StreamError(f"no input has a column {given!r} ({flag}): {has}")
    kind = "field" if first.of_messages else "column"
    return StreamError(
        f"{first.name} has no {kind} {given!r} ({flag}); it has {listed(first.columns)}"
    )


def check_numbers_agree(choices: Sequence[Choice]) -> None:
    """Refuse a column's number that means columns of different names in different files."""
    for field, (one, other) in itertools.product(VALUE_FIELDS, itertools.combinations(choices, 2)):
        for given in one.sample.layout.names(field) if field in one.flagged & other.flagged else ():
            meant = [*one.sample.given(given)[:1], *other.sample.given(given)[:1]]
            if len({names.folded(column.name) for column in meant}) > 1:
                raise StreamError(
                    f"{flag_of(field)} {given} is {meant[0]} in {one.sample.name} but {meant[1]} "
                    f"in {other.sample.name}; give the column's name, which applies only to the "
                    "files that have it"
                )
