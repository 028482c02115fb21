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
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, ClassVar

import llvmlite
import numba
import numpy as np
from numba.core import caching, codegen, config, serialize, sigutils
from numba.core.compiler import CompileResult
from numba.core.runtime import rtsys

from ocp_stream._errors import StreamError
from ocp_stream._jit.fingerprint import UnknownSource, fingerprint

# The level x86-64-v3, which nearly every server has. Kernels give the same bits on all.
_COMMON_FEATURES = (
    *("+avx", "+avx2", "+bmi", "+bmi2", "+cx16", "+f16c", "+fma"),
    *("+lzcnt", "+movbe", "+popcnt", "+sse4.2", "+xsave"),
)


class KernelCache(caching.NullCache):
    """Numba asks this before it compiles a kernel, and gives it the result afterwards."""

    #: Set by `store_ahead`.
    required_folder: ClassVar[Path | None] = None

    def __init__(self, function: Callable[..., Any], use: str) -> None:
        """One function has other machine code for each `use`."""
        self._function, self._use = function, use

    def load_overload(self, sig: Any, target_context: Any) -> Any:
        # Numba itself would load all that compiling needs, which is a third of a short run.
        rtsys.initialize(target_context)
        system, processor, features = target_context.codegen().magic_tuple()
        for place, target in (
            (self.required_folder or folder(), (system, processor, features)),
            (_shared_folder(), (system, "generic", _common_among(features))),
        ):
            # A file may be missing, or have been cut short by a crash.
            with contextlib.suppress(UnknownSource, OSError, EOFError, pickle.UnpicklingError):
                if place:
                    stored = pickle.loads((place / self._name(sig, target)).read_bytes())
                    return CompileResult._rebuild(target_context, *stored)
        return None

    def save_overload(self, sig: Any, cres: Any) -> None:
        place = self.required_folder or folder()
        if place is None or cres.library.has_dynamic_globals:
            return
        # To a run, a full disk costs only the next one's time.
        harmless = (UnknownSource,) if self.required_folder else (UnknownSource, OSError)
        with contextlib.suppress(*harmless), tempfile.TemporaryDirectory(dir=place) as beside:
            whole = Path(beside, self._name(sig, cres.codegen.magic_tuple()))
            whole.write_bytes(serialize.dumps(cres._reduce()))
            whole.replace(place / whole.name)

    def _name(self, signature: Any, target: tuple[str, str, str]) -> str:
        arguments, _ = sigutils.normalize_signature(signature)
        digest = fingerprint((self._function, self._use, (*arguments,), target))
        return f"{self._function.__name__}-{digest}"


@contextlib.contextmanager
def store_ahead(shared: bool) -> Iterator[Path]:
    """Make it an error if a kernel cannot be stored, and give the folder.

    Shared kernels lie in the package, and are compiled for what all recent processors can do.
    That needs a process which has not imported a kernel yet.
    """
    place = _shared_folder() if shared else folder()
    if place is None:
        raise StreamError(
            "no folder for compiled code can be written and is safe from other users; "
            "name one in XDG_CACHE_HOME"
        )
    if shared:
        place.mkdir(parents=True, exist_ok=True)
        features = _common_among(codegen.get_host_cpu_features())
        os.environ.update(NUMBA_CPU_NAME="generic", NUMBA_CPU_FEATURES=features)
        config.reload_config()
    KernelCache.required_folder = place
    try:
        yield place
    finally:
        KernelCache.required_folder = None


def _common_among(features: str) -> str:
    return ",".join(_COMMON_FEATURES) if set(_COMMON_FEATURES) <= set(features.split(",")) else ""


def _shared_folder() -> Path:
    """Whoever can write here could as well change the package's own code."""
    return Path(__file__).parent / "__pycache__" / _compiler_name()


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


@functools.cache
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
