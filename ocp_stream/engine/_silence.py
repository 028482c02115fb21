"""Series that have stopped, and series whose outcomes have.

Silence is measured by the shard's clock, which runs only while its source is listening: not
during a replay, an outage or a restart.
"""

import math

import numpy as np

from ocp_stream._jit import Array, Struct, compiled, inlined, kernel
from ocp_stream._time import NUMBER
from ocp_stream.alarms._stale import learn_gap, patience
from ocp_stream.engine._events import NO_OUTCOMES, SILENCE, Events, note
from ocp_stream.engine._settle import Shard
from ocp_stream.engine._table import CHANGED, HEARD, NONE, SILENT, UNANSWERED
from ocp_stream.records._batch import NO_HORIZON

_SHORTEST_SILENCE = 60
_FEWEST_UNANSWERED = 50
_YEAR_2001 = 1e9  # A plain number above this is a time in seconds, not a count of steps.

GAUGES = ("series", "pending", "waiting", "undercoverage", "overcoverage", "error_growth", "stale")
CENSUS = np.dtype([(name, "i8") for name in GAUGES])


@kernel
def _alarm(events: Events, series: Struct, kind: int, length: float, limit: float) -> None:
    alarm = note(events, kind, series.time, series.form, NO_HORIZON)
    alarm.seq, alarm.raised = max(series.seq - 1, 0), series.stale != HEARD
    alarm.observed, alarm.expected = length, limit
    if kind == SILENCE:
        alarm.since = series.time
    else:
        alarm.events = int(length)


@inlined
def hear(shard: Shard, row: int, record: Struct) -> None:
    """Note that a series has sent a record."""
    series, clock = shard.table.tracks[row], shard.events.cursor[0].clock
    gap = clock - series.heard_at
    if gap > 0:
        learn_gap(series.pace, shard.policy.log_threshold, gap)
        series.heard_at = clock
    # A series that is delivered faster than it happens is still expected only that often.
    if (record.form != NUMBER or record.time > _YEAR_2001) and record.time > series.time:
        series.pace.longest = max(series.pace.longest, record.time - series.time)
    if not math.isnan(record.time):
        series.time, series.form = record.time, record.form
    if series.stale == SILENT:
        series.stale = HEARD
        _alarm(shard.events, series, SILENCE, gap, math.nan)


@inlined
def count_forecast(shard: Shard, row: int) -> None:
    series, late, policy = shard.table.tracks[row], shard.table.late[row], shard.policy
    late.unanswered = min(late.unanswered + 1, 2**31 - 2)
    usual = max(patience(late.pace, policy.log_threshold), _FEWEST_UNANSWERED)
    limit = min(usual, policy.max_pending * max(1, late.horizons))
    if series.stale == HEARD and late.unanswered > limit:
        series.stale = UNANSWERED
        _alarm(shard.events, series, NO_OUTCOMES, late.unanswered, limit)
        if late.first != NONE:
            newest = shard.events.notes[shard.events.cursor[0].notes - 1]
            unknown = math.isnan(late.learned_until)
            newest.since = shard.table.entries[late.first].time if unknown else late.learned_until


@inlined
def count_outcome(shard: Shard, row: int) -> None:
    series, late = shard.table.tracks[row], shard.table.late[row]
    if series.stale == UNANSWERED:
        series.stale = HEARD
        _alarm(shard.events, series, NO_OUTCOMES, late.unanswered, math.nan)
    if late.unanswered:
        learn_gap(late.pace, shard.policy.log_threshold, late.unanswered)
        late.unanswered = 0


@compiled
def sweep(shard: Shard, ended_at: float, idle: Array, census: Array) -> None:
    """Raise the alarm on silent series, mark the idle ones, and count what there is.

    With `ended_at`, silence is instead how long before the end of the input a series stopped.
    The `record` of each alarm is the series' row.
    """
    table, _, policy, events = shard
    cursor, found = events.cursor[0], census[0]
    for row in range(table.counts[0].rows):
        track = table.tracks[row]
        found.undercoverage += track.under.open
        found.overcoverage += track.over.open
        found.error_growth += track.growth.open
        if track.horizon != NO_HORIZON:
            continue
        silence, limit = ended_at - track.time, math.inf
        if math.isnan(ended_at):
            silence = float(cursor.clock - track.heard_at)
            limit = max(patience(track.pace, policy.log_threshold), _SHORTEST_SILENCE)
        limit = policy.stale_after or limit
        if track.stale == HEARD and silence > limit:
            track.stale, table.homes[row], cursor.record = SILENT, CHANGED, row
            _alarm(events, track, SILENCE, silence, limit)
        idle[row] = 0 < policy.expire_after < silence
        found.series += 1
        found.stale += track.stale != HEARD
        if len(table.late):
            late = table.late[row]
            found.pending += late.forecasts
            found.waiting += late.entries - late.forecasts - late.deferred - late.used
