"""Files that repeat what earlier files taught.

The files that a run reads from their start share a `reading` number, which they keep when they are
resumed or appended to. Within one reading every record counts, even if it shares its time with
another. A record of another reading is old unless it is later than its row's newest outcome was
when that reading began.
"""

import math

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._table import NONE, Table


@kernel
def begin_reading(table: Table, series: int, record: Struct) -> None:
    table.rows[series].reading = record.reading
    row = series
    while row != NONE:
        table.rows[row].gained = math.inf if math.isnan(table.rows[row].newest) else 0.0
        row = table.late[row].next_row if len(table.late) else NONE
    if len(table.late):
        late = table.late[series]
        # A cutoff's forecasts may go on in the next file, or be there again from the first.
        if not (record.cutoff == late.cutoff and record.time > late.ranked_time):
            late.cutoff, late.rank = math.nan, 0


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
