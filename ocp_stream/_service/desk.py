"""Answers questions about the series of a running service, each from a copy of its series."""

import dataclasses
import math
import sys
from collections.abc import Mapping
from http import HTTPStatus
from typing import Any, NamedTuple

from ocp_stream._decoding.decoder import Decoder
from ocp_stream._service.cluster import Cluster
from ocp_stream.engine import _series
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._join import Join
from ocp_stream.engine._own_forecasts import lacks_forecast
from ocp_stream.engine._routing import Part, Routing, encode_keys
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._shard import Shard
from ocp_stream.records._batch import REJECTED, Batch, Origin, lone_forecasts
from ocp_stream.records._fields import Layout
from ocp_stream.records._outputs import Records


class Answer(NamedTuple):
    status: HTTPStatus
    content: dict[str, Any]

    @classmethod
    def refusal(cls, status: HTTPStatus, reason: str) -> "Answer":
        return cls(status, {"error": reason})


class Question(NamedTuple):
    shard: int
    key: str
    #: Or a value that is to get our own. Without either, the series is described.
    forecast: Batch | None


STARTING = Answer.refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the service is starting")
_BUSY = Answer.refusal(HTTPStatus.SERVICE_UNAVAILABLE, "the service is busy; ask again")
_PATIENCE_SECONDS = 2
_UNUSED_TICKET = 2**62
# An interval never depends on its outcome. This one is no marker, and repeats no true value.
_ANY_VALUE = sys.float_info.min


class Desk:
    """Each process has one. That of process 0 passes each question to its series' process."""

    def __init__(
        self,
        cluster: Cluster,
        settings: Settings,
        layout: Layout,
        routing: Routing,
        shards: Mapping[int, Shard],
    ) -> None:
        self._cluster, self._settings, self._routing = cluster, settings, routing
        self._shards, self._has_ids = shards, bool(layout.names("id"))
        columns: Any = {"id": "id"} if self._has_ids else {}
        self._layout = dataclasses.replace(layout, columns=columns, ignore_col=(), decimal=None)
        cluster.answer = self._answer

    def series(self, key: str) -> Answer:
        return self._ask(key, None)

    def interval(self, record: dict[str, Any]) -> Answer:
        has_value = any(record.get(name) is not None for name in ("y", "y_pred", "residual"))
        asks_ours = self._settings.forecast and not has_value
        added = {"y": _ANY_VALUE} if asks_ours else {"id": "asked"} if self._has_ids else {}
        item = record.get("key", ""), record | added
        batch = Decoder.of(self._layout).from_items([item], Origin({}))
        if batch.values["status"][0] == REJECTED:
            return Answer.refusal(HTTPStatus.BAD_REQUEST, batch.payloads[0].reason)
        if not (lacks_forecast(batch.values[0]) if asks_ours else lone_forecasts(batch.values)[0]):
            return Answer.refusal(HTTPStatus.BAD_REQUEST, "give a y_pred, and no y or residual")
        return self._ask(batch.keys[0], batch)

    def _ask(self, key: str, forecast: Batch | None) -> Answer:
        shard = int(self._routing.shards_of(encode_keys([key]))[0])
        question, process = Question(shard, key, forecast), shard % self._cluster.size
        return self._cluster.ask(process, question, 2 * _PATIENCE_SECONDS) or _BUSY

    def _answer(self, question: Question) -> Answer:
        if not (shard := self._shards.get(question.shard)):
            return STARTING
        if not shard.lock.acquire(timeout=_PATIENCE_SECONDS):
            return _BUSY
        try:
            engine = _series.alone(shard.engine, question.key)
        finally:
            shard.lock.release()
        if question.forecast and (engine.rows or lone_forecasts(question.forecast.values)[0]):
            return self._interval(engine, question.forecast)
        if not engine.rows:
            return Answer.refusal(HTTPStatus.NOT_FOUND, f"there is no series {question.key!r}")
        return Answer(HTTPStatus.OK, _series.describe(engine, 0))

    def _interval(self, engine: Engine, forecast: Batch) -> Answer:
        if self._has_ids:
            forecast = Join(self._settings)(forecast)
            forecast.values["ticket"] = _UNUSED_TICKET
        result = engine.process(Part(forecast))
        if not len(result.intervals):  # A topic's repeat gets nothing, but a file's does.
            forecast.values["reading"] = 1
            result = engine.process(Part(forecast))
        for error in result.error_records():
            return Answer.refusal(HTTPStatus.BAD_REQUEST, error.reason)
        if not lone_forecasts(forecast.values)[0]:
            result.intervals["y"] = result.intervals["next_radius"] = math.nan
        records = list(Records(result.interval_records()))
        for record in records:
            record.pop("id", None)
        return Answer(HTTPStatus.OK, {"intervals": records})
