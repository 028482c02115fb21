"""The recent outcomes of files and frames, by which a skipped row is known to be a true repeat.

A series' own row has no room for them, and records that are new never need them. So kernels only
list what became of each outcome, and the ledger is kept and searched here.
"""

import copy
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._events import (
    EVENT,
    NOT_COMPARED,
    NOTICE,
    REJECTION,
    RESTATED,
    SKIPPED,
    TAKEN,
)

#: As it is stored. `row` is that of the series.
ENTRY = np.dtype([("row", "i4"), ("time", "f8"), ("y", "f8")])
_MOST_OF_A_SERIES, _FEWEST_OF_A_SERIES = 1000, 4
_MOST_IN_ALL, _ENTRY_BYTES, _SHARE_OF_MEMORY = 4_000_000, 24, 0.1
_FEWEST_UNSORTED = 4096
_ROUNDING = 6e-7  # Of single precision, or of text with seven digits.


def is_same_outcome(one: Any, other: Any) -> Any:
    """Whether two outcomes, or two arrays of them, differ by no more than rounding."""
    return abs(one - other) <= _ROUNDING * abs(other)


def share_of_a_shard(memory: int, shards: int) -> int:
    """How many outcomes each shard may keep."""
    return int(min(_MOST_IN_ALL, _SHARE_OF_MEMORY * memory / _ENTRY_BYTES)) // shards


class Ledger:
    """The newest outcomes of each series in a shard, about `most` in all."""

    def __init__(self, most: int) -> None:
        self._most = most
        self.clear()

    def clear(self) -> None:
        self._places, self._values = np.zeros(0, complex), np.zeros(0)
        self._unsorted: tuple[tuple[Array, Floats], ...] = ()
        self._unsorted_size = 0

    @property
    def nbytes(self) -> int:
        return _ENTRY_BYTES * (len(self._places) + self._unsorted_size)

    def copy(self) -> "Ledger":
        return copy.copy(self)  # What it holds is only ever replaced.

    def add(self, series: Array, times: Floats, values: Floats) -> None:
        if len(series):
            self._unsorted += ((place_of(series, times), values),)
            self._unsorted_size += len(series)
        if self._unsorted_size > max(len(self._places), _FEWEST_UNSORTED):
            self._sort()

    def forget(self, series: int) -> None:
        self._sort()
        kept = self._places.real != series
        self._places, self._values = self._places[kept], self._values[kept]

    def entries_of(self, series: Array) -> Array:
        """The entries of these series, whose `row` is their place among them."""
        self._sort()
        if not len(self._places):
            return np.zeros(0, ENTRY)
        owners, found = between(self._places, place_of(series, -np.inf), place_of(series, np.inf))
        entries = np.empty(len(found), ENTRY)
        entries["row"], entries["time"] = owners, self._places.imag[found]
        entries["y"] = self._values[found]
        return entries

    def check(self, records: Array, fates: Array) -> tuple[Array, int]:
        """Note the outcomes that were taken, and compare the others with what is noted.

        Returns the events that come of that, and how many duplicates have turned out to be errors.
        """
        times, values = records["time"][fates["record"]], records["y"][fates["record"]]
        if (fates["fate"] == TAKEN).all():
            self.add(fates["series"], times, values)
            return np.zeros(0, EVENT), 0
        known, is_new = self._known(place_of(fates["series"], times), values, fates["fate"])
        self.add(fates["series"][is_new], times[is_new], values[is_new])
        is_unknown, is_skipped = np.isnan(known), fates["fate"] == SKIPPED
        differs = ~is_unknown & (known != values)
        errors = _events_for(records, fates["record"][differs], REJECTION, RESTATED)
        errors["observed"], errors["expected"] = values[differs], known[differs]
        notices = (
            _events_for(records, fates["record"][chosen][:1], NOTICE, cause)
            for chosen, cause in ((differs, RESTATED), (is_unknown & is_skipped, NOT_COMPARED))
        )
        return np.concatenate([errors, *notices]), int((differs & is_skipped).sum())

    def _known(self, places: Array, values: Floats, fates: Array) -> tuple[Floats, Array]:
        """What came before each outcome that was not taken, and which outcomes are to be noted.

        That is its own value if its place has it, since paired records may share a time. Else it
        is another value, or NaN.
        """
        self._sort()
        asked, offered = np.flatnonzero(fates != TAKEN), np.flatnonzero(fates != SKIPPED)
        owners, found = between(self._places, places[asked], places[asked])
        owners, noted, is_new = asked[owners], self._values[found], np.zeros(len(places), bool)
        is_new[offered[np.unique(places[offered], return_index=True)[1]]] = True
        is_new[owners] = False
        is_new |= fates == TAKEN
        # Of this batch only earlier records count, so that its size makes no difference.
        new = np.flatnonzero(is_new)[places[is_new].argsort(kind="stable")]
        later, found = between(places[new], places[asked], places[asked])
        follows = new[found] < asked[later]
        owners = np.append(owners, asked[later][follows])
        noted = np.append(noted, values[new[found]][follows])
        known = np.full(len(places), np.nan)
        known[owners] = noted
        same = owners[is_same_outcome(values[owners], noted)]
        known[same] = values[same]
        return known, is_new

    def _sort(self) -> None:
        """Merge what has been added, and keep each series' share of the newest times."""
        if not self._unsorted:
            return
        parts = zip((self._places, self._values), *self._unsorted, strict=True)
        places, values = map(np.concatenate, parts)
        self.clear()
        order = places.argsort(kind="stable")
        places, values = places[order], values[order]
        is_new = np.append(True, (places[1:] != places[:-1]) | (values[1:] != values[:-1]))
        places, values = places[is_new], values[is_new]
        ends = np.flatnonzero(np.diff(places.real, append=np.inf))
        sizes = np.diff(ends, prepend=-1)
        share = min(max(self._most // len(ends), _FEWEST_OF_A_SERIES), _MOST_OF_A_SERIES)
        too_old = np.where(sizes > share, places.imag[np.maximum(ends - share, 0)], -np.inf)
        kept = places.imag > np.repeat(too_old, sizes)
        self._places, self._values = places[kept], values[kept]


def place_of(series: Array, times: Floats | float) -> Array:
    """A series and a time as one number. NumPy sorts complex ones by their real part first."""
    places = series.astype(complex)
    places.imag = times
    return places


def between(places: Array, firsts: Array, lasts: Array) -> tuple[Array, Array]:
    """For each of the sorted places within some ranges: which range that is, and its own index."""
    starts = places.searchsorted(firsts)
    sizes = places.searchsorted(lasts, "right") - starts
    owners = np.repeat(np.arange(len(sizes)), sizes)
    return owners, np.arange(len(owners)) + (starts + sizes - sizes.cumsum())[owners]


def _events_for(records: Array, chosen: Array, category: int, cause: int) -> Array:
    events = np.zeros(len(chosen), EVENT)
    events["record"], events["category"], events["cause"] = chosen, category, cause
    for name in ("time", "form", "horizon"):
        events[name] = records[name][chosen]
    return events
