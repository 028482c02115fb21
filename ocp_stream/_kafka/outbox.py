"""Output that waits in the state folder, and is published only once its snapshot is stored.

A replay after a crash may differ from the first attempt, so nothing that a crash could take back
may have been seen. Output is cut into chunks, and each is one transaction, with its marker.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, NamedTuple

from ocp_stream._kafka.client import Outgoing
from ocp_stream._kafka.markers import Marker
from ocp_stream.engine._encoding import decode_snapshot, encode_snapshot
from ocp_stream.engine._segment_files import Files

_CHUNK_RECORDS, _CHUNK_BYTES = 40_000, 8 << 20
Publish = Callable[[Marker, list[Outgoing]], None]


class History(NamedTuple):
    """What one process's snapshot knows: the chunks after its marker may be published or not."""

    marker: Marker = Marker()
    pending: tuple[str, ...] = ()

    @property
    def markers(self) -> list[Marker]:
        """Those that the broker can have."""
        numbered = enumerate(self.pending, self.marker.number + 1)
        return [self.marker, *(Marker(*chunk) for chunk in numbered)]

    def after(self, marker: Marker) -> "History":
        return History(marker, self.pending[self.markers.index(marker) :])

    def stored(self, process: int) -> dict[str, Any]:
        return {"process": process, **self.marker._asdict(), "pending": self.pending}


class Published(NamedTuple):
    #: The topic of the markers.
    topic: str
    histories: Mapping[int, History]

    @classmethod
    def load(cls, stored: dict[str, Any]) -> "Published":
        return cls(stored["topic"], {}).with_newer(stored["histories"])

    def with_newer(self, histories: Iterable[dict[str, Any]]) -> "Published":
        """This, with the stored histories of some processes in place of their earlier ones."""
        newer = {
            own["process"]: History(Marker(own["number"], own["chunk"]), tuple(own["pending"]))
            for own in histories
        }
        return Published(self.topic, {**self.histories, **newer})

    @property
    def pending(self) -> list[str]:
        return [chunk for history in self.histories.values() for chunk in history.pending]

    def completed(self) -> "Published":
        histories = {process: History(own.markers[-1]) for process, own in self.histories.items()}
        return Published(self.topic, histories)

    def stored(self) -> dict[str, Any]:
        histories = [history.stored(process) for process, history in self.histories.items()]
        return {"topic": self.topic, "histories": histories}


class Outbox:
    """That of one process. It holds at most one chunk in memory."""

    def __init__(self, files: Files, history: History) -> None:
        self._files, self.history = files, history
        self._filling: list[Outgoing] = []
        self._records = self._bytes = 0
        self._written: list[str] = []

    def add(self, messages: Outgoing) -> None:
        self._filling.append(messages)
        self._records += len(messages.values)
        self._bytes += sum(map(len, messages.values))
        if self._records >= _CHUNK_RECORDS or self._bytes >= _CHUNK_BYTES:
            self._write()

    def seal(self) -> History:
        """For a snapshot."""
        self._write()
        marker, pending = self.history
        self.history, self._written = History(marker, (*pending, *self._written)), []
        return self.history

    def publish(self, publish: Publish) -> None:
        """What was sealed, whose snapshot must have been stored."""
        for marker in self.history.markers[1:]:
            chunk = decode_snapshot(self._files.get(marker.chunk), self._files.holder)
            publish(marker, [Outgoing(*messages) for messages in chunk])
            self.history = self.history.after(marker)
            self._files.discard(marker.chunk)

    def _write(self) -> None:
        if self._filling:
            self._written.append(self._files.put("output", encode_snapshot(self._filling)))
            self._filling, self._records, self._bytes = [], 0, 0
