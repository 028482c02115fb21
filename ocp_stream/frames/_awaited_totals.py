"""The totals that were forecast, and the series whose outcomes each of them still lacks.

Outcomes come in pieces, late and twice, and a total is learned only from all of its own.
"""

import base64
import zlib
from collections.abc import Iterable
from typing import Any

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine._ledger import between, place_of

TOTAL = "total"
# `y` is the sum so far, or NaN if the total is not to be learned. `size` counts all its series.
_SUM = np.dtype([("total", "<i4"), ("size", "<i4"), ("time", "<f8"), ("y", "<f8")])
_TERM = np.dtype([("sum", "<i4"), ("series", "<i4")])
# A series of a total, at the newest time that the total has had.
_MEMBER = np.dtype([("total", "<i4"), ("series", "<i4"), ("time", "<f8")])
_MOST_TIMES, _MOST_OVERDUE = 1000, 10
#: One outcome judges all forecasts for its time, so they must be sums of much the same series.
_FEWEST_IN_COMMON = 0.9


class AwaitedTotals:
    """Totals and series are known by the codes of their names."""

    def __init__(self, stored: dict[str, Any] | None) -> None:
        self.has_begun = stored is not None
        self._codes = {name: code for code, name in enumerate(stored["names"] if stored else ())}
        self._sums = _unpacked(stored["sums"], _SUM) if stored else np.zeros(0, _SUM)
        self._terms = _unpacked(stored["terms"], _TERM) if stored else np.zeros(0, _TERM)
        self._members = _unpacked(stored["members"], _MEMBER) if stored else np.zeros(0, _MEMBER)
        self.warnings: list[str] = []

    def stored(self) -> dict[str, Any]:
        """As plain values, with only the names that are in use."""
        self._keep(np.isin(self._sums["time"], np.unique(self._sums["time"])[-_MOST_TIMES:]))
        sums, terms, members = self._sums.copy(), self._terms.copy(), self._members.copy()
        coded = sums["total"], terms["series"], members["total"], members["series"]
        used = np.unique(np.concatenate(coded))
        for codes in coded:
            codes[:] = used.searchsorted(codes)
        packed = {"sums": _packed(sums), "terms": _packed(terms), "members": _packed(members)}
        return {"names": self.names_of(used).tolist(), **packed}

    def codes_of(self, names: Iterable[str]) -> Array:
        return np.fromiter((self._codes.setdefault(name, len(self._codes)) for name in names), int)

    def names_of(self, codes: Array) -> Array:
        return np.fromiter(self._codes, object)[codes]

    def holds(self, totals: Array, times: Floats) -> Array:
        return self._find(totals, times) >= 0

    def expect(self, totals: Array, times: Floats, series: Array) -> None:
        """Await these series for these totals and times, unless outcomes have begun to come."""
        is_open = ~np.append(self._has_outcomes(), False)[self._find(totals, times)]
        places, of_term = np.unique(place_of(totals, times)[is_open], return_inverse=True)
        terms = np.unique(_pairs(of_term, series[is_open]))
        sums = np.zeros(len(places), _SUM)
        sums["total"], sums["time"] = places.real, places.imag
        sums["size"] = np.bincount(terms >> 32, minlength=len(sums))
        earlier = self._find(sums["total"], sums["time"])
        self._compare(sums, terms, earlier)
        self._keep(~np.isin(np.arange(len(self._sums)), earlier))
        added = np.zeros(len(terms), _TERM)
        added["sum"], added["series"] = (terms >> 32) + len(self._sums), terms & 0xFFFFFFFF
        self._sums, self._terms = np.append(self._sums, sums), np.append(self._terms, added)

    def follow(self, totals: Array, times: Floats, series: Array) -> None:
        """Keep the series that each total has at its newest time."""
        newest = np.full(len(self._codes), -np.inf)
        newest[self._members["total"]] = self._members["time"]
        is_later = times > newest[totals]
        np.maximum.at(newest, totals, times)
        is_last = is_later & (times == newest[totals])
        pairs = np.unique(_pairs(totals[is_last], series[is_last]))
        added = np.zeros(len(pairs), _MEMBER)
        added["total"], added["series"] = pairs >> 32, pairs & 0xFFFFFFFF
        added["time"] = newest[added["total"]]
        is_current = self._members["time"] == newest[self._members["total"]]
        self._members = np.append(self._members[is_current], added)

    def report(self, series: Array, times: Floats, y: Floats) -> tuple[Array, Floats, Array]:
        """Take outcomes. For each total that they complete: its code, its sum, and one of them."""
        sums, terms = self._sums, self._terms
        wanted = place_of(terms["series"], sums["time"][terms["sum"]])
        found = _places_among(place_of(series, times), wanted)
        self._terms, met, found = terms[found < 0], terms["sum"][found >= 0], found[found >= 0]
        sums["y"] += np.bincount(met, y[found], len(sums))
        last = np.zeros(len(sums), int)
        last[met] = found
        is_open = np.bincount(self._terms["sum"], minlength=len(sums)) > 0
        complete = ~is_open & ~np.isnan(sums["y"])
        self._keep(is_open)
        if len(met):
            self._warn_of_overdue()
        totals, own, places = self._sums_beyond_forecasts(series, times, y)
        return (
            np.append(sums["total"][complete], totals),
            np.append(sums["y"][complete], own),
            np.append(last[complete], places),
        )

    def _sums_beyond_forecasts(
        self, series: Array, times: Floats, y: Floats
    ) -> tuple[Array, Floats, Array]:
        """Totals for times that had no forecast, since horizons count from the newest outcome."""
        members = self._members = self._members[self._members["series"].argsort(kind="stable")]
        rows = np.unique(place_of(series, times), return_index=True)[1]
        owners, found = between(members["series"], series[rows], series[rows])
        is_later = times[rows[owners]] > members["time"][found]
        rows, totals = rows[owners[is_later]], members["total"][found[is_later]]
        _, first, of_row = np.unique(
            place_of(totals, times[rows]), return_index=True, return_inverse=True
        )
        totals, places, sums = totals[first], rows[first], np.bincount(of_row, y[rows])
        is_whole = np.bincount(of_row) >= _FEWEST_IN_COMMON * np.bincount(members["total"])[totals]
        newest = np.full(len(self._codes), -np.inf)
        np.maximum.at(newest, totals[is_whole], times[places[is_whole]])
        members["time"] = np.maximum(members["time"], newest[members["total"]])
        return totals[is_whole], sums[is_whole], places[is_whole]

    def _compare(self, sums: Array, terms: Array, earlier: Array) -> None:
        """Give up the new sums whose series are not those of earlier forecasts for their times."""
        again = np.flatnonzero(earlier >= 0)
        new, before = terms >> 32, self._sums[earlier[again]]
        had = _pairs(self._terms["sum"], self._terms["series"])
        is_common = np.isin(_pairs(earlier[new], terms & 0xFFFFFFFF), had)
        common = np.bincount(new, is_common, len(sums))[again]
        differs = common < _FEWEST_IN_COMMON * np.maximum(sums["size"][again], before["size"])
        sums["y"][again] = np.where(differs, np.nan, before["y"])
        for place in np.flatnonzero(common < _FEWEST_IN_COMMON * before["size"])[:1]:
            total, size = before[["total", "size"]][place].tolist()
            self.warnings.append(
                f"{self.names_of(np.array([total]))[0]!r} is the sum of this frame's rows, which "
                f"lack {size - common[place]:,.0f} of the {size:,} series of its last forecast; "
                "it is not learned for the times that both have"
            )

    def _warn_of_overdue(self) -> None:
        overdue = self._has_outcomes()
        times = np.bincount(self._sums["total"][overdue], minlength=1)
        if times.max() >= _MOST_OVERDUE:
            is_own = (overdue & (self._sums["total"] == times.argmax()))[self._terms["sum"]]
            total, series = self.names_of(
                np.array([times.argmax(), self._terms["series"][is_own][0]])
            )
            self.warnings.append(
                f"{total!r} cannot learn from {times.max():,} times, for which series such as "
                f"{series!r} have had no outcome; give each one an outcome, also where that is 0"
            )

    def _has_outcomes(self) -> Array:
        return np.bincount(self._terms["sum"], minlength=len(self._sums)) < self._sums["size"]

    def _find(self, totals: Array, times: Floats) -> Array:
        return _places_among(
            place_of(self._sums["total"], self._sums["time"]), place_of(totals, times)
        )

    def _keep(self, kept: Array) -> None:
        self._sums, self._terms = self._sums[kept], self._terms[kept[self._terms["sum"]]]
        self._terms["sum"] = (kept.cumsum() - 1)[self._terms["sum"]]


def _pairs(first: Array, second: Array) -> Array:
    return first.astype(np.int64) << 32 | second


def _places_among(values: Array, wanted: Array) -> Array:
    """Where each that is wanted first is among some values, or -1."""
    order = values.argsort(kind="stable")
    places = np.append(order, -1)[values[order].searchsorted(wanted)]
    return np.where(np.append(values, np.nan)[places] == wanted, places, -1)


def _packed(entries: Array) -> str:
    return base64.b64encode(zlib.compress(entries.tobytes(), 1)).decode()


def _unpacked(text: str, dtype: np.dtype) -> Array:
    return np.frombuffer(bytearray(zlib.decompress(base64.b64decode(text))), dtype)
