"""A small alarm, and a pattern for a real one. See docs/architecture.md."""

import numpy as np

from ocp_stream._structs import float_struct, new_struct
from ocp_stream.alarms._alarm import Alarm, Description
from ocp_stream.alarms._episode import EPISODE, extend, switch

STATE = np.dtype([*EPISODE, ("last", "f8"), ("repeats", "u2")])
LIMIT = 5


def configure(alpha, false_alarm_every):
    return new_struct(float_struct("limit"), limit=LIMIT)


def observe(state, params, outcome):
    moved, state.last = outcome.y != state.last, outcome.y
    state.repeats = 0 if moved else min(state.repeats + 1, params.limit)
    extend(state, moved, outcome.time, outcome.y)
    return switch(state, state.repeats >= params.limit, moved)


def describe(episode, alpha):
    message = f"It has stayed at {episode.mean:g}." if episode.raised else "It moves again."
    return Description(episode.events, LIMIT, message, severity=2.0)


ALARM = Alarm("repeating", STATE, configure, observe, describe)
