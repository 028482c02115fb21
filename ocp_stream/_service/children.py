"""A cluster on one machine: process 0 starts the others, and they end with it."""

import contextlib
import os
import pickle
import socket
import subprocess
import sys
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import Leader
from ocp_stream._service.link import LOST

# Ctrl-C reaches the whole group of processes, and must not break one that is still starting.
_PROGRAM = """\
import pickle, signal, sys
signal.signal(signal.SIGINT, signal.SIG_IGN)
main, *arguments = pickle.load(sys.stdin.buffer)
sys.exit(main(*arguments))
"""


class Parent(Leader):
    """Each child calls `main(argument, addresses, process)`."""

    _may_stop_early = False  # The children are on their way, and then all stop cleanly.

    def __init__(self, processes: int, main: Any, argument: Any) -> None:
        self._reserved = [_reserved_port() for _ in range(processes)]
        super().__init__([f"127.0.0.1:{own.getsockname()[1]}" for own in self._reserved])
        self._call = main, argument, self.addresses
        self._children: list[subprocess.Popen[bytes]] = []

    def __enter__(self) -> "Parent":
        super().__enter__()
        environment = os.environ | {"PYTHONPATH": os.pathsep.join(map(os.path.abspath, sys.path))}
        for process in range(1, self.size):
            child = subprocess.Popen(
                [sys.executable, "-P", "-c", _PROGRAM, f"ocp-stream process {process}"],
                stdin=subprocess.PIPE,
                stdout=subprocess.DEVNULL,
                env=environment,
            )
            self._children.append(child)
            assert child.stdin
            with contextlib.suppress(BrokenPipeError), child.stdin:
                pickle.dump((*self._call, process), child.stdin)
        return self

    def _is_whole(self) -> bool:
        if any(child.poll() is not None for child in self._children):
            raise StreamError(LOST)
        return super()._is_whole()

    def _close(self) -> None:
        super()._close()
        for child in self._children:
            child.kill()  # If the run went well, they have finished their work.
            child.wait()
        for reserved in self._reserved:
            reserved.close()


def _reserved_port() -> socket.socket:
    """While this is open, a listener can have the port, but no outgoing connection gets it."""
    reserved = socket.socket()
    reserved.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    reserved.bind(("127.0.0.1", 0))
    return reserved
