"""The two public operators, which share every step after the first."""

import dataclasses
import functools
from collections.abc import Iterable
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream, operator

from ocp_stream._decoding.decoder import Decoder
from ocp_stream.engine._fleet_stage import FleetResult
from ocp_stream.engine._pipeline import STREAMS_OF, AnyResult, records_in
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import OPTIONS, Settings
from ocp_stream.methods import Bands, Method
from ocp_stream.operators._fleet import watch_fleet
from ocp_stream.operators._shards import run_shards
from ocp_stream.operators._watch import watched
from ocp_stream.records._batch import Batch, Origin
from ocp_stream.records._fields import Layout

_AUTO = 'forecast="auto" forecasts values that have none'
_ADVICE_FOR_ITEMS = {
    "auto": _AUTO,
    "key": "the series is the key of each (key, mapping) item",
    "ts": "the time must be in the field ts",
    "y": "the outcome must be in the field y",
    "y_pred": "the forecast must be in the field y_pred",
    "id": "id_col names the field that joins an outcome to its forecast",
    "model": "leave the model out of the forecasts' keys",
}
_ADVICE_FOR_BATCHES = {
    **{
        field: f'Layout({{"{field}": NAME}}) tells the source where to find it'
        for field in ("key", "ts", "y", "y_pred", "id")
    },
    "auto": _AUTO,
    "model": 'pick one model with Layout({"y_pred": NAME})',
}


@dataclasses.dataclass(frozen=True)
class CalibrateOut:
    """The streams that `calibrate` and `calibrate_batches` return.

    docs/records.md describes their records.

    Examples
    --------
    >>> [field.name for field in dataclasses.fields(CalibrateOut)]
    ['intervals', 'alarms', 'errors', 'expired', 'pages']
    """

    intervals: Stream[tuple[str, Any]]
    alarms: Stream[tuple[str, Any]]
    errors: Stream[tuple[str, Any]]
    expired: Stream[tuple[str, Any]]
    pages: Stream[tuple[str, Any]]


def calibrate(
    step_id: str,
    up: Stream[tuple[str, Any]],
    method: Method | Bands | None = None,
    *,
    id_col: str | None = None,
    **options: Any,
) -> CalibrateOut:
    """Put intervals on the forecasts of many series, and raise alarms about them.

    Parameters
    ----------
    step_id
        Names the stored state, so keep it the same from one run to the next.
    up
        `(key, mapping)` items; see docs/records.md for the fields.
    method
        A method or `Bands`, of which only the settings are used. If none is named, resumed state
        goes on with the method that it began with, and new state gets `PretrainedUP()`.
    id_col
        The field that holds a request's id. An outcome then settles the forecast with its id, and
        needs no `ts`. If it does not know its series, give it the key `""`, or its id as the key.
    options
        `quantiles`, such as `[0.1, 0.5, 0.9]`, which are added to each interval record;
        `forecast="auto"`, for items that have only `y`; `p_values=True`;
        `features` and `groups`, which name fields that are known before the outcome;
        `freq`, `false_alarm_every`, `page_budget`, `stale_after`, `expire_after`, `max_pending`,
        `max_age`, `max_series`, `max_memory` and `accept_extremes`, as for the command; and
        `shards`, the most workers that can share the work.

    Returns
    -------
    Streams of `(key, dict)` items. If the items get nowhere, as when all are rejected or no outcome
    meets its forecast, the logger `ocp_stream` says why.

    Examples
    --------
    >>> import bytewax.operators as op
    >>> from bytewax.dataflow import Dataflow
    >>> from bytewax.testing import TestingSink, TestingSource, run_main
    >>> flow, intervals = Dataflow("example"), []
    >>> items = [("a", {"y": 11.0, "y_pred": 10.0}), ("a", {"y": 12.0, "y_pred": 11.5})]
    >>> out = calibrate("ocp", op.input("in", flow, TestingSource(items)))
    >>> op.output("out", out.intervals, TestingSink(intervals))
    >>> run_main(flow)
    >>> [(key, record["y"], record["covered"]) for key, record in intervals]
    [('a', 11.0, True), ('a', 12.0, True)]
    """
    if not isinstance(id_col, str | None) or id_col == "":
        raise TypeError(f"id_col must be the name of a field, not {id_col!r}")
    if id_col and options.get("forecast"):
        raise ValueError("an outcome with an id waits for its forecast; give id_col or forecast")
    settings = _settings(method, options)
    columns: dict[str, Any] = {} if id_col is None else {"id": id_col}
    layout = Layout(columns, **settings.known._asdict(), _forecasts=bool(settings.forecast))
    return _calibrate(step_id, up, settings, layout)


def calibrate_batches(
    step_id: str, up: Stream[Any], method: Method | Bands | None = None, **options: Any
) -> CalibrateOut:
    """`calibrate` for the batches of `ocp_stream.connectors.RecordSource`, several times as fast.

    Each item of the returned streams is `(stream name, records)`. `FileSink` and `KafkaSink` take
    those as they are, and iterating over `records` gives dicts. See flows/file_to_file.py.
    Records are joined by id if the source's `Layout` names an `id`.
    """
    if "id_col" in options:
        raise TypeError('in place of id_col, give the source a Layout({"id": NAME})')
    return _calibrate(step_id, up, _settings(method, options), None)


def _settings(method: Method | Bands | None, options: dict[str, Any]) -> Settings:
    if unknown := set(options) - set(OPTIONS):
        raise TypeError(
            f"there is no option {min(unknown)}; there are method, {', '.join(OPTIONS)}. What "
            "shapes the intervals belongs to the method, as in method=PretrainedUP(alpha=0.1)"
        )
    return Settings.of(method, **options)


@operator
def _calibrate(step_id: str, up: Stream[Any], settings: Settings, layout: Any) -> CalibrateOut:
    """`layout` says how to read single items, and is None for batches."""
    if single := layout is not None:
        decode = functools.partial(_decode, Decoder.of(layout), Origin({"step": step_id}))
        up = op.flat_map_batch("decode", up, decode)
    may_have_ids = not single or bool(layout.names("id"))
    results = run_shards(up, settings, may_have_ids)
    results = watched(step_id, results, _ADVICE_FOR_ITEMS if single else _ADVICE_FOR_BATCHES)
    fleet = watch_fleet(results, settings)
    names = [field.name for field in dataclasses.fields(CalibrateOut)]
    return CalibrateOut(**{name: records_of(results, fleet, name, single) for name in names})


def _decode(decoder: Decoder, origin: Origin, items: list[Any]) -> list[Batch]:
    return [decoder.from_items(items, origin)] if items else []


def records_of(
    results: Stream[Result], fleet: Stream[FleetResult], name: str, single: bool = False
) -> Stream[tuple[str, Any]]:
    """Add the steps that make one stream of output records."""

    def items(batch: list[AnyResult]) -> Iterable[tuple[str, Any]]:
        for result in batch:
            if records := records_in(result, name):
                yield from [(own["key"], own) for own in records] if single else [(name, records)]

    sources: Any = {name: (results, Result), f"fleet_{name}": (fleet, FleetResult)}
    streams = [
        op.flat_map_batch(step, up, items)
        for step, (up, kind) in sources.items()
        if name in STREAMS_OF[kind]
    ]
    return op.merge(f"all_{name}", *streams) if streams[1:] else streams[0]
