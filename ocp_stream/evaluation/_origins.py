"""Tell which forecasts were made together, from their times and horizons alone.

An interval record has no cutoff, and no calendar is known. So time is counted in a series' own
distinct times. A date that is missing then moves an origin back, and never past an outcome that
its forecasts could not know.
"""

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.evaluation._groups import (
    distinct_by,
    first_of_run,
    greatest_in_group,
    numbered,
    run_starts,
)

# A series whose runs outnumber its origins so much was not issued one origin after another.
_SCATTERED = 1.5


def origins_of(series: Array, times: Floats, horizons: Array) -> tuple[Array, Array]:
    """The step of each forecast's origin, and the step of its time.

    The rows are in order of series, and then as they were issued. A window is a run of rows whose
    time and horizon rise together, which holds across missing dates. In a series that was issued
    in another order, each row's origin is as many steps back as its horizon.
    """
    steps, count = numbered(series, times), series.max(initial=0) + 1
    ahead = horizons + (greatest_in_group(series, horizons == 0) > 0)
    moved, gained = np.diff(steps, prepend=0), np.diff(ahead, prepend=0)
    starts = run_starts(series) | (moved <= 0) | (moved > gained)
    first = first_of_run(starts)
    # Horizons such as 7, 14 and 28 may be fewer of the series' own steps apart.
    paces = (steps - steps[first]) / np.where(starts, np.nan, ahead - ahead[first])
    pace = greatest_in_group(series, paces)
    back = np.ceil(ahead[first] * np.where(pace > 0, pace, 1) - 1e-9).astype(int)
    by_run, by_row = steps[first] - back, steps - ahead
    runs = np.bincount(series[starts], minlength=count)
    is_scattered = runs > _SCATTERED * distinct_by(series, count, by_row)
    return np.where(is_scattered[series], by_row, by_run), steps
