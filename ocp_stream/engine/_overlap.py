"""Files that repeat what earlier files taught.

The files that a run reads from their start share a `reading` number, which they keep when they are
resumed or appended to. Within one reading every record counts, even if it shares its time with
another. A record of another reading is old unless it is later than its row's newest outcome was
when that reading began.

An outcome whose time was far too late would so end its series. Each row therefore remembers where
it was before. Nothing between the two times is old, and if they are far apart the row goes back.
"""

import math
import time

import numpy as np

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._calendar import DAY
from ocp_stream.engine._table import NONE, Table, digest, timeline_of
from ocp_stream.records._batch import NO_HORIZON

_DIGESTS = 32_749  # A prime that leaves one bit of 16.
#: A gap that is so many times the one beside it.
LEAP = 8
OVER_A_MONTH, OVER_A_YEAR = 35 * DAY, 400 * DAY
# What became of the outcome at the time that a row has set aside.
_REJECTED, _LEARNED, _FATES = range(1, 4)


def the_present() -> float:
    """The latest time that a true outcome can have now, in any zone."""
    return time.time() + 2 * DAY


@kernel
def begin_reading(table: Table, series: int, record: Struct) -> bool:
    """Returns whether the times are row numbers that start again, so that no record is old."""
    whole, opening = table.rows[series], _opening(record)
    if whole.is_ahead:
        _come_back(table, series)
    same_number = opening != 0 and whole.opening != 0 and opening % 2 == whole.opening % 2
    starts_again = same_number and opening != whole.opening
    if starts_again:
        whole.newest, whole.aside = math.nan, 0
    if math.isnan(whole.newest) or not whole.opening:
        whole.opening = opening
    whole.reading, row = record.reading, series
    while row != NONE:
        table.rows[row].gained = math.inf if math.isnan(table.rows[row].newest) else 0.0
        row = table.late[row].next_row if len(table.late) else NONE
    if len(table.late):
        late = timeline_of(table, series)
        late.backfilled, late.is_resending = 0, False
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
    if record.reading == 0:
        return False
    # Only a time that is out of step is compared, since digests can be equal by chance.
    out_of_step = row.aside != 0 and not time - row.newest <= 2 * row.last_gap < math.inf
    if out_of_step and row.aside == _aside(time, _LEARNED):
        return True
    return row.newest - time >= row.gained


@inlined
def was_learned(row: Struct, record: Struct, present: float) -> bool:
    """Whether an earlier reading has had a record's time."""
    return is_old(row, record, record.time) and not is_passed_over(row, record.time, present)


@inlined
def is_passed_over(row: Struct, time: float, present: float) -> bool:
    """Whether a time lies between a row's newest outcome and where the row was before."""
    is_between = row.newest - row.last_gap < time < row.newest
    return is_between and (time <= present or not _has_leapt(row, present))


@inlined
def _has_leapt(row: Struct, present: float) -> bool:
    """Whether a row has leapt into the future. However many outcomes follow, none can be true."""
    is_far = row.last_gap > OVER_A_MONTH and row.newest > present + OVER_A_MONTH
    return is_far and row.newest - row.last_gap <= present


@inlined
def is_backtested(record: Struct) -> bool:
    """Whether a forecast was made before outcomes that come ahead of it in the input."""
    paired_ahead = record.horizon > 1 and not math.isnan(record.y + record.time)
    return paired_ahead or not math.isnan(record.cutoff)


@inlined
def has_earlier_reading(series: Struct) -> bool:
    return series.gained < math.inf


@inlined
def reach(row: Struct, time: float, present: float) -> None:
    """Note that a row has had the outcome for a time."""
    if time > row.newest:
        before = row.newest - row.last_gap if _has_leapt(row, present) else row.newest
        row.last_gap = _rounded_down(time - before)
        row.gained += time - row.newest
        row.newest, row.is_ahead = time, False
        if row.aside % _FATES == _REJECTED:
            row.aside = 0
    elif math.isnan(row.newest):
        row.newest, row.last_gap = time, math.inf
    elif is_passed_over(row, time, present):
        row.last_gap = _rounded_down(row.newest - time)


@inlined
def _rounded_down(gap: float) -> np.float32:
    """A gap in single precision, which then spans no time that has been learned."""
    rounded = np.float32(gap)
    return rounded if rounded <= gap else np.float32(gap * (1 - 2.0**-23))


@inlined
def _aside(time: float, fate: int) -> int:
    return digest(time) * _FATES + fate


@inlined
def follows_a_rejected_time(series: Struct, time: float) -> bool:
    """Whether a series' last outcome was far ahead too, at another time. If not, this is noted."""
    if series.aside % _FATES == _REJECTED and series.aside != _aside(time, _REJECTED):
        return True
    series.aside = _aside(time, _REJECTED)
    return False


@inlined
def newest_before(series: Struct, time: float, present: float) -> float:
    """The time of the outcome that a record follows on from."""
    is_behind = series.last_gap < math.inf and is_passed_over(series, time, present)
    return series.newest - series.last_gap if is_behind else series.newest


@kernel
def go_on_behind(table: Table, series: int, record: Struct) -> None:
    """Note a record whose time was passed over. If by far, the newest outcome's time was wrong.

    A file may yet fill the whole gap, so its series goes back only when the next reading begins.
    """
    whole = table.rows[series]
    step = record.time - (whole.newest - whole.last_gap)
    whole.is_ahead = whole.newest - record.time > LEAP * step
    # Within a backtest, a short horizon follows a long one at every cutoff.
    if whole.is_ahead and record.reading == 0 and not is_backtested(record):
        _come_back(table, series)


@kernel
def _come_back(table: Table, series: int) -> None:
    """Take a series back to where it was before its newest outcome, whose time was wrong."""
    earlier, row = table.rows[series].newest - table.rows[series].last_gap, series
    table.rows[series].is_ahead = False
    while row != NONE:
        entry = table.rows[row]
        if entry.newest > earlier:
            back = np.fmin(entry.newest - entry.last_gap, earlier)
            entry.aside = _aside(entry.newest, _LEARNED)
            entry.newest, entry.last_gap = back if back > -math.inf else math.nan, math.nan
        row = table.late[row].next_row if len(table.late) else NONE
    if len(table.late) and timeline_of(table, series).learned_until > earlier:
        timeline_of(table, series).learned_until = table.rows[series].newest
