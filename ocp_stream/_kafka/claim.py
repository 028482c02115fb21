"""A service's claim to its inputs, so that no other run publishes their output a second time.

A service is all the runs that read the same partitions in the same group, and publish to the same
first topic. The one that is alive commits every second, each time with another mark. Those commits
show a new run whether a copy is alive, and how far the service has come.
"""

import contextlib
import hashlib
import logging
import secrets
import socket
import threading
import time
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import NoReturn

from ocp_stream._errors import StreamError
from ocp_stream._kafka.beginning import begin_topic, first_offsets
from ocp_stream._kafka.client import ClientError, Commit, Group, Identity
from ocp_stream._kafka.continuity import Continuity, replacement
from ocp_stream._kafka.group import BEAT_SECONDS, RUNNING, STOPPED, WAITING, Mark, commits_in
from ocp_stream._kafka.options import CONNECT_SECONDS, Address, KafkaOptions
from ocp_stream._kafka.sample import look_at
from ocp_stream._kafka.watcher import NoSuchTopic
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")
_SILENT_SECONDS = 4 * BEAT_SECONDS  # After which a run is taken for dead.
_RACE_SECONDS = 0.2
_BOOT_ID = Path("/proc/sys/kernel/random/boot_id")


class _Input:
    """One topic, and what the group has of it. If that cannot be seen, `trouble` says why."""

    def __init__(self, address: Address, options: KafkaOptions) -> None:
        self.address, self._options = address, options
        self.look = look_at(address, options)
        self.commits: dict[int, Commit] = {}
        self.trouble: ClientError | None = None
        #: What the claim commits.
        self.offsets: dict[int, int] = {}
        self._group: Group | None = None

    def read(self) -> dict[int, Mark]:
        """The marks that have changed since the last time."""
        before, options = self.commits, self._options
        if not self.trouble:
            try:
                self._group = self._group or options._module.Group(self.address, options)
                self.commits = commits_in(self._group, list(self.look.extent), options)
            except ClientError as error:
                self.trouble = error
        return {p: mark for p, mark in self.marks.items() if self.commits[p] != before.get(p)}

    @property
    def marks(self) -> dict[int, Mark]:
        return {p: mark for p, commit in self.commits.items() if (mark := Mark.of(commit))}

    def write(self, mark: Mark) -> None:
        if self._group and self.offsets and not self.trouble:
            with contextlib.suppress(ClientError):  # The run's own commits warn of it.
                self._group.commit(self.offsets, mark.beat())

    def close(self) -> None:
        group, self._group = self._group, None
        if group:
            group.close()


class Claim:
    """`place` only looks. From `take` until `hand_over`, this shows that the run is alive."""

    def __init__(
        self,
        inputs: Sequence[Address],
        outputs: Sequence[Address],
        options: KafkaOptions,
        folder: Path | None,
    ) -> None:
        self._outputs, self._options, self._folder = outputs, options, folder
        self._inputs = [_Input(own, options) for own in sorted(inputs, key=lambda a: a.topic)]
        self._mark = Mark(_digest(outputs[0].topic, 6), _holder(folder), 0, WAITING)
        #: Whether --start, and not the state, says where some topic is read from.
        self.starts_anew = False
        self._is_over = threading.Event()
        self._beating = threading.Thread(target=self._beat, name="kafka-claim", daemon=True)

    def place(self, positions: Positions, exactly_once: bool) -> None:
        """Put into the positions where each topic is read from, or refuse the run."""
        for own in self._inputs:
            own.read()
        marks = [mark for own in self._inputs for mark in own.marks.values()]
        # That of another service may have just overwritten one of this service.
        if any(mark.phase != STOPPED and mark.holder != self._mark.holder for mark in marks):
            self._watch(self._inputs, _SILENT_SECONDS)
        for own in self._inputs:
            name = own.address.topic
            is_stored = name in positions["topics"]
            if is_stored:
                self._resume(own, positions, exactly_once)
            else:
                self._begin(own, positions, exactly_once)
            # A run that goes no further must leave the group's offsets as they were. But another
            # service's must not pass for these, or the state would then seem to be old.
            kept = self._own_commits(own) if is_stored else own.commits
            offsets = positions["topics"][name] | {p: kept[p].offset for p in kept}
            own.offsets = {p: offsets.get(p, first) for p, (first, _) in own.look.extent.items()}

    def take(self) -> None:
        """Of runs that start together, the last to commit goes on (Fischer's mutual exclusion)."""
        first, began = self._inputs[:1], time.monotonic()
        self._watch(self._inputs, 0)
        runs = [mark.run + 1 for own in self._inputs for mark in own.marks.values()]
        self._mark = self._mark._replace(run=max([round(1000 * time.time()), *runs]))
        for own in self._inputs:
            own.write(self._mark)
        # If this one was slow, another may have stopped waiting for it, and will commit again.
        was_slow = time.monotonic() > began + _RACE_SECONDS
        self._watch(first, _SILENT_SECONDS if was_slow else _RACE_SECONDS)
        self._beating.start()

    def hand_over(self) -> Mark:
        """The mark for the run's own commits. The state folder exists by now."""
        self.close()
        return self._mark._replace(holder=_holder(self._folder), phase=RUNNING)

    def close(self) -> None:
        self._is_over.set()
        if self._beating.is_alive():
            self._beating.join(2 * CONNECT_SECONDS)
        for own in self._inputs:
            own.close()

    def _beat(self) -> None:
        while not self._is_over.wait(BEAT_SECONDS):
            for own in self._inputs:
                if any(mark.replaces(self._mark) for mark in own.read().values()):
                    return  # The run's own commits then find that mark, and stop it.
                own.write(self._mark)

    def _watch(self, inputs: Sequence[_Input], seconds: float) -> None:
        """Refuse this run if another copy commits meanwhile."""
        deadline = time.monotonic() + seconds
        while True:
            is_last = time.monotonic() >= deadline
            for own in inputs:
                for partition, mark in own.read().items():
                    if mark.service == self._mark.service and mark.holder != self._mark.holder:
                        raise StreamError(
                            f"another copy of this service is running: it reads {own.address}, "
                            f"partition {partition}, in group {self._options.group}, and publishes "
                            f"to {self._outputs[0].topic}. Copies do not share the work, so each "
                            "record would be published twice. Stop one, and pass --processes or "
                            "split the topic with ?partitions=; a separate service needs its own "
                            "--group"
                        )
            if is_last:
                return
            time.sleep(_RACE_SECONDS / 4)

    def _begin(self, own: _Input, positions: Positions, exactly_once: bool) -> None:
        group = f"group {self._options.group}"
        # A run that never got past its claim has published nothing.
        unused = {p for p, mark in own.marks.items() if mark.phase == WAITING}
        was_read = any(
            p not in unused or commit.offset > own.look.extent[p][0]
            for p, commit in own.commits.items()
        )
        if self._options.start is not None:
            self.starts_anew = True
        elif (was_read or own.trouble) and (output := self._used_output()):
            evidence = f"{group} has some"
            if own.trouble:
                evidence = f"{group} cannot be asked ({self._options._scrubbed(own.trouble)})"
            self._refuse(f"has no stored offsets for {own.address}, but {evidence}", output)
        if self._options.start == "committed":
            self._require_fitting_commits(own, exactly_once)
        begin_topic(positions, own.address, self._options, own.look)

    def _resume(self, own: _Input, positions: Positions, exactly_once: bool) -> None:
        """Offsets are committed only once they are stored, so the newest state is never behind."""
        name, extent = own.address.topic, own.look.extent
        known = positions.get("topic_identities", {}).get(name)
        if known and replacement(Identity(**known), own.look.identity):
            return
        stored = {p: positions["topics"][name].get(p, first) for p, (first, _) in extent.items()}
        ahead = {p: c.offset for p, c in self._own_commits(own).items() if c.offset > stored[p]}
        if not (ahead and (output := self._used_output())):
            return
        p = min(ahead)
        problem = (
            f"has an old copy of its state: that goes on from offset {stored[p]} of {own.address}, "
            f"partition {p}, but the service has reached {ahead[p]}"
        )
        if self._options.start is None:
            self._refuse(problem, output)
        if self._options.start != "earliest":
            self._require_fitting_commits(own, exactly_once)
        # Nothing is learned twice, and nothing is skipped that has not been published.
        asked = first_offsets(own.address, self._options, own.look)
        positions["topics"][name] |= {p: min(max(asked[p], stored[p]), ahead[p]) for p in ahead}
        self.starts_anew = True
        offset = positions["topics"][name][p]
        _log.warning("this run %s. With --start, it goes on from %d", problem, offset)

    def _require_fitting_commits(self, own: _Input, exactly_once: bool) -> None:
        """For a run that goes on from the group's offsets."""
        marks = own.marks.values()
        if any(mark.service != self._mark.service for mark in marks):
            doubt = "were last committed by a run with other outputs, so records may be skipped or"
        elif exactly_once and any(mark.phase != STOPPED for mark in marks):
            doubt = "are of a run that did not stop cleanly, so its last seconds may be"
        else:
            return
        if self._used_output():
            Continuity(own.address, self._options.accept_gaps).note_doubtful_commits(
                self._options.group, f"{doubt} repeated"
            )

    def _own_commits(self, own: _Input) -> Mapping[int, Commit]:
        service = self._mark.service
        return {p: own.commits[p] for p, mark in own.marks.items() if mark.service == service}

    def _used_output(self) -> Address | None:
        for output in self._outputs:
            with contextlib.suppress(NoSuchTopic):
                if any(look_at(output, self._options).ends.values()):
                    return output
        return None

    def _refuse(self, problem: str, output: Address) -> NoReturn:
        raise StreamError(
            f"this run {problem}, and the topic {output.topic} has records, which may be "
            "published again. Give it the service's newest state folder (--state), or pass --start "
            "committed to go on where the service stopped, or --start earliest to publish again"
        )


def _holder(folder: Path | None) -> str:
    """What no copy of the folder has, on this machine or another."""
    if not (folder and folder.exists()):
        return secrets.token_hex(4)
    machine = _BOOT_ID.read_text() if _BOOT_ID.exists() else socket.gethostname()
    status = folder.stat()
    return _digest(f"{machine} {status.st_dev} {status.st_ino}", 8)


def _digest(text: str, length: int) -> str:
    return hashlib.sha256(text.encode()).hexdigest()[:length]
