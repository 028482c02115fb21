"""Who may read and write a state folder: only the user who runs the service."""

import contextlib
import os
import stat
from pathlib import Path

from ocp_stream._errors import StreamError

_OTHERS = stat.S_IRWXG | stat.S_IRWXO


def open_private(path: str | Path, flags: int) -> int:
    """An `opener` for `open`, which makes a file that only its owner can read."""
    return os.open(path, flags, 0o600)


def make_private(folder: Path) -> None:
    """Take all rights to a folder and its files from the group and from other users.

    A volume's root is not ours to change, and neither are modes on some file systems.
    """
    for path in (folder.resolve(), *folder.iterdir()):
        with contextlib.suppress(OSError):
            mode = path.lstat().st_mode
            if mode & _OTHERS and not stat.S_ISLNK(mode):
                path.chmod(stat.S_IMODE(mode) & ~_OTHERS)


def refuse_planted(folder: Path) -> None:
    """Refuse a folder that another user may have put in our way, such as in /tmp."""
    for path in filter(Path.exists, (folder.absolute(), folder.resolve())):
        status = path.lstat()
        is_open = stat.S_ISDIR(status.st_mode) and status.st_mode & stat.S_IWOTH
        is_in_shared_folder = path.parent.stat().st_mode & stat.S_ISVTX
        if status.st_uid not in (0, os.geteuid()) and (is_open or is_in_shared_folder):
            raise StreamError(
                f"the state folder {folder} belongs to another user, who could read and change "
                "it; give --state a folder of your own"
            )


def give_files_to(owner: os.stat_result, folder: Path) -> None:
    """Give root's new files in a folder to another file's owner, or the service could not go on."""
    for path in folder.iterdir():
        if os.geteuid() == 0 and (status := path.lstat()).st_uid == 0 and status.st_nlink == 1:
            os.chown(path, owner.st_uid, owner.st_gid, follow_symlinks=False)
