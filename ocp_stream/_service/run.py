"""One run of the main dataflow, from checking its inputs to its closing summary."""

import contextlib
import dataclasses
import logging
import os
import tempfile
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

import bytewax.operators as op
from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import ClusterStart
from ocp_stream._service.process import (
    console,
    quiet_runtime,
    stopping_on_signals,
)
from ocp_stream._service.steps import Failures, SinkStep, SinkStepOfEachProcess, SourceStep
from ocp_stream._service.summary import Summary, count, count_fleet
from ocp_stream._state.folder import FLOW, INPUT_STEP, OUTPUT_STEP, StateFolder
from ocp_stream.connectors import _reader
from ocp_stream.connectors._columns.memory import COLUMNS
from ocp_stream.connectors._files import sink as file_sink
from ocp_stream.connectors._files.doubts import check_times_are_seconds
from ocp_stream.connectors._files.sink import FileOutput, FileWriter
from ocp_stream.connectors._kafka.options import SCHEME, Address
from ocp_stream.connectors._kafka.sink import KafkaWriter
from ocp_stream.connectors._reader import Inputs, Reader
from ocp_stream.engine._settings import Settings
from ocp_stream.operators._calibrate import records_of
from ocp_stream.operators._fleet import watch_fleet
from ocp_stream.operators._shards import Storage, run_shards
from ocp_stream.records import _outputs

_log = logging.getLogger("ocp_stream")
_SUMMARY_STEP = "tally"
_TELLING_KEYS = 1000
STREAMS: dict[str, Any] = {
    "intervals": _outputs.IntervalRecord,
    "alarms": _outputs.AlarmRecord,
    "pages": _outputs.AlarmRecord,
    "errors": _outputs.ErrorRecord,
    "expired": _outputs.ExpiredRecord,
}


@dataclasses.dataclass
class Run:
    """Making one checks how it was asked for (ValueError); `execute` checks the world."""

    inputs: Inputs
    outputs: dict[str, str]  # By the name of a stream.
    settings: Settings
    state: str | None = None
    overwrite: bool = False
    format: str = "jsonl"  # csv for files whose name does not say, or avro for topics.
    snapshot_seconds: float | None = None
    metrics: tuple[str, int] | None = None
    addresses: list[str] | None = None
    process_id: int = 0

    def __post_init__(self) -> None:
        #: Process 0 of a cluster reads, writes files and keeps the state; the others only compute.
        self.leads = self.process_id == 0
        self.resumed = self.stopped = False
        self.summary = Summary(self.settings, paging="pages" in self.outputs)
        self._has_ids = bool(self.inputs.layout.names("id"))
        self._topics: dict[str, Address] = {}
        self._files: dict[str, FileOutput] = {}
        for name, target in self.outputs.items():
            if target.startswith(SCHEME):
                self._topics[name] = Address.parse(target)
            else:
                fields = _outputs.columns_of(STREAMS[name], self._has_ids)
                self._files[name] = FileOutput(target, self.overwrite, self.format == "csv", fields)
        self._failures = Failures()
        self._reader: Reader | None = None
        self._cluster_start = ClusterStart()
        self._refuse_overlaps()

    def execute(self) -> None:
        # Any value of this, even "false", makes Bytewax open a port to the world.
        os.environ.pop("BYTEWAX_DATAFLOW_API_ENABLED", None)
        with contextlib.ExitStack() as stack:
            folder = StateFolder(self.state) if self.state and self.leads else None
            lengths = self._check_everything(folder, stack) if self.leads else {}
            writers: dict[str, KafkaWriter | FileWriter] = {
                name: KafkaWriter(address, self.inputs.kafka, self.format == "avro", STREAMS[name])
                for name, address in self._topics.items()
            }
            if self.metrics:
                from ocp_stream._service.metrics import Service, serving

                service = Service(self.summary, self._reader, folder is not None)
                stack.enter_context(serving(service, *self.metrics))
            stack.enter_context(stopping_on_signals(self._stop))
            recovery = self._begin(folder, stack)
            for name, length in lengths.items():
                writers[name] = FileWriter(self._files[name], length)
            on_screen = "-" in self.outputs.values() and os.isatty(1)
            stack.enter_context(quiet_runtime(lambda: self._failures.first))
            if self.addresses:
                stack.enter_context(self._cluster_start.watched())
            # Records that scroll past on the terminal would tear the bar apart.
            if self._reader and console().isatty() and not on_screen:
                stack.enter_context(self._progress(self._reader))
            # A job that ends by itself has no one waiting on it, so it can snapshot less often.
            seconds = self.snapshot_seconds or (1 if self._is_open_ended else 5)
            cli_main(
                self._flow(writers),
                process_id=self.process_id if self.addresses else None,
                addresses=self.addresses,
                epoch_interval=timedelta(seconds=seconds),
                recovery_config=recovery,
            )
            if self._reader:
                self._reader.commit()
            if folder and self._why_nothing_was_usable() and not self._holds_anything():
                folder.rewind()  # So that the same input can be tried with other flags.

    def require_success(self) -> None:
        """Fail a run that did all it could, but whose output is of no use."""
        if problem := self._why_nothing_was_usable():
            raise StreamError(f"no record was usable: {problem}")
        if self._reader and not self._reader.ended and not self._is_open_ended:
            if not self.state:
                raise StreamError("stopped before the end of the input; the output is incomplete")
            _log.warning("stopped before the end of the input; the same command goes on from here")

    @property
    def _is_open_ended(self) -> bool:
        inputs = self.inputs
        piped = not all(os.path.isfile(path) for path in inputs.paths)
        return piped or bool(inputs.addresses and not inputs.until_end)

    def _holds_anything(self) -> bool:
        return bool(self.summary.gauge("series") or self.summary.gauge("waiting"))

    def _why_nothing_was_usable(self) -> str | None:
        """None if something was, or if having nothing to do is normal."""
        totals = self.summary.totals
        if totals["intervals"] or self.stopped:
            return None
        if not totals["records"]:
            return None if self.resumed or self.inputs.addresses else "the input is empty"
        if totals["records"] == totals["rejected"] + totals["empty"]:
            return "all were rejected or empty" if totals["rejected"] or not self.resumed else None
        return None if self.state else "there are outcomes, but no forecast (--pred-col)"

    def _refuse_overlaps(self) -> None:
        used = {_identity(path, 0): "an input" for path in self.inputs.paths}
        topics = {(a.topic, b) for a in self.inputs.addresses for b in _brokers(a.brokers)}
        for name, target in self.outputs.items():
            if address := self._topics.get(name):
                if {(address.topic, broker) for broker in _brokers(address.brokers)} & topics:
                    raise ValueError(f"the {name} output {target} is also an input")
            elif identity := _identity(target, 1):
                if identity in used:
                    raise ValueError(f"the {name} output {target} is also {used[identity]}")
                folders = Path(target).resolve().parents if target != "-" else ()
                if self.state and Path(self.state).resolve() in folders:
                    raise ValueError(f"the {name} output {target} is inside the state folder")
                used[identity] = f"the {name} output"

    def _check_everything(
        self, folder: StateFolder | None, stack: contextlib.ExitStack
    ) -> dict[str, int]:
        """Refuse the run before anything is written, or return where each file output goes on."""
        positions = None
        written: dict[str, Any] = {}
        if folder:
            stack.callback(folder.unlock)
            folder.require_lock()
            folder.read_manifest()
            positions, written = folder.verify(self.settings, list(self._files))
            if not self._has_ids and (waiting := folder.ids_waiting):
                raise StreamError(
                    f"{folder.holder} has {waiting:,} records that wait to be joined by their id; "
                    "pass --id-col as before"
                )
        self.resumed = positions is not None
        lengths = {
            name: output.length_to_keep(
                written.get(name), bool(folder and folder.claims(name, output.path))
            )
            for name, output in self._files.items()
        }
        # Alone, the worker has nothing to do but wait; in a cluster it has the others' results.
        wait_seconds = 0.005 if self.addresses else 0.25
        self._reader = Reader(
            self.inputs,
            positions,
            wait_seconds,
            outlives_dataflow=True,
            spec=self.settings.given,
            stored_keys=self._stored_keys(folder, positions),
        )
        stack.callback(self._reader.finish)
        if self._reader.files and self.settings.spec.step_seconds:
            for sample in self._reader.files.samples:
                check_times_are_seconds(sample)
        return lengths

    def _stored_keys(self, folder: StateFolder | None, positions: Any) -> list[str] | None:
        """State that does not say which columns it was fed still shows its models in its keys."""
        if folder and positions and COLUMNS not in positions:
            return folder.some_keys(self.settings, _TELLING_KEYS)
        return [] if folder else None

    def _begin(self, folder: StateFolder | None, stack: contextlib.ExitStack) -> Any:
        if folder:
            folder.begin(self.settings, {name: self.outputs[name] for name in self._files})
            return RecoveryConfig(folder.path, timedelta(0))
        if self.state:
            # A process that sees no database sends its snapshots to the one that does.
            empty = stack.enter_context(tempfile.TemporaryDirectory(prefix="ocp-stream-"))
            return RecoveryConfig(Path(empty), timedelta(0))
        return None

    def _flow(self, writers: dict[str, KafkaWriter | FileWriter]) -> Dataflow:
        flow, failures = Dataflow(FLOW), self._failures
        batches = op.input(INPUT_STEP, flow, SourceStep(_reader.PART, self._reader, failures))
        storage = Storage.TIDIED if self.state else Storage.NONE
        results = run_shards(batches, self.settings, storage, failures.caught, self._has_ids)
        fleet = watch_fleet(results, self.settings, storage, paging="pages" in self.outputs)
        for name in self.outputs:
            records = records_of(results, fleet, name)
            if name in self._topics:
                sink: Any = SinkStepOfEachProcess(writers[name], failures)
            else:
                sink = SinkStep(file_sink.PART, writers.get(name), failures)
                if self.addresses:
                    # Each process encodes its share, before that travels to the one that writes.
                    records = op.map_value(f"encode_{name}", records, self._files[name].encode)
            op.output(OUTPUT_STEP.format(name), records, sink)
        logged = {"errors", "alarms"} - set(self.outputs)
        counts = op.map("count", results, lambda result: ("", count(result, logged)))
        of_fleet = op.map("count_fleet", fleet, lambda result: ("", count_fleet(result, logged)))
        summary = SinkStep(_SUMMARY_STEP, self.summary if self.leads else None, failures)
        op.output(_SUMMARY_STEP, op.merge("counts", counts, of_fleet), summary)
        if self.addresses:
            op.output("cluster_start", results, self._cluster_start)
        return flow

    def _stop(self) -> None:
        self.stopped = True
        if self._reader:
            self._reader.stopping = True
        else:
            _log.warning("a cluster stops cleanly through process 0; signal again to end this one")

    @contextlib.contextmanager
    def _progress(self, reader: Reader) -> Iterator[None]:
        from tqdm import tqdm

        with tqdm(unit=" records", unit_scale=True, leave=False, file=console()) as bar:

            def update() -> None:
                records, share = self.summary.totals["records"], reader.progress()
                bar.total = max(records, round(records / share)) if share else None
                bar.update(records - bar.n)

            self.summary.listeners.append(update)
            yield


def _identity(path: str, standard: int) -> Any:
    """What makes two names the same file. None for a device, which anything may share."""
    try:
        status = os.fstat(standard) if path == "-" else os.stat(path)
    except OSError:
        return os.path.realpath(path)
    if Path(path).is_file() or (path == "-" and status.st_size):
        return status.st_dev, status.st_ino
    return "standard output" if path == "-" and standard == 1 else None


def _brokers(brokers: str) -> list[str]:
    return brokers.replace("localhost:", "127.0.0.1:").split(",")
