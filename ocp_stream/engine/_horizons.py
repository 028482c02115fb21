"""The horizon of a forecast that names none: the steps from its origin to its time.

The origin is its cutoff, or else its series' newest outcome. Before a series has any, it is one
step before the first forecast.
"""

import math

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream._time_forms import utc_offset
from ocp_stream.engine._calendar import (
    ALIKE,
    GIVEN,
    given_steps_between,
    last_given_step_before,
    learn_step,
    steps_between,
    weekday_bit,
)
from ocp_stream.engine._overlap import OVER_A_YEAR, newest_before, reach
from ocp_stream.engine._pending import seek
from ocp_stream.engine._table import NONE, Table, timeline_of
from ocp_stream.engine._windows import FURTHEST, close_window, goes_one_at_a_time
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._limits import MAX_HORIZON

# While no outcomes come, each forecast is further ahead than the last.
_LONGEST_LEAD_IN = 2**16 - 1
_utc_offset = inlined(utc_offset)


@kernel
def _steps_to(record: Struct, start: float, late: Struct) -> int:
    """The steps from some time to that of a record, by its series' calendar."""
    if late.step_votes == GIVEN:
        return given_steps_between(start, record.time, _utc_offset(record.form), late)
    return steps_between(start, record.time, late.usual_step, late.weekdays)


@inlined
def from_cutoff(late: Struct, record: Struct) -> int:
    """The horizon of a record that has a cutoff, or NO_HORIZON if it cannot have one."""
    is_step_given = late.step_votes == GIVEN
    if record.horizon != NO_HORIZON and not (is_step_given and record.is_estimated):
        return record.horizon
    return _by_steps(late, record) if is_step_given else _by_rank(late, record)


@kernel
def _by_steps(late: Struct, record: Struct) -> int:
    """Count the steps from the cutoff, by way of its last time so that no two get one horizon."""
    step, gap = float(late.usual_step), record.time - late.ranked_time
    if record.cutoff != late.cutoff or gap < 0:
        horizon = _steps_to(record, last_given_step_before(record.cutoff, record.time, step), late)
    elif gap == 0:
        return late.rank
    elif gap < step / ALIKE:
        return NO_HORIZON
    else:
        horizon = late.rank + _steps_to(record, late.ranked_time, late)
    if horizon > MAX_HORIZON:
        return NO_HORIZON
    late.cutoff, late.ranked_time, late.rank = record.cutoff, record.time, horizon
    return horizon


@inlined
def _by_rank(late: Struct, record: Struct) -> int:
    """A record's place among those of its cutoff, which needs no calendar."""
    if record.cutoff != late.cutoff:
        late.cutoff, late.rank = record.cutoff, 1
    elif record.time < late.ranked_time:
        return NO_HORIZON
    else:
        late.rank += record.time > late.ranked_time
    late.ranked_time = record.time
    return late.rank


@kernel
def first_horizon(table: Table, series: int) -> int:
    """1, unless the series' backtest called the first step after a cutoff 0."""
    row = table.late[series].next_row if timeline_of(table, series).lead_in else NONE
    while row != NONE and table.rows[row].horizon != 0:
        row = table.late[row].next_row
    return int(row == NONE)


@kernel
def implied(table: Table, series: int, record: Struct, present: float) -> int:
    """The steps since the newest outcome, less those that the series' forecasts pass over."""
    whole, late, time = table.rows[series], timeline_of(table, series), record.time
    newest, first = newest_before(whole, time, present), first_horizon(table, series)
    if time <= newest:
        if math.isnan(late.cutoff):
            late.ranked_time, late.rank = time, 0
        return first
    _note_weekday(late, time, newest)
    goes_on = math.isnan(late.cutoff) and late.rank > 0 and time > late.ranked_time
    if goes_on and not whole.last_gap < math.inf:  # No two outcomes have shown the step yet.
        learn_step(late, time - late.ranked_time)
    if math.isnan(newest):
        horizon = _from_forecasts(table, series, record)
    elif goes_on:
        horizon = late.rank + _steps_to(record, late.ranked_time, late)
    else:
        horizon = max(first, _steps_to(record, newest, late) - late.lead_in)
    furthest, row = FURTHEST, table.late[series].next_row
    while horizon > furthest and row != NONE:
        furthest, row = max(furthest, table.rows[row].horizon), table.late[row].next_row
    late.cutoff, late.ranked_time, late.rank = math.nan, time, min(horizon, furthest)
    return late.rank


@inlined
def _from_forecasts(table: Table, series: int, record: Struct) -> int:
    """Count on from the last forecast that is not later. Without outcomes, all have one origin."""
    at = seek(table, series, record.time, MAX_HORIZON)
    if at == NONE:
        return 1
    before = table.pending[at]
    steps = (
        _steps_to(record, before.time, timeline_of(table, series))
        if record.time > before.time
        else 0
    )
    return max(before.horizon, 1) + steps


@kernel
def follow_time(table: Table, series: int, horizon: int, record: Struct, present: float) -> None:
    """Learn a series' calendar, and how far it has come, from a record that has a time."""
    whole, late = table.rows[series], timeline_of(table, series)
    newest = newest_before(whole, record.time, present)
    _note_weekday(late, record.time, newest)
    if not math.isnan(record.y):
        if record.time > newest:
            learn_step(late, record.time - newest)
        if not record.time <= newest:
            _move_origin(whole, late)
        reach(whole, record.time, present)
    if horizon <= 2 and record.time > record.cutoff:
        steps = _steps_to(record, record.cutoff, late)
        late.lead_in = min(max(steps - horizon, 0), _LONGEST_LEAD_IN)


@inlined
def _note_weekday(late: Struct, time: float, newest: float) -> None:
    """Add a time's weekday to its series' calendar, unless it is so far off as to be in doubt."""
    if late.step_votes != GIVEN and not abs(time - newest) > OVER_A_YEAR:
        late.weekdays |= weekday_bit(time)


@inlined
def _move_origin(whole: Struct, late: Struct) -> None:
    """Have the next forecast counted from the outcome that has just come."""
    if math.isnan(late.cutoff):
        late.rank = 0
    close_window(late)
    if goes_one_at_a_time(late):
        whole.issued, late.lent = whole.issued + late.lent, 0
