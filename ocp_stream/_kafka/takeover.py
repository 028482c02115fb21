"""The start of a run that publishes exactly once: fence all earlier ones, and finish their work."""

import functools
import logging
from collections.abc import Sequence

from ocp_stream._errors import StreamError
from ocp_stream._kafka import markers
from ocp_stream._kafka.markers import Entry, Marker
from ocp_stream._kafka.options import Address
from ocp_stream._kafka.outbox import History, Outbox, Published
from ocp_stream._kafka.publisher import Publisher, Target
from ocp_stream.engine._segment_files import Files

_log = logging.getLogger("ocp_stream")


class Takeover:
    """A run that `starts_anew` was told where to read from, and so follows whatever came before."""

    def __init__(
        self,
        target: Target,
        outputs: Sequence[Address],
        stored: Published | None,
        files: Files,
        starts_anew: bool,
    ) -> None:
        self._target, self._outputs, self._files = target, outputs, files
        self._starts_anew = starts_anew
        self._histories = dict(stored.histories) if stored else {}
        if stored and stored.topic != target.address.topic:
            if stored.pending:
                self._doubt("this run has other topics or another --group than the last")
            self._histories = {p: History(pending=h.pending) for p, h in self._histories.items()}
        self._publishers: dict[int, Publisher] = {}

    def __call__(self, processes: int) -> tuple[Publisher, Published]:
        """The publisher of process 0, and where each process goes on, with nothing pending."""
        what = f"cannot keep markers in {self._target.address}"
        try:
            self._target.retrying(what, functools.partial(self._claim, processes), self._close)
            for process, history in self._histories.items():
                Outbox(self._files, history).publish(self._publishers[process].publish)
            published = Published(self._target.address.topic, self._histories).completed()
            return self._publishers.pop(0), published
        finally:
            self._close()

    def _claim(self, processes: int) -> None:
        markers.set_up(self._target.address, self._target.options, self._outputs)
        first = self._publishers[0] = Publisher(self._target, 0)
        # A run that will be refused must not fence a healthy one. These markers can be too old.
        for process, entry in first.markers.entries.items():
            if entry.number >= self._history(process).marker.number:
                self._require_known(process, entry)
        for process in sorted({*range(processes), *self._histories, *first.markers.entries}):
            self._publishers.setdefault(process, Publisher(self._target, process)).fence()
        first.catch_up()
        entries = dict(first.markers.entries)
        self._histories = {p: self._remaining(p, entries.get(p)) for p in self._publishers}
        run = 1 + max((entry.run for entry in entries.values()), default=0)
        for process, publisher in self._publishers.items():
            publisher.run = run
            publisher.commit(self._histories[process].marker, [])

    def _history(self, process: int) -> History:
        return self._histories.get(process, History())

    def _remaining(self, process: int, entry: Entry | None) -> History:
        history = self._history(process)
        if entry:
            self._require_known(process, entry)
            is_known = entry.marker in history.markers
            return history.after(entry.marker) if is_known else History(entry.marker)
        if history.pending:
            self._doubt(f"its marker is no longer in {self._target.address}")
        elif history.marker != Marker():
            _log.warning("the markers in %s are gone; starting new ones", self._target.address)
        return history

    def _require_known(self, process: int, entry: Entry) -> None:
        if entry.marker not in self._history(process).markers and not self._starts_anew:
            raise StreamError(
                f"{self._files.holder} is older than the marker of what has been published, or is "
                "not that of this service: another copy has gone on without it, so records would "
                "repeat. Use the newest folder, or give a separate service its own --group, or say "
                "with --start where a new folder begins to read topics. To accept the repeats, "
                f"stop any other copy and delete the {self._target.address}"
            )

    def _doubt(self, reason: str) -> None:
        problem = f"{self._files.holder} has output that may not have been published, and {reason}"
        if not self._target.options.accept_gaps:
            raise StreamError(
                f"{problem}. Pass --accept-gaps to publish it, at the risk of repeats"
            )
        _log.warning("%s. With --accept-gaps, this run publishes it", problem)

    def _close(self) -> None:
        for publisher in self._publishers.values():
            publisher.close()
        self._publishers = {}
