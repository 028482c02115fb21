"""What a method and `Bands` have in common: late labels, their settings, and being stored."""

import abc
import copy
import math
from collections import OrderedDict
from collections.abc import Hashable, Iterable
from typing import Any, ClassVar, Self

import numpy as np
from river import base
from river.conf import Interval

from ocp_stream._checks import warn
from ocp_stream._jit import Array, Floats
from ocp_stream._pickling import PICKLE_FORMAT, check_format, pack, require_same_settings, unpack
from ocp_stream._structs import NO_FIELDS, as_floats, copy_of
from ocp_stream._time import parse_time
from ocp_stream.methods._arguments import argument_names, too_late

MAX_PENDING = 4096
_PASSED_OVER_BEFORE_WARNING = 8


class Stateful(base.Base):
    """A River object whose state is one struct, and another for each pending forecast."""

    _STORED: ClassVar[tuple[str, ...]] = ("expired",)
    # These belong to one object, and go into no copy of it.
    _is_template = False
    _outcomes_when_claimed: float | None = None

    def __init__(self, initial_state: Array, issued: np.dtype) -> None:
        self._state, self._issued_dtype = copy_of(initial_state), issued
        self._view_state()
        self._pending: OrderedDict[Hashable, Floats] = OrderedDict()
        #: Forecasts with an id that were dropped because too many were waiting for a label.
        self.expired = 0
        self._asked: float | None = None  # The newest forecast since the last outcome.
        self._last_passed_over, self._times_passed_over = math.nan, 0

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
            require_same_settings(clone, self)
            clone._go_on_like(self)
            vars(clone).update(_is_template=False, _outcomes_when_claimed=None)
        return clone

    @abc.abstractmethod
    def predict_one(self, y_pred: float, id: Hashable = None, ts: Any = None) -> Interval:
        """The interval around a forecast. With `id`, it is remembered until its outcome comes."""

    @abc.abstractmethod
    def learn_one(self, y_pred: float, y: float, id: Hashable = None, ts: Any = None) -> None:
        """Learn an outcome. With `id`, it is judged against the interval issued under that id."""

    @property
    @abc.abstractmethod
    def _outcomes(self) -> float:
        """How many have been learned."""

    @abc.abstractmethod
    def _issued_for(self, y_pred: float, ts: Any) -> Floats:
        """What is kept of this forecast's interval. Unlike an id, it takes no step of a season."""

    @abc.abstractmethod
    def _learn_issued(self, issued: Floats, y: float) -> None:
        """Learn the outcome of an `_issued_for`, which then takes its step."""

    @property
    def _shared(self) -> np.dtype:
        """What copies of this object have in common, as the horizons of one series."""
        return NO_FIELDS

    def _predict_among(self, y_pred: float, time: int, shared: Floats, horizon: int) -> Interval:
        """`predict_one` for one of those horizons. The time is the forecast's id."""
        return self.predict_one(y_pred, id=time)

    def _learn_among(self, y: float, time: int, shared: Floats) -> None:
        self.learn_one(0.0, y, id=time)

    def _learn_now(self, y_pred: float, y: float, ts: Any) -> None:
        """For a caller that knows which forecast the outcome belongs to."""
        self._asked = None
        self.learn_one(y_pred, y, ts=ts)

    def _pass_over(self, asked: float) -> None:
        """An outcome without an id has come for another forecast than the newest."""
        if asked == self._last_passed_over:  # One value, asked again and again to see the width.
            return
        self._last_passed_over = asked
        self._times_passed_over += 1
        if self._times_passed_over == _PASSED_OVER_BEFORE_WARNING:
            warn(
                "learn_one keeps getting another forecast than predict_one last had, so outcomes "
                "are not judged against the intervals that went out. If they come late, pass the "
                "same id= to both"
            )

    @property
    def _has_begun(self) -> bool:
        return bool(self._outcomes or self._pending)

    def _as_template(self) -> Self:
        """A copy of the settings alone, which cannot be changed behind its holder's back."""
        template = self.clone()
        template._freeze()
        return template

    def _freeze(self) -> None:
        self._is_template = True

    def _claim(self, restored: bool = False) -> Self:
        """This object for its first owner, which learns in it, and a copy for any other."""
        if self._outcomes_when_claimed is None and not self._is_template:
            self._outcomes_when_claimed = self._outcomes
            return self
        if restored or self._outcomes_when_claimed in (None, self._outcomes):
            return copy.deepcopy(self)._claim()
        warn_if_begun(self, "it belongs to another regressor, so this one starts afresh")
        return self.clone()._claim()

    def _assign(self, kind: type, name: str, value: Any) -> None:
        """A new setting takes effect until there is something learned that it would not fit."""
        if "_state" not in vars(self):
            vars(self)[name] = value
            return
        fresh = self._with_argument(kind, name, value)
        if getattr(fresh, name) == getattr(self, name):
            return
        if self._has_begun:
            raise too_late(self, name)
        vars(self).update(vars(fresh))
        self._go_on_like(fresh)

    def _go_on_like(self, other: Self) -> None:
        """Finish a copy of another's `vars`, which leaves out slots and takes views apart."""
        for name in self._STORED:
            setattr(self, name, getattr(other, name))
        self._view_state()

    def _with_argument(self, kind: type, name: str, value: Any) -> Self:
        if self._is_template:
            raise AttributeError(
                f"this {type(self).__name__} only shows the settings that its holder has copied: "
                f"assign a new method with that {name} to the holder"
            )
        return kind(**{each: getattr(self, each) for each in argument_names(kind)} | {name: value})

    def _view_state(self) -> None:
        """Set every attribute that points into the state."""
        self._floats = as_floats(self._state)

    def _hold(self, id: Hashable, issued: Floats) -> None:
        self._pending[id] = issued
        if len(self._pending) > MAX_PENDING:
            self._pending.popitem(last=False)
            self.expired += 1

    def _release(self, id: Hashable) -> Floats:
        issued = self._pending_under(id)
        del self._pending[id]
        return issued

    def _pending_under(self, id: Hashable) -> Floats:
        try:
            return self._pending[id]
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
            "state": pack(self._state),
            "ids": list(self._pending),
            "pending": self._pack_issued(self._pending.values()),
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        self._init_from(stored)
        if stored["format"] == 1:
            stored = self._from_format_1(stored)
        for name, value in stored["values"].items():
            setattr(self, name, value)
        self._floats[:] = as_floats(unpack(self, stored["state"], self._state))
        self._pending.update(
            zip(stored["ids"], self._unpack_issued(stored["pending"]), strict=True)
        )

    def _pack_issued(self, issued: Iterable[Any]) -> dict[str, Any]:
        return pack(np.frombuffer(b"".join(map(bytes, issued)), self._issued_dtype))

    def _unpack_issued(self, packed: dict[str, Any]) -> list[Floats]:
        issued = unpack(self, packed, np.zeros(1, self._issued_dtype))
        return [as_floats(issued[place : place + 1]).copy() for place in range(len(issued))]

    def _init_from(self, stored: dict[str, Any]) -> None:
        """Take the settings of a pickled object, and nothing that it learned."""
        params: dict[str, Any] = {
            name: value.clone() if isinstance(value, Stateful) else value
            for name, value in stored["params"].items()
        }
        type(self).__init__(self, **params)

    def _from_format_1(self, stored: dict[str, Any]) -> dict[str, Any]:
        raise ValueError(f"there was no {type(self).__name__} in format 1")


def warn_if_begun(given: Stateful, consequence: str) -> None:
    """Say that what a method has learned is being left behind."""
    if given._has_begun:
        warn(
            f"the state of this {type(given).__name__} (outcomes learned: {given._outcomes:,.0f}, "
            f"pending: {given.pending:,}) is not used: {consequence}. If you mean that, pass "
            "its clone()"
        )


def seconds_of(ts: Any) -> float:
    """The time of a forecast, for a season that is a duration."""
    seconds = parse_time(ts)[0]
    if math.isnan(seconds):
        raise ValueError(f"a season that is a duration needs ts, a date or a number, not {ts!r}")
    return seconds
