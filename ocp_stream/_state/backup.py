"""A copy of a state folder as of one snapshot, even while a service goes on with it."""

import contextlib
import os
import resource
import shutil
import tempfile
from pathlib import Path
from typing import BinaryIO

from ocp_stream._errors import StreamError
from ocp_stream._state import rejected
from ocp_stream._state.access import open_private
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine._settings import Settings


def open_files(folder: StateFolder, checkpoint: Checkpoint) -> dict[str, BinaryIO]:
    """Those of a checkpoint, the history and the rejected records. They then outlast deletion."""
    _, most = resource.getrlimit(resource.RLIMIT_NOFILE)
    with contextlib.suppress(ValueError, OSError):  # A folder can have thousands.
        resource.setrlimit(resource.RLIMIT_NOFILE, (most, most))
    names = checkpoint.file_names(folder.holder) | folder.kept_for_history()
    with contextlib.ExitStack() as stack:
        try:
            files = {name: stack.enter_context(open(folder.path / name, "rb")) for name in names}
        except FileNotFoundError as error:
            name = Path(error.filename).name
            raise StreamError(f"{folder.holder} is damaged: {name} is missing") from None
        # In this order, none is lost if a service renames the one to the other meanwhile.
        for name in (rejected.NEWEST, rejected.OLDER):
            with contextlib.suppress(FileNotFoundError):
                files[name] = stack.enter_context(open(folder.path / name, "rb"))
        stack.pop_all()
    return dict(files)


def write_backup(
    folder: StateFolder,
    settings: Settings,
    checkpoint: Checkpoint,
    files: dict[str, BinaryIO],
    target: Path,
) -> None:
    """Close the files. The copy gets its name only once it is whole, on the disk, and checked."""
    with contextlib.ExitStack() as stack:
        for file in files.values():
            stack.enter_context(file)
        target.parent.mkdir(parents=True, exist_ok=True)
        draft = Path(tempfile.mkdtemp(prefix=f".{target.name}-", dir=target.parent))
        stack.callback(shutil.rmtree, draft, ignore_errors=True)
        for name, file in files.items():
            with open(draft / name, "xb", opener=open_private) as copied:
                shutil.copyfileobj(file, copied)
                copied.flush()
                os.fsync(copied.fileno())
        copy = StateFolder(draft)
        copy.manifest, copy.files.holder = folder.manifest, folder.holder
        copy.store(checkpoint, folder.history)
        copy.verify(settings)
        draft.rename(target)
        parent = os.open(target.parent, os.O_RDONLY)
        stack.callback(os.close, parent)
        os.fsync(parent)
