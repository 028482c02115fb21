"""The one source of a run, which tells every process when a snapshot has been stored."""

import time
from datetime import datetime
from typing import Any

from ocp_stream._reading.reader import Reader
from ocp_stream._service.rounds import Rounds


class NewEpoch:
    """All earlier snapshots are stored, since Bytewax polls a source only then."""


class Epochs:
    def __init__(self, source: Reader | Rounds) -> None:
        self.source = source
        self.polled_at: float | None = None
        self.stored_at = time.monotonic()
        self._is_new = True

    def next_batch(self) -> list[Any]:
        is_first, self.polled_at = self.polled_at is None, time.monotonic()
        if not self._is_new:
            return self.source.next_batch()
        self._is_new, self.stored_at = False, self.polled_at
        if is_first:  # Alone, so that every process hears it even if the run stops at once.
            return [NewEpoch()]
        return [NewEpoch(), *self.source.next_batch()]

    def next_awake(self) -> datetime | None:
        return self.source.next_awake()

    def snapshot(self) -> Any:
        self._is_new = True
        return self.source.snapshot()

    def close(self) -> None:
        self.source.close()
