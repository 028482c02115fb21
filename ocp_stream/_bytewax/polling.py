"""Tells when a snapshot has been stored, which Bytewax does not announce."""

from datetime import datetime
from typing import Any


class NewEpoch:
    """All earlier snapshots are stored, since Bytewax polls a source only then."""


class Epochs:
    """The one source of a dataflow, whose first item in each epoch is a `NewEpoch`."""

    def __init__(self, source: Any) -> None:
        self._source = source
        self._is_first = self._is_new = True

    def next_batch(self) -> list[Any]:
        if not self._is_new:
            return self._source.next_batch()
        is_first, self._is_first, self._is_new = self._is_first, False, False
        # The first comes alone, so that every process hears it even if the run stops at once.
        return [NewEpoch(), *([] if is_first else self._source.next_batch())]

    def next_awake(self) -> datetime | None:
        return self._source.next_awake()

    def snapshot(self) -> Any:
        self._is_new = True
        return self._source.snapshot()

    def close(self) -> None:
        self._source.close()
