"""A cluster on one machine: process 0 starts the others, on pipes, and they end with it."""

import multiprocessing
import socket
import time
from collections.abc import Callable
from multiprocessing.connection import Connection
from multiprocessing.process import BaseProcess

from ocp_stream._service.cluster import Follower, Leader
from ocp_stream._service.sockets import End, host_and_port


class Parent(Leader):
    """Each child calls `main` with its side of the cluster."""

    _is_on_one_machine = True

    def __init__(self, processes: int, main: Callable[[Follower], None]) -> None:
        self._reserved = [_reserved(("127.0.0.1", 0)) for _ in range(processes)]
        super().__init__([f"127.0.0.1:{own.getsockname()[1]}" for own in self._reserved])
        self._main = main
        self._pipes: list[Connection] = []
        self._children: list[BaseProcess] = []

    def __enter__(self) -> "Parent":
        forking = multiprocessing.get_context("fork")  # Safe while nothing has started a thread.
        for process in range(1, self.size):
            ours, theirs = forking.Pipe()
            self._pipes.append(ours)
            with theirs:
                child = forking.Process(target=self._become_child, args=(process, theirs))
                child.start()
            self._children.append(child)
        super().__enter__()
        return self

    def _become_child(self, process: int, pipe: Connection) -> None:
        assert self.addresses
        for inherited in self._pipes:
            inherited.close()  # Or no child would notice its parent's death.
        self._main(_Child(self.addresses, process, pipe))

    def _join(self) -> None:
        # Not sooner, or a child's refusal of the flags could come before this process's own.
        for process, pipe in enumerate(self._pipes, 1):
            self._link(pipe, process)

    def _close(self) -> None:
        super()._close()
        for child in self._children:
            child.kill()  # If the run went well, they have finished their work.
            child.join()
        for reserved in self._reserved:
            reserved.close()


class _Child(Follower):
    def __init__(self, addresses: list[str], process: int, pipe: Connection) -> None:
        super().__init__(addresses, process)
        self._link(pipe)

    def _await_turn(self) -> None:
        """Go as soon as the process before listens, so that ports are open only for a moment."""
        assert self.addresses
        while True:
            try:
                _reserved(host_and_port(self.addresses[self.process - 1])).close()
            except OSError:
                return
            time.sleep(0.0002)


def _reserved(place: End) -> socket.socket:
    """Keep a port from outgoing connections, but not from a listener. Fails if one has it."""
    reserved = socket.socket()
    try:
        reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
        reserved.bind(place)
    except OSError:
        reserved.close()
        raise
    return reserved
