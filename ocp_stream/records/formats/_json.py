"""JSON: plain, in Kafka Connect's envelope, or encoded a second time as a string."""

import re
from typing import Any, ClassVar

import msgspec

from ocp_stream.records.formats._connect import unwrap
from ocp_stream.records.formats._interface import NO_RECORD, is_framed, schema_id_of

_NOT_FINITE = re.compile(rb"[:,\[]\s*-?(NaN|Infinity)\b")


class _Envelope(msgspec.Struct, forbid_unknown_fields=True, gc=False):
    schema: msgspec.Raw  # Each message repeats it, so it is parsed only when it changes.
    payload: Any


_decode = msgspec.json.Decoder().decode
_decode_envelope = msgspec.json.Decoder(_Envelope).decode


class Json:
    NAME = "JSON"
    prefix: ClassVar[bytes] = b""

    def parse(self, value: bytes) -> Any:
        if not (value.startswith(b'{"schema":') and (envelope := _envelope_in(value))):
            parsed = parse_json(value)
            if type(parsed) is str and parsed.lstrip().startswith(("{", "[")):
                return self.parse(parsed.encode())
            may_be_one = type(parsed) is dict and len(parsed) == 2 and "payload" in parsed
            if not (may_be_one and (envelope := _envelope_in(value))):
                return parsed
        return (
            NO_RECORD
            if envelope.payload is None
            else unwrap(bytes(envelope.schema), envelope.payload)
        )

    def describe(self, value: bytes) -> str:
        if is_framed(value):
            return "Avro, Protobuf or JSON Schema, in Confluent's framing"
        if _envelope_in(value):
            return "JSON in Kafka Connect's envelope"
        kinds = {b'"': "JSON inside a JSON string", b"[": "JSON arrays", b"{": self.NAME}
        return kinds.get(value.lstrip()[:1], "unknown")


def parse_json(value: bytes) -> Any:
    try:
        return _decode(value)
    except (msgspec.MsgspecError, UnicodeDecodeError) as error:
        raise ValueError(_fault_of(value, error)) from None


def _envelope_in(value: bytes) -> _Envelope | None:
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
