"""The forecasts that went out without an id, and which of them a label belongs to."""

import dataclasses
from collections import OrderedDict
from collections.abc import Hashable
from typing import Any

from ocp_stream._checks import warn
from ocp_stream.learners._sets import Sets
from ocp_stream.learners._turns import Features, Turns, features_of
from ocp_stream.methods import Bands
from ocp_stream.methods._calibrator import MAX_PENDING, Stateful

_MOST_FEATURES = 200_000  # Of all the forecasts that are kept.
_PATIENCE = 20  # Doubtful labels in a row.


@dataclasses.dataclass(slots=True, eq=False)
class _Forecast:
    features: Features
    y_pred: Any  # A number, or a classifier's opinion.
    ts: Any
    plain_calls: int = 0
    interval_calls: int = 0
    #: Whether the method has learned nothing since, and so would still issue the same interval.
    is_fresh: bool = True
    issued: Any = None

    @property
    def calls(self) -> int:
        """Asking for the forecast and then for its interval is one question."""
        return max(self.plain_calls, self.interval_calls)


def reads_x(method: Any) -> bool:
    return isinstance(method, Bands) and bool(method.features or method.groups)


class Awaited:
    """Finds a label's forecast by its features, or else by its turn. It warns if neither tells."""

    _ADVICE = "that makes the intervals too narrow: pass the same id= to predict_one and learn_one"

    def __init__(self, method: Stateful | Sets) -> None:
        self._method: Any = method
        self._waiting: OrderedDict[Features, _Forecast] = OrderedDict()
        self._turns = Turns()
        self._unclaimed = 0  # How many labels the latest forecasts that found none could explain.
        self._repeated: Hashable = None  # The latest features with more forecasts than labels.
        self._last_label: Features | None = None
        self._doubts, self._warned = 0, False

    def add(self, x: Any, y_pred: Any, ts: Any, with_interval: bool) -> None:
        features = features_of(x)
        forecast = self._waiting.get(features)
        # A label's `x` may not be its forecast's, so an interval that reads it is kept at once.
        issued = self._method._issued_for(y_pred, ts, x) if reads_x(self._method) else None
        if forecast is None:
            forecast = self._waiting[features] = _Forecast(features, y_pred, ts, issued=issued)
            count = len(self._waiting)
            if count > MAX_PENDING or (count - 1) * len(features) > _MOST_FEATURES:
                self._waiting.popitem(last=False)
        elif with_interval or not forecast.interval_calls:
            forecast.y_pred, forecast.is_fresh, forecast.issued = y_pred, True, issued
            forecast.ts = forecast.ts if ts is None else ts
            self._waiting.move_to_end(features)
        forecast.interval_calls += with_interval
        forecast.plain_calls += not with_interval

    def holds(self, x: Any) -> bool:
        """Whether `learn` is sure to find a forecast for these features."""
        return features_of(x) in self._waiting

    def expect_id(self) -> None:
        self._unclaimed = 1

    def keep_issued(self) -> None:
        """For a caller that is about to change the method in some other way."""
        self._keep_intervals(self._fresh())

    def learn_by_id(self, x: Any, y: Any, id: Hashable) -> None:
        self._unclaimed = 0
        if self._waiting:
            self._waiting.pop(features_of(x), None)
            self.keep_issued()
        # The forecast was kept with the interval; the regressor has moved on since.
        self._method.learn_one(0.0, y, id=id)

    def learn(self, x: Any, y: Any, ts: Any) -> bool:
        """Judge the forecast that went out for this label, and say whether there was one."""
        features, others = features_of(x), self._fresh()
        found = self._waiting.get(features)
        # Asking about one row throughout, or about the row just learned, awaits no label.
        idle = (self._turns.newest, self._last_label)
        self._last_label = features
        if others:
            self._turns.note(others[0].features, others[0].calls, rows=len(others))
        else:
            self._turns.skip()
        if found is None and others and self._turns.is_newest(features):
            found = others[0]
        if found is not None and found.is_fresh:
            others.remove(found)
        if others:
            self._keep_intervals(others)
            if any(forecast.features not in idle for forecast in others):
                self._unclaimed = sum(forecast.calls for forecast in others)
        if found is not None:
            if found.issued is None:
                self._method._learn_now(found.y_pred, y, found.ts if ts is None else ts)
            else:
                self._method._learn_issued(found.issued, y)
            del self._waiting[found.features]
        self._weigh_doubt(features, found)
        return found is not None

    def learn_or_judge(self, x: Any, y_pred: Any, y: Any, ts: Any) -> None:
        """For a row of a mini-batch, which has no turn. `y_pred` serves if none went out for it."""
        if self.holds(x):
            self.learn(x, y, ts)
        else:
            self.keep_issued()
            self.judge(x, y_pred, y, ts)

    def judge(self, x: Any, y_pred: Any, y: Any, ts: Any) -> None:
        """Learn a label for which no forecast went out."""
        if reads_x(self._method):
            self._method._learn_issued(self._method._issued_for(y_pred, ts, x), y)
        else:
            self._method._learn_now(y_pred, y, ts)

    def _fresh(self) -> list[_Forecast]:
        """The forecasts since the last label, newest first."""
        fresh = []
        for forecast in reversed(self._waiting.values()):
            if not forecast.is_fresh:
                break
            fresh.append(forecast)
        return fresh

    def _keep_intervals(self, forecasts: list[_Forecast]) -> None:
        """Before the method moves on. One that has no interval is left to fail with its label."""
        for forecast in forecasts:
            forecast.is_fresh = False
            if reads_x(self._method):
                continue
            try:
                forecast.issued = self._method._issued_for(forecast.y_pred, forecast.ts)
            except (TypeError, ValueError):
                continue

    def _weigh_doubt(self, features: Features, found: _Forecast | None) -> None:
        if found is not None and found.calls > 1:
            self._repeated, self._doubts = features, 0
        elif features == self._repeated:
            # Those forecasts may have been for several rows, whose labels are coming only now.
            self._doubts += _PATIENCE if found is None else 1
        elif found is None and self._unclaimed:
            self._unclaimed -= 1
            self._doubts += 1
        elif self._repeated is None or found is None:
            self._doubts = 0
        if self._doubts >= _PATIENCE and not self._warned:
            self._warned = True
            warn(
                "labels cannot be matched with the forecasts that went out, so they are judged "
                f"against newer ones. If they come late, {self._ADVICE}"
            )

    def __getstate__(self) -> dict[str, Any]:
        forecasts = [dataclasses.replace(each) for each in self._waiting.values()]
        kept = [forecast for forecast in forecasts if forecast.issued is not None]
        packed = self._method._pack_issued([forecast.issued for forecast in kept])
        for forecast in kept:
            forecast.issued = None
        return vars(self) | {"_waiting": (forecasts, kept, packed)}

    def __setstate__(self, stored: dict[str, Any]) -> None:
        vars(self).update(stored)
        forecasts, kept, packed = stored["_waiting"]
        for forecast, issued in zip(kept, self._method._unpack_issued(packed), strict=True):
            forecast.issued = issued
        self._waiting = OrderedDict((forecast.features, forecast) for forecast in forecasts)


class AwaitedSets(Awaited):
    _ADVICE = "the sets can miss too often: pass the same id= to predict_set_one and learn_one"
