"""What the source asks of its files and of each of its topics."""

from collections.abc import Hashable, Mapping, Set
from typing import Any, Protocol

from ocp_stream.records._batch import Batch

#: The stored positions: {"files": {path: ...}, "sorting": ... or None, "topics": {name: ...}}.
Positions = dict[str, Any]


class Input(Protocol):
    """A lane is a part of an input whose records keep their order: a partition, or all files."""

    @property
    def ended(self) -> bool: ...

    @property
    def listening(self) -> bool:
        """Whether new records would be read as they come."""

    def poll(self, timeout: float) -> Batch | None: ...

    def lanes(self, batch: Batch) -> Mapping[Hashable, Batch]: ...

    def behind(self) -> Set[Hashable]:
        """The lanes that are known to have more records."""

    def hold(self, lanes: Set[Hashable]) -> None:
        """Stop reading these lanes, and go on with the others."""

    def note_position(self, positions: Positions, unread: Mapping[Hashable, Batch]) -> None:
        """Write down where to resume, given the records that were polled but not passed on."""

    def close(self) -> None: ...
