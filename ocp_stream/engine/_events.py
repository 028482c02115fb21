"""What kernels hand back: intervals, notes on everything else, and counts."""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats, Struct, inlined

INTERVAL = np.dtype(
    [
        *((name, "f8") for name in ("y_pred", "lower", "upper", "y", "next_radius")),
        ("seq", "i8"),
        ("record", "i4"),
        ("horizon", "i4"),
        ("level", "i4"),
        ("covered", "?"),
        ("warm", "?"),
    ],
    align=True,
)
NOTE = np.dtype(
    [
        *((name, "f8") for name in ("time", "since", "observed", "expected")),
        ("seq", "i8"),
        ("events", "i8"),
        ("record", "i4"),
        ("horizon", "i4"),
        ("kind", "u1"),
        ("raised", "?"),
        ("form", "u1"),
    ],
    align=True,
)
# Kinds of note: alarms, then entries that expired, then reasons to reject a record.
UNDERCOVERAGE, OVERCOVERAGE, ERROR_GROWTH, SILENCE, NO_OUTCOMES = range(5)
TOO_OLD, TOO_MANY, UNTIMED = range(5, 8)
BAD_RECORD, FULL, NEEDS_TIME, NEEDS_BOUNDS, CUTOFF_PASSED, OUT_OF_RANK = range(8, 14)

COUNTED = ("records", "empty", "duplicates", "revised", "out_of_order", "forgotten")
CURSOR = np.dtype(
    [
        ("record", "i8"),
        ("intervals", "i8"),
        ("notes", "i8"),
        ("waiting", "i8"),  # The entries of the series that there was no room for.
        ("rows_allowed", "i8"),
        ("clock", "i8"),
        *((name, "i8") for name in COUNTED),
    ]
)


class Events(NamedTuple):
    intervals: Array
    notes: Array
    cursor: Array
    receipt: Floats  # This and the rest are scratch space.
    spare: Floats
    radii: Floats


@inlined
def note(events: Events, kind: int, time: float, form: int, horizon: int) -> Struct:
    cursor = events.cursor[0]
    new = events.notes[cursor.notes]
    cursor.notes += 1
    new.record, new.kind, new.time, new.form, new.horizon = cursor.record, kind, time, form, horizon
    new.since = new.observed = new.expected = math.nan
    new.seq = new.events = 0
    new.raised = False
    return new
