"""Keeps a topic's messages back until their schemas have been fetched.

So parsing never waits for the network, and an outage is never mistaken for a bad record.
"""

import logging
import time
from typing import Any

from ocp_stream._kafka.client import Messages
from ocp_stream._kafka.options import KafkaOptions
from ocp_stream.records.formats._interface import FRAME_BYTES

_log = logging.getLogger("ocp_stream")
_RETRY_SECONDS = 0.5


class SchemaWait:
    """While the registry is down, the dataflow goes on with snapshots, metrics and signals."""

    def __init__(self, options: KafkaOptions, topic: str) -> None:
        self._options, self._framed, self._topic = options, options._framed, topic
        #: Those that were read, and could not be decoded yet.
        self.held: Messages | None = None
        self._down_since = self._next_try = 0.0
        self._frames: set[bytes] = set()

    def release(self, messages: Messages, timeout: float) -> list[int] | None:
        """The place of a message of each new schema, or None if the messages have to wait."""
        framed: Any = self._framed
        if framed is None:
            return []
        if self.held and (pause := self._next_try - time.monotonic()) > 0:
            time.sleep(min(pause, timeout))
            return None
        from ocp_stream._kafka.registry.client import Unavailable

        try:
            new = framed.fetch(self._topic, messages.keys, messages.values) - self._frames
        except Unavailable as error:
            self._hold(messages, framed.client.name, error)
            return None
        if self.held:
            _log.warning("%s is back", framed.client.name)
        self.held = None
        if not new or len(self._frames) > 1000:
            return []
        self._frames |= new
        places = {(value or b"")[:FRAME_BYTES]: i for i, value in enumerate(messages.values)}
        return sorted(places[frame] for frame in new)

    def _hold(self, messages: Messages, name: str, cause: Exception) -> None:
        now, timeout = time.monotonic(), self._options.timeout
        if not self.held:
            self._down_since = now
            _log.warning("%s cannot be reached; waiting for it", name)
        elif now - self._down_since > timeout:
            raise self._options._failure(f"{name} has been unreachable for {timeout:g} s", cause)
        self.held, self._next_try = messages, now + _RETRY_SECONDS
