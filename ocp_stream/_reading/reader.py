"""One reader for all inputs, which keeps them in step."""

import copy
import functools
import math
import os
from collections.abc import Callable, Mapping, Sequence
from datetime import UTC, datetime
from typing import Any, NamedTuple

from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.memory import Memory
from ocp_stream._errors import StreamError
from ocp_stream._files.input import Files, LateDisorder
from ocp_stream._files.reader import refuse_unused_file_flags
from ocp_stream._kafka.fields import TopicFields
from ocp_stream._kafka.options import SCHEME, Address, KafkaOptions
from ocp_stream._kafka.topic import Topic
from ocp_stream._reading.merge import Merger
from ocp_stream._reading.status import StatusTimer
from ocp_stream.engine._encoding import encode_snapshot
from ocp_stream.engine._order import InputEnd
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records._batch import Batch, Status
from ocp_stream.records._fields import Layout
from ocp_stream.records._input import Input, Positions

SORTS = ("auto", "always", "never")
# Waiting inside the source costs less than being woken, but stalls the steps after it. So it
# waits only after a few empty polls, by when those have finished.
_QUICK_POLLS = 4
LONG_AGO = datetime(2000, 1, 1, tzinfo=UTC)


class Inputs:
    """What to read, checked but not opened. `RecordSource` describes the arguments."""

    def __init__(
        self,
        inputs: Sequence[str | os.PathLike[str]],
        layout: Layout | None = None,
        until_end: bool = False,
        sort: str = "auto",
        kafka: KafkaOptions | None = None,
    ) -> None:
        names = [os.fspath(name) for name in inputs]
        self.paths = [name for name in names if not name.startswith(SCHEME)]
        self.addresses = [Address.parse(name) for name in names if name.startswith(SCHEME)]
        distinct = {*map(os.path.realpath, self.paths), *(a.topic for a in self.addresses)}
        if not names or len(distinct) < len(names):
            raise ValueError("give one or more inputs, and no file or topic name twice")
        if sort not in SORTS:
            raise ValueError(f"sort must be one of {', '.join(SORTS)}, not {sort!r}")
        if sort == "always" and not self.paths:
            raise ValueError("only files can be sorted, so sort cannot be always for a topic")
        if sort == "never" and len(names) > 1:
            raise ValueError("several inputs are always merged by time, so sort cannot be never")
        self.layout, self.kafka = layout or Layout(), kafka or KafkaOptions()
        self.until_end, self.sort = until_end, sort
        self.late_disorder = LateDisorder.LOOK_FOR
        #: What error records call the files, if not by their paths.
        self.file_names: Sequence[str] = ()


class Condition(NamedTuple):
    """How reading is going, for those who watch a service."""

    #: By topic.
    lags: Mapping[str, int] = {}
    trouble: str | None = None
    #: The share that has been read of an input that ends.
    progress: float | None = None


def no_positions() -> Positions:
    return {"files": {}, "sorting": None, "topics": {}}


class Reader:
    """Reads all inputs in batches. `wait_seconds` is how long an idle poll may stall its caller.

    One that `outlives_dataflow` can commit the very last snapshot too; its owner calls `finish`.
    """

    def __init__(
        self,
        inputs: Inputs,
        stored: Positions | None,
        wait_seconds: float = 0.1,
        outlives_dataflow: bool = False,
        spec: IntervalSpec | None = None,
        memory: Callable[[Positions], Memory] = Memory,
        process: int = 0,
        processes: int = 1,
    ) -> None:
        self._positions = stored or no_positions()
        self.files: Files | None = None
        self.topics: list[Topic] = []
        only_input = len(inputs.paths) + len(inputs.addresses) == 1
        chooser = Chooser(inputs.layout, only_input, memory(self._positions), spec)
        if inputs.paths:
            alone = not inputs.addresses
            how = inputs.sort, self._positions, alone, inputs.late_disorder, inputs.file_names
            self.files = Files(inputs.paths, chooser, *how)
        elif self._positions["sorting"]:
            raise StreamError("the stored state is partway through input files; finish those first")
        else:
            refuse_unused_file_flags(inputs.layout, [])
        fields: list[TopicFields] = []
        try:
            for address in inputs.addresses:
                framed = inputs.kafka._framed
                fields.append(TopicFields(str(address), address.topic, chooser, fields, framed))
                reading = self._positions, inputs.until_end, process, processes
                self.topics.append(Topic(address, inputs.kafka, fields[-1], *reading))
        except StreamError:
            for topic in self.topics:
                topic.close()
            self.finish()
            raise
        self._inputs: list[Input] = [*([self.files] if self.files else []), *self.topics]
        merges = len(self._inputs) > 1 or (self.topics and inputs.sort != "never")
        self._merger = Merger(self._inputs, chooser.freq) if merges else None
        self._wait_seconds, self._has_ids = wait_seconds, bool(inputs.layout.names("id"))
        self._empty_polls = 0
        self._status_timer, self._end = StatusTimer(), InputEnd()
        self._status = functools.partial(Status, has_ids=self._has_ids, is_resumed=bool(stored))
        self._uncommitted: Positions | None = None
        self.stopping = False
        self._outlives_dataflow = outlives_dataflow

    @property
    def ended(self) -> bool:
        return all(source.ended for source in self._inputs) and not self._unread

    def next_batch(self) -> list[Batch | Status]:
        self.commit()
        if self.stopping:
            raise StopIteration
        if self.ended:
            self.stopping = True
            return [self._status(False, self._end.time if self._end.time > -math.inf else math.nan)]
        listening = all(source.listening for source in self._inputs)
        in_files = self.files is not None and not self.files.listening
        if self._status_timer.is_due(status := self._status(listening, in_files=in_files)):
            return [status]
        batch = (self._merger or self._inputs[0]).poll(self._timeout)
        if not batch:
            self._empty_polls += 1
            return []
        self._empty_polls = 0
        if self._has_ids and batch.ids is None:
            batch.ids = [None] * len(batch)
        self._end.add(batch)
        return [batch]

    def next_awake(self) -> datetime:
        return LONG_AGO

    def snapshot(self) -> Any:
        for source in self._inputs:
            source.snapshot(self._positions, self._unread)
        self._uncommitted, self._empty_polls = copy.deepcopy(self._positions), 0
        return encode_snapshot(self._positions)

    def commit(self) -> None:
        """Tell the inputs of the last snapshot. Bytewax polls only once that is stored."""
        if self._uncommitted is not None:
            for source in self._inputs:
                source.commit(self._uncommitted)
            self._uncommitted = None

    def condition(self) -> Condition:
        trouble = None
        if not all(topic.reachable for topic in self.topics):
            trouble = "Kafka cannot be reached"
        elif any(topic.awaits_registry for topic in self.topics):
            trouble = "the schema registry cannot be reached"
        shares = [part.progress() for part in (self.files, *self.topics) if part]
        known = [share for share in shares if share is not None]
        progress = min(known) if len(known) == len(shares) else None
        return Condition({t.address.topic: t.lag() for t in self.topics}, trouble, progress)

    def close(self) -> None:
        for source in self._inputs:
            source.close()
        if not self._outlives_dataflow:
            self.finish()

    def finish(self) -> None:
        for topic in self.topics:
            topic.finish()

    @property
    def _timeout(self) -> float:
        return self._wait_seconds if self._empty_polls >= _QUICK_POLLS else 0.0

    @property
    def _unread(self) -> dict[Any, Batch]:
        return self._merger.unread if self._merger else {}
