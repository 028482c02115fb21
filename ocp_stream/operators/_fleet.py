"""The fleet alarm and the pages as a Bytewax step."""

import functools
from datetime import datetime
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Stream
from bytewax.operators import StatefulBatchLogic

from ocp_stream._bytewax.steps import FLEET_STEP, ONLY_KEY
from ocp_stream._bytewax.timers import on_the_wall
from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._fleet_stage import FleetResult, FleetStage, ReadUntil, Share, shares_of
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.operators._host import Host


def watch_fleet(
    results: Stream[Result],
    settings: Settings,
    host: Host | None = None,
    progress: Stream[ReadUntil] | None = None,
) -> Stream[FleetResult]:
    """Add the step that turns the shards' results into fleet alarms and pages."""
    shares: Stream[tuple[str, Any]] = op.flat_map_batch("shares", results, _keyed_shares)
    if progress:
        shares = op.merge("to_fleet", shares, op.key_on("progress", progress, lambda _: ONLY_KEY))
    logic = functools.partial(_FleetLogic, settings, host)
    return op.key_rm("fleet_results", op.stateful_batch(FLEET_STEP, shares, logic))


def _keyed_shares(results: list[Result]) -> list[tuple[str, Share]]:
    return [(ONLY_KEY, share) for share in shares_of(results)]


class _FleetLogic(StatefulBatchLogic[Share | ReadUntil, FleetResult, Any]):
    def __init__(self, settings: Settings, host: Host | None, resumed: Encoded | None) -> None:
        self._stage = FleetStage(settings, host.stored.fleet if host else resumed)
        self._is_stored = not host or host.files is not None

    def on_batch(self, values: list[Share | ReadUntil]) -> tuple[list[FleetResult], bool]:
        return self._stage.take(values), self.RETAIN

    def on_notify(self) -> tuple[list[FleetResult], bool]:
        return self._stage.tick(), self.RETAIN

    def on_eof(self) -> tuple[list[FleetResult], bool]:
        return self._stage.finish(self._is_stored), self.RETAIN

    def notify_at(self) -> datetime | None:
        return on_the_wall(self._stage.next_tick) if self._stage.next_tick else None

    def snapshot(self) -> Any:
        return self._stage.snapshot() if self._is_stored else None
