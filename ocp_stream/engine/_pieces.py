"""Whole series as plain bytes, and back."""

from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array, compiled
from ocp_stream.engine._entries import insert
from ocp_stream.engine._table import (
    ENTRY,
    LATE,
    NONE,
    TRACK,
    Table,
    add,
    find,
    hash_key,
    key_bytes,
    reserve,
)
from ocp_stream.records._batch import NO_HORIZON


class _Piece(NamedTuple):
    """Each series is followed by its other tracks. An entry's `track` counts from its series."""

    tracks: Array
    late: Array
    text: Array
    entries: Array


def dump(table: Table, series: Array) -> dict[str, Any]:
    """Copy the series at these rows out of a table."""
    rows, entries = series, np.zeros(0, np.int64)
    late = table.late.take(series) if len(table.late) else table.late
    if len(late):
        rows = np.empty(len(series) + late["horizons"].sum(), np.int64)
        entries = np.empty(late["entries"].sum(), np.int64)
    places = np.empty(len(entries), np.int32)
    if len(late):
        _walk(table, series, rows, entries, places, np.empty(len(table.tracks), np.int32))
    tracks = table.tracks.take(rows)
    text = np.empty(tracks["key_size"][tracks["horizon"] == NO_HORIZON].sum(), np.uint8)
    _copy_keys(table, series, text)
    stored_entries = table.entries.take(entries)
    stored_entries["track"] = places
    arrays = {
        "tracks": tracks,
        "late": table.late.take(rows) if len(late) else late,
        "text": text,
        "entries": stored_entries,
        "states": table.states.take(rows, axis=0),
        "receipts": table.receipts.take(entries, axis=0),
    }
    return {name: array.reshape(-1).view(np.uint8).data for name, array in arrays.items()}


def load(table: Table, stored: dict[str, Any], home: int) -> None:
    """Add a piece's series to a table, except those that the table has already."""
    piece = _Piece(
        tracks=np.frombuffer(stored["tracks"], TRACK).copy(),
        late=np.frombuffer(stored["late"], LATE).copy(),
        text=np.frombuffer(stored["text"], np.uint8).copy(),
        entries=np.frombuffer(stored["entries"], ENTRY).copy(),
    )
    reserve(table, len(piece.tracks), len(piece.text), len(piece.entries), len(piece.late) > 0)
    rows, entries = np.full(len(piece.tracks), NONE), np.full(len(piece.entries), NONE)
    _attach(table, piece, home, rows, entries)
    for name, places in (("states", rows), ("receipts", entries)):
        target = getattr(table, name)
        source = np.frombuffer(stored[name]).reshape(len(places), target.shape[1])
        target[places[places != NONE]] = source[places != NONE]


@compiled
def _walk(
    table: Table, series: Array, rows: Array, entries: Array, places: Array, place_of: Array
) -> None:
    row_count = entry_count = 0
    for first in series:
        row, start = first, row_count
        while row != NONE:
            rows[row_count], place_of[row] = row, row_count - start
            row_count += 1
            row = table.late[row].next_track
        at = table.late[first].first
        while at != NONE:
            entries[entry_count], places[entry_count] = at, place_of[table.entries[at].track]
            entry_count += 1
            at = table.entries[at].after


@compiled
def _copy_keys(table: Table, series: Array, text: Array) -> None:
    size = 0
    for row in series:
        for byte in key_bytes(table, row):
            text[size] = byte
            size += 1


@compiled
def _attach(table: Table, piece: _Piece, home: int, rows: Array, entries: Array) -> None:
    first = text_at = entry_at = 0
    while first < len(piece.tracks):
        track_count = 1 + (piece.late[first].horizons if len(piece.late) else 0)
        entry_count = piece.late[first].entries if len(piece.late) else 0
        key = piece.text[text_at : text_at + piece.tracks[first].key_size]
        hashed = hash_key(key)
        if find(table, key, hashed, NO_HORIZON) == NONE:
            for i in range(first, first + track_count):
                rows[i] = row = add(table, key, hashed, piece.tracks[i].horizon, rows[first])
                piece.tracks[i].key_at = table.tracks[row].key_at
                table.tracks[row] = piece.tracks[i]
                if len(piece.late):
                    late = piece.late[i]
                    late.next_track = table.late[row].next_track
                    late.first = late.near_forecast = late.near_outcome = NONE
                    late.horizons = late.entries = late.forecasts = 0
                    table.late[row] = late
            series, last = rows[first], NONE
            table.homes[series] = home
            for i in range(entry_at, entry_at + entry_count):
                entry = piece.entries[i]
                entry.before, entry.after, entry.track = last, NONE, rows[first + entry.track]
                entries[i] = last = insert(table, series, last, entry.time, entry.horizon)
                table.entries[last] = entry
            if entry_count:
                table.late[series].forecasts -= table.late[series].deferred
        first += track_count
        text_at += len(key)
        entry_at += entry_count
