"""The first messages of an input as a table, from which its fields are chosen."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ocp_stream._columns import names
from ocp_stream.records._fields import FIELDS, NAMEABLE, Layout
from ocp_stream.records._paths import leaves, spelling
from ocp_stream.records._rows import Rows
from ocp_stream.records._unpack import Names, Parser, Unpacked, split_lists
from ocp_stream.records.formats._interface import Unreadable

MOST_FIELDS = 200
Values = Sequence[bytes | None]
_CELL_TYPES = {str, float, int}


class FirstMessages:
    """`known` are the paths of fields that were chosen before, which these messages may lack."""

    def __init__(
        self,
        values: Values,
        numbers: Sequence[int],
        layout: Layout,
        parse: Parser,
        known: Iterable[str] = (),
    ) -> None:
        self.parse, parsed = parse, parse(values)
        objects = _readable(parsed)
        spelt = {
            given: given if _is_at_the_top(given, objects) else spelling(objects, given)
            for field in NAMEABLE
            for given in layout.names(field)
        }
        #: The paths that flags give, in the letter case of the messages.
        self.flagged: Names = {
            field: list(dict.fromkeys(spelt[given] or given for given in layout.names(field)))
            for field in NAMEABLE
            if layout.names(field)
        }
        self.unpacked = split_lists(
            parsed, _likely_names(_top_names(objects, ())) | {**self.flagged}
        )
        objects, found = _readable(self.unpacked), [*filter(None, spelt.values())]
        top = _top_names(objects, found)
        self.header = list(dict.fromkeys([*top, *found, *known]))
        own = rows_of(self.unpacked, values, numbers, self.header, self.header)
        inner = _nested_fields(self.unpacked.values)
        paths = dict.fromkeys(itertools.chain.from_iterable(inner))
        nested = [path for path in paths if "." in path and path not in self.header][:MOST_FIELDS]
        #: Those that only a flag, or a flag for a field beside them, can choose.
        self.nested = frozenset(nested)
        self.header += nested
        pairs = zip(own.cells, inner, strict=True)
        cells = (
            [(*row, *_cells([*map(more.get, nested)])) for row, more in pairs]
            if nested
            else own.cells
        )
        self.rows = own._replace(cells=cells)


def rows_of(
    unpacked: Unpacked,
    values: Values,
    numbers: Sequence[int],
    header: Sequence[str],
    needed: Collection[str],
) -> Rows:
    """The columns that are not `needed` stay blank. A message with no record has no payload."""
    objects, blank = unpacked.values, [""] * len(unpacked.values)
    columns = [_cells(unpacked.at(name)) if name in needed else blank for name in header]
    pairs = zip(objects, unpacked.of_each(values), strict=True)
    return Rows(
        unpacked.of_each(numbers),
        list(zip(*columns, strict=True)) if columns else [()] * len(objects),
        [None if own is None else value for own, value in pairs],
        [own.reason if type(own) is Unreadable else None for own in objects],
    )


def _readable(unpacked: Unpacked) -> list[dict[str, Any]]:
    return [own for own in unpacked.values if type(own) is dict]


def _is_at_the_top(name: str, objects: list[dict[str, Any]]) -> bool:
    return any(name in own for own in objects)


def _top_names(objects: list[dict[str, Any]], flagged: Collection[str]) -> list[str]:
    seen, wanted = dict.fromkeys(itertools.chain.from_iterable(objects)), {*FIELDS, *flagged}
    return [name for place, name in enumerate(seen) if place < MOST_FIELDS or name in wanted]


def _likely_names(header: list[str]) -> dict[str, Sequence[str]]:
    """Enough of a guess to take apart the lists of a forecast path."""
    likely: dict[str, Sequence[str]] = {"horizon": ["horizon"]}
    for field in FIELDS:
        if clear := [name for name in header if names.is_clear(field, name)]:
            likely[field] = [max(clear, key=lambda name: names.match(field, name))]
    if any(field in header for field in ("y", "y_pred", "residual")):
        ours = {field: own for field, own in likely.items() if own == [field]}
        return ours | {field: likely[field] for field in ("ts", "y_pred") if field in likely}
    return likely


def _nested_fields(objects: list[Any]) -> list[dict[str, Any]]:
    def of(record: Any) -> dict[str, Any]:
        if type(record) is not dict or {dict, list}.isdisjoint(map(type, record.values())):
            return {}
        return dict(itertools.islice(leaves(record), 2 * MOST_FIELDS))

    return list(map(of, objects))


def _cells(values: list[Any]) -> list[Any]:
    return values if set(map(type, values)) <= _CELL_TYPES else list(map(_cell, values))


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    try:
        return value if type(value) in _CELL_TYPES else str(value)
    except (RecursionError, ValueError):
        return "..."
