"""The secret by which the processes of a cluster on several machines know each other."""

import contextlib
import os
import secrets
import stat
import tempfile
from pathlib import Path

from ocp_stream._errors import StreamError

DEFAULT_FILE = "~/.config/ocp-stream/secret"
_SHORTEST = 16


def read_secret(given: str | None) -> bytes:
    """Read the given file, or else the user's own, which is made when it is first needed."""
    path = Path(given or os.path.expanduser(DEFAULT_FILE))
    try:
        if not (given or path.exists()):
            _create(path)
        secret, mode = path.read_bytes().strip(), path.stat().st_mode
    except OSError as error:
        raise StreamError(
            f"cannot use the cluster's secret in {path}: {error.strerror}; pass --secret-file"
        ) from None
    if mode & stat.S_IRWXO:
        raise StreamError(f"any user can open --secret-file {path}; run chmod o= on it")
    if len(secret) < _SHORTEST:
        raise StreamError(f"--secret-file {path} needs {_SHORTEST} or more random characters")
    return secret


def _create(path: Path) -> None:
    path.parent.mkdir(mode=0o700, parents=True, exist_ok=True)
    with tempfile.NamedTemporaryFile("w", dir=path.parent) as file:
        print(secrets.token_hex(), file=file, flush=True)
        with contextlib.suppress(FileExistsError):  # Another process was first.
            os.link(file.name, path)
