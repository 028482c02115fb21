"""A detector as a River object, for use outside the engine."""

from typing import Any, ClassVar

import numpy as np
from river import base

from ocp_stream._migrations import format_1
from ocp_stream._pickling import PICKLE_FORMAT, check_format, pack, unpack
from ocp_stream.alarms._episode import check_sensitivity


class Detector(base.Base):
    """The Python side of a detector. `drift_detected` is true only at the event that raises."""

    _kind: ClassVar[str]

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
            "state": pack(self._state),
            "detected": self._drift_detected,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        type(self).__init__(self, **stored["params"])
        if stored["format"] == 1:
            stored = format_1.upgrade_detector(stored, self._kind)
        self._state[:] = unpack(self, stored["state"], self._state)
        self._drift_detected = stored["detected"]
