"""Whether reading can go on from where it was. Where not, only `accept_gaps` lets it."""

import logging

from ocp_stream._errors import StreamError
from ocp_stream._kafka.client import Identity
from ocp_stream._kafka.options import Address

_log = logging.getLogger("ocp_stream")


class Continuity:
    def __init__(self, address: Address, accept_gaps: bool) -> None:
        self._address, self._accept_gaps = address, accept_gaps

    def is_same_topic(self, before: Identity, now: Identity) -> bool:
        """False if the offsets that were reached belong to another topic."""
        if change := replacement(before, now):
            self._object(f"{self._address} {change}", "read it from its start")
            return False
        asked_for = self._address.partitions
        reads_all = asked_for.start == 0 and asked_for.stop >= now.partitions
        if now.partitions > before.partitions and not reads_all:
            self._object(
                f"{self._address} has grown from {before.partitions} to {now.partitions} "
                f"partitions, and this run reads only ?partitions={asked_for.start}-"
                f"{asked_for.stop - 1}. See that some run reads each new one; a series that moves "
                "to another run starts again there, at seq 0",
                "go on with these partitions",
            )
        return True

    def next_offset(self, partition: int, offset: int, first: int, end: int) -> int:
        if first <= offset <= end:
            return offset
        problem = (
            f"offsets {offset} to {first - 1} ({first - offset} records) expired before being read"
            if offset < first
            else f"the next offset to read is {offset}, but it ends at {end}; was it recreated?"
        )
        self._object(
            f"{self._address}, partition {partition}: {problem}", f"go on from offset {first}"
        )
        return first

    def note_compaction(self, partition: int, gap: range) -> None:
        self._object(
            f"{self._address}, partition {partition}: offsets {gap[0]} to {gap[-1]} were compacted "
            "away before being read. Its message keys name series, so compaction keeps only the "
            "newest record of each; set cleanup.policy=delete, or a min.compaction.lag.ms that "
            "outlasts any stop",
            "go on without those records",
        )

    def note_no_commit(self, partition: int, first: int, group: str) -> None:
        self._object(
            f"{self._address}, partition {partition}: group {group} has no offset for --start "
            "committed, or that offset has expired. Give another --group or --start",
            f"read it from offset {first}, at the risk of repeats",
        )

    def note_late_beginning(self, partition: int, start: object) -> None:
        self._object(
            f"{self._address}, partition {partition}, no longer reaches back to --start {start}",
            "read what is left of it",
        )

    def note_doubtful_commits(self, group: str, doubt: str) -> None:
        self._object(
            f"the offsets of group {group} for {self._address} {doubt}", "go on from those offsets"
        )

    def _object(self, problem: str, way_on: str) -> None:
        if not self._accept_gaps:
            raise StreamError(f"{problem}. Pass --accept-gaps to {way_on}")
        _log.warning("%s. With --accept-gaps, this run will %s", problem, way_on)


def replacement(before: Identity, now: Identity) -> str | None:
    """Brokers before Kafka 2.8 give topics no id."""
    if before.topic and before.topic == now.topic:
        return None
    if before.cluster and now.cluster and before.cluster != now.cluster:
        return (
            f"is in another cluster than the topic that was read so far (cluster id {now.cluster}, "
            f"not {before.cluster})"
        )
    if before.topic and now.topic:
        return f"was deleted and recreated (topic id {now.topic}, not {before.topic})"
    if now.partitions < before.partitions:
        return f"was deleted and recreated ({now.partitions} partitions, not {before.partitions})"
    return None
