"""All that a state folder holds at one moment. Series and unpublished output are in other files."""

from collections.abc import Mapping
from typing import Any, NamedTuple

from ocp_stream._bytewax import steps
from ocp_stream._bytewax.database import Database
from ocp_stream._kafka.outbox import Published
from ocp_stream._reading.cluster_reader import gathered_positions
from ocp_stream.engine._encoding import Encoded, decode_snapshot, encode_snapshot
from ocp_stream.engine._pipeline import STREAMS_OF, Snapshot
from ocp_stream.engine._routing import Routing
from ocp_stream.records._input import Positions

#: Among the outputs, the folder's own file of rejected records.
REJECTED = "rejected"
#: And the pages that an Alertmanager has, or has yet to get.
ALERTS = "alerts"
_STEP_OF_OUTPUT = {
    **{name: steps.OUTPUT_STEP.format(name) for names in STREAMS_OF.values() for name in names},
    REJECTED: steps.REJECTED_STEP,
    ALERTS: steps.ALERTS_STEP,
}


class Checkpoint(NamedTuple):
    snapshot: Snapshot
    positions: Positions | None = None
    #: The position of each file output, by its stream.
    written: Mapping[str, Any] = {}
    published: Published | None = None
    #: The subfolder in which a dataflow stores what is newer than this.
    dataflow: str | None = None

    @classmethod
    def decode(cls, encoded: Encoded, holder: str) -> "Checkpoint":
        stored = decode_snapshot(encoded, holder)
        routing = Routing(**stored["routing"])
        return cls(
            Snapshot(routing, stored["shards"], stored["join"], stored["fleet"]),
            stored["positions"],
            stored["written"],
            stored["published"] and Published.load(stored["published"]),
            stored["dataflow"],
        )

    def encode(self) -> Encoded:
        return encode_snapshot(
            {
                **self.snapshot._asdict(),
                "routing": self.snapshot.routing._asdict(),
                "positions": self.positions,
                "written": self.written,
                "published": self.published and self.published.stored(),
                "dataflow": self.dataflow,
            }
        )

    def file_names(self, holder: str) -> set[str]:
        """All in the folder that this needs."""
        headers = (decode_snapshot(header, holder) for header in self.snapshot.shards.values())
        names = {name for header in headers for name, _ in header["files"]}
        return names.union(
            self.published.pending if self.published else (), filter(None, [self.dataflow])
        )

    def with_newer(self, database: Database, holder: str) -> "Checkpoint":
        """This, brought up to date by what the steps of a dataflow have stored since."""

        def decoded(step: str) -> list[Any]:
            found = database.snapshots(step).values()
            return [encoded and decode_snapshot(encoded, holder) for encoded in found]

        before = self.snapshot
        snapshot = before._replace(
            shards={**before.shards, **dict(database.snapshots(steps.SHARD_STEP).values())},
            join=database.get(steps.JOIN_STEP, steps.ONLY_KEY) or before.join,
            fleet=database.get(steps.FLEET_STEP, steps.ONLY_KEY) or before.fleet,
        )
        positions = next(filter(None, decoded(steps.INPUT_STEP)), self.positions)
        written = {name: place for name, step in _STEP_OF_OUTPUT.items() for place in decoded(step)}
        return Checkpoint(
            snapshot,
            gathered_positions(positions, decoded(steps.READ_STEP)),
            {**self.written, **written},
            self.published and self.published.with_newer(filter(None, decoded(steps.STORE_STEP))),
        )
