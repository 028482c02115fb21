"""Mark the functions that Numba compiles, and compile them when they are first needed."""

import functools
from collections.abc import Callable
from typing import Any, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba.core import event
from numba.core.ccallback import CFunc
from numba.core.registry import CPUDispatcher
from numpy.typing import NDArray

from ocp_stream._jit.cache import KernelCache
from ocp_stream._jit.compiler import Compiler, make_callable
from ocp_stream._jit.references import by_reference as by_reference

Floats: TypeAlias = NDArray[np.float64]
Array: TypeAlias = NDArray[Any]
Struct: TypeAlias = Any  # One element of a structured array; kernels reach its fields by name.
F = TypeVar("F", bound=Callable[..., Any])

# Without Numba's runtime a kernel cannot allocate, and a slice costs no reference counting.
_OPTIONS: dict[str, Any] = {"error_model": "numpy", "_nrt": False, "no_cfunc_wrapper": True}


class _Dispatcher(CPUDispatcher):
    def enable_caching(self) -> None:
        self._cache = KernelCache(self.py_func, "compiled")


class _Callback(CFunc):
    def enable_caching(self) -> None:
        self._cache = KernelCache(self.__wrapped__, "callback")


def kernel(function: F) -> F:
    """Mark a function that compiled code calls."""
    make_callable(function, inline=False, counts_references=False)
    return function


def inlined(function: F) -> F:
    """Mark a kernel that is cheaper to copy into its callers than to call."""
    make_callable(function, inline=True, counts_references=False)
    return function


def view(function: F) -> F:
    """Mark a kernel that returns part of an array. Numba allows that only with its runtime on."""
    make_callable(function, inline=True, counts_references=True)
    return function


def compiled(function: F) -> F:
    """Compile, on its first call, a kernel that Python calls."""
    dispatcher = _Dispatcher(function, {}, _OPTIONS | {"nopython": True}, pipeline_class=Compiler)
    dispatcher.enable_caching()
    return cast(F, dispatcher)


def address_of(function: Callable[..., Any], returns: Any, *arguments: Any) -> int:
    """Compile a kernel that others reach with `call`, and so need not be compiled together with.

    Each type is Numba's, or the dtype of a struct.
    """
    kinds = (numba.from_dtype(kind) if isinstance(kind, np.dtype) else kind for kind in arguments)
    return _callback(function, returns(*kinds)).address


@functools.cache  # This also keeps the machine code alive.
def _callback(function: Callable[..., Any], signature: Any) -> Any:
    options: dict[str, Any] = _OPTIONS | {"no_cfunc_wrapper": False}
    callback = _Callback(function, (signature.args, signature.return_type), {}, options, Compiler)
    callback.enable_caching()
    callback.compile()
    return callback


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
