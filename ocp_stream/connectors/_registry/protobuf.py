"""The bodies of Protobuf messages, read by descriptors that are built from their schema."""

import base64
import contextlib
import importlib
import operator
import subprocess
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import DecodeError

from ocp_stream._errors import StreamError
from ocp_stream.connectors._registry.client import Schema
from ocp_stream.records.formats import _logical

Convert = Callable[[Any], Any]
_MAIN = "ocp-stream-message.proto"
# Serializers do not register these, but take them as known.
_BUILT_IN = {
    "google.protobuf": "any api descriptor duration empty field_mask source_context struct "
    "timestamp type wrappers",
    "google.type": "calendar_period color date datetime dayofweek decimal expr fraction interval "
    "latlng money month phone_number postal_address quaternion timeofday",
    "confluent_kafka.schema_registry.confluent": "meta type.decimal types.decimal type.variant",
}
_DEEPEST_INDEX = 100


def reader_for(schema: Schema) -> Callable[[bytes], Any]:
    files, pool = _built_in(), descriptor_pool.DescriptorPool()
    for name, text in (*schema.references.items(), (_MAIN, schema.text)):
        if name not in files:
            files[name] = _descriptor_of(name, text, files)
    try:
        for file in files.values():
            pool.Add(file)
    except TypeError as error:
        raise ValueError(str(error)) from None
    return _Messages(files[_MAIN], pool)


class _Messages:
    """A body begins with the place of its message's type in the schema's file."""

    def __init__(self, file: Any, pool: Any) -> None:
        self._file, self._pool = file, pool
        self._types: dict[tuple[int, ...], tuple[Any, Convert]] = {}
        self._converters: dict[str, Convert] = {}

    def __call__(self, body: bytes) -> Any:
        place, start = ((0,), 1) if body[:1] == b"\0" else _place_in(body)
        if place not in self._types:
            descriptor = self._descriptor_at(place)
            kind: Any = message_factory.GetMessageClass(descriptor)
            self._types[place] = kind.FromString, self._converter(descriptor)
        parse, convert = self._types[place]
        try:
            return convert(parse(body[start:]))
        except (DecodeError, json_format.Error):
            raise ValueError("it is cut off, damaged or nested too deeply") from None

    def _descriptor_at(self, place: tuple[int, ...]) -> Descriptor:
        names, types = [self._file.package], self._file.message_type
        for index in place:
            if not 0 <= index < len(types):
                raise ValueError(f"the schema has no message at the index {list(place)}")
            names.append(types[index].name)
            types = types[index].nested_type
        return self._pool.FindMessageTypeByName(".".join(filter(None, names)))

    def _converter(self, descriptor: Any) -> Convert:
        """From a message to a dict. A number without `optional` that is absent is 0."""
        name = descriptor.full_name
        if known := _KNOWN_TYPES.get(name) or self._converters.get(name):
            return known
        fields: list[tuple[str, bool, Convert | None]] = []

        def convert(message: Any) -> dict[str, Any]:
            record: dict[str, Any] = {}
            for field, may_be_absent, own in fields:
                if may_be_absent and not message.HasField(field):
                    record[field] = None
                else:
                    record[field] = own(getattr(message, field)) if own else getattr(message, field)
            return record

        self._converters[name] = convert  # Before its fields, one of which may be of this type.
        fields += [(own.name, own.has_presence, self._of_field(own)) for own in descriptor.fields]
        return convert

    def _of_field(self, field: Any) -> Convert | None:
        if field.message_type and field.message_type.GetOptions().map_entry:
            each = self._of_value(field.message_type.fields_by_name["value"]) or _as_it_is
            return lambda entries: {str(name): each(own) for name, own in entries.items()}
        own = self._of_value(field)
        if field.is_repeated:
            # An empty list is all that a message with no list looks like.
            return lambda values: list(map(own, values) if own else values) or None
        if field.type == FieldDescriptor.TYPE_STRING and not field.has_presence:
            return lambda text: text or None
        return own

    def _of_value(self, field: Any) -> Convert | None:
        if field.enum_type:
            names = {value.number: value.name for value in field.enum_type.values}
            return lambda number: names.get(number, number)
        return self._converter(field.message_type) if field.message_type else None


def _as_it_is(value: Any) -> Any:
    return value


def _place_in(body: bytes) -> tuple[tuple[int, ...], int]:
    """A count and so many indexes, as zigzag varints; and where they end."""
    numbers: list[int] = []
    number = shift = 0
    for end, byte in enumerate(body[: 2 * _DEEPEST_INDEX], 1):
        number, shift = number | (byte & 0x7F) << shift, shift + 7
        if byte < 0x80:
            numbers.append(number >> 1 ^ -(number & 1))
            number = shift = 0
            if len(numbers) > numbers[0] > 0:
                return tuple(numbers[1:]), end
    raise ValueError("it is cut off or damaged")


_WRAPPERS = ("Double", "Float", "Int64", "UInt64", "Int32", "UInt32", "Bool", "String", "Bytes")
_KNOWN_TYPES: dict[str, Convert] = {
    **{f"google.protobuf.{name}Value": operator.attrgetter("value") for name in _WRAPPERS},
    **{f"google.protobuf.{n}": json_format.MessageToDict for n in ("Struct", "Value", "ListValue")},
    "google.protobuf.Timestamp": lambda own: _logical.moment(
        own.seconds * 10**9 + own.nanos, 10**9
    ),
    "google.type.Date": lambda own: f"{own.year:04}-{own.month:02}-{own.day:02}",
    "google.type.Decimal": operator.attrgetter("value"),
    "confluent.type.Decimal": lambda own: _logical.decimal(own.value or b"\0", own.scale),
}


def _built_in() -> dict[str, Any]:
    """Their descriptors by name, each after those that it imports."""
    files: dict[str, Any] = {}

    def add(file: Any) -> None:
        for imported in file.dependencies:
            add(imported)
        files.setdefault(
            file.name, descriptor_pb2.FileDescriptorProto.FromString(file.serialized_pb)
        )

    for package, names in _BUILT_IN.items():
        for name in names.split():
            with contextlib.suppress(ImportError):
                add(importlib.import_module(f"{package}.{name}_pb2").DESCRIPTOR)
    return files


def _descriptor_of(name: str, text: str, known: dict[str, Any]) -> Any:
    try:
        file = descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    except (ValueError, DecodeError):
        file = _compiled(text, known)
    file.name = name
    return file


def _compiled(text: str, known: dict[str, Any]) -> Any:
    """In a process of its own, since protoc writes to standard error, and can abort."""
    with tempfile.TemporaryDirectory(prefix="ocp-stream-") as folder:
        Path(folder, _MAIN).write_text(text, errors="replace", encoding="utf-8")
        imports = descriptor_pb2.FileDescriptorSet(file=known.values())
        Path(folder, "in").write_bytes(imports.SerializeToString())
        flags = ["-I.", "--descriptor_set_in=in", "--descriptor_set_out=out", _MAIN]
        code = "import sys, grpc_tools.protoc as p; sys.exit(p.main(sys.argv))"
        done = subprocess.run(
            [sys.executable, "-c", code, *flags],
            cwd=folder,
            capture_output=True,
            text=True,
            errors="replace",
        )
        if done.returncode:
            problems = [line for line in done.stderr.splitlines() if line.startswith(_MAIN)]
            if not problems:
                raise StreamError(f"cannot compile a Protobuf schema: {done.stderr[-300:].strip()}")
            raise ValueError(problems[0].replace(f"{_MAIN}:", "line ", 1))
        return descriptor_pb2.FileDescriptorSet.FromString(Path(folder, "out").read_bytes()).file[0]
