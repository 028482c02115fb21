"""The processes of a cluster, each linked to process 0 beside Bytewax's own connections.

Through the links they agree on a run before it starts, and learn at once, and why, that one has
failed. The links are made on the address of process 0 before Bytewax takes it, and stay open.
"""

import contextlib
import functools
import logging
import os
import socket
import threading
import time
from collections.abc import Callable, Iterator
from typing import Any, NoReturn

from ocp_stream import __version__
from ocp_stream._errors import StreamError
from ocp_stream._service.link import LOST, Handlers, Link, Remote

_log = logging.getLogger("ocp_stream")
JOIN_SECONDS = 120
_GREETING = f"ocp-stream {__version__}".encode().ljust(32)


class Cluster:
    """A process by itself, and what the two sides of a link have in common."""

    def __init__(self, addresses: list[str] | None = None, process: int = 0) -> None:
        self.addresses, self.process, self.size = addresses, process, len(addresses or [None])
        self.stop: Callable[[], None] = lambda: None
        self.is_stopping = False
        self._links: dict[int, Link] = {}
        self._failing = threading.Lock()
        self._has_begun = False

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, StreamError) and self._links:
            if self._has_begun:
                time.sleep(0.2)  # For the cause, if Bytewax has noticed another's failure first.
                self.fail(error)
            self._failing.acquire()
            self._tell_all("failed", self._blamed(error))
        self._close()

    def share(self, value: Any = None) -> Any:
        """Wait for the others, and give them all the value of process 0."""
        return value

    def meet(self) -> None:
        """Process 0 waits here until the others have come this far."""

    def request_stop(self) -> None:
        self.is_stopping = True
        self.stop()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Around the dataflow."""
        self._has_begun = True
        yield

    def fail(self, error: StreamError | str) -> NoReturn:
        """The threads of a broken cluster never end, and would abort Python's own way out."""
        self._failing.acquire()
        self._tell_all("failed", self._blamed(error))
        _log.error("error: %s", error)
        self._close()
        os._exit(1)

    def _blamed(self, error: StreamError | str) -> str:
        """Text comes from another process."""
        return error if isinstance(error, str) else f"process {self.process}: {error}"

    def _tell_all(self, kind: str, content: Any) -> None:
        for link in list(self._links.values()):
            link.send(kind, content)

    def _close(self) -> None:
        for link in list(self._links.values()):
            link.close()

    def _wait(self, is_over: Callable[[], Any], may_stop: bool = True) -> None:
        deadline = time.monotonic() + JOIN_SECONDS
        while not is_over():
            if (self.is_stopping and may_stop) or time.monotonic() > deadline:
                cause = "stopped" if self.is_stopping else f"gave up after {JOIN_SECONDS} s"
                raise StreamError(f"{cause} while waiting for the other processes of the cluster")
            time.sleep(0.02)


class Leader(Cluster):
    """Process 0. `offer` makes the objects that another process may call, by their names."""

    _may_stop_early = True

    def __init__(self, addresses: list[str]) -> None:
        super().__init__(addresses)
        self.offer: Callable[[], dict[str, Any]] = dict
        self._repeats = _Repeats()
        self._problem: str | None = None

    def __enter__(self) -> "Leader":
        assert self.addresses
        try:
            place = _host_and_port(self.addresses[0])
            family, *_, address = socket.getaddrinfo(*place, type=socket.SOCK_STREAM)[0]
            listener = socket.create_server(address, family=family)
        except OSError as error:
            raise StreamError(f"cannot join the cluster: {self.addresses[0]}: {error}") from None
        self._listener = listener
        self._accepting = threading.Thread(target=self._accept, name="cluster", daemon=True)
        self._accepting.start()
        _log.addFilter(self._repeats)
        return self

    def share(self, value: Any = None) -> Any:
        self._wait(self._is_whole, self._may_stop_early)
        self._tell_all("value", value)
        return value

    def meet(self) -> None:
        for link in self._links.values():
            link.inbox.get()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        with super().running():
            yield
        self.meet()

    def _is_whole(self) -> bool:
        if self._problem:
            raise StreamError(self._problem)
        return not self._accepting.is_alive()

    def _accept(self) -> None:
        with self._listener, contextlib.suppress(OSError):
            while len(self._links) < self.size - 1:
                connected, _ = self._listener.accept()
                if process := self._greeted(connected):
                    self._links[process] = self._link(connected, process)
                else:
                    connected.close()

    def _greeted(self, connected: socket.socket) -> int | None:
        """None for anything but a process of this cluster, such as a probe of the port."""
        with contextlib.suppress(OSError):
            connected.settimeout(2)
            greeting = connected.recv(len(_GREETING) + 4, socket.MSG_WAITALL)
            process, size = int.from_bytes(greeting[-4:-2]), int.from_bytes(greeting[-2:])
            if greeting[:-4] == _GREETING and size == self.size and process not in self._links:
                return process
            if greeting.startswith(b"ocp-stream"):
                self._problem = (
                    "the processes of this cluster need the same version and --addresses, and each "
                    "its own --process-id"
                )
        return None

    def _link(self, connected: socket.socket, process: int) -> Link:
        offered = functools.cache(lambda: self.offer())

        def call(request: tuple[str, str, Any]) -> None:
            name, method, arguments = request
            answer: tuple[StreamError | None, Any]
            try:
                answer = None, getattr(offered()[name], method)(*arguments)
            except StreamError as error:
                answer = error, None
            self._links[process].send("value", answer)

        def log(record: tuple[int, str]) -> None:
            _log.log(record[0], "%s", record[1], extra={"sender": process})

        handlers: Handlers = {"call": call, "log": log, "stop": lambda _: self.request_stop()}
        return Link(connected, handlers, self.fail)

    def _close(self) -> None:
        _log.removeFilter(self._repeats)
        with contextlib.suppress(OSError):
            self._listener.shutdown(socket.SHUT_RDWR)
        super()._close()


class _Repeats(logging.Filter):
    """Drops a line that another process has just logged."""

    def __init__(self) -> None:
        self._recent: dict[str, tuple[int, float]] = {}

    def filter(self, record: logging.LogRecord) -> bool:
        now, sender, line = time.monotonic(), getattr(record, "sender", 0), record.getMessage()
        recent = {text: own for text, own in list(self._recent.items()) if own[1] > now - 60}
        is_new = recent.setdefault(line, (sender, now))[0] == sender
        self._recent = recent
        return is_new


class Follower(Cluster):
    """Any other process. One that `is_child` was started by process 0, which already listens."""

    def __init__(self, addresses: list[str], process: int, is_child: bool = False) -> None:
        super().__init__(addresses, process)
        self._is_child = is_child

    def share(self, value: Any = None) -> Any:
        self._wait(self._connect, not self._is_child)
        _log.addFilter(self._forward)
        self.stop = self._ask_to_stop
        if self.is_stopping:
            self.stop()
        return self._links[0].inbox.get()

    def meet(self) -> None:
        self._links[0].send("value")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        # Bytewax waits a whole second if it finds that an earlier process does not listen yet.
        time.sleep(0.03 * self.process)
        with super().running():
            yield
        self._links[0].finish()
        self._links[0].send("finished")

    def remote(self, name: str) -> Any:
        """An object of process 0."""
        return Remote(self._links[0], name)

    def _connect(self) -> bool:
        assert self.addresses
        try:
            connected = socket.create_connection(_host_and_port(self.addresses[0]), timeout=5)
            connected.sendall(_GREETING + self.process.to_bytes(2) + self.size.to_bytes(2))
        except OSError:
            if self._is_child:
                self.fail(LOST)
            return False
        self._links[0] = Link(connected, {}, self.fail)
        return True

    def _ask_to_stop(self) -> None:
        # Not from the signal's handler, which may have interrupted another message.
        threading.Thread(target=self._links[0].send, args=["stop"], daemon=True).start()

    def _forward(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.ERROR:
            self._links[0].send("log", (record.levelno, record.getMessage()))
        return True

    def _close(self) -> None:
        _log.removeFilter(self._forward)
        super()._close()


def _host_and_port(address: str) -> tuple[str, int]:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)
