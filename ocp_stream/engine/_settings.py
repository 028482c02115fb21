"""Everything that a run can be told, checked once."""

import dataclasses
import functools
import hashlib
import math
from datetime import timedelta
from typing import Any, NamedTuple

from ocp_stream._errors import StreamError
from ocp_stream._time import parse_duration
from ocp_stream.alarms import _overcoverage, _undercoverage
from ocp_stream.alarms._episode import FALSE_ALARM_EVERY, check_sensitivity
from ocp_stream.alarms._miss_rate import RateTest
from ocp_stream.methods import Bands, Method
from ocp_stream.methods._calibrator import MAX_PENDING
from ocp_stream.methods._checks import check_count
from ocp_stream.methods._method import METHODS

Duration = str | float | timedelta
SHARDS = 16
MAX_SERIES = 10_000_000


class Policy(NamedTuple):
    """The settings beyond the method, as kernels read them. A duration of 0 is not set."""

    under: RateTest
    over: RateTest
    log_threshold: float
    warm_after: float
    max_pending: int
    max_age: float
    stale_after: float
    expire_after: float


@dataclasses.dataclass
class Settings:
    method: Method | Bands | None = None
    false_alarm_every: float = FALSE_ALARM_EVERY
    stale_after: Duration | None = None
    expire_after: Duration | None = None
    max_pending: int = MAX_PENDING
    max_age: Duration | None = None
    max_series: int = MAX_SERIES
    shards: int = SHARDS

    def __post_init__(self) -> None:
        self.bands = self.method if isinstance(self.method, Bands) else Bands(self.method)
        self.max_series = check_count("max_series", self.max_series, most=2e9)
        self.shards = check_count("shards", self.shards, most=4096)
        alpha, threshold = self.bands.alpha, check_sensitivity(self.false_alarm_every)
        watching = self.bands.model_bounds == "watch"
        self.policy = Policy(
            under=_undercoverage.make_test(alpha, threshold),
            over=_overcoverage.make_test(alpha, threshold),
            log_threshold=math.log(threshold),
            warm_after=0.0 if watching else max(50.0, 2 / min(self.bands._alphas)),
            max_pending=check_count("max_pending", self.max_pending),
            max_age=self._seconds("max_age"),
            stale_after=self._seconds("stale_after"),
            expire_after=self._seconds("expire_after"),
        )

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """The settings that shape stored state. The others may change from one run to the next."""
        bands, method = self.bands, self.bands._method
        params = {name: value for name, value in method._get_params().items() if name != "alpha"}
        if "season" in params:
            params["season"] = method._season_name  # type: ignore[attr-defined]
        shape = {name: getattr(bands, name) for name in _SHAPE}
        return {
            "method": method._name,
            "params": params,
            "alphas": list(bands._alphas),
            **shape,
            "shards": self.shards,
        }

    @functools.cached_property
    def digest(self) -> bytes:
        return hashlib.sha256(repr(self.identity).encode()).digest()[:8]

    @classmethod
    def from_identity(cls, identity: dict[str, Any]) -> "Settings":
        method = METHODS[identity["method"]](**identity["params"])
        bands = Bands(method, identity["alphas"], **{name: identity[name] for name in _SHAPE})
        return cls(bands, shards=identity["shards"])

    def require(self, stored: dict[str, Any], holder: str) -> None:
        """Refuse state that was made with other settings."""
        was, now = ({**made["params"], **made} for made in (stored, self.identity))
        differences = [
            f"{name} was {was[name]!r} and is now {now[name]!r}"
            for name in was
            if name != "params" and name in now and was[name] != now[name]
        ]
        if differences:
            raise StreamError(
                f"{holder} was made with other settings: {'; '.join(differences)}. "
                "Use those settings, or start with new state"
            )

    def _seconds(self, name: str) -> float:
        duration = getattr(self, name)
        return 0.0 if duration is None else parse_duration(duration, name)


_SHAPE = ("sides", "floor", "ceiling", "model_bounds", "correction", "correction_steps")
