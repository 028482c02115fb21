"""Times without a zone, as the clocks of `--timezone` show them."""

import collections
import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream._time import Spelling
from ocp_stream._time_forms import forms_with_offset
from ocp_stream.records._batch import Batch
from ocp_stream.records._fields import brief
from ocp_stream.records._zones import DAY, offsets_at, offsets_of, zone_named


class _Visit(NamedTuple):
    """A record in the hour that comes twice."""

    number: int
    clock: float
    #: Orders the rows of one cutoff.
    target: float
    is_again: bool


class LocalTimes:
    """Moves an input's times to UTC. The order of a series' rows tells apart a repeated hour."""

    def __init__(self, zone: str, spelling: Spelling, is_live: bool) -> None:
        self._zone, self._spelling = zone_named(zone), spelling
        #: 1 if the input is oldest first, or -1. The first records of a file show it.
        self._direction = 1 if is_live else 0
        self._visits: dict[Any, list[_Visit]] = {}
        self._last_visited = math.inf

    def __call__(self, batch: Batch, columns: Mapping[str, Any]) -> None:
        values = batch.values
        clock, cutoffs = values["time"].copy(), values["cutoff"]
        if not self._direction and len(batch):
            self._direction = -1 if np.nansum(np.sign(np.diff(clock))) < 0 else 1
        if (clock > self._last_visited + 2 * DAY).all():
            self._visits.clear()
        if "cutoff" in columns:
            offsets = offsets_of(columns["cutoff"], cutoffs, self._spelling, self._zone)
            twice = np.flatnonzero(offsets[0] > offsets[1]).tolist()
            runs = {row: batch.keys[row] for row in twice}
            cutoffs -= np.nan_to_num(self._chosen(offsets, batch, runs, cutoffs, clock))
        offsets = offsets_of(batch.raw_ts, clock, self._spelling, self._zone)
        leads = np.nan_to_num(columns.get("lead", values["horizon"])), np.nan_to_num(cutoffs)

        def run_of(row: int) -> Any:
            """The records among which a time comes only once."""
            return batch.keys[row], math.isnan(values["y_pred"][row]), leads[0][row], leads[1][row]

        runs = {row: run_of(row) for row in np.flatnonzero(offsets[0] > offsets[1]).tolist()}
        offset = self._chosen(offsets, batch, runs, clock, np.zeros(len(batch)))
        is_after_cutoff = (offsets[0] > offsets[1]) & (clock - offset <= cutoffs)
        offset = np.where(is_after_cutoff, offsets[1], offset)
        is_local = ~np.isnan(offset)
        for rows in self._repeated_ends(clock, is_local, run_of):
            offset[rows[:: self._direction][0]] = offsets_at(clock[rows[0]] - 1, self._zone)[0]
        values["time"] -= np.nan_to_num(offset)
        values["form"][is_local] = forms_with_offset(offset[is_local])
        self._reject_skipped(batch, clock, offsets[0] < offsets[1])

    def _chosen(
        self, offsets: Floats, batch: Batch, runs: dict[int, Any], clock: Floats, targets: Floats
    ) -> Floats:
        """One of the two offsets for each time. `runs` has the rows where they differ."""
        chosen, begun, sign = offsets[0].copy(), set(), self._direction
        for row, run in runs.items():
            number, place = int(batch.values["number"][row]), sign * clock[row]
            visits = self._visits.setdefault(run, [])
            if run not in begun:  # Messages may be decoded a second time.
                begun.add(run)
                visits[:] = [visit for visit in visits if visit.number < number]
            visits[:] = [visit for visit in visits if abs(visit.clock - place) < DAY]
            is_again = any(
                (v.clock, v.target) >= (place, sign * targets[row])
                or (v.clock == place and v.is_again)
                for v in visits
            )
            visits.append(_Visit(number, place, sign * targets[row], is_again))
            chosen[row] = offsets[int(is_again == (sign > 0)), row]
            self._last_visited = clock[row]
        return chosen

    def _repeated_ends(self, clock: Floats, is_local: Any, run_of: Any) -> list[list[int]]:
        """The rows of each run that has the end of the repeated hour twice, as hours ending do."""
        hours = np.unique(clock[is_local & (clock % 3600 == 0)]).tolist()
        ends = [
            hour
            for hour in hours
            if np.subtract(*offsets_at(hour - 1, self._zone)) > 0
            and np.subtract(*offsets_at(hour, self._zone)) == 0
        ]
        rows = collections.defaultdict(list)
        for row in np.flatnonzero(is_local & np.isin(clock, ends)).tolist():
            rows[run_of(row), clock[row]].append(row)
        return [own for own in rows.values() if len(own) == 2]

    def _reject_skipped(self, batch: Batch, clock: Floats, is_skipped: Any) -> None:
        """The moment of the change has two names, and a series may use either, but not both."""
        values = batch.values
        rows = np.flatnonzero(is_skipped & ~(np.isnan(values["y"]) & np.isnan(values["y_pred"])))
        others = np.flatnonzero(~is_skipped & np.isin(values["time"], values["time"][rows]))
        taken = {(batch.keys[row], values["time"][row]) for row in others.tolist()}
        for row in rows.tolist():
            is_inside = np.subtract(*offsets_at(clock[row] - 1, self._zone)) < 0
            if is_inside or (batch.keys[row], values["time"][row]) in taken:
                why = f"the clocks of {self._zone} (--timezone) skip it"
                batch.reject(row, f"ts {brief(batch.raw_ts[row])} does not exist, since {why}")
