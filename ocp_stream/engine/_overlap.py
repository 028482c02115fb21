"""Files that repeat what earlier files taught.

The files that a run reads from their start share a `reading` number, which they keep when they are
resumed or appended to. Within one reading every record counts, even if it shares its time with
another. A record of another reading is old unless it is later than its row's newest outcome was
when that reading began.
"""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._table import NONE, Table
from ocp_stream.records._batch import NO_HORIZON

_DIGESTS = 32_749  # A prime that leaves one bit of 16.


@kernel
def begin_reading(table: Table, series: int, record: Struct) -> bool:
    """Returns whether the times are row numbers that start again, so that no record is old."""
    whole, opening = table.rows[series], _opening(record)
    same_number = opening != 0 and whole.opening != 0 and opening % 2 == whole.opening % 2
    starts_again = same_number and opening != whole.opening
    if starts_again or math.isnan(whole.newest):
        whole.opening, whole.newest = opening, math.nan
    elif whole.opening == 0:  # It may have been stored without one.
        whole.opening = opening
    whole.reading, row = record.reading, series
    while row != NONE:
        table.rows[row].gained = math.inf if math.isnan(table.rows[row].newest) else 0.0
        row = table.late[row].next_row if len(table.late) else NONE
    if len(table.late):
        late = table.late[series]
        # A cutoff's forecasts may go on in the next file, or be there again from the first.
        if not (record.cutoff == late.cutoff and record.time > late.ranked_time):
            late.cutoff, late.rank = math.nan, 0
    return starts_again


@inlined
def _opening(record: Struct) -> int:
    """Of a paired record at time 0 or 1, a digest of its outcome and then that time; else 0."""
    paired = record.horizon == NO_HORIZON and not math.isnan(record.y + record.y_pred)
    if not (paired and math.isnan(record.cutoff) and (record.time == 0 or record.time == 1)):
        return 0
    # Another export may hold the same outcome in single precision.
    fraction, exponent = math.frexp(record.y)
    digits = int(np.float32(fraction) * 2.0**24)
    return 2 * (1 + (digits + exponent) % _DIGESTS) + int(record.time)


@inlined
def is_old(row: Struct, record: Struct, time: float) -> bool:
    """Whether the row had come as far as this time before the record's reading began."""
    return record.reading != 0 and row.newest - time >= row.gained


@inlined
def has_earlier_reading(series: Struct) -> bool:
    return series.gained < math.inf


@inlined
def reach(row: Struct, time: float) -> None:
    """Note that a row has had the outcome for a time."""
    if time > row.newest:
        row.gained += time - row.newest
    if time > row.newest or math.isnan(row.newest):
        row.newest = time
