"""Signs in a file's first records that it is not being read as it was meant."""

import logging
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._time import DATE
from ocp_stream.records._batch import USABLE, Batch
from ocp_stream.records._fields import brief

_log = logging.getLogger("ocp_stream")
_REPEATED_TIMES, _FEWEST_SECONDS = 0.3, 1e8
#: The columns that no field uses: by name, and then by line.
Spare = Mapping[str, Mapping[int, Any]]


def check_times_are_read(name: str, sample: Batch) -> None:
    raw_times = [raw_ts for raw_ts in sample.raw_ts if raw_ts is not None]
    if np.count_nonzero(~np.isnan(sample.values["time"])) < len(raw_times) / 2:
        unread = (sample.raw_ts[i] for i in np.flatnonzero(np.isnan(sample.values["time"])))
        _log.warning(
            "%s: times such as %s are neither dates nor numbers, so the rows are taken to be "
            "oldest first, unchecked",
            name,
            brief(next(raw_ts for raw_ts in unread if raw_ts is not None)),
        )


def check_times_are_seconds(sample: Batch) -> None:
    """For a season that is a duration: steps and a spreadsheet's serial dates have no hours."""
    small = (np.abs(sample.values["time"]) < _FEWEST_SECONDS) & (sample.values["form"] != DATE)
    if np.count_nonzero(small) > len(sample) / 2:
        _log.warning(
            "%s: times such as %s are taken as seconds; if they are not, give --season in steps",
            sample.origins[0].place["file"],
            brief(sample.raw_ts[int(np.argmax(small))]),
        )


def check_keys_are_filled(name: str, sample: Batch, insisted: bool) -> None:
    keys = [sample.keys[i] for i in np.flatnonzero(sample.values["status"] == USABLE)]
    if keys and keys[0] and keys.count("") > len(keys) / 2:
        _object(
            f"{name}: the key is empty in {keys.count('')} of the first {len(keys)} rows, as below "
            "a merged cell. Fill it in every row, or confirm its column with --key-col",
            stop=not insisted,
        )


def check_series_are_apart(
    name: str, sample: Batch, spare: Callable[[], Spare], insisted: bool
) -> None:
    """Stop if times repeat within a series, and a column that we passed over would explain it."""
    values = sample.values
    missing = 2 * np.isnan(values["y"]) + np.isnan(values["y_pred"])
    cutoffs = np.nan_to_num(values["cutoff"])
    parts = (part.tolist() for part in (values["horizon"], cutoffs, missing))
    rows = zip(sample.keys, sample.raw_ts, *parts, strict=True)
    usable = (values["status"] == USABLE).tolist()
    lines = [
        (line, row)
        for line, row, good in zip(values["number"].tolist(), rows, usable, strict=True)
        if good and row[1] is not None
    ]
    repeats = len(lines) - len({row for _, row in lines})
    if repeats <= _REPEATED_TIMES * len(lines):
        return
    choices = {
        column: len(set(cells.values()))
        for column, cells in spare().items()
        if len(lines) - len({(row, cells.get(line)) for line, row in lines}) < 0.75 * repeats
    }
    telling = min(choices, key=choices.__getitem__, default=None)
    hint = "" if telling is None else f", but differ in {brief(telling)}"
    _object(
        f"{name}: {repeats} of the first {len(lines)} records repeat a series and a time{hint}. "
        "Name every column of the series with --key-col, or of the time with --time-col",
        stop=telling is not None and not insisted,
    )


def _object(problem: str, stop: bool) -> None:
    if stop:
        raise StreamError(problem)
    _log.warning("%s", problem)
