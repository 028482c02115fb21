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
def episode_of(config: EngineConfig, states: Array, index: int) -> Struct:
    """How one alarm's state begins. Only the alarm knows the rest, and its params."""
    return struct_at(states, config.alarms[index].state_at, _EPISODE)


@inlined
def watch(
    table: Table, config: EngineConfig, output: Output, series: int, row: int, seq: int, own: bool
) -> None:
    """An outcome that is not the row's `own` says nothing about its coverage."""
    outcome, entry = output.outcome[0], table.rows[row]
    for index in range(len(config.alarms)):
        alarm, change = config.alarms[index], OVERTAKEN
        if not (own or alarm.once_a_series):
            continue
        episode = episode_of(config, table.alarm_states[row], index)
        params = struct_at(config.alarm_params, alarm.params_at, _EPISODE)
        while change == OVERTAKEN:
            change = call(np.int64, alarm.address, episode, params, outcome)
            if change == UNCHANGED:
                break
            if episode.open and alarm.once_a_series and len(table.late):
                episode.muted = _is_told(table, config, series, row, index)
            if not episode.muted:
                kind = alarm.first_kind + episode.cause
                event = add_event(output, ALARM, kind, outcome.time, entry.form, entry.horizon)
                describe_episode(event, episode, seq)
                event.value, event.usual = outcome.value, outcome.usual
            episode.muted &= episode.open


@inlined
def _is_told(table: Table, config: EngineConfig, series: int, row: int, index: int) -> bool:
    """Whether another horizon has published an episode that this row's is not much graver than."""
    other, severity = series, episode_of(config, table.alarm_states[row], index).severity
    while other != NONE:
        theirs = episode_of(config, table.alarm_states[other], index)
        is_published = other != row and theirs.open and not theirs.muted
        if is_published and severity < theirs.severity + 10 * GRAVER:
            return True
        other = table.late[other].next_row
    return False


@inlined
def describe_episode(event: Struct, episode: Struct, seq: int) -> None:
    event.seq, event.raised = seq, episode.open
    event.since, event.events = episode.since, episode.events
    event.observed = episode.total / episode.events if episode.events else math.nan
    event.severity = episode.severity / 10
