"""Decide what a record is: its horizon, its row, and its kind. `_apply.py` then acts on that.

Nothing here publishes or learns. It may add the row, and notes how far a cutoff's count has come.
"""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Struct, inlined, kernel
from ocp_stream._time import NUMBER
from ocp_stream._time_forms import KIND
from ocp_stream.engine import _events, _horizons
from ocp_stream.engine._calendar import adopt_step
from ocp_stream.engine._overlap import is_backtested, is_old, was_learned
from ocp_stream.engine._pending import awaits_outcome, is_pending, outcome_waits, was_settled
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import NONE, Table, add, find
from ocp_stream.records._batch import NO_HORIZON

#: The kinds that leave a series as it is: an error, no forecast at a cutoff, and a repeat.
REJECTED, EMPTY, ALREADY_LEARNED = range(3)
#: Only the outcome is news. The second comes with a copy of the forecast that waits for it.
OUTCOME, OUTCOME_WITH_FORECAST = range(3, 5)
#: A forecast, which has its outcome too if it has a cutoff; and one that none can ever meet.
FORECAST, UNTIMED_FORECAST = range(5, 7)
#: A forecast and its outcome: learned at once, learned a horizon later, or judged before.
PAIR, PAIR_AHEAD, SETTLED_PAIR = range(7, 10)


class Resolved(NamedTuple):
    kind: int
    cause: int  # Of a rejection.
    row: int  # The series' own, unless there is a forecast with a horizon.
    horizon: int
    is_new_row: bool
    is_implied: bool  # Whether it has neither horizon nor cutoff, in a series that has horizons.
    is_awaited: bool  # Whether a forecast is waiting for its outcome.


@kernel
def resolve(
    context: KernelContext, series: int, key: Array, hashed: np.uint64, record: Struct
) -> Resolved:
    """Resolve any record that is matched by its time."""
    table, _, config, output = context
    late, present = table.late[series], output.cursor[0].present
    has_y, has_forecast = not math.isnan(record.y), not math.isnan(record.y_pred)
    has_time, horizon = not math.isnan(record.time), int(record.horizon)
    is_awaited = has_y and has_time and awaits_outcome(table, series, record.time, has_forecast)
    if config.step_lacks_unit and has_time and record.form & KIND != NUMBER:
        return _without_row(REJECTED, _events.OFF_STEP)
    if config.step:
        adopt_step(late, config.step, config.weekdays)

    if not math.isnan(record.cutoff):
        if has_y and not is_awaited and _has_passed_cutoff(table, series, record):
            return _without_row(REJECTED, _events.CUTOFF_PASSED)
        horizon = _horizons.from_cutoff(late, record)
        if horizon == NO_HORIZON:
            return _without_row(REJECTED, _events.OFF_STEP if config.step else _events.OUT_OF_RANK)
        if not has_forecast:
            return _without_row(EMPTY, NONE)

    row = find(table, key, hashed, horizon) if has_forecast and horizon != NO_HORIZON else series
    was_had = row != NONE and was_learned(table.rows[row], record, present)
    if was_had and not (is_awaited or (not has_y and outcome_waits(table, series, record.time))):
        return _without_row(ALREADY_LEARNED, NONE)

    is_bare = has_forecast and has_time and horizon == NO_HORIZON
    is_implied = is_bare and late.horizons > 0 and _horizons.learns_by_horizon(table, series)
    if is_implied and not is_awaited:
        horizon = _horizons.implied(table, series, record, present)
        row = find(table, key, hashed, horizon)

    is_new_row = row == NONE
    if is_new_row:
        row = add_row(context, key, hashed, horizon, series)
        if row == NONE:
            return _without_row(REJECTED, _events.FULL)
    is_outcome = not has_forecast or (is_awaited and (was_had or is_implied))
    kind = OUTCOME if is_outcome else _kind_with_forecast(table, series, row, record, is_awaited)
    return Resolved(kind, NONE, row, horizon, is_new_row, is_implied, is_awaited)


@inlined
def add_row(
    context: KernelContext, key: Array, hashed: np.uint64, horizon: int, series: int
) -> int:
    """Add a series, or a horizon of one. NONE if no more are allowed."""
    cursor = context.output.cursor[0]
    if cursor.rows_allowed <= 0:
        return NONE
    cursor.rows_allowed -= 1
    row = add(context.table, key, hashed, horizon, series)
    context.table.rows[row].heard_at = cursor.clock
    return row


@inlined
def _without_row(kind: int, cause: int) -> Resolved:
    return Resolved(kind, cause, NONE, NO_HORIZON, False, False, False)


@inlined
def _has_passed_cutoff(table: Table, series: int, record: Struct) -> bool:
    """Whether the series has learned outcomes that the forecast could not know."""
    whole = table.rows[series]
    # A backtest that is exported again begins before the end of the last one.
    goes_on = is_old(whole, record, record.cutoff) or whole.is_ahead
    return record.cutoff < table.late[series].learned_until and not goes_on


@inlined
def _kind_with_forecast(
    table: Table, series: int, row: int, record: Struct, is_awaited: bool
) -> int:
    if is_awaited and is_pending(table, series, row, record.time):
        return OUTCOME_WITH_FORECAST
    if math.isnan(record.y) or not math.isnan(record.cutoff):
        return UNTIMED_FORECAST if math.isnan(record.time) else FORECAST
    if is_backtested(record):
        return PAIR_AHEAD
    return SETTLED_PAIR if row != series and was_settled(table, series, row, record.time) else PAIR
