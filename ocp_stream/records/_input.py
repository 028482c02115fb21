"""What the source asks of its files and of each of its topics."""

from collections.abc import Hashable, Mapping, Set
from typing import Any, Protocol

from ocp_stream.records._batch import Batch

#: The stored positions: {"files": {path: ...}, "sorting": ... or None, "topics": {name: ...}}, and
#: once a topic was read, "topic_identities": {name: ...}. Each input leaves other keys as they are.
Positions = dict[str, Any]


class Input(Protocol):
    """The records of one partition keep their order. All files together count as one partition.

    An input is restored by making it with the stored positions.
    """

    @property
    def ended(self) -> bool: ...

    @property
    def listening(self) -> bool:
        """Whether new records would be read as they come."""

    def poll(self, timeout: float) -> Batch | None: ...

    def by_partition(self, batch: Batch) -> Mapping[Hashable, Batch]: ...

    def behind(self) -> Set[Hashable]:
        """The partitions that are known to have more records."""

    def hold(self, partitions: Set[Hashable]) -> None:
        """Stop reading these partitions, and go on with the others."""

    def snapshot(self, positions: Positions, unread: Mapping[Hashable, Batch]) -> None:
        """Write down where to resume, given the records that were polled but not passed on."""

    def commit(self, positions: Positions) -> None:
        """Those positions are stored, so whoever else cares may be told."""

    def close(self) -> None: ...
