"""What the report knows of a fleet, from two passes over the files of a run."""

import bisect
import collections
import dataclasses
import heapq
import math
from collections.abc import Iterator, Sequence

from ocp_stream.evaluation._outputs import Alarm, Judged, read_outputs
from ocp_stream.evaluation._timeline import Timeline

_FEWEST_POINTS, _MOST_POINTS = 500, 20_000
_BEFORE, _AFTER = 60, 30
SeriesId = tuple[str, int | None]  # The key and the horizon.


@dataclasses.dataclass(slots=True)
class Totals:
    outcomes: int = 0
    covered: int = 0
    bounded: int = 0
    width: float = 0.0
    wide: int = 0  # Bounded, and not of width 0.
    log_width: float = 0.0
    raised: int = 0
    open: int = 0


def _is_new(edges: list[int], seq: int) -> bool:
    """Note a `seq` among those seen, which are kept as the starts and ends of their runs."""
    at = bisect.bisect_right(edges, seq)
    if at % 2:
        return False
    joins_before, joins_after = edges[at - 1 : at] == [seq], edges[at : at + 1] == [seq + 1]
    edges[at - joins_before : at + joins_after] = [seq, seq + 1][joins_before : 2 - joins_after]
    return True


_Heap = list[tuple[int, Judged]]


def _keep(heap: _Heap, most: int, rank: int, record: Judged) -> None:
    (heapq.heappush if len(heap) < most else heapq.heappushpop)(heap, (rank, record))


class Incident:
    """An alarm from its raising to its clearing, with the points around its start."""

    def __init__(self, raised: Alarm) -> None:
        self.raised = raised
        self.cleared: Alarm | None = None
        self._before: _Heap = []
        self._after: _Heap = []

    @property
    def rank(self) -> tuple[float, bool, int, str]:
        return self.raised.severity, self.cleared is None, self.raised.seq, self.raised.key

    @property
    def points(self) -> list[Judged]:
        return sorted((point for _, point in self._before + self._after), key=lambda p: p.seq)

    def offer(self, record: Judged) -> None:
        if record.seq <= self.raised.seq:
            _keep(self._before, _BEFORE, record.seq, record)
        else:
            _keep(self._after, _AFTER, -record.seq, record)


def incidents_of(alarms: Sequence[Alarm]) -> list[Incident]:
    """From the alarms of one series and horizon, or of the fleet."""
    incidents, latest = [], {}
    for alarm in sorted(alarms, key=lambda alarm: alarm.seq):
        if alarm.state == "raised":
            latest[alarm.kind] = Incident(alarm)
            incidents.append(latest[alarm.kind])
        elif alarm.kind in latest:
            latest.pop(alarm.kind).cleared = alarm
    return incidents


class Fleet:
    """Reads the files twice: for the totals, and then for the points of the worst series."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self.alpha: float | None = None
        self.totals: dict[SeriesId, Totals] = collections.defaultdict(Totals)
        self.alarms: dict[SeriesId, dict[tuple[int, str, str], Alarm]] = collections.defaultdict(
            dict
        )
        self.fleet_alarms: dict[tuple[int, str, str], Alarm] = {}
        self.timeline = Timeline()
        self.skipped: collections.Counter[str] = collections.Counter()
        #: Where the first line that is no record is, and why.
        self.first_fault = ""
        for record in self._judged():
            totals = self.totals[record.key, record.horizon]
            totals.outcomes += 1
            totals.covered += bool(record.covered)
            if record.lower is not None and record.upper is not None:
                totals.bounded += 1
                totals.width += record.upper - record.lower
            if (log_width := _log_width(record)) is not None:
                totals.wide += 1
                totals.log_width += log_width
        for series_id, alarms in self.alarms.items():
            self.alarms[series_id] = alarms = dict(
                sorted(alarms.items(), key=lambda item: item[1].seq)
            )
            latest = {alarm.kind: alarm.state for alarm in alarms.values()}
            self.totals[series_id].raised = sum(
                alarm.state == "raised" for alarm in alarms.values()
            )
            self.totals[series_id].open = sum(state == "raised" for state in latest.values())

    def _judged(self) -> Iterator[Judged]:
        seen: dict[str, list[int]] = collections.defaultdict(list)
        self.skipped.clear()
        for record in read_outputs(self._paths):
            if isinstance(record, str):
                self.first_fault = self.first_fault or record
                self.skipped["lines that are neither an interval nor an alarm"] += 1
            elif isinstance(record, Alarm):
                is_own = record.scope != "fleet"
                held = self.alarms[record.key, record.horizon] if is_own else self.fleet_alarms
                held[record.seq, record.kind, record.state] = record
            elif not _is_new(seen[record.key], record.seq):
                self.skipped["repeated records"] += 1
            else:
                self.alpha = self.alpha or record.alpha
                if record.alpha != self.alpha:
                    self.skipped["records of other levels"] += 1
                elif record.y is None:
                    self.skipped["records issued before their outcome"] += 1
                else:
                    yield record

    def worst_first(self) -> list[SeriesId]:
        """By open alarms, then by how unlikely so many misses are."""
        alpha = self.alpha or 0.05

        def badness(series_id: SeriesId) -> tuple[int, float]:
            totals = self.totals[series_id]
            excess = totals.outcomes * (1 - alpha) - totals.covered
            return totals.open, excess / math.sqrt(max(totals.outcomes, 1))

        return sorted(sorted(self.totals, key=str), key=badness, reverse=True)

    def worst_incidents(self, most: int) -> list[Incident]:
        """The most severe alarm of each series, and of those the most severe."""
        worst: dict[str, Incident] = {}
        for alarms in self.alarms.values():
            for incident in incidents_of(list(alarms.values())):
                key = incident.raised.key
                if key not in worst or incident.rank > worst[key].rank:
                    worst[key] = incident
        return heapq.nlargest(most, worst.values(), key=lambda incident: incident.rank)

    def points(
        self, series_ids: Sequence[SeriesId], room: int, incidents: Sequence[Incident]
    ) -> dict[SeriesId, list[Judged]]:
        """The latest points of as many series as have room. Fills the incidents and timeline."""
        each = min(max(room // max(len(series_ids), 1), _FEWEST_POINTS), _MOST_POINTS)
        chosen: dict[SeriesId, _Heap] = {}
        for series_id in series_ids:
            room -= min(each, self.totals[series_id].outcomes)
            if room < 0:
                break
            chosen[series_id] = []
        shown = {(one.raised.key, one.raised.horizon): one for one in incidents}
        for record in self._judged():
            series_id = record.key, record.horizon
            if series_id in chosen:
                _keep(chosen[series_id], each, record.seq, record)
            if series_id in shown:
                shown[series_id].offer(record)
            log_width, totals = _log_width(record), self.totals[series_id]
            usual = totals.log_width / (totals.wide or 1)
            self.timeline.add(record, math.nan if log_width is None else log_width - usual)
        return {
            series_id: [record for _, record in sorted(kept)] for series_id, kept in chosen.items()
        }


def _log_width(record: Judged) -> float | None:
    if record.lower is None or record.upper is None or record.upper <= record.lower:
        return None
    return math.log(record.upper - record.lower)
