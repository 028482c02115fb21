"""Output records as Avro, by the schemas that are shipped in `ocp_stream/schemas`."""

import functools
import importlib.resources
import io
import json
import time
from collections.abc import Mapping, Sequence
from typing import Any

import fastavro
import msgspec
import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._time import is_moment, parse_times
from ocp_stream.connectors._registry.client import Client, Unavailable
from ocp_stream.records import _outputs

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
_LATEST_MILLISECOND = 253_402_300_799_999  # Of the year 9999.


def schema_text(kind: type, with_quantiles: bool = False) -> str:
    text = (importlib.resources.files("ocp_stream") / f"schemas/{_FILES[kind]}.avsc").read_text()
    if not with_quantiles:
        return text
    schema = json.loads(text)
    return json.dumps(schema | {"fields": [*schema["fields"], _QUANTILES]})


class AvroEncoder:
    """Registers a schema under the topic's subject, and waits up to `timeout` to do so."""

    def __init__(self, client: Client, topic: str, timeout: float) -> None:
        self._client, self._subject, self._timeout = client, f"{topic}-value", timeout
        self.register = functools.cache(self._register)

    def __call__(self, records: Sequence[Any]) -> list[bytes]:
        is_struct = isinstance(records[0], msgspec.Struct)
        rows: list[Any] = list(map(msgspec.structs.asdict if is_struct else dict, records))
        frame, schema = self.register(_kind_of(records[0]), bool(rows[0].get("quantiles")))
        if "ts" in rows[0]:
            for row, moment in zip(rows, _milliseconds([row["ts"] for row in rows]), strict=True):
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

    def _register(self, kind: type, with_quantiles: bool) -> tuple[bytes, Any]:
        text, deadline = schema_text(kind, with_quantiles), time.monotonic() + self._timeout
        while True:
            try:
                schema_id = self._client.register(self._subject, text)
                return b"\0" + schema_id.to_bytes(4), fastavro.parse_schema(json.loads(text))
            except Unavailable as error:
                if time.monotonic() > deadline:
                    what = f"{self._client.name} has been unreachable for {self._timeout:g} s"
                    raise self._client.failure(what, error) from None
                time.sleep(0.5)


def _kind_of(record: Any) -> type:
    for kind in _FILES:
        fields: Any = msgspec.structs.fields(kind)
        needed = {field.name for field in fields if field.required}
        if type(record) is kind or (isinstance(record, Mapping) and needed <= record.keys()):
            return kind
    raise StreamError("only intervals, alarms, errors and expired records can be written as Avro")


def _milliseconds(raw_times: list[Any]) -> list[int | None]:
    seconds, kinds = parse_times(raw_times)
    return [
        round(own * 1000) if is_moment(own, kind) and own * 1000 < _LATEST_MILLISECOND else None
        for own, kind in zip(seconds.tolist(), np.asarray(kinds, int).tolist(), strict=True)
    ]
