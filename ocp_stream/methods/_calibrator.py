"""What a method and `Bands` have in common: late labels, and being stored."""

import math
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any, ClassVar, Self

import numpy as np
from river import base

from ocp_stream._jit import Array, Floats
from ocp_stream._pickling import PICKLE_FORMAT, check_format, pack, unpack
from ocp_stream._structs import as_floats, copy_of
from ocp_stream._time import parse_time

MAX_PENDING = 4096


class Calibrator(base.Base):
    """A River object whose state is one struct, and another for each pending forecast."""

    _STORED: ClassVar[tuple[str, ...]] = ("expired",)

    def __init__(self, initial_state: Array, issued: np.dtype) -> None:
        self._state, self._issued_dtype = copy_of(initial_state), issued
        self._view_state()
        self._pending: OrderedDict[Hashable, Floats] = OrderedDict()
        #: Forecasts with an id that were dropped because too many were waiting for a label.
        self.expired = 0

    @property
    def pending(self) -> int:
        """Forecasts with an id that are waiting for their label."""
        return len(self._pending)

    def clone(
        self, new_params: dict[str, Any] | None = None, include_attributes: bool = False
    ) -> Self:
        """A new object with the same settings; with `include_attributes`, also what was learned."""
        clone = super().clone(new_params, include_attributes)
        if include_attributes:
            if clone._get_params() != self._get_params():
                raise ValueError(
                    "what was learned holds only for the settings that it was learned with: "
                    "pass new_params or include_attributes, not both"
                )
            clone._view_state()  # River copies each attribute apart, views too.
        return clone

    def _view_state(self) -> None:
        """Set every attribute that points into the state."""
        self._floats = as_floats(self._state)

    def _hold(self, id: Hashable, issued: Floats) -> None:
        self._pending[id] = issued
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
        issued = np.frombuffer(b"".join(map(bytes, self._pending.values())), self._issued_dtype)
        return {
            "format": PICKLE_FORMAT,
            "params": {name: getattr(self, name) for name in self._get_params()},
            "values": {name: getattr(self, name) for name in self._STORED},
            "state": pack(self._state),
            "ids": list(self._pending),
            "pending": pack(issued),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        self._init_from(stored)
        if stored["format"] == 1:
            stored = self._from_format_1(stored)
        vars(self).update(stored["values"])
        self._floats[:] = as_floats(unpack(self, stored["state"], self._state))
        issued = unpack(self, stored["pending"], np.zeros(1, self._issued_dtype))
        for place, id in enumerate(stored["ids"]):
            self._pending[id] = as_floats(issued[place : place + 1]).copy()

    def _init_from(self, stored: dict[str, Any]) -> None:
        """Take the settings of a pickled object, and nothing that it learned."""
        type(self).__init__(self, **stored["params"])

    def _from_format_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        raise ValueError(f"there was no {type(self).__name__} in format 1")


def seconds_of(ts: Any) -> float:
    """The time of a forecast, for a season that is a duration."""
    seconds = parse_time(ts)[0]
    if math.isnan(seconds):
        raise ValueError(f"a season that is a duration needs ts, a date or a number, not {ts!r}")
    return seconds
