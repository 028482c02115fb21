"""Series that have stopped, and series whose outcomes have.

Silence is measured by the shard's clock, which runs only while its source is listening: not
during a replay, an outage or a restart.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream._time_forms import KIND
from ocp_stream.alarms._stale import learn_gap, patience
from ocp_stream.engine._events import ALARM, NO_OUTCOMES, NO_ROOM, SILENCE, STALE, Output, add_event
from ocp_stream.engine._far_times import is_dated
from ocp_stream.engine._overlap import LEAP, OVER_A_YEAR
from ocp_stream.engine._settings import EngineConfig
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import (
    CHANGED,
    CROWDED,
    HEARD,
    NONE,
    SILENT,
    UNANSWERED,
    Table,
    timeline_of,
)
from ocp_stream.engine._watch import describe_episode, episode_of
from ocp_stream.records._batch import NO_HORIZON

_SHORTEST_SILENCE = 60
_FEWEST_UNANSWERED = 50
_LONG_WEEKEND = 5 * 86_400

GAUGES = np.dtype([(name, "i8") for name in ("series", "pending", "waiting", "stale")])


@kernel
def _alarm(output: Output, series: Struct, cause: int, length: float, limit: float) -> None:
    alarm = add_event(output, STALE, cause, series.time, series.form, NO_HORIZON)
    alarm.seq, alarm.raised = max(series.seq - 1, 0), series.stale != HEARD
    alarm.observed, alarm.expected = length, limit
    if cause == SILENCE:
        alarm.since = series.time
    else:
        alarm.events = int(length)


@inlined
def hear(config: EngineConfig, output: Output, series: Struct, record: Struct) -> None:
    """Note that a series has sent a record."""
    clock = output.cursor[0].clock
    gap = clock - series.heard_at
    if gap > 0:
        learn_gap(series.pace, config.log_threshold, gap)
        series.heard_at = clock
    # A series that is delivered faster than it happens is still expected only that often.
    if is_dated(record.time, record.form & KIND) and record.time > series.time:
        between, longest = record.time - series.time, series.pace.longest
        # A gap that is far longer may be an outage, or a wrong time.
        if between <= (max(LEAP * longest, _LONG_WEEKEND) if longest else OVER_A_YEAR):
            series.pace.longest = max(longest, between)
    if not math.isnan(record.time):
        series.time, series.form = record.time, record.form
    if series.stale == SILENT:
        series.stale = HEARD
        _alarm(output, series, SILENCE, gap, math.nan)


@inlined
def count_forecast(context: KernelContext, row: int, most_pending: int) -> None:
    series, late, config = context.table.rows[row], timeline_of(context.table, row), context.config
    late.unanswered = min(late.unanswered + 1, 2**31 - 2)
    usual = max(patience(late.pace, config.log_threshold), _FEWEST_UNANSWERED)
    limit = min(usual, most_pending * max(1, late.horizons))
    if series.stale == HEARD and late.unanswered > limit:
        series.stale = UNANSWERED
        _alarm(context.output, series, NO_OUTCOMES, float(late.unanswered), limit)
        if late.first != NONE:
            newest = context.output.events[context.output.cursor[0].events - 1]
            unknown = math.isnan(late.learned_until)
            newest.since = context.table.pending[late.first].time if unknown else late.learned_until


@inlined
def lack_room(output: Output, series: Struct, late: Struct) -> None:
    """Raise the alarm on a series whose forecasts expire for want of memory."""
    if series.stale == HEARD:
        series.stale = CROWDED
        _alarm(output, series, NO_ROOM, float(late.unanswered), math.nan)


@inlined
def count_outcome(context: KernelContext, row: int) -> None:
    series, late = context.table.rows[row], timeline_of(context.table, row)
    if series.stale >= UNANSWERED:
        series.stale = HEARD
        _alarm(context.output, series, NO_OUTCOMES, float(late.unanswered), math.nan)
    if late.unanswered:
        learn_gap(late.pace, context.config.log_threshold, late.unanswered)
        late.unanswered = 0


@compiled
def sweep(
    table: Table,
    config: EngineConfig,
    output: Output,
    ended_at: float,
    idle: Array,
    gauges: Array,
    open_alarms: Array,
) -> None:
    """Raise the alarm on silent series, mark the idle ones, and count what there is.

    With `ended_at`, silence is instead how long before the end of the input a series stopped.
    The `record` of each alarm is the series' row.
    """
    cursor, found = output.cursor[0], gauges[0]
    for row in range(table.counts[0].rows):
        for index in range(len(config.alarms)):
            episode = episode_of(table.alarm_states, row, config.alarms[index])
            if episode.open and not episode.muted:
                open_alarms[config.alarms[index].first_kind + episode.cause] += 1
        series = table.rows[row]
        if series.horizon != NO_HORIZON:
            continue
        silence, limit = ended_at - series.time, math.inf
        if math.isnan(ended_at):
            silence = float(cursor.clock - series.heard_at)
            limit = max(patience(series.pace, config.log_threshold), _SHORTEST_SILENCE)
        limit = config.stale_after or limit
        if series.stale == HEARD and silence > limit:
            series.stale, table.segment_index[row], cursor.record = SILENT, CHANGED, row
            _alarm(output, series, SILENCE, silence, limit)
        idle[row] = 0 < config.expire_after < silence
        found.series += 1
        found.stale += series.stale != HEARD
        if len(table.late):
            late = timeline_of(table, row)
            found.pending += late.forecasts
            found.waiting += late.pending - late.forecasts - late.deferred - late.used


@compiled
def clear_alarms(table: Table, config: EngineConfig, output: Output, dropped: Array) -> None:
    """Clear all that is open for the series at these rows, which are the events' `record`."""
    cursor = output.cursor[0]
    first = cursor.events
    for series in dropped:
        whole, row, cursor.record = table.rows[series], series, series
        if whole.stale != HEARD:
            whole.stale = HEARD
            _alarm(output, whole, SILENCE, cursor.clock - whole.heard_at, math.nan)
        while row != NONE:
            for index in range(len(config.alarms)):
                episode = episode_of(table.alarm_states, row, config.alarms[index])
                if episode.open and not episode.muted:
                    kind, episode.open = config.alarms[index].first_kind + episode.cause, False
                    horizon = table.rows[row].horizon
                    event = add_event(output, ALARM, kind, whole.time, whole.form, horizon)
                    describe_episode(event, episode, max(whole.seq - 1, 0))
            row = table.late[row].next_row if len(table.late) else NONE
    for index in range(first, cursor.events):
        output.events[index].dropped = True
