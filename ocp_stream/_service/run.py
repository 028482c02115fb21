"""One run of the command, from checking its inputs to its closing summary."""

import contextlib
import dataclasses
import functools
import logging
import os
from collections.abc import Iterator
from typing import Any

from ocp_stream._errors import StreamError
from ocp_stream._files.input import LateDisorder, OutOfOrder
from ocp_stream._optional import FOR_THE_COMMAND, require_bytewax
from ocp_stream._reading.reader import Inputs
from ocp_stream._service.alertmanager import Alerts, instance_of
from ocp_stream._service.cluster import Cluster
from ocp_stream._service.desk import Desk
from ocp_stream._service.loop import Loop
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.parts import Parts, Pulse
from ocp_stream._service.process import is_open_ended, is_pipe, quick_turns
from ocp_stream._service.rounds import Rounds
from ocp_stream._service.start import Start
from ocp_stream._service.summary import Summary
from ocp_stream._service.warm_up import warm_up
from ocp_stream._state.checkpoint import ALERTS, REJECTED
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.rejected import RejectedRecords
from ocp_stream._state.requests import Requests
from ocp_stream._state.way_back import way_back
from ocp_stream.engine._fleet_stage import FleetStage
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
    format: str = "jsonl"  # csv or parquet for files whose name does not say, or avro for topics.
    snapshot_seconds: float | None = None
    metrics: tuple[str, int] | None = None
    asked_at: tuple[str, int] | None = None
    exactly_once: bool = False
    cluster: Cluster = dataclasses.field(default_factory=Cluster)

    def __post_init__(self) -> None:
        #: Process 0 of a cluster reads and writes the files, and keeps the figures.
        self.leads = self.cluster.process == 0
        self._prepare(self.overwrite)
        self._outputs.refuse_overlaps(self.state)
        if self.exactly_once:
            self._outputs.require_one_cluster()

    def _prepare(self, overwrite: bool) -> None:
        self.resumed = False
        self.summary = Summary(self.settings, logs_pages=bool(self.metrics))
        self._pulse: Pulse | None = None
        self._service: Any = None
        self._desk: Desk | None = None
        self._alerts: Alerts | None = None
        self._outputs = Outputs(
            self.outputs, self.inputs, overwrite, self.format, self.settings.given
        )

    @property
    def stopped(self) -> bool:
        return self.cluster.is_stopping

    @property
    def needs_dataflow(self) -> bool:
        """Whether Bytewax drives this run. Otherwise a plain loop does."""
        return bool(self.inputs.addresses or self._outputs.topics or self.cluster.size > 1)

    def execute(self) -> None:
        """Rather than look through a file for disorder first, start over if that is possible."""
        only_files = all(output.is_file for output in self._outputs.files.values())
        is_final = self.needs_dataflow or self._is_open_ended or self._outputs.alertmanager
        if only_files and not is_final:
            self.inputs.late_disorder = LateDisorder.RAISE
        try:
            self._attempt()
        except OutOfOrder:
            self.inputs.late_disorder = LateDisorder.FOUND
            self._prepare(self.overwrite or not self.state)
            self._attempt()

    def _attempt(self) -> None:
        cluster, folder = self.cluster, StateFolder(self.state) if self.state else None
        kind_of_driver = self._kind_of_driver()
        with contextlib.ExitStack() as stack:
            self._serve_metrics(stack)
            self._answer_questions(stack)
            what = self.inputs, self._outputs, self.settings, folder, self.exactly_once
            start = Start(*what, cluster, stack, bool(self.asked_at))
            parts = self._lead(start) if self.leads else self._follow(start)
            if start.is_asked:
                stack.enter_context(quick_turns())
                routing, layout = parts.checkpoint.snapshot.routing, self.inputs.layout
                self._desk = Desk(cluster, parts.settings, layout, routing, parts.shards)
            stack.push(functools.partial(self._after_failure, start, parts))
            driver = kind_of_driver(parts, cluster, None if parts.is_repeat else folder)
            with cluster.running(), self._progress_bar():
                # A job that ends by itself has no one waiting on it, so it can snapshot less often.
                driver.run(self.snapshot_seconds or (1 if self._is_open_ended else 5))
                if not self.leads:
                    stack.close()  # Process 0 may end this one as soon as it has finished.
            for writer in self._outputs.writers.values():
                writer.publish()
            if parts.alerts:
                parts.alerts.finish()
            if start.course and self._pulse:
                written = {ALERTS: parts.alerts.stored()} if parts.alerts else {}
                is_refused = bool(self._why_nothing_was_usable())
                # So that the same input can be tried with other flags.
                rewind = is_refused and not self._holds_anything()
                start.course.end(self._pulse.source.ended, is_refused, rewind, written)
                if folder and (restated := self.summary.oldest_restated):
                    with contextlib.suppress(StreamError):  # Damage matters only to go back.
                        self.summary.way_back = way_back(folder, self.settings, restated)

    def _after_failure(self, start: Start, parts: Parts, failure: type | None, *_: Any) -> None:
        """Leave no half-written Parquet, and no step to undo that has changed nothing."""
        with contextlib.suppress(StreamError):
            if failure and not self.state:
                for writer in self._outputs.writers.values():
                    # What came through a pipe cannot be read again.
                    (writer.publish if self._is_open_ended else writer.discard)()
            elif failure is StreamError and start.course:
                start.course.abandon(parts.checkpoint)

    def require_success(self) -> None:
        """Fail a run that did all it could, but whose output is of no use."""
        if problem := self._why_nothing_was_usable():
            raise StreamError(f"no record was usable: {problem}")
        if self._pulse and not self._pulse.source.ended and not self._is_open_ended:
            if not self.state:
                raise StreamError("stopped before the end of the input; the output is incomplete")
            _log.warning("stopped before the end of the input; the same command goes on from here")
        if (alerts := self._alerts) and alerts.unsent:
            problem = f"{alerts.target} has missed {alerts.unsent:,} of the pages"
            problem += f" ({alerts.trouble or 'no answer'})"
            if not (self.state and self.stopped):
                raise StreamError(problem + "; the next run sends them" * bool(self.state))
            _log.warning("%s; the next run sends them", problem)

    @property
    def _is_open_ended(self) -> bool:
        inputs = self.inputs
        return is_open_ended(inputs.paths, bool(inputs.addresses) and not inputs.until_end)

    @property
    def _compiles_ahead(self) -> bool:
        """Otherwise only what the records need is compiled, when they come."""
        return self._is_open_ended or self.cluster.size > 1 or bool(self.metrics or self.asked_at)

    @property
    def _instance(self) -> str:
        """Tells its pages from those of other services. Two that read pipes differ in the rest."""
        paths = [
            *self.inputs.paths,
            self.state,
            *(own.path for own in self._outputs.files.values()),
        ]
        return instance_of([*self.inputs.addresses, *map(os.path.abspath, filter(None, paths))])

    def _holds_anything(self) -> bool:
        return bool(self.summary.gauge("series") or self.summary.gauge("waiting"))

    def _why_nothing_was_usable(self) -> str | None:
        """None if something was, or if having nothing to do is normal."""
        totals = self.summary.totals
        if totals["intervals"] or self.stopped:
            return None
        if not totals["records"]:
            return None if self.resumed or self.inputs.addresses else "the input is empty"
        if totals["restated"] and totals["records"] == totals["restated"] + totals["empty"]:
            advice = self.summary.way_back or "`ocp-stream state --undo DIR` takes back a run"
            return f"all restate earlier outcomes, which stand; {advice}"
        if totals["records"] == totals["rejected"] + totals["empty"]:
            return "all were rejected or empty" if totals["rejected"] or not self.resumed else None
        if self.state:
            return None
        if self.settings.forecast:
            return "no series has a second value, and the first gets no forecast (--key-col)"
        return "there are outcomes, but no forecast (--pred-col); --forecast auto makes its own"

    def _kind_of_driver(self) -> Any:
        if not self.needs_dataflow:
            return Loop
        require_bytewax("a run on topics or in several processes", FOR_THE_COMMAND)
        from ocp_stream._service.dataflow.run import DataflowRun

        return DataflowRun

    def _lead(self, start: Start) -> Parts:
        cluster, is_piped = self.cluster, any(map(is_pipe, self.inputs.paths))
        if is_piped:  # What is taken from a pipe cannot be read again, so none is before this.
            self._compile(self.settings, start)
        cluster.preparing = "opening the inputs and outputs"
        parts = start.open()
        assert parts.pulse
        self._pulse, self.resumed = parts.pulse, start.stored.positions is not None
        parts.summary, source = self.summary, parts.pulse.source
        cluster.stop = lambda: setattr(source, "stopping", True)
        if isinstance(source, Rounds):
            self.summary.count_forwarded = lambda: source.forwarded
        if is_piped:
            cluster.stop_cleanly_from_now_on()
        else:
            self._compile(self.settings, start)
        start.lead(parts, self.needs_dataflow)
        if start.folder and self._is_open_ended:
            parts.pulse.requests = Requests(start.folder.path)
        if start.folder and parts.keeps_rejected:
            parts.rejected = RejectedRecords(start.folder.path, start.stored.written.get(REJECTED))
            self.summary.find_rejected = parts.rejected.whereabouts
        if target := self._outputs.alertmanager:
            stored, fleet = parts.checkpoint.written.get(ALERTS), parts.checkpoint.snapshot.fleet
            open_pages = FleetStage(self.settings, fleet).open_pages()
            sender = self.inputs.kafka.group, self._instance
            self._alerts = alerts = Alerts(target, *sender, stored, open_pages)
            parts.alerts, self.summary.count_unsent = alerts, lambda: alerts.unsent
            alerts.start()
            start.stack.callback(alerts.finish)
        if self._service:
            self._service.pulse = parts.pulse
        if self._compiles_ahead and cluster.size == 1:
            cluster.stop_cleanly_from_now_on()
        return parts

    def _follow(self, start: Start) -> Parts:
        parts = start.follow()
        self._compile(parts.settings, start)
        return parts

    def _compile(self, settings: Settings, start: Start) -> None:
        if self._compiles_ahead:
            before, self.cluster.preparing = self.cluster.preparing, "compiling"
            warm_up(settings, self._outputs.has_ids, start.is_asked)
            self.cluster.preparing = before

    def _serve_metrics(self, stack: contextlib.ExitStack) -> None:
        if self.metrics:
            from ocp_stream._service.metrics import Service, serving

            preparing = functools.partial(getattr, self.cluster, "preparing")
            self._service = Service(self.summary, None, bool(self.state), preparing)
            stack.enter_context(serving(self._service, *self.metrics))

    def _answer_questions(self, stack: contextlib.ExitStack) -> None:
        if self.asked_at:
            from ocp_stream._service.asking import answering

            def desk() -> Desk | None:
                return None if self.cluster.preparing else self._desk

            stack.enter_context(answering(desk, *self.asked_at))

    @contextlib.contextmanager
    def _progress_bar(self) -> Iterator[None]:
        # Records that scroll past on the terminal would tear the bar apart.
        on_screen = "-" in self.outputs.values() and os.isatty(1)
        if not (pulse := self._pulse) or on_screen or not os.isatty(2):
            yield
            return
        from tqdm import tqdm

        # A stream of its own, since a dataflow diverts standard error.
        with (
            open(os.dup(2), "w", errors="backslashreplace") as terminal,
            tqdm(unit=" records", unit_scale=True, leave=False, file=terminal) as bar,
        ):

            def update() -> None:
                records, share = self.summary.totals["records"], pulse.source.condition().progress
                bar.total = max(records, round(records / share)) if share else None
                bar.update(records - bar.n)

            self.summary.listeners.append(update)
            yield
