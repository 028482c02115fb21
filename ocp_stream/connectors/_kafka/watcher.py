"""Keeps an eye on a topic from a thread of its own, so that reading never waits for that."""

import contextlib
import functools
import queue
import threading
import time
from typing import NamedTuple

from ocp_stream.connectors._kafka.client import ClientError, Identity, Inspector
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_EVERY_SECONDS = 2.0
_RETRY_SECONDS = 0.5
# Less than it takes to delete a topic, make it again and fill it.
_TRUSTED_SECONDS = 0.1


class Look(NamedTuple):
    identity: Identity
    #: The first and end offset of each partition that the address asks for.
    extent: dict[int, tuple[int, int]]

    @property
    def ends(self) -> dict[int, int]:
        return {partition: end for partition, (_, end) in self.extent.items()}


class Watcher:
    """Learns which topic goes by a name, and its partitions and offsets."""

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._address = address
        self._connect = functools.partial(options._module.Inspector, address, options)
        self.look = Look(Identity(None, None, 0), {})
        self.seen_at = time.monotonic()
        self.cause: object = "no answer from the broker"
        self._failing = False
        self._trusted_until = 0.0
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

    @property
    def in_touch(self) -> bool:
        return self.unseen_for < _EVERY_SECONDS

    def has_replaced(self, known: Identity) -> bool:
        """Whether another topic has taken the name. A consumer would just go on in that one."""
        if not known.topic or time.monotonic() < self._trusted_until:
            return False
        with contextlib.suppress(ClientError):  # The next look will find out what is wrong.
            if self._inspector.topic_id() not in (known.topic, None):
                return True
        self._trusted_until = time.monotonic() + _TRUSTED_SECONDS
        return False

    def close(self) -> None:
        self._closing.set()
        self._thread.join(CONNECT_SECONDS if self.in_touch else 0)

    def _watch(self) -> None:
        try:
            self._inspector: Inspector = self._connect()
        except ClientError as error:
            self.cause = error
            self._first_look.put(False)
            return
        self._look()
        found = not self._failing
        self._first_look.put(found)
        while found and not self._closing.wait(_RETRY_SECONDS if self._failing else _EVERY_SECONDS):
            self._look()
        self._inspector.close()

    def _look(self) -> None:
        inspector = self._inspector
        try:
            extent, identity = inspector.extent(), inspector.identity()
            if self.look.extent and identity != self.look.identity:
                extent = inspector.extent()  # The first may be from before the change.
        except ClientError as error:
            self.cause, self._failing = error, True
            return
        asked_for = {p: span for p, span in extent.items() if p in self._address.partitions}
        self.look = Look(identity, asked_for)
        self.seen_at, self._failing = time.monotonic(), False
