"""One HTML file about a fleet of series, from the intervals and alarms of a run."""

import base64
import bisect
import collections
import dataclasses
import hashlib
import heapq
import logging
import math
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._time import DATE, parse_times
from ocp_stream.evaluation._outputs import Alarm, Judged, read_outputs

_log = logging.getLogger("ocp_stream")
# With the page's own 100 kB, these keep the file under 10 MB.
TABLE_BYTES, DETAIL_BYTES = 5_500_000, 3_800_000
_POINT_BYTES, _FEWEST_POINTS, _MOST_POINTS, _MOST_ALARMS = 40, 500, 20_000, 50
SeriesId = tuple[str, int | None]  # The key and the horizon.


@dataclasses.dataclass(slots=True)
class _Totals:
    outcomes: int = 0
    covered: int = 0
    bounded: int = 0
    width: float = 0.0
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


class _Fleet:
    """Reads the files twice: for the totals, and then for the points of the worst series."""

    def __init__(self, paths: Sequence[str]) -> None:
        self._paths = paths
        self.alpha: float | None = None
        self.totals: dict[SeriesId, _Totals] = collections.defaultdict(_Totals)
        self.alarms: dict[SeriesId, dict[Any, Alarm]] = collections.defaultdict(dict)
        self.skipped: collections.Counter[str] = collections.Counter()
        for record in self._judged():
            totals = self.totals[record.key, record.horizon]
            totals.outcomes += 1
            totals.covered += bool(record.covered)
            if record.lower is not None and record.upper is not None:
                totals.bounded += 1
                totals.width += record.upper - record.lower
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
            if record is None:
                self.skipped["lines that are neither an interval nor an alarm"] += 1
            elif isinstance(record, Alarm):
                name = record.seq, record.kind, record.state
                self.alarms[record.key, record.horizon][name] = record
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

    def points(self, series_ids: Sequence[SeriesId]) -> dict[SeriesId, list[Judged]]:
        """The latest points of as many of these series as may fit."""
        room = DETAIL_BYTES // _POINT_BYTES
        each = min(max(room // max(len(series_ids), 1), _FEWEST_POINTS), _MOST_POINTS)
        chosen: dict[SeriesId, list[tuple[int, Judged]]] = {}
        for series_id in series_ids:
            room -= min(each, self.totals[series_id].outcomes)
            if room < 0:
                break
            chosen[series_id] = []
        for record in self._judged():
            if (kept := chosen.get((record.key, record.horizon))) is not None:
                add = heapq.heappush if len(kept) < each else heapq.heappushpop
                add(kept, (record.seq, record))
        return {
            series_id: [record for _, record in sorted(kept)] for series_id, kept in chosen.items()
        }


def write_report(paths: Sequence[str], out: str | Path) -> None:
    fleet = _Fleet(paths)
    if not fleet.totals:
        raise StreamError(f"found no alarm and no interval with an outcome in {', '.join(paths)}")
    series_ids = fleet.worst_first()
    rows = _within(
        TABLE_BYTES, (_row(series_id, fleet.totals[series_id]) for series_id in series_ids)
    )
    points = fleet.points(series_ids[: len(rows)])
    details = _within(
        DETAIL_BYTES,
        (_detail(kept, fleet.alarms.get(series_id, {})) for series_id, kept in points.items()),
    )
    left_out = [f"{count:,} {what}" for what, count in fleet.skipped.items()]
    if len(rows) < len(series_ids):
        left_out.append(f"the table rows of the {len(series_ids) - len(rows):,} best series")
    if len(details) < len(series_ids):
        left_out.append(f"the plots of all but the {len(details):,} worst series")
    if any(len(kept) < fleet.totals[series_id].outcomes for series_id, kept in points.items()):
        left_out.append(f"points before the last {max(map(len, points.values())):,} of a series")
    if left_out:
        _log.info("the report leaves out %s", "; ".join(left_out))
    totals = fleet.totals.values()
    data = {
        "alpha": fleet.alpha or 0.05,
        "series": len(series_ids),
        **{
            name: sum(getattr(t, name) for t in totals)
            for name in ("outcomes", "covered", "raised", "open")
        },
        "leftOut": left_out,
        "rows": rows,
        "details": details,
    }
    Path(out).write_text(_page(_json(data).decode()), "utf-8")


def _json(value: Any) -> bytes:
    # With no "<" in it, users' text cannot end the script element that holds it.
    return msgspec.json.encode(value).replace(b"<", b"\\u003c")


def _within(size: int, items: Iterator[Any]) -> list[msgspec.Raw]:
    kept = []
    for encoded in map(_json, items):
        size -= len(encoded) + 1
        if size < 0:
            break
        kept.append(msgspec.Raw(encoded))
    return kept


def _row(series_id: SeriesId, totals: _Totals) -> list[Any]:
    width = float(f"{totals.width / totals.bounded:.4g}") if totals.bounded else None
    return [*series_id, totals.outcomes, totals.covered, width, totals.raised, totals.open]


def _detail(points: Sequence[Judged], alarms: dict[Any, Alarm]) -> dict[str, Any]:
    seconds, forms = parse_times([point.ts for point in points])
    dated = bool(len(points) and (forms == DATE).all() and (seconds[1:] >= seconds[:-1]).all())
    widths = sorted(
        p.upper - p.lower for p in points if p.lower is not None and p.upper is not None
    )
    usual = widths[len(widths) // 2] if widths else 0
    digits = 3 - math.floor(math.log10(usual)) if 0 < usual < math.inf else 6

    def column(name: str) -> list[float | None]:
        return [value and round(value, digits) for value in (getattr(p, name) for p in points)]

    seqs = [point.seq for point in points]
    return {
        "dated": dated,
        "x": [int(t) if t.is_integer() else t for t in seconds.tolist()] if dated else seqs,
        **{name: column(name) for name in ("y", "lower", "upper")},
        "missed": [i for i, point in enumerate(points) if not point.covered],
        "alarms": [
            [sum(seq <= a.seq for seq in seqs) - 1, a.ts, a.kind, a.state, a.message]
            for a in list(alarms.values())[-_MOST_ALARMS:]
        ],
    }


def _page(data: str) -> str:
    def read(name: str) -> str:
        return resources.files(__package__).joinpath("_page", name).read_text("utf-8")

    script = read("vendor/uPlot.iife.min.js") + read("report.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    style = read("vendor/uPlot.min.css") + read("report.css")
    return read("report.html").format(style=style, script=script, digest=digest, data=data)
