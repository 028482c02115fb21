"""JSON: plain, in Kafka Connect's envelope, or encoded a second time as a string."""

import contextlib
import itertools
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import msgspec

from ocp_stream.records.formats._connect import unwrap
from ocp_stream.records.formats._interface import NO_RECORD, is_framed, schema_id_of

ENVELOPE_START = b'{"schema":'
_NOT_FINITE = re.compile(rb"[:,\[]\s*-?(NaN|Infinity)\b")


class _Envelope(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    schema: msgspec.Raw  # Each message repeats it, so it is parsed only when it changes.
    payload: Any


_decode = msgspec.json.Decoder().decode
_decode_envelope = msgspec.json.Decoder(_Envelope).decode


class Json:
    prefix: ClassVar[bytes] = b""

    def parse(self, value: bytes) -> Any:
        if not (value.startswith(ENVELOPE_START) and (envelope := envelope_in(value))):
            parsed = parse_json(value)
            if type(parsed) is str and parsed.lstrip().startswith(("{", "[")):
                return self.parse(parsed.encode())
            may_be_one = type(parsed) is dict and len(parsed) == 2 and "payload" in parsed
            if not (may_be_one and (envelope := envelope_in(value))):
                return parsed
        if envelope.payload is None:
            return NO_RECORD
        return unwrap(bytes(envelope.schema), [envelope.payload])[0]

    def parse_alike(self, values: Sequence[bytes]) -> list[Any] | None:
        with contextlib.suppress(msgspec.MsgspecError, ValueError, TypeError, RecursionError):
            if not values[0].startswith(ENVELOPE_START):
                objects = list(map(_decode, values))
                wrapped = any(map(dict.__contains__, objects, itertools.repeat("payload")))
                return None if wrapped else objects
            envelopes = list(map(_decode_envelope, values))
            payloads = [own.payload for own in envelopes]
            schemas = [own.schema for own in envelopes]
            if envelope_in(values[0]) and schemas.count(schemas[0]) == len(schemas):
                return None if None in payloads else unwrap(bytes(schemas[0]), payloads)
        return None

    def describe(self, value: bytes) -> str:
        if is_framed(value):
            return "Avro, Protobuf or JSON Schema, in Confluent's framing"
        if envelope_in(value):
            return "JSON in Kafka Connect's envelope"
        kinds = {b'"': "JSON inside a JSON string", b"[": "JSON arrays", b"{": "JSON"}
        return kinds.get(value.lstrip()[:1], "unknown")


def parse_json(value: bytes) -> Any:
    try:
        return _decode(value)
    except (msgspec.MsgspecError, UnicodeDecodeError) as error:
        raise ValueError(_fault_of(value, error)) from None


def envelope_in(value: bytes) -> _Envelope | None:
    try:
        envelope = _decode_envelope(value)
    except (msgspec.MsgspecError, UnicodeDecodeError, RecursionError):
        return None
    # Connect's schema is an object or null. With any other, `payload` is a field like the rest.
    return envelope if memoryview(envelope.schema)[0] in b"{n" else None


def _fault_of(value: bytes, error: Exception) -> str:
    if is_framed(value):
        return (
            f"the message begins with the id of a schema ({schema_id_of(value)}), as Avro, "
            "Protobuf and JSON Schema do; pass --schema-registry URL"
        )
    if value.decode(errors="replace").encode() != value:
        return "the record is not valid UTF-8"
    if found := _NOT_FINITE.search(value):
        advice = "; send null for a value that is missing" * (found[1] == b"NaN")
        return f"values must be finite, not {found[1].decode()}{advice}"
    return f"the record is not valid JSON: {error}"
