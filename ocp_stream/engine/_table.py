"""The arrays that hold every series of a shard, and the index from keys to their rows.

A row is one track: a series at one horizon. The row without a horizon also stands for the series
as a whole. The layouts here are part of the stored format.
"""

from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats, compiled, inlined, kernel, prefetch, view
from ocp_stream.alarms import _error_growth, _overcoverage, _undercoverage
from ocp_stream.alarms._stale import PACE
from ocp_stream.records._batch import NO_HORIZON

NONE = -1
CHANGED = 255  # The home of a series that has changed since the last snapshot.
_CACHE_LINE = 64
HEARD, SILENT, UNANSWERED = range(3)

TRACK = np.dtype(
    [
        ("key_at", "u4"),
        ("key_size", "u2"),
        ("horizon", "i4"),
        ("seq", "i8"),
        ("issued", "i8"),
        ("misses", "u4"),
        ("time", "f8"),
        ("form", "u1"),
        ("heard_at", "u4"),  # By the shard's clock.
        ("pace", PACE),
        ("stale", "u1"),
        ("under", _undercoverage.STATE),
        ("over", _overcoverage.STATE),
        ("growth", _error_growth.STATE),
    ]
)
# A second part of each row, which exists only once a shard has seen late outcomes or horizons.
LATE = np.dtype(
    [
        ("next_track", "i4"),
        ("horizons", "i4"),
        ("first", "i4"),
        ("near_forecast", "i4"),  # Where searches for a forecast's or an outcome's place begin.
        ("near_outcome", "i4"),
        ("entries", "i4"),
        ("forecasts", "i4"),
        ("deferred", "i4"),
        ("used", "i4"),
        ("unanswered", "i4"),
        ("rank", "i4"),
        ("cutoff", "f8"),
        ("ranked_time", "f8"),
        ("forecast_time", "f8"),
        ("learned_until", "f8"),
        ("step", "f8"),
        ("pace", PACE),
    ]
)
# A forecast or an outcome that is waiting, in its series' list by time and then horizon.
ENTRY = np.dtype(
    [
        ("time", "f8"),
        ("y", "f8"),
        ("seq", "i8"),
        ("settled", "u8"),  # Of an outcome: a bit for each horizon that it has settled.
        ("horizon", "i4"),
        ("track", "i4"),
        ("before", "i4"),
        ("after", "i4"),
        ("had_bounds", "?"),
    ]
)
COUNTS = np.dtype([(name, "i8") for name in ("rows", "text", "entries", "free")])

_NEW_TRACK = np.zeros(1, TRACK)
_NEW_TRACK["time"] = np.nan
_NEW_LATE = np.zeros(1, LATE)
for _link in ("next_track", "first", "near_forecast", "near_outcome"):
    _NEW_LATE[_link] = NONE
for _time in ("cutoff", "forecast_time", "learned_until"):
    _NEW_LATE[_time] = np.nan


class Table(NamedTuple):
    tracks: Array
    states: Floats
    homes: Array  # The snapshot slot that holds each series; 0 for rows with a horizon.
    late: Array
    slots: Array  # The hash index: a row plus one, or 0.
    text: Array
    entries: Array
    receipts: Floats
    counts: Array
    first_state: Floats


def new_table(first_state: Floats, receipt_size: int) -> Table:
    counts = np.zeros(1, COUNTS)
    counts["free"] = NONE
    return Table(
        tracks=np.zeros(0, TRACK),
        states=np.zeros((0, len(first_state))),
        homes=np.zeros(0, np.uint8),
        late=np.zeros(0, LATE),
        slots=np.zeros(0, np.int32),
        text=np.zeros(0, np.uint8),
        entries=np.zeros(0, ENTRY),
        receipts=np.zeros((0, receipt_size)),
        counts=counts,
        first_state=first_state,
    )


def reserve(table: Table, rows: int, text: int, entries: int, late: bool) -> None:
    """Make room for this much more. Arrays grow in place, so no view of them may be kept."""
    counts = table.counts[0]
    old_rows, old_late = len(table.tracks), len(table.late)
    _grow(counts["rows"] + rows, table.tracks, table.states, table.homes)
    table.tracks[old_rows:] = _NEW_TRACK
    if late or old_late:
        table.late.resize(len(table.tracks), refcheck=False)
        table.late[old_late:] = _NEW_LATE
    _grow(counts["text"] + text, table.text)
    _grow(counts["entries"] + entries, table.entries, table.receipts)
    if len(table.slots) < 1.5 * len(table.tracks):
        table.slots.resize(1 << int(1.5 * len(table.tracks)).bit_length(), refcheck=False)
        table.slots[:] = 0
        if counts["rows"]:
            _reindex(table)


def _grow(needed: int, *arrays: Array) -> None:
    # Small steps waste little memory, and are cheap because large blocks are remapped, not copied.
    if needed > len(arrays[0]):
        size = needed + max(64, needed // 32)
        for array in arrays:
            array.resize((size, *array.shape[1:]), refcheck=False)


def key_of(table: Table, row: int) -> str:
    return key_bytes(table, row).tobytes().decode()


@view
def key_bytes(table: Table, row: int) -> Array:
    start = np.int64(table.tracks[row]["key_at"])
    return table.text[start : start + table.tracks[row]["key_size"]]


@inlined
def hash_key(key: Array) -> np.uint64:
    """FNV-1a with a final mix. It decides a series' shard, so it is part of the stored format."""
    value = np.uint64(0xCBF29CE484222325)
    for byte in key:
        value = (value ^ np.uint64(byte)) * np.uint64(0x100000001B3)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@inlined
def _slot_of(table: Table, key: Array, hashed: np.uint64, horizon: int) -> int:
    """The slot that holds this track, or the empty one where it belongs."""
    mask = len(table.slots) - 1
    slot = (int(np.int64(hashed)) + (horizon - NO_HORIZON) * 0x9E3779B1) & mask
    while table.slots[slot]:
        track = table.tracks[table.slots[slot] - 1]
        if track.horizon == horizon and track.key_size == len(key):
            same = 0
            while same < len(key) and table.text[track.key_at + same] == key[same]:
                same += 1
            if same == len(key):
                break
        slot = (slot + 1) & mask
    return slot


@inlined
def find(table: Table, key: Array, hashed: np.uint64, horizon: int) -> int:
    return table.slots[_slot_of(table, key, hashed, horizon)] - 1


@inlined
def look_ahead(table: Table, soon: np.uint64, later: np.uint64) -> None:
    """Fetch from memory the likely row of one key's hash, and the index slot of a later one."""
    mask = len(table.slots) - 1
    prefetch(table.slots, np.int64(later) & mask, 0)
    row = table.slots[np.int64(soon) & mask] - 1
    for offset in range(0, table.tracks.itemsize + _CACHE_LINE - 1, _CACHE_LINE):
        prefetch(table.tracks, row, offset)
    for offset in range(0, 6 * _CACHE_LINE, _CACHE_LINE):
        prefetch(table.states, row, offset)


@kernel
def add(table: Table, key: Array, hashed: np.uint64, horizon: int, series: int) -> int:
    """Add a new series, or with a horizon a new track of `series`."""
    counts = table.counts[0]
    row, track = counts.rows, table.tracks[counts.rows]
    table.slots[_slot_of(table, key, hashed, horizon)] = row + 1
    counts.rows += 1
    track.horizon, track.key_size = horizon, len(key)
    for i in range(len(table.first_state)):
        table.states[row, i] = table.first_state[i]
    if horizon == NO_HORIZON:
        track.key_at = counts.text
        for i in range(len(key)):
            table.text[counts.text + i] = key[i]
        counts.text += len(key)
    else:
        track.key_at = table.tracks[series].key_at
        table.late[row].next_track = table.late[series].next_track
        table.late[series].next_track = row
        table.late[series].horizons += 1
    return row


@compiled
def _reindex(table: Table) -> None:
    for row in range(table.counts[0].rows):
        key = key_bytes(table, row)
        table.slots[_slot_of(table, key, hash_key(key), table.tracks[row].horizon)] = row + 1
