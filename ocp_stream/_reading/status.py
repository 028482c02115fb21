"""When a source has to tell the shards how it stands."""

import math
import time

from ocp_stream.records._batch import REPEAT_STATUS_SECONDS, Status


class StatusTimer:
    def __init__(self) -> None:
        self._told: Status | None = None
        self._told_at = -math.inf

    def is_due(self, status: Status) -> bool:
        """Whether to send a status now: if it is news, and every second while it is listening."""
        now = time.monotonic()
        is_old = status.listening and now > self._told_at + REPEAT_STATUS_SECONDS
        if is_due := is_old or status != self._told:
            self._told, self._told_at = status, now
        return is_due
