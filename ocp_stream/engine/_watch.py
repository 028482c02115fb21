"""Show an outcome to each alarm, and put out what that raises or clears."""

import math

import numpy as np

from ocp_stream._intrinsics import call, struct_at
from ocp_stream._jit import Array, Struct, inlined
from ocp_stream.alarms._episode import EPISODE, GRAVER, OVERTAKEN, UNCHANGED
from ocp_stream.engine._events import ALARM, Output, add_event
from ocp_stream.engine._settings import EngineConfig
from ocp_stream.engine._table import NONE, Table

_EPISODE = np.dtype(EPISODE)


@inlined
def episode_of(states: Array, row: int, alarm: Struct) -> Struct:
    """How one alarm's state begins. Only the alarm knows the rest, and its params."""
    return struct_at(states[row], alarm.state_at, _EPISODE)


@inlined
def watch(
    table: Table, config: EngineConfig, output: Output, series: int, row: int, seq: int, own: bool
) -> None:
    """An outcome that is not the row's `own` says nothing about its coverage."""
    outcome, entry, states = output.outcome[0], table.rows[row], table.alarm_states
    for index in range(len(config.alarms)):
        alarm, change = config.alarms[index], OVERTAKEN
        if not (own or alarm.once_a_series):
            continue
        episode = episode_of(states, row, alarm)
        params = struct_at(config.alarm_params, alarm.params_at, _EPISODE)
        while change == OVERTAKEN:
            change = call(np.int64, alarm.address, episode, params, outcome)
            if change == UNCHANGED:
                break
            if episode.open and alarm.once_a_series and len(table.late):
                episode.muted = _is_told(states, table.late, series, row, alarm)
            if not episode.muted:
                kind = alarm.first_kind + episode.cause
                event = add_event(output, ALARM, kind, outcome.time, entry.form, entry.horizon)
                describe_episode(event, episode, seq)
                event.value, event.usual = outcome.value, outcome.usual
            episode.muted &= episode.open
        if row != series and alarm.once_a_series and not episode.open:
            # A horizon may have evidence enough only after the series' incident is cleared.
            whole = episode_of(states, series, alarm)
            episode.muted = whole.open | (episode.muted & (episode.events > 1))


@inlined
def _is_told(states: Array, late: Array, series: int, row: int, alarm: Struct) -> bool:
    """Whether another horizon has published an episode that this row's is not much graver than."""
    other, ours = series, episode_of(states, row, alarm)
    while other != NONE:
        theirs = episode_of(states, other, alarm)
        is_published = other != row and theirs.open and not theirs.muted
        was_told = (other == series) & ours.muted & (ours.events > 1)
        if (is_published | was_told) and ours.severity < theirs.severity + 10 * GRAVER:
            return True
        other = late[other].next_row
    return False


@inlined
def describe_episode(event: Struct, episode: Struct, seq: int) -> None:
    event.seq, event.raised = seq, episode.open
    event.since, event.events = episode.since, episode.events
    event.observed = episode.total / episode.events if episode.events else math.nan
    event.severity = episode.severity / 10
