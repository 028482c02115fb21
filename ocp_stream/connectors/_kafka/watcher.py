"""Keeps an eye on a topic from a thread of its own, so that reading never waits for that."""

import logging
import queue
import threading
import time

from ocp_stream.connectors._kafka.client import ClientError, Inspector
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_log = logging.getLogger("ocp_stream")
_EVERY_SECONDS = 2.0


class Watcher:
    """Learns a topic's partitions and offsets, and commits ours to the consumer group."""

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._address, self._options = address, options
        #: The first and end offset of each partition: a new dict after each look.
        self.extent: dict[int, tuple[int, int]] = {}
        self.seen_at = time.monotonic()
        self.cause: object = "no answer from the broker"
        self._to_commit: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        self._warned = False
        self._closing = threading.Event()
        self._first_look: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._watch, name="kafka-watcher", daemon=True)
        self._thread.start()
        try:
            found = self._first_look.get(timeout=2 * CONNECT_SECONDS)
        except queue.Empty:
            found = False
        if not found:
            self._closing.set()
            raise options._failure(f"cannot read {address}", self.cause)

    @property
    def unseen_for(self) -> float:
        return max(0.0, time.monotonic() - self.seen_at - _EVERY_SECONDS)

    def commit(self, offsets: dict[int, int]) -> None:
        self._to_commit = offsets

    def close(self) -> None:
        """Make the last commit, without waiting long for a broker that is not there."""
        self._closing.set()
        self._thread.join(CONNECT_SECONDS if self.unseen_for < _EVERY_SECONDS else 0)

    def _watch(self) -> None:
        try:
            inspector: Inspector = self._options._module.Inspector(self._address, self._options)
        except ClientError as error:
            self.cause = error
            self._first_look.put(False)
            return
        found = self._look(inspector)
        self._first_look.put(found)
        while found and not self._closing.wait(_EVERY_SECONDS):
            if self._look(inspector):
                self._commit(inspector)
        self._commit(inspector)
        inspector.close()

    def _look(self, inspector: Inspector) -> bool:
        try:
            extent = inspector.extent()
        except ClientError as error:
            self.cause = error
            return False
        self.extent = {p: span for p, span in extent.items() if p in self._address.partitions}
        self.seen_at = time.monotonic()
        return True

    def _commit(self, inspector: Inspector) -> None:
        offsets = self._to_commit
        if offsets == self._committed:
            return
        try:
            inspector.commit(offsets)
            self._committed = offsets
        except ClientError as error:
            if not self._warned:
                self._warned = True
                what = f"cannot commit to group {self._options.group}, so lag tools will be wrong"
                _log.warning("%s: %s", what, self._options._scrubbed(error))
