"""The types that a Kafka Connect schema gives to the values of a JSON message."""

import functools
from collections.abc import Callable, Mapping
from typing import Any

import msgspec

from ocp_stream.records.formats import _logical

Reader = Callable[[Any], Any]


def unwrap(schema: bytes, payloads: list[Any]) -> list[Any]:
    read = _reader_for(schema) if len(schema) < 1 << 16 else _reader_for.__wrapped__(schema)
    return list(map(read, payloads)) if read else payloads


@functools.lru_cache(maxsize=256)
def _reader_for(schema: bytes) -> Reader | None:
    try:
        return _of_envelope(msgspec.json.decode(schema))
    except (msgspec.MsgspecError, TypeError, AttributeError, KeyError):
        raise ValueError("the schema in the message is not one of Kafka Connect") from None


def _of_envelope(schema: Any) -> Reader | None:
    """None if all the values can stay as they are."""
    if schema is None:
        return None
    if read := _of_type(schema.get("name"), schema.get("parameters")):
        return read
    if "items" in schema:
        return _each_item(_of_envelope(schema["items"]))
    return _each_field({own["field"]: _of_envelope(own) for own in schema.get("fields") or ()})


def of_json_schema(documents: Mapping[str, Any]) -> Reader | None:
    """Connect's JSON Schema converter puts the name of a type into its `title`.

    The schema is the document called "", and the others are those that it refers to.
    """
    referred: dict[tuple[str, str], Reader | None] = {}

    def follow(name: str, pointer: str) -> Reader | None:
        if (name, pointer) not in referred:
            referred[name, pointer] = None  # It may refer to itself.
            schema = documents.get(name, {})
            for step in filter(None, pointer.split("/")):
                schema = schema.get(step, {})
            referred[name, pointer] = of(schema, name)
        return referred[name, pointer]

    def of(schema: Any, document: str) -> Reader | None:
        if type(schema) is not dict:
            return None
        if "$ref" in schema:
            name, _, pointer = schema["$ref"].partition("#")
            return follow(name or document, pointer)
        if read := _of_type(schema.get("title"), schema.get("connect.parameters")):
            return read
        if "items" in schema:
            return _each_item(of(schema["items"], document))
        branches = [own for own in schema.get("oneOf", ()) if own != {"type": "null"}]
        if len(branches) == 1:
            return of(branches[0], document)
        fields = schema.get("properties", {}).items()
        return _each_field({name: of(own, document) for name, own in fields})

    return follow("", "")


def _of_type(name: Any, parameters: Any) -> Reader | None:
    if name == _logical.CONNECT_DECIMAL:
        return functools.partial(_logical.decimal, scale=(parameters or {}).get("scale"))
    # Avro's short names mean nothing here.
    return _logical.READERS.get(name) if "." in (name or "") else None


def _each_item(read: Reader | None) -> Reader | None:
    if read is None:
        return None
    return lambda items: list(map(read, items)) if type(items) is list else items


def _each_field(readers: Mapping[str, Reader | None]) -> Reader | None:
    needed = [(name, read) for name, read in readers.items() if read]

    def read_fields(record: Any) -> Any:
        for name, read in needed if type(record) is dict else ():
            if name in record:
                record[name] = read(record[name])
        return record

    return read_fields if needed else None
