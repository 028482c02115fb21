"""The start of a cluster, for which Bytewax waits without end, and deaf to signals."""

import contextlib
import logging
import os
import select
import signal
import socket
import threading
from collections.abc import Iterator
from typing import Any

from bytewax.outputs import DynamicSink, StatelessSinkPartition

_JOIN_SECONDS = 120
_log = logging.getLogger("ocp_stream")


class ClusterStart(DynamicSink[Any], StatelessSinkPartition[Any]):
    """A sink, because Bytewax builds sinks in every process as soon as the cluster has formed."""

    def __init__(self) -> None:
        self._formed = threading.Event()

    def build(self, step_id: str, worker_index: int, worker_count: int) -> "ClusterStart":
        self._formed.set()
        return self

    def write_batch(self, items: list[Any]) -> None:
        """Being built is all that this sink is for."""

    @contextlib.contextmanager
    def watched(self) -> Iterator[None]:
        """End the process on a signal, or after a while, unless the cluster has formed."""
        signals, wakeup = socket.socketpair()
        wakeup.setblocking(False)
        before = signal.set_wakeup_fd(wakeup.fileno())
        thread = threading.Thread(target=self._watch, args=[signals], daemon=True)
        thread.start()
        try:
            yield
        finally:
            self._formed.set()
            signal.set_wakeup_fd(before)
            wakeup.close()
            thread.join()
            signals.close()

    def _watch(self, signals: socket.socket) -> None:
        signalled = select.select([signals], [], [], _JOIN_SECONDS)[0]
        if not self._formed.is_set():
            cause = "stopped" if signalled else f"gave up after {_JOIN_SECONDS} s"
            _log.error("error: %s while waiting for the other processes of the cluster", cause)
            os._exit(1)
