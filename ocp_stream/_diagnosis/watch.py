"""Watch the start of a run until it is healthy, and say once what keeps it from that."""

import collections
import logging
import time
from collections.abc import Iterable

from ocp_stream._diagnosis import causes
from ocp_stream._diagnosis.causes import Advice, Finding
from ocp_stream._diagnosis.evidence import Evidence
from ocp_stream._diagnosis.glimpse import Sight

_log = logging.getLogger("ocp_stream")
_FIRST_RECORDS = 2000
# Since the first record: with that many records, and with fewer.
_SHORT_WAIT, _LONG_WAIT = 10.0, 40.0
_SECONDS_BETWEEN_LOOKS = 5.0
# For a recovery, since times that are a little off can meet by chance.
_FEWEST_JUDGED = 20


class Watch:
    """The shards' sweeps keep calling it while the input is quiet, so it needs no timer."""

    def __init__(self, advice: Advice, prefix: str = "") -> None:
        self._advice, self._prefix = advice, prefix
        self.is_healthy = False
        #: What the run suffers from now.
        self.cause: str | None = None
        self._told: set[str] = set()
        self._pending: dict[int, int] = {}
        self._start_over()

    def see(self, sights: Iterable[Sight]) -> None:
        if self.is_healthy:
            return
        for sight in sights:
            glimpse = sight.glimpse()
            self._pending |= glimpse.pending
            if glimpse.counts["records"]:
                self._recent.update(glimpse.counts)
                self._seen.add(glimpse)
        if self._has_recovered() and self._may_look():
            _log.info("%sthe records are now getting somewhere", self._prefix)
            self._start_over()
        elif not self.cause and causes.is_healthy(self._seen.counts):
            self._start_over()
            self.is_healthy = True
        elif self._may_look():
            self._look()

    def conclude(self) -> Finding | None:
        """What is left to say once all input has been read."""
        found = None if self.is_healthy else self._diagnose(ended=True)
        counts = self._seen.counts
        judged_nothing = counts["forecasts"] and counts["outcomes"] and not counts["judged"]
        return found if found and (judged_nothing or found.cause not in self._told) else None

    def tell(self, finding: Finding) -> None:
        self._told.add(finding.cause)
        _log.warning("%s%s", self._prefix, finding.text)

    def _start_over(self) -> None:
        self.cause, self._seen = None, Evidence()
        self._recent: causes.Counts = collections.Counter()  # Since the last look.
        self._began: float | None = None
        self._looked = 0.0

    def _has_recovered(self) -> bool:
        is_enough = self._recent["judged"] >= _FEWEST_JUDGED or self.cause != "times"
        return self.cause is not None and is_enough and causes.is_over(self.cause, self._recent)

    def _may_look(self) -> bool:
        records, now = self._seen.counts["records"], time.monotonic()
        if not records:
            return False
        if self._began is None:
            self._began = self._looked = now
        # Looking ever less often keeps a long run of one side cheap.
        grown = self._recent["records"] >= max(_FIRST_RECORDS, min(records / 4, 100_000))
        return grown or now - self._looked >= _SECONDS_BETWEEN_LOOKS

    def _look(self) -> None:
        assert self._began is not None
        self._looked, is_many = time.monotonic(), self._seen.counts["records"] >= _FIRST_RECORDS
        if not (self.cause and causes.is_over(self.cause, self._recent)):
            self._recent.clear()  # Otherwise it is growing into enough to tell a recovery by.
        waited = self._looked - self._began >= (_SHORT_WAIT if is_many else _LONG_WAIT)
        if self.cause or not (waited or is_many):
            return
        if (found := self._diagnose(ended=False)) and (waited or found.is_clear):
            self.cause = found.cause
            if found.cause not in self._told:
                self.tell(found)

    def _diagnose(self, ended: bool) -> Finding | None:
        return causes.diagnose(self._seen, ended, sum(self._pending.values()), self._advice)
