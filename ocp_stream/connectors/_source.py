"""The Bytewax source of files and topics."""

import copy
import dataclasses
import os
from typing import Any

from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition

from ocp_stream._bytewax.steps import SOURCE_PART
from ocp_stream._kafka.options import KafkaOptions
from ocp_stream._migrations.columns import migrated_positions, renamer
from ocp_stream._reading.reader import Inputs, Reader
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.records._fields import Layout

StatefulSourcePartition.register(Reader)
_KEYS_AS_WRITTEN = "keys_as_written"


class RecordSource(FixedPartitionedSource[Any, Any]):
    """Reads files and Kafka topics in batches, for `calibrate_batches`.

    Several inputs are merged in the order in which their records would have arrived live.

    Parameters
    ----------
    inputs
        Paths, `-` for standard input, or `kafka://host:port/topic`.
    layout
        Column names and the like, where they cannot be told from the input.
    until_end
        Stop at the offsets that the topics had at the start, rather than wait for more.
    sort
        For a single file: `"auto"` sorts it if it is out of time order;
        or `"always"`, or `"never"`. For a single topic, `"never"` leaves its partitions unmerged.
    kafka
        How to talk to Kafka.

    Examples
    --------
    >>> source = RecordSource("kafka://localhost:9092/forecasts", "kafka://localhost:9092/outcomes")
    """

    def __init__(
        self,
        *inputs: str | os.PathLike[str],
        layout: Layout | None = None,
        until_end: bool = False,
        sort: str = "auto",
        kafka: KafkaOptions | None = None,
    ) -> None:
        self._inputs = Inputs(inputs, layout, until_end, sort, kafka)

    def list_parts(self) -> list[str]:
        return [SOURCE_PART]

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> Any:
        if not resume_state:
            return Reader(self._inputs, None)
        stored, inputs = decode_snapshot(resume_state), copy.copy(self._inputs)
        # Format 1 named series by their keys as written, and a source cannot rename them.
        if stored.get(_KEYS_AS_WRITTEN) or renamer(stored):
            stored[_KEYS_AS_WRITTEN] = True
            inputs.layout = dataclasses.replace(inputs.layout, _keys_as_written=True)
        return Reader(inputs, migrated_positions(stored, ()))
