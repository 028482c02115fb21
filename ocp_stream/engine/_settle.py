"""The steps that every forecast goes through: issued, published, learned from, and watched."""

import math
from typing import NamedTuple

from ocp_stream._jit import Floats, Struct, inlined, kernel
from ocp_stream.engine._events import Output
from ocp_stream.engine._phases import next_time
from ocp_stream.engine._settings import EngineConfig
from ocp_stream.engine._sharing import catch_up, share, shared_of
from ocp_stream.engine._steps import add_outcome
from ocp_stream.engine._table import LEARNED, Table, timeline_of
from ocp_stream.engine._watch import watch
from ocp_stream.methods import _intervals
from ocp_stream.methods._intervals import CompiledSpec, bounds_of, covers, forecast_of
from ocp_stream.methods._quantiles import issued_quantiles
from ocp_stream.records._batch import NO_HORIZON

_FEWEST_WINDOWS = 2


class KernelContext(NamedTuple):
    """Everything that a kernel of the engine works on."""

    table: Table
    spec: CompiledSpec
    config: EngineConfig
    output: Output


@kernel
def issue(
    context: KernelContext,
    series: int,
    row: int,
    record: Struct,
    issued: Floats,
    count: float,
    horizon: int,
) -> None:
    """Have a row write the intervals of a forecast. `count` is how many it has had before."""
    table, spec, _, output = context
    for k in range(output.known.shape[1]):
        issued[spec.known_at + k] = output.known[output.cursor[0].record, k]
    step = _intervals.step_for(spec.step_seconds, count, record.time)
    is_shown = horizon != NO_HORIZON and catch_up(table, spec, series, record, horizon)
    state, shared = table.states[row], shared_of(table, series, is_shown)
    y_pred, lower, upper = record.y_pred, record.lower, record.upper
    _intervals.issue(spec, state, shared, issued, y_pred, lower, upper, step, horizon)


@inlined
def has_same_known(context: KernelContext, issued: Floats) -> bool:
    """Whether the record at hand has the features and groups that an interval was issued for."""
    _, spec, _, output = context
    columns, same = output.known.shape[1] - output.groups.shape[1], 0
    for k in range(columns):
        same += issued[spec.known_at + k] == output.known[output.cursor[0].record, k]
    return same == columns


@kernel
def publish(context: KernelContext, series: int, row: int, issued: Floats, y: float) -> None:
    """Put out a record for each level. `y` is NaN while the outcome is unknown."""
    table, spec, config, output = context
    cursor, forecast = output.cursor[0], forecast_of(issued)
    whole, entry = table.rows[series], table.rows[row]
    step, warm = float(entry.issued), _has_learned(table, row, forecast, config, config.warm_after)
    if spec.step_seconds:
        step = _intervals.step_at(next_time(table, row, spec.step_seconds), spec.step_seconds)
    state, radii = table.states[row], output.radii
    if spec.predict_radii:
        shared = shared_of(table, series, forecast.shared > 0 or forecast.was_shared > 0)
        scratch, horizon = output.upcoming, int(forecast.horizon)
        _intervals.next_radii(spec, state, shared, scratch, forecast.y_pred, step, horizon, radii)
    quantiles = issued_quantiles(issued, output.quantiles.shape[1])
    names_at = spec.known_at + output.known.shape[1] - output.groups.shape[1]
    for level in range(len(radii)):
        interval, bounds = output.intervals[cursor.intervals], bounds_of(issued, level)
        for k in range(len(quantiles)):
            output.quantiles[cursor.intervals, k] = quantiles[k].value
        for k in range(output.groups.shape[1]):
            output.groups[cursor.intervals, k] = issued[names_at + k]
        cursor.intervals += 1
        interval.record, interval.level, interval.horizon = cursor.record, level, entry.horizon
        interval.seq, interval.in_own_row = whole.seq, row == series
        whole.seq += 1
        interval.y_pred, interval.y, interval.time = forecast.y_pred, y, math.nan
        interval.lower, interval.upper = bounds.lower, bounds.upper
        interval.covered = covers(spec, bounds, y)
        interval.next_radius = radii[level]
        interval.warm = warm and _has_caught_up(config, state, level)


@kernel
def learn(
    context: KernelContext, series: int, row: int, issued: Floats, y: float, time: float, seq: int
) -> None:
    """Teach a row an outcome, and show its first level to the alarms."""
    table, spec, config, output = context
    outcome, forecast, bounds = output.outcome[0], forecast_of(issued), bounds_of(issued, 0)
    outcome.y, outcome.y_pred, outcome.time = y, forecast.y_pred, time
    outcome.lower, outcome.upper = bounds.lower, bounds.upper
    outcome.shared, outcome.missed = forecast.shared, not covers(spec, bounds, y)
    outcome.warm = _has_learned(table, row, forecast, config, config.settled_after)
    outcome.warm &= _has_caught_up(config, table.states[row], 0)
    share(table, spec, series, issued, y, time)
    outcome.lag = _intervals.learn(spec, table.states[row], issued, y)
    whole, entry = table.rows[series], table.rows[row]
    entry.misses += outcome.missed
    outcome.size, outcome.slack = math.nan, 0.0
    watch(table, config, output, series, row, seq, True)
    # A series that is used to one-step errors would take those further ahead for a fault.
    is_alike = entry.horizon <= 1 or table.states[series, LEARNED] < config.warm_after
    is_news = row != series and is_alike and time > whole.outcome_time
    add_outcome(output.steps, output.cursor[0], whole, outcome, forecast.learned)
    if is_news and not time <= timeline_of(table, series).learned_until:
        # A horizon may have few outcomes, so the series is watched too, once at each time.
        outcome.slack = 1 - 1 / max(entry.horizon, 1)
        watch(table, config, output, series, series, seq, False)


@inlined
def _has_caught_up(config: EngineConfig, state: Floats, level: int) -> bool:
    """False while a level that was added later, and started afresh, has learned too little."""
    counts = config.counts_of_levels
    return len(counts) == 0 or state[counts[level]] >= config.warm_after


@inlined
def _has_learned(
    table: Table, row: int, forecast: Struct, config: EngineConfig, enough: float
) -> bool:
    """Whether a row has had enough outcomes, or has had a few and its series enough.

    A row that was taught for another purpose has to settle again, whatever its method.
    """
    own, of_series = forecast.learned, forecast.shared >= enough
    if table.rows[row].horizon != NO_HORIZON and 0 < table.late[row].cold_from <= own:
        own, enough = own - table.late[row].cold_from, config.settled_after
        of_series &= table.late[row].copied
    return own >= enough or (of_series and own >= _FEWEST_WINDOWS)
