"""Decide what a record is: its horizon, its row, and its kind. `_apply.py` then acts on that.

Nothing here publishes or learns. It may add the row, and notes how far a window's count has come.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Struct, inlined, kernel
from ocp_stream._time import NUMBER
from ocp_stream._time_forms import KIND
from ocp_stream.engine import _events, _horizons, _windows
from ocp_stream.engine._calendar import adopt_step
from ocp_stream.engine._overlap import is_backtested, is_old, was_learned
from ocp_stream.engine._pending import awaits_outcome, first_forecast, is_pending, was_settled
from ocp_stream.engine._repeats import is_too_late, repeated_by
from ocp_stream.engine._rows import add_row, is_own_first, row_at, serving
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._sharing import comes_before_its_window
from ocp_stream.engine._table import LEARNED, NONE, Table, timeline_of
from ocp_stream.records._batch import NO_HORIZON

#: The kinds that leave a series as it is: an error, no forecast at a cutoff, a record that an
#: earlier reading had, and a forecast that comes after its outcome was used.
REJECTED, EMPTY, ALREADY_LEARNED, TOO_LATE = range(4)
#: Only the outcome is news.
OUTCOME = 4
#: A forecast, which has its outcome too if it has a cutoff; one that is pending already; and one
#: that no outcome can ever meet.
FORECAST, REPEAT, UNTIMED_FORECAST = range(5, 8)
#: A forecast and its outcome: learned at once, learned a horizon later, or judged before.
PAIR, PAIR_AHEAD, SETTLED_PAIR = range(8, 11)


class Resolved(NamedTuple):
    kind: int
    detail: int  # The cause of a rejection, or the pending forecast that is repeated.
    row: int  # NONE for a forecast whose horizon has no row yet.
    horizon: int
    is_new_row: bool
    is_implied: bool  # Whether its horizon follows from its time alone.
    is_awaited: bool  # Whether a forecast is waiting for its outcome.
    is_cold: bool  # Whether its row has learned errors of other horizons than this one.


@kernel
def resolve(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, record: Struct
) -> Resolved:
    """Resolve any record that is matched by its time."""
    table, _, config, _ = context
    late = timeline_of(table, series)
    has_y, has_forecast = not math.isnan(record.y), not math.isnan(record.y_pred)
    has_time, horizon = not math.isnan(record.time), int(record.horizon)
    is_awaited = has_y and has_time and awaits_outcome(table, series, record.time, has_forecast)
    if config.step_lacks_unit and has_time and record.form & KIND != NUMBER:
        return _settled_as(REJECTED, _events.OFF_STEP, NONE, horizon)
    if config.step:
        adopt_step(late, config.step, config.weekdays)

    if not math.isnan(record.cutoff):
        if has_y and not is_awaited and _has_passed_cutoff(table, series, record):
            return _settled_as(REJECTED, _events.CUTOFF_PASSED, NONE, horizon)
        horizon = _horizons.from_cutoff(late, record)
        if horizon == NO_HORIZON:
            cause = _events.OFF_STEP if config.step else _events.OUT_OF_RANK
            return _settled_as(REJECTED, cause, NONE, horizon)
        if not has_forecast:
            return _settled_as(EMPTY, NONE, NONE, horizon)

    if has_y or not has_time:
        return _resolve_other(context, series, key, hashed, record, horizon, is_awaited)
    if horizon == NO_HORIZON:
        return _resolve_implied(context, series, key, hashed, record)
    row = row_at(table, key, hashed, horizon)
    repeated = repeated_by(context, series, record, horizon, False)
    if repeated != NONE:
        return _settled_as(REPEAT, repeated, NONE, horizon)
    if is_too_late(context, series, row, record, horizon):
        return _settled_as(TOO_LATE, NONE, row, horizon)
    is_new_row = row == NONE
    if is_new_row:
        row = add_row(context, key, hashed, horizon, series)
    if row == NONE:
        return _settled_as(REJECTED, _events.FULL, NONE, horizon)
    return Resolved(FORECAST, NONE, row, horizon, is_new_row, False, False, False)


@inlined
def _resolve_implied(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, record: Struct
) -> Resolved:
    """Resolve a forecast that has a time, but neither a horizon nor a cutoff."""
    table, late = context.table, timeline_of(context.table, series)
    is_behind = record.time <= table.rows[series].newest
    gap = math.inf if is_behind or not late.forecasts else record.time - late.ranked_time
    steps = _horizons.implied(table, series, record, context.output.cursor[0].present)
    has_one_row = _windows.goes_one_at_a_time(late) and is_own_first(table, series, key, hashed)
    # A window that begins before the newest outcome was made at an earlier origin.
    # So was one that goes on from a repeat, whatever outcomes were merged in between.
    goes_on = late.is_resending and gap > 0
    or_any = is_behind or has_one_row or late.backfilled > 0 or goes_on
    repeated = repeated_by(context, series, record, steps + late.backfilled, or_any)
    late.is_resending = repeated != NONE and record.reading != 0
    if not (is_behind or (goes_on and late.is_resending and late.window_size == 0)):
        _windows.count_forecast(late, steps, gap, repeated != NONE)
    if repeated != NONE:
        return _settled_as(REPEAT, repeated, NONE, steps)
    row = serving(table, series, key, hashed, steps)
    if is_too_late(context, series, row, record, steps):
        late.backfilled += record.reading != 0
        return _settled_as(TOO_LATE, NONE, row, steps)
    if row == series and _windows.goes_one_at_a_time(late):
        horizon = _horizon_in_one_row(table, series, record.time, steps)
        is_cold = not _windows.is_usual_lag(late, steps)
        return Resolved(FORECAST, NONE, row, horizon, False, True, False, is_cold and not is_behind)
    is_new_row = row == NONE and late.lag_votes < 0
    if is_new_row:
        row = add_row(context, key, hashed, steps, series)
    has_row = row != NONE
    return Resolved(FORECAST, NONE, row, steps, is_new_row and has_row, True, False, not has_row)


@inlined
def _horizon_in_one_row(table: Table, series: int, time: float, steps: int) -> int:
    """A row has one forecast for each time, so a second one is a revision of the first."""
    at = first_forecast(table, series, time, True)
    if at != NONE and table.pending[at].time == time and table.pending[at].row == series:
        return table.pending[at].horizon
    return (
        NO_HORIZON
        if steps > _windows.LONGEST_LAG or timeline_of(table, series).hides_lag
        else steps
    )


@inlined
def _resolve_other(
    context: KernelContext,
    series: int,
    key: Array,
    hashed: np.uint64,
    record: Struct,
    horizon: int,
    is_awaited: bool,
) -> Resolved:
    """Resolve a record that has an outcome, or has no time."""
    table, has_forecast = context.table, not math.isnan(record.y_pred)
    is_bare = horizon == NO_HORIZON and not math.isnan(record.time)
    row = row_at(table, key, hashed, horizon) if has_forecast and horizon != NO_HORIZON else series
    was_had = row != NONE and was_learned(table.rows[row], record, context.output.cursor[0].present)
    if was_had and not is_awaited:
        return _settled_as(ALREADY_LEARNED, NONE, NONE, horizon)

    is_implied = is_bare and not (
        table.states[series, LEARNED] > 0 or is_own_first(table, series, key, hashed)
    )
    # A paired record beside forecasts that name their horizons is a forecast of its own.
    is_copy = (
        was_had or is_implied or (is_bare and _windows.implies_horizons(timeline_of(table, series)))
    )
    if not has_forecast or (is_awaited and is_copy):
        return Resolved(OUTCOME, NONE, series, horizon, False, False, is_awaited, False)
    if is_implied:
        horizon = _horizons.first_horizon(table, series)
        row = row_at(table, key, hashed, horizon)
    is_new_row = row == NONE
    if is_new_row:
        row = add_row(context, key, hashed, horizon, series)
    if row == NONE:
        return _settled_as(REJECTED, _events.FULL, NONE, horizon)
    kind = _kind_with_forecast(table, series, row, record, is_awaited)
    return Resolved(kind, NONE, row, horizon, is_new_row, is_implied, is_awaited, False)


@inlined
def _settled_as(kind: int, detail: int, row: int, horizon: int) -> Resolved:
    """A record that no row learns from."""
    return Resolved(kind, detail, row, horizon, False, False, False, False)


@inlined
def _has_passed_cutoff(table: Table, series: int, record: Struct) -> bool:
    """Whether the series has learned outcomes that the forecast could not know."""
    whole = table.rows[series]
    # A backtest that is exported again begins before the end of the last one.
    goes_on = is_old(whole, record, record.cutoff) or whole.is_ahead
    return record.cutoff < timeline_of(table, series).learned_until and not goes_on


@inlined
def _kind_with_forecast(
    table: Table, series: int, row: int, record: Struct, is_awaited: bool
) -> int:
    if is_awaited and is_pending(table, series, row, record.time):
        return OUTCOME
    if math.isnan(record.y) or not math.isnan(record.cutoff):
        return UNTIMED_FORECAST if math.isnan(record.time) else FORECAST
    if is_backtested(record) or comes_before_its_window(table, series, record):
        return PAIR_AHEAD
    return SETTLED_PAIR if row != series and was_settled(table, series, row, record.time) else PAIR
