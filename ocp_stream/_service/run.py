"""One run of the main dataflow, from checking its inputs to its closing summary."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Iterator
from datetime import timedelta
from pathlib import Path
from typing import Any

from bytewax.dataflow import Dataflow
from bytewax.recovery import RecoveryConfig
from bytewax.run import cli_main

from ocp_stream._errors import StreamError
from ocp_stream._reading.reader import Inputs
from ocp_stream._service.cluster import Cluster
from ocp_stream._service.epochs import Epochs
from ocp_stream._service.flow import Parts, build_flow
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.process import console, is_open_ended, is_pipe, quiet_runtime
from ocp_stream._service.rounds import Rounds
from ocp_stream._service.start import Start
from ocp_stream._service.steps import Processes
from ocp_stream._service.summary import Summary
from ocp_stream._service.warm_up import warm_up
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.rejected import RejectedRecords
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
        self.summary = Summary(self.settings, logs_pages=bool(self.metrics))
        self._epochs: Epochs | None = None
        self._service: Any = None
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
            self._serve_metrics(stack)
            what = self.inputs, self._outputs, self.settings, folder, self.exactly_once
            start = Start(*what, cluster, Processes(cluster), stack)
            parts = self._lead(start) if self.leads else self._follow(start)
            flow = build_flow(parts)
            with cluster.running():
                self._run_flow(flow, parts)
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
        return is_open_ended(inputs.paths, bool(inputs.addresses) and not inputs.until_end)

    @property
    def _compiles_ahead(self) -> bool:
        """Otherwise only what the records need is compiled, when they come."""
        return self._is_open_ended or self.cluster.size > 1 or bool(self.metrics)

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

    def _lead(self, start: Start) -> Parts:
        cluster, is_piped = self.cluster, any(map(is_pipe, self.inputs.paths))
        if is_piped:  # What is taken from a pipe cannot be read again, so none is before this.
            self._compile(self.settings)
        cluster.preparing = "opening the inputs and outputs"
        parts = start.open()
        assert parts.epochs
        self._epochs, self.resumed = parts.epochs, start.stored.positions is not None
        parts.summary, source = self.summary, parts.epochs.source
        cluster.stop = lambda: setattr(source, "stopping", True)
        if isinstance(source, Rounds):
            self.summary.count_forwarded = lambda: source.forwarded
        if is_piped:
            cluster.stop_cleanly_from_now_on()
        else:
            self._compile(self.settings)
        start.lead(parts)
        if start.folder and "errors" not in self.outputs:
            parts.rejected = RejectedRecords(start.folder.path, start.stored.rejected)
            self.summary.find_rejected = parts.rejected.whereabouts
        if self._service:
            self._service.epochs = parts.epochs
        if self._compiles_ahead and cluster.size == 1:
            cluster.stop_cleanly_from_now_on()
        return parts

    def _follow(self, start: Start) -> Parts:
        parts = start.follow()
        self._compile(parts.settings)
        return parts

    def _compile(self, settings: Settings) -> None:
        if self._compiles_ahead:
            before, self.cluster.preparing = self.cluster.preparing, "compiling"
            warm_up(settings, self._outputs.has_ids)
            self.cluster.preparing = before

    def _serve_metrics(self, stack: contextlib.ExitStack) -> None:
        if self.metrics:
            from ocp_stream._service.metrics import Service, serving

            preparing = functools.partial(getattr, self.cluster, "preparing")
            self._service = Service(self.summary, None, bool(self.state), preparing)
            stack.enter_context(serving(self._service, *self.metrics))

    def _run_flow(self, flow: Dataflow, parts: Parts) -> None:
        cluster, epochs = self.cluster, self._epochs
        with contextlib.ExitStack() as stack:
            on_screen = "-" in self.outputs.values() and os.isatty(1)
            stack.enter_context(quiet_runtime(lambda: parts.processes.failure))
            # Records that scroll past on the terminal would tear the bar apart.
            if epochs and console().isatty() and not on_screen:
                stack.enter_context(self._progress(epochs))
            # A job that ends by itself has no one waiting on it, so it can snapshot less often.
            seconds = self.snapshot_seconds or (1 if self._is_open_ended else 5)
            cli_main(
                flow,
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
