"""The alarms that watch outcomes. Stored state, gauges, metrics and messages follow this list."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

from ocp_stream.alarms._alarm import Alarm
from ocp_stream.alarms._episode import EPISODE
from ocp_stream.alarms._stale import STALE

# Alarms that one outcome raises together are published in this order.
_MODULES = (
    "_undercoverage",
    "_overcoverage",
    "_error_growth",
)
ALARMS: list[Alarm] = [import_module(f"{__package__}.{name}").ALARM for name in _MODULES]


def kinds_of(alarms: Sequence[Alarm]) -> list[str]:
    """With `stale`, which watches a clock and not the outcomes, and so is the engine's own."""
    return [*(alarm.kind for alarm in alarms), STALE]


def state_of(alarms: Sequence[Alarm]) -> np.dtype:
    """The struct that holds every alarm's state, under its kind."""
    for alarm in alarms:
        if alarm.state.descr[: len(EPISODE)] != np.dtype(EPISODE).descr:
            raise TypeError(f"the state of the alarm {alarm.kind} must begin with EPISODE")
    return np.dtype([(alarm.kind, alarm.state) for alarm in alarms])
