"""One HTML file about a fleet of series, from the intervals and alarms of a run."""

import base64
import hashlib
import heapq
import logging
import math
from collections.abc import Iterator, Sequence
from importlib import resources
from operator import attrgetter
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._jit import Array, Floats
from ocp_stream.evaluation._groups import run_starts
from ocp_stream.evaluation._history import History
from ocp_stream.evaluation._incidents import Incident
from ocp_stream.evaluation._outputs import Alarm
from ocp_stream.evaluation._report_data import Fleet, four_digits, rows_of
from ocp_stream.evaluation._timeline import timeline_of
from ocp_stream.records._batch import NO_HORIZON

_log = logging.getLogger("ocp_stream")
# With the page's own 100 kB and its first pictures, these keep the file under 10 MB.
_TABLE_BYTES, _TABLE_AND_DETAIL_BYTES = 5_500_000, 9_000_000
_MOST_PLOTS, _FEWEST_POINTS, _MOST_POINTS, _FEWEST_WINDOWS, _NUMBER_BYTES = 5000, 500, 20_000, 8, 8
_MOST_ALARMS, _MOST_INCIDENTS, _MOST_OF_FLEET, _BEFORE, _AFTER = 50, 12, 3, 60, 30
_RANK = attrgetter("rank")


def write_report(paths: Sequence[str], out: str | Path) -> None:
    with np.errstate(all="ignore"):  # A figure of nothing is NaN, which the page shows as a dash.
        history = History(paths)
        if history.first_fault:
            _log.warning("%s; the report reads files as `run` wrote them", history.first_fault)
        if not len(history.forecasts) and not history.alarms:
            raise StreamError(f"found no alarm and no interval to draw in {', '.join(paths)}")
        data = _data(history, Fleet(history))
    if data["leftOut"]:
        _log.info("the report leaves out %s", "; ".join(data["leftOut"]))
    Path(out).write_text(_page(_json(data).decode()), "utf-8")


def _data(history: History, fleet: Fleet) -> dict[str, Any]:
    """All that the page's script is given."""
    order = fleet.worst_first()
    rows = _within(_TABLE_BYTES, _rows(history, fleet, order))
    room = _TABLE_AND_DETAIL_BYTES - sum(len(row) + 1 for row in rows)
    drawn = order[: min(len(rows), _MOST_PLOTS)]
    numbers = 4 + 2 * len(history.alphas) + len(history.probabilities)
    each = max(room // (numbers * _NUMBER_BYTES * max(len(drawn), 1)), _FEWEST_POINTS)
    most = np.maximum(each, _FEWEST_WINDOWS * fleet.horizons).clip(max=_MOST_POINTS)
    details = _within(room, (_detail(history, fleet, series, most[series]) for series in drawn))
    left_out = [f"{count:,} {what}" for what, count in history.skipped.items()]
    if len(rows) < len(order):
        left_out.append(f"the table rows of the {len(order) - len(rows):,} best series")
    if len(details) < len(order):
        left_out.append(f"the plots of all but the {len(details):,} worst series")
    is_cut = np.bincount(history.forecasts["series"], minlength=len(order)) > most
    if cut := is_cut[drawn[: len(details)]].sum():
        left_out.append(f"the earlier points in the plots of {cut:,} series")
    of_fleet = fleet.incidents.get(None, [])
    of_series = [max(own, key=_RANK) for n, own in fleet.incidents.items() if own and n is not None]
    worst = heapq.nlargest(_MOST_OF_FLEET, of_fleet, _RANK)
    worst += heapq.nlargest(_MOST_INCIDENTS, of_series, _RANK)
    outcomes, groups = len(fleet.judged), fleet.by_group()
    return {
        "alphas": history.alphas,
        "probabilities": history.probabilities,
        "target": float(fleet.targets.mean()) if outcomes else 1 - history.alphas[0],
        "series": len(order),
        "short": int(fleet.is_short.sum()),
        "outcomes": outcomes,
        "covered": int(fleet.covered.sum()),
        "waiting": len(history.forecasts) - outcomes,
        "raised": int(fleet.raised.sum()) + len(of_fleet),
        "open": int(fleet.open.sum()) + sum(one.cleared is None for one in of_fleet),
        "timeline": timeline_of(fleet),
        "levels": fleet.by_level(),
        "groups": groups.rows(),
        "horizons": fleet.by_horizon(),
        "yardstick": fleet.beside_yardstick(),
        "incidents": [_incident(history, fleet, incident) for incident in worst],
        "leftOut": left_out + groups.left_out,
        "rows": rows,
        "details": details,
    }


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


def _rows(history: History, fleet: Fleet, order: list[int]) -> Iterator[Any]:
    figures = fleet.by_series
    counts = figures.outcomes, fleet.horizons, fleet.raised, fleet.open, fleet.is_short.astype(int)
    return zip(
        map(history.names.__getitem__, order),
        figures.coverage[order].round(4).tolist(),
        map(four_digits, figures.median_width[order].tolist()),
        *(column[order].tolist() for column in counts),
        strict=True,
    )


def _incident(history: History, fleet: Fleet, incident: Incident) -> dict[str, Any]:
    """With the points around its start, at its horizon."""
    raised, series, points = incident.raised, incident.series, None
    own = fleet.judged[slice(0) if series is None else rows_of(fleet.judged, series)]
    if len(own):
        is_its = own["horizon"] == (NO_HORIZON if raised.horizon is None else raised.horizon)
        own = own[is_its if is_its.any() else own["horizon"] == own["horizon"].min()]
        own = own[own["seq"].argsort()]
        at = own["seq"].searchsorted(raised.seq, "right")
        points = _points(own[max(at - _BEFORE, 0) : at + _AFTER], [raised])
    named = ("scope", "horizon", "kind", "ts", "severity", "message")
    return {
        **{name: getattr(raised, name) for name in named},
        "key": "" if series is None else history.names[series],
        "open": incident.cleared is None,
        "detail": points,
    }


def _detail(history: History, fleet: Fleet, series: int, most: int) -> dict[str, Any]:
    """The last points of a series, and its figures by horizon."""
    own = history.forecasts[rows_of(history.forecasts, series)][-most:]
    detail = _points(own, history.alarms.get(series, [])[-_MOST_ALARMS:])
    if fleet.horizons[series]:
        detail["horizon"] = own["horizon"].tolist()
        # Where each window starts. Forecasts without a horizon come first, and are in none.
        is_first = run_starts(own["horizon"] == NO_HORIZON, own["origin"])
        detail["windows"] = np.flatnonzero(is_first & (own["horizon"] != NO_HORIZON)).tolist()
        detail["horizons"] = fleet.by_horizon(series)
    return detail


def _points(forecasts: Array, alarms: Sequence[Alarm]) -> dict[str, Any]:
    """Forecasts in columns. Each level lists those that lack it, and a null is no bound."""
    places, is_judged = forecasts["place"], ~np.isnan(forecasts["y"])
    reach = np.abs(np.append(forecasts["lower"].T, forecasts["upper"].T, 0) - forecasts["y_pred"])
    reach = np.sort(reach[np.isfinite(reach) & (reach > 0)])
    digits = 2 - math.floor(math.log10(reach[len(reach) // 2])) if len(reach) else math.inf

    def rounded(values: Floats) -> Any:
        return (values.round(int(digits)) if abs(digits) < 20 else values).T.tolist()

    def place_of(alarm: Alarm) -> float | None:
        seqs = np.where(forecasts["seq"] <= alarm.seq, forecasts["seq"], -1)
        return float(places[seqs.argmax()]) if seqs.max(initial=-1) >= 0 else None

    covered = forecasts["covered"][np.arange(len(forecasts)), forecasts["level"]]
    return {
        "dated": bool((forecasts["is_dated"] & (places == forecasts["time"])).all()),
        "x": [int(x) if x.is_integer() and abs(x) < 2**53 else x for x in places.tolist()],
        **{n: rounded(forecasts[n]) for n in ("y", "y_pred", "lower", "upper", "quantiles")},
        "lacking": [np.flatnonzero(np.isnan(lower)).tolist() for lower in forecasts["lower"].T],
        "missed": np.flatnonzero(is_judged & ~covered).tolist(),
        "alarms": [[place_of(a), a.ts, a.kind, a.state, a.message] for a in alarms],
    }


def _page(data: str) -> str:
    def read(name: str) -> str:
        return resources.files(__package__).joinpath("_page", name).read_text("utf-8")

    script = read("vendor/uPlot.iife.min.js") + read("plots.js") + read("report.js")
    digest = base64.b64encode(hashlib.sha256(script.encode()).digest()).decode()
    style = read("vendor/uPlot.min.css") + read("report.css")
    return read("report.html").format(style=style, script=script, digest=digest, data=data)
