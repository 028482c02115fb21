"""The alarms that watch outcomes. Stored state, gauges, metrics and messages follow this list."""

from collections.abc import Sequence
from importlib import import_module

import numpy as np

from ocp_stream.alarms._alarm import Alarm
from ocp_stream.alarms._episode import EPISODE

# Alarms that one outcome raises together are published in this order.
_MODULES = (
    "_undercoverage",
    "_overcoverage",
    "_incident",
)
ALARMS: list[Alarm] = [import_module(f"{__package__}.{name}").ALARM for name in _MODULES]


def kinds_of(alarms: Sequence[Alarm]) -> list[str]:
    return [kind for alarm in alarms for kind in alarm.kinds]


def state_of(alarms: Sequence[Alarm]) -> np.dtype:
    """The struct that holds every alarm's state, under its name."""
    for alarm in alarms:
        if alarm.state.descr[: len(EPISODE)] != np.dtype(EPISODE).descr:
            raise TypeError(f"the state of the alarm {alarm.name} must begin with EPISODE")
    return np.dtype([(alarm.name, alarm.state) for alarm in alarms])
