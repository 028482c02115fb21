"""Whole series as plain bytes, and back.

A segment carries the field list of each of its arrays, and is loaded by name. So a release can add
a field, or an alarm, and still read the segments that earlier ones stored.
"""

from typing import Any, NamedTuple

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._jit import Array, compiled
from ocp_stream._migrations import format_1
from ocp_stream._migrations.incidents import load_states
from ocp_stream._migrations.segments import catch_up, find_leaps, keep_one_row
from ocp_stream._structs import UnreadableFields, as_floats, extended, field_list, load_by_name
from ocp_stream.engine._calendar import ALIKE, DAY, GIVEN, WORKDAYS
from ocp_stream.engine._ledger import ENTRY, Ledger
from ocp_stream.engine._pending import insert
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import (
    LATE,
    NEW_LATE,
    NEW_ROW,
    NEW_TIMELINE,
    NONE,
    PENDING,
    TIMELINE,
    Table,
    add,
    add_shared,
    find,
    hash_key,
    reserve,
    timeline_of,
)
from ocp_stream.engine._tickets import TICKET, Tickets
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._freq import Freq


class Segment(NamedTuple):
    """Each series is followed by its other rows. A pending `row` is counted from its series.

    That of a ticket, or of an entry in the ledger, is its place in `rows`. `shared` is of
    the series that have a `shared_at`, in their order.
    """

    rows: Array
    states: Array
    alarm_states: Array
    late: Array
    pending: Array
    issued: Array
    tickets: Array
    ticket_issued: Array
    ledger: Array
    shared: Array
    text: Array
    message_keys: dict[str, bytes]


class _Links(NamedTuple):
    """The part of a segment that points at other parts, and so is changed as it is attached."""

    rows: Array
    late: Array
    timelines: Array
    pending: Array
    text: Array


# In storage, each row has both parts.
_STORED_LATE = extended(LATE, *((name, TIMELINE[name]) for name in TIMELINE.names or ()))
_NEW_STORED_LATE = np.frombuffer(NEW_LATE.tobytes() + NEW_TIMELINE.tobytes(), _STORED_LATE)

# What each array of structs is called in storage.
_STORED_AS = {
    "rows": "tracks",
    "states": "states",
    "alarm_states": "alarms",
    "late": "late",
    "pending": "entries",
    "issued": "receipts",
    "tickets": "tickets",
    "ticket_issued": "ticket_receipts",
    "ledger": "ledger",
    "shared": "shared",
}
_OPTIONAL = ("tickets", "ticket_issued", "ledger", "shared")


def dump(
    table: Table, tickets: Tickets, ledger: Ledger, series: Array, settings: Settings
) -> dict[str, Any]:
    """Copy the series at these rows out of a table."""
    rows, pending = series, np.zeros(0, np.int64)
    late = table.timelines.take(table.timeline_at[series] if len(table.late) else series[:0])
    if len(late):
        rows = np.empty(len(series) + late["horizons"].sum(), np.int64)
        pending = np.empty(late["pending"].sum(), np.int64)
    places = np.empty(len(pending), np.int32)
    if len(late):
        _walk(table, series, rows, pending, places, np.empty(len(table.rows), np.int32))
    own_rows = table.rows.take(rows)
    slots = tickets.of_rows(rows) if tickets else pending[:0]
    segment = Segment(
        rows=own_rows,
        states=table.states.take(rows, axis=0),
        alarm_states=table.alarm_states.take(rows, axis=0),
        late=_joined(table, rows if len(late) else rows[:0]),
        pending=table.pending.take(pending),
        issued=table.issued.take(pending, axis=0),
        tickets=tickets.slots.tickets.take(slots),
        ticket_issued=tickets.slots.issued.take(slots, axis=0),
        ledger=ledger.entries_of(series),
        shared=table.shared.take(late["shared_at"][late["shared_at"] != NONE], axis=0),
        text=np.empty(own_rows["key_size"][own_rows["horizon"] == NO_HORIZON].sum(), np.uint8),
        message_keys={},
    )
    if len(slots):
        order = rows.argsort()
        segment.tickets["row"] = order[rows.searchsorted(segment.tickets["row"], sorter=order)]
    segment.pending["row"] = places
    segment.ledger["row"] = np.flatnonzero(own_rows["horizon"] == NO_HORIZON)[segment.ledger["row"]]
    _copy_keys(table.rows, table.text, series, segment.text)
    stored: dict[str, Any] = {"fields": {}, "text": segment.text.data}
    for name, initial in _initial_structs(settings).items():
        if name in _OPTIONAL and not len(getattr(segment, name)):
            continue
        stored[_STORED_AS[name]] = _bytes_of(getattr(segment, name)).data
        stored["fields"][_STORED_AS[name]] = field_list(initial.dtype)
    return stored


def read(stored: dict[str, Any], version: int, settings: Settings, holder: str) -> Segment:
    """A stored segment of any format, in today's layout."""
    try:
        if version == 1:
            stored = format_1.upgrade_segment(stored, settings.identity)
        if unknown := set(stored["fields"]) - set(_STORED_AS.values()):
            raise UnreadableFields(f"its {min(unknown)} are from a newer ocp-stream")
        arrays = {
            name: (load_states if name == "alarm_states" else load_by_name)(
                stored[_STORED_AS[name]], stored["fields"][_STORED_AS[name]], initial
            )
            if name not in _OPTIONAL or _STORED_AS[name] in stored
            else initial[:0]
            for name, initial in _initial_structs(settings).items()
        }
        text, message_keys = np.frombuffer(stored["text"], np.uint8), stored.get("message_keys", {})
        segment = Segment(**arrays, text=text, message_keys=message_keys)
        _check_sizes(segment)
        row_fields = [name for name, *_ in stored["fields"][_STORED_AS["rows"]]["fields"]]
        if "newest" not in row_fields:
            catch_up(segment.rows, segment.states["learned"], segment.late, segment.pending)
        if "last_gap" not in row_fields:
            find_leaps(segment.rows)
        if "lag_votes" not in (name for name, *_ in stored["fields"]["late"]["fields"]):
            segment = segment._replace(pending=segment.pending.copy())
            keep_one_row(segment.rows, segment.late, segment.pending)
    except UnreadableFields as error:
        raise StreamError(f"{holder} cannot be loaded: {error}") from None
    except (ValueError, KeyError, TypeError, IndexError):
        raise StreamError(f"{holder} is damaged: the parts of a snapshot do not fit") from None
    if settings.freq and (problem := _other_calendar(segment.late, settings.freq)):
        raise StreamError(
            f"{holder} has horizons that were counted {problem}, so those of --freq would be mixed "
            "with them. Leave it out, or start with new state"
        )
    return segment


def _other_calendar(late: Array, freq: Freq) -> str | None:
    """How some series counted its horizons before it was given a step, if not as that does."""
    late = late[(late["horizons"] > 0) & (late["step_votes"] > 0) & (late["step_votes"] != GIVEN)]
    steps, weekdays = late["usual_step"], late["weekdays"]
    if len(unlike := steps[(steps <= freq.step / ALIKE) | (steps >= freq.step * ALIKE)]):
        return f"in steps of about {Freq(float(unlike[0]), has_unit=freq.has_unit).spelled}"
    if late["lead_in"].any():
        return "from the first forecast of each cutoff, which was more than a step ahead"
    if freq.skips_weekends and (weekdays > WORKDAYS).any():
        return "over weekends too"
    if freq == Freq(DAY) and (weekdays == WORKDAYS).any():
        return "in business days"
    return None


def load(
    table: Table, tickets: Tickets, ledger: Ledger, segment: Segment, segment_index: int
) -> None:
    """Add a segment's series to a table, except those that the table has already."""
    sizes = len(segment.rows), len(segment.text), len(segment.pending)
    count = int(np.count_nonzero(segment.rows["horizon"] == NO_HORIZON))
    reserve(table, *sizes, late=len(segment.late) > 0, series=count)
    rows, pending = np.full(len(segment.rows), NONE), np.full(len(segment.pending), NONE)
    links = _Links(
        segment.rows.copy(), *_parted(segment.late), segment.pending.copy(), segment.text.copy()
    )
    _attach(table, links, segment_index, rows, pending)
    for name, places in (("states", rows), ("alarm_states", rows), ("issued", pending)):
        target = getattr(table, name)
        source = _bytes_of(getattr(segment, name)).view(target.dtype)
        target[places[places != NONE]] = source.reshape(len(places), target.shape[1])[
            places != NONE
        ]
    if len(segment.shared):
        series = rows[segment.late["shared_at"] != NONE]
        shared = as_floats(segment.shared).reshape(len(series), -1)
        add_shared(table, series[series != NONE], shared[series != NONE])
    if len(segment.tickets):
        stored = segment.tickets.copy()
        stored["row"] = rows[stored["row"]]
        issued = _bytes_of(segment.ticket_issued).view(np.float64).reshape(len(stored), -1)
        tickets.load(stored[stored["row"] != NONE], issued[stored["row"] != NONE])
    entries = segment.ledger[rows[segment.ledger["row"]] != NONE]
    ledger.add(rows[entries["row"]], entries["time"], entries["y"])


def _initial_structs(settings: Settings) -> dict[str, Array]:
    """The layout of each array, with the value of any field that a stored one lacks."""
    return {
        "rows": NEW_ROW,
        "states": settings.spec.initial_state,
        "alarm_states": np.zeros(1, settings.alarm_state),
        "late": _NEW_STORED_LATE,
        "pending": np.zeros(1, PENDING),
        "issued": np.zeros(1, settings.spec.issued),
        "tickets": np.zeros(1, TICKET),
        "ticket_issued": np.zeros(1, settings.spec.issued),
        "ledger": np.zeros(1, ENTRY),
        "shared": np.zeros(1, settings.spec.shared),
    }


def _check_sizes(segment: Segment) -> None:
    """Kernels check no bounds, so the arrays must agree before any kernel sees them."""
    rows, late = segment.rows, segment.late
    is_series = rows["horizon"] == NO_HORIZON
    counts = late[["horizons", "pending"]][is_series] if len(late) else late
    if not (
        len(rows) == len(segment.states) == len(segment.alarm_states)
        and len(rows) == np.count_nonzero(is_series) + counts["horizons"].sum()
        and len(segment.pending) == len(segment.issued) == counts["pending"].sum()
        and len(segment.tickets) == len(segment.ticket_issued)
        and is_series[segment.ledger["row"]].all()
        and len(segment.shared) == np.count_nonzero(late["shared_at"] != NONE)
        and len(segment.text) == rows["key_size"][is_series].sum()
    ):
        raise ValueError


def _joined(table: Table, rows: Array) -> Array:
    """By their bytes, since copying field by field is many times slower."""
    parts = table.late.take(rows), table.timelines.take(table.timeline_at[rows])
    return np.hstack([part[:, None].view(np.uint8) for part in parts]).view(_STORED_LATE)[:, 0]


def _parted(stored: Array) -> tuple[Array, Array]:
    late, timelines = np.split(stored[:, None].view(np.uint8), [LATE.itemsize], axis=1)
    return late.copy().view(LATE)[:, 0], timelines.copy().view(TIMELINE)[:, 0]


def _bytes_of(array: Array) -> Array:
    return array.reshape(-1).view(np.uint8)


@compiled
def _walk(
    table: Table, series: Array, rows: Array, pending: Array, places: Array, place_of: Array
) -> None:
    row_count = pending_count = 0
    for first in series:
        row, start = first, row_count
        while row != NONE:
            rows[row_count], place_of[row] = row, row_count - start
            row_count += 1
            row = table.late[row].next_row
        at = timeline_of(table, first).first
        while at != NONE:
            pending[pending_count], places[pending_count] = at, place_of[table.pending[at].row]
            pending_count += 1
            at = table.pending[at].after


@compiled
def _copy_keys(rows: Array, text: Array, series: Array, copied: Array) -> None:
    size = 0
    for row in series:
        start = np.int64(rows[row].key_at)
        for i in range(rows[row].key_size):
            copied[size] = text[start + i]
            size += 1


@compiled
def _attach(table: Table, stored: _Links, segment_index: int, rows: Array, pending: Array) -> None:
    """Link the stored series into the table, and note in `rows` and `pending` where each went."""
    first = text_at = pending_at = 0
    while first < len(stored.rows):
        row_count = 1 + (stored.timelines[first].horizons if len(stored.late) else 0)
        pending_count = stored.timelines[first].pending if len(stored.late) else 0
        key = stored.text[text_at : text_at + stored.rows[first].key_size]
        hashed = hash_key(key)
        if find(table, key, hashed, NO_HORIZON) == NONE:
            for i in range(first, first + row_count):
                rows[i] = row = add(table, key, hashed, stored.rows[i].horizon, rows[first])
                stored.rows[i].key_at = table.rows[row].key_at
                table.rows[row] = stored.rows[i]
                if len(stored.late):
                    stored.late[i].next_row = table.late[row].next_row
                    table.late[row] = stored.late[i]
            series, last = rows[first], NONE
            table.segment_index[series] = segment_index
            if len(stored.late):
                timeline = stored.timelines[first]
                timeline.first = timeline.near_forecast = timeline.near_outcome = NONE
                timeline.pending = timeline.forecasts = 0
                table.timelines[table.timeline_at[series]] = timeline
            for i in range(pending_at, pending_at + pending_count):
                record = stored.pending[i]
                record.before, record.after, record.row = last, NONE, rows[first + record.row]
                pending[i] = last = insert(table, series, last, record.time, record.horizon)
                table.pending[last] = record
            if pending_count:
                timeline_of(table, series).forecasts -= timeline_of(table, series).deferred
        first += row_count
        text_at += len(key)
        pending_at += pending_count
