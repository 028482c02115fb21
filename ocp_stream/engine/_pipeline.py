"""The way from batches to results in one process: the join, the shards, and the fleet.

A dataflow has a step for each of the same stages.
"""

import time
from collections.abc import Callable, Mapping, Sequence
from operator import attrgetter
from typing import Any, NamedTuple, Protocol

from ocp_stream.engine._encoding import Encoded
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._fleet_stage import FleetResult, FleetStage, shares_of
from ocp_stream.engine._join_stage import JoinStage
from ocp_stream.engine._results import Result
from ocp_stream.engine._room import Room
from ocp_stream.engine._routing import Routing
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._shard import Forget, Shard, in_order, route
from ocp_stream.records._batch import Batch, Status
from ocp_stream.records._outputs import Records, Structs

AnyResult = Result | FleetResult
#: For each kind of result, the output streams that it has records of.
STREAMS_OF: dict[type, dict[str, Callable[[Any], Structs]]] = {
    Result: {
        "intervals": Result.interval_records,
        "alarms": Result.alarm_records,
        "errors": Result.error_records,
        "expired": Result.expired_records,
    },
    FleetResult: {"alarms": attrgetter("alarms"), "pages": attrgetter("pages")},
}


def records_in(result: AnyResult, stream: str) -> Records | None:
    """The records that a result has for an output stream, if any."""
    read = STREAMS_OF[type(result)].get(stream)
    return Records(structs) if read and (structs := read(result)) else None


class Snapshot(NamedTuple):
    """The state of all stages. A shard's is a header, which names its segments."""

    routing: Routing
    shards: Mapping[int, Encoded] = {}
    join: Encoded | None = None
    fleet: Encoded | None = None


class ShardStore(Protocol):
    """Keeps the segments of one engine."""

    def take(self) -> Encoded:
        """Store what has changed, and return the header."""

    def restore(self, header: Encoded, /) -> None: ...


class Pipeline:
    """Turns batches into results, which come in the order in which they are to be written.

    To be stored or restored, it needs a `store_for` each engine. An owner that keeps the series
    itself passes its `engines` instead.
    """

    def __init__(
        self,
        settings: Settings,
        joins_by_id: bool = False,
        stored: Snapshot | None = None,
        store_for: Callable[[Engine], ShardStore] | None = None,
        engines: Sequence[Engine] = (),
    ) -> None:
        self._stored = stored = stored or Snapshot(Routing(settings.shards))
        self.engines = engines or [Engine(settings, i) for i in range(stored.routing.shards)]
        self._stores = [store_for(engine) for engine in self.engines] if store_for else []
        for index, header in stored.shards.items():
            self._stores[index].restore(header)
        self._join = JoinStage(settings, stored.join) if joins_by_id else None
        room = Room(settings)
        # In the order of their names, as Bytewax takes them. It breaks ties between series.
        names = sorted(range(len(self.engines)), key=str)
        self.shards = {index: Shard(self.engines[index], room) for index in names}
        self._fleet = FleetStage(settings, stored.fleet)

    def process(self, item: Batch | Status | Forget) -> list[AnyResult]:
        results: list[Result] = []
        for joined in self._join.take(item) if self._join else [item]:
            shares = dict(route(joined, self._stored.routing, self.shards))
            for index, shard in self.shards.items():
                results += shard.take(shares[index]) if index in shares else ()
        return self._with_fleet(results)

    def tick(self) -> list[AnyResult]:
        """Do what has become due with the passing of time."""
        now, fleet = time.monotonic(), self._fleet
        due = [shard for shard in self.shards.values() if shard.next_sweep <= now]
        results = self._with_fleet([shard.sweep() for shard in due])
        return [*results, *fleet.tick()] if fleet.next_tick and fleet.next_tick <= now else results

    def sweep(self) -> list[AnyResult]:
        """Sweep every shard now."""
        return self._with_fleet([shard.sweep() for shard in self.shards.values()])

    def finish(self) -> list[AnyResult]:
        """Decide all that can be, at the end of a run."""
        return [*self.sweep(), *self._fleet.finish(is_stored=bool(self._stores))]

    def snapshot(self) -> Snapshot:
        return self._stored._replace(
            shards={index: self._stored_shard(index) for index in range(len(self._stores))},
            join=self._join.snapshot() if self._join else self._stored.join,
            fleet=self._fleet.snapshot(),
        )

    def _stored_shard(self, index: int) -> Encoded:
        with self.shards[index].lock:
            return self._stores[index].take()

    def _with_fleet(self, results: list[Result]) -> list[AnyResult]:
        results = in_order(results)
        shares = shares_of(results)
        return [*results, *(self._fleet.take(shares) if shares else ())]
