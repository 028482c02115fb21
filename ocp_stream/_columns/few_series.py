"""The forecasts of a sample's first few series, with their times."""

import dataclasses
import functools
import itertools
from typing import Any

import numpy as np

from ocp_stream._columns.choice import Choice
from ocp_stream._columns.joined_times import joined
from ocp_stream._columns.measures import gaps
from ocp_stream._columns.sample import Column
from ocp_stream._jit import Array, Floats

_ENOUGH_ROWS, _MOST_ROWS = 2000, 10_000


class FewSeries:
    """In a large fleet, the first rows alone would show just one time of each series."""

    def __init__(self, choice: Choice) -> None:
        self.choice = choice

    def __getitem__(self, column: Column) -> Column:
        """A column of the sample, in just these rows."""
        return self._parts[0][column.index]

    @property
    def series(self) -> Array:
        """A number for the series of each row."""
        return self._parts[1]

    @functools.cached_property
    def times(self) -> Floats:
        columns = self.choice.found["ts"]
        if len(columns) == 1:
            return self[columns[0]].times
        return columns[0].as_times(joined(columns, [self[column].cells for column in columns]))

    @property
    def has_dates(self) -> bool:
        return len(self.choice.found["ts"]) > 1 or self.choice["ts"].holds_moments

    @functools.cached_property
    def step(self) -> float:
        """That of --freq, or else a usual short gap between a series' times, or else 0."""
        if freq := self.choice.sample.layout._freq:
            return freq.step
        found = gaps(self.times, self.series) if "ts" in self.choice else np.zeros(0)
        return float(np.quantile(found, 0.25, method="lower")) if len(found) else 0.0

    @functools.cached_property
    def order(self) -> Array:
        """Of the rows that have a time, by series and then by time."""
        order = np.lexsort([self.times, self.series])
        return order[~np.isnan(self.times[order])]

    @functools.cached_property
    def repeats(self) -> Array:
        """For each later row in `order`, whether it has the last one's series and time."""
        return (np.diff(self.series[self.order]) == 0) & (np.diff(self.times[self.order]) == 0)

    @property
    def outcomes_differ(self) -> bool:
        """Whether the rows of one series and time mostly have different outcomes."""
        if "y" not in self.choice or not self.repeats.any():
            return False
        changes = np.diff(self[self.choice["y"]].numbers[self.order])[self.repeats]
        return bool(2 * np.sum(np.abs(changes) > 0) > np.sum(~np.isnan(changes)))

    @functools.cached_property
    def _parts(self) -> tuple[dict[int, Column], Array]:
        choice, sample = self.choice, self.choice.sample
        forecast = next(choice[f] for f in ("y_pred", "residual", "lower") if f in choice)
        keys: Any = sample.message_keys or itertools.repeat("")
        if choice.series:
            keys = zip(*(column.all_cells() for column in choice.series), strict=True)
        by_series: dict[Any, list[Any]] = {}
        for row, key, cell in zip(sample.rows, keys, forecast.all_cells(), strict=False):
            if cell != "":
                by_series.setdefault(key, []).append(row)
        rows: list[Any] = []
        series: list[int] = []
        for number, own in enumerate(by_series.values()):
            if len(rows) >= _ENOUGH_ROWS:
                break
            rows += own[:_MOST_ROWS]
            series += [number] * (len(rows) - len(series))
        part = dataclasses.replace(sample, rows=rows, most_compared=2 * _MOST_ROWS)
        return {column.index: column for column in part.columns}, np.array(series, int)
