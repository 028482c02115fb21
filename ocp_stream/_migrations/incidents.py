"""Start each series' incidents from the alarm that earlier releases stored in their place."""

from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._structs import FieldList, dtype_of, load_by_name

_PREDECESSOR, _SUCCESSOR = "error_growth", "incident"
_FEWEST_ERRORS, _MOST_AGE = 20, 100


def load_states(data: Any, stored: FieldList, initial: Array) -> Array:
    """`load_by_name`, but incidents take over from the alarm that they replaced."""
    kept = [field for field in stored["fields"] if field[0] != _PREDECESSOR]
    if len(kept) == len(stored["fields"]):
        return load_by_name(data, stored, initial)
    loaded = load_by_name(data, stored | {"fields": kept}, initial)
    old = np.frombuffer(data, dtype_of(stored))[_PREDECESSOR]
    take_over(loaded[_SUCCESSOR], old)
    return loaded


def take_over(states: Array, old: Array) -> None:
    """Only the usual error is known, so each series starts as a young, bursty and wandering one."""
    for name in ("open", "since", "events", "total"):
        states[name] = old[name]
    states["severity"] = 10 * old["open"]
    is_known, age = old["nonzero"] >= _FEWEST_ERRORS, np.minimum(old["nonzero"], _MOST_AGE)
    states["scale"]["error"], states["age"] = old["usual"] * is_known, age * is_known
    states["growth"]["mean"], states["bias"]["wander"] = is_known, 0.25 * is_known
    states["growth"]["past_burst"] = np.maximum(old["past_burst"], 10.0) * is_known
    states["growth"]["total"] = np.finfo("f4").max * old["open"]
