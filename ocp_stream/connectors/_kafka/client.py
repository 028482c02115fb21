"""The little that we need of a Kafka client. Each client's module has these three classes."""

from collections.abc import Sequence, Set
from typing import NamedTuple, Protocol


class ClientError(Exception):
    """Any failure of a client, with its cause as the message."""


class UnknownTopic(ClientError):
    def __init__(self) -> None:
        super().__init__("there is no such topic, or this user may not see it")


class OffsetGone(ClientError):
    """A position is no longer on the broker."""


class Messages(NamedTuple):
    keys: list[bytes | None]
    values: list[bytes | None]
    partitions: list[int]
    offsets: list[int]
    #: Offsets that were reached beyond the last message, past transaction markers and the like.
    reached: dict[int, int]


class Inspector(Protocol):
    def extent(self) -> dict[int, tuple[int, int]]:
        """The first offset of each partition, and the one after its last committed record."""

    def commit(self, offsets: dict[int, int]) -> None: ...

    def close(self) -> None: ...


class Consumer(Protocol):
    def add(self, offsets: dict[int, int]) -> None:
        """Start reading more partitions."""

    def poll(self, timeout: float, most: int) -> Messages:
        """Return as soon as there is any message."""

    def pause(self, partitions: Set[int], paused: bool) -> None: ...

    def close(self) -> None: ...


class Producer(Protocol):
    def send(self, keys: Sequence[str], values: Sequence[bytes]) -> None: ...

    def flush(self) -> None:
        """Return once the brokers have every message that was sent, or raise."""

    def close(self) -> None: ...
