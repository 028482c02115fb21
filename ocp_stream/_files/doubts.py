"""Signs in a file's first records that it is not being read as it was meant."""

import logging
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.horizon import is_horizon
from ocp_stream._columns.sample import Column, groups
from ocp_stream._errors import StreamError
from ocp_stream._files.keys import outline
from ocp_stream._files.message_doubts import Doubt, message_doubts
from ocp_stream.records._batch import USABLE, Batch
from ocp_stream.records._fields import brief

_log = logging.getLogger("ocp_stream")
_REPEATED_TIMES = 0.3


def _check_times_are_read(name: str, sample: Batch) -> None:
    raw_times = [raw_ts for raw_ts in sample.raw_ts if raw_ts is not None]
    if np.count_nonzero(~np.isnan(sample.values["time"])) < len(raw_times) / 2:
        unread = (sample.raw_ts[i] for i in np.flatnonzero(np.isnan(sample.values["time"])))
        _log.warning(
            "%s: times such as %s are neither dates nor numbers, so the rows are taken to be "
            "oldest first, unchecked; --time-format says how to read them",
            name,
            brief(next(raw_ts for raw_ts in unread if raw_ts is not None)),
        )


def check_first_records(
    choice: Choice, numbers: Sequence[int], rows: Sequence[Sequence[Any]], sample: Batch
) -> None:
    """`sample` has the records of these numbered rows."""
    name = choice.sample.name
    if not choice.sample.of_messages:
        _check_keys_are_filled(name, sample, "key" in choice.flagged)
    for doubt in _of_records(choice, numbers, rows, sample):
        _object(doubt.text, doubt.stops)
    _check_keys_differ(name, sample)
    if not choice.sample.layout.time_format:  # With one, such rows are rejected.
        _check_times_are_read(name, sample)


def of_messages(choice: Choice, sample: Batch) -> list[tuple[str, str]]:
    """The cause and the text of each doubt about a topic that lets the run go on."""
    rows = choice.sample.rows
    return [doubt[:2] for doubt in _of_records(choice, range(len(rows)), rows, sample)]


def _of_records(
    choice: Choice, numbers: Sequence[int], rows: Sequence[Sequence[Any]], sample: Batch
) -> Iterator[Doubt]:
    if "id" not in choice:
        yield from _of_repeats(choice, numbers, rows, sample)
    if choice.sample.of_messages:
        yield from message_doubts(choice, sample)


def _of_repeats(
    choice: Choice, numbers: Sequence[int], rows: Sequence[Sequence[Any]], sample: Batch
) -> Iterator[Doubt]:
    """Stop if times repeat within a series, and a column that we passed over would explain it."""
    values = sample.values
    missing = 2 * np.isnan(values["y"]) + np.isnan(values["y_pred"])
    cutoffs = np.nan_to_num(values["cutoff"])
    parts = (part.tolist() for part in (values["horizon"], cutoffs, missing))
    targets = zip(sample.keys, sample.raw_ts, *parts, strict=True)
    usable = (values["status"] == USABLE).tolist()
    lines = [
        (line, target)
        for line, target, good in zip(values["number"].tolist(), targets, usable, strict=True)
        if good and target[1] is not None
    ]
    repeats = _repeats(lines)
    if repeats <= _REPEATED_TIMES * len(lines):
        # A long history must not hide that the forecasts repeat.
        forecasts = [line for line in lines if line[1][-1] != 1]
        if len(forecasts) < len(lines):
            lines, repeats = forecasts, _repeats(forecasts)
    if repeats <= _REPEATED_TIMES * len(lines):
        return
    cells = dict(zip(numbers, rows, strict=True))
    telling: dict[Column, int] = {}
    for column in choice.unused_leaves[: names.MOST_COLUMNS]:
        own = {line: row[column.index : column.index + 1] for line, row in cells.items()}
        apart = {(target, *own.get(line, ())) for line, target in lines}
        if len(lines) - len(apart) < 0.75 * repeats:
            telling[column] = len({each[1:] for each in apart})
    name, found, live = choice.sample.name, set(choice.found), choice.sample.is_live
    problem = f"{name}: {repeats} of the first {len(lines)} records repeat a series and a time"
    ahead = [column for column in telling if _may_tell_horizons(column, choice)]
    if ahead:
        flag = "--cutoff-col" if ahead[0].holds_dates else "--horizon-col"
        yield Doubt(
            "horizons",
            f"{problem}, but differ in {ahead[0]}. If they were forecast at different times, say "
            f"so with {flag}",
            stops=not live,
        )
        return
    best = min(telling, key=telling.__getitem__, default=None)
    insisted = {"key", "ts"} <= found - set(choice.guessed) or "key" in choice.flagged
    if "ts" in choice.flagged:  # That confirms the time, but not that there is just one series.
        insisted |= not best or best.holds_numbers or telling[best] > len(lines) / 2
    advice = "Name every column of the series with --key-col, or of the time with --time-col"
    if best and best.holds_numbers and names.may_be_horizon(best.name):
        advice = "Name it with --horizon-col if it counts steps ahead, or else add it to --time-col"
    elif best and names.may_be_id(best.name):
        advice += ". If it names a request, join outcomes to forecasts by it with --id-col"
    yield Doubt(
        f"repeats{best and best.name}",
        f"{problem}{f', but differ in {best}' if best else ''}. {advice}",
        stops=best is not None and not (insisted or live),
    )


def _repeats(lines: list[tuple[int, Any]]) -> int:
    return len(lines) - len({target for _, target in lines})


def _may_tell_horizons(column: Column, choice: Choice) -> bool:
    """Whether rows that differ in a count or a time have one outcome, but several forecasts."""
    if not (column.holds_whole_numbers or column.holds_dates) or "y_pred" not in choice:
        return False
    target = [*choice.series, *choice.found["ts"]]
    if names.may_be_cutoff(column.name) or names.may_be_horizon(column.name):
        repeats_later = len(set(groups(*target))) == len(column.cells)
        return "y" not in choice or repeats_later or is_horizon(column, choice)
    several = len(set(groups(*target, choice["y_pred"]))) > len(set(groups(*target)))
    counts = column.holds_dates or np.nanmin(column.numbers) in (0, 1)
    other = names.is_bookkeeping(column.name) or names.words(column.name) & {"model", "id", "index"}
    return "y" in choice and several and counts and not other and is_horizon(column, choice)


def _check_keys_are_filled(name: str, sample: Batch, insisted: bool) -> None:
    keys = [sample.keys[i] for i in np.flatnonzero(sample.values["status"] == USABLE)]
    if keys and keys[0] and keys.count("") > len(keys) / 2:
        _object(
            f"{name}: the key is empty in {keys.count('')} of the first {len(keys)} rows, as below "
            "a merged cell. Fill it in every row, or confirm its column with --key-col",
            stop=not insisted,
        )


def _check_keys_differ(name: str, sample: Batch) -> None:
    seen: dict[str, str] = {}
    for key in dict.fromkeys(filter(None, sample.keys)):
        if (other := seen.setdefault(outline(key), key)) != key:
            _log.warning(
                "%s: the keys %s and %s differ only in case, spaces or punctuation, and stay two "
                "series",
                *(name, brief(other), brief(key)),
            )
            return


def _object(problem: str, stop: bool) -> None:
    if stop:
        raise StreamError(problem)
    _log.warning("%s", problem)
