"""What kernels hand back: intervals, events for everything else, and counts."""

import math
from typing import NamedTuple

import numpy as np

from ocp_stream._jit import Array, Floats, Struct, by_reference, inlined
from ocp_stream.alarms._alarm import FIGURES

INTERVAL = np.dtype(
    [
        *((name, "f8") for name in ("y_pred", "lower", "upper", "y", "next_radius")),
        ("time", "f8"),  # Of a forecast that waited; else NaN, and it is that of its record.
        ("seq", "i8"),
        ("record", "i4"),
        ("horizon", "i4"),
        ("level", "i4"),
        ("covered", "?"),
        ("warm", "?"),
        ("in_own_row", "?"),  # Whether it is of its series' own row, which may serve any horizon.
    ],
    align=True,
)
EVENT = np.dtype(
    [
        *((name, "f8") for name in ("time", "since", "observed", "expected", "severity", *FIGURES)),
        ("seq", "i8"),
        ("events", "i8"),
        ("record", "i4"),
        ("horizon", "i4"),
        ("category", "u1"),
        ("cause", "u1"),
        ("raised", "?"),
        ("dropped", "?"),  # Of an alarm: it is cleared because its series is.
        ("form", "u4"),
    ],
    align=True,
)
ALARM, STALE, EXPIRY, REJECTION, NOTICE = range(5)
# The causes within each category. That of an ALARM is its place among the registered kinds.
SILENCE, NO_OUTCOMES, NO_ROOM = range(3)
TOO_OLD, TOO_MANY, UNTIMED, TOO_MANY_IN_ALL, FORECAST_GONE = range(5)
BAD_RECORD, FULL, NEEDS_TIME, NEEDS_BOUNDS, CUTOFF_PASSED, OUT_OF_RANK = range(6)
FAR_AHEAD, MARKER, OFF_STEP = range(6, 9)
ALREADY_LEARNED, STARTS_AGAIN, MOVED_IN_SEASON, SAME_RANK = range(4)
TIME_REPEATS, NOT_COMPARED, PASSED_OVER, ID_MOVED, ID_SETTLED = range(4, 9)
RESTATED = 9  # Both a REJECTION and a NOTICE.
TOO_MANY_GROUPS = 10  # A REJECTION, whose `events` is the place of the column.
ID_REPEATED = 10  # Only what the join says of a forecast.

#: What became of an outcome, for the ledger. One that is BEHIND its series found no forecast.
FATE = np.dtype([("record", "i4"), ("series", "i4"), ("fate", "u1")], align=True)
TAKEN, SKIPPED, BEHIND = range(3)

COUNTED = (
    *("records", "empty", "duplicates", "revised", "out_of_order", "forgotten"),
    *("repeated", "backfilled"),
)
CURSOR = np.dtype(
    [
        ("record", "i8"),
        ("intervals", "i8"),
        ("events", "i8"),
        ("steps", "i8"),
        ("fates", "i8"),
        ("rejections", "i8"),
        ("waiting", "i8"),  # The pending records of the series that there was no room for.
        ("rows_allowed", "i8"),
        ("clock", "i8"),
        ("present", "i8"),  # By the wall clock.
        ("season", "i8"),  # In seconds, if it is a duration.
        ("noticed", "i8"),  # A bit for each cause.
        *((name, "i8") for name in COUNTED),
    ]
)


@by_reference
class Output(NamedTuple):
    intervals: Array
    quantiles: Floats  # This and the next have a row for each interval.
    groups: Floats  # Their names.
    known: Floats  # An input: `Known.encoded` for each record of the batch.
    events: Array
    steps: Array
    fates: Array  # Empty if there is no ledger.
    cursor: Array
    issued: Floats  # This and the rest are scratch space.
    upcoming: Floats
    radii: Floats
    outcome: Array
    paired: Array


@inlined
def add_event(
    output: Output, category: int, cause: int, time: float, form: int, horizon: int
) -> Struct:
    cursor = output.cursor[0]
    event = output.events[cursor.events]
    cursor.events += 1
    event.record, event.category, event.cause = cursor.record, category, cause
    event.time, event.form, event.horizon = time, form, horizon
    event.since = event.observed = event.expected = math.nan
    event.severity = event.value = event.usual = math.nan
    event.seq = event.events = 0
    event.raised = event.dropped = False
    return event


@inlined
def add_notice(output: Output, cause: int, record: Struct, number: int) -> None:
    """Something for the log, of which the first example is enough. `number` goes into its text."""
    cursor = output.cursor[0]
    if not cursor.noticed >> cause & 1:
        cursor.noticed |= 1 << cause
        add_event(output, NOTICE, cause, record.time, record.form, number)


@inlined
def reject(output: Output, cause: int, record: Struct) -> Struct:
    """Make a record an error. A reason that names a value takes it from `observed`."""
    output.cursor[0].rejections += 1
    return add_event(output, REJECTION, cause, record.time, record.form, record.horizon)
