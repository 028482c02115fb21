"""The port on which a running service is asked, in JSON over HTTP."""

import contextlib
import logging
import socket
import threading
import urllib.parse
from collections.abc import Callable, Iterator
from http import HTTPStatus
from typing import Any

import msgspec
from waitress import wasyncore
from waitress.server import create_server

from ocp_stream._errors import StreamError
from ocp_stream._service.desk import STARTING, Answer, Desk

_METHODS = {"/series": "GET", "/interval": "POST"}
_USAGE = "try GET /series?key=KEY, or POST /interval with a forecast as a JSON object"
_LIMITS: dict[str, Any] = {
    "threads": 2,  # More would only take turns with the records.
    "connection_limit": 100,
    "max_request_header_size": 16_384,
    "max_request_body_size": 16_384,
    "channel_timeout": 10,
    "cleanup_interval": 1,
}


def _answer(desk: Desk | None, request: dict[str, Any]) -> Answer:
    path = request["PATH_INFO"]
    if request["REQUEST_METHOD"] != _METHODS.get(path):
        status = HTTPStatus.METHOD_NOT_ALLOWED if path in _METHODS else HTTPStatus.NOT_FOUND
        return Answer.refusal(status, _USAGE)
    try:
        if path == "/series":
            query = request["QUERY_STRING"].encode("latin-1").decode()
            (key,) = urllib.parse.parse_qs(query, keep_blank_values=True, errors="strict")["key"]
        else:
            record = msgspec.json.decode(request["wsgi.input"].read(), type=dict[str, Any])
    except (KeyError, ValueError, RecursionError, msgspec.DecodeError):
        return Answer.refusal(HTTPStatus.BAD_REQUEST, _USAGE)
    if not desk:
        return STARTING
    return desk.series(key) if path == "/series" else desk.interval(record)


@contextlib.contextmanager
def answering(desk: Callable[[], Desk | None], host: str, port: int) -> Iterator[None]:
    """`desk` gives None until the run is ready."""

    def application(request: dict[str, Any], start_response: Any) -> list[bytes]:
        status, content = _answer(desk(), request)
        headers = [("Content-Type", "application/json"), ("Cache-Control", "no-store")]
        start_response(f"{status.value} {status.phrase}", headers)
        return [msgspec.json.encode(content) + b"\n"]

    logging.getLogger("waitress").setLevel(logging.ERROR)  # A queue of requests is not news.
    try:
        family = socket.AF_INET6 if ":" in host else socket.AF_INET
        listener = socket.create_server((host, port), family=family)
    except OSError as error:
        raise StreamError(f"cannot answer on {host}:{port}: {error.strerror}") from None
    channels: dict[int, Any] = {}
    server: Any = create_server(
        application, channels, sockets=[listener], asyncore_use_poll=True, **_LIMITS
    )
    thread = threading.Thread(target=server.run, name="asking", daemon=True)
    thread.start()
    try:
        yield
    finally:
        server.task_dispatcher.shutdown()
        # Its own thread closes the sockets, and ends once there are none.
        server.trigger.pull_trigger(lambda: wasyncore.close_all(channels))
        thread.join(5)
