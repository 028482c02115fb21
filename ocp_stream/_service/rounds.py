"""What process 0 does in place of reading all input, where each process reads its own part."""

import collections
import logging
import math
import time
from typing import Any

from ocp_stream._reading.cluster_merge import Outlook, Round
from ocp_stream._reading.cluster_reader import ClusterReader, Report
from ocp_stream._reading.reader import Condition
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.operators._fleet import ReadUntil
from ocp_stream.records._batch import REPEAT_STATUS_SECONDS, Status
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")
_CALM_SECONDS = 60  # Without a stray, before new records stop waiting for rounds.
_NOTICED_AT = 10_000


class Rounds:
    """The source of what all readers are told, and the sink of their reports."""

    def __init__(self, own: ClusterReader, processes: int, positions: Positions | None) -> None:
        self._own, self._processes = own, processes
        self._stored = positions and encode_snapshot(positions)
        self._reports: dict[int, Report] = {}
        self._limits: dict[int, float] = {}  # The last that each process has known.
        self._round = Round(0, None, merges_all=True)
        self._is_new_epoch = True
        self._stray_at = -math.inf
        self._listening: bool | None = None
        self._told_at = -math.inf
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
            if report.outlook.limit is not None:
                self._limits[report.process] = report.outlook.limit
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
        reports, items = list(self._reports.values()), list[Any]()
        is_whole = len(reports) == self._processes
        if self._is_new_epoch:  # Only now is nothing on its way to the fleet's step.
            self._is_new_epoch = False
            items.append(
                ReadUntil(min(r.outlook.passed for r in reports) if is_whole else -math.inf)
            )
        if not is_whole:
            return items
        ends = [report.ended_at for report in reports if report.ended_at is not None]
        if len(ends) == len(reports):
            self.stopping = self.ended = True
            newest = max(ends) if max(ends) > -math.inf else math.nan
            return [Status(False, newest), ReadUntil(-math.inf, has_ended=True)]
        listening, now = all(report.listening for report in reports), time.monotonic()
        if listening != self._listening or (
            listening and now > self._told_at + REPEAT_STATUS_SECONDS
        ):
            self._listening, self._told_at = listening, now
            items.append(Status(listening))
        return items + self._next_round([report.outlook for report in reports])

    def next_awake(self) -> None:
        """Bytewax then asks again after a moment."""

    def snapshot(self) -> Any:
        """Each reader stores what it has added to these."""
        self._is_new_epoch = True
        return self._stored

    def close(self) -> None:
        """The readers are closed by their processes."""

    def _next_round(self, outlooks: list[Outlook]) -> list[Round]:
        number, before, merges_all = self._round
        if not merges_all:
            if any(outlook.has_strays for outlook in outlooks):
                return self._call(None, merges_all=True)
            limit = min(self._limits.values())
            return self._call(limit, merges_all) if limit != before else []
        if any(own.round != number or own.limit is None for own in outlooks):
            return []
        if self._is_calm(any(outlook.is_behind for outlook in outlooks)):
            return self._call(None, merges_all=False)
        limit = min(self._limits.values())
        firsts = [outlook.earliest for outlook in outlooks if outlook.earliest is not None]
        return self._call(limit, merges_all) if firsts and min(firsts) <= limit else []

    def _is_calm(self, is_behind: bool) -> bool:
        if self._stray_at == -math.inf:
            return True
        return not is_behind and time.monotonic() > self._stray_at + _CALM_SECONDS

    def _call(self, limit: float | None, merges_all: bool) -> list[Round]:
        self._round = Round(self._round.number + 1, limit, merges_all)
        return [self._round]
