"""Zeros in fields that cannot be absent, as in plain proto3, where a NULL arrives as 0.

Beside its forecast, such an outcome is a true 0. Once forecasts and outcomes are seen to come
apart, it cannot be told from one that has yet to come.
"""

import collections
import math
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream.records._batch import USABLE, Batch
from ocp_stream.records._missing import Markers

# Of the latest outcomes, so many must show it. Fewer may be corrections of a true 0.
_LATEST, _ENOUGH = 20, 3
_ONLY_ZEROS = 200  # So many forecasts, before any outcome that is not 0.
_FURTHEST_ZONE, _MOST_AWAITED = 14 * 3600, 100_000


class PlainZeros:
    """Watches one topic. `is_plain` says of a message and a path whether it cannot be absent."""

    def __init__(self, is_plain: Callable[[bytes, str], bool]) -> None:
        self._is_plain = is_plain
        #: By a hash of their series and time, the open forecasts, and whether each came with a 0.
        self._awaited: collections.OrderedDict[Any, bool] = collections.OrderedDict()
        self._came_apart: collections.deque[bool] = collections.deque(maxlen=_LATEST)
        self._zeros = 0
        #: Whether an outcome other than 0 has ever come together with its forecast.
        self.has_pairs = False

    def see(self, choice: Choice, batch: Batch) -> None:
        self._choice, values = choice, batch.values
        missing = Markers(choice.sample.layout.missing)
        if 0 in missing or "null" in missing or "y" not in choice:
            return  # The user has said what a 0 is.
        usable = np.flatnonzero(values["status"] == USABLE)
        rows = values[["y", "y_pred", "time"]][usable].tolist()
        future = time.time() + _FURTHEST_ZONE
        for index, (y, y_pred, seconds) in zip(usable.tolist(), rows, strict=True):
            message, when = batch.payloads[index], batch.raw_ts[index]
            if batch.ids and batch.ids[index] is not None:
                when = batch.ids[index]
            target = None if when is None else hash((batch.keys[index], when))
            if y == 0 and self._is_plain(message, choice["y"].name):
                if math.isnan(y_pred):
                    self._refuse("y", "outcomes come without their forecasts")
                self._zeros += y_pred != 0
                self._await(target, True)
                if seconds > future:
                    self._note_sign("y", "it is 0 for times that are still to come")
            elif math.isnan(y):
                self._await(target if y_pred else None, False)
            elif not math.isnan(y_pred):
                self._settle(target, y, y_pred, message)

    def check_for_only_zeros(self, outcomes_elsewhere: bool) -> None:
        if self._zeros >= (1 if outcomes_elsewhere else _ONLY_ZEROS) and not self.has_pairs:
            self._refuse("y", f"it is 0 beside each of the first {self._zeros:,} forecasts")

    def _await(self, target: Any, with_zero: bool) -> None:
        if target is not None:
            self._awaited[target] = with_zero
            if len(self._awaited) > _MOST_AWAITED:
                self._awaited.popitem(last=False)

    def _settle(self, target: Any, y: float, y_pred: float, message: bytes) -> None:
        was_zero = self._awaited.pop(target, None)
        if was_zero and y:
            field, why = "y", "an outcome of 0 is followed by another for the same time"
        elif was_zero is False and not y_pred and self._is_plain(message, self._name("y_pred")):
            field, why = "y_pred", "it is 0 in the outcome of an earlier forecast"
        else:
            self.has_pairs |= bool(y)
            self._came_apart.append(False)
            return
        if not self.has_pairs:
            self._refuse(field, why)
        self._note_sign(field, why)

    def _note_sign(self, field: str, why: str) -> None:
        self._came_apart.append(True)
        if sum(self._came_apart) >= _ENOUGH:
            self._refuse(field, why)

    def _name(self, field: str) -> str:
        return self._choice[field].name if field in self._choice else field

    def _refuse(self, field: str, why: str) -> None:
        raise self._choice.sample.error(
            f"{self._name(field)!r} is a plain proto3 field, in which a missing value reads as 0, "
            f"and {why}. Set optional.for.nullables=true in Connect's ProtobufConverter, or "
            "declare the field as optional. To read the messages as they are, pass --missing 0 if "
            "every 0 is a missing value, or --missing null if none is"
        )
