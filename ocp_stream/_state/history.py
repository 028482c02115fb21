"""The last few runs on a state folder, as its manifest keeps them to be repeated or taken back."""

from typing import Any, Literal

import msgspec
from msgspec.structs import replace

from ocp_stream._files.sink import Place

#: A job of three commands can then be tried again from its first, with one run to spare.
KEPT_RUNS = 4
_MOST_SPANS = 32


class Span(msgspec.Struct, frozen=True, omit_defaults=True):
    """What one run has written to one output file."""

    stream: str
    path: str
    #: None if the run began the file.
    start: Place | None
    #: None until the run has ended.
    end: Place | None = None
    is_empty: bool = False


class KeptRun(msgspec.Struct, frozen=True, omit_defaults=True):
    """A run of the command that has an end, or an edit such as `--forget`."""

    description: str
    #: A run of files can be repeated. One of a pipe is a service, unless it comes to its end.
    kind: Literal["files", "pipe", "topics", "edit"] = "edit"
    #: A digest of all that shapes its records: its flags and the contents of its files.
    fingerprint: str = ""
    #: The digest of each input file, by its path.
    files: dict[str, str] = {}
    #: A refused run had no usable record, and is kept only until the next one.
    status: Literal["unfinished", "finished", "refused"] = "unfinished"
    #: The checkpoint and the settings from before it. An empty folder has no settings.
    checkpoint: str = ""
    settings: dict[str, Any] | None = None
    #: Its own, and then those of its repeats.
    spans: list[Span] = []
    #: The files that it read from their start, although an earlier run had read them.
    reread: list[str] = []


class History(msgspec.Struct, frozen=True, omit_defaults=True):
    #: Oldest first.
    runs: list[KeptRun] = []
    #: Output that no longer counts, and is cut off by the next run that writes to its file.
    void: list[Span] = []
    #: Whether a service ran before the first of the runs.
    follows_service: bool = False

    def after_service(self) -> "History":
        return History([], self.void, follows_service=True)

    def settled(self) -> "History":
        """This, once it is known that its last run will not go on."""
        last = self.runs[-1] if self.runs else None
        is_service = last and last.kind == "pipe" and last.status == "unfinished"
        return self.after_service() if is_service else self

    def without_refused(self) -> "History":
        return replace(self, runs=[run for run in self.runs if run.status != "refused"])

    def find(self, fingerprint: str) -> KeptRun | None:
        """The run that one with this fingerprint repeats or resumes.

        None from before an edit counts, since it would give what the edit has removed.
        """
        for run in reversed(self.runs):
            if run.kind == "edit":
                break
            if run.fingerprint == fingerprint and run.kind != "pipe":
                is_interrupted = run is self.runs[-1] and run.status == "unfinished"
                is_repeatable = run.kind == "files" and run.status != "unfinished"
                return run if is_interrupted or is_repeatable else None
        return None

    def adding(self, run: KeptRun) -> "History":
        return replace(self, runs=[*self.trimmed().runs, run])

    def changing(self, run: KeptRun, **changes: Any) -> "History":
        runs = [replace(own, **changes) if own is run else own for own in self.runs]
        return replace(self, runs=runs)

    def trimmed(self) -> "History":
        runs = self.without_refused().runs
        refused = [run for run in self.runs[-1:] if run.status == "refused"]
        follows_service = self.follows_service and len(runs) <= KEPT_RUNS
        return History([*runs[-KEPT_RUNS:], *refused], self.void, follows_service)

    def without_last(self) -> "History":
        """The last run's output is then void."""
        *runs, last = self.runs
        spans = [span for span in last.spans if not span.is_empty]
        return replace(self, runs=runs).with_void([*self.void, *spans])

    def with_void(self, spans: list[Span]) -> "History":
        return replace(self, void=newest(spans))


def newest(spans: list[Span]) -> list[Span]:
    """As many as a manifest keeps."""
    return spans[-_MOST_SPANS:]
