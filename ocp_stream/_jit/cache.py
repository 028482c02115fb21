"""Keep machine code on disk, in a file that is named after all that it was made from.

Numba's own cache misses changes to the kernels and constants of other modules.
"""

import contextlib
import functools
import hashlib
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import llvmlite
import numba
import numpy as np
from numba.core import caching, serialize, sigutils
from numba.core.compiler import CompileResult

from ocp_stream._jit.fingerprint import UnknownSource, fingerprint


class KernelCache(caching.NullCache):
    """Numba asks this before it compiles a kernel, and gives it the result afterwards."""

    def __init__(self, function: Callable[..., Any]) -> None:
        self._function = function

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        target_context.refresh()
        path = self._path(sig, target_context)
        if path is None:
            return None
        try:
            stored = pickle.loads(path.read_bytes())
        except (OSError, EOFError, pickle.UnpicklingError):  # Missing, or cut short by a crash.
            return None
        return CompileResult._rebuild(target_context, *stored)

    def save_overload(self, sig: Any, cres: Any) -> None:
        path = self._path(sig, cres.target_context)
        if path is None or cres.library.has_dynamic_globals:
            return
        # A full disk costs only the next run's time.
        with contextlib.suppress(OSError), tempfile.TemporaryDirectory(dir=path.parent) as beside:
            whole = Path(beside, path.name)
            whole.write_bytes(serialize.dumps(cres._reduce()))
            whole.replace(path)

    def _path(self, signature: Any, context: Any) -> Path | None:
        arguments, _ = sigutils.normalize_signature(signature)
        try:
            key = fingerprint((self._function, tuple(arguments), context.codegen().magic_tuple()))
        except UnknownSource:
            return None
        place = folder()
        return place and place / f"{self._function.__name__}-{key}"


@functools.cache
def folder() -> Path | None:
    """The folder for this compiler's machine code, or None if no place is safe."""
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    for root in (
        Path(chosen or os.path.expanduser("~/.cache"), "ocp-stream"),
        Path(tempfile.gettempdir(), f"ocp-stream-{os.getuid()}"),
    ):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            place = root.resolve() / _compiler_name()
            if _is_ours(root) and _is_out_of_reach(place.parent):
                place.parent.chmod(0o700)  # Kubernetes opens a volume to its group at each start.
                if all(map(_is_ours, (place, *place.glob("*")))):
                    place.mkdir(exist_ok=True)
                    return place
    return None


def _compiler_name() -> str:
    """Differs with the versions of the tools, and with how this package drives them."""
    versions = sys.implementation.cache_tag, numba.__version__, llvmlite.__version__, np.__version__
    digest = hashlib.sha256(repr(versions).encode())
    for source in sorted(Path(__file__).parent.glob("*.py")):
        digest.update(source.read_bytes())
    return f"kernels-{digest.hexdigest()[:16]}"


def _is_ours(path: Path) -> bool:
    try:
        return path.lstat().st_uid == os.getuid()
    except FileNotFoundError:  # Not made yet, or another run's temporary file.
        return True


def _is_out_of_reach(root: Path) -> bool:
    """Whether only we can write to a folder, or swap it for another. The cache holds code."""
    if not (_is_ours(root) and os.access(root, os.W_OK)) or root.stat().st_mode & stat.S_IWOTH:
        return False
    above = [parent.stat() for parent in root.parents]
    shared = [status for status in above if status.st_mode & stat.S_IWOTH]
    return not shared or (
        all(status.st_mode & stat.S_ISVTX for status in shared)
        and all(status.st_uid in (0, os.getuid()) for status in above)
    )
