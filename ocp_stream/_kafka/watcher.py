"""Keeps an eye on a topic from a thread of its own, so that reading never waits for that."""

import contextlib
import functools
import logging
import queue
import threading
import time
from collections.abc import Callable
from typing import NamedTuple, TypeVar

from ocp_stream._errors import StreamError
from ocp_stream._kafka.client import (
    ClientError,
    Identity,
    Inspector,
    Refused,
    UnknownTopic,
    Unreachable,
)
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_log = logging.getLogger("ocp_stream")
_EVERY_SECONDS = 2.0
_RETRY_SECONDS = 0.5
# Less than it takes to delete a topic, make it again and fill it.
_TRUSTED_SECONDS = 0.1
T = TypeVar("T")


class NoSuchTopic(StreamError):
    pass


def patiently(ask: Callable[[], T], seconds: float, subject: object) -> T:
    """Ask until an outage is over. Brokers that never answered are taken for a wrong address."""
    deadline, has_waited = time.monotonic() + seconds, False
    while True:
        try:
            return ask()
        except ClientError as error:
            is_final = isinstance(error, Refused | UnknownTopic) or time.monotonic() > deadline
            if is_final or (isinstance(error, Unreachable) and not has_waited):
                raise
        if not has_waited:
            _log.warning("%s cannot be reached; waiting for it", subject)
        has_waited = True
        time.sleep(_RETRY_SECONDS)


class Look(NamedTuple):
    identity: Identity
    #: The first and end offset of each partition that the address asks for.
    extent: dict[int, tuple[int, int]]
    #: By the monotonic clock.
    taken_at: float

    @property
    def ends(self) -> dict[int, int]:
        return {partition: end for partition, (_, end) in self.extent.items()}


class Watcher:
    """Learns which topic goes by a name, and its partitions and offsets."""

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self._address, self._timeout = address, options.timeout
        self._connect = functools.partial(options._module.Inspector, address, options)
        self.look = Look(Identity(None, None, 0), {}, time.monotonic())
        self.cause: object = "no answer from the broker"
        self._trusted_until = 0.0
        self._closing = threading.Event()
        self._first_look: queue.SimpleQueue[bool] = queue.SimpleQueue()
        self._thread = threading.Thread(target=self._watch, name="kafka-watcher", daemon=True)
        self._thread.start()
        try:
            found = self._first_look.get(timeout=options.timeout + 2 * CONNECT_SECONDS)
        except queue.Empty:
            found = False
        if not found:
            self._closing.set()
            failure = options._failure(f"cannot read {address}", self.cause)
            raise NoSuchTopic(str(failure)) if isinstance(self.cause, UnknownTopic) else failure

    @property
    def unseen_for(self) -> float:
        return max(0.0, time.monotonic() - self.look.taken_at - _EVERY_SECONDS)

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
        with contextlib.ExitStack() as stack:
            try:
                self._inspector: Inspector = self._connect()
                stack.callback(self._inspector.close)
                patiently(self._look, self._timeout, self._address)
            except ClientError as error:
                self.cause = error
                self._first_look.put(False)
                return
            self._first_look.put(True)
            pause = _EVERY_SECONDS
            while not self._closing.wait(pause):
                try:
                    self._look()
                    pause = _EVERY_SECONDS
                except ClientError as error:
                    self.cause, pause = error, _RETRY_SECONDS

    def _look(self) -> None:
        inspector = self._inspector
        extent, identity = inspector.extent(), inspector.identity()
        if self.look.extent and identity != self.look.identity:
            extent = inspector.extent()  # The first may be from before the change.
        asked_for = {p: span for p, span in extent.items() if p in self._address.partitions}
        self.look = Look(identity, asked_for, time.monotonic())
