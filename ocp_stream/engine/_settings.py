"""Everything that a run can be told, checked once."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np

from ocp_stream import _names
from ocp_stream._checks import check_count
from ocp_stream._errors import StreamError
from ocp_stream._jit import Array, by_reference
from ocp_stream._time import parse_duration
from ocp_stream.alarms import _fleet, _registry
from ocp_stream.alarms._alarm import Alarm
from ocp_stream.alarms._episode import FALSE_ALARM_EVERY, check_sensitivity
from ocp_stream.alarms._pages import DEFAULT_BUDGET, Budget
from ocp_stream.alarms._stale import STALE
from ocp_stream.engine._calendar import EVERY_DAY, WORKDAYS
from ocp_stream.engine._memory import default_memory, parse_size
from ocp_stream.methods import Bands, Method, _forecaster
from ocp_stream.methods._bands import with_known
from ocp_stream.methods._calibrator import MAX_PENDING, warn_if_begun
from ocp_stream.methods._known import Known
from ocp_stream.methods._method import make_method, settled_after
from ocp_stream.methods._spec import SHAPE, IntervalSpec
from ocp_stream.records._freq import Freq

Duration = str | float | timedelta
Identity = Mapping[str, Any]
SHARDS = 16
MAX_SERIES = 10_000_000
MAX_PENDING_IDS = 250_000
#: What the public operators take beside the method.
OPTIONS = (
    *("false_alarm_every", "page_budget", "stale_after", "expire_after"),
    *("max_pending", "max_age", "max_series", "max_memory", "accept_extremes"),
    *("shards", "quantiles", "freq", "forecast", "p_values", "features", "groups"),
)
_DURATIONS = ("max_age", "stale_after", "expire_after")
_ALARM_CALL = np.dtype(
    [(name, "i8") for name in ("address", "state_at", "params_at", "first_kind", "once_a_series")]
)


@by_reference
class EngineConfig(NamedTuple):
    """The settings beyond the method, as kernels read them. A duration of 0 is not set."""

    alarms: Array  # Where each one's kernel, state and params are; the last two in bytes.
    alarm_params: Array
    log_threshold: float
    warm_after: float
    settled_after: float
    counts_of_levels: Array
    max_pending: int
    most_pending_ids: int
    rejects_extremes: bool
    cumulative: bool
    max_age: float
    stale_after: float
    expire_after: float
    step: float  # This and the next two are those of `freq`.
    weekdays: int
    step_lacks_unit: bool
    forecaster: Array  # The addresses of its kernels; empty without one.
    forecaster_at: int  # Where it is in a state.


@dataclasses.dataclass(frozen=True, eq=False)
class Settings:
    given: IntervalSpec
    false_alarm_every: float = FALSE_ALARM_EVERY
    page_budget: str = DEFAULT_BUDGET
    stale_after: Duration | None = None
    expire_after: Duration | None = None
    max_pending: int | None = None
    max_age: Duration | None = None
    max_series: int = MAX_SERIES
    max_memory: str | int | None = None
    accept_extremes: bool = False
    shards: int = SHARDS
    freq: Freq | None = None
    #: Whether forecasts are running totals, while outcomes are those of single steps.
    cumulative: bool = False
    #: How many share the memory of this machine.
    processes: int = 1
    #: Whether intervals have their `next_radius`, which takes a second pass through the method.
    has_next_radii: bool = True
    #: Whether the outcomes of files and frames are kept, to compare later ones with.
    keeps_ledger: bool = True
    #: Arguments for a method that was not named, whichever it turns out to be.
    method_params: Mapping[str, Any] = dataclasses.field(default_factory=dict)
    alarms: tuple[Alarm, ...] = dataclasses.field(default_factory=lambda: (*_registry.ALARMS,))

    def __post_init__(self) -> None:
        for name, most in (("max_series", 2e9), ("shards", 4096), ("max_pending", 1e6)):
            if name != "max_pending" or self.max_pending is not None:
                object.__setattr__(self, name, check_count(name, getattr(self, name), most=most))
        if self.freq is not None:
            object.__setattr__(self, "freq", Freq.of(self.freq))
        check_sensitivity(self.false_alarm_every)
        Budget.parse(self.page_budget)
        self.seconds  # noqa: B018 - Refuses a bad duration.
        if self.max_memory is not None:
            object.__setattr__(self, "max_memory", parse_size(self.max_memory, "max_memory"))
        for name in ("accept_extremes", "cumulative"):
            if getattr(self, name) not in (True, False):
                raise ValueError(f"{name} must be True or False, not {getattr(self, name)!r}")

    @classmethod
    def of(
        cls,
        method: Method | Bands | None = None,
        quantiles: Sequence[float] | None = None,
        forecast: str | None = None,
        p_values: bool | None = None,
        features: Sequence[str] | None = None,
        groups: Sequence[str] | None = None,
        **options: Any,
    ) -> "Settings":
        if isinstance(method, Method | Bands):
            warn_if_begun(method, "each series starts afresh, with its settings alone")
            method = method.clone()
        bands = with_known(method, features, groups)
        if quantiles is not None:
            given, bands = bands.quantiles, bands.clone({"quantiles": quantiles})
            if given not in (None, bands.quantiles):
                raise ValueError(
                    f"quantiles are given as both {bands.quantiles} and, in Bands, {given}"
                )
        if p_values not in (None, False):
            bands = bands.clone({"p_values": p_values})
        if forecast not in (None, "auto"):
            raise ValueError(f"forecast must be 'auto' or left out, not {forecast!r}")
        if forecast and bands.model_bounds == "watch":
            raise ValueError("our own forecasts come without bounds, so there are none to watch")
        return cls(dataclasses.replace(bands.spec(), forecast=forecast), **options)

    @classmethod
    def from_identity(cls, identity: Identity) -> "Settings":
        method = make_method(identity["method"], identity["params"])
        bands = Bands(method, identity["alphas"], **{name: identity[name] for name in SHAPE})
        names = ("shards", "freq", "cumulative", "forecast", "p_values")
        options = {name: identity[name] for name in names if name in identity}
        options |= {name: identity.get(name) for name in Known._fields}
        return cls.of(bands, identity.get("quantiles"), **options)

    @property
    def alphas(self) -> tuple[float, ...]:
        return self.given.alphas

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.given.quantiles

    @property
    def p_values(self) -> bool:
        return self.given.p_values

    @property
    def forecast(self) -> str | None:
        return self.given.forecast

    @property
    def known(self) -> Known:
        return self.given.known

    @property
    def features(self) -> tuple[str, ...]:
        return self.known.features

    @property
    def groups(self) -> tuple[str, ...]:
        return self.known.groups

    @property
    def most_pending_ids(self) -> int:
        """A series has far more requests under way than times."""
        return self.max_pending or MAX_PENDING_IDS

    @functools.cached_property
    def memory(self) -> int:
        """The bytes that this process's series and waiting records may take."""
        return int(self.max_memory or default_memory(self.processes))

    @functools.cached_property
    def watched_kinds(self) -> list[str]:
        """Those of the alarms that watch each series' outcomes."""
        return _registry.kinds_of(self.alarms)

    @property
    def alarm_kinds(self) -> list[str]:
        return [*self.watched_kinds, STALE, *_fleet.KINDS]

    @functools.cached_property
    def spec(self) -> IntervalSpec:
        if self.given.method_is_named or not self.method_params:
            return self.given
        return self.given.with_method(_names.DEFAULT_METHOD, self.method_params)

    @functools.cached_property
    def alarm_state(self) -> np.dtype:
        return _registry.state_of(self.alarms)

    @functools.cached_property
    def config(self) -> EngineConfig:
        """Made at first use, since it compiles the alarms."""
        threshold, calls, params = float(self.false_alarm_every), [], bytearray()
        offsets: Any = self.alarm_state.fields
        for alarm in self.alarms:
            struct = alarm.configure(self.alphas[0], threshold)
            places = offsets[alarm.name][1], len(params), self.watched_kinds.index(alarm.kinds[0])
            calls.append((alarm.address(struct.dtype), *places, alarm.once_a_series))
            params += struct.tobytes()
        watching = self.given.model_bounds == "watch"
        parts: Any = self.spec.initial_state.dtype.fields
        return EngineConfig(
            alarms=np.array(calls, _ALARM_CALL),
            alarm_params=np.frombuffer(params, np.uint8),
            log_threshold=math.log(threshold),
            warm_after=0.0 if watching else self.spec.warm_after,
            settled_after=0.0 if watching else settled_after(min(self.alphas)),
            counts_of_levels=self.spec.counts_of_levels,
            max_pending=self.max_pending or MAX_PENDING,
            most_pending_ids=self.most_pending_ids,
            rejects_extremes=not self.accept_extremes,
            cumulative=bool(self.cumulative),
            **self.seconds,
            step=self.freq.step if self.freq else 0.0,
            weekdays=WORKDAYS if self.freq and self.freq.skips_weekends else EVERY_DAY,
            step_lacks_unit=bool(self.freq and not self.freq.has_unit),
            forecaster=_forecaster.addresses() if self.forecast else np.zeros(0, np.int64),
            forecaster_at=parts["forecaster"][1] // 8 if self.forecast else 0,
        )

    @functools.cached_property
    def identity(self) -> dict[str, Any]:
        """The settings that shape stored state. The others may change from one run to the next."""
        return self.spec.identity | self._beyond_method

    @functools.cached_property
    def required(self) -> dict[str, Any]:
        """As much of the identity as was asked for: without the method, unless that was named."""
        left_open = () if self.given.method_is_named else ("method", "params")
        asked = self.given.identity | self._beyond_method
        for name in self.given.left_to_state:
            del asked["params"][name]
        return {name: value for name, value in asked.items() if name not in left_open}

    @property
    def _beyond_method(self) -> dict[str, Any]:
        optional = {"freq": self.freq and self.freq.spelled, "cumulative": bool(self.cumulative)}
        return {"shards": self.shards} | {name: own for name, own in optional.items() if own}

    def continuing(self, stored: Identity) -> "Settings":
        """These settings, with the stored method if they name none, and likewise its weights."""
        given, params = self.given, self.method_params
        if given.left_to_state and given.method_name == stored.get("method"):
            params = self.required["params"]
        elif given.method_is_named or "method" not in stored:
            return self
        try:
            spec = given.with_method(stored["method"], {**stored["params"], **params})
        except ValueError as error:
            raise ValueError(f"the stored state goes on with {stored['method']}: {error}") from None
        return dataclasses.replace(self, given=spec, method_params={})

    def differences(self, other: Identity) -> list[str]:
        unsaid = {"quantiles": None, "cumulative": False}
        was, now = ({**unsaid, **made.get("params", {}), **made} for made in (other, self.identity))
        for made, name in itertools.product((was, now), Known._fields):
            made.setdefault(name, [])
        if not was.get("correction"):
            was.pop("correction_steps", None)  # Alone, it shapes nothing.
        for name in ("freq", "forecast"):  # These may be added, but not dropped.
            now.setdefault(name, None)
        if "sides" in was:
            was["sides"] = self.spec.resolve_sides(was["sides"])
        return [
            f"{name} was {was[name]!r} and is now {now[name]!r}"
            for name in was
            if name != "params" and name in now and was[name] != now[name]
        ]

    def at_levels(
        self, alphas: Sequence[float], quantiles: Sequence[float], p_values: bool | None = None
    ) -> "Settings":
        """These settings with other levels and quantiles, both as `Bands` has checked them."""
        levels: Any = {"alphas": tuple(alphas), "quantiles": tuple(quantiles)}
        levels["p_values"] = self.p_values if p_values is None else p_values
        if (self.alphas, self.quantiles, self.p_values) == tuple(levels.values()):
            return self
        return dataclasses.replace(self, given=dataclasses.replace(self.given, **levels))

    def as_stored(self, stored: Identity, holder: str) -> "Settings":
        """These settings at the levels of some state. Any other difference is refused."""
        quantiles, p_values = stored.get("quantiles", ()), stored.get("p_values", False)
        settings = self.at_levels(stored["alphas"], quantiles, p_values)
        if differences := settings.differences(stored):
            advice = "Use those settings"
            if stored.get("cumulative") and not self.cumulative:
                advice = "Go on from its running totals with Calibrator.load in Python"
            raise StreamError(
                f"{holder} was made with other settings: {'; '.join(differences)}. "
                f"{advice}, or start with new state"
            )
        return settings

    @functools.cached_property
    def seconds(self) -> dict[str, float]:
        """Of each duration; 0 if it is not set."""
        given = {name: getattr(self, name) for name in _DURATIONS}
        return {name: 0.0 if d is None else parse_duration(d, name) for name, d in given.items()}
