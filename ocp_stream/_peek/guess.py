"""Column flags that would likely read an input. `run` does not guess this far: a person checks."""

import re
from collections.abc import Callable, Sequence

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.sample import Column, fits, groups
from ocp_stream._jit import Array
from ocp_stream._peek.trial import Reading

Flags = dict[str, list[str]]
# What Debezium and model servers say about a message, and is not its content.
_BESIDE_THE_POINT = re.compile(r"(before|source|transaction)\..*|op|ts_[mun]s|__.*|.*\.shape\.0")
_TENSOR = re.compile(r"outputs\.0\.data\.0")
_LABELS = re.compile(r"(?i)(.*\.)?(tags|key|labels)\.[^.]+")
_REQUEST = re.compile(r"(?i)request|prediction|inference|trace|correlation|uuid|puid")
_MOST_KEY_PARTS = 4


def _of_values(readings: Sequence[Reading]) -> Flags:
    flags: Flags = {}
    for choice in _choices(readings):
        if not choice.sample.of_messages or {"residual", "lower"} & set(choice.found):
            continue
        numeric = [c for c in _unused(choice) if c.holds_numbers and not _is_label(c)]
        forecast = _chosen("y_pred", choice) or _only(
            [c for c in numeric if _is_named("y_pred", c) or _TENSOR.fullmatch(c.name)]
        )
        forecast = forecast or _filled_first(numeric)
        others = [c for c in numeric if c is not forecast and not _is_named("y_pred", c)]
        others = [c for c in others if not names.is_about_values(c.name)]
        fitting = [c for c in others if fits(c, forecast)] if forecast else others
        outcome = _chosen("y", choice) or _only([c for c in others if _is_named("y", c)])
        if forecast or not choice.alone:
            outcome = outcome or _only(fitting)
        for field, column in (("y_pred", forecast), ("y", outcome)):
            if column and column is not _chosen(field, choice):
                flags[field] = [column.name]
    return flags


def _filled_first(numeric: list[Column]) -> Column | None:
    """Of two numbers that fit, the one that a row has before it is updated with the other."""
    if len(numeric) != 2:
        return None
    first, later = sorted(numeric, key=lambda column: column.cells.count(""))
    return first if first.cells.count("") < later.cells.count("") and fits(later, first) else None


def _of_time(readings: Sequence[Reading]) -> Flags:
    found = []
    for choice in _choices(readings):
        times = [c for c in _unused(choice) if c.is_nested and not names.is_bookkeeping(c.name)]
        time = _only([c for c in times if c.holds_dates or _is_named("ts", c)])
        found += [time.name] if time and not _chosen("ts", choice) else []
    return {"ts": found} if found else {}


def _of_id(readings: Sequence[Reading]) -> Flags:
    """A field that pairs forecasts with outcomes, where their times do not."""
    sides: tuple[list[tuple[Column, Choice, dict[str, str]]], ...] = [], []
    for choice in _choices(readings):
        has_y, has_forecast = _filled("y", choice), _filled("y_pred", choice)
        guessed = choice.series if "key" in choice.guessed else []
        times = choice["ts"].cells if "ts" in choice else [""] * len(has_y)
        for column in (c for c in (*_unused(choice), *guessed) if names.may_be_id(c.name)):
            for side, rows in zip(
                sides, (has_forecast & ~has_y, has_y & ~has_forecast), strict=True
            ):
                own = {str(column.cells[row]): str(times[row]) for row in np.flatnonzero(rows)}
                if 0 < 0.8 * rows.sum() <= len(own):
                    side.append((column, choice, own))
    for column, choice, forecasts in sides[0]:
        for other, _, outcomes in sides[1]:
            shared = (forecasts.keys() & outcomes.keys()) - {""}
            times_meet = all(forecasts[own] == outcomes[own] != "" for own in shared)
            has_key = bool(set(choice.series) - {column})
            # Feedback comes late, so the first messages of its topic may be for other requests.
            lack_times = column.name == other.name and set(outcomes.values()) == {""}
            if lack_times or (
                shared and (not times_meet or has_key or _REQUEST.search(column.name))
            ):
                return {"id": [column.name, other.name]}
    return {}


def _of_key(readings: Sequence[Reading]) -> Flags:
    for reading in readings:
        choice = reading.choice
        if not choice or not _chosen("y_pred", choice) or _has_series(reading):
            continue
        needed = _filled("y_pred", choice) | (_filled("y", choice) & ("id" not in choice))
        labels = [
            column
            for column in _unused(choice)
            if (column.holds_text or names.may_be_id(column.name))
            and not column.holds_dates
            and column.has_value[needed].all()
            and (len(set(column.filled)) < len(column.filled) or _LABELS.fullmatch(column.name))
        ]
        own = [column for column in choice.series if _chosen("key", choice)]
        added = [c for c in labels if _LABELS.fullmatch(c.name)] or _telling(own, labels, choice)
        if not (own or added):
            parent = choice["y_pred"].name.rpartition(".")[0]
            beside = [c for c in labels if parent and c.name.rpartition(".")[0] == parent]
            model = [c for c in labels if "id" in choice and "model" in names.words(c.name)]
            candidates = beside or (labels if choice.sample.message_keys else [])
            added = model[:1] or (candidates if len(candidates) == 1 else [])
        if added:
            return {"key": [column.name for column in (*own, *added)]}
    return {}


#: Each gets the inputs as they are read with the flags of those before it.
GUESSES: list[Callable[[Sequence[Reading]], Flags]] = [_of_values, _of_time, _of_id, _of_key]


def _has_series(reading: Reading) -> bool:
    """Whether the messages' keys name series: some come again at another time, as no row's does."""
    records, choice = reading.records, reading.choice
    if not (records and choice and choice.sample.message_keys) or choice.series:
        return False
    records = records.usable()
    if records.ids:
        return not any(key == str(own) for key, own in zip(records.keys, records.ids, strict=True))
    times = (
        list(map(str, records.raw_ts)) if "ts" in choice else list(map(str, range(len(records))))
    )
    return len(set(times)) < 2 or len(set(zip(records.keys, times, strict=True))) > len(
        set(records.keys)
    )


def _telling(own: list[Column], labels: list[Column], choice: Choice) -> list[Column]:
    """As few as it takes to tell apart the forecasts for one time."""
    if "ts" not in choice or "id" in choice:
        return []
    rows = _filled("y_pred", choice)
    fixed = [*own, *(c for f in ("ts", "horizon", "cutoff") for c in choice.found.get(f, ()))]

    def distinct(*more: Column) -> int:
        return len(set(groups(*fixed, *more)[rows]))

    added: list[Column] = []
    while labels and len(added) < _MOST_KEY_PARTS:
        best = max(labels, key=lambda column: distinct(*added, column))
        if distinct(*added, best) < 1.2 * distinct(*added):
            break
        added.append(best)
    return sorted(added, key=lambda column: column.index)


def _choices(readings: Sequence[Reading]) -> list[Choice]:
    return [reading.choice for reading in readings if reading.choice]


def _unused(choice: Choice) -> list[Column]:
    return [c for c in choice.unused_leaves if c.filled and not _BESIDE_THE_POINT.fullmatch(c.name)]


def _chosen(field: str, choice: Choice) -> Column | None:
    """Unless that is an object, which cannot be read, or has not come yet."""
    column = choice.found.get(field, [None])[0]
    return column if column and column.filled and column.name not in choice.sample.holders else None


def _filled(field: str, choice: Choice) -> Array:
    if field in choice:
        return choice[field].has_value
    return np.zeros(len(choice.sample.compared), bool)


def _is_named(field: str, column: Column) -> bool:
    steps = column.name.split(".")
    return any(names.match(field, step) and not names.is_about_values(step) for step in steps) or (
        field == "ts" and bool(names.match(field, steps[-1]))
    )


def _is_label(column: Column) -> bool:
    last = column.name.rpartition(".")[2]
    return (
        names.may_be_id(last)
        or bool(names.match("ts", last))
        or bool(_LABELS.fullmatch(column.name))
    )


def _only(columns: Sequence[Column]) -> Column | None:
    return columns[0] if len(columns) == 1 else None
