"""Where a run on a state folder begins: after the last one, within it, or before an earlier one."""

import copy
import dataclasses
import hashlib
import logging
import os
from collections.abc import Mapping
from typing import Any

from msgspec.structs import replace

from ocp_stream._errors import StreamError
from ocp_stream._files import positions as file_positions
from ocp_stream._files.input import LateDisorder
from ocp_stream._files.sink import FileOutput, Place
from ocp_stream._reading.reader import Inputs
from ocp_stream._service.outputs import Outputs
from ocp_stream._service.process import is_pipe
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream._state.history import KeptRun, Span, newest
from ocp_stream.engine._settings import OPTIONS, Settings

_log = logging.getLogger("ocp_stream")


class Course:
    """Making one changes nothing, and refuses an output that is not the run's to write.

    A repeat starts from the checkpoint before the run that it repeats, and stores no other.
    """

    def __init__(
        self,
        folder: StateFolder,
        stored: Checkpoint,
        inputs: Inputs,
        outputs: Outputs,
        settings: Settings,
    ) -> None:
        self._folder, self._outputs, self._settings = folder, outputs, settings
        self._written, self.inputs = stored.written, inputs
        #: What the run goes on from, and the history that the folder is to have meanwhile.
        self.checkpoint, self.history = stored, folder.history.settled()
        #: Where each file output goes on. One that has the run's records already is left out.
        self.places: dict[str, Place | None] = {}
        self._repeated: KeptRun | None = None
        asked = _describe(inputs, outputs, settings)
        earlier = asked and self.history.find(asked.fingerprint)
        if asked and earlier and earlier.kind == "files":
            self.inputs = _as_read_by(earlier, asked, inputs)
        if not (asked and asked.kind == "files"):
            outputs.require_resumable()
        if not asked:
            self.history = self.history.after_service()
            self._place_outputs()
        elif not earlier:
            self._begin(asked)
        elif earlier.status != "unfinished":
            self._repeat(earlier)
        elif earlier.kind == "files" and self._must_start_over(earlier):
            self.inputs = inputs
            self._begin(self._in_place_of_last(asked))
        else:
            self._place_outputs()
        #: That of the checkpoint, if this is a repeat.
        self.repeats_from = self._repeated and self._repeated.checkpoint

    def begin_repeat(self) -> None:
        """Note which outputs are about to be written, so that a crash leaves none half written."""
        self._folder.record(self.history.with_void([*self.history.void, *self._spans()]))

    def end(
        self, is_complete: bool, is_refused: bool, rewind: bool, written: Mapping[str, Any]
    ) -> None:
        """After a clean stop, with all published. `rewind` has the next run read from the start."""
        history, folder = self.history, self._folder
        if run := self._repeated:
            if is_complete:
                ended = self._ended(self._spans())
                new = [span for span in ended if not (span.is_empty or span in run.spans)]
                folder.record(history.changing(run, spans=newest([*run.spans, *new])))
            return
        history = folder.history
        if history.runs and is_complete:
            run, status = history.runs[-1], "refused" if is_refused else "finished"
            history = history.changing(run, status=status, spans=self._ended(run.spans))
        folder.end(
            self._settings, rewind, history.without_refused() if rewind else history, written
        )

    def abandon(self, begun: Checkpoint) -> None:
        """Take back a run that has failed, if it is new and has stored nothing since it began."""
        folder, is_new = self._folder, self.history.runs and not self.history.runs[-1].checkpoint
        if is_new and folder.history.runs and folder.history.runs[-1].status == "unfinished":
            run, stored = folder.history.runs[-1], folder.load(self._settings)
            if stored.snapshot == begun.snapshot:
                folder.take_back(folder.history.changing(run, spans=self._ended(run.spans)))

    def _begin(self, run: KeptRun) -> None:
        if run.kind == "files" and not run.checkpoint:
            run = self._with_whole_lines(run)
        self._place_outputs()
        if run.kind == "files" and (not self.places["intervals"] or self._changes_levels()):
            known = (self.checkpoint.positions or {}).get("files", {})
            run = replace(run, reread=file_positions.asked_again(self.inputs.paths, known))
        self.history = self.history.adding(replace(run, spans=self._spans()))
        self._read_again(run)

    def _changes_levels(self) -> bool:
        return any(self._folder.changes_of_levels(self._settings))

    def _repeat(self, run: KeptRun) -> None:
        _log.info("an earlier run had these inputs and flags; its output is given again")
        self._repeated, self.checkpoint = run, self._folder.before(run, self._settings)
        self._read_again(run)
        self._place_outputs()

    def _must_start_over(self, run: KeptRun) -> bool:
        """Whether to go on from where a run was interrupted would leave its output incomplete."""
        paths = {span.stream: span.path for span in run.spans}
        for stream, output in self._outputs.files.items():
            if stream not in paths:
                is_intact = output.can_resume and not output.is_file
            elif (written := self._written.get(stream)) and written["length"]:
                is_intact = output.holds(written)
            else:
                is_intact = output.is_at(paths[stream])
            if not is_intact:
                return True
        return self.inputs.late_disorder is LateDisorder.FOUND

    def _in_place_of_last(self, run: KeptRun) -> KeptRun:
        last = self.history.runs[-1]
        self.checkpoint = self._folder.before(last, self._settings)
        self.history, self._written = self.history.without_last(), self.checkpoint.written
        return replace(run, checkpoint=last.checkpoint, settings=last.settings)

    def _with_whole_lines(self, run: KeptRun) -> KeptRun:
        """Have a run replace the last one, if that has learned from a half-written line."""
        known, paths = (self.checkpoint.positions or {}).get("files", {}), self.inputs.paths
        halves = file_positions.half_learned(paths, known)
        for back, earlier in enumerate(reversed(self.history.runs) if halves else (), 1):
            names = [*map(os.path.normpath, earlier.files)]
            if not (name := next((name for name in names if name in halves), None)):
                continue
            cause = (
                f"{name}: line {known[name]['open_line']} was half written when a run learned it"
            )
            has_all = all(file_positions.is_continued(known.get(own), paths) for own in names)
            if back > 1 or not has_all:
                raise StreamError(
                    f"{cause}. Take back the runs since {earlier.description!r}, and that one, "
                    f"with ocp-stream state {self._folder.path} --undo, and run them again"
                )
            _log.info("%s, so this run takes the place of that one", cause)
            # An earlier run may have read it too.
            return self._with_whole_lines(self._in_place_of_last(run))
        return run

    def _read_again(self, run: KeptRun) -> None:
        if run.reread and (positions := self.checkpoint.positions):
            files = {
                path: own for path, own in positions["files"].items() if path not in run.reread
            }
            self.checkpoint = self.checkpoint._replace(positions={**positions, "files": files})

    def _place_outputs(self) -> None:
        for stream, output in self._outputs.files.items():
            void = [span for span in self.history.void if _is_in(output, span)]
            first = min(void, key=lambda span: _length(span.start), default=None)
            if self._is_in_place(stream, output, first):
                _log.info("%s has these records already, and is left as it is", output.path)
                continue
            self.places[stream] = output.place_to_keep(
                *((first.start, True) if first else self._last_place(stream, output))
            )
            others = [span for span in self.history.void if not output.is_at(span.path)]
            self.history = self.history.with_void(others)

    def _is_in_place(self, stream: str, output: FileOutput, void: Span | None) -> bool:
        return any(
            span.end
            and output.holds(span.end)
            and (not void or _length(span.end) <= _length(void.start))
            for span in (self._repeated.spans if self._repeated else ())
            if span.stream == stream and not span.is_empty
        )

    def _last_place(self, stream: str, output: FileOutput) -> tuple[Place | None, bool]:
        """Where an output is known to end, and whether a run has begun it in any case."""
        written, runs = self._written.get(stream), self.history.runs
        spans = [span for run in runs for span in run.spans if span.stream == stream]
        if run := self._repeated:
            own = [span for span in run.spans if span.stream == stream]
            before = self.checkpoint.written.get(stream)
            appends = any(span.start or span.is_empty for span in own)
            if not (appends or (before and output.holds(before))):
                return next((span.end for span in own if output.is_at(span.path)), None), False
            places = [before, *(place for span in spans for place in (span.start, span.end))]
        else:  # A repeat may have written the file anew, or the last run's records elsewhere.
            is_usual = written and output.is_at(written["path"])
            places = [span.end for span in spans if is_usual or span in runs[-1].spans]
        held = [written] if written and output.holds(written) else []
        held += (place for place in places if place and output.holds(place, and_no_more=True))
        return max(held, key=_length, default=written), not run and self._folder.claims(
            stream, output.path
        )

    def _spans(self) -> list[Span]:
        files = self._outputs.files
        return [
            Span(stream, os.path.normpath(files[stream].path), place)
            for stream, place in self.places.items()
            if files[stream].is_file
        ]

    def _ended(self, spans: list[Span]) -> list[Span]:
        ended = []
        for span in spans:
            writer = self._outputs.writers.get(span.stream)
            if end := writer and writer.place():
                is_empty = self._outputs.files[span.stream].is_empty(span.start, end)
                ended.append(replace(span, path=end["path"], end=end, is_empty=is_empty))
        return ended


def _describe(inputs: Inputs, outputs: Outputs, settings: Settings) -> KeptRun | None:
    """A run as it will be kept. None for a service, and if what it publishes cannot be undone."""
    if outputs.topics or (inputs.addresses and not inputs.until_end):
        return None
    description = " ".join(["run", *inputs.paths, *map(str, inputs.addresses)])
    if any(map(is_pipe, inputs.paths)):
        return KeptRun(description, "pipe")
    files = {path: _digest(path) for path in inputs.paths}
    options = [getattr(settings, name) for name in OPTIONS]
    flags = settings.identity, options, dataclasses.astuple(inputs.layout), inputs.sort
    shaping = repr((flags, sorted(files.values()), inputs.addresses)).encode()
    fingerprint = hashlib.sha256(shaping).hexdigest()
    return KeptRun(description, "topics" if inputs.addresses else "files", fingerprint, files)


def _digest(path: str) -> str:
    try:
        with open(path, "rb") as file:
            return hashlib.file_digest(file, "sha256").hexdigest()
    except OSError:
        return ""  # Its reader will name the cause.


def _as_read_by(earlier: KeptRun, asked: KeptRun, inputs: Inputs) -> Inputs:
    """The same files in the order of an earlier run, and under the names that its records gave."""
    inputs = copy.copy(inputs)
    names, paths = (sorted(run.files, key=run.files.__getitem__) for run in (earlier, asked))
    path_of = dict(zip(names, paths, strict=True))
    inputs.paths = [path_of[name] for name in earlier.files]
    inputs.file_names = list(earlier.files)
    return inputs


def _is_in(output: FileOutput, span: Span) -> bool:
    """Whether an output file still has a span. An unended one is known only by its start."""
    known = span.end or span.start
    return output.is_at(span.path) and (not known or output.holds(known))


def _length(place: Place | None) -> int:
    return place["length"] if place else 0
