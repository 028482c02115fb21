"""One series of an engine: find it, describe it, or start it afresh."""

import math
from typing import Any

import numpy as np

from ocp_stream._jit import compiled
from ocp_stream._time import format_time
from ocp_stream.engine import _entries
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._table import CHANGED, NONE, key_of
from ocp_stream.methods import _track
from ocp_stream.records._batch import NO_HORIZON

_DETECTORS = {"under": "undercoverage", "over": "overcoverage", "growth": "error_growth"}
_next_radii = compiled(_track.next_radii)
_remove = compiled(_entries.remove)


def keys(engine: Engine) -> list[str]:
    return [key_of(engine.table, row) for row in engine.series().tolist()]


def row_of(engine: Engine, key: str) -> int | None:
    return dict(zip(keys(engine), engine.series().tolist(), strict=True)).get(key)


def describe(engine: Engine, series: int) -> dict[str, Any]:
    table = engine.table
    own = table.tracks[series]
    tracks = [_describe_track(engine, row) for row in _rows(engine, series)]
    return {
        "key": key_of(table, series),
        "next_seq": int(own["seq"]),
        "last_ts": format_time(float(own["time"]), int(own["form"])),
        "stale": bool(own["stale"]),
        "pending_forecasts": int(table.late["forecasts"][series]) if len(table.late) else 0,
        "horizons": [t for t in tracks if t["horizon"] or t["outcomes"] or len(tracks) == 1],
    }


def reset(engine: Engine, series: int) -> None:
    """Drop what a series has learned and has pending.

    Its `seq` goes on, so that new records are not taken for repeats, and its open alarms stay
    open with no evidence, so that they are cleared in the output like any other.
    """
    table = engine.table
    for row in _rows(engine, series):
        table.states[row] = table.first_state
        table.tracks["misses"][row] = table.tracks["issued"][row] = 0
        for name in _DETECTORS:
            detectors = table.tracks[name]
            fresh = np.zeros(1, detectors.dtype)
            fresh["open"], fresh["since"] = detectors["open"][row], detectors["since"][row]
            detectors[row] = fresh[0]
    while len(table.late) and table.late["first"][series] != NONE:
        _remove(table, series, int(table.late["first"][series]))
    if len(table.late):
        table.late["learned_until"][series] = table.late["cutoff"][series] = math.nan
    table.homes[series] = CHANGED


def _rows(engine: Engine, series: int) -> list[int]:
    table, rows = engine.table, [series]
    while len(table.late) and table.late["next_track"][rows[-1]] != NONE:
        rows.append(int(table.late["next_track"][rows[-1]]))
    return sorted(rows, key=lambda row: table.tracks["horizon"][row])


def _describe_track(engine: Engine, row: int) -> dict[str, Any]:
    bands, track, state = engine.settings.bands, engine.table.tracks[row], engine.table.states[row]
    plan, radii = bands._plan, np.zeros(len(bands._alphas))
    step = _track.step_for(plan, track["issued"], np.nan_to_num(track["time"]) + plan.step_seconds)
    _next_radii(plan, state, np.zeros(bands._receipt_size), float(step), radii)
    outcomes = int(_track.learned(plan, state))
    return {
        "horizon": None if track["horizon"] == NO_HORIZON else int(track["horizon"]),
        "outcomes": outcomes,
        "coverage": round(1 - int(track["misses"]) / outcomes, 4) if outcomes else None,
        "radius": float(radii[0]) if math.isfinite(radii[0]) else None,
        "open_alarms": [kind for name, kind in _DETECTORS.items() if track[name]["open"]],
    }
