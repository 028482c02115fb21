"""What a message format has to provide."""

from collections.abc import Sequence
from typing import Any, ClassVar, Protocol

from ocp_stream.records._fields import Layout
from ocp_stream.records._mappings import Decoded


class Deserializer(Protocol):
    """The `Decoder` sees to tombstones, the limit on size, and every check of the values."""

    #: The bytes that each message of this format begins with.
    prefix: ClassVar[bytes]

    def __init__(self, layout: Layout) -> None: ...

    def __call__(self, values: Sequence[bytes], keys: Sequence[bytes | None]) -> Decoded:
        """A bad message becomes a row with a fault. Raising here would stop the run."""

    def fields(self, value: bytes) -> dict[str, Any]:
        """The fields of one message by name, for choosing columns; none if it cannot be read."""
