"""For a season that is a duration: where in it a row's forecasts fall, and the next one will."""

import math

import numpy as np

from ocp_stream._jit import Struct, inlined, kernel
from ocp_stream.engine._table import Table
from ocp_stream.records._batch import NO_HORIZON

_PHASES = 32  # One for each bit of `phases`.
_NEAR = 2  # Phases; this takes in a clock change in a season of a day.
_HABIT = 8  # Forecasts for each phase, from which on a row is known to keep to its phases.
_JITTER = 0.1


@inlined
def _last_time(table: Table, row: int) -> float:
    newest = table.rows[row].newest
    return np.fmax(newest, table.late[row].forecast_time) if len(table.late) else newest


@inlined
def next_time(table: Table, row: int, step_seconds: float) -> float:
    """The time that the row's next forecast will likely be for."""
    return _last_time(table, row) + (abs(table.rows[row].stride) or step_seconds)


@kernel
def learn_stride(table: Table, row: int, time: float, given_step: float) -> None:
    """Follow the gap between forecasts. One odd gap only casts doubt, shown by a minus sign.

    Those of one horizon are as far apart as their cutoffs, which need not be a step.
    """
    entry, gap = table.rows[row], time - _last_time(table, row)
    if given_step and entry.horizon == NO_HORIZON:
        entry.stride = given_step
    elif gap > 0 and abs(gap - abs(entry.stride)) <= _JITTER * gap:
        entry.stride = gap
    elif gap > 0:
        entry.stride = -entry.stride if entry.stride > 0 else -gap


@kernel
def moves_in_season(row: Struct, late: Struct, time: float, season: float) -> bool:
    """Note a forecast's phase, and tell whether it is far from all that its row has kept to."""
    phase = int((time / season - math.floor(time / season)) * _PHASES) % _PHASES
    known, near = 0, False
    for other in range(_PHASES):
        if late.phases >> other & 1:
            known += 1
            near |= (other - phase + _NEAR) % _PHASES <= 2 * _NEAR
    late.phases |= 1 << phase
    return not near and 0 < _HABIT * known <= row.issued
