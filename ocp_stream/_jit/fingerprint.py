"""Digest a kernel together with every kernel and constant that it reads.

This follows names as Numba does, so no change that reaches the machine code is missed, and no other
change compiles anything again.
"""

import functools
import hashlib
from collections.abc import Iterator
from types import BuiltinFunctionType, CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core.dispatcher import Dispatcher
from numba.core.extending import _Intrinsic

from ocp_stream._jit.references import Reference

_PACKAGE = __name__.partition(".")[0]
# What these do is fixed by their versions, which are in the name of the cache's folder.
_TOOLS = ("builtins", "math", "operator", "typing", "numpy", "numba", "llvmlite")
_PLAIN = (type(None), int, float, str, bytes, np.generic, np.dtype, np.ufunc, BuiltinFunctionType)


class UnknownSource(Exception):
    """A kernel reads something that could change unnoticed, such as another package's code."""


def fingerprint(value: Any) -> str:
    return hashlib.sha256(_describe(value).encode()).hexdigest()[:32]


def _describe(value: Any, attributes: tuple[str, ...] = ()) -> str:
    """Text that differs whenever the value does. Of a module, only these attributes count."""
    match value:
        case _ if isinstance(value, _PLAIN):
            return repr(value)
        case tuple() | list():
            return f"{_describe(type(value))}({','.join(map(_describe, value))})"
        case frozenset():
            return repr(sorted(map(_describe, value)))
        case np.ndarray():
            return repr((value.dtype, value.shape, value.tobytes()))
        case CodeType():
            places = value.co_names, value.co_varnames, value.co_freevars, value.co_argcount
            return repr((value.co_code, places, _describe(value.co_consts)))
        case types.NamedTuple() | types.NamedUniTuple():
            return _describe((value.instance_class, tuple(value)))
        case Reference():
            return f"&{_describe(value.target)}"
        case types.Type() | ir.Type():
            return str(value)
        case Dispatcher():
            return _describe(value.py_func)
        case _Intrinsic():
            return _describe(value._defn)
        case ModuleType() if value.__name__.startswith(_PACKAGE):
            return _describe([vars(value).get(name) for name in attributes])
        case ModuleType():
            return value.__name__
        case FunctionType() if _is_ours(value.__module__):
            return _function_digest(value)
        case type() | FunctionType():
            _is_ours(value.__module__)
            return repr((value.__module__, value.__qualname__, getattr(value, "_fields", ())))
    raise UnknownSource(type(value))


@functools.cache
def _function_digest(function: FunctionType) -> str:
    codes = _with_inner(function.__code__)
    # Attributes are among these, which can only add to what counts. Telling them apart is slow.
    names = tuple(dict.fromkeys(name for code in codes for name in code.co_names))
    read = [function.__globals__.get(name) for name in names if name != function.__name__]
    read += [cell.cell_contents for cell in function.__closure__ or ()]
    itself = function.__module__, function.__qualname__, function.__code__, function.__defaults__
    return fingerprint((itself, [_describe(value, names) for value in read]))


def _with_inner(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _with_inner(constant)


def _is_ours(module: str) -> bool:
    """True for this package's modules and False for the tools'. Any other is an unknown source."""
    package = module.partition(".")[0]
    if package != _PACKAGE and package not in _TOOLS:
        raise UnknownSource(module)
    return package == _PACKAGE
