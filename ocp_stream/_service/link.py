"""A connection between two processes of a cluster that trust each other."""

import contextlib
import queue
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

LOST = "another process of the cluster has stopped; restart them all"
STRANGER = (
    "a program outside the cluster connected to it as it started; no record was exchanged, so "
    "start it again"
)
Handlers = dict[str, Callable[[Any], Any]]


class Link:
    """One end of a connection, with a thread that acts on each message, by its kind."""

    def __init__(
        self, connection: Connection, handlers: Handlers, fail: Callable[[str], Any]
    ) -> None:
        self._connection, self._fail = connection, fail
        self._sending, self._is_over = threading.Lock(), False
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._handlers: Handlers = handlers | {"value": self.inbox.put, "failed": fail}
        threading.Thread(target=self._listen, name="cluster", daemon=True).start()

    def send(self, kind: str, content: Any = None) -> None:
        with self._sending, contextlib.suppress(OSError):  # The listener deals with a lost peer.
            self._connection.send((kind, content))

    def finish(self) -> None:
        """From now on, the other end may go."""
        self._is_over = True

    def _listen(self) -> None:
        with contextlib.suppress(EOFError, OSError):
            while True:
                kind, content = self._connection.recv()
                if kind == "finished":
                    self.finish()
                    self.inbox.put(None)
                else:
                    self._handlers[kind](content)
        if not self._is_over:
            self._fail(LOST)


class Remote:
    """Calls the methods of an object at the other end."""

    def __init__(self, link: Link, name: str) -> None:
        self._link, self._name = link, name

    def __getattr__(self, method: str) -> Callable[..., Any]:
        def call(*arguments: Any) -> Any:
            self._link.send("call", (self._name, method, arguments))
            error, result = self._link.inbox.get()
            if error:
                raise error
            return result

        return call
