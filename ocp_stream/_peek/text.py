"""What a look found, for a person to read."""

import collections
import math
from collections.abc import Iterator

import numpy as np

from ocp_stream._columns.sample import Column
from ocp_stream._diagnosis.causes import FLAGS, diagnose
from ocp_stream._peek.trial import Reading, Trial
from ocp_stream.evaluation._text import printable, table
from ocp_stream.records._batch import EMPTY, NO_HORIZON, REJECTED, Batch
from ocp_stream.records._fields import brief

_MOST_FIELDS, _RECORDS_SHOWN = 40, 5


def usable_records(trial: Trial) -> int:
    batches = [reading.records for reading in trial.readings if reading.records]
    return sum(len(batch.usable()) for batch in batches)


def paragraphs(trial: Trial) -> Iterator[str]:
    for reading in trial.readings:
        yield printable(f"{reading.name}{reading.format and ': '}{reading.format}")
        if reading.sample and reading.sample.columns:
            yield _fields(reading)
        if reading.records:
            yield from _records(reading.records)
    found = diagnose(trial.evidence, ended=True, pending=0, advice=FLAGS)
    if found and found.cause == "no_forecasts" and trial.layout._forecasts:
        found = None
    for line in (*trial.warnings, *([f"so far, {found.text}"] if found else [])):
        yield printable(f"Warning: {line}")


def _fields(reading: Reading) -> str:
    assert reading.sample
    sample = reading.sample
    roles: dict[Column | None, list[str]] = collections.defaultdict(list)
    for field, columns in reading.choice.found.items() if reading.choice else ():
        for column in columns:
            roles[column].append(field)
    for forecast in reading.choice.forecasts if reading.choice else ():
        for field, bound in (("lower", forecast.lower), ("upper", forecast.upper)):
            roles[bound] = roles[bound] or [field]
    for name, column in sample.known.items():
        roles[column].append("group" if name in sample.layout.groups else "feature")
    columns = sorted({*sample.leaves, *sample.known.values()}, key=lambda column: column.index)
    shown = [c for place, c in enumerate(columns) if place < _MOST_FIELDS or roles.get(c)]
    rows = [
        [printable(c.name), _kind(c), brief(c.filled[0]) if c.filled else "", ", ".join(roles[c])]
        for c in shown
    ]
    if keys := sample.message_keys:
        role = "" if reading.choice and reading.choice.series else "key"
        rows.insert(0, ["(message key)", "text", brief(str(next(filter(None, keys)))), role])
    more = f"\n... and {len(columns) - len(shown):,} more" if columns[len(shown) :] else ""
    return table(["field", "holds", "example", "read as"], rows, labels=4) + more


def _kind(column: Column) -> str:
    if not column.filled:
        return "nothing"
    return "dates" if column.holds_dates else "numbers" if column.holds_numbers else "text"


def _records(batch: Batch) -> Iterator[str]:
    status = batch.values["status"]
    usable = batch.usable()
    if len(usable):
        yield _first_records(usable[:_RECORDS_SHOWN])
    has_y, has_forecast = (~np.isnan(usable.values[name]) for name in ("y", "y_pred"))
    counts = {
        "forecasts with their outcome": has_y & has_forecast,
        "forecasts alone": has_forecast & ~has_y,
        "outcomes alone": has_y & ~has_forecast,
        "empty or deleted": status == EMPTY,
        "rejected": status == REJECTED,
    }
    kinds = ", ".join(f"{own.sum():,} {kind}" for kind, own in counts.items() if own.any())
    series = f", in {len(set(usable.keys)):,} series" if len(usable) else ""
    lines = [f"The first {len(batch):,} records are {kinds}{series}."]
    for index in np.flatnonzero(status == REJECTED)[:1].tolist():
        lines.append(printable(f"The first is rejected because {batch.payloads[index].reason}."))
    yield "\n".join(lines)


def _first_records(batch: Batch) -> str:
    columns = {"key": list(map(str, batch.keys)), "id": batch.ids or [], "ts": batch.raw_ts}
    for name in ("horizon", "y_pred", "lower", "upper", "y"):
        absent = NO_HORIZON if name == "horizon" else None
        numbers = batch.values[name].tolist()
        columns[name] = [None if math.isnan(own) or own == absent else own for own in numbers]
    columns = {name: own for name, own in columns.items() if own.count(None) < len(own)}
    rows = [
        ["" if c is None else brief(c) for c in row] for row in zip(*columns.values(), strict=True)
    ]
    return table(list(columns), rows, labels=len(columns))
