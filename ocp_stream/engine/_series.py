"""One series of an engine: find it, describe it, or start it afresh."""

import math
from typing import Any

import numpy as np

from ocp_stream._jit import Floats, compiled
from ocp_stream._time_forms import KIND, format_time
from ocp_stream.engine import _pending
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._phases import next_time
from ocp_stream.engine._routing import encode_keys
from ocp_stream.engine._rows import outcomes_since_copy
from ocp_stream.engine._table import (
    CHANGED,
    LEARNED,
    NEW_LATE,
    NEW_ROW,
    NEW_TIMELINE,
    NONE,
    find,
    keys_of,
    timeline_of,
)
from ocp_stream.engine._windows import implies_horizons
from ocp_stream.methods._intervals import step_for
from ocp_stream.methods._one_series import ALONE, Place, learn_issued, next_radii_of, share_issued
from ocp_stream.records._batch import NO_HORIZON

_LEARNED_OF_A_ROW = ("newest", "gained", "last_gap", "aside", "is_ahead", "log_error", "odd_value")
_LEARNED_OF_LATE = ("phases", "cold_from", "copied")
_LEARNED_OF_A_TIMELINE = (
    *("learned_until", "cutoff", "rank", "lent", "window_size"),
    *("last_size", "lag", "lag_votes", "backfilled", "is_resending", "hides_lag"),
    *("lacks_cutoffs", "counts_from_zero"),
)
_remove = compiled(_pending.remove)
_find = compiled(find)
_next_time = compiled(next_time)


def keys(engine: Engine) -> list[str]:
    return keys_of(engine.table, engine.series())


def row_of(engine: Engine, key: str) -> int | None:
    encoded = encode_keys([key])
    row = _find(engine.table, encoded.text, encoded.hashes[0], NO_HORIZON)
    return None if row == NONE else row


def alone(engine: Engine, key: str) -> Engine:
    """An engine with a copy of one series as its first row, or an empty one if there is none."""
    row = row_of(engine, key)
    return engine.copy_of(np.array([] if row is None else [row], np.int64))


def has_outcome(engine: Engine, key: str, time: float) -> bool:
    """Whether the ledger has a series' outcome for a time."""
    row = row_of(engine, key)
    return row is not None and time in engine.ledger.entries_of(np.array([row]))["time"]


def describe(engine: Engine, series: int) -> dict[str, Any]:
    table = engine.table
    entry = table.rows[series]
    rows = [_describe_row(engine, series, row) for row in _rows(engine, series)]
    if rows[1:] and implies_horizons(timeline_of(table, series)) and rows[1]["horizon"] > 1:
        rows[0]["horizon"] = 1 if entry["issued"] else None
    pending = int(timeline_of(table, series)["forecasts"]) if len(table.late) else 0
    return {
        "key": keys_of(table, np.array([series]))[0],
        "next_seq": int(entry["seq"]),
        "last_ts": format_time(float(entry["time"]), int(entry["form"]) & KIND),
        "stale": bool(entry["stale"]),
        "pending_forecasts": pending + len(engine.tickets.of_rows(_rows(engine, series))),
        "horizons": [
            row
            for row in rows
            if row["horizon"] or row["outcomes"] or row["open_alarms"] or len(rows) == 1
        ],
    }


def reset(engine: Engine, series: int) -> None:
    """Drop what a series has learned and has pending.

    Its `seq` goes on, so that new records are not taken for repeats, and its open alarms stay
    open with no evidence, so that they are cleared in the output like any other.
    """
    table, alarms = engine.table, engine.alarm_states()
    for row in _rows(engine, series):
        table.states[row] = table.initial_state
        table.rows["misses"][row] = table.rows["issued"][row] = 0
        for name in _LEARNED_OF_A_ROW:
            table.rows[name][row] = NEW_ROW[name][0]
        for name in _LEARNED_OF_LATE if len(table.late) else ():
            table.late[name][row] = NEW_LATE[name][0]
        fresh = np.zeros(1, alarms.dtype)
        for alarm in engine.settings.alarms:
            for kept in ("open", "since", "cause", "muted", "severity"):
                fresh[alarm.name][kept] = alarms[alarm.name][kept][row]
        alarms[row] = fresh[0]
    engine.ledger.forget(series)
    engine.tickets.drop(_rows(engine, series))
    while len(table.late) and timeline_of(table, series)["first"] != NONE:
        _remove(table, series, int(timeline_of(table, series)["first"]))
    if len(table.late):
        for name in _LEARNED_OF_A_TIMELINE:
            timeline_of(table, series)[name] = NEW_TIMELINE[name][0]
        if timeline_of(table, series)["shared_at"] != NONE:
            table.shared[timeline_of(table, series)["shared_at"]] = 0
    table.segment_index[series] = CHANGED


def _rows(engine: Engine, series: int) -> list[int]:
    table, rows = engine.table, [series]
    while len(table.late) and table.late["next_row"][rows[-1]] != NONE:
        rows.append(int(table.late["next_row"][rows[-1]]))
    return sorted(rows, key=lambda row: table.rows["horizon"][row])


def _with_deferred(engine: Engine, series: int, row: int) -> tuple[Floats, Place]:
    """A row as the next forecast will find it: with a backtest's last outcomes learned."""
    table, spec = engine.table, engine.settings.spec
    state, shared = table.states[row].copy(), np.zeros(0)
    if len(table.late) and timeline_of(table, series)["shared_at"] != NONE:
        spec.compile_sharing()
        shared = table.shared[timeline_of(table, series)["shared_at"]].copy()
    at = timeline_of(table, series)["first"] if len(table.late) else NONE
    while at != NONE:
        pending = table.pending.view(np.recarray)[at]
        if _pending.is_deferred(pending):
            issued, y = table.issued[at].copy(), float(pending["y"])
            share_issued(spec.packed, shared, issued, y, float(pending["time"]))
            if pending["row"] == row:
                learn_issued(spec.packed, state, issued, y)
        at = pending["after"]
    horizon = 1 if row == series else int(table.rows["horizon"][row])
    is_alone = row == series and not (len(shared) and timeline_of(table, series)["lag_votes"] <= 0)
    return state, ALONE if is_alone else Place(shared, horizon)


def _describe_row(engine: Engine, series: int, row: int) -> dict[str, Any]:
    spec, entry, state = engine.settings.spec, engine.table.rows[row], engine.table.states[row]
    time = _next_time(engine.table, row, spec.step_seconds) if spec.step_seconds else 0.0
    step = step_for(spec.step_seconds, entry["issued"], np.nan_to_num(time))
    upcoming, place = _with_deferred(engine, series, row)
    radius = next_radii_of(spec, upcoming, step, place)[0]
    has_copies = len(engine.table.late) > 0
    outcomes = int(outcomes_since_copy(engine.table, row) if has_copies else state[LEARNED])
    alarms = engine.alarm_states()[row]
    return {
        "horizon": None if entry["horizon"] == NO_HORIZON else int(entry["horizon"]),
        "outcomes": outcomes,
        "coverage": round(1 - int(entry["misses"]) / outcomes, 4) if outcomes else None,
        "radius": radius if math.isfinite(radius) else None,
        "open_alarms": [
            alarm.kinds[episode["cause"]]
            for alarm in engine.settings.alarms
            if (episode := alarms[alarm.name])["open"] and not episode["muted"]
        ],
    }
