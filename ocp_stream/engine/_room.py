"""Keeps the shards of one process within its limits on series and memory."""

from ocp_stream.engine._engine import Engine
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings

_SHARE_FOR_SERIES = 0.8  # Waiting records get all that the series leave.


class Room:
    def __init__(self, settings: Settings) -> None:
        self._settings = settings
        self._rows: dict[int, int] = {}
        self._series_bytes: dict[int, int] = {}

    def measure(self, engine: Engine) -> None:
        """Note what a shard's series take now."""
        self._rows[engine.index] = engine.rows
        self._series_bytes[engine.index] = engine.series_bytes

    def process(self, engine: Engine, part: Part) -> list[Result]:
        """Have a shard take records, and then expire the waiting ones that do not fit."""
        memory = self._settings.memory
        left = _SHARE_FOR_SERIES * memory - sum(self._series_bytes.values())
        allowed = min(
            left // engine.row_bytes, self._settings.max_series - sum(self._rows.values())
        )
        results = [engine.process(part, int(allowed))]
        self.measure(engine)
        for_waiting = max(
            memory - sum(self._series_bytes.values()), (1 - _SHARE_FOR_SERIES) * memory
        )
        if expired := engine.shed(for_waiting / len(self._rows)):
            expired.batch.serial = part.batch.serial + 0.5
            results.append(expired)
        return results
