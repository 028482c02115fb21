"""Records that have only a value, with `forecast="auto"`: each is paired with our own forecast.

The forecaster is reached by its addresses, so a run without it compiles none of it.
"""

import math

import numpy as np

from ocp_stream._intrinsics import array_at, call
from ocp_stream._jit import Floats, Struct, inlined, view
from ocp_stream.engine import _silence
from ocp_stream.engine._overlap import reach, was_learned
from ocp_stream.engine._settle import KernelContext
from ocp_stream.engine._table import NONE
from ocp_stream.records._batch import BY_TIME, NO_HORIZON, USABLE

_FORECAST, _IS_REPEAT, _LEARN = range(3)


@inlined
def is_next_value(record: Struct) -> bool:
    """Whether a record has an outcome, and is no part of a backtest or of a request."""
    is_plain = record["horizon"] == NO_HORIZON and math.isnan(record["cutoff"])
    is_usable = record["status"] == USABLE and record["role"] == BY_TIME
    return is_plain and is_usable and not math.isnan(record["y"])


@inlined
def lacks_forecast(record: Struct) -> bool:
    return is_next_value(record) and math.isnan(record["y_pred"])


@view
def _state_of(context: KernelContext, series: int) -> Floats:
    state, start = context.table.states[series], context.config.forecaster_at
    return array_at(state, start, len(state) - start, np.float64)


@inlined
def pair_up(context: KernelContext, series: int, record: Struct) -> bool:
    """Put the record with its forecast into `output.paired`. False if it is the series' first.

    That one is paired with itself, for the checks that every record goes through.
    """
    forecast, paired = math.nan, context.output.paired
    if series != NONE:
        address = context.config.forecaster[_FORECAST]
        forecast = call(np.float64, address, _state_of(context, series), record.time)
    paired[0] = record
    paired[0].y_pred = record.y if math.isnan(forecast) else forecast
    return not math.isnan(forecast)


@inlined
def is_sent_again(context: KernelContext, series: int, record: Struct) -> bool:
    address, state = context.config.forecaster[_IS_REPEAT], _state_of(context, series)
    is_behind = record.time <= context.table.rows[series].newest
    return is_behind and call(np.int64, address, state, record.y, record.time) != 0


@inlined
def take_first_value(context: KernelContext, series: int, record: Struct) -> None:
    """Nothing could forecast it, so it has no interval."""
    whole, cursor = context.table.rows[series], context.output.cursor[0]
    if was_learned(whole, record, cursor.present):
        cursor.duplicates += 1
    else:
        _silence.hear(context.config, context.output, whole, record)
        reach(whole, record.time, cursor.present)


@inlined
def learn_value(context: KernelContext, series: int, record: Struct) -> None:
    call(None, context.config.forecaster[_LEARN], _state_of(context, series), record.y, record.time)
