"""What process 0 does in place of reading all input, where each process reads its own part."""

import collections
import logging
import math
import time
from typing import Any

from ocp_stream.connectors._cluster_merge import Round
from ocp_stream.connectors._cluster_reader import ClusterReader, Report
from ocp_stream.connectors._input import Positions
from ocp_stream.connectors._reader import Condition
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.records._batch import Status

_log = logging.getLogger("ocp_stream")
_CALM_SECONDS = 60  # Without a stray, before each process goes its own way again.
_NOTICED_AT = 10_000


class NoMoreRounds:
    """Each process may pass on its records as it reads them."""


class Rounds:
    """The source of what all readers are told, and the sink of their reports."""

    def __init__(self, own: ClusterReader, processes: int, positions: Positions | None) -> None:
        self._own, self._processes = own, processes
        self._stored = positions and encode_snapshot(positions)
        self._reports: dict[int, Report] = {}
        self._round, self._in_rounds = 0, True
        self._stray_at = -math.inf
        self._listening: bool | None = None
        self.stopping = self.ended = self._has_noticed = False

    @property
    def forwarded(self) -> int:
        return sum(report.forwarded for report in list(self._reports.values()))

    def condition(self) -> Condition:
        # Its own is live, and so shows an outage even while the dataflow stands still.
        others = [report.condition for report in list(self._reports.values()) if report.process]
        conditions, lags = [self._own.condition(), *others], collections.Counter[str]()
        for condition in conditions:
            lags.update(condition.lags)
        shares = [own.progress for own in conditions if own.progress is not None]
        trouble = next((own.trouble for own in conditions if own.trouble), None)
        return Condition(lags, trouble, min(shares, default=None))

    def write_batch(self, reports: list[Report]) -> None:
        for report in reports:
            self._reports[report.process] = report
            if report.outlook.has_strays:
                self._stray_at = time.monotonic()
        if not self._has_noticed and self.forwarded >= _NOTICED_AT:
            self._has_noticed = True
            _log.warning(
                "records are passed between processes, which is slower, because they are not in "
                "the partition that their series' name hashes to. If partitions were just added, "
                "a restart mends that"
            )

    def next_batch(self) -> list[Any]:
        if self.stopping:
            raise StopIteration
        reports = list(self._reports.values())
        if len(reports) < self._processes:
            return []
        ends = [report.ended_at for report in reports if report.ended_at is not None]
        if len(ends) == len(reports):
            self.stopping = self.ended = True
            return [Status(False, max(ends) if max(ends) > -math.inf else math.nan)]
        listening, before = all(report.listening for report in reports), self._listening
        self._listening = listening
        return [*[Status(listening)] * (listening != before), *self._next_round(reports)]

    def next_awake(self) -> None:
        """Bytewax then asks again after a moment."""

    def snapshot(self) -> Any:
        """Each reader stores what it has added to these."""
        return self._stored

    def close(self) -> None:
        """The readers are closed by their processes."""

    def _next_round(self, reports: list[Report]) -> list[Round | NoMoreRounds]:
        outlooks = [report.outlook for report in reports]
        if not self._in_rounds:
            self._in_rounds = any(outlook.has_strays for outlook in outlooks)
            return self._new_round(None) if self._in_rounds else []
        limits = [
            own.limit for own in outlooks if own.round == self._round and own.limit is not None
        ]
        if len(limits) < len(outlooks):
            return []
        if self._is_calm(any(outlook.is_behind for outlook in outlooks)):
            self._in_rounds = False
            return [NoMoreRounds()]
        firsts = [outlook.earliest for outlook in outlooks if outlook.earliest is not None]
        return self._new_round(min(limits)) if firsts and min(firsts) <= min(limits) else []

    def _is_calm(self, is_behind: bool) -> bool:
        if self._stray_at == -math.inf:
            return True
        return not is_behind and time.monotonic() > self._stray_at + _CALM_SECONDS

    def _new_round(self, limit: float | None) -> list[Round | NoMoreRounds]:
        self._round += 1
        return [Round(self._round, limit)]
