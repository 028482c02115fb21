"""The lock that keeps two processes from changing one state folder."""

import contextlib
import fcntl
import os
from pathlib import Path

#: A regular file, because NFS does not share a folder's lock between machines.
LOCK_FILE = "ocp-stream.lock"


def take_lock(folder: Path) -> contextlib.ExitStack | None:
    """Lock a folder until the result is closed or the process ends. None if another has it.

    Closing removes the file if it was made for this, so the folder is left as it was found.
    """
    path = folder / LOCK_FILE
    with contextlib.ExitStack() as held:
        is_new = not path.exists()
        handle = _opened(held, path, os.O_RDWR | os.O_CREAT | os.O_NOFOLLOW)
        # Its last holder may have removed the file after it was opened here.
        if not (_locked(handle, fcntl.LOCK_EX) and _is_at(handle, path)):
            return None
        if is_new:
            held.callback(path.unlink, missing_ok=True)
        # This one holds on this machine even if someone deletes the file.
        with contextlib.suppress(OSError):
            if not _locked(_opened(held, folder, os.O_RDONLY), fcntl.LOCK_EX):
                return None
        return held.pop_all()


def is_locked(folder: Path) -> bool:
    """Whether a process has the lock. This writes nothing."""
    with contextlib.ExitStack() as held:
        for path in (folder / LOCK_FILE, folder):
            with contextlib.suppress(OSError):
                if not _locked(_opened(held, path, os.O_RDONLY), fcntl.LOCK_SH):
                    return True
    return False


def _opened(stack: contextlib.ExitStack, path: Path, flags: int) -> int:
    handle = os.open(path, flags, 0o600)
    stack.callback(os.close, handle)
    return handle


def _locked(handle: int, kind: int) -> bool:
    try:
        fcntl.flock(handle, kind | fcntl.LOCK_NB)
    except BlockingIOError:
        return False
    return True


def _is_at(handle: int, path: Path) -> bool:
    return path.exists() and os.path.samestat(os.fstat(handle), path.stat())
