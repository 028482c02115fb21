"""Counts of all that a run has done, gathered in process 0."""

import collections
import dataclasses
import logging
import time
from collections.abc import Callable
from typing import Any

import numpy as np

from ocp_stream._diagnosis.causes import FLAGS
from ocp_stream._diagnosis.glimpse import Sight
from ocp_stream._diagnosis.watch import Watch
from ocp_stream.engine import _events
from ocp_stream.engine._fleet_stage import FleetResult
from ocp_stream.engine._pipeline import AnyResult
from ocp_stream.engine._results import Restated, Result
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation._by_group import GroupCoverage
from ocp_stream.evaluation._text import number, printable, table
from ocp_stream.records._outputs import AlarmRecord

_log = logging.getLogger("ocp_stream")
_LINES_A_MINUTE = 5
_WIDEST = 1e9  # Times the outcome.
_FLEET = -1  # In place of a shard.
SCOPES = ("series", "fleet")


@dataclasses.dataclass
class Counts:
    """`counts` is keyed by a name, or by a name and an alpha or a kind of alarm."""

    counts: dict[Any, float]
    gauges: dict[int, dict[str, int]]
    lines: dict[str, list[str]]  # For the log, from the streams that have no output.
    sight: Sight | None = None
    restated: Restated | None = None
    groups: GroupCoverage | None = None


def count(result: AnyResult, logged: set[str]) -> Counts:
    """What a result adds to the summary. `logged` are the streams that have no output."""
    if isinstance(result, FleetResult):
        return _count_fleet(result, logged)
    counts: dict[Any, Any] = dict(zip(_events.COUNTED, result.counts, strict=True))
    intervals, lines = result.intervals, {}
    if len(intervals):
        counts["intervals"] = len(intervals)
        judged, widths = ~np.isnan(intervals["y"]), intervals["upper"] - intervals["lower"]
        # One absurd width would swamp the sum for good, so it counts as no bound at all.
        is_bounded = widths / _WIDEST < np.maximum(np.abs(intervals["y"]), 1)
        for level, alpha in enumerate(result.settings.alphas):
            own = judged & (intervals["level"] == level)
            bounded = own & is_bounded
            counts["outcomes", alpha] = np.count_nonzero(own)
            counts["covered", alpha] = np.count_nonzero(own & intervals["covered"])
            counts["bounded", alpha] = np.count_nonzero(bounded)
            counts["width", alpha] = float(widths[bounded].sum())
        if result.quantiles is not None:
            first = intervals["level"] == 0
            reached = (intervals["y"][first, None] <= result.quantiles[first]).sum(axis=0).tolist()
            for probability, amount in zip(result.settings.quantiles, reached, strict=True):
                counts["at_or_below", probability] = amount
    if len(result.events):
        causes = result.events_of(_events.REJECTION)["cause"]
        counts["rejected"] = len(causes)
        counts["restated"] = np.count_nonzero(causes == _events.RESTATED)
        expired = result.events_of(_events.EXPIRY)
        counts["expired_outcomes"] = np.count_nonzero(np.isnan(expired["expected"]))
        counts["expired_forecasts"] = len(expired) - counts["expired_outcomes"]
        counts |= collections.Counter(("alarms", kind) for kind in result.raised_kinds())
        if "errors" in logged and counts["rejected"]:
            lines["errors"] = [
                f"rejected {_where(error.position)}: {error.reason}"
                for error in result.error_records(_LINES_A_MINUTE + 1)
            ]
        if "alarms" in logged:
            lines["alarms"] = list(map(_line, result.alarm_records(_LINES_A_MINUTE + 1)))
    restated = result.oldest_restated() if counts.get("restated") else None
    return Counts(counts, result.gauges, lines, Sight(result), restated, _count_groups(result))


def _count_groups(result: Result) -> GroupCoverage | None:
    """At the first level."""
    if result.groups is None:
        return None
    intervals, columns = result.intervals, result.settings.known.groups
    own = ~np.isnan(intervals["y"]) & (intervals["level"] == 0)
    return GroupCoverage.of(columns, result.groups[own], intervals["covered"][own])


def _count_fleet(result: FleetResult, logged: set[str]) -> Counts:
    raised = [("alarms", alarm.kind) for alarm in result.alarms if alarm.state == "raised"]
    raised += [("pages", page.scope) for page in result.pages if page.state == "raised"]
    # Under a name of their own, so that the series' alarms cannot crowd them out of the log.
    lines = {"fleet alarms": list(map(_line, result.alarms))} if "alarms" in logged else {}
    if "pages" in logged:
        lines["pages"] = [f"page: {_line(page)}" for page in result.pages]
    return Counts(dict(collections.Counter(raised)), {_FLEET: result.gauges}, lines)


def _line(alarm: AlarmRecord) -> str:
    whose = "" if alarm.scope == "fleet" else f" for {alarm.key!r}"
    when = "" if alarm.ts is None else f" at {alarm.ts}"
    return f"{alarm.kind} {alarm.state}{whose}{when}: {alarm.message}"


def _where(position: dict[str, Any]) -> str:
    return ", ".join(str(v) if name == "file" else f"{name} {v}" for name, v in position.items())


class Summary:
    """The sink of `Counts`. Pages are logged only where an alert can send someone to look."""

    def __init__(self, settings: Settings, logs_pages: bool = False) -> None:
        self._logs_pages, self._quantiles = logs_pages, settings.quantiles
        #: Where rejected records are kept, if they have no output.
        self.find_rejected: Callable[[], str] | None = None
        self.alphas, self.alarm_kinds = settings.alphas, settings.alarm_kinds
        self.totals: collections.Counter[Any] = collections.Counter()
        self._groups = GroupCoverage()
        self.listeners: list[Callable[[], None]] = []
        self.count_forwarded: Callable[[], int] = int
        self.count_unsent: Callable[[], int] = int
        self.oldest_restated: Restated | None = None
        #: How to correct that one, once the run has ended.
        self.way_back: str | None = None
        self.watch = Watch(FLAGS)
        self._gauges: dict[int, dict[str, int]] = {}
        self._logged: collections.Counter[str] = collections.Counter()
        self._minute = time.monotonic()

    def close(self) -> None:
        """The counts are read afterwards."""

    def write_batch(self, values: list[Counts]) -> None:
        for value in values:
            self.totals.update(value.counts)
            self._gauges |= value.gauges
            if value.restated:
                self.oldest_restated = min(value.restated, self.oldest_restated or value.restated)
            if value.groups:
                self._groups.update(value.groups)
            for stream, lines in value.lines.items():
                if stream != "pages" or self._logs_pages:
                    self._log_some(stream, lines)
        self.watch.see(value.sight for value in values if value.sight)
        for notify in self.listeners:
            notify()

    def gauge(self, name: str) -> int:
        return sum(gauges.get(name, 0) for gauges in list(self._gauges.values()))

    def text(self) -> str:
        totals = self.totals
        lines = {
            "records": f"{totals['records']:,}",
            "rejected": f"{totals['rejected']:,}",
            "series": f"{self.gauge('series'):,}",
            "intervals": f"{totals['intervals']:,}",
            "coverage": "; ".join(map(self._coverage, self.alphas)),
            "mean width": "; ".join(map(self._mean_width, self.alphas)),
            **self._quantile_line(),
            **self._group_lines(),
            "alarms": self._alarms(),
        }
        raised = sum(totals["pages", scope] for scope in SCOPES)
        lines["pages"] = f"{raised:,} raised, {self.gauge('open_pages'):,} open"
        if totals["rejected"] and self.find_rejected:
            lines["errors"] = self.find_rejected()
        advice = f"; {printable(self.way_back)}" if self.way_back else ""
        for name, (amount, meaning) in {
            "restated": (totals["restated"], f"outcomes differ from those that stand{advice}"),
            "empty": (totals["empty"], "rows with nothing to calibrate, tombstones or deletes"),
            "pending": (self.gauge("pending"), "forecasts wait for their outcome"),
            "waiting": (self.gauge("waiting"), "outcomes have no forecast so far"),
            "expired": (totals["expired_forecasts"], "forecasts got no outcome (see --expired)"),
            "unmatched": (totals["expired_outcomes"], "outcomes expired without a forecast"),
            "duplicates": (totals["duplicates"], "were dropped"),
            "repeated": (totals["repeated"], "forecasts got the same interval again"),
            "backfilled": (totals["backfilled"], "forecasts came after their outcome (not warm)"),
            "revised": (totals["revised"], "forecasts replaced an earlier one"),
            "forgotten": (totals["forgotten"], "idle series"),
            "forwarded": (self.count_forwarded(), "records were read for another process"),
            "out of order": (
                totals["out_of_order"],
                "records went back in time and were taken as they came (see --sort)",
            ),
        }.items():
            if amount:
                lines[name] = f"{amount:,} {meaning}"
        return "\n".join(f"{name:<14}{text}" for name, text in lines.items())

    def _coverage(self, alpha: float) -> str:
        outcomes = self.totals["outcomes", alpha]
        achieved = f"{self.totals['covered', alpha] / outcomes:.2%}" if outcomes else "no outcomes"
        return f"{achieved} (target {(1 - alpha) * 100:g}%)"

    def _mean_width(self, alpha: float) -> str:
        bounded, outcomes = self.totals["bounded", alpha], self.totals["outcomes", alpha]
        width = number(self.totals["width", alpha] / bounded) if bounded else "-"
        return width + (
            f" ({outcomes - bounded:,} unbounded left out)" if outcomes > bounded else ""
        )

    def _quantile_line(self) -> dict[str, str]:
        outcomes = self.totals["outcomes", self.alphas[0]]
        if not (self._quantiles and outcomes):
            return {}
        shares = (f"{self.totals['at_or_below', p] / outcomes:.2%} ({p})" for p in self._quantiles)
        return {"quantiles": f"outcomes at or below each: {'; '.join(shares)}"}

    def _group_lines(self) -> dict[str, str]:
        rows = [
            (name, f"{share:.2%}", f"of {count:,}") for name, count, share in self._groups.rows()
        ]
        if not rows:
            return {}
        lines = table(rows[0], rows[1:]).splitlines()
        lines += (f"{what} are left out" for what in self._groups.left_out)
        return {"groups": f"\n{'':<14}".join(lines)}

    def _alarms(self) -> str:
        raised = {kind: self.totals["alarms", kind] for kind in self.alarm_kinds}
        kinds = ", ".join(f"{count:,} {kind}" for kind, count in raised.items() if count)
        still_open = sum(map(self.gauge, raised))
        return (
            f"{sum(raised.values()):,} raised{f' ({kinds})' if kinds else ''}, {still_open:,} open"
        )

    def _log_some(self, stream: str, lines: list[str]) -> None:
        if time.monotonic() > self._minute + 60:
            self._minute = time.monotonic()
            self._logged.clear()
        for line in lines:
            self._logged[stream] += 1
            if self._logged[stream] <= _LINES_A_MINUTE:
                _log.warning("%s", printable(line))
            elif self._logged[stream] == _LINES_A_MINUTE + 1:
                flag = stream.split()[-1]
                kept = (
                    f", {self.find_rejected()}" if flag == "errors" and self.find_rejected else ""
                )
                _log.warning("there are more %s%s; --%s FILE gets them all", stream, kept, flag)
