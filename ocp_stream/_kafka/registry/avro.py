"""The bodies of Avro messages, through fastavro."""

import contextlib
import io
import json
import os
import uuid
from typing import Any

import fastavro
from fastavro import _read_py

from ocp_stream._kafka.registry.client import Schema
from ocp_stream.records.formats import _logical

# fastavro looks readers up by "TYPE-LOGICALTYPE", in a table that the whole process shares. Under a
# name of our own, its other users are not disturbed.
_OURS = "ocp-stream"
_MARK = os.urandom(16)  # So that no message can hold it.
_NAMED = ("record", "error", "enum", "fixed")


def _read_logical(value: Any, schema: Any, _: Any) -> Any:
    if (name := schema[_OURS]) == "decimal":
        return _logical.decimal(value, schema.get("scale", 0))
    if name == "uuid":
        return str(uuid.UUID(bytes=value)) if type(value) is bytes and len(value) == 16 else value
    return _logical.READERS[name](value)


for _type in ("int", "long", "bytes", "fixed", "string", "record"):
    fastavro.read.LOGICAL_READERS[f"{_type}-{_OURS}"] = _read_logical


class Reader:
    def __init__(self, schema: Schema) -> None:
        whole = _Whole(schema.references)
        try:
            expanded = whole.expanded(json.loads(schema.text), "")
            self._one, self._many = map(fastavro.parse_schema, (expanded, _array_of(expanded)))
        except (ValueError, RecursionError):
            raise
        except Exception as error:  # fastavro raises several kinds, with no base of their own.
            raise ValueError(f"it is not valid Avro ({error})") from None
        # The compiled reader would overflow the stack on a message that nests deeply enough.
        self._reader: Any = (_read_py if whole.is_recursive else fastavro).schemaless_reader

    def __call__(self, body: bytes) -> Any:
        return self._read(body, self._one)

    def read_all(self, bodies: list[bytes]) -> list[Any] | None:
        """As one array, which is twice as quick. None if any body does not end at its mark."""
        data = io.BytesIO()
        fastavro.schemaless_writer(data, "long", len(bodies))
        with contextlib.suppress(ValueError, RecursionError):
            items = self._read(data.getvalue() + _MARK.join([*bodies, b"\0"]), self._many)
            if [item["mark"] for item in items] == [_MARK] * len(bodies):
                return [item["body"] for item in items]
        return None

    def _read(self, body: bytes, schema: Any) -> Any:
        stream = io.BytesIO(body)
        try:
            record = self._reader(stream, schema)
        except RecursionError:
            raise
        except Exception:  # Bad bytes make it raise almost anything.
            raise ValueError("it is cut off or damaged") from None
        if left := len(body) - stream.tell():
            raise ValueError(f"{left:,} bytes are left over")
        return record


def _array_of(schema: Any) -> dict[str, Any]:
    mark = {"type": "fixed", "name": "OcpStreamMark", "size": len(_MARK)}
    fields = [{"name": "body", "type": schema}, {"name": "mark", "type": mark}]
    return {"type": "array", "items": {"type": "record", "name": "OcpStreamItem", "fields": fields}}


class _Whole:
    """Makes one schema of a schema and those that it refers to, with our own logical types."""

    def __init__(self, references: dict[str, str]) -> None:
        self._referred: dict[str, tuple[Any, str]] = {}
        for text in references.values():
            self._collect(json.loads(text), "")
        self._open: set[str] = set()
        #: Whether each type that has been defined takes up any bytes.
        self._defined: dict[str, bool] = {}
        self.is_recursive = False

    def expanded(self, schema: Any, space: str) -> Any:
        if isinstance(schema, list):
            return [self.expanded(branch, space) for branch in schema]
        if isinstance(schema, str):
            return self._by_name(schema, space)
        schema = _with_our_logical_type(schema)
        kind = schema["type"]
        if kind in _NAMED:
            return self._define(schema, space)
        if kind == "array":
            items = self.expanded(schema["items"], space)
            if not self._takes_bytes(items):
                raise ValueError("it has an array of empty items, whose length nothing bounds")
            return schema | {"items": items}
        if kind == "map":
            return schema | {"values": self.expanded(schema["values"], space)}
        inner = self.expanded(kind, space)
        return schema if isinstance(kind, str) and inner == kind and _OURS in schema else inner

    def _by_name(self, name: str, space: str) -> Any:
        for full in (f"{space}.{name}", name):
            if full in self._defined:
                self.is_recursive |= full in self._open
                return full
            if full in self._referred:
                return self.expanded(*self._referred[full])
        return name

    def _define(self, schema: dict[str, Any], space: str) -> Any:
        full = _full_name(schema, space)
        if full in self._defined:  # It is in two of the schemas.
            return self._by_name(full, "")
        space, self._defined[full] = full.rpartition(".")[0], schema.get("size") != 0
        schema = schema | {"name": full, "namespace": space}
        if "fields" in schema:
            self._open.add(full)
            # Defaults are for readers with another schema, and real ones are often ill-typed.
            schema["fields"] = fields = [
                {"name": field["name"], "type": self.expanded(field["type"], space)}
                for field in schema["fields"]
            ]
            self._open.remove(full)
            self._defined[full] = any(self._takes_bytes(field["type"]) for field in fields)
        return schema

    def _takes_bytes(self, schema: Any) -> bool:
        if isinstance(schema, dict):
            schema = schema.get("name") if schema["type"] in _NAMED else schema["type"]
        return isinstance(schema, list) or self._defined.get(schema, schema != "null")

    def _collect(self, schema: Any, space: str) -> None:
        if isinstance(schema, dict):
            if schema.get("type") in _NAMED:
                full = _full_name(schema, space)
                self._referred[full], space = (schema, space), full.rpartition(".")[0]
            schema = [schema.get(part) for part in ("type", "fields", "items", "values")]
        for inner in schema if isinstance(schema, list) else ():
            self._collect(inner, space)


def _full_name(schema: dict[str, Any], space: str) -> str:
    name, space = schema["name"], schema.get("namespace", space)
    return name if "." in name or not space else f"{space}.{name}"


def _with_our_logical_type(schema: dict[str, Any]) -> dict[str, Any]:
    """Debezium's types have only the name that Kafka Connect knows them by."""
    names = (schema.get("logicalType"), schema.get("connect.name"))
    known = [name for name in names if name in ("decimal", "uuid") or name in _logical.READERS]
    plain = {name: value for name, value in schema.items() if name not in ("logicalType", _OURS)}
    return plain | {"logicalType": _OURS, _OURS: known[0]} if known else plain
