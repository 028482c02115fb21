"""The consumer group, which a run never joins. Its commits say who reads, and how far."""

import contextlib
import logging
import random
import re
import secrets
import threading
from collections.abc import Sequence
from typing import NamedTuple

from ocp_stream._kafka.client import ClientError, Commit, Group
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream._kafka.watcher import patiently

_log = logging.getLogger("ocp_stream")
BEAT_SECONDS = 1.0
WAITING, RUNNING, STOPPED = "wrs"
# Always MARK_LENGTH long.
_MARK = re.compile(r"ocp-stream (\w{6})(\w{8})([0-9a-f]{11})([wrs])[0-9a-f]{6}")
_NO_SERVICE = "_" * 6  # That of a run which publishes to no topic. It claims nothing.


class Mark(NamedTuple):
    """The metadata of a run's commits."""

    #: The same for all runs that publish to the same topic.
    service: str
    #: The same for runs that cannot be alive together, since they lock one state folder.
    holder: str
    #: Higher for a later run of the service.
    run: int
    #: A service is STOPPED if all output up to the offset is published, and none beyond it.
    phase: str

    @classmethod
    def of(cls, commit: Commit) -> "Mark | None":
        """None for a commit of another program, or of an earlier release."""
        match = _MARK.fullmatch(commit.metadata)
        return cls(match[1], match[2], int(match[3], 16), match[4]) if match else None

    def beat(self) -> str:
        """Different each time, which shows that the run is alive."""
        return f"{self.prefix}{self.phase}{secrets.token_hex(3)}"

    def replaces(self, other: "Mark") -> bool:
        """Whether this run has taken the other for dead."""
        is_later = (self.run, self.holder) > (other.run, other.holder)
        return self.service == other.service and is_later and self.phase != WAITING

    @property
    def prefix(self) -> str:
        return f"ocp-stream {self.service}{self.holder}{self.run:011x}"


def commits_in(group: Group, partitions: Sequence[int], options: KafkaOptions) -> dict[int, Commit]:
    """Waits for a new coordinator, but not for long, since some clusters never have one."""
    seconds, name = min(options.timeout, 2 * CONNECT_SECONDS), f"group {options.group}"
    return patiently(lambda: group.commits(partitions), seconds, name) if partitions else {}


class Committer:
    """Commits offsets from a thread of its own, and notices when someone else does so too."""

    def __init__(self, address: Address, options: KafkaOptions, partitions: list[int]) -> None:
        self._address, self._options, self._partitions = address, options, partitions
        self._mark = Mark(_NO_SERVICE, secrets.token_hex(4), 0, STOPPED)
        #: Whether a later run of the service has taken this one for dead.
        self.is_replaced = False
        self._seen: dict[int, Commit] | None = None
        self._stored: dict[int, int] = {}
        self._to_commit: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        self._publishes_late = self._has_company = self._has_failed = self._is_closing = False
        self._woken = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-group", daemon=True)
        self._thread.start()

    def announce(self, mark: Mark, offsets: dict[int, int], publishes_late: bool) -> None:
        """Commit from now on even if nothing is read.

        A run that `publishes_late` has published the output of a snapshot only by the next one.
        """
        self._mark, self._publishes_late = mark, publishes_late
        self._stored = self._to_commit = offsets
        self._woken.set()

    def commit(self, offsets: dict[int, int]) -> None:
        self._to_commit = self._stored if self._publishes_late else offsets
        self._stored = offsets

    def conclude(self) -> None:
        self._to_commit = self._stored
        self._mark = self._mark._replace(phase=STOPPED)

    def close(self, wait: bool) -> None:
        """Make the last commit."""
        self._is_closing = True
        self._woken.set()
        self._thread.join(CONNECT_SECONDS if wait else 0)

    def _run(self) -> None:
        with contextlib.ExitStack() as stack:
            group: Group | None = None
            while not self.is_replaced:
                self._woken.clear()
                is_last, mark, offsets = self._is_closing, self._mark, self._to_commit
                is_due = offsets and (offsets != self._committed or mark.service != _NO_SERVICE)
                try:
                    if not group:
                        group = self._options._module.Group(self._address, self._options)
                        stack.callback(group.close)
                    if partitions := list(offsets) or self._partitions:
                        self._look_for_others(group.commits(partitions), mark)
                    if is_due and not self.is_replaced:
                        self._committed = offsets
                        group.commit(offsets, mark.beat())
                except ClientError as error:
                    self._committed = {}
                    if is_due:
                        self._warn_of_failure(error)
                if is_last:
                    break
                # At uneven times, or another service's commits could always hide these.
                self._woken.wait(BEAT_SECONDS * random.uniform(0.7, 1))

    def _look_for_others(self, commits: dict[int, Commit], own: Mark) -> None:
        before, self._seen = self._seen, commits
        for partition, commit in commits.items():
            mark = Mark.of(commit)
            if mark and mark.service == own.service != _NO_SERVICE:
                self.is_replaced |= mark.replaces(own)
                continue
            # What was there at first may be of a run that has ended.
            is_new = before is not None and commit != before.get(partition)
            # A claim may be that of this very run, which has yet to announce itself.
            is_own = commit.metadata.startswith(own.prefix) or (mark and mark.phase == WAITING)
            if is_new and not (is_own or self._has_company):
                self._warn_of_company(partition)

    def _warn_of_company(self, partition: int) -> None:
        self._has_company, self._committed = True, {}  # Committing again lets it see us too.
        _log.warning(
            "another reader of %s, partition %d, commits to group %s. Runs in one group do not "
            "share the work: each reads everything, and their offsets overwrite each other. Give "
            "each its own --group, or share the work with --processes or ?partitions=",
            *(self._address, partition, self._options.group),
        )

    def _warn_of_failure(self, error: ClientError) -> None:
        if not self._has_failed:
            self._has_failed = True
            _log.warning(
                "cannot commit to group %s (--group). While that lasts, lag tools are wrong, and a "
                "second copy of this run is not noticed: %s",
                *(self._options.group, self._options._scrubbed(error)),
            )
