"""A cluster on several machines, whose processes find process 0 and prove a shared secret.

The links are made on the address of process 0 before Bytewax takes it, and stay open.
"""

import contextlib
import errno
import logging
import os
import socket
import struct
import threading
import time
from collections.abc import Callable
from multiprocessing import AuthenticationError
from multiprocessing.connection import Connection, answer_challenge, deliver_challenge
from typing import Any

from ocp_stream import __version__
from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import JOIN_SECONDS, Cluster, Follower, Leader
from ocp_stream._service.secret import DEFAULT_FILE, read_secret
from ocp_stream._service.sockets import host_and_port

_log = logging.getLogger("ocp_stream")
_KEEPALIVE = {"TCP_KEEPIDLE": 10, "TCP_KEEPINTVL": 5, "TCP_KEEPCNT": 4}
_HANDSHAKE_SECONDS = 10
_OTHER_SECRET = f"give all processes the same --secret-file (default: {DEFAULT_FILE})"


class FirstMachine(Leader):
    def __init__(self, addresses: list[str], secret_file: str | None) -> None:
        super().__init__(addresses)
        self._secret_file = secret_file
        self._admitting = threading.Lock()
        self._listener: socket.socket | None = None
        self._problem: str | None = None
        self._has_warned = False

    def __enter__(self) -> "FirstMachine":
        self._secret, self._listener = read_secret(self._secret_file), _listener_of(self)
        self._accepting = threading.Thread(target=self._accept, name="cluster", daemon=True)
        self._accepting.start()
        super().__enter__()
        return self

    def _join(self) -> None:
        _wait(self, self._is_whole, "the other processes of the cluster")

    def _is_whole(self) -> bool:
        if self._problem:
            raise StreamError(self._problem)
        return not self._accepting.is_alive()

    def _accept(self) -> None:
        try:
            self._listener = listener = self._listener or _awaited_listener(self)
            with listener:
                while True:
                    # Each has a thread, so that one that says nothing holds up no other.
                    threading.Thread(
                        target=self._admit, args=listener.accept(), daemon=True
                    ).start()
        except (StreamError, OSError) as error:
            if len(self._links) < self.size - 1:
                self._problem = str(error)

    def _admit(self, connected: socket.socket, peer: Any) -> None:
        try:
            connection = _authenticated(connected, self._secret, leads=True)
            version, process, size = connection.recv()
        except AuthenticationError:
            if not self._has_warned:
                self._has_warned = True
                _log.warning("%s was turned away; if it is yours, %s", peer[0], _OTHER_SECRET)
            return
        except (OSError, EOFError):  # Such as a probe of the port.
            return
        with self._admitting:
            if (version, size) != (__version__, self.size) or process in self._links:
                self._problem = (
                    "the processes of this cluster need the same version and --addresses, and each "
                    "its own --process-id"
                )
                connection.send(("failed", self._problem))
                return
            self._link(connection, process)
            if len(self._links) == self.size - 1:
                self._stop_listening()

    def _stop_listening(self) -> None:
        with contextlib.suppress(OSError):
            if self._listener:
                self._listener.shutdown(socket.SHUT_RDWR)

    def _close(self) -> None:
        self._stop_listening()
        super()._close()


class OtherMachine(Follower):
    def __init__(self, addresses: list[str], process: int, secret_file: str | None) -> None:
        super().__init__(addresses, process)
        self._secret_file = secret_file

    def __enter__(self) -> "OtherMachine":
        self._secret = read_secret(self._secret_file)
        return self

    def _join(self) -> None:
        _awaited_listener(self).close()  # Bytewax will look this process's name up only once.
        self._link(_wait(self, self._connect, "the other processes of the cluster"))

    def _connect(self) -> Connection | None:
        assert self.addresses
        try:
            connected = socket.create_connection(host_and_port(self.addresses[0]), timeout=5)
            connection = _authenticated(connected, self._secret, leads=False)
            connection.send((__version__, self.process, self.size))
        except AuthenticationError:
            raise StreamError(f"{self.addresses[0]} has another secret; {_OTHER_SECRET}") from None
        except (OSError, EOFError):
            return None
        return connection

    def _await_turn(self) -> None:
        time.sleep(0.03 * self.process)


def _authenticated(connected: socket.socket, secret: bytes, leads: bool) -> Connection:
    """Have each end prove that it knows the secret. Nothing is unpickled before that."""

    def limit_waiting(seconds: int) -> None:
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_RCVTIMEO, struct.pack("ll", seconds, 0))

    with connected:
        connected.settimeout(None)
        connected.setsockopt(socket.IPPROTO_TCP, socket.TCP_NODELAY, 1)
        connected.setsockopt(socket.SOL_SOCKET, socket.SO_KEEPALIVE, 1)  # A machine may vanish.
        for option in _KEEPALIVE.keys() & vars(socket).keys():
            connected.setsockopt(socket.IPPROTO_TCP, getattr(socket, option), _KEEPALIVE[option])
        connection = Connection(os.dup(connected.fileno()))
        first, second = (deliver_challenge, answer_challenge)[:: 1 if leads else -1]
        limit_waiting(_HANDSHAKE_SECONDS)
        try:
            # With one key, a false process 0 could have one follower answer another's challenge.
            first(connection, secret + b" follows")
            second(connection, secret + b" leads")
        except AssertionError:  # Python 3.11's answer to what is not a challenge.
            raise AuthenticationError from None
        limit_waiting(0)
    return connection


def _listener_of(cluster: Cluster) -> socket.socket | None:
    """Listen on this process's address. None while its name does not lead to this machine."""
    assert cluster.addresses
    own = cluster.addresses[cluster.process]
    try:
        family, *_, address = socket.getaddrinfo(*host_and_port(own), type=socket.SOCK_STREAM)[0]
        return socket.create_server(address, family=family)
    except OSError as error:
        # A new pod has no DNS record at first, or still that of the pod before it.
        if isinstance(error, socket.gaierror) or error.errno == errno.EADDRNOTAVAIL:
            return None
        raise StreamError(f"cannot join the cluster: {own}: {error}") from None


def _awaited_listener(cluster: Cluster) -> socket.socket:
    assert cluster.addresses
    if listener := _listener_of(cluster):
        return listener
    awaited = f"{cluster.addresses[cluster.process]} of --addresses to name this machine"
    _log.warning("waiting for %s", awaited)
    return _wait(cluster, lambda: _listener_of(cluster), awaited, pause=0.5)


def _wait(cluster: Cluster, attempt: Callable[[], Any], awaited: str, pause: float = 0.02) -> Any:
    deadline = time.monotonic() + JOIN_SECONDS
    while not (result := attempt()):
        if cluster.is_stopping or time.monotonic() > deadline:
            cause = "stopped" if cluster.is_stopping else f"gave up after {JOIN_SECONDS} s"
            raise StreamError(f"{cause} while waiting for {awaited}")
        time.sleep(pause)
    return result
