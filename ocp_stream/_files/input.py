"""All the input files of a run, as one input that can be resumed."""

import contextlib
import enum
import logging
import os
from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Set
from typing import Any

import numpy as np

from ocp_stream._columns.chooser import Chooser
from ocp_stream._errors import StreamError
from ocp_stream._files.backtest import Window
from ocp_stream._files.positions import begins_with, last_whole_line
from ocp_stream._files.reader import FileReader, open_files
from ocp_stream._files.sorter import Sorter, lacks_horizon
from ocp_stream._files.spool import Spool
from ocp_stream._files.typed_tables import Frame
from ocp_stream._migrations.sorting import SorterByTime
from ocp_stream.engine._order import OrderWatch, needs_sorting
from ocp_stream.records._batch import USABLE, Batch, lone_forecasts
from ocp_stream.records._input import Positions

_log = logging.getLogger("ocp_stream")
_PARTITION = "files"
_SORTING = "%s: sorting by time (--sort never keeps the file's order)"
_MOST_READINGS = np.iinfo(np.uint16).max


class LateDisorder(enum.Enum):
    """What to do about a file whose first rows are in time order, and later ones perhaps not."""

    #: Read all of it before any record is handed on.
    LOOK_FOR = enum.auto()
    #: Raise `OutOfOrder` at such rows, for a caller who can start over.
    RAISE = enum.auto()
    #: That has happened, so sort it.
    FOUND = enum.auto()


class OutOfOrder(Exception):
    """A file needs sorting, but some of its records have been handed on."""


class Files:
    """One file is read as it stands, unless it needs sorting. Several are sorted together."""

    def __init__(
        self,
        paths: Sequence[str | Frame],
        chooser: Chooser,
        sort: str,
        stored: Positions,
        alone: bool,
        late_disorder: LateDisorder = LateDisorder.LOOK_FOR,
        names: Sequence[str] = (),
    ) -> None:
        self._readers = open_files(paths, chooser, last=alone)
        for reader, name in zip(self._readers, names, strict=False):
            reader.call_it(name)
        self._freq = chooser.freq
        self._moved: list[str] = []
        self._unknown = False
        # The engine skips what a reading repeats of earlier ones. A file that grew keeps its own.
        self._last_reading = stored.get("reading", 0)
        new_reading, self._readings = next_reading(stored), []
        #: The last line of each file that ended a batch with a usable record.
        self._last_usable: list[int] = []
        self._has_forecasts: list[bool] = []
        for reader in self._readers:
            place = self._resumed_place(reader, stored["files"])
            if place and _is_for_other_models(reader, place):
                place, self._unknown = None, True
            if place:
                reader.line = _resumed_line(reader, place)
            else:
                self._last_reading = new_reading
            self._readings.append(place["reading"] if place else new_reading)
            self._last_usable.append(reader.line if place and place.get("open_line_counted") else 0)
            self._has_forecasts.append(bool(place and place.get("can_be_asked_again")))
        self._first_lines = [reader.line for reader in self._readers]
        window = stored.get("window")
        self._window = self._next_window = None if window is None else Window(*window)
        self._held = self._staged_ended = False
        self._done = self._resumed_count(stored["sorting"])
        self._by_origin = not stored["sorting"] or stored["sorting"]["by_origin"]
        self._spooled_line = self._first_lines[0]
        self._sorts = len(paths) > 1 or not alone or bool(stored["sorting"])
        self._sorts = self._sorts or self._wants_sorting(sort, late_disorder)
        #: The batches, if they are handed on only once all have been read.
        self._staged: Iterator[Batch | None] | None = self._sort() if self._sorts else None
        self._order: OrderWatch | None = None
        first = self._readers[0]
        if sort == "auto" and first.raw.size and not (self._sorts or first.is_all_sample):
            if late_disorder is LateDisorder.RAISE:
                self._order = OrderWatch()
            else:
                self._staged = self._look_through()

    @property
    def ended(self) -> bool:
        return self._staged_ended if self._staged else self._readers[0].ended

    @property
    def listening(self) -> bool:
        return self.ended or (self._staged is None and self._readers[0].raw.size is None)

    def progress(self) -> float | None:
        if any(reader.raw.size is None for reader in self._readers):
            return None
        size = sum(reader.raw.size or 0 for reader in self._readers)
        return sum(reader.raw.bytes_read for reader in self._readers) / size if size else 1.0

    def poll(self, timeout: float) -> Batch | None:
        if self._held or self.ended:
            return None
        if self._staged:
            return next(self._staged, None)
        batch = self._read(0, timeout)
        if self._order and self._order.finds_disorder(batch):
            raise OutOfOrder
        return batch

    def by_partition(self, batch: Batch) -> Mapping[Hashable, Batch]:
        return {_PARTITION: batch}

    def behind(self) -> Set[Hashable]:
        return set() if self.ended else {_PARTITION}

    def hold(self, partitions: Set[Hashable]) -> None:
        self._held = _PARTITION in partitions

    def snapshot(self, positions: Positions, unread: Mapping[Hashable, Batch]) -> None:
        done = self._done - len(unread.get(_PARTITION, ()))
        midway = self._sorts and (not self._staged_ended or done < self._done)
        if midway and not all(reader.ended for reader in self._readers):
            return  # Still reading, before the first sorted record: the stored position stands.
        for path in self._moved:
            positions["files"].pop(path, None)
        positions["reading"] = self._last_reading
        window = self._window if midway else self._next_window
        positions["window"] = window and list(window)
        for index, (reader, first_line) in enumerate(
            zip(self._readers, self._first_lines, strict=True)
        ):
            raw = reader.raw
            if raw.size is not None:
                is_done = self.ended and not midway
                line = reader.line if is_done or not self._staged else self._spooled_line
                place: dict[str, Any] = {
                    "line": first_line if midway else line,
                    "bytes": raw.bytes_read,
                    "crc32c": raw.checksum,
                    "reading": self._readings[index],
                    "models": _models(reader),
                }
                if is_done and reader.open_line:
                    place["open_line"] = reader.open_line
                    place["open_line_counted"] = self._last_usable[index] == reader.open_line
                if is_done and self._has_forecasts[index] and _has_times(reader.sample):
                    place["can_be_asked_again"] = True
                positions["files"][os.path.normpath(raw.path)] = place
        resumable = midway and done and None not in self._sizes()
        sorting = {"sizes": self._sizes(), "done": done, "by_origin": self._by_origin}
        positions["sorting"] = sorting if resumable else None

    def commit(self, positions: Positions) -> None:
        """Nobody else keeps a file's position."""

    def close(self) -> None:
        for reader in self._readers:
            reader.raw.close()

    def _read(self, index: int, timeout: float) -> Batch:
        batch = self._readers[index].read(timeout)
        batch.values["reading"] = self._readings[index]
        self._has_forecasts[index] |= bool(lone_forecasts(batch.values).any())
        if len(batch) and batch.values["status"][-1] == USABLE:
            self._last_usable[index] = self._readers[index].line
        return batch

    def _sizes(self) -> list[int | None]:
        return [reader.raw.size for reader in self._readers]

    def _wants_sorting(self, sort: str, late_disorder: LateDisorder) -> bool:
        reader = self._readers[0]
        if sort != "auto":
            return sort == "always"
        is_due = late_disorder is LateDisorder.FOUND or reader.is_long
        # A pipe that has not ended yet may never end.
        if (reader.raw.size is None and not reader.is_all_sample) or not (
            is_due or needs_sorting(reader.sample, reader.choice.sample.layout._forecasts)
        ):
            return False
        _log.info(_SORTING, reader.raw.name)
        return True

    def _look_through(self) -> Iterator[Batch | None]:
        """The batches of one file, as it stands or sorted. Yields None while it reads."""
        reader, damage = self._readers[0], None
        order = OrderWatch(reader.choice.sample.layout._forecasts)
        with contextlib.closing(Spool()) as spool:
            while not (reader.ended or damage or self._sorts):
                try:
                    batch = self._read(0, 0.1)
                except StreamError as error:
                    damage = error  # What comes before it still counts.
                else:
                    spool.add(batch)
                    self._sorts = order.finds_disorder(batch)
                    yield None
            if self._sorts:
                _log.info(_SORTING, reader.raw.name)
                yield from self._sort(spool)
                return
            for batch in spool:
                self._spooled_line = int(batch.values["number"][-1])
                yield batch
        if damage:
            raise damage
        self._staged_ended = True

    def _sort(self, read_before: Iterable[Batch] = ()) -> Iterator[Batch | None]:
        """Yields None while it reads, so that the dataflow stays responsive."""
        sorter = (Sorter if self._by_origin else SorterByTime)(self._window, self._freq)
        for batch in read_before:
            sorter.add(batch)
            yield None
        for index, reader in enumerate(self._readers):
            done = self._first_lines[index]
            if not read_before and lacks_horizon(reader.sample.values).any():
                reader.line = 0  # The horizons of appended rows depend on those before them too.
            while not reader.ended:
                batch = self._read(index, 0.1)
                if old := int(np.count_nonzero(batch.values["number"] <= done)):
                    sorter.add_context(batch[:old])
                sorter.add(batch[old:] if old else batch)
                yield None
        for batch in sorter.batches(skip=self._done):
            self._done += len(batch)
            yield batch
        self._staged_ended, self._next_window = True, sorter.window

    def _resumed_count(self, sorting: dict[str, Any] | None) -> int:
        if sorting and (sorting["sizes"] != self._sizes() or self._unknown):
            raise StreamError(
                "the stored state is partway through sorting other input files, or these before "
                "they grew; finish that run first, with the same files in the same order, or take "
                "it back with ocp-stream state --undo"
            )
        return sorting["done"] if sorting else 0

    def _resumed_place(self, reader: FileReader, stored: dict[str, Any]) -> dict[str, Any] | None:
        """Where an earlier run left this file, if it has only grown since."""
        raw = reader.raw
        if raw.size is None:
            return None
        path = os.path.normpath(raw.path)
        if path in stored and begins_with(path, stored[path]):
            _log.info("%s was read up to line %d by an earlier run", path, stored[path]["line"])
            return stored[path]
        if path in stored and not _has_times(reader.sample):
            raise StreamError(
                f"{raw.name} was changed or replaced since the stored state read it up to line "
                f"{stored[path]['line']}, and it has rows without a time to tell new from old by. "
                "Name its time with --time-col, only append, or give new data a new file name"
            )
        others = {os.path.normpath(reader.raw.path) for reader in self._readers}
        for old, place in reversed(stored.items()):
            if old not in others and 0 < place["bytes"] <= raw.size and begins_with(path, place):
                _log.info("%s continues %s, which was read up to line %d", path, old, place["line"])
                self._moved.append(old)
                return place
        self._unknown = True
        return None


def next_reading(stored: Positions) -> int:
    """The number for input that is read from its start."""
    return stored.get("reading", 0) % _MOST_READINGS + 1


def _models(reader: FileReader) -> list[str]:
    """The suffixes of the keys that its rows go to."""
    return sorted({forecast.suffix or "" for forecast in reader.choice.forecasts})


def _is_for_other_models(reader: FileReader, place: dict[str, Any]) -> bool:
    """Whether the lines that were read have more to give, as with another --pred-col."""
    if set(_models(reader)) <= set(place["models"]):
        return False
    if not _has_times(reader.sample):
        raise StreamError(
            f"{reader.raw.name} was read for another --pred-col, and it has rows without a time "
            "to tell new from old by. Name its time with --time-col, or use other state"
        )
    _log.info("%s is read again from its start, for another model", reader.raw.name)
    return True


def _has_times(sample: Batch) -> bool:
    return not np.isnan(sample.values["time"][sample.values["status"] == USABLE]).any()


def _resumed_line(reader: FileReader, place: dict[str, Any]) -> int:
    line = last_whole_line(reader.raw.path, place)
    if line < place["line"]:
        _log.warning(
            "%s: line %d was half written when it was read, so it is read again",
            *(reader.raw.name, place["open_line"]),
        )
    return line
