"""The arrays that hold every series of a shard, and the index from keys to their rows.

A row is a series at one horizon. The row without a horizon also stands for the series as a whole.
In kernels, `row` and `series` are their numbers, and `entry` and `whole` their structs.
The structs here are stored by the names of their fields: a field may be added, but never renamed.
"""

from typing import Any, NamedTuple

import numpy as np

from ocp_stream._intrinsics import array_at, prefetch
from ocp_stream._jit import Array, Floats, Struct, by_reference, compiled, inlined, kernel
from ocp_stream._structs import new_struct
from ocp_stream.alarms._stale import PACE
from ocp_stream.engine._steps import UNKNOWN_GAP
from ocp_stream.methods._intervals import SERIES
from ocp_stream.records._batch import NO_HORIZON

NONE = -1
CHANGED = 255  # The segment index of a series that has changed since the last snapshot.
CACHE_LINE, _MOST_FETCHED = 64, 512
HEARD, SILENT, UNANSWERED, CROWDED = range(4)
EVERY_PHASE = 2**32 - 1
UNKNOWN_ERROR = -(2**15)
LEARNED = (SERIES.names or ()).index("learned")  # Where a state counts its outcomes.

ROW = np.dtype(
    [
        ("key_at", "u4"),
        ("key_size", "u2"),
        ("horizon", "i4"),
        ("seq", "i8"),
        ("issued", "i8"),
        ("misses", "u4"),
        ("time", "f8"),
        ("form", "u4"),
        ("heard_at", "u4"),  # By the shard's clock.
        ("pace", PACE),
        ("stale", "u1"),
        ("newest", "f8"),  # The time of the newest outcome, even one that is not learned yet.
        ("gained", "f4"),  # How far that has moved in the series' current reading.
        ("reading", "u2"),
        ("opening", "u2"),  # A digest of its first outcome, if its times may be row numbers.
        ("stride", "f4"),  # The gap between its forecasts, for a season that is a duration.
        ("outcome_time", "f8"),  # This and the next place its outcomes in the fleet's steps.
        ("log_gap", "i2"),
        ("last_gap", "f4"),  # How far `newest` goes back, should it prove wrong; inf at first.
        ("aside", "u2"),  # A digest of a time that an outcome had but the series has not, and why.
        ("is_ahead", "?"),  # Whether its records go on far behind `newest`.
        ("log_error", "i2"),  # This and the next two tell a marker for a missing value.
        ("odd_value", "u2"),
        ("odd_time", "u2"),
    ]
)
# A second part of each row, which exists only once a shard has seen late outcomes or horizons.
LATE = np.dtype(
    [
        ("next_row", "i4"),
        ("forecast_time", "f8"),
        ("copied", "?"),  # Whether a horizon began as a copy.
        ("phases", "u4"),  # A bit for each part of the season that the row has had forecasts for.
        ("cold_from", "u4"),  # What it had learned when it was copied, or came to a new part.
    ]
)
# Likewise, but only of a series and not of each horizon: its pending records and its calendar.
TIMELINE = np.dtype(
    [
        ("horizons", "i4"),
        ("first", "i4"),
        ("near_forecast", "i4"),  # Where searches for a forecast's or an outcome's place begin.
        ("near_outcome", "i4"),
        ("pending", "i4"),
        ("forecasts", "i4"),
        ("deferred", "i4"),
        ("used", "i4"),
        ("unanswered", "i4"),
        ("rank", "i4"),
        ("cutoff", "f8"),
        ("ranked_time", "f8"),
        ("learned_until", "f8"),
        ("step", "f8"),  # The longest recent gap between times.
        ("pace", PACE),
        ("usual_step", "f4"),
        ("step_votes", "u1"),
        ("weekdays", "u1"),
        ("lead_in", "u2"),  # The steps between a cutoff and horizon 1 that have no forecast.
        ("window_size", "u2"),  # This and the next five are described in `_windows.py`.
        ("window_start", "u2"),
        ("last_size", "u2"),
        ("last_start", "u2"),
        ("lag", "f4"),  # The longest recent horizon that a window began with.
        ("lag_votes", "i1"),
        ("lent", "u2"),  # The forecasts that its own row has issued for horizons without a row.
        ("backfilled", "u2"),  # The forecasts of the open window that came after their outcomes.
        ("is_resending", "?"),  # Whether its last forecast in this reading was a repeat.
        ("shared_at", "i4"),  # Its place in the table's `shared`, or NONE.
        ("hides_lag", "?"),  # Whether it was stored when forecasts that come alone had no horizon.
        ("lacks_cutoffs", "?"),  # Whether the last row of its backtest had only a horizon.
        ("counts_from_zero", "?"),  # Whether such a row has had horizon 0.
    ]
)
# A forecast or an outcome that is waiting, in its series' list by time and then horizon.
PENDING = np.dtype(
    [
        ("time", "f8"),
        ("y", "f8"),
        ("earlier", "f8"),  # Of a running total: the sum of its other outcomes; NaN until known.
        ("seq", "i8"),  # Of a forecast's newest interval record; NONE if that is not known.
        # Of an outcome, a bit for each horizon that it has settled. Of a forecast, COLD or 0.
        ("settled", "u8"),
        ("horizon", "i4"),
        ("row", "i4"),
        ("before", "i4"),
        ("after", "i4"),
    ]
)
COUNTS = np.dtype(
    [(name, "i8") for name in ("rows", "text", "pending", "free", "shared", "timelines")]
)

NEW_ROW = np.zeros(1, ROW)
for _time in ("time", "newest", "outcome_time", "last_gap"):
    NEW_ROW[_time] = np.nan
NEW_ROW["log_gap"], NEW_ROW["log_error"] = UNKNOWN_GAP, UNKNOWN_ERROR
NEW_ROW["gained"] = np.inf
NEW_LATE = new_struct(LATE, next_row=NONE, forecast_time=np.nan)
NEW_TIMELINE = new_struct(TIMELINE, cutoff=np.nan, learned_until=np.nan)
for _link in ("first", "near_forecast", "near_outcome", "shared_at"):
    NEW_TIMELINE[_link] = NONE


@by_reference
class Table(NamedTuple):
    rows: Array
    states: Floats
    alarm_states: Array  # As bytes, so that the kernels are the same whichever alarms there are.
    segment_index: Array  # The segment that stores each series; 0 for rows with a horizon.
    late: Array
    timeline_at: Array  # For each row. The rows of horizons have the first, which stays blank.
    timelines: Array
    buckets: Array  # The hash index: a row plus one, or 0.
    text: Array
    pending: Array
    issued: Floats
    shared: Floats  # What the horizons of a series have in common; see `_sharing.py`.
    counts: Array
    initial_state: Floats


def new_table(initial_state: Floats, issued_size: int, shared_size: int, alarm_bytes: int) -> Table:
    counts = np.zeros(1, COUNTS)
    counts["free"] = NONE
    return Table(
        rows=np.zeros(0, ROW),
        states=np.zeros((0, len(initial_state))),
        alarm_states=np.zeros((0, alarm_bytes), np.uint8),
        segment_index=np.zeros(0, np.uint8),
        late=np.zeros(0, LATE),
        timeline_at=np.zeros(0, np.int32),
        timelines=np.zeros(0, TIMELINE),
        buckets=np.zeros(0, np.int32),
        text=np.zeros(0, np.uint8),
        pending=np.zeros(0, PENDING),
        issued=np.zeros((0, issued_size)),
        shared=np.zeros((0, shared_size)),
        counts=counts,
        initial_state=initial_state,
    )


def reserve(
    table: Table, rows: int, text: int, pending: int, late: bool, records: int = 0, series: int = 1
) -> None:
    """Make room for this much more, and for some of the `records` that are still to come.

    Of the rows, so many may be new `series`. Arrays grow in place, so no view of them may be kept.
    """
    counts = table.counts[0]
    old_rows = len(table.rows)
    of_rows = table.rows, table.states, table.alarm_states, table.segment_index
    _grow(counts["rows"] + rows, *of_rows, most_spare=records)
    table.rows[old_rows:] = NEW_ROW
    if late or len(table.late):
        _reserve_late(table, series)
    _grow(counts["text"] + text, table.text)
    _grow(counts["pending"] + pending, table.pending, table.issued)
    if len(table.buckets) < 1.5 * len(table.rows):
        table.buckets.resize(1 << int(1.5 * len(table.rows)).bit_length(), refcheck=False)
        table.buckets[:] = 0
        if counts["rows"]:
            _reindex(table)


def _reserve_late(table: Table, series: int) -> None:
    counts, old_late, old_timelines = table.counts[0], len(table.late), len(table.timelines)
    for array in (table.late, table.timeline_at):
        array.resize(len(table.rows), refcheck=False)
    table.late[old_late:] = NEW_LATE
    if not old_late:  # So far, every row is a series.
        counts["timelines"] = counts["rows"] + 1
        table.timeline_at[: counts["rows"]] = np.arange(1, counts["timelines"])
    _grow(counts["timelines"] + series, table.timelines)
    table.timelines[old_timelines:] = NEW_TIMELINE
    _grow(counts["shared"] + 1, table.shared)


@inlined
def timeline_of(table: Table, series: int) -> Struct:
    return table.timelines[table.timeline_at[series]]


def add_shared(table: Table, series: Array, shared: Floats) -> None:
    """Give stored series what their horizons had in common."""
    first = int(table.counts["shared"][0])
    table.counts["shared"] = end = first + len(series)
    _grow(end, table.shared)
    table.shared[first:end] = shared
    table.timelines["shared_at"][table.timeline_at[series]] = np.arange(first, end)


def _grow(needed: int, *arrays: Array, most_spare: float = np.inf) -> None:
    # Small steps waste little memory, and are cheap because large blocks are remapped, not copied.
    if needed > len(arrays[0]):
        step = max(min(needed // 4, 1024), needed // 64)
        size = needed + max(64, int(min(step, most_spare)))
        for array in arrays:
            array.resize((size, *array.shape[1:]), refcheck=False)


def keys_of(table: Table, rows: Array) -> list[str]:
    starts, sizes = (table.rows[name][rows].tolist() for name in ("key_at", "key_size"))
    text = table.text.data
    return [str(text[at : at + size], "utf-8") for at, size in zip(starts, sizes, strict=True)]


@inlined
def hash_key(key: Array) -> np.uint64:
    """FNV-1a with a final mix. It decides a series' shard, so it is part of the stored format."""
    value = np.uint64(0xCBF29CE484222325)
    for byte in key:
        value = (value ^ np.uint64(byte)) * np.uint64(0x100000001B3)
    value = (value ^ (value >> np.uint64(32))) * np.uint64(0xD6E8FEB86659FD93)
    return value ^ (value >> np.uint64(32))


@inlined
def digest(number: float) -> Any:
    """14 bits by which to know a number again. It is stored."""
    bits = np.float64(number).view(np.uint64)
    return np.int64((bits ^ bits >> np.uint64(32)) * np.uint64(0x9E3779B97F4A7C15) >> np.uint64(50))


@inlined
def _bucket_of(table: Table, key: Array, hashed: np.uint64, horizon: int) -> int:
    """The bucket that holds this row, or the empty one where it belongs."""
    mask = len(table.buckets) - 1
    bucket = (int(np.int64(hashed)) + (horizon - NO_HORIZON) * 0x9E3779B1) & mask
    while table.buckets[bucket]:
        held = table.rows[table.buckets[bucket] - 1]
        if held.horizon == horizon and held.key_size == len(key):
            same = 0
            while same < len(key) and table.text[held.key_at + same] == key[same]:
                same += 1
            if same == len(key):
                break
        bucket = (bucket + 1) & mask
    return bucket


@inlined
def find(table: Table, key: Array, hashed: np.uint64, horizon: int) -> int:
    return table.buckets[_bucket_of(table, key, hashed, horizon)] - 1


@inlined
def look_ahead(table: Table, following: np.uint64, soon: np.uint64, later: np.uint64) -> None:
    """Fetch from memory the likely key, row and bucket of three hashes, in the order of need."""
    mask = len(table.buckets) - 1
    held = table.rows[max(table.buckets[np.int64(following) & mask] - 1, 0)]
    prefetch(table.text, held.key_at, 0)
    prefetch(table.buckets, np.int64(later) & mask, 0)
    row = table.buckets[np.int64(soon) & mask] - 1
    for offset in range(0, table.rows.itemsize + CACHE_LINE - 1, CACHE_LINE):
        prefetch(table.rows, row, offset)
    for offset in range(0, table.alarm_states.shape[1] + CACHE_LINE - 1, CACHE_LINE):
        prefetch(table.alarm_states, row, offset)
    for offset in range(
        0, min(8 * table.states.shape[1], _MOST_FETCHED) + CACHE_LINE - 1, CACHE_LINE
    ):
        prefetch(table.states, row, offset)


@kernel
def add(table: Table, key: Array, hashed: np.uint64, horizon: int, series: int) -> int:
    """Add a new series, or with a horizon a new row of `series`."""
    counts = table.counts[0]
    row, new = counts.rows, table.rows[counts.rows]
    table.buckets[_bucket_of(table, key, hashed, horizon)] = row + 1
    counts.rows += 1
    new.horizon, new.key_size = horizon, len(key)
    for i in range(len(table.initial_state)):
        table.states[row, i] = table.initial_state[i]
    if horizon == NO_HORIZON:
        new.key_at = counts.text
        for i in range(len(key)):
            table.text[counts.text + i] = key[i]
        counts.text += len(key)
        if len(table.late):
            table.timeline_at[row], counts.timelines = counts.timelines, counts.timelines + 1
    else:
        new.key_at = table.rows[series].key_at
        table.late[row].next_row = table.late[series].next_row
        table.late[series].next_row = row
        timeline_of(table, series).horizons += 1
    return row


@compiled
def _reindex(table: Table) -> None:
    for row in range(table.counts[0].rows):
        key = array_at(table.text, table.rows[row].key_at, table.rows[row].key_size, np.uint8)
        table.buckets[_bucket_of(table, key, hash_key(key), table.rows[row].horizon)] = row + 1
