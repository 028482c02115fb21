"""Series that were stored with other levels or quantiles than they are to go on with."""

import math

import numpy as np

from ocp_stream._jit import Array, Floats, compiled
from ocp_stream._structs import as_floats, float_count
from ocp_stream.engine._pending import OUTCOME
from ocp_stream.engine._segments import Segment
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._table import NONE
from ocp_stream.methods._intervals import CompiledSpec, forecast_of, issue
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
    is_forecast = pending["horizon"] != OUTCOME
    pending["seq"][np.isnan(pending["y"])] = NONE  # A repeat has other records than went out.
    issued = np.zeros(len(pending), change.new.issued)
    issued[is_forecast] = _issued(change, states, rows[is_forecast], segment.issued[is_forecast])
    of_tickets = _issued(change, states, segment.tickets["row"], segment.ticket_issued)
    return segment._replace(states=states, pending=pending, issued=issued, ticket_issued=of_tickets)


def _issued(change: LevelChange, states: Array, rows: Array, stored: Array) -> Array:
    """Intervals that the states at these rows issued, at the new levels."""
    anew = np.zeros(len(stored), change.new.issued)
    if len(anew):
        anew["forecast"] = stored["forecast"]
        _issue_again(change.new.compiled, _floats(states), rows.astype(np.int64), _floats(anew))
    return change.issued(stored, anew)


def _floats(structs: Array) -> Floats:
    return as_floats(structs).reshape(len(structs), float_count(structs.dtype))


@compiled
def _issue_again(spec: CompiledSpec, states: Floats, rows: Array, issued: Floats) -> None:
    for at in range(len(rows)):
        forecast = forecast_of(issued[at])
        reach = half_width_of(forecast) if forecast.has_bounds else math.nan
        lower, upper = forecast.anchor - reach, forecast.anchor + reach
        issue(spec, states[rows[at]], issued[at], forecast.y_pred, lower, upper, forecast.step)
