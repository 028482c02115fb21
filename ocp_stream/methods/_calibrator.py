"""What a method and `Bands` have in common: late labels, and being stored."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, ClassVar

import numpy as np
from river import base

from ocp_stream._jit import Floats
from ocp_stream._time import parse_time

PICKLE_FORMAT = 1
MAX_PENDING = 4096


class Calibrator(base.Base):
    """A River object whose state is one float64 array and the receipts of pending forecasts."""

    _STORED: ClassVar[tuple[str, ...]] = ("expired",)
    _state: Floats

    def __init__(self) -> None:
        self._pending: OrderedDict[Hashable, Floats] = OrderedDict()
        #: Forecasts with an id that were dropped because too many were waiting for a label.
        self.expired = 0

    @property
    def pending(self) -> int:
        """Forecasts with an id that are waiting for their label."""
        return len(self._pending)

    def _hold(self, id: Hashable, receipt: Floats) -> None:
        self._pending[id] = receipt
        if len(self._pending) > MAX_PENDING:
            self._pending.popitem(last=False)
            self.expired += 1

    def _release(self, id: Hashable) -> Floats:
        try:
            return self._pending.pop(id)
        except KeyError:
            raise KeyError(
                f"no forecast is pending under id {id!r}: it was never passed to predict_one, "
                f"was learned already, or expired behind {MAX_PENDING} newer ones"
            ) from None

    def __getstate__(self) -> dict[str, Any]:
        return {
            "format": PICKLE_FORMAT,
            "params": {name: getattr(self, name) for name in self._get_params()},
            "values": {name: getattr(self, name) for name in self._STORED},
            "state": self._state.tobytes(),
            "pending": [(id, receipt.tobytes()) for id, receipt in self._pending.items()],
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        type(self).__init__(self, **stored["params"])
        vars(self).update(stored["values"])
        self._state[:] = np.frombuffer(stored["state"])
        for id, receipt in stored["pending"]:
            self._pending[id] = np.frombuffer(receipt).copy()


class Versioned(base.Base):
    """A River object that is pickled as its attributes, with a format version."""

    def __getstate__(self) -> dict[str, Any]:
        return {"format": PICKLE_FORMAT, "values": dict(vars(self))}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        vars(self).update(stored["values"])


def check_format(owner: object, stored: dict[str, Any]) -> None:
    if stored["format"] > PICKLE_FORMAT:
        raise ValueError(
            f"this {type(owner).__name__} was stored in format {stored['format']} by a newer "
            f"ocp-stream; this one reads up to {PICKLE_FORMAT}"
        )


def seconds_of(ts: Any) -> float:
    """The time of a forecast, for a season that is a duration."""
    seconds = parse_time(ts)[0]
    if math.isnan(seconds):
        raise ValueError(f"a season that is a duration needs ts, a date or a number, not {ts!r}")
    return seconds
