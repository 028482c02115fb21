"""The run of files and pipes in one process, as a plain loop around the pipeline."""

import contextlib
import functools
import time
from collections.abc import Iterator
from typing import Any

from ocp_stream._service.cluster import Cluster
from ocp_stream._service.parts import Parts
from ocp_stream._service.summary import count
from ocp_stream._state.checkpoint import ALERTS, REJECTED, Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.rejected import as_json_lines
from ocp_stream.engine._encoding import decode_snapshot
from ocp_stream.engine._pipeline import AnyResult, Pipeline, records_in
from ocp_stream.engine._results import Result
from ocp_stream.engine._segment_files import SegmentFiles
from ocp_stream.engine._shard import Forget, Notices
from ocp_stream.records._batch import Batch, Status


class Loop:
    def __init__(self, parts: Parts, cluster: Cluster, folder: StateFolder | None) -> None:
        assert parts.reader and parts.pulse and parts.summary
        self._parts, self._cluster, self._folder = parts, cluster, folder
        self._reader, self._pulse, self._summary = parts.reader, parts.pulse, parts.summary
        cluster.preparing = None
        store_for = (
            functools.partial(SegmentFiles, files=parts.store.files) if parts.store else None
        )
        self._pipeline = Pipeline(
            parts.settings, parts.outputs.has_ids, parts.checkpoint.snapshot, store_for
        )
        parts.shards.update(self._pipeline.shards)
        self._writers: dict[str, Any] = {**parts.outputs.writers}
        if parts.rejected:
            self._writers[REJECTED] = parts.rejected
        if parts.alerts:
            self._writers[ALERTS] = parts.alerts
        self._notices = Notices()

    def run(self, snapshot_seconds: float) -> None:
        """Until the inputs end or the run is stopped, and then store a last snapshot."""
        pipeline, pulse = self._pipeline, self._pulse
        pulse.stored_at = time.monotonic()
        with contextlib.ExitStack() as stack:
            for opened in (self._reader, *self._writers.values()):
                stack.callback(opened.close)
            for items in self._polls():
                for item in items:
                    self._write(pipeline.process(item))
                self._write(pipeline.tick())
                if time.monotonic() >= pulse.stored_at + snapshot_seconds:
                    self._store()
            self._write(pipeline.finish())
            self._store()

    def _polls(self) -> Iterator[list[Batch | Status | Forget]]:
        while True:
            self._pulse.polled_at = time.monotonic()
            try:
                items = self._reader.next_batch()
            except StopIteration:
                return
            yield [*items, *self._pulse.asked()]

    def _write(self, results: list[AnyResult]) -> None:
        outputs, rejected = self._parts.outputs, self._parts.rejected
        for result in results:
            if isinstance(result, Result):
                self._notices.log(result)
            for stream, writer in outputs.writers.items():
                if records := records_in(result, stream):
                    self._cluster.stop_cleanly_from_now_on()
                    writer.write_batch([records])
            if rejected and (records := records_in(result, "errors")):
                rejected.write_batch([as_json_lines(records)])
            if self._parts.alerts and (records := records_in(result, "pages")):
                self._parts.alerts.write_batch([records])
        if results:
            self._summary.write_batch([count(result, outputs.logged) for result in results])

    def _store(self) -> None:
        """Store a checkpoint. The outputs reach the disk first, so it is never ahead of them."""
        if self._folder:
            before = self._parts.checkpoint
            places = {stream: writer.snapshot() for stream, writer in self._writers.items()}
            written = {stream: place and decode_snapshot(place) for stream, place in places.items()}
            positions = decode_snapshot(self._reader.snapshot())
            snapshot = self._pipeline.snapshot()
            self._folder.store(
                Checkpoint(snapshot, positions, {**before.written, **written}, before.published)
            )
        self._pulse.stored()
