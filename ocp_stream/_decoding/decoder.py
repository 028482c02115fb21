"""Messages of any format, and Python items, as batches. Files, topics and operators share this."""

import contextlib
import copy
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

import msgspec
import numpy as np

from ocp_stream._columns.choice import Choice, Forecast
from ocp_stream._columns.first_messages import FirstMessages, Values, as_cells
from ocp_stream._columns.sample import Column, Sample
from ocp_stream._decoding.cells import Cells
from ocp_stream._decoding.conversion import Block, Conversion
from ocp_stream._decoding.flat_json import FlatJson
from ocp_stream._decoding.values import FAILURES, TYPES
from ocp_stream.records._assemble import NO_VALUES
from ocp_stream.records._batch import EMPTY, REJECTED, Batch, Origin
from ocp_stream.records._fields import (
    FIELDS,
    NAMEABLE,
    NUMBERS,
    Layout,
    brief,
    is_our_output,
    read_key,
)
from ocp_stream.records._paths import Objects, first_present, leaves
from ocp_stream.records._unpack import (
    Names,
    Parser,
    are_within_limits,
    checked_record,
    faults_of,
    split_lists,
)
from ocp_stream.records.formats._interface import Unreadable

_MOST_PATHS = 8
# A dot may make a path, and msgspec refuses the others in a name.
_NOT_IN_A_STRUCT = re.compile(r'[."\\\x00-\x1f]')


class Decoder:
    """Reads the fields that were chosen from the `first` messages, and those that they lacked.

    A path in `renamed` stands in for the one that it is mapped to.
    """

    def __init__(
        self, choice: Choice, first: FirstMessages, renamed: Mapping[str, str] = {}
    ) -> None:
        self._parse, self._renamed, self._is_plain = first.parse, renamed, _is_plain(choice)
        cells = None if self._is_plain else Cells(choice, first.rows)
        self._choice = choice = _with_awaited(choice, first.flagged, self._is_plain)
        self._convert = Conversion(choice, first.rows, cells)
        self._names = {f: [c.path for c in choice.found[f]] for f in NAMEABLE if f in choice}
        self._names["known"] = [column.path for column in self._convert.known.values() if column]
        types = {path: TYPES[field] for field, paths in self._names.items() for path in paths}
        is_flat = self._is_plain and not renamed and not _NOT_IN_A_STRUCT.search("".join(types))
        is_flat &= len(types) == sum(map(len, self._names.values()))
        self._flat = FlatJson(types, first.header) if is_flat else None

    @classmethod
    def of(cls, layout: Layout, parser: Parser | None = None) -> "Decoder":
        """One that reads each field under the name that the layout gives it, or else its own."""
        sample = Sample("", [], [], layout, of_messages=True, is_live=True)
        return cls(Choice(sample, alone=True), FirstMessages([], [], layout, parser or Parser()))

    def from_messages(
        self, values: Values, origins: list[Origin], numbers: Any, message_keys: Sequence[str] = ()
    ) -> Batch:
        """A value of None is a tombstone. A record without a key takes that of its message."""
        if self._flat and are_within_limits(values) and (cells_of := self._flat(values)):
            block = Block(cells_of, values, origins, numbers, {}, message_keys, is_checked=True)
            batch = self._convert(block)
            # A message without values may have them inside an envelope.
            if not (np.isnan(batch.values["y"]) & np.isnan(batch.values["y_pred"])).any():
                return batch
        unpacked = split_lists(self._parse(values), self._names)
        block = Block(
            lambda column: self._cells_of(unpacked, column),
            *(unpacked.of_each(values), unpacked.of_each(origins), unpacked.of_each(numbers)),
            faults_of(unpacked),
            message_keys and unpacked.of_each(message_keys),
        )
        batch = self._convert(block)
        if len(self._choice.forecasts) == 1:
            _look_at_rejected(batch, unpacked.values)
        return batch

    def from_items(self, items: list[Any], origin: Origin) -> Batch:
        """Read `(key, mapping)` items. The item's key counts, not one inside the mapping."""
        try:
            keys = msgspec.convert([key for key, _ in items], list[str])
            payloads = [mapping for _, mapping in items]
            objects = Objects(payloads)
            if objects.kinds != {dict}:
                objects = Objects(list(map(checked_record, payloads)))
        except (*FAILURES, TypeError):
            keys, objects = list(map(_key_of, items)), Objects(list(map(_record_of, items)))
            payloads = [item[1] if _is_pair(item) else item for item in items]

        def cells_of(column: Column) -> list[Any] | None:
            found = None if column in self._choice.series else objects.found_at(column.path)
            if not found or column.path not in ("lower", "upper"):
                return found
            ours = (type(own) is not Unreadable and is_our_output(own) for own in objects.values)
            return [None if is_ours else bound for bound, is_ours in zip(found, ours, strict=True)]

        origins = [origin] * len(items)
        return self._convert(Block(cells_of, payloads, origins, 0, faults_of(objects), keys))

    def _cells_of(self, objects: Objects, column: Column) -> list[Any] | None:
        stand_ins = [other for other, chosen in self._renamed.items() if chosen == column.name]
        found = [*filter(None, map(objects.found_at, [column.path, *stand_ins]))]
        if self._is_plain:
            return first_present(found) if found else None
        return as_cells(first_present(found or [[None] * len(objects.values)]))


def _is_plain(choice: Choice) -> bool:
    """Whether each field of a record is one value of its message. Else they are read as cells."""
    (forecast, *others), found = choice.forecasts, choice.found
    numbers = [choice[field] for field in NUMBERS if field in choice]
    columns = [*itertools.chain.from_iterable(found.values())]
    return not (
        others
        or choice.is_our_output
        or forecast.suffix
        or (forecast.lower and "lower" not in choice)
        or any(len(found[field]) > 1 for field in found.keys() - {"key", "id"})
        or len(set(columns)) < len(columns)
        or ("residual" in choice.flagged and {"y", "y_pred"} & choice.flagged)
        or choice.sample.layout.decimal
        or any(column.holds_durations or column.is_dressed for column in numbers)
    )


def _with_awaited(choice: Choice, flagged: Names, is_plain: bool) -> Choice:
    """A copy with the fields that later messages may bring, named as by a flag or else by us."""
    sample, values = choice.sample, {"y", "y_pred"}
    # A field gives up its own name to another that claims it, and to a flag that sets it aside.
    given_up = {column.path for column in choice.used}.union(*flagged.values(), sample.ignored)
    given_up.update(column.path for own in sample.ignored.values() for column in own)
    if len(values & choice.flagged) == 1:
        given_up.add("residual")
    if "residual" in choice.flagged:
        given_up |= values & set(sample.header)
    awaited = {field: [field] for field in FIELDS if field not in given_up} | {**flagged}
    if not is_plain:  # Only what holds for all the forecasts of a row, and renames no series.
        wanted = {"key", "id"} & set(flagged)
        wanted |= set() if "residual" in choice else {"y"}
        wanted |= {"horizon"} if choice.forecasts[0].horizon is None else set()
        awaited = {field: paths for field, paths in awaited.items() if field in wanted}
    choice = copy.copy(choice)
    choice.found = found = dict(choice.found)
    for field, paths in awaited.items():
        has_parts = field in ("key", "id")
        if field not in found or (has_parts and field in choice.flagged):
            paths = paths if has_parts else paths[:1]
            found[field] = [Column(len(sample.header), path, sample) for path in paths]
    if is_plain:
        parts = (found.get(field, [None])[0] for field in ("y_pred", "lower", "upper"))
        choice.forecasts = [Forecast(*parts)]  # type: ignore[arg-type]
    return choice


def _look_at_rejected(batch: Batch, objects: list[Any]) -> None:
    """Count a message without a record as empty, and tell one without values where they may be."""
    for row in np.flatnonzero(batch.values["status"] == REJECTED).tolist():
        rejection = batch.payloads[row]
        if objects[row] is None:
            batch.values["status"][row], batch.payloads[row] = EMPTY, rejection.payload
        elif rejection.reason == NO_VALUES:
            batch.payloads[row] = rejection._replace(reason=NO_VALUES + _nested(objects[row]))


def _nested(record: Any) -> str:
    numeric = [
        path
        for path, value in leaves(record)
        if type(value) in (int, float) or (value is None and path not in record)
    ]
    if all(path in record for path in numeric):
        return ""
    more = " and more" if numeric[_MOST_PATHS:] else ""
    paths = ", ".join(numeric[:_MOST_PATHS])
    auto = "; or --forecast auto reads Telegraf's as plain metrics" * ("fields" in record)
    return f"; --y-col and --pred-col can name its numbers: {paths}{more}{auto}"


def _is_pair(item: Any) -> bool:
    return isinstance(item, tuple | list) and len(item) == 2


def _record_of(item: Any) -> Any:
    if not _is_pair(item):
        return Unreadable(f"expected a (key, mapping) pair, not {brief(item)}")
    try:
        read_key(item[0])
    except ValueError as error:
        return Unreadable(str(error))
    return checked_record(item[1])


def _key_of(item: Any) -> str:
    with contextlib.suppress(ValueError):
        return (_is_pair(item) and read_key(item[0])) or ""
    return ""
