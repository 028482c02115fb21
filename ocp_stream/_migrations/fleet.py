"""The fleet alarm of formats 1 and 2, which knew no seasons and kept a record for each side."""

from typing import Any

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._structs import FieldList, dtype_of, load_by_name
from ocp_stream.alarms._fleet import PACE


def load_paces(data: Any, fields: FieldList) -> Array:
    """Earlier paces keep what is usual and their evidence, so an open alarm stays open."""
    stored = np.frombuffer(data, dtype_of(fields))
    if "steps" in (stored.dtype.names or ()):
        return load_by_name(data, fields, np.zeros(1, PACE))
    paces = np.zeros(len(stored), PACE)
    for name in ("series", "time", "age", "in_trouble"):
        paces[name] = stored[name]
    for signal in ("size", "lean"):
        for name in ("mean", "deviation", "total", "burst"):
            paces[signal][name] = stored[signal][name]
        paces[signal]["record"] = stored[signal]["past_burst"].max(axis=1)
    return paces
