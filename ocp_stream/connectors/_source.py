"""The Bytewax source: one reader for all inputs, which keeps them in step."""

import copy
import math
import os
import time
from datetime import UTC, datetime
from typing import Any

import numpy as np
from bytewax.inputs import FixedPartitionedSource, StatefulSourcePartition

from ocp_stream._errors import StreamError
from ocp_stream.connectors._files.input import Files
from ocp_stream.connectors._input import Input, Positions
from ocp_stream.connectors._kafka.options import SCHEME, Address, KafkaOptions
from ocp_stream.connectors._kafka.topic import Topic
from ocp_stream.connectors._merge import Merger
from ocp_stream.engine._sealed import seal, unseal
from ocp_stream.records._batch import USABLE, Batch, Status
from ocp_stream.records._decode import Decoder
from ocp_stream.records._fields import Layout

PART = "inputs"
SORTS = ("auto", "always", "never")
# Waiting inside the source costs less than being woken, but stalls the steps after it. So it
# waits only after a few empty polls, by when those have finished.
_QUICK_POLLS = 4
_LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)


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
        For a single file: `"auto"` sorts it if its first rows are out of time order;
        or `"always"`, or `"never"`.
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
        names = [os.fspath(name) for name in inputs]
        self._paths = [name for name in names if not name.startswith(SCHEME)]
        self._addresses = [Address.parse(name) for name in names if name.startswith(SCHEME)]
        distinct = {*map(os.path.realpath, self._paths), *(a.topic for a in self._addresses)}
        if not names or len(distinct) < len(names):
            raise ValueError("give one or more inputs, and no file or topic name twice")
        if sort not in SORTS:
            raise ValueError(f"sort must be one of {', '.join(SORTS)}, not {sort!r}")
        if sort == "never" and self._paths and len(names) > 1:
            raise ValueError("several inputs are always merged by time, so sort cannot be never")
        self._layout, self._kafka = layout or Layout(), kafka or KafkaOptions()
        self._decoder = Decoder(self._layout) if self._addresses else None
        self._until_end, self._sort = until_end, sort
        # The command sets these: whether this process is the one to read; how long an idle poll
        # may stall the worker; and a reader that it has opened already, to check the inputs.
        self._reads_here = True
        self._wait_seconds = 0.1
        self._opened: Reader | None = None

    def list_parts(self) -> list[str]:
        return [PART] if self._reads_here else []

    def build_part(self, step_id: str, for_part: str, resume_state: Any) -> "Reader":
        return self._opened or Reader(self, unseal(resume_state) if resume_state else None)


class Reader(StatefulSourcePartition[Batch | Status, Any]):
    def __init__(self, source: RecordSource, stored: Positions | None) -> None:
        self._positions = stored or {"files": {}, "sorting": None, "topics": {}}
        self.files: Files | None = None
        self.topics: list[Topic] = []
        if source._paths:
            alone = not source._addresses
            self.files = Files(source._paths, source._layout, source._sort, self._positions, alone)
        elif self._positions["sorting"]:
            raise StreamError("the stored state is partway through input files; finish those first")
        for address in source._addresses:
            assert source._decoder
            self.topics.append(
                Topic(address, source._kafka, source._decoder, self._positions, source._until_end)
            )
        self._inputs: list[Input] = [*([self.files] if self.files else []), *self.topics]
        self._merger = Merger(self._inputs) if len(self._inputs) > 1 else None
        self._wait_seconds = source._wait_seconds
        self._empty_polls = 0
        self._listening: bool | None = None
        self._newest = -math.inf
        self._uncommitted: Positions | None = None
        self.stopping = False
        #: Set by the command, which commits the very last snapshot too, and then calls `finish`.
        self.outlives_dataflow = False
        self.polled_at = self.stored_at = time.monotonic()

    @property
    def ended(self) -> bool:
        return all(source.ended for source in self._inputs) and not self._unread

    def next_batch(self) -> list[Batch | Status]:
        self.polled_at = time.monotonic()
        self.acknowledge()
        if self.stopping:
            raise StopIteration
        if self.ended:
            self.stopping = True
            return [Status(False, self._newest)] if self._newest > -math.inf else []
        listening = all(source.listening for source in self._inputs)
        if listening != self._listening:
            self._listening = listening
            return [Status(listening)]
        timeout = self._wait_seconds if self._empty_polls >= _QUICK_POLLS else 0.0
        batch = (self._merger or self._inputs[0]).poll(timeout)
        if not batch:
            self._empty_polls += 1
            return []
        self._empty_polls = 0
        values = batch.values
        known = ~np.isnan(values["y"]) & (values["status"] == USABLE)
        self._newest = np.fmax.reduce(values["time"], where=known, initial=self._newest)
        return [batch]

    def next_awake(self) -> datetime:
        return _LONG_AGO

    def snapshot(self) -> Any:
        for source in self._inputs:
            source.note_position(self._positions, self._unread)
        self._uncommitted, self._empty_polls = copy.deepcopy(self._positions), 0
        return seal(self._positions)

    def acknowledge(self) -> None:
        """Tell the consumer group of the last snapshot. Bytewax polls only once that is stored."""
        if self._uncommitted is not None:
            for topic in self.topics:
                offsets = self._uncommitted["topics"][topic.address.topic]
                own = {p: o for p, o in offsets.items() if p in topic.address.partitions}
                topic.watcher.commit(own)
            self._uncommitted, self.stored_at = None, time.monotonic()

    def progress(self) -> float | None:
        shares = [part.progress() for part in (self.files, *self.topics) if part]
        known = [share for share in shares if share is not None]
        return min(known) if len(known) == len(shares) else None

    def close(self) -> None:
        for source in self._inputs:
            source.close()
        if not self.outlives_dataflow:
            self.finish()

    def finish(self) -> None:
        for topic in self.topics:
            topic.watcher.close()

    @property
    def _unread(self) -> dict[Any, Batch]:
        return self._merger.unread if self._merger else {}
