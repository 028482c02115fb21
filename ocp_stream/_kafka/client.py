"""The little that we need of a Kafka client.

Each client's module has these classes, and the functions `topic_setting`, `replicas`,
`create_topic` and `broker_setting`.
"""

import base64
from collections.abc import Callable, Iterable, Mapping, Sequence, Set
from typing import NamedTuple, Protocol

# Java's default, which any topic in use will take.
_CAUTIOUS_BATCH_BYTES = 16_384
MARK_LENGTH = 43  # Of the metadata that a run commits with its offsets.
_TRANSACTION_SECONDS = 60  # Java's default too.


class ClientError(Exception):
    """Any failure of a client, with its cause as the message."""


class Refused(ClientError):
    """Trying again would not help: a right is missing, a limit is passed or a setting is wrong."""


class Unreachable(ClientError):
    """No broker has answered, so the address or the login may be wrong."""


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
    #: The time of each message in milliseconds, looked up only if it is asked for.
    timestamps: Callable[[], list[int]]


class Outgoing(NamedTuple):
    topic: str
    keys: Sequence[str | bytes]
    values: Sequence[bytes]


class Identity(NamedTuple):
    """What tells a topic from another of its name. An id is None if the broker gives none."""

    cluster: str | None
    topic: str | None
    partitions: int


class Commit(NamedTuple):
    """What a consumer group has of one partition."""

    offset: int
    metadata: str


def spelt_id(raw: bytes) -> str | None:
    """A topic's id, as Kafka's own tools print it."""
    return base64.urlsafe_b64encode(raw).decode().rstrip("=") if any(raw) else None


class Inspector(Protocol):
    def extent(self) -> dict[int, tuple[int, int]]:
        """The first offset of each partition, and the one after its last committed record."""

    def offsets_at(self, partitions: Sequence[int], milliseconds: int) -> dict[int, int]:
        """Of the first message from that time on, in each partition that has one."""

    def identity(self) -> Identity: ...

    def topic_id(self) -> str | None:
        """Takes one request, and may be called from any thread."""

    def close(self) -> None: ...


class Group(Protocol):
    def commits(self, partitions: Sequence[int]) -> dict[int, Commit]:
        """Of those that have one."""

    def commit(self, offsets: dict[int, int], mark: str) -> None: ...

    def close(self) -> None: ...


class Consumer(Protocol):
    def add(self, offsets: dict[int, int]) -> None:
        """Start reading more partitions."""

    def poll(self, timeout: float, most: int) -> Messages:
        """Return as soon as there is any message."""

    def pause(self, partitions: Set[int], paused: bool) -> None: ...

    def close(self) -> None: ...


class Producer(Protocol):
    """Its batches fit the topic's `max.message.bytes`, which limits them and not the messages."""

    def send(self, messages: Outgoing) -> None: ...

    def flush(self) -> None:
        """Return once the brokers have every message that was sent, or raise."""

    def close(self) -> None: ...


class Transactions(Protocol):
    """Making one fences any earlier one with its id, and aborts what that left open."""

    def commit(self, messages: Iterable[Outgoing]) -> None:
        """If this raises, they may still have been committed, and it can only be closed."""

    def close(self) -> None: ...


def transaction_seconds(properties: Mapping[str, str], timeout: float) -> float:
    chosen = properties.get("transaction.timeout.ms", properties.get("transaction_timeout_ms"))
    if chosen is None:
        return min(max(timeout, 1), _TRANSACTION_SECONDS)
    if not chosen.isdecimal() or int(chosen) < 1000:
        raise Refused("transaction.timeout.ms must be a whole number, and at least 1000")
    return int(chosen) / 1000


def batch_bytes(topic_limit: int | None, wanted: int, chosen: str | None) -> int:
    """The size of a producer's batches. `chosen` is the `batch.size` of the properties file."""
    if chosen is not None and not chosen.isdecimal():
        raise Refused("batch.size must be a whole number")
    if topic_limit is None:
        return int(chosen or _CAUTIOUS_BATCH_BYTES)
    # Clients only estimate what framing and compression add.
    return min(int(chosen or wanted), max(1, topic_limit * 7 // 8))
