"""Signs in the first messages of a file or a topic that a field or the key is not what it seems."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.sample import Column, fits
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import brief
from ocp_stream.records._message_keys import MessageKey, without_id

_FEWEST_KEYS, _MOST_SEARCHED = 4, 50


class Doubt(NamedTuple):
    cause: str
    text: str
    stops: bool = False


def message_doubts(choice: Choice, sample: Batch) -> Iterator[Doubt]:
    usable = sample.usable()
    _refuse_zeros_for_absent(choice, usable)
    for find in (_unread_outcome, _keys_of_rows, _key_that_outcomes_lack):
        if len(usable) and (text := find(choice, usable)):
            yield Doubt(find.__name__, f"{choice.sample.name}: {text}")


def _unread_outcome(choice: Choice, sample: Batch) -> str | None:
    if not choice.alone or "y_pred" not in choice or not np.isnan(sample.values["y"]).all():
        return None
    # The spare fields of a file have been weighed when its columns were chosen.
    unused = choice.unused_leaves if choice.sample.is_live else choice.nested
    for column in [column for column in unused if column.holds_numbers][:_MOST_SEARCHED]:
        is_other = names.is_about_values(column.name) or names.match("y_pred", column.name)
        if not is_other and "before" not in column.name and fits(column, choice["y_pred"]):
            return (
                f"no outcome has come with the first {len(sample)} forecasts. If it is in "
                f"{column}, name that with --y-col"
            )
    return None


def _refuse_zeros_for_absent(choice: Choice, sample: Batch) -> None:
    no_y, no_forecast = (sample.values[name] == 0 for name in ("y", "y_pred"))
    if "null" in choice.sample.missing or not (no_y != no_forecast).all():
        return
    targets = sample.ids or list(zip(sample.keys, sample.raw_ts, strict=True))
    forecasts, outcomes = (set(itertools.compress(targets, own)) for own in (no_y, no_forecast))
    if len(forecasts & outcomes) > 1:
        raise choice.sample.error(
            f"in each of the first {len(sample)} records, either the outcome or the forecast is 0, "
            "and they come in pairs. Send null for a value that is absent, or pass --missing 0 if "
            "every 0 is a missing value, or --missing null if none is"
        )


def _keys_of_rows(choice: Choice, sample: Batch) -> str | None:
    """A fleet begins with new keys too, but at one time, and seldom with keys like these."""
    forecasts = sample.take(np.flatnonzero(~np.isnan(sample.values["y_pred"])))
    keys, times = forecasts.keys, set(map(str, forecasts.raw_ts))
    if choice.series or not _FEWEST_KEYS <= len(keys) == len(set(keys)):
        return None
    name = str((forecasts.ids or [None])[0])
    if forecasts.ids and not name.isdecimal() and without_id(keys[0], name) is not None:
        return None  # The join takes those for no key.
    are_made_up = all(isinstance(k, MessageKey) or k.isdecimal() or k[:1] == "{" for k in keys)
    if not are_made_up or (len(times) < 2 and "ts" in choice):
        return None
    repeating = next(filter(_repeats, choice.unused_leaves[:_MOST_SEARCHED]), None)
    return (
        f"no key repeats in the first {len(keys)} forecasts, which have message keys such as "
        f"{brief(keys[0])}. If each names a row and not a series, nothing is ever learned; name "
        f"the series with --key-col{f', perhaps {repeating}' if repeating else ''}"
    )


def _repeats(column: Column) -> bool:
    return (
        column.holds_text
        and not column.holds_dates
        and len(set(column.filled)) < len(column.filled)
    )


def _key_that_outcomes_lack(choice: Choice, sample: Batch) -> str | None:
    if len(choice.series) < 2 or not {"y", "y_pred"} <= set(choice.found) or "id" in choice:
        return None
    has_forecast, has_y = choice["y_pred"].has_value, choice["y"].has_value
    outcomes = has_y & ~has_forecast
    for column in choice.series if outcomes.any() and has_forecast.any() else ():
        filled = column.has_value
        if filled[has_forecast].all() and not filled[outcomes].any():
            return (
                f"the outcomes lack {column}, which --key-col makes part of the forecasts' series, "
                "so they will not meet. Give the outcomes that field, or each forecast a column "
                "of its own and a --pred-col"
            )
    return None
