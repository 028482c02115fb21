"""What process 0 does in place of reading all input, where each process reads its own part."""

import collections
import logging
import math
import time
from typing import Any

from ocp_stream._reading.cluster_merge import Outlook, Round
from ocp_stream._reading.cluster_reader import ClusterReader, Report
from ocp_stream._reading.reader import Condition
from ocp_stream._reading.status import StatusTimer
from ocp_stream.engine._fleet_stage import ReadUntil
from ocp_stream.records._batch import Status

_log = logging.getLogger("ocp_stream")
_CALM_SECONDS = 60  # Without a stray, before new records stop waiting for rounds.
_NOTICED_AT = 10_000


class Rounds:
    """The source of what all readers are told, and the sink of their reports."""

    def __init__(self, own: ClusterReader, processes: int) -> None:
        self._own, self._processes = own, processes
        self._reports: dict[int, Report] = {}
        self._limits: dict[int, float] = {}  # The last that each process has known.
        self._round = Round(0, None, merges_all=True)
        self._is_new_epoch = True
        self._stray_at = -math.inf
        self._status_timer = StatusTimer()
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
        if self._status_timer.is_due(status := Status(all(own.listening for own in reports))):
            items.append(status)
        return items + self._next_round([report.outlook for report in reports])

    def next_awake(self) -> None:
        """Bytewax then asks again after a moment."""

    def snapshot(self) -> None:
        """Note that an epoch has ended. Each reader stores its own positions."""
        self._is_new_epoch = True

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
