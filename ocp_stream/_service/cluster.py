"""The processes of a cluster, each linked to process 0 beside Bytewax's own connections.

Through the links they agree on a run before it starts, vouch for Bytewax's connections, stop
together, and learn at once, and why, that one has failed.
"""

import contextlib
import functools
import itertools
import logging
import os
import threading
import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from multiprocessing.connection import Connection
from typing import Any, NoReturn

from ocp_stream._errors import StreamError
from ocp_stream._service.link import STRANGER, Handlers, Link, Remote
from ocp_stream._service.sockets import Connections, are_joined, own_connections

_log = logging.getLogger("ocp_stream")
JOIN_SECONDS = 120
_WAITING = "waiting for the other processes of the cluster"


class Cluster:
    """A process by itself, and what the two sides of a link have in common."""

    def __init__(self, addresses: list[str] | None = None, process: int = 0) -> None:
        self.addresses, self.process, self.size = addresses, process, len(addresses or [None])
        #: Ends the dataflow after one more snapshot.
        self.stop: Callable[[], None] = lambda: None
        self.is_stopping = False
        #: What this process says to a question.
        self.answer: Callable[[Any], Any] = lambda _: None
        #: Whether a stop before the end of the input is a success.
        self.may_stop_early = False
        #: What this process is doing, until it is ready for records.
        self.preparing: str | None = "starting"
        self._links: dict[int, Link] = {}
        self._ending = threading.Lock()
        self._has_begun = self._stops_cleanly = False
        self._earlier_connections: Connections = set()

    def __enter__(self) -> "Cluster":
        return self

    def __exit__(self, kind: Any, error: Any, traceback: Any) -> None:
        if isinstance(error, StreamError) and self._links:
            if self._has_begun:
                time.sleep(0.2)  # For the cause, if Bytewax has noticed another's failure first.
                self.fail(error)
            self._ending.acquire()
            self._tell_all("failed", self._blamed(error))
        self._close()

    def share(self, value: Any = None) -> Any:
        """Wait for the others, and give them all the value of process 0."""
        return value

    def ask(self, process: int, question: Any, seconds: float) -> Any:
        """In any thread of process 0: the `answer` of a process, or None if that takes too long."""
        return self.answer(question)

    def meet(self) -> None:
        """Process 0 waits here until the others have come this far."""

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        """Around the dataflow."""
        self._has_begun = True
        yield

    def vouch(self) -> None:
        """Return only if Bytewax, which unpickles what it is sent, is connected to no stranger."""

    def stop_cleanly_from_now_on(self) -> None:
        """Call this before anything happens that a restart would lose or repeat."""
        if not self._stops_cleanly:
            with self._ending:
                self._stops_cleanly = True

    def request_stop(self) -> None:
        """Stop after a snapshot, or at once if there is nothing to save yet."""
        with self._ending:
            if not self._stops_cleanly:
                self._halt(0 if self.may_stop_early else 1)
        self.is_stopping = True
        self.stop()

    def fail(self, error: StreamError | str) -> NoReturn:
        """The threads of a broken cluster never end, and would abort Python's own way out."""
        self._ending.acquire()
        self._tell_all("failed", self._blamed(error))
        _log.error("error: %s", error)
        self._close()
        os._exit(1)

    def _halt(self, status: int) -> NoReturn:
        """End all processes now. Neither Numba nor a Kafka client can be interrupted."""
        if self.process == 0:
            self._tell_all("halt", status)
        when = f"while {self.preparing}" if self.preparing else "before the first output"
        if status:
            _log.error("error: stopped %s; the output is incomplete", when)
        else:
            _log.warning("stopped %s; the same command goes on from here", when)
        self._close()
        os._exit(status)

    def _connections(self) -> tuple[Connections, Connections]:
        """Those from before the dataflow, and those made since."""
        return self._earlier_connections, own_connections() - self._earlier_connections

    def _blamed(self, error: StreamError | str) -> str:
        """Text comes from another process."""
        return error if isinstance(error, str) else f"process {self.process}: {error}"

    def _tell_all(self, kind: str, content: Any = None) -> None:
        for link in list(self._links.values()):
            link.send(kind, content)

    def _join(self) -> None:
        """Return once this process has all its links."""

    def _close(self) -> None:
        for link in list(self._links.values()):
            link.finish()


class Leader(Cluster):
    """Process 0. `offer` makes the objects that another process may call, by their names."""

    _is_on_one_machine = False

    def __init__(self, addresses: list[str]) -> None:
        super().__init__(addresses)
        self.offer: Callable[[], dict[str, Any]] = dict
        self._repeats = _Repeats()
        self._serials, self._awaited = itertools.count(), dict[int, Future[Any]]()
        # Bytewax would wait for ever for processes that cannot reach each other.
        cause = StreamError("the processes of the cluster cannot all reach each other")
        self._deadline = threading.Timer(JOIN_SECONDS, self.fail, [cause])

    def __enter__(self) -> "Leader":
        _log.addFilter(self._repeats)
        return self

    def share(self, value: Any = None) -> Any:
        self.preparing = _WAITING
        self._join()
        self._tell_all("value", value)
        return value

    def ask(self, process: int, question: Any, seconds: float) -> Any:
        if not process:
            return self.answer(question)
        serial = next(self._serials)
        self._awaited[serial] = awaited = Future[Any]()
        try:
            self._links[process].send("question", (serial, question))
            return awaited.result(seconds)
        except TimeoutError:
            return None
        finally:
            del self._awaited[serial]

    def meet(self) -> None:
        self._gather()

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._earlier_connections = own_connections()
        self.meet()  # No port opens before all are ready to connect.
        self._deadline.start()
        self._tell_all("value")
        with super().running():
            yield
        self.meet()

    def vouch(self) -> None:
        earlier, new = zip(self._connections(), *self._gather(), strict=True)
        self._deadline.cancel()
        # Our own links show whether the two ends of a connection can be matched at all.
        if not (self._is_on_one_machine or all(are_joined(earlier[0], e) for e in earlier[1:])):
            _log.warning(
                "the processes reach each other through a proxy or translated addresses, so "
                "Bytewax's connections cannot be checked; let nothing else reach their ports"
            )
        # Bytewax makes one for each pair and no more, so a stranger's leaves a pair without.
        elif not all(itertools.starmap(are_joined, itertools.combinations(new, 2))):
            self.fail(StreamError(STRANGER))
        self.stop_cleanly_from_now_on()
        self._tell_all("value")

    def _gather(self) -> list[Any]:
        return [link.inbox.get() for link in self._links.values()]

    def _link(self, connection: Connection, process: int) -> None:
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

        def answered(reply: tuple[int, Any]) -> None:
            if awaited := self._awaited.get(reply[0]):
                awaited.set_result(reply[1])

        handlers: Handlers = {"call": call, "log": log, "answer": answered}
        handlers["stop"] = lambda _: self.request_stop()
        self._links[process] = Link(connection, handlers, self.fail)

    def _close(self) -> None:
        _log.removeFilter(self._repeats)
        self._deadline.cancel()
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
    """Any other process."""

    def share(self, value: Any = None) -> Any:
        self.preparing = _WAITING
        self._join()
        _log.addFilter(self._forward)
        return self._links[0].inbox.get()

    def meet(self) -> None:
        self._links[0].send("value")

    @contextlib.contextmanager
    def running(self) -> Iterator[None]:
        self._earlier_connections = own_connections()
        self.meet()
        self._links[0].inbox.get()
        self._await_turn()
        with super().running():
            yield
        self._links[0].finish()
        self._links[0].send("finished")

    def vouch(self) -> None:
        self._links[0].send("value", self._connections())
        self._links[0].inbox.get()

    def request_stop(self) -> None:
        if self._links:
            self._links[0].send("stop")
        else:
            super().request_stop()

    def remote(self, name: str) -> Any:
        """An object of process 0."""
        return Remote(self._links[0], name)

    def _await_turn(self) -> None:
        """Bytewax waits a whole second if it finds that an earlier process does not listen yet."""

    def _link(self, connection: Connection) -> None:
        def reply(serial: int, question: Any) -> None:
            self._links[0].send("answer", (serial, self.answer(question)))

        # Not in the link's thread: an answer may wait for a snapshot, which waits for the link.
        replies = ThreadPoolExecutor(1, "answers")
        handlers: Handlers = {"halt": self._halt, "question": lambda q: replies.submit(reply, *q)}
        self._links[0] = Link(connection, handlers, self.fail)

    def _forward(self, record: logging.LogRecord) -> bool:
        if record.levelno < logging.ERROR:
            self._tell_all("log", (record.levelno, record.getMessage()))
        return True

    def _close(self) -> None:
        _log.removeFilter(self._forward)
        super()._close()
