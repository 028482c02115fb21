"""How kernels are compiled, and where they are cached."""

import contextlib
import functools
import hashlib
import os
import tempfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from llvmlite import ir
from numba.core import cgutils, event
from numba.extending import intrinsic, register_jitable
from numpy.typing import NDArray

Floats: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]
Struct: TypeAlias = Any  # One element of a structured array; kernels reach its fields by name.
F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and a slice costs no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}
# The packages that hold kernels, each calling only those before it.
_LAYERS = ("methods", "alarms", "engine")


def kernel(function: F) -> F:
    """Mark a function that compiled code calls."""
    return register_jitable(**_OPTIONS)(function)


def inlined(function: F) -> F:
    """Mark a kernel that is cheaper to copy into its callers than to call."""
    return register_jitable(forceinline=True, **_OPTIONS)(function)


def view(function: F) -> F:
    """Mark a kernel that returns part of an array. Numba allows that only with its runtime on."""
    return register_jitable(no_cfunc_wrapper=True, forceinline=True, _nrt=True)(function)


def compiled(function: F) -> F:
    """Compile, on its first call, a kernel that Python calls."""
    with _caching(function) as cache:
        return cast(F, numba.njit(cache=cache, **_OPTIONS)(function))


def callback(signature: Any, function: Callable[..., Any]) -> Any:
    """Compile a kernel that other kernels call through its address."""
    with _caching(function) as cache:
        return numba.cfunc(signature, cache=cache, error_model="numpy")(function)


@cast(Any, intrinsic)  # Its callers do not pass the first argument.
def prefetch(_: Any, array: Any, index: Any, offset: Any) -> Any:
    """Start loading the memory `offset` bytes into `array[index]`. It cannot fault."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        parts = context.make_array(array)(context, builder, values[0])
        distance = builder.mul(builder.extract_value(parts.strides, 0), values[1])
        address = cgutils.pointer_add(
            builder, parts.data, builder.add(distance, values[2]), cgutils.voidptr_t
        )
        hints = [cgutils.int32_t(hint) for hint in (0, 3, 1)]  # To read, to keep, as data.
        kind = ir.FunctionType(ir.VoidType(), [cgutils.voidptr_t, *[cgutils.int32_t] * 3])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, *hints])
        return context.get_dummy_value()

    return numba.void(array, numba.intp, numba.intp), generate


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


@contextlib.contextmanager
def _caching(function: Callable[..., Any]) -> Iterator[bool]:
    folder = _cache_folder(function.__module__.split(".")[1])
    config: Any = numba.config
    before, config.CACHE_DIR = config.CACHE_DIR, str(folder or "")
    try:
        yield folder is not None
    finally:
        config.CACHE_DIR = before


@functools.cache
def _cache_folder(layer: str) -> Path | None:
    """A folder named after the source, since Numba misses changes to the kernels a kernel calls."""
    digest = hashlib.sha256(Path(__file__).read_bytes())
    for package in _LAYERS[: _LAYERS.index(layer) + 1]:
        for source in sorted((Path(__file__).parent / package).glob("*.py")):
            digest.update(source.read_bytes())
    chosen = os.environ.get("NUMBA_CACHE_DIR") or os.environ.get("XDG_CACHE_HOME")
    for root in (
        Path(chosen or os.path.expanduser("~/.cache"), "ocp-stream"),
        Path(tempfile.gettempdir(), f"ocp-stream-{os.getuid()}"),
    ):
        with contextlib.suppress(OSError):
            root.mkdir(mode=0o700, parents=True, exist_ok=True)
            # The cache holds code, so another user's folder will not do.
            if root.stat().st_uid == os.getuid() and os.access(root, os.W_OK):
                return root / f"{layer}-{digest.hexdigest()[:16]}"
    return None
