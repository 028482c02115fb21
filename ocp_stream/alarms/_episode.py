"""What every detector shares: an episode that is raised once and cleared once."""

from typing import Any

import numpy as np
from river import base

from ocp_stream._jit import Struct, inlined
from ocp_stream.methods._calibrator import PICKLE_FORMAT, check_format
from ocp_stream.methods._checks import check_positive

UNCHANGED, RAISED, CLEARED = range(3)
FALSE_ALARM_EVERY = 1e6
# `since`, `events` and `total` describe the stretch since the evidence was last at rest.
EPISODE = [("open", "?"), ("since", "f8"), ("events", "u4"), ("total", "f4")]


@inlined
def extend(episode: Struct, at_rest: bool, time: float, value: float) -> None:
    if at_rest and not episode.open:
        episode.since, episode.events, episode.total = time, 0, 0
    episode.events += 1
    episode.total += value


@inlined
def switch(episode: Struct, raises: bool, clears: bool) -> int:
    if clears if episode.open else raises:
        episode.open = not episode.open
        return RAISED if episode.open else CLEARED
    return UNCHANGED


def check_sensitivity(false_alarm_every: float) -> float:
    if not 100 <= check_positive("false_alarm_every", false_alarm_every) <= 1e20:
        raise ValueError(f"false_alarm_every must be from 100 to 1e20, not {false_alarm_every!r}")
    return float(false_alarm_every)


class Detector(base.Base):
    """The Python side of a detector. `drift_detected` is true only at the event that raises."""

    def __init__(self, false_alarm_every: float, state: np.dtype) -> None:
        self.false_alarm_every = check_sensitivity(false_alarm_every)
        self._state = np.zeros(1, state)
        self._drift_detected = False

    @property
    def is_open(self) -> bool:
        """True from the event that raises an alarm until the one that clears it."""
        return bool(self._state["open"][0])

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": PICKLE_FORMAT,
            "params": self._get_params(),
            "state": self._state.tobytes(),
            "detected": self._drift_detected,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        type(self).__init__(self, **stored["params"])
        self._state[:] = np.frombuffer(stored["state"], self._state.dtype)
        self._drift_detected = stored["detected"]
