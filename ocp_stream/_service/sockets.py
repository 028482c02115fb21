"""What a process can tell about its own TCP connections, Bytewax's among them."""

import contextlib
import os
import socket
import stat

End = tuple[str, int]
#: Each is this process's end, and then the other end.
Connections = set[tuple[End, End]]


def host_and_port(address: str) -> End:
    host, _, port = address.rpartition(":")
    return host.strip("[]"), int(port)


def own_connections() -> Connections:
    found: Connections = set()
    for handle in map(int, os.listdir("/dev/fd")):
        with contextlib.suppress(OSError):  # It has been closed, or is not connected.
            if stat.S_ISSOCK(os.fstat(handle).st_mode):
                borrowed = socket.socket(fileno=handle)
                try:
                    if borrowed.family in (socket.AF_INET, socket.AF_INET6):
                        found.add((borrowed.getsockname()[:2], borrowed.getpeername()[:2]))
                finally:
                    borrowed.detach()
    return found


def are_joined(one: Connections, other: Connections) -> bool:
    """Whether two processes hold the two ends of one connection."""
    return any((far, near) in other for near, far in one)
