"""The consumer group, which a run only reports to. Nothing waits for it."""

import logging
import threading
import uuid

from ocp_stream.connectors._kafka.client import MARK_LENGTH, ClientError, Group
from ocp_stream.connectors._kafka.options import CONNECT_SECONDS, Address, KafkaOptions

_log = logging.getLogger("ocp_stream")
_EVERY_SECONDS = 2.0


class Committer:
    """Commits offsets from a thread of its own, and notices when someone else does so too.

    Each commit carries this run's mark. A mark that appears meanwhile is that of another reader.
    """

    def __init__(self, address: Address, options: KafkaOptions, partitions: list[int]) -> None:
        self._address, self._options, self._partitions = address, options, partitions
        self._mark = f"ocp-stream {uuid.uuid4().hex}"[:MARK_LENGTH]
        self._marks: dict[int, str] | None = None  # As they were last seen or written.
        self._to_commit: dict[int, int] = {}
        self._committed: dict[int, int] = {}
        self._has_rival = self._has_failed = False
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._run, name="kafka-group", daemon=True)
        self._thread.start()

    def commit(self, offsets: dict[int, int]) -> None:
        self._to_commit = offsets

    def close(self, wait: bool) -> None:
        """Make the last commit."""
        self._closing.set()
        self._thread.join(CONNECT_SECONDS if wait else 0)

    def _run(self) -> None:
        group: Group | None = None
        while True:
            is_last, offsets = self._closing.is_set(), self._to_commit
            try:
                group = group or self._options._module.Group(self._address, self._options)
                self._look_for_rival(group, list(offsets) or self._partitions)
                if offsets and offsets != self._committed:
                    group.commit(offsets, self._mark)
                    self._committed, self._marks = offsets, dict.fromkeys(offsets, self._mark)
            except ClientError as error:
                if offsets and offsets != self._committed:
                    self._warn_of_failure(error)
            if is_last:
                break
            self._closing.wait(_EVERY_SECONDS)
        if group:
            group.close()

    def _look_for_rival(self, group: Group, partitions: list[int]) -> None:
        if self._has_rival or not partitions:
            return
        before, marks = self._marks, group.marks(partitions)
        self._marks = marks
        if before is None:
            return  # Those may be of a run that has ended.
        if shared := [p for p, mark in marks.items() if mark not in (self._mark, before.get(p))]:
            self._has_rival, self._committed = True, {}  # Committing again lets it see us too.
            _log.warning(
                "another reader of %s, partition %d, commits to group %s. Runs in one group do not "
                "share the work: each reads everything, so outputs double. Stop one, and pass "
                "--processes or split the topic with ?partitions=; or give each its own --group",
                self._address,
                min(shared),
                self._options.group,
            )

    def _warn_of_failure(self, error: ClientError) -> None:
        if not self._has_failed:
            self._has_failed = True
            _log.warning(
                "cannot commit to group %s (--group), so lag tools will be wrong: %s",
                self._options.group,
                self._options._scrubbed(error),
            )
