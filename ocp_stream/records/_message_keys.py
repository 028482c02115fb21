"""The series that a Kafka message's key names, and the bytes that its outputs are keyed with."""

import contextlib
import functools
import re
from collections.abc import Sequence
from typing import Any

import msgspec

from ocp_stream.records._limits import MAX_RECORD_BYTES
from ocp_stream.records._paths import first_present
from ocp_stream.records.formats._interface import NO_RECORD, Format, is_framed
from ocp_stream.records.formats._json import Json, envelope_in

_PLAIN = bytes(set(range(0x20, 0x7F)) - set(b'"{'))
_ONE_FIELD = re.compile(r'\{\s*"[^"]*"\s*:\s*("?)([^"]*?)\1\s*\}')
_CONTROL = re.compile(rb"[\x00-\x08\x0e-\x1f\x7f]")
# Kafka Streams ends a windowed key with its start in milliseconds; a session has its end too.
_WINDOW_BYTES, _WINDOW_STARTS = 8, range(10**12, 4 * 10**12)
_NUMBER_BYTES = (4, 8)  # Java's IntegerSerializer and LongSerializer.
_REMEMBERED = 1 << 16


class MessageKey(str):
    """A series' name that is not simply the text of its message key."""

    #: What the series' outputs are keyed with.
    raw: bytes
    #: How the name was arrived at, if the user should know.
    remark = ""
    #: Why the key cannot be read, if so.
    fault = ""
    #: The subject under which the schema of a framed key was found.
    subject = ""


def message_key(name: str, raw: bytes, **more: str) -> MessageKey:
    key = MessageKey(name)
    vars(key).update(raw=raw, **more)
    return key


def has_message_keys(keys: Sequence[str]) -> bool:
    return MessageKey in set(map(type, keys))


def series_keys(
    parts: Sequence[list[Any]], message_keys: Sequence[str], faults: dict[int, str]
) -> list[str]:
    """The parts that each record has, joined, or else the key of its message."""
    keys = parts[0]
    if parts[1:] and all(map(all, parts)):
        keys = list(map("/".join, zip(*parts, strict=True)))
    elif parts[1:]:
        keys = ["/".join(filter(None, own)) or None for own in zip(*parts, strict=True)]
    if not has_message_keys(message_keys):
        return first_present([keys, message_keys or [""] * len(keys)]) if None in keys else keys
    # A message key that says the same as the record brings along its bytes.
    keys = [b if a is None or a == b != "" else a for a, b in zip(keys, message_keys, strict=True)]
    for row, key in enumerate(keys if "" in keys else ()):
        if fault := getattr(key, "fault", ""):
            faults.setdefault(row, fault)
    return keys


def without_id(key: str, name: str) -> str | None:
    """For a key that is just an id, bare or in an object: the model's name after it, if any."""
    if name not in key:
        return None
    if field := _ONE_FIELD.match(key):
        key = field[2] + key[field.end() :]
    return key[len(name) + 1 :] if f"{key}/".startswith(f"{name}/") else None


class KeyNames:
    """Names the series of message keys. `framed` decodes those that begin with a schema's id."""

    def __init__(self, framed: Format | None = None, as_written: bool = False) -> None:
        self._framed, self._as_written, self._json = framed, as_written, Json()
        self._subject = getattr(framed, "subject", "")
        self._remembered = functools.lru_cache(_REMEMBERED)(self._name)

    def __call__(self, keys: Sequence[Any]) -> list[str]:
        """An absent key is ""."""
        with contextlib.suppress(TypeError):
            joined = b"\n".join(keys)
            if len(joined.translate(None, _PLAIN)) == len(keys) - 1:
                return joined.decode().split("\n")
        return list(map(self._name_or_fault, keys))

    def _name_or_fault(self, raw: bytes | None) -> str:
        if not raw:
            return ""
        try:
            if len(raw) > MAX_RECORD_BYTES:
                raise ValueError(f"it is longer than {MAX_RECORD_BYTES:,} bytes")
            return self._remembered(raw) if len(raw) < 1024 else self._name(raw)
        except (ValueError, RecursionError) as error:
            return message_key("", raw, fault=f"the message's key cannot be read: {error}")

    def _name(self, raw: bytes) -> str:
        if self._framed and is_framed(raw):
            try:
                return message_key(_joined(self._framed.parse(raw)), raw, subject=self._subject)
            except ValueError:
                if len(raw) not in _NUMBER_BYTES and not _without_window(raw):
                    raise
        text = raw.decode(errors="backslashreplace")
        if self._as_written:
            return text if text.encode() == raw else message_key(text, raw)
        if _is_text(raw):
            name = self._unwrapped(raw) if text[0] in '"{' else None
            return text if name is None else message_key(name, raw)
        if inner := _without_window(raw):
            name = self._name(inner)
            remark = (
                getattr(name, "remark", "") or "ends in the time of a window, which is left out"
            )
            subject = getattr(name, "subject", "")
            return message_key(name, getattr(name, "raw", inner), remark=remark, subject=subject)
        if len(raw) in _NUMBER_BYTES:
            text = str(int.from_bytes(raw, signed=True))
            remark = f"is not text, and is read as a number of {len(raw)} bytes"
        else:
            remark = "is not text, so its bytes are the series' name"
        if is_framed(raw) and not self._framed:
            remark += ". If it begins with a schema's id, pass --schema-registry URL"
        return message_key(text, raw, remark=remark)

    def _unwrapped(self, raw: bytes) -> str | None:
        """Of a JSON string or a Connect envelope. Any other object is named by its own text."""
        with contextlib.suppress(ValueError, RecursionError):
            if raw.startswith(b'"'):
                return msgspec.json.decode(raw, type=str)
            if b'"payload"' in raw and envelope_in(raw):
                payload = self._json.parse(raw)
                if type(payload) is dict:
                    return msgspec.json.encode(payload).decode()
                return _joined(payload)
        return None


def _is_text(raw: bytes) -> bool:
    return raw.decode(errors="replace").encode() == raw and not _CONTROL.search(raw)


def _without_window(raw: bytes) -> bytes | None:
    inner, start = raw[:-_WINDOW_BYTES], int.from_bytes(raw[-_WINDOW_BYTES:])
    if not inner or start not in _WINDOW_STARTS:
        return None
    # Eight bytes in front are a number, even if they could be a time too.
    is_session = int.from_bytes(inner[-_WINDOW_BYTES:]) in _WINDOW_STARTS and inner[:-_WINDOW_BYTES]
    return is_session or inner


def _joined(key: Any) -> str:
    """The fields of a record are joined as those of a repeated --key-col are."""
    if type(key) is dict:
        return "/".join(filter(None, map(_joined, key.values())))
    if type(key) is list:
        return "/".join(map(_joined, key))
    return "" if key is None or key is NO_RECORD else key.hex() if type(key) is bytes else str(key)
