"""One HTML file about a fleet of series, from the intervals and alarms of a run."""

import base64
import hashlib
import logging
import math
from collections.abc import Iterator, Sequence
from importlib import resources
from pathlib import Path
from typing import Any

import msgspec

from ocp_stream._errors import StreamError
from ocp_stream._time import DATE, parse_times
from ocp_stream.evaluation._outputs import Alarm, Judged
from ocp_stream.evaluation._report_data import Fleet, Incident, SeriesId, Totals, incidents_of

_log = logging.getLogger("ocp_stream")
# With the page's own 100 kB and its first pictures, these keep the file under 10 MB.
TABLE_BYTES, DETAIL_BYTES = 5_500_000, 3_800_000
_POINT_BYTES, _MOST_ALARMS, _MOST_INCIDENTS, _MOST_OF_FLEET = 50, 50, 12, 3


def write_report(paths: Sequence[str], out: str | Path) -> None:
    fleet = Fleet(paths)
    if fleet.first_fault:
        _log.warning("%s; the report reads files as `run` wrote them", fleet.first_fault)
    if not fleet.totals:
        raise StreamError(f"found no alarm and no interval with an outcome in {', '.join(paths)}")
    series_ids = fleet.worst_first()
    rows = _within(
        TABLE_BYTES, (_row(series_id, fleet.totals[series_id]) for series_id in series_ids)
    )
    worst, of_fleet = (
        fleet.worst_incidents(_MOST_INCIDENTS),
        incidents_of([*fleet.fleet_alarms.values()]),
    )
    points = fleet.points(series_ids[: len(rows)], DETAIL_BYTES // _POINT_BYTES, worst)
    details = _within(
        DETAIL_BYTES,
        (
            _detail(kept, [*fleet.alarms.get(series_id, {}).values()])
            for series_id, kept in points.items()
        ),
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
    raised = [a for own in fleet.alarms.values() for a in own.values() if a.state == "raised"]
    gravest = sorted(of_fleet, key=lambda incident: incident.rank, reverse=True)[:_MOST_OF_FLEET]
    data = {
        "alpha": fleet.alpha or 0.05,
        "series": len(series_ids),
        **{
            name: sum(getattr(t, name) for t in totals)
            for name in ("outcomes", "covered", "raised", "open")
        },
        "fleetRaised": len(of_fleet),
        "fleetOpen": sum(incident.cleared is None for incident in of_fleet),
        "timeline": fleet.timeline.drawn(raised, [(i.raised, i.cleared) for i in of_fleet]),
        "incidents": [_incident(incident) for incident in (*gravest, *worst)],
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


def _row(series_id: SeriesId, totals: Totals) -> list[Any]:
    width = float(f"{totals.width / totals.bounded:.4g}") if totals.bounded else None
    return [*series_id, totals.outcomes, totals.covered, width, totals.raised, totals.open]


def _incident(incident: Incident) -> dict[str, Any]:
    raised, points = incident.raised, incident.points
    named = ("scope", "key", "horizon", "kind", "ts", "severity", "message")
    return {
        **{name: getattr(raised, name) for name in named},
        "open": incident.cleared is None,
        "detail": _detail(points, [raised]) if points else None,
    }


def _detail(points: Sequence[Judged], alarms: Sequence[Alarm]) -> dict[str, Any]:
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
        **{name: column(name) for name in ("y", "y_pred", "lower", "upper")},
        "missed": [i for i, point in enumerate(points) if not point.covered],
        "alarms": [
            [sum(seq <= a.seq for seq in seqs) - 1, a.ts, a.kind, a.state, a.message]
            for a in alarms[-_MOST_ALARMS:]
        ],
    }


def _page(data: str) -> str:
    def read(name: str) -> str:
        return resources.files(__package__).joinpath("_page", name).read_text("utf-8")

    script = read("vendor/uPlot.iife.min.js") + read("report.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    style = read("vendor/uPlot.min.css") + read("report.css")
    return read("report.html").format(style=style, script=script, digest=digest, data=data)
