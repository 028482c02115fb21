"""Fields that some messages spell in another way, as after a change of producer or schema."""

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.sample import Column


def renames(choice: Choice, by_usual_name: bool) -> dict[str, str]:
    """For each such name, the chosen one that it stands in for. No message has both."""
    found, unused = {}, choice.unused_leaves
    for field, columns in choice.found.items():
        may_differ = (
            by_usual_name and field in ("ts", "y", "y_pred") and field not in choice.flagged
        )
        for column in columns:
            for other in unused:
                is_alike = names.folded(other.name) == names.folded(column.name) or (
                    may_differ and len(columns) == 1 and _is_usual(field, other)
                )
                if is_alike and other.filled and _take_turns(column, other):
                    found[other.name] = column.name
    return found


def _is_usual(field: str, other: Column) -> bool:
    # Beside a record that lacks the field, these more often mean something else.
    is_clear = names.is_clear(field, other.name) and other.bare not in (
        "expected",
        "time",
        "period",
    )
    return is_clear and (field == "ts" or other.holds_numbers)


def _take_turns(one: Column, other: Column) -> bool:
    return all("" in pair for pair in zip(one.all_cells(), other.all_cells(), strict=True))
