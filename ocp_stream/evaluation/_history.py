"""The output files of runs, as a table with one row for each forecast."""

import collections
import itertools
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import msgspec
import numpy as np

from ocp_stream._decoding.keys import tidied
from ocp_stream._jit import Array, Floats
from ocp_stream._time import is_moment, parse_times
from ocp_stream.evaluation._groups import (
    distinct_by,
    first_of_run,
    greatest_in_group,
    numbered,
    run_starts,
)
from ocp_stream.evaluation._origins import origins_of
from ocp_stream.evaluation._outputs import Alarm, Interval, read_outputs
from ocp_stream.records._batch import NO_HORIZON

# These bound the memory, however long the files are.
_CHUNK, _MOST_CHUNKS, _MOST_LEVELS, _MOST_QUANTILES = 20_000, 250, 8, 9
_OF_FORECAST = [
    *((name, "i4") for name in ("series", "horizon", "groups")),
    ("seq", "i8"),
    *((name, "f8") for name in ("time", "y", "y_pred")),
    *((name, "?") for name in ("is_dated", "has_id")),
]
_RECORD = np.dtype(
    [*_OF_FORECAST, *((name, "f8") for name in ("alpha", "lower", "upper")), ("covered", "?")]
)


class _Chunk(NamedTuple):
    records: Array
    quantiles: dict[float, Floats]


class History:
    """Reads the files once, in any order, and keeps each forecast and each alarm once.

    `forecasts` has those that were judged, and those for times after their series' last outcome,
    in order of series and `origin`. Its `lower`, `upper` and `covered` have a column for each of
    `alphas`, with NaN bounds at a level that the forecast lacks. Its `level` is the first of them
    that it has. Its `place` is its time, or its `seq` in a series whose times are unfit to plot.
    """

    def __init__(self, paths: Sequence[str]) -> None:
        self.skipped: collections.Counter[str] = collections.Counter()
        #: Where the first line that is no record is, and why.
        self.first_fault = ""
        self._spellings: dict[str, int] = collections.defaultdict(itertools.count().__next__)
        #: The number of each set of groups, which are pairs of a column and a name.
        self.groups: dict[tuple[tuple[str, str], ...], int] = {}
        self._alarms: list[Alarm] = []
        records, quantiles = self._read(paths)
        #: The keys, by the number of their series.
        self.names, numbers = _series_of(list(self._spellings), records)
        records["series"] = numbers[records["series"]]
        #: By the number of their series, or None for the fleet, and in order of `seq`.
        self.alarms = self._alarms_by_series(numbers.tolist())
        kept = self._without_repeats(records)
        #: The commonest level is the first.
        self.alphas = _levels_of(records[kept])
        is_usual = np.isin(records["alpha"][kept], self.alphas)
        kept = kept[self._keep(is_usual, "records of rare levels")]
        forecasts = self._forecasts_of(records[kept], quantiles[kept])
        self.forecasts = _by_origin(self._each_once(forecasts))

    def _read(self, paths: Sequence[str]) -> tuple[Array, Floats]:
        """The last interval records, and their quantiles at `probabilities`."""
        chunks: collections.deque[_Chunk] = collections.deque(maxlen=_MOST_CHUNKS)
        intervals = self._intervals(paths)
        while some := list(itertools.islice(intervals, _CHUNK)):
            if len(chunks) == _MOST_CHUNKS:
                self.skipped["records at the start of these very long files"] += _CHUNK
            chunks.append(self._chunk(some))
        self.probabilities = _spread({p for chunk in chunks for p in chunk.quantiles})
        records = np.concatenate([np.zeros(0, _RECORD), *(chunk.records for chunk in chunks)])
        quantiles = np.full((len(records), len(self.probabilities)), np.nan)
        for i, chunk in enumerate(chunks):
            for k, p in enumerate(self.probabilities):
                quantiles[i * _CHUNK : (i + 1) * _CHUNK, k] = chunk.quantiles.get(p, np.nan)
        return records, quantiles

    def _intervals(self, paths: Sequence[str]) -> Iterator[Interval]:
        for record in read_outputs(paths):
            if isinstance(record, Interval):
                yield record
            elif isinstance(record, Alarm):
                self._alarms.append(record)
                if record.scope == "series":
                    self._spellings[record.key]  # A series may have nothing but alarms.
            else:
                self.first_fault = self.first_fault or record
                self.skipped["lines that are neither an interval nor an alarm"] += 1

    def _chunk(self, intervals: list[Interval]) -> _Chunk:
        cells = zip(*map(msgspec.structs.astuple, intervals), strict=True)
        column = dict(zip(Interval.__struct_fields__, cells, strict=True))
        records = np.zeros(len(intervals), _RECORD)
        records["series"] = list(map(self._spellings.__getitem__, column["key"]))
        records["seq"], records["covered"] = column["seq"], list(map(bool, column["covered"]))
        sets = (tuple(own.items()) if own else () for own in column["groups"])
        records["groups"] = [self.groups.setdefault(own, len(self.groups)) for own in sets]
        records["has_id"] = [given is not None for given in column["id"]]
        for name in ("alpha", "y", "y_pred"):
            records[name] = np.array(column[name], float)
        for name, absent in (("lower", -np.inf), ("upper", np.inf), ("horizon", NO_HORIZON)):
            values = np.array(column[name], float)
            records[name] = np.where(np.isnan(values), absent, values)
        records["time"], kinds = parse_times(list(column["ts"]))
        records["is_dated"] = list(map(is_moment, records["time"].tolist(), kinds.tolist()))
        given = [own or {} for own in column["quantiles"]]
        probabilities = _spread(set().union(*given))
        quantiles = {p: np.array([own.get(p) for own in given], float) for p in probabilities}
        return _Chunk(records, quantiles)

    def _alarms_by_series(self, numbers: list[int]) -> dict[int | None, list[Alarm]]:
        found: dict[int | None, dict[tuple[object, ...], Alarm]] = collections.defaultdict(dict)
        for alarm in sorted(self._alarms, key=lambda alarm: alarm.seq):
            series = numbers[self._spellings[alarm.key]] if alarm.scope == "series" else None
            found[series][alarm.seq, alarm.horizon, alarm.kind, alarm.state] = alarm
        return {series: list(own.values()) for series, own in found.items()}

    def _without_repeats(self, records: Array) -> Array:
        """The places of the records in order of series and `seq`. Of repeats, the last stands."""
        order = np.lexsort((records["seq"], records["series"]))
        is_last = np.roll(run_starts(records["series"][order], records["seq"][order]), -1)
        return order[self._keep(is_last, "repeated records")]

    def _forecasts_of(self, records: Array, quantiles: Floats) -> Array:
        """Join the records of each forecast's levels, which follow each other."""
        levels = len(self.alphas)
        starts = run_starts(*(records[n] for n in ("series", "horizon", "time", "y", "y_pred")))
        starts |= records["alpha"] == records["alpha"][first_of_run(starts)]
        fields = [
            *_OF_FORECAST,
            *((name, "f8", (levels,)) for name in ("lower", "upper")),
            ("covered", "?", (levels,)),
            ("quantiles", "f8", (len(self.probabilities),)),
            *((name, "i8") for name in ("level", "origin", "step")),
            ("place", "f8"),
        ]
        forecasts = np.zeros(starts.sum(), fields)
        for name, _ in _OF_FORECAST:
            forecasts[name] = records[name][starts]
        forecasts["quantiles"] = quantiles[starts]
        forecasts["lower"] = forecasts["upper"] = np.nan
        cells = starts.cumsum() - 1, (records["alpha"][:, None] == self.alphas).argmax(axis=1)
        for name in ("lower", "upper", "covered"):
            forecasts[name][cells] = records[name]
        forecasts["level"] = np.isnan(forecasts["lower"]).argmin(axis=1)
        return forecasts

    def _each_once(self, forecasts: Array) -> Array:
        """The judged record of each forecast, or else its last, in the order of their issue."""
        series, time, is_judged = forecasts["series"], forecasts["time"], ~np.isnan(forecasts["y"])
        rows, same = np.arange(len(forecasts)), numbered(series, forecasts["horizon"], time)
        # Without a horizon, or with ids, different forecasts may share a time.
        is_named = (forecasts["horizon"] != NO_HORIZON) & ~np.isnan(time) & ~forecasts["has_id"]
        alike = numbered(same, forecasts["y"], forecasts["y_pred"])
        is_repeat = is_judged & is_named & (rows > -greatest_in_group(alike, -rows))
        is_ahead = time > greatest_in_group(series, np.where(is_judged, time, np.nan))
        is_waiting = is_ahead & (rows == greatest_in_group(same, rows))
        kept = self._keep(~is_repeat, "repeated records") & (is_judged | is_waiting)
        is_met = (greatest_in_group(same, kept) > 0) & ~np.isnan(time)
        self._keep(is_judged | is_met, "records that have no outcome")
        issued = np.where(is_named, -greatest_in_group(same, -rows), rows)
        return forecasts[kept][issued[kept].argsort(kind="stable")]

    def _keep(self, kept: Array, what: str) -> Array:
        """Count the others as left out."""
        if not kept.all():
            self.skipped[what] += int((~kept).sum())
        return kept


def _series_of(spellings: list[str], records: Array) -> tuple[list[str], Array]:
    """The names of the series in order, and the number of each spelling's series.

    Keys that look alike are one series, as in any file. But a topic's keys are never tidied, so
    they are several if they have different records under one `seq`.
    """
    plain = tidied(spellings)
    alike = collections.Counter(plain)
    doubtful = {name: number for number, name in enumerate(alike) if alike[name] > 1}
    groups = np.array([doubtful.get(name, -1) for name in plain], int)[records["series"]]
    own, groups = records[groups >= 0], groups[groups >= 0]
    places = numbered(groups, own["seq"])
    clashes = np.ones(len(own), bool)
    for telling in (own["series"], numbered(own["time"], own["y"], own["y_pred"])):
        clashes &= distinct_by(places, len(own), telling)[places] > 1
    apart = set(groups[clashes].tolist())
    keys = [s if doubtful.get(p) in apart else p for s, p in zip(spellings, plain, strict=True)]
    numbers = {name: number for number, name in enumerate(sorted(set(keys)))}
    return list(numbers), np.array([numbers[key] for key in keys], int)


def _levels_of(records: Array) -> list[float]:
    """The alphas, from the commonest on, and else in the order in which they were given."""
    alphas, first, counts = np.unique(records["alpha"], return_index=True, return_counts=True)
    return alphas[np.lexsort((first, -counts))][:_MOST_LEVELS].tolist() or [0.05]


def _spread(probabilities: set[float]) -> list[float]:
    """As many as a plot can show, from the lowest to the highest."""
    ordered = sorted(probabilities)
    places = np.linspace(0, len(ordered) - 1, min(len(ordered), _MOST_QUANTILES))
    return [ordered[round(place)] for place in places]


def _by_origin(forecasts: Array) -> Array:
    """Give each its place, origin and step. One without a horizon is a window of its own."""
    series, time = forecasts["series"], forecasts["time"]
    ahead = forecasts["horizon"] != NO_HORIZON
    goes_back = (np.diff(time, prepend=np.nan) < 0) & ~run_starts(series)
    is_unfit = np.isnan(time) | (goes_back & (greatest_in_group(series, ahead) == 0))
    by_seq = greatest_in_group(series, is_unfit) > 0
    forecasts["place"] = np.where(by_seq, forecasts["seq"], time)
    forecasts["origin"] = forecasts["step"] = np.arange(len(forecasts))
    found = origins_of(series[ahead], forecasts["place"][ahead], forecasts["horizon"][ahead])
    forecasts["origin"][ahead], forecasts["step"][ahead] = found
    return forecasts[np.lexsort((forecasts["place"], forecasts["origin"], ahead, series))]
