"""The first messages of an input as a table, from which its fields are chosen."""

import itertools
from collections.abc import Collection, Iterable, Sequence
from typing import Any

from ocp_stream._columns import names
from ocp_stream.records._fields import FIELDS, NAMEABLE, Layout
from ocp_stream.records._paths import leaves, spelling
from ocp_stream.records._rows import Rows
from ocp_stream.records._unpack import Names, Parser, Unpacked, faults_of, split_lists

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
        named = [given for field in NAMEABLE for given in layout.names(field)]
        spelt = {
            given: given if _is_at_the_top(given, objects) else spelling(objects, given)
            for given in (*named, *layout.known.columns)
        }
        #: The paths that flags give, in the letter case of the messages.
        self.flagged: Names = {
            field: list(dict.fromkeys(spelt[given] or given for given in layout.names(field)))
            for field in NAMEABLE
            if layout.names(field)
        }
        heeded = [name for name in _top_names(objects, ()) if name not in layout.ignore_col]
        self._lists = _likely_names(heeded) | {**self.flagged}
        self._lists["known"] = [spelt[given] or given for given in layout.known.columns]
        self.unpacked = split_lists(parsed, self._lists)
        objects, found = _readable(self.unpacked), [*filter(None, spelt.values())]
        self._paths = list(dict.fromkeys([*_top_names(objects, found), *found, *known]))
        inner = dict.fromkeys(itertools.chain.from_iterable(map(_nested_fields, objects)))
        #: The paths that only a flag, or a flag for a field beside them, can choose.
        self.nested = [path for path in inner if "." in path and path not in self._paths]
        del self.nested[MOST_FIELDS:]
        self.header = self._paths + self.nested
        self.rows = self._rows(self.unpacked, values, numbers)

    def rows_of(self, values: Values, numbers: Sequence[int]) -> Rows:
        """Later messages, as further rows of the table."""
        return self._rows(split_lists(self.parse(values), self._lists), values, numbers)

    def _rows(self, unpacked: Unpacked, values: Values, numbers: Sequence[int]) -> Rows:
        objects = unpacked.values
        inner = list(map(_nested_fields, objects)) if self.nested else []
        columns = list(map(unpacked.at, self._paths))
        columns += ([fields.get(path) for fields in inner] for path in self.nested)
        return Rows(
            unpacked.of_each(numbers),
            list(zip(*map(as_cells, columns), strict=True)) if columns else [()] * len(objects),
            unpacked.of_each(values),
            list(map(faults_of(unpacked).get, range(len(objects)))),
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


def _nested_fields(record: Any) -> dict[str, Any]:
    if type(record) is not dict or {dict, list}.isdisjoint(map(type, record.values())):
        return {}
    return dict(itertools.islice(leaves(record), 2 * MOST_FIELDS))


def as_cells(values: list[Any]) -> list[Any]:
    """Values as a table would hold them: text or numbers, and "" where there is none."""
    return values if set(map(type, values)) <= _CELL_TYPES else list(map(_cell, values))


def _cell(value: Any) -> Any:
    if value is None:
        return ""
    try:
        return value if type(value) in _CELL_TYPES else str(value)
    except (RecursionError, ValueError):
        return "..."
