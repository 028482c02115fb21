"""One JSON object a message."""

import contextlib
import re
from collections.abc import Sequence
from typing import Any, ClassVar

import msgspec

from ocp_stream.records._fields import Layout
from ocp_stream.records._mappings import FAILURES, Decoded, MappingReader, columns_of

_NOT_FINITE = re.compile(rb":\s*-?(NaN|Infinity)\b")
_decode_object = msgspec.json.Decoder(dict).decode


class JsonDeserializer:
    """Tries the usual four fields, then all of them, and only then one record at a time."""

    prefix: ClassVar[bytes] = b""

    def __init__(self, layout: Layout) -> None:
        self._reader = MappingReader(layout)
        self._decode_usual = msgspec.json.Decoder(self._reader.usual).decode
        self._decode_full = msgspec.json.Decoder(self._reader.full).decode

    def __call__(self, values: Sequence[bytes], keys: Sequence[bytes | None]) -> Decoded:
        for decode in (self._decode_usual, self._decode_full):
            with contextlib.suppress(*FAILURES):
                return Decoded(columns_of(list(map(decode, values))), {})
        return self._reader.read_each(values, self._read)

    def fields(self, value: bytes) -> dict[str, Any]:
        try:
            return _decode_object(value)
        except FAILURES:
            return {}

    def _read(self, value: bytes) -> Any:
        try:
            return self._decode_full(value)
        except FAILURES:
            return self._reader.read(_parse(value))


def _parse(value: bytes) -> Any:
    try:
        return msgspec.json.decode(value.decode())
    except UnicodeDecodeError:
        raise ValueError("the record is not valid UTF-8") from None
    except RecursionError:
        raise ValueError("the record is nested too deeply") from None
    except msgspec.MsgspecError as error:
        if found := _NOT_FINITE.search(value):
            raise ValueError(f"values must be finite, not {found[1].decode()}") from None
        raise ValueError(f"the record is not valid JSON: {error}") from None
