"""How kernels are compiled, and where they are cached."""

import contextlib
import functools
import hashlib
import os
import stat
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]
Struct: TypeAlias = Any  # One element of a structured array; kernels reach its fields by name.
F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and a slice costs no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
_PACKAGE = Path(__file__).parent
# The packages that kernels read. Each reads only those before it, and the top-level modules.
_LAYERS = ("methods", "alarms", "records", "engine")


def kernel(function: F) -> F:
    """Mark a function that compiled code calls."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """Mark a kernel that is cheaper to copy into its callers than to call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def view(function: F) -> F:
    """Mark a kernel that returns part of an array. Numba allows that only with its runtime on."""
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, _nrt=True)(function)


def compiled(function: F, made_for: str | None = None) -> F:
    """Compile, on its first call, a kernel that Python calls.

    `made_for` names the module whose kernels a closure calls, and so decides where it is cached.
    """
    with _caching(made_for or function.__module__) as cache:
        return cast(F, numba.njit(cache=cache, **_OPTIONS)(function))


def address_of(function: Callable[..., Any], returns: Any, *arguments: Any) -> int:
    """Compile a kernel that others reach with `call`, and so need not be compiled together with.

    Each type is Numba's, or the dtype of a struct.
    """
    kinds = (numba.from_dtype(kind) if isinstance(kind, np.dtype) else kind for kind in arguments)
    return _callback(function, returns(*kinds)).address


@functools.cache  # This also keeps the machine code alive.
def _callback(function: Callable[..., Any], signature: Any) -> Any:
    options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": False}
    with _caching(function.__module__) as cache:
        return numba.cfunc(signature, cache=cache, **options)(function)


def on_first_compile(notify: Callable[[], None]) -> None:
    """Call `notify` once, when a kernel turns out not to be cached."""
    waiting = [notify]

    class Listener(event.Listener):
        def on_start(self, _: Any) -> None:
            if waiting:
                waiting.pop()()

        def on_end(self, _: Any) -> None:
            pass

    event.register("numba:run_pass", Listener())


def sources_read_by(layer: str) -> list[Path]:
    """Every file from which a kernel of this layer could take code or a constant."""
    packages = _LAYERS[: _LAYERS.index(layer) + 1]
    below = (path for package in packages for path in (_PACKAGE / package).rglob("*.py"))
    return sorted([*_PACKAGE.glob("*.py"), *below])


@contextlib.contextmanager
def _caching(module: str) -> Iterator[bool]:
    package, layer, *_ = f"{module}.".split(".")
    # Nothing would notice a change to a kernel that lives elsewhere, so that one is not cached.
    folder = _cache_folder(layer) if package == _PACKAGE.name and layer in _LAYERS else None
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        yield folder is not None
    finally:
        config.CACHE_DIR = before


@functools.cache
def _cache_folder(layer: str) -> Path | None:
    """A folder named after the source, since Numba misses changes to what a kernel reads."""
    digest = hashlib.sha256(np.__version__.encode())  # NumPy works out some of the constants.
    for source in sources_read_by(layer):
        digest.update(source.read_bytes())
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    for root in (
        Path(chosen or os.path.expanduser("~/.cache"), "ocp-stream"),
        Path(tempfile.gettempdir(), f"ocp-stream-{os.getuid()}"),
    ):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            folder = root.resolve() / f"{layer}-{digest.hexdigest()[:16]}"
            if _is_ours(root) and _is_out_of_reach(folder.parent):
                folder.parent.chmod(0o700)  # Kubernetes opens a volume to its group at each start.
                if all(map(_is_ours, (folder, *folder.rglob("*")))):
                    return folder
    return None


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
