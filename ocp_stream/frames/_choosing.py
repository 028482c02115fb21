"""Which columns of a frame hold what. The rule is that of files."""

import dataclasses
import logging
from collections.abc import Collection
from typing import Any

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.choice import Choice
from ocp_stream._columns.chooser import Chooser
from ocp_stream._columns.flags import no_such_column
from ocp_stream._columns.memory import Memory
from ocp_stream._columns.sample import Sample
from ocp_stream._columns.sides import Side
from ocp_stream._files.long_forms import long_form_of
from ocp_stream._files.other_tables import refuse_times_across
from ocp_stream._files.typed_tables import Frame, cells_in
from ocp_stream.frames._arrays import Groups
from ocp_stream.methods._spec import IntervalSpec
from ocp_stream.records._fields import Layout
from ocp_stream.records._rows import Rows

_FIRST_ROWS, _LATER_ROWS = 10_000, 200


class FrameChooser(Chooser):
    """Chooses for one frame, and keeps its warnings for the caller.

    Unless the frame is a backtest, it may lack the columns that are named for other frames.
    """

    def __init__(
        self, layout: Layout, memory: Memory, spec: IntervalSpec, is_backtest: bool
    ) -> None:
        super().__init__(layout, is_backtest, memory, spec)
        self.warnings: list[str] = []

    def choose_in(self, frame: Frame, hidden: Collection[str] = ()) -> tuple[Choice, Rows]:
        """The choice, and the rows that it was made from. `hidden` columns count as blank."""
        first = _first_rows(frame, hidden)
        header = ["" if name in hidden else name for name in frame.header]
        sample = Sample(frame.name, header, first.cells, self.layout)
        refuse_times_across(sample)
        if form := long_form_of(sample, self):
            raise sample.error(f"{form}; pivot it, so that each has a column")
        choice = self.choose(sample)
        for field, given in self.unused:
            if field in ("key", "ts") and (field not in choice or field in choice.flagged):
                raise no_such_column(field, given, [sample])
        self.reconcile([choice], last=self.alone)
        self._check_it_meets_the_series(choice)
        self.check_rows(choice)
        return choice, first

    def choose_forecasts_in(self, frame: Frame, hidden: Collection[str]) -> tuple[Choice, Rows]:
        """The same for a frame whose outcomes, if it has any, are not to be read."""
        layout = self.layout
        named = {name for field in layout.columns for name in layout.names(field)}
        outcomes = {name for name in frame.header if names.is_clear("y", name)} - named
        outcomes |= {*layout.names("y"), *layout.names("residual")}
        kept = {f: given for f, given in layout.columns.items() if f not in ("y", "residual")}
        self.layout = dataclasses.replace(layout, columns=kept)
        choice, first = self.choose_in(frame, {*hidden, *outcomes} - {*self.memory.models})
        if "y" in choice:  # By a vague name, or as a part of one.
            choice.found.pop("y")
        if not {"y_pred", "lower"} & set(choice.found):
            known = ", ".join(map(repr, self.memory.models))
            why = known and f"the calibrator has learned from {known}"
            raise choice.sample.error(choice.sample.lacking("y_pred", why=why))
        return choice, first

    def _check_it_meets_the_series(self, choice: Choice) -> None:
        """Refuse a frame that has left out the key or the time, and so would start afresh."""
        sample, memory = choice.sample, self.memory
        keys = {key for side in memory.sides.values() for key in Side(*side).keys}
        if not keys:  # There has been no frame with times yet.
            return
        if "ts" not in choice and not choice.adds_lead:
            raise sample.error(sample.lacking("ts", why="the series so far have times"))
        is_named = not keys <= {"", *memory.models}
        if is_named and not choice.series:
            raise sample.error(sample.lacking("key", why="the series so far have names"))
        if choice.series and not is_named:
            raise sample.error(
                f"{choice['key']} would name new series, since the only one so far has no name. "
                "Drop that column, or fit a backtest that has it"
            )

    def say(self, level: int, line: str) -> None:
        if level >= logging.WARNING:
            self.warnings.append(line)
        else:
            super().say(level, line)


def _first_rows(frame: Frame, hidden: Collection[str]) -> Rows:
    """The first rows, and for each column that is empty in them, the first that fill it."""
    table = frame.table
    places = np.arange(min(len(table), _FIRST_ROWS))
    for column in table.iter_columns() if len(table) > _FIRST_ROWS else ():
        if column.head(_FIRST_ROWS).null_count() == _FIRST_ROWS:
            places = np.union1d(places, np.flatnonzero(~column.is_null().to_numpy())[:_LATER_ROWS])
    columns = (
        [""] * len(places) if name in hidden else _cells(column)
        for name, column in zip(frame.header, table[places].iter_columns(), strict=True)
    )
    cells = list(zip(*columns, strict=True))
    return Rows(places.tolist(), cells, cells, [None] * len(cells))


def _cells(column: Any) -> list[Any]:
    """Times are slow to spell, and most repeat."""
    if not column.dtype.is_temporal():
        return cells_in(column)
    alike = Groups.of_column(column)
    return list(map(cells_in(column[alike.first_rows]).__getitem__, alike.of_row.tolist()))
