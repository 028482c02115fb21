"""Format 1, frozen, and its migration to format 2.

Format 1 stored raw bytes and no field lists, so the layouts that it had are written down here, and
must never change. Each function gives what format 2 would have stored. Loading by name then fills
in any field that was added since.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream._structs import field_list, float_count, float_struct

#: What an object or a run that named no method had.
DEFAULT_METHOD = "adaptive-up"


class _Method(NamedTuple):
    """The fields after alpha, after `learned`, and after the three that every radius had."""

    params: np.dtype = float_struct()
    state: np.dtype = float_struct()
    issued: np.dtype = float_struct()


_ADAPTIVE_UP = float_struct(
    *("age", "nonzero", "typical", "top", "level", "deseasoned"),
    *("growth", "bet_steps", "bet_misses", "bet_lag"),
    averages=4,
    shares=6,
)
_METHODS = {
    "adaptive-up": _Method(
        float_struct("finds_season"),
        np.dtype([*_ADAPTIVE_UP.descr, ("season", float_struct("period", "mark"))]),
        float_struct("base", "cap", scales=6),
    ),
    "up": _Method(state=float_struct("wealth", "misses"), issued=float_struct("unclipped")),
    "kt": _Method(state=float_struct("wealth", "fraction")),
    "osd": _Method(float_struct("lr"), float_struct("quantile")),
    "sf-ogd": _Method(
        float_struct("lr", "epsilon", "lowest"), float_struct("quantile", "squared_gradients")
    ),
    "aci": _Method(float_struct("gamma"), float_struct("miss_level")),
    "dtaci": _Method(
        float_struct("eta", "sigma"),
        float_struct(miss_levels=8, weights=8),
        float_struct(miss_levels=8),
    ),
    "p": _Method(float_struct("lr"), float_struct("quantile")),
    "pi": _Method(float_struct("lr", "k_i", "c_sat"), float_struct("quantile", "excess_misses")),
    "trivial": _Method(float_struct("covered", "cycle")),
}
_RADIUS, _STEP, _LEARNED_AT_ISSUE, _OWN_NOTES = range(4)

_PACE = [("longest", "<f4"), ("gaps", "u1")]
_EPISODE = [("open", "?"), ("since", "<f8"), ("events", "<u4"), ("total", "<f4")]
_ALARMS: dict[str, Any] = {
    "undercoverage": [*_EPISODE, ("evidence", "<f4", (4,))],
    "overcoverage": [*_EPISODE, ("evidence", "<f4", (2,))],
    "error_growth": [
        *_EPISODE,
        *[("usual", "<f8"), ("nonzero", "<u2"), ("was_large", "u1")],
        *[("large_rate", "<f4", (2,)), ("seen", "<u2", (2,))],
        *[("evidence", "<f4"), ("burst", "<f4"), ("past_burst", "<f4")],
    ],
}
_DETECTORS = _ALARMS | {"stale": [("open", "?"), ("silence", "<f8"), ("pace", _PACE)]}
_ROW: Any = [
    *[("key_at", "<u4"), ("key_size", "<u2"), ("horizon", "<i4"), ("seq", "<i8")],
    *[("issued", "<i8"), ("misses", "<u4"), ("time", "<f8"), ("form", "u1")],
    *[("heard_at", "<u4"), ("pace", _PACE), ("stale", "u1")],
]
_LATE: Any = [
    *((name, "<i4") for name in ("next_row", "horizons", "first", "near_forecast", "near_outcome")),
    *((name, "<i4") for name in ("pending", "forecasts", "deferred", "used", "unanswered", "rank")),
    *((name, "<f8") for name in ("cutoff", "ranked_time", "forecast_time", "learned_until")),
    *[("step", "<f8"), ("pace", _PACE)],
]
_PENDING: Any = [
    *[("time", "<f8"), ("y", "<f8"), ("seq", "<i8"), ("settled", "<u8")],
    *((name, "<i4") for name in ("horizon", "row", "before", "after")),
]


def upgrade_detector(stored: dict[str, Any], kind: str) -> dict[str, Any]:
    return stored | {"state": _packed(np.frombuffer(stored["state"], _DETECTORS[kind]))}


def upgrade_method(stored: dict[str, Any], name: str) -> dict[str, Any]:
    """One object had `params | issued | state`, and `issued | y_pred` for each pending id."""
    method, floats = _METHODS[name], np.frombuffer(stored["state"])
    params = np.dtype([("alpha", "f8"), *method.params.descr])
    issued_size = _OWN_NOTES + float_count(method.issued)
    state = _score_state(method, len(floats) - float_count(params) - issued_size)
    whole = np.dtype([("params", params), ("issued", _score_issued(method)), ("state", state)])
    pending = _pending_floats(stored, issued_size + 1)
    order = [_RADIUS, _STEP, *range(_OWN_NOTES, issued_size), _LEARNED_AT_ISSUE, issued_size]
    late = np.dtype([*_score_issued(method).descr, ("learned", "f8"), ("y_pred", "f8")])
    return stored | {
        "state": _packed(
            _structs(np.delete(floats, float_count(params) + _LEARNED_AT_ISSUE), whole)
        ),
        "ids": [id for id, _ in stored["pending"]],
        "pending": _packed(_structs(pending[:, order], late)),
    }


def upgrade_bands(stored: dict[str, Any], identity: Mapping[str, Any]) -> dict[str, Any]:
    """A pending id had what the engine keeps, and then whether its forecast had bounds."""
    bands = _Bands(identity)
    pending = _pending_floats(stored, bands.issued_size + 1)
    return stored | {
        "state": _packed(bands.states(np.frombuffer(stored["state"])[None])),
        "ids": [id for id, _ in stored["pending"]],
        "pending": _packed(bands.issued(pending[:, :-1], pending[:, -1])),
    }


def upgrade_segment(stored: dict[str, Any], identity: Mapping[str, Any]) -> dict[str, Any]:
    """A row held its alarms, and a pending record whether its forecast had bounds."""
    bands = _Bands(identity)
    rows = np.frombuffer(stored["tracks"], [("row", _ROW), ("alarms", list(_ALARMS.items()))])
    pending = np.frombuffer(stored["entries"], [("pending", _PENDING), ("had_bounds", "?")])
    issued = np.frombuffer(stored["receipts"]).reshape(len(pending), bands.issued_size)
    arrays = {
        "tracks": rows["row"],
        "alarms": rows["alarms"],
        "late": np.frombuffer(stored["late"], _LATE),
        "entries": pending["pending"],
        "receipts": bands.issued(issued, pending["had_bounds"]),
    }
    if len(rows):
        arrays["states"] = bands.states(np.frombuffer(stored["states"]).reshape(len(rows), -1))
    else:  # With no row, the size of a state cannot be told, and does not matter.
        arrays["states"] = np.zeros(0, float_struct("learned"))
    fields = {name: field_list(array.dtype) for name, array in arrays.items()}
    return stored | {name: array.tobytes() for name, array in arrays.items()} | {"fields": fields}


class _Bands:
    """A series with its levels and sides had these floats.

    state   half-width | bias, spread (unless symmetric) | each level and side's state
    issued  y_pred, anchor, unit, bias | lower, upper of each level | each level and side's radius
    """

    def __init__(self, identity: Mapping[str, Any]) -> None:
        self._method = _METHODS[identity["method"]]
        self._shape = len(identity["alphas"]), 2 if identity["sides"] == "asymmetric" else 1
        self._bias = float_struct(*(() if identity["sides"] == "symmetric" else ("bias", "spread")))
        self._ignores_bounds = identity["model_bounds"] == "ignore"
        self._copies, self._radii_at = self._shape[0] * self._shape[1], 4 + 2 * self._shape[0]
        self._radius_size = _OWN_NOTES + float_count(self._method.issued)
        self.issued_size = self._radii_at + self._copies * self._radius_size

    def states(self, old: Floats) -> Array:
        copies_at = 1 + float_count(self._bias)
        copy = _score_state(self._method, (old.shape[1] - copies_at) // self._copies)
        rule = [*self._bias.descr, ("levels", copy, self._shape)]
        dtype = np.dtype([("learned", "f8"), ("half_width", "f8"), ("rule", rule)])
        return _structs(np.column_stack([old[:, copies_at], old]), dtype)

    def issued(self, old: Floats, had_bounds: Array) -> Array:
        levels, count = self._shape[0], len(old)
        copies = old[:, self._radii_at :].reshape(count, *self._shape, self._radius_size)
        bounds = old[:, 4 : self._radii_at].reshape(count, levels, 2)
        with np.errstate(all="ignore"):
            radii = copies[..., _RADIUS].mean(axis=2, keepdims=True)
        own_notes = np.delete(copies, _LEARNED_AT_ISSUE, axis=3)
        columns = [
            old[:, :3],
            had_bounds * (not self._ignores_bounds),
            copies[:, 0, 0, [_STEP, _LEARNED_AT_ISSUE]],
            np.concatenate([bounds, radii], axis=2).reshape(count, 3 * levels),
            old[:, 3],
            own_notes.reshape(count, self._copies * (self._radius_size - 1)),
        ]
        forecast = float_struct("y_pred", "anchor", "unit", "has_bounds", "step", "learned")
        dtype = np.dtype(
            [
                ("forecast", forecast),
                ("bounds", float_struct("lower", "upper", "radius"), (levels,)),
                ("rule", [("bias", "f8"), ("levels", _score_issued(self._method), self._shape)]),
            ]
        )
        return _structs(np.column_stack(columns), dtype)


def _score_state(method: _Method, size: int) -> np.dtype:
    """Whatever of `size` floats is not a named field is the memory."""
    memory = size - 1 - float_count(method.state)
    rest = [("memory", "f8", (memory,))] if memory else []
    return np.dtype([("learned", "f8"), *method.state.descr, *rest])


def _score_issued(method: _Method) -> np.dtype:
    return np.dtype([("radius", "f8"), ("step", "f8"), *method.issued.descr])


def _pending_floats(stored: dict[str, Any], size: int) -> Floats:
    joined = b"".join(issued for _, issued in stored["pending"])
    return np.frombuffer(joined).reshape(len(stored["pending"]), size)


def _structs(floats: Floats, dtype: np.dtype) -> Array:
    return np.frombuffer(floats.tobytes(), dtype)


def _packed(structs: Array) -> dict[str, Any]:
    return {"fields": field_list(structs.dtype), "bytes": structs.tobytes()}
