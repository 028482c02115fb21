"""Everything that shapes the intervals of a series, frozen."""

import dataclasses
import functools
import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream._names import SIDES
from ocp_stream._structs import NO_FIELDS, as_floats, extended, float_count
from ocp_stream.methods._forecaster import FORECASTER
from ocp_stream.methods._interface import BOUNDS, FORECAST, KNOTS, IntervalRule
from ocp_stream.methods._intervals import MODEL_BOUNDS, SHARING_KERNELS, CompiledSpec, packed
from ocp_stream.methods._known import Known
from ocp_stream.methods._known_rule import KnownRule
from ocp_stream.methods._method import Method, make_method
from ocp_stream.methods._p_values import beside_quantiles
from ocp_stream.methods._quantiles import QuantileRule
from ocp_stream.methods._units import SERIES

SHAPE = ("sides", "floor", "ceiling", "model_bounds", "correction", "correction_steps")


@dataclasses.dataclass(frozen=True, eq=False)
class IntervalSpec:
    """`Bands` checks these, and says what they mean. Of the method, only its settings are used."""

    method: Method
    alphas: tuple[float, ...]
    sides: str = "auto"
    floor: float | None = None
    ceiling: float | None = None
    model_bounds: str = "correct"
    correction: float = 0.0
    correction_steps: int | None = None
    quantiles: tuple[float, ...] = ()
    #: False where the default stands in, so that stored state may put its own method in its place.
    method_is_named: bool = True
    p_values: bool = False
    #: "auto" if a state has a forecaster too, for values that come without a forecast.
    forecast: str | None = None
    known: Known = Known()  # noqa: RUF009 - It is immutable.

    @property
    def method_name(self) -> str:
        return self.method._name

    @property
    def left_to_state(self) -> tuple[str, ...]:
        """The parameters of a named method that stored state may still decide."""
        return self.method._left_to_state() if self.method_is_named else ()

    @property
    def step_seconds(self) -> float:
        return self.method._step_seconds

    @property
    def warm_after(self) -> float:
        return self.method._warm_after(min(self.alphas))

    @property
    def identity(self) -> dict[str, Any]:
        """Plain values, by which stored state is matched with a run."""
        return {
            "method": self.method_name,
            "params": self.method._identity(),
            "alphas": list(self.alphas),
            **{name: getattr(self, name) for name in SHAPE},
            "sides": self._sides,
            **({"quantiles": list(self.quantiles)} if self.quantiles else {}),
            **{name: value for name in ("p_values", "forecast") if (value := getattr(self, name))},
            **{name: list(columns) for name, columns in self.known._asdict().items() if columns},
        }

    def with_method(self, name: str, params: Mapping[str, Any]) -> "IntervalSpec":
        return dataclasses.replace(self, method=make_method(name, params), method_is_named=True)

    @functools.cached_property
    def initial_state(self) -> Array:
        """One read-only struct, for a series that has learned nothing."""
        of_rule = self.rule.initial_state
        last = self._known_rule.state + [("forecaster", FORECASTER)] * bool(self.forecast)
        last += [(name, rule.state) for name, rule in self._quantile_rules.items()]
        dtype = extended(SERIES, ("rule", of_rule.dtype), *last)
        floats = (bytes(SERIES.itemsize) + of_rule.tobytes()).ljust(dtype.itemsize, b"\0")
        return np.frombuffer(floats, dtype)

    @functools.cached_property
    def issued(self) -> np.dtype:
        """All that is kept of an interval until its outcome comes."""
        bounds = ("bounds", BOUNDS, (len(self.alphas),))
        last: list[Any] = self._known_rule.issued
        last += [(name, *rule.issued) for name, rule in self._quantile_rules.items()]
        return extended(
            NO_FIELDS, ("forecast", FORECAST), bounds, ("rule", self.rule.issued), *last
        )

    @property
    def counts_of_levels(self) -> Array:
        """Where in a state each level counts its own outcomes, if the levels learn apart."""
        places = np.arange(float_count(self.initial_state.dtype), dtype=np.float64)
        levels = places.view(self.initial_state.dtype)["rule"]["levels"][0]
        counts = levels["learned"][:, 0] if "learned" in levels.dtype.names else places[:0]
        return counts.astype(np.int64)

    @functools.cached_property
    def compiled(self) -> CompiledSpec:
        """Made at first use, so that an object which only carries settings compiles nothing."""
        floor = -math.inf if self.floor is None else self.floor
        ceiling = math.inf if self.ceiling is None else self.ceiling
        distribution, addresses, params = 0, (0, 0), np.zeros(0)
        if self._quantile_rules:
            distribution = self.rule.distribution_address()
            asked, shape = QuantileRule(self.quantiles, self.alphas), (floor, ceiling)
            addresses, params = asked.addresses(), asked.params(bool(distribution), *shape)
            if self.p_values:
                addresses, params = beside_quantiles(asked, bool(distribution), *shape)
        return CompiledSpec(
            *self.rule.addresses(),
            params=as_floats(self.rule.make_params()),
            narrowest_first=np.argsort(np.negative(self.alphas)),
            sides=SIDES.index(self._sides),
            model_bounds=MODEL_BOUNDS.index(self.model_bounds),
            floor=floor,
            ceiling=ceiling,
            step_seconds=self.step_seconds,
            state_size=float_count(self.rule.initial_state.dtype),
            issued_size=float_count(self.rule.issued),
            distribution=distribution,
            issue_quantiles=addresses[0],
            learn_quantiles=addresses[1],
            quantile_params=as_floats(params),
            sharing=np.zeros(len(SHARING_KERNELS), np.int64),
            **self._known_rule.compiled(
                self.initial_state.dtype, self.issued, SIDES.index(self._sides)
            ),
        )

    @property
    def shared(self) -> np.dtype:
        """What the horizons of a series have in common, which may be nothing."""
        return self.rule.sharing.state if self.rule.sharing else NO_FIELDS

    def compile_sharing(self) -> None:
        """Call this before any kernel gets a shared state. Most runs have none, and are spared."""
        if self.rule.sharing and not self.compiled.sharing[0]:
            self.compiled.sharing[:] = self.rule.sharing.addresses(bool(self._quantile_rules))
            vars(self).pop("packed", None)

    @functools.cached_property
    def packed(self) -> Floats:
        return packed(self.compiled)

    def last_forecast(self, state: Floats) -> float:
        return self.rule.last_forecast(state.view(self.initial_state.dtype)["rule"])

    def resolve_sides(self, sides: str) -> str:
        return self.method._own_sides if sides == "auto" else sides

    @property
    def _sides(self) -> str:
        return self.resolve_sides(self.sides)

    @property
    def _known_rule(self) -> KnownRule:
        return KnownRule(self.known, self.alphas)

    @property
    def _quantile_rules(self) -> dict[str, QuantileRule]:
        """By their fields, which end a state and an issued interval."""
        wanted = {"p_values": KNOTS if self.p_values else (), "quantiles": self.quantiles}
        return {name: QuantileRule(own, self.alphas) for name, own in wanted.items() if own}

    @functools.cached_property
    def rule(self) -> IntervalRule:
        steps = int(self.correction_steps or 1) if self.correction else 1
        alphas = [corrected_alpha(alpha, self.correction, steps) for alpha in self.alphas]
        rule = self.method._interval_rule(alphas, self._sides)
        if rule.initial_state.itemsize % 8 or rule.issued.itemsize % 8:
            raise TypeError(f"the structs of {self.method_name} must be multiples of 8 bytes")
        return rule


def corrected_alpha(alpha: float, correction: float, steps: int) -> float:
    return max(alpha - correction / math.sqrt(steps), alpha / 10)
