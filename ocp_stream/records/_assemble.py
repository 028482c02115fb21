"""From columns of single values to a checked batch. Every reader ends here."""

import re
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import numpy as np

from ocp_stream._checks import LARGEST, check_bounds
from ocp_stream._jit import Array
from ocp_stream._time import Spelling, TimeFormat, date_orders, parse_times
from ocp_stream._time_forms import forms_of
from ocp_stream.records._batch import EMPTY, NO_HORIZON, USABLE, VALUES, Batch, Origin
from ocp_stream.records._fields import NUMBERS, brief, is_missing, read_number
from ocp_stream.records._limits import MAX_HORIZON, MAX_ID_CHARS, MAX_KEY_BYTES, MAX_TS_CHARS

NO_VALUES = "the record has none of y, y_pred and residual"
NOT_TEXT = "is not valid Unicode; --encoding names the code page of a file"
Adjustment = Callable[[Batch, Mapping[str, Any]], None]
_SURROGATE = re.compile("[\ud800-\udfff]")


def assemble(
    columns: Mapping[str, Any],
    payloads: Sequence[Any],
    origins: list[Origin],
    numbers: Any,
    faults: Mapping[int, str],
    spelling: Spelling = None,
    gaps_allowed: bool = False,
    adjustments: Sequence[Adjustment] = (),
    needs_no_time: bool = False,
) -> Batch:
    """Make a batch, and reject the records in `faults` and those whose fields do not fit together.

    `columns` has lists for key, ts, cutoff and id, and float arrays for the rest; all but the first
    two may be left out, `lead` is a horizon in seconds, and `known` is that of a batch. With
    `gaps_allowed`, a row of missing values is empty rather than bad. The `adjustments` can move
    times and cutoffs once they are read, and before they are compared. A value `needs_no_time` if
    the engine forecasts it.
    """
    values = np.zeros(len(payloads), VALUES)
    batch = Batch(columns["key"], columns["ts"], list(payloads), origins, values)
    batch.known = columns.get("known", {})
    for index, reason in faults.items():
        batch.reject(index, reason)
    values["number"] = numbers
    _check_keys(batch)
    if "id" in columns:
        _set_ids(batch, columns["id"])
    _set_numbers(batch, columns)
    _set_times(batch, columns.get("cutoff"), spelling)
    for adjust in adjustments:
        adjust(batch, columns)
    if "cutoff" in columns:
        _check_cutoffs(batch, columns["cutoff"], spelling)
    if "lead" in columns:
        _set_leads(batch, columns["lead"], spelling)
    lacks_forecast = np.isnan(values["y_pred"])
    if needs_no_time:
        is_untimed = np.array([raw_ts is None for raw_ts in batch.raw_ts], bool)
        lacks_forecast &= ~is_untimed | np.isnan(values["y"]) | (values["horizon"] != NO_HORIZON)
    if lacks_forecast.any():
        _check_outcomes(batch, lacks_forecast, spelling, gaps_allowed)
    return batch


def _check_keys(batch: Batch) -> None:
    keys = batch.keys
    if "".join(keys).isascii() and max(map(len, keys), default=0) <= MAX_KEY_BYTES:
        return
    for index, key in enumerate(keys):
        try:
            if len(key.encode()) <= MAX_KEY_BYTES:
                continue
            batch.reject(index, f"the key is longer than {MAX_KEY_BYTES} bytes")
        except UnicodeEncodeError:
            batch.reject(index, f"the key {NOT_TEXT}")
        keys[index] = ""


def _set_ids(batch: Batch, ids: list[Any]) -> None:
    batch.ids = ids
    for index, own in enumerate(ids):
        if type(own) is str and own.isascii() and 0 < len(own) <= MAX_ID_CHARS:
            continue
        if own is None or own == "":
            ids[index] = None
        elif problem := _id_problem(own):
            batch.reject(index, f"the id {problem}")
            ids[index] = None


def _id_problem(own: str | int) -> str | None:
    if isinstance(own, int):
        return None if -(2**63) <= own < 2**64 else "has more than 64 bits; send it as text"
    if len(own) > MAX_ID_CHARS:
        return f"is longer than {MAX_ID_CHARS} characters"
    return NOT_TEXT if _SURROGATE.search(own) else None


def _set_numbers(batch: Batch, columns: Mapping[str, Any]) -> None:
    values = batch.values
    given = {name: columns[name] for name in NUMBERS if name in columns}
    for name, column in given.items():
        for index in np.flatnonzero(np.abs(column) > LARGEST).tolist():
            _reject_unless(batch, index, read_number, name, float(column[index]))
            column[index] = np.nan
    for name in ("y", "y_pred", "lower", "upper"):
        values[name] = given.get(name, np.nan)
    y, y_pred, lower, upper = values["y"], values["y_pred"], values["lower"], values["upper"]
    if "lower" in given or "upper" in given:
        unordered = ~(lower <= upper) & ~(np.isnan(lower) & np.isnan(upper))
        for index in np.flatnonzero(unordered).tolist():
            _reject_unless(batch, index, check_bounds, lower[index], upper[index])
        np.copyto(y_pred, (lower + upper) / 2, where=np.isnan(y_pred))
    if "residual" in given:
        alone = ~np.isnan(given["residual"]) & np.isnan(y + y_pred)
        y[alone], y_pred[alone] = given["residual"][alone], 0
    values["horizon"] = NO_HORIZON
    if "horizon" in given:
        horizon = given["horizon"]
        valid = (horizon >= 0) & (horizon <= MAX_HORIZON) & (horizon == np.floor(horizon))
        values["horizon"][valid] = horizon[valid]
        for index in np.flatnonzero(~valid & ~np.isnan(horizon)).tolist():
            reason = f"horizon must be a whole number of steps from 0 to {MAX_HORIZON:,}"
            batch.reject(index, f"{reason}, not {horizon[index]:g}")


def _reject_unless(batch: Batch, index: int, check: Any, *arguments: Any) -> None:
    try:
        check(*arguments)
    except ValueError as error:
        batch.reject(index, str(error))


def _set_times(batch: Batch, cutoffs: list[Any] | None, spelling: Spelling) -> None:
    values, raw_times = batch.values, batch.raw_ts
    if raw_times and type(raw_times[0]) is str and raw_times.count(raw_times[0]) == len(raw_times):
        # As when a fleet reports. One object stays in the processor's cache until it is written.
        raw_times[:] = raw_times[:1] * len(raw_times)
    values["time"], values["form"] = parse_times(raw_times, spelling, forms_of)
    untimed = np.isnan(values["time"])
    is_strict = isinstance(spelling, TimeFormat)
    if untimed.any() and (is_strict or any(raw_times)):
        for index in np.flatnonzero(untimed).tolist():
            raw_ts = raw_times[index]
            if isinstance(raw_ts, str) and len(raw_ts) > MAX_TS_CHARS:
                batch.reject(index, f"ts is longer than {MAX_TS_CHARS} characters")
            elif isinstance(raw_ts, str) and _SURROGATE.search(raw_ts):
                batch.reject(index, f"ts {NOT_TEXT}")
            elif is_strict and not _is_blank(raw_ts):
                batch.reject(index, _unreadable("ts", raw_ts, spelling))
    values["cutoff"] = np.nan if cutoffs is None else parse_times(cutoffs, spelling)[0]


def _check_cutoffs(batch: Batch, cutoffs: list[Any], spelling: Spelling) -> None:
    values, raw_times = batch.values, batch.raw_ts
    for index in np.flatnonzero(~(values["cutoff"] < values["time"])).tolist():
        cutoff = cutoffs[index]
        if _is_blank(cutoff):
            continue
        if np.isnan(values["cutoff"][index]):
            batch.reject(index, _unreadable("cutoff", cutoff, spelling))
        elif np.isnan(values["time"][index]):
            batch.reject(index, _unreadable("ts", raw_times[index], spelling))
        else:
            problem = f"cutoff {brief(cutoff)} is not before ts {brief(raw_times[index])}"
            batch.reject(index, f"{problem}; it must be the last time that the model knew")


def _is_blank(raw_ts: Any) -> bool:
    return raw_ts is None or (isinstance(raw_ts, str) and is_missing(raw_ts))


def _set_leads(batch: Batch, leads: Array, spelling: Spelling) -> None:
    """A horizon that is a duration gives the cutoff, from which the engine counts the steps."""
    values = batch.values
    np.copyto(values["cutoff"], values["time"] - leads, where=leads > 0)
    values["horizon"][leads == 0] = 0
    for index in np.flatnonzero((leads > 0) & np.isnan(values["time"])).tolist():
        batch.reject(index, _unreadable("ts", batch.raw_ts[index], spelling))


def _check_outcomes(
    batch: Batch, lacks_forecast: Array, spelling: Spelling, gaps_allowed: bool
) -> None:
    values = batch.values
    useless = np.isnan(values["y"] + values["time"]) & np.isnan(values["cutoff"])
    if batch.ids:
        has_id = np.array([own is not None for own in batch.ids])
        useless &= ~has_id | np.isnan(values["y"])
    for index in np.flatnonzero(lacks_forecast & useless & (values["status"] == USABLE)).tolist():
        if gaps_allowed and (np.isnan(values["y"][index]) or batch.raw_ts[index] is None):
            values["status"][index] = EMPTY
        elif np.isnan(values["y"][index]):
            batch.reject(index, NO_VALUES)
        else:
            problem = _unreadable("ts", batch.raw_ts[index], spelling)
            if batch.raw_ts[index] is None:
                problem += (
                    ", and so is its id (--id-col)" if batch.ids else ". --id-col matches by an id"
                )
            batch.reject(index, f"y without y_pred is an outcome, matched by its time; {problem}")


def _unreadable(name: str, raw_ts: Any, spelling: Spelling) -> str:
    if raw_ts is None:
        return f"{name} is missing"
    if isinstance(spelling, TimeFormat):
        return f"{name} {brief(raw_ts)} does not fit --time-format {spelling.text}"
    if spelling is None and len(date_orders(raw_ts) or ()) > 1:
        return f"{name} {brief(raw_ts)} could be day or month first: pass --date-order dmy or mdy"
    return f"{name} {brief(raw_ts)} is neither a date nor a number"
