"""The extra arguments of a call, as the wrapped model would have got them without the wrapper.

River gives a model only the keywords that its signature names, and the wrapper's takes them all.
"""

import functools
import inspect
from typing import Any

from ocp_stream._checks import LIBRARIES, warn
from ocp_stream.learners._caller import PIPELINE, calling_module


def keywords_for(
    model: Any, action: str, given: dict[str, Any], called: str | None = None
) -> dict[str, Any]:
    """`called` is the wrapper's running method, if that has another name than `action`."""
    accepted, takes_any = _signature_of(model.__class__, action)
    if takes_any or accepted >= given.keys():
        return given
    caller = calling_module(called or action)
    if caller != PIPELINE:
        if unknown := given.keys() - accepted - {"w"}:
            raise TypeError(f"{type(model).__name__}.{action} takes no {min(unknown)}")
        if not caller.startswith(LIBRARIES):
            warn(f"{type(model).__name__} takes no weights, so w is left out")
    return {name: value for name, value in given.items() if name in accepted}


def named_by(model: Any, given: dict[str, Any], action: str = "predict_one") -> dict[str, Any]:
    """Those of a label's keywords that the model's `action` asks for by name."""
    return {n: v for n, v in given.items() if n in _signature_of(model.__class__, action)[0]}


@functools.cache
def _signature_of(kind: Any, action: str) -> tuple[frozenset[str], bool]:
    """The names that it takes, and whether it may take others."""
    try:
        parameters = inspect.signature(getattr(kind, action)).parameters
    except (AttributeError, TypeError, ValueError):
        return frozenset(), True
    takes_any = any(each.kind is each.VAR_KEYWORD for each in parameters.values())
    return frozenset(parameters), takes_any
