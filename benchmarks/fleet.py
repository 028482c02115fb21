"""What the fleet alarm catches, and how often it rings, with limits chosen on other collections."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy.signal import lfilter

from benchmarks import faults
from benchmarks.alarm_rules import fleet_alarms, fleet_steps, rung_at
from benchmarks.common import Context
from benchmarks.faults import DEPLOY_STEPS, Series
from ocp_stream.alarms._fleet import FEWEST_SERIES
from ocp_stream.alarms._fleet_signal import Limits
from ocp_stream.evaluation._text import table

#: The first are the defaults.
GRID = [Limits()]
GRID += itertools.starmap(
    Limits, itertools.product((0.35, 0.5, 0.65, 0.8), (3.5, 4.5, 5.5, 6.5), (1.0, 1.25, 1.5))
)
LONG_STARTS, SHORT_STARTS = (60, 170, 400, 650, 1310), (30, 40, 55, 70)
SMALL, SMALL_FLEETS = 9, 4
#: An alarm in 1,000 steps costs this share of the deploys, and more above `_TOLERATED` of them.
_COST, _EXCESS_COST, _TOLERATED = 0.03, 0.1, 2.0
_FEWEST_STEPS = 200  # So that one alarm in a short collection does not decide all.


class Counts(NamedTuple):
    """Each is an array with a number for each of the limits in `GRID`."""

    caught: np.ndarray
    deploys: np.ndarray
    alarms: np.ndarray
    steps: np.ndarray

    @property
    def worth(self) -> np.ndarray:
        rate = 1000 * self.alarms / np.maximum(self.steps, _FEWEST_STEPS)
        cost = _COST * rate + _EXCESS_COST * np.maximum(rate - _TOLERATED, 0)
        return self.caught / np.maximum(self.deploys, 1) - cost

    def figures(self, choice: int) -> list[float]:
        """The share of deploys caught, and the alarms in 1,000 steps."""
        caught, deploys, alarms, steps = (counts[choice] for counts in self)
        return [caught / max(deploys, 1), 1000 * alarms / max(steps, 1)]


def measure(fleets: list[list[Series]], starts: tuple[int, ...], grid: list[Limits]) -> Counts:
    """A deploy counts as caught if it brings an alarm sooner than the untouched fleet has one."""
    counts = Counts(*np.zeros((4, len(grid))))
    for fleet in fleets:
        steps = fleet_steps(fleet)
        untouched = [rung_at(steps, limits) for limits in grid]
        counts.alarms[:] += [len(times) for times in untouched]
        counts.steps[:] += np.sum(steps["count"] >= FEWEST_SERIES)
        for at in starts:
            for deployed in filter(None, faults.deploys(lasting(fleet, at), at)):
                steps = fleet_steps(deployed)
                counts.deploys[:] += 1
                counts.caught[:] += [
                    first_from(at, rung_at(steps, limits)) < first_from(at, anyway)
                    for limits, anyway in zip(grid, untouched, strict=True)
                ]
    return counts


def lasting(fleet: list[Series], at: int) -> list[Series]:
    """The series that last through a deploy, if they are enough for a fleet."""
    found = [one for one in fleet if len(one.y) >= at + DEPLOY_STEPS]
    return found if len(found) >= FEWEST_SERIES else []


def first_from(at: int, times: np.ndarray) -> float:
    return float(times[times >= at].min(initial=np.inf))


def small_fleets(fleet: list[Series]) -> list[list[Series]]:
    """Neighbours in the file, which are often alike. None is in two of them."""
    parts = np.linspace(0, len(fleet), min(SMALL_FLEETS, max(len(fleet) // SMALL, 1)), False)
    return [fleet[int(first) :][:SMALL] for first in parts]


def by_last_value(fleet: list[Series]) -> list[Series]:
    return [Series(one.y[1:], one.y[:-1]) for one in fleet]


def made_up(steps: int, series: int = 36) -> dict[str, list[Series]]:
    rng, hours = np.random.default_rng(0), np.arange(steps)
    own, shared = rng.normal(size=(series, steps)), rng.normal(size=steps)
    day = np.sin(hours * np.pi / 12)
    errors = {
        "Gaussian": own,
        "heavy-tailed": rng.standard_t(3, own.shape),
        "larger by day": own * (1 + 0.8 * day),
        "larger on workdays": own * (1 + 0.6 * day) * np.where(hours % 168 < 120, 1, 0.4),
        "leaning by day": own + 1.5 * day,
        "correlated": 0.6 * own + 0.8 * shared,
        "and autocorrelated": lfilter([1], [1, -0.8], own + shared),
        "volatile together": own * np.exp(lfilter([1], [1, -0.95], 0.12 * shared)),
    }
    return {name: [Series(row, np.zeros(steps)) for row in rows] for name, rows in errors.items()}


def cases_of(fleet: list[Series], is_real: bool, grid: list[Limits]) -> list[Counts]:
    """The whole fleet, small ones, and for real series small ones with last-value forecasts."""
    starts, small = LONG_STARTS if faults.is_long(fleet) else SHORT_STARTS, small_fleets(fleet)
    cases = [[fleet], small]
    if is_real:
        cases.append([by_last_value(one) for one in small])
    return [measure(fleets, starts, grid) for fleets in cases]


def run(context: Context) -> Iterator[str]:
    yield healthy_fleets(context)
    real = faults.collections_in(context.data) if context.data else {}
    real = {name: fleet for name, fleet in real.items() if lasting(fleet, LONG_STARTS[0])}
    if context.quick:
        real = {name: [one.until(80) for one in fleet[:6]] for name, fleet in real.items()}
    invented, grid = made_up(context.size(3000, 80)), GRID[: context.size(len(GRID), 2)]
    found = {name: cases_of(fleet, name in real, grid) for name, fleet in (real | invented).items()}
    worth = {name: np.mean([one.worth for one in cases], 0) for name, cases in found.items()}
    total = np.sum(list(worth.values()), 0)
    yield f"\nChosen on all collections: {grid[total.argmax()]}"
    left_out = {name: int((total - own).argmax()) for name, own in worth.items()}
    for label, choices in (("default limits", dict.fromkeys(found, 0)), ("left out", left_out)):
        for names in filter(None, (real, invented)):
            figures = {n: [case.figures(choices[n]) for case in found[n]] for n in names}
            yield "\n" + figures_table(label, figures)


def figures_table(label: str, figures: dict[str, list[list[float]]]) -> str:
    figures["mean"] = np.mean(list(figures.values()), 0).tolist()
    cases = ("whole", f"{SMALL} series", "by last value")[: len(figures["mean"])]
    rows = [
        [name, *(cell for share, rate in own for cell in (f"{share:.0%}", f"{rate:.1f}"))]
        for name, own in figures.items()
    ]
    return table([label, *(cell for case in cases for cell in (case, "in 1,000"))], rows)


def healthy_fleets(context: Context) -> str:
    rng, steps, rows = np.random.default_rng(0), context.size(20_000, 50), []
    for size in (5, 20, 100):
        fleet = [Series(rng.normal(size=steps), np.zeros(steps)) for _ in range(size)]
        rows.append([str(size), str(len(fleet_alarms(fleet)))])
    return table(["Gaussian series", f"fleet alarms in {steps:,} steps"], rows)
