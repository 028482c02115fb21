"""Output records as Avro, by the schemas that are shipped in `ocp_stream/schemas`."""

import functools
import importlib.resources
import io
import itertools
import json
import logging
import time
from collections.abc import Callable, Iterable, Mapping
from typing import Any

import fastavro
import msgspec
import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._kafka.registry.client import NotFound, Unavailable
from ocp_stream._kafka.registry.framed import Framed, Subject
from ocp_stream._time import is_moment, parse_times
from ocp_stream.records import _outputs
from ocp_stream.records._fields import Layout, time_spelling
from ocp_stream.records._message_keys import MessageKey
from ocp_stream.records._zones import offsets_of, zone_named
from ocp_stream.records.formats._interface import FRAME_BYTES, is_framed, schema_id_of

_log = logging.getLogger("ocp_stream")
_FILES: dict[Any, str] = {
    _outputs.IntervalRecord: "interval",
    _outputs.AlarmRecord: "alarm",
    _outputs.ErrorRecord: "error",
    _outputs.ExpiredRecord: "expired",
}
_AS_TEXT = ("ts", "since", "id")  # A database column has one type, and these can have several.
# Only runs with quantiles have this field, since a map does not fit the column of a database.
_QUANTILES = {
    "name": "quantiles",
    "type": ["null", {"type": "map", "values": "double"}],
    "default": None,
    "doc": "For each probability, the value that the outcome should stay at or below.",
}
_P_VALUE = {
    "name": "p_value",
    "type": ["null", "double"],
    "default": None,
    "doc": "The chance of an outcome at least this far out, on either side; null until it is in.",
}
_GROUPS = {
    "name": "groups",
    "type": ["null", {"type": "map", "values": "string"}],
    "default": None,
    "doc": "The forecast's group in each column of groups.",
}
_LATEST_MILLISECOND = 253_402_300_799_999  # Of the year 9999.


def schema_text(kind: type, *wanted: bool) -> str:
    """`wanted` says whether it has quantiles, a p-value and groups."""
    text = (importlib.resources.files("ocp_stream") / f"schemas/{_FILES[kind]}.avsc").read_text()
    if not (added := list(itertools.compress((_QUANTILES, _P_VALUE, _GROUPS), wanted))):
        return text
    schema = json.loads(text)
    return json.dumps(schema | {"fields": [*schema["fields"], *added]})


class AvroEncoder:
    """Registers schemas under the topic's subjects, and waits up to `timeout` to do so."""

    def __init__(self, framed: Framed, topic: str, timeout: float, layout: Layout) -> None:
        self._framed, self._client, self._topic = framed, framed.client, topic
        self._timeout, self._layout = timeout, layout
        self._key_frames: dict[tuple[str, bytes], bytes] = {}
        self.register = functools.cache(self._register)

    def __call__(self, chunk: Iterable[Any]) -> list[bytes]:
        records = list(chunk)
        is_struct = isinstance(records[0], msgspec.Struct)
        rows: list[Any] = list(map(msgspec.structs.asdict if is_struct else dict, records))
        has_p_values = rows[0].get("p_value", msgspec.UNSET) is not msgspec.UNSET
        added = bool(rows[0].get("quantiles")), has_p_values, bool(rows[0].get("groups"))
        frame, schema = self.register(_kind_of(records[0]), *added)
        if "ts" in rows[0]:
            moments = _milliseconds([row["ts"] for row in rows], self._layout)
            for row, moment in zip(rows, moments, strict=True):
                row["time"] = moment
        for name in _AS_TEXT:
            for row in rows:
                if (value := row.get(name)) is not None and type(value) is not str:
                    row[name] = msgspec.json.encode(value, enc_hook=str).decode().strip('"')
        stream, ends = io.BytesIO(), [0]
        for row in rows:
            row["key"] = str(row["key"])
            stream.write(frame)
            fastavro.schemaless_writer(stream, schema, row)
            ends.append(stream.tell())
        return list(map(stream.getvalue().__getitem__, map(slice, ends, ends[1:])))

    def key(self, key: MessageKey) -> bytes:
        """The bytes of an input's key. If they name a schema, it is registered for this topic."""
        raw = key.raw
        if not is_framed(raw):
            return raw
        # A key that comes from stored state no longer says which topic it was read from.
        subjects = (keys.subject for keys, _ in self._framed.topics.values())
        source = key.subject or next(subjects, ""), raw[:FRAME_BYTES]
        if source not in self._key_frames:
            self._key_frames[source] = self._patiently(self._register_key, source[0], raw)
        return self._key_frames[source] + raw[FRAME_BYTES:]

    def _register_key(self, found_under: str, raw: bytes) -> bytes:
        keys, subject = Subject(self._client, found_under), f"{self._topic}-key"
        keys.fetch([raw])
        try:
            keys.parse(raw)
            return _frame(self._client.register_again(schema_id_of(raw), found_under, subject))
        except (ValueError, NotFound):
            pass  # It is a number that only begins like a frame.
        except StreamError as error:  # The id is still good, so one odd key need not stop the run.
            _log.warning("%s; the keys keep the schema's id that they came with", error)
        return raw[:FRAME_BYTES]

    def _register(self, kind: type, *added: bool) -> tuple[bytes, Any]:
        text = schema_text(kind, *added)
        schema_id = self._patiently(self._client.register, f"{self._topic}-value", text)
        return _frame(schema_id), fastavro.parse_schema(json.loads(text))

    def _patiently(self, request: Callable[..., Any], *arguments: Any) -> Any:
        deadline = time.monotonic() + self._timeout
        while True:
            try:
                return request(*arguments)
            except Unavailable as error:
                if time.monotonic() > deadline:
                    what = f"{self._client.name} has been unreachable for {self._timeout:g} s"
                    raise self._client.failure(what, error) from None
                time.sleep(0.5)


def _frame(schema_id: int) -> bytes:
    return b"\0" + schema_id.to_bytes(FRAME_BYTES - 1)


def _kind_of(record: Any) -> type:
    for kind in _FILES:
        fields: Any = msgspec.structs.fields(kind)
        needed = {field.name for field in fields if field.required}
        if type(record) is kind or (isinstance(record, Mapping) and needed <= record.keys()):
            return kind
    raise StreamError("only intervals, alarms, errors and expired records can be written as Avro")


def _milliseconds(raw_times: list[Any], layout: Layout) -> list[int | None]:
    spelling = time_spelling(layout, alone=False)
    seconds, kinds = parse_times(raw_times, spelling)
    if layout.timezone:
        offsets = offsets_of(raw_times, seconds, spelling, zone_named(layout.timezone))
        seconds = seconds - np.nan_to_num(offsets[0])
    return [
        round(own * 1000) if is_moment(own, kind) and own * 1000 < _LATEST_MILLISECOND else None
        for own, kind in zip(seconds.tolist(), np.asarray(kinds, int).tolist(), strict=True)
    ]
