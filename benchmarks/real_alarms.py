"""How often alarms ring on real series, and what they catch. docs/alarms.md has the method."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from benchmarks import alarm_rules, faults
from benchmarks.alarm_rules import Rule
from benchmarks.common import Context
from benchmarks.faults import DEPLOY_STEPS, FAULTS, GROWN, LONG_FAULT, SHORT_FAULT, Series
from ocp_stream.alarms._fleet import FEWEST_SERIES
from ocp_stream.evaluation._text import table

_FEW_SERIES, _UNRELATED = 10, ("nab", "intermittent")


class Found(NamedTuple):
    """What one rule made of one collection."""

    rate: float  # In 100,000 ordinary events.
    caught: dict[str, float]  # The share of each fault.
    labelled: int
    is_long: bool


class FoundInFleet(NamedTuple):
    caught: int
    deploys: int
    early_alarms: int  # Untouched, up to the end of the deploy.
    early_steps: int
    alarms: int
    steps: int


def fault_of(fleet: list[Series]) -> tuple[int, int]:
    return LONG_FAULT if faults.is_long(fleet) else SHORT_FAULT


def fleets_among(collections: dict[str, list[Series]]) -> dict[str, list[Series]]:
    """Those whose series belong together, and are many."""
    return {n: c for n, c in collections.items() if len(c) > _FEW_SERIES and n not in _UNRELATED}


def rate_of(fleet: list[Series], alarms: list[list[int]]) -> float:
    count = sum(one.is_ordinary[own].sum() for one, own in zip(fleet, alarms, strict=True))
    return 1e5 * count / sum(one.is_ordinary.sum() for one in fleet)


def labelled_of(fleet: list[Series], alarms: list[list[int]]) -> int:
    return sum(
        any(first <= at <= last for at in own)
        for one, own in zip(fleet, alarms, strict=True)
        for first, last in one.incidents
    )


def measure(rule: Rule, fleet: list[Series]) -> Found:
    """A fault counts as caught if it brings an alarm sooner than the untouched series has one."""
    untouched, (at, steps) = rule(fleet), fault_of(fleet)
    chosen = [i for i, one in enumerate(fleet) if len(one.y) >= at + steps]

    def firsts(alarms: list[list[int]]) -> np.ndarray:
        return np.array([min((t for t in own if t >= at), default=np.inf) for own in alarms])

    caught, anyway = {}, firsts(untouched)[chosen]
    for fault, make in FAULTS.items() if chosen else ():
        broken = [faults.with_fault(fleet[i], make, at, steps) for i in chosen]
        caught[fault] = float(np.mean(firsts(rule(broken)) < anyway))
    return Found(
        rate_of(fleet, untouched), caught, labelled_of(fleet, untouched), faults.is_long(fleet)
    )


def mean_and_range(figures: list[float], form: str) -> str:
    return f"{np.mean(figures):{form}} ({min(figures):{form}} to {max(figures):{form}})"


def share_caught(found: dict[str, Found], is_long: bool, kinds: dict) -> str:
    own = [one.caught for one in found.values() if one.caught and one.is_long == is_long]
    shares = [np.mean([caught[kind] for kind in kinds]) for caught in own]
    return mean_and_range(shares, ".0%") if shares else ""


def rules_for(collections: dict[str, list[Series]]) -> Iterator[tuple[str, Rule]]:
    """Ours, and each peer at its quietest setting that rings at least as often."""

    def rate(rule: Rule) -> float:
        return float(np.mean([rate_of(fleet, rule(fleet)) for fleet in collections.values()]))

    yield "ocp-stream", alarm_rules.ours
    ours = rate(alarm_rules.ours)
    for peer, settings in alarm_rules.peers().items():
        for setting, rule in settings:  # noqa: B007
            if rate(rule) >= ours:
                break
        yield f"{peer}, {setting}", rule


def run(context: Context) -> Iterator[str]:
    if context.data is None:
        return
    collections = faults.collections_in(context.data)
    if context.quick:
        collections = {n: [one.until(600) for one in c[:6]] for n, c in collections.items()}
    found = {
        label: {name: measure(rule, fleet) for name, fleet in collections.items()}
        for label, rule in rules_for(collections)
    }
    incidents = {name: sum(len(one.incidents) for one in c) for name, c in collections.items()}
    labelled = [name for name, count in incidents.items() if count]
    header = ["rule", "alarms in 100k", "long", "of them grown", "short"]
    rows = [
        [
            label,
            mean_and_range([one.rate for one in own.values()], ".1f"),
            share_caught(own, True, FAULTS),
            share_caught(own, True, GROWN),
            share_caught(own, False, FAULTS),
            *(str(own[name].labelled) for name in labelled),
        ]
        for label, own in found.items()
    ]
    yield "\n" + table([*header, *(f"{name}, of {incidents[name]}" for name in labelled)], rows)
    rows = [
        [name, f"{one.rate:.1f}", *(f"{share:.0%}" for share in one.caught.values())]
        for name, one in found["ocp-stream"].items()
        if one.caught
    ]
    yield "\n" + table(["ocp-stream", "alarms in 100k", *FAULTS], rows)
    if fleets := fleets_among(collections):
        yield "\n" + fleet_table(fleets)


def measure_fleet(fleet: list[Series]) -> FoundInFleet:
    at, untouched = fault_of(fleet)[0], alarm_rules.fleet_alarms(fleet)
    anyway, end = min((t for t in untouched if t >= at), default=np.inf), at + DEPLOY_STEPS
    caught = [
        any(at <= t < anyway for t in alarm_rules.fleet_alarms(deployed))
        for deployed in faults.deploys([one for one in fleet if len(one.y) > at], at)
    ]
    steps = sorted(len(one.y) for one in fleet)[-FEWEST_SERIES]
    early = sum(t < end for t in untouched)
    return FoundInFleet(sum(caught), len(caught), early, end, len(untouched), steps)


def fleet_table(fleets: dict[str, list[Series]]) -> str:
    rows = {name: list(measure_fleet(fleet)) for name, fleet in fleets.items()}
    rows["all"] = np.sum(list(rows.values()), axis=0).tolist()
    header = ["fleet", *(field.replace("_", " ") for field in FoundInFleet._fields)]
    return table(header, [[name, *map(str, row)] for name, row in rows.items()])
