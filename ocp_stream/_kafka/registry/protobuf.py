"""The bodies of Protobuf messages, read by descriptors that are built from their schema.

A body has no length of its own, so one that is cut between two fields passes as whole.
"""

import base64
import contextlib
import importlib
import operator
import subprocess
import sys
import tempfile
import zoneinfo
from collections.abc import Callable
from datetime import datetime, time, timedelta, timezone, tzinfo
from pathlib import Path
from typing import Any

from google.protobuf import descriptor_pb2, descriptor_pool, json_format, message_factory
from google.protobuf.descriptor import Descriptor, FieldDescriptor
from google.protobuf.message import DecodeError

from ocp_stream._errors import StreamError
from ocp_stream._kafka.registry.client import Schema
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
    return _Messages(files[_MAIN], pool, is_text=_serialized(schema.text) is None)


class _Messages:
    """A body begins with the place of its message's type in the schema's file."""

    def __init__(self, file: Any, pool: Any, is_text: bool) -> None:
        self._file, self._pool, self._is_text = file, pool, is_text
        self._types: dict[tuple[int, ...], tuple[Any, Convert]] = {}
        self._converters: dict[str, Convert] = {}
        self._plain: dict[tuple[tuple[int, ...], str], bool] = {}

    def __call__(self, body: bytes) -> Any:
        place, start = _place_in(body)
        if place not in self._types:
            descriptor = self._descriptor_at(place)
            kind: Any = message_factory.GetMessageClass(descriptor)
            self._types[place] = kind.FromString, self._converter(descriptor)
        parse, convert = self._types[place]
        try:
            return convert(parse(body[start:]))
        except (DecodeError, json_format.Error):
            raise ValueError("it is cut off, damaged or nested too deeply") from None

    def cannot_be_absent(self, body: bytes, path: str) -> bool:
        place = _place_in(body)[0]
        if (place, path) not in self._plain:
            self._plain[place, path] = _is_plain(self._descriptor_at(place), path)
        return self._plain[place, path]

    def _descriptor_at(self, place: tuple[int, ...]) -> Descriptor:
        """A descriptor has a type for the entries of each map, and a text has none.

        A registry may turn one into the other, which shows where an index then means nothing.
        """
        name = self._name_at(place, not self._is_text) or self._name_at(place, self._is_text)
        if not name:
            raise ValueError(f"the schema has no message at the index {list(place)}")
        return self._pool.FindMessageTypeByName(name)

    def _name_at(self, place: tuple[int, ...], counting_maps: bool) -> str | None:
        names, types = [self._file.package], self._file.message_type
        for index in place:
            types = [own for own in types if counting_maps or not own.options.map_entry]
            if not 0 <= index < len(types) or types[index].options.map_entry:
                return None
            names.append(types[index].name)
            types = types[index].nested_type
        return ".".join(filter(None, names))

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


def _is_plain(message: Any, path: str) -> bool:
    """Whether a path leads to a single field that is not told from 0 when it is absent."""
    field = None
    for name in (step for step in path.split(".") if not step.lstrip("-").isdecimal()):
        if message and message.GetOptions().map_entry:
            name = "value"
        if not (field := message and message.fields_by_name.get(name)):
            return False
        message = field.message_type
    is_in_map = field and field.containing_type.GetOptions().map_entry
    return bool(field and not (field.has_presence or field.is_repeated or is_in_map))


def _date_time(own: Any) -> str:
    """It has an offset, the name of a zone, or neither."""
    try:
        zone: tzinfo | None = None
        if own.HasField("utc_offset"):
            zone = timezone(timedelta(seconds=own.utc_offset.seconds))
        elif own.HasField("time_zone"):
            zone = zoneinfo.ZoneInfo(own.time_zone.id)
        day = datetime(own.year, own.month, own.day, tzinfo=zone)
        clock = timedelta(0, own.seconds, own.nanos // 1000, minutes=own.minutes, hours=own.hours)
        return (day + clock).isoformat().replace("+00:00", "Z")
    except (ValueError, OverflowError, OSError, zoneinfo.ZoneInfoNotFoundError):
        return _as_fields(own)  # So that only a record that uses it is rejected.


def _time_of_day(own: Any) -> str:
    with contextlib.suppress(ValueError):
        return time(own.hours, own.minutes, own.seconds, own.nanos // 1000).isoformat()
    return _as_fields(own)


def _as_fields(message: Any) -> Any:
    return json_format.MessageToDict(message, preserving_proto_field_name=True)


def _place_in(body: bytes) -> tuple[tuple[int, ...], int]:
    """A count and so many indexes, as zigzag varints; and where they end."""
    if body[:1] == b"\0":
        return (0,), 1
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
    "google.type.DateTime": _date_time,
    "google.type.TimeOfDay": _time_of_day,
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
    file = _serialized(text) or _compiled(text, known)
    file.name = name
    return file


def _serialized(text: str) -> Any:
    with contextlib.suppress(ValueError, DecodeError):
        return descriptor_pb2.FileDescriptorProto.FromString(base64.b64decode(text, validate=True))
    return None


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
