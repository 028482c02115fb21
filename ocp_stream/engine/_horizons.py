"""The horizon of a forecast that names none, and what a horizon that is new starts from."""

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
from ocp_stream.engine._overlap import OVER_A_YEAR, has_earlier_reading, newest_before, reach
from ocp_stream.engine._table import EVERY_PHASE, LEARNED, NONE, Table
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._limits import MAX_HORIZON

# While no outcomes come, each forecast is further ahead than the last, and would add a row.
_FURTHEST = 1000
_LONGEST_LEAD_IN = 2**16 - 1
# With fewer outcomes, forecasts with and without a horizon may just have begun side by side.
_HEAD_START = 30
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


@inlined
def outcomes_since_copy(table: Table, row: int) -> float:
    """How many a row has learned, without those of the row that it is a copy of."""
    late = table.late[row]
    return table.states[row, LEARNED] - late["copied"] * late["cold_from"]


@kernel
def learns_by_horizon(table: Table, series: int) -> bool:
    """Whether a series has learned far more at its horizons than it could have without one."""
    most, row = 0.0, table.late[series].next_row
    while row != NONE:
        most = max(most, outcomes_since_copy(table, row))
        row = table.late[row].next_row
    if most >= _HEAD_START and table.states[series, LEARNED] == 0:
        return True
    return most + (table.late[series].deferred > 0) > 2 * table.rows[series].issued


@inlined
def implied(table: Table, series: int, record: Struct, present: float) -> int:
    """The horizon of a forecast that has neither a horizon nor a cutoff."""
    if math.isnan(record.y):
        return _by_time(table, series, record, present)
    return _first_horizon(table, series)


@kernel
def _first_horizon(table: Table, series: int) -> int:
    """1, unless the series' backtest called the first step after a cutoff 0."""
    row = table.late[series].next_row if table.late[series].lead_in else NONE
    while row != NONE and table.rows[row].horizon != 0:
        row = table.late[row].next_row
    return int(row == NONE)


@kernel
def _by_time(table: Table, series: int, record: Struct, present: float) -> int:
    """The steps since the newest outcome, less those that the series' forecasts pass over."""
    late, time = table.late[series], record.time
    newest = newest_before(table.rows[series], time, present)
    first = _first_horizon(table, series)
    if not time > newest:
        return first
    _note_weekday(late, time, newest)
    if math.isnan(late.cutoff) and late.rank and time > late.ranked_time:
        horizon = late.rank + _steps_to(record, late.ranked_time, late)
    else:
        horizon = max(first, _steps_to(record, newest, late) - late.lead_in)
    furthest, row = _FURTHEST, late.next_row
    while horizon > furthest and row != NONE:
        furthest, row = max(furthest, table.rows[row].horizon), table.late[row].next_row
    late.cutoff, late.ranked_time, late.rank = math.nan, time, min(horizon, furthest)
    return late.rank


@kernel
def follow_time(table: Table, series: int, horizon: int, record: Struct, present: float) -> None:
    """Learn a series' calendar, and how far it has come, from a record that has a time."""
    whole, late = table.rows[series], table.late[series]
    newest = newest_before(whole, record.time, present)
    _note_weekday(late, record.time, newest)
    if not math.isnan(record.y):
        if record.time > newest:
            learn_step(late, record.time - newest)
            if math.isnan(late.cutoff):
                late.rank = 0  # The next forecast is counted from this outcome.
        reach(whole, record.time, present)
    if horizon <= 2 and record.time > record.cutoff:
        steps = _steps_to(record, record.cutoff, late)
        late.lead_in = min(max(steps - horizon, 0), _LONGEST_LEAD_IN)


@inlined
def _note_weekday(late: Struct, time: float, newest: float) -> None:
    """Add a time's weekday to its series' calendar, unless it is so far off as to be in doubt."""
    if late.step_votes != GIVEN and not abs(time - newest) > OVER_A_YEAR:
        late.weekdays |= weekday_bit(time)


@kernel
def start_row(table: Table, series: int, row: int, is_implied: bool) -> None:
    """Give a new horizon a copy of what comes closest. It is warm only if that is its equal."""
    whole, new, source = table.rows[series], table.rows[row], NONE
    learned = table.states[series, LEARNED]
    if is_implied:
        source = _nearest_taught(table, series, new.horizon)
    elif learned >= _HEAD_START or (learned > 0 and has_earlier_reading(whole)):
        source, table.late[series].copied = series, True
    if source == NONE:
        return
    for i in range(len(table.initial_state)):
        table.states[row, i] = table.states[source, i]
    # A season in steps is read from the count of forecasts.
    new.issued = table.rows[source].issued + (max(new.horizon - 1, 0) if source == series else 0)
    new.stride, table.late[row].phases = table.rows[source].stride, EVERY_PHASE
    if source == series and new.horizon <= 1:
        new.misses, new.newest, new.gained = whole.misses, whole.newest, whole.gained
        new.last_gap = whole.last_gap
    else:
        table.late[row].copied, table.late[row].cold_from = True, table.states[row, LEARNED]


@inlined
def _nearest_taught(table: Table, series: int, horizon: int) -> int:
    """The row of the next longer horizon that has learned something, or else of the longest."""
    nearest, least, row = NONE, math.inf, table.late[series].next_row
    while row != NONE:
        further = float(table.rows[row].horizon - horizon)
        distance = further if further >= 0 else 2.0**32 - further
        if outcomes_since_copy(table, row) > 0 and distance < least:
            nearest, least = row, distance
        row = table.late[row].next_row
    return nearest
