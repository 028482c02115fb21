"""Requests to the service that has a state folder, as files in that folder.

The service renames one as it takes it, and deletes it once a snapshot with its effect is stored.
So whoever can change the folder can ask, and nobody else.
"""

import contextlib
import logging
import math
import os
import time
import uuid
from pathlib import Path

from ocp_stream._errors import StreamError
from ocp_stream._state import access
from ocp_stream._state.lock import is_locked
from ocp_stream.engine._shard import Forget

_log = logging.getLogger("ocp_stream")
_ASKED, _TAKEN = ".asked", ".taken"
_LOOK_EVERY_SECONDS, _PATIENCE_SECONDS = 0.5, 60


def ask_to_forget(folder: Path, key: str, owner: os.stat_result) -> bool:
    """Wait until the service has stored that. False if it let go of the folder before."""
    draft = folder / f"forget-{uuid.uuid4().hex}"
    asked, taken = draft.with_suffix(_ASKED), draft.with_suffix(_TAKEN)
    deadline = time.monotonic() + _PATIENCE_SECONDS
    try:
        with open(draft, "xb", opener=access.open_private) as file:
            file.write(key.encode())
            if os.geteuid() == 0:
                os.fchown(file.fileno(), owner.st_uid, owner.st_gid)
        draft.rename(asked)
        while asked.exists() or taken.exists():
            if not is_locked(folder):
                return not (_removed(asked) or _removed(taken))
            if time.monotonic() > deadline and _removed(asked):
                raise StreamError(
                    f"the state folder {folder} is in use by a job, or by a service that is "
                    "starting or stalled; nothing was forgotten, so try again later"
                )
            time.sleep(0.1)
        return True
    finally:
        _removed(draft)
        _removed(asked)


def _removed(path: Path) -> bool:
    with contextlib.suppress(FileNotFoundError):
        path.unlink()
        return True
    return False


class Requests:
    """The service's side. It also takes those that a crash has left taken."""

    def __init__(self, folder: Path) -> None:
        self._folder, self._looked_at = folder, -math.inf
        self._taken: list[Path] = []

    def take(self) -> list[Forget]:
        if time.monotonic() < self._looked_at + _LOOK_EVERY_SECONDS:
            return []
        self._looked_at, found = time.monotonic(), []
        for path in [*self._folder.glob("forget-*.*")]:
            if path not in self._taken:
                with contextlib.suppress(OSError, ValueError):  # It may have been withdrawn.
                    key = path.read_bytes().decode()
                    self._taken.append(path.rename(path.with_suffix(_TAKEN)))
                    _log.info("forgetting the series %r, as asked", key)
                    found.append(Forget(key))
        return found

    def confirm(self) -> None:
        """All that were taken are in a stored snapshot."""
        while self._taken:
            _removed(self._taken.pop())
