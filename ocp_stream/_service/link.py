"""A connection between two processes of a cluster."""

import contextlib
import os
import queue
import socket
import threading
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

LOST = "another process of the cluster has stopped; restart them all"
Handlers = dict[str, Callable[[Any], Any]]
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}


class Link:
    """One end of a connection, with a thread that acts on each message, by its kind."""

    def __init__(
        self, connected: socket.socket, handlers: Handlers, fail: Callable[[str], Any]
    ) -> None:
        connected.settimeout(None)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # A machine may vanish.
        for option in _KEEPALIVE.keys() & vars(socket).keys():
            connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), _KEEPALIVE[option])
        self._socket, self._connection = connected, Connection(os.dup(connected.fileno()))
        self._fail, self._sending, self._is_over = fail, threading.Lock(), False
        self.inbox: queue.SimpleQueue[Any] = queue.SimpleQueue()
        self._handlers: Handlers = handlers | {"value": self.inbox.put, "failed": fail}
        threading.Thread(target=self._listen, name="cluster", daemon=True).start()

    def send(self, kind: str, content: Any = None) -> None:
        with self._sending, contextlib.suppress(OSError):  # The listener deals with a lost peer.
            self._connection.send((kind, content))

    def finish(self) -> None:
        """From now on, the other end may go."""
        self._is_over = True

    def close(self) -> None:
        self._is_over = True
        with contextlib.suppress(OSError):
            self._socket.shutdown(socket.SHUT_RDWR)
        self._socket.close()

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
