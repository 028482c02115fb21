"""What a message format has to provide."""

import dataclasses
from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

#: Confluent's framing is a zero byte and a schema's id, before the body.
FRAME_BYTES = 5


@dataclasses.dataclass(frozen=True, slots=True)
class Unreadable:
    """Stands in the place of a record that could not be parsed."""

    reason: str


NO_RECORD = object()  # What a tombstone is parsed as.
TOO_DEEP = Unreadable("the record is nested too deeply")


class Format(Protocol):
    """Tombstones, the limits, paths and every check of the values are seen to elsewhere."""

    #: The bytes that each message of this format begins with.
    prefix: ClassVar[bytes]

    def parse(self, value: bytes) -> Any:
        """A dict, or a list of them if there are several records. Raises ValueError if it is bad.

        Times become ISO 8601 text, and decimals become numbers.
        """

    def parse_alike(self, values: Sequence[bytes]) -> list[Any] | None:
        """A quicker way for messages that are all good and of one kind; else None."""
        return None

    def describe(self, value: bytes) -> str:
        """What the format of this message is called."""


def is_framed(value: bytes) -> bool:
    """No schema has the id 0, though a small number in eight bytes begins like that."""
    return len(value) >= FRAME_BYTES and value[0] == 0 and schema_id_of(value) > 0


def schema_id_of(value: bytes) -> int:
    return int.from_bytes(value[1:FRAME_BYTES])
