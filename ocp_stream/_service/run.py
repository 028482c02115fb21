"""One run of the main dataflow, from checking its inputs to its closing summary."""

import contextlib
import dataclasses
import logging
import os
import threading
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from ocp_stream._errors import StreamError
from ocp_stream._service.cluster import JOIN_SECONDS, Cluster
from ocp_stream._service.epochs import Epochs
from ocp_stream._service.flow import Parts, build_flow
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.process import console, quiet_runtime, stopping_on_signals
from ocp_stream._service.rounds import Rounds
from ocp_stream._service.start import Start
from ocp_stream._service.steps import Processes
from ocp_stream._service.summary import Summary
from ocp_stream._state.folder import StateFolder
from ocp_stream.connectors._reader import Inputs
from ocp_stream.engine._settings import Settings

_log = logging.getLogger("ocp_stream")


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
    exactly_once: bool = False
    cluster: Cluster = dataclasses.field(default_factory=Cluster)

    def __post_init__(self) -> None:
        #: Process 0 of a cluster reads and writes the files, and keeps the figures.
        self.leads = self.cluster.process == 0
        self.resumed = False
        self.summary = Summary(self.settings, paging="pages" in self.outputs)
        self._epochs: Epochs | None = None
        self._outputs = Outputs(
            self.outputs, self.inputs, self.overwrite, self.format, self.settings.quantiles
        )
        self._outputs.refuse_overlaps(self.state)
        if self.exactly_once:
            self._outputs.require_one_cluster()

    @property
    def stopped(self) -> bool:
        return self.cluster.is_stopping

    def execute(self) -> None:
        # Any value of this, even "false", makes Bytewax open a port to the world.
        os.environ.pop("BYTEWAX_DATAFLOW_API_ENABLED", None)
        cluster, folder = self.cluster, StateFolder(self.state) if self.state else None
        with contextlib.ExitStack() as stack:
            what = self.inputs, self._outputs, self.settings, folder, self.exactly_once
            start = Start(*what, cluster, Processes(cluster), stack)
            parts = self._lead(start, stack) if self.leads else self._follow(start, stack)
            with cluster.running():
                self._run_flow(parts)
                # All snapshots are stored, the last one too.
                if parts.store:
                    parts.store.stored()
                if parts.reader:
                    parts.reader.commit()
                if not self.leads:
                    stack.close()  # Process 0 may end this one as soon as it has finished.
            if folder and self.leads:
                # So that the same input can be tried with other flags.
                rewind = bool(self._why_nothing_was_usable()) and not self._holds_anything()
                folder.end(self.settings, rewind)

    def require_success(self) -> None:
        """Fail a run that did all it could, but whose output is of no use."""
        if problem := self._why_nothing_was_usable():
            raise StreamError(f"no record was usable: {problem}")
        if self._epochs and not self._epochs.source.ended and not self._is_open_ended:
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

    def _lead(self, start: Start, stack: contextlib.ExitStack) -> Parts:
        parts = start.open()
        assert parts.epochs
        self._epochs, self.resumed = parts.epochs, start.stored.positions is not None
        parts.summary, source = self.summary, parts.epochs.source
        if isinstance(source, Rounds):
            self.summary.count_forwarded = lambda: source.forwarded
        self._listen(stack)
        start.lead(parts)
        self.cluster.stop = lambda: setattr(source, "stopping", True)
        source.stopping = self.stopped
        return parts

    def _follow(self, start: Start, stack: contextlib.ExitStack) -> Parts:
        self._listen(stack)
        return start.follow()

    def _listen(self, stack: contextlib.ExitStack) -> None:
        """For scrapes and signals."""
        if self.metrics:
            from ocp_stream._service.metrics import Service, serving

            service = Service(self.summary, self._epochs, bool(self.state))
            stack.enter_context(serving(service, *self.metrics))
        stack.enter_context(stopping_on_signals(self.cluster.request_stop))

    def _run_flow(self, parts: Parts) -> None:
        cluster, epochs = self.cluster, self._epochs
        with contextlib.ExitStack() as stack:
            on_screen = "-" in self.outputs.values() and os.isatty(1)
            stack.enter_context(quiet_runtime(lambda: parts.processes.failure))
            if epochs and cluster.addresses:
                # Bytewax would wait for ever for processes that cannot reach each other.
                cause = StreamError("the processes of the cluster cannot all reach each other")
                timer = threading.Timer(JOIN_SECONDS, cluster.fail, [cause])
                epochs.on_start = stack.callback(timer.cancel)
                timer.start()
            # Records that scroll past on the terminal would tear the bar apart.
            if epochs and console().isatty() and not on_screen:
                stack.enter_context(self._progress(epochs))
            # A job that ends by itself has no one waiting on it, so it can snapshot less often.
            seconds = self.snapshot_seconds or (1 if self._is_open_ended else 5)
            cli_main(
                build_flow(parts),
                process_id=cluster.process if cluster.addresses else None,
                addresses=cluster.addresses,
                epoch_interval=timedelta(seconds=seconds),
                recovery_config=self._recovery(),
            )

    def _recovery(self) -> Any:
        if not self.state:
            return None
        # A process that finds no database sends its snapshots, which are small, to process 0.
        folder = Path(self.state) if self.leads else Path(__file__).parent
        return RecoveryConfig(folder, timedelta(0))

    @contextlib.contextmanager
    def _progress(self, epochs: Epochs) -> Iterator[None]:
        from tqdm import tqdm

        with tqdm(unit=" records", unit_scale=True, leave=False, file=console()) as bar:

            def update() -> None:
                records, share = self.summary.totals["records"], epochs.source.condition().progress
                bar.total = max(records, round(records / share)) if share else None
                bar.update(records - bar.n)

            self.summary.listeners.append(update)
            yield
