"""Work out, for series that were stored without them, how far they have come and by what steps."""

import numpy as np

from ocp_stream._jit import Array
from ocp_stream.engine._calendar import ALIKE, EVERY_DAY, steps_between, weekday_bit
from ocp_stream.engine._overlap import OVER_A_MONTH, the_present
from ocp_stream.engine._pending import OUTCOME
from ocp_stream.engine._table import EVERY_PHASE, NONE
from ocp_stream.records._batch import NO_HORIZON


def catch_up(rows: Array, learned: Array, late: Array, pending: Array) -> None:
    """Fill in a segment's arrays. `learned` counts the outcomes of each row."""
    rows["stride"] = -rows["pace"]["longest"]
    if not len(late):
        rows["newest"] = np.where(learned > 0, rows["time"], np.nan)
        return
    is_series = rows["horizon"] == NO_HORIZON
    series_of = np.flatnonzero(is_series)[np.cumsum(is_series) - 1]
    _find_newest(rows, learned, late, pending, series_of)
    late["phases"] = EVERY_PHASE
    for series in np.flatnonzero(is_series & (late["horizons"] > 0)).tolist():
        span = slice(series + 1, series + 1 + late["horizons"][series])
        times = zip(
            rows["horizon"][span].tolist(), late["forecast_time"][span].tolist(), strict=True
        )
        _find_calendar(late[series], {horizon: time for horizon, time in times if time == time})


def find_leaps(rows: Array) -> None:
    """Give each series that leapt into the future the gap by which to come back."""
    newest, pace = rows["newest"], rows["pace"]
    # The leap is the longest gap that it knows, unless it has gone on from before that.
    gap = np.where(pace["longest"] > 0, pace["longest"], np.inf)
    gap = np.where(newest - rows["time"] > OVER_A_MONTH, newest - rows["time"], gap)
    leapt = (newest > the_present() + OVER_A_MONTH) & (newest - gap <= the_present())
    leapt &= (gap > OVER_A_MONTH) & (rows["horizon"] == NO_HORIZON)
    # A little less, lest its rounding bring back the last true outcome.
    rows["last_gap"][leapt], pace[leapt] = gap[leapt] * (1 - 2.0**-22), 0


def keep_one_row(rows: Array, late: Array, pending: Array) -> None:
    """Have the series that were stored with forecasts but no horizons go on in their one row."""
    if len(late):
        has_forecasts = (late["forecasts"] > 0) | (late["used"] > 0)
        chosen = (rows["horizon"] == NO_HORIZON) & (late["horizons"] == 0) & has_forecasts
        # Few votes, so that those which do forecast several steps at once soon get their horizons.
        late["lag_votes"][chosen], late["hides_lag"][chosen] = 2, True
        pending["seq"][np.isnan(pending["y"])] = NONE


def _find_newest(
    rows: Array, learned: Array, late: Array, pending: Array, series_of: Array
) -> None:
    """A row has come to its last time, but not as far as a forecast that still waits."""
    is_series = rows["horizon"] == NO_HORIZON
    owners = np.repeat(np.flatnonzero(is_series), late["pending"][is_series])
    own_rows, known = owners + pending["row"], ~np.isnan(pending["y"])
    newest = np.where(is_series, late["learned_until"], np.nan)
    np.fmax.at(newest, owners[known], pending["time"][known])
    deferred = known & (pending["horizon"] != OUTCOME)
    np.fmax.at(newest, own_rows[deferred], pending["time"][deferred])
    last = np.where(is_series, rows["time"], late["forecast_time"])
    ahead = ~known & ~(pending["time"] <= newest[owners])
    for places in (owners, own_rows):
        np.minimum.at(last, places[ahead], np.nextafter(pending["time"][ahead], -np.inf))
    newest = np.fmax(newest, np.where(learned > 0, last, np.nan))
    # Paired rows at horizon 1 leave no other trace.
    paired = ~is_series & (learned > 0) & (last == late["forecast_time"])
    np.fmax.at(newest, series_of[paired], last[paired])
    rows["newest"] = newest


def _find_calendar(late: Array, last_times: dict[int, float]) -> None:
    """From the last time of each horizon, and the longest recent gap."""
    times, longest = sorted(set(last_times.values())), float(late["step"])
    step = min(np.diff(times).tolist(), default=longest)
    step = min(step, longest) if longest else step
    weekdays = sum({weekday_bit(time) for time in times}) if longest > ALIKE * step else EVERY_DAY
    late["usual_step"], late["step_votes"], late["weekdays"] = step, 4 * (step > 0), weekdays
    if last_times.get(1, np.nan) > late["cutoff"]:
        steps = steps_between(float(late["cutoff"]), last_times[1], step, weekdays)
        late["lead_in"] = min(steps - 1, np.iinfo(late["lead_in"].dtype).max)
