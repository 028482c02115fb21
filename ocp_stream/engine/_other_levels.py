"""Series that were stored with other levels or quantiles than they are to go on with."""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats, compiled
from ocp_stream._structs import as_floats, float_count
from ocp_stream.engine._pending import OUTCOME
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import NONE
from ocp_stream.methods._intervals import CompiledSpec, forecast_of, issue, nothing_shared
from ocp_stream.methods._other_levels import LevelChange
from ocp_stream.methods._units import half_width_of
from ocp_stream.records._batch import NO_HORIZON


def at_levels(segment: Segment, stored: Settings, settings: Settings) -> Segment:
    """Forecasts that are pending get their new levels now, from what their series knows."""
    if stored is settings:
        return segment
    change = LevelChange(stored.spec, settings.spec)
    states, pending = change.states(segment.states), segment.pending.copy()
    series = np.flatnonzero(segment.rows["horizon"] == NO_HORIZON)
    rows = np.zeros(0, np.int64)
    if len(pending):
        rows = np.repeat(series, segment.late["pending"][series]) + pending["row"]
    known = _Known(_floats(states), *_shared_of_rows(segment, change))
    is_forecast = pending["horizon"] != OUTCOME
    pending["seq"][np.isnan(pending["y"])] = NONE  # A repeat has other records than went out.
    issued = np.zeros(len(pending), change.new.issued)
    issued[is_forecast] = _issued(change, known, rows[is_forecast], segment.issued[is_forecast])
    of_tickets = _issued(change, known, segment.tickets["row"], segment.ticket_issued)
    return segment._replace(states=states, pending=pending, issued=issued, ticket_issued=of_tickets)


class _Known(NamedTuple):
    """What the stored series have learned."""

    states: Floats
    shared: Floats
    shared_at: Array  # For each row.


def _shared_of_rows(segment: Segment, change: LevelChange) -> tuple[Floats, Array]:
    if not len(segment.shared):
        return np.zeros((1, 0)), np.zeros(len(segment.rows), np.int64)
    change.new.compile_sharing()
    return _floats(segment.shared), np.cumsum(segment.late["shared_at"] != NONE) - 1


def _issued(change: LevelChange, known: _Known, rows: Array, stored: Array) -> Array:
    """Intervals that the states at these rows issued, at the new levels."""
    anew = np.zeros(len(stored), change.new.issued)
    if len(anew):
        for name in ("forecast", "known") if change.new.known.columns else ("forecast",):
            anew[name] = stored[name]
        _issue_again(change.new.compiled, known, rows.astype(np.int64), _floats(anew))
    return change.issued(stored, anew)


def _floats(structs: Array) -> Floats:
    return as_floats(structs).reshape(len(structs), float_count(structs.dtype))


@compiled
def _issue_again(spec: CompiledSpec, known: _Known, rows: Array, issued: Floats) -> None:
    for at in range(len(rows)):
        forecast, state = forecast_of(issued[at]), known.states[rows[at]]
        shared = nothing_shared(state)
        if forecast.shared:
            shared = known.shared[known.shared_at[rows[at]]]
        reach = half_width_of(forecast) if forecast.has_bounds else math.nan
        y_pred, lower, upper = forecast.y_pred, forecast.anchor - reach, forecast.anchor + reach
        issue(
            spec, state, shared, issued[at], y_pred, lower, upper, forecast.step, forecast.horizon
        )
