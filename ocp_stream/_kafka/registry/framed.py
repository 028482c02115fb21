"""Messages that begin with the id of their schema, each of which is read by that schema."""

import contextlib
import functools
import time
from collections.abc import Callable, Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

from ocp_stream._kafka.registry import avro, protobuf
from ocp_stream._kafka.registry.client import Client, NotFound, Schema
from ocp_stream.records.formats import _connect
from ocp_stream.records.formats._interface import FRAME_BYTES, is_framed, schema_id_of
from ocp_stream.records.formats._json import parse_json

Reader = Callable[[bytes], Any]
Messages = Iterable[bytes | None]
# An id that is unknown may just not have reached every server of the registry yet.
_ASK_AGAIN_SECONDS = 10.0
_MOST_SCHEMAS = 10_000


class _Known(NamedTuple):
    description: str
    read: Reader
    read_all: Callable[[list[bytes]], list[Any] | None] | None = None
    cannot_be_absent: Callable[[bytes, str], bool] | None = None
    until: float = float("inf")


class Framed:
    """The schemas of one registry. An id may mean another one on each topic."""

    def __init__(self, client: Client) -> None:
        self.client = client
        #: For each topic that is read, the formats of its keys and of its values.
        self.topics: dict[str, tuple[Subject, Subject]] = {}

    def of_topic(self, topic: str) -> tuple["Subject", "Subject"]:
        if topic not in self.topics:
            keys, values = (Subject(self.client, f"{topic}-{part}") for part in ("key", "value"))
            self.topics[topic] = keys, values
        return self.topics[topic]

    def fetch(self, topic: str, keys: Messages, values: Messages) -> set[bytes]:
        """Learn the schemas of some messages, and return the frames of their values."""
        of_keys, of_values = self.of_topic(topic)
        of_keys.fetch(keys)
        return of_values.fetch(values)


class Subject:
    """The format of a topic's keys or of its values.

    Schemas are fetched ahead, so that parsing never waits for the registry or fails with it.
    """

    prefix: ClassVar[bytes] = b"\0"

    def __init__(self, client: Client, subject: str) -> None:
        self.client, self.subject = client, subject
        self.has_protobuf = False
        self._known: dict[bytes, _Known] = {}

    def fetch(self, messages: Messages) -> set[bytes]:
        """Learn the schemas of values or keys, and return their frames. Raises Unavailable."""
        frames = {own[:FRAME_BYTES] for own in messages if own and not own[0]}
        frames, now = set(filter(is_framed, frames)), time.monotonic()
        if len(self._known) > _MOST_SCHEMAS:
            self._known = {frame: own for frame, own in self._known.items() if own.until > now}
        for frame in frames:
            if frame not in self._known or self._known[frame].until < now:
                self._known[frame] = self._ask(schema_id_of(frame))
        return frames

    def parse(self, value: bytes) -> Any:
        if known := self._known.get(value[:FRAME_BYTES]):
            return known.read(value[FRAME_BYTES:])
        if is_framed(value):
            raise ValueError(self._unknown(schema_id_of(value)))
        raise ValueError("the message begins with a zero byte, but not with the id of a schema")

    def parse_alike(self, values: Sequence[bytes]) -> list[Any] | None:
        frame = values[0][:FRAME_BYTES]
        known = self._known.get(frame)
        if not (known and known.read_all and all(own.startswith(frame) for own in values)):
            return None
        return known.read_all([own[FRAME_BYTES:] for own in values])

    def cannot_be_absent(self, value: bytes, path: str) -> bool:
        """Whether a field of this message reads as 0 if its producer left it out."""
        known = self._known.get(value[:FRAME_BYTES])
        tell = known and known.cannot_be_absent
        return bool(tell and tell(value[FRAME_BYTES:], path))

    def describe(self, value: bytes) -> str:
        known = self._known.get(value[:FRAME_BYTES])
        return known.description if known else "unknown"

    def _ask(self, schema_id: int) -> _Known:
        try:
            schema = self.client.schema(schema_id, self.subject)
        except NotFound:
            refuse = _refusing(self._unknown(schema_id))
            again = time.monotonic() + _ASK_AGAIN_SECONDS
            return _Known(f"unknown (schema {schema_id})", refuse, until=again)
        name, reader_for = _KINDS.get(schema.kind, (schema.kind, _unknown_kind))
        try:
            reader = reader_for(schema)
        except (ValueError, RecursionError) as error:
            return _Known(name, _refusing(f"schema {schema_id} cannot be used: {error}"))
        read = functools.partial(_read, reader, f"{name} of schema {schema_id}")
        self.has_protobuf |= schema.kind == "PROTOBUF"
        extras = (getattr(reader, own, None) for own in ("read_all", "cannot_be_absent"))
        return _Known(f"{name} (schema {schema_id})", read, *extras)  # type: ignore[arg-type]

    def _unknown(self, schema_id: int) -> str:
        return (
            f"{self.client.name} has no schema with the id {schema_id}, or lacks one that it uses"
        )


def _read(read: Reader, what: str, body: bytes) -> Any:
    try:
        return read(body)
    except ValueError as error:
        raise ValueError(f"the message is not {what}: {error}") from None


def _refusing(reason: str) -> Reader:
    def refuse(_: bytes) -> Any:
        raise ValueError(reason)

    return refuse


def _unknown_kind(schema: Schema) -> Reader:
    raise ValueError(f"its type, {schema.kind}, is not Avro, Protobuf or JSON Schema")


def _json_reader(schema: Schema) -> Reader:
    """The body is plain JSON. The schema matters only for Kafka Connect's dates and decimals."""
    typed = None
    with contextlib.suppress(ValueError, TypeError, AttributeError):
        texts = schema.references | {"": schema.text}
        typed = _connect.of_json_schema(
            {name: parse_json(own.encode()) for name, own in texts.items()}
        )
    return (lambda body: typed(parse_json(body))) if typed else parse_json


_KINDS: dict[str, tuple[str, Callable[[Schema], Reader]]] = {
    "AVRO": ("Avro", avro.Reader),
    "PROTOBUF": ("Protobuf", protobuf.reader_for),
    "JSON": ("JSON Schema", _json_reader),
}
