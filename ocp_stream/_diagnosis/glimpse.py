"""What one result shows of a run's progress."""

import collections
from typing import Any, NamedTuple

import numpy as np

from ocp_stream.engine._events import COUNTED, REJECTION
from ocp_stream.engine._results import Result
from ocp_stream.records._batch import Batch, lone_outcomes

_RECORDS_SENT = 500
_REASONS = 5


class Glimpse(NamedTuple):
    #: Records, rejected, forecasts, outcomes that came alone, judged, and series that started.
    counts: collections.Counter[str]
    #: Only a source of examples, since it can hold other shards' records, or lack some.
    batch: Batch | None
    reasons: list[str]
    pending: dict[int, int]  # By shard.


class Sight:
    """A result that costs nothing until it is looked at, or has to travel to another process."""

    __slots__ = ("_seen",)

    def __init__(self, seen: Result | Glimpse) -> None:
        self._seen = seen

    def glimpse(self) -> Glimpse:
        return self._seen if isinstance(self._seen, Glimpse) else _glimpse_of(self._seen)

    def __reduce__(self) -> tuple[Any, ...]:
        glimpse = self.glimpse()
        counts = glimpse.counts
        # Another process cannot know that the watch is over, so it spares what shows no trouble.
        is_dull = counts["judged"] * 2 > counts["records"] and not counts["started"]
        examples = None if is_dull or not glimpse.batch else glimpse.batch[:_RECORDS_SENT]
        return Sight, (glimpse._replace(batch=examples),)


def _glimpse_of(result: Result) -> Glimpse:
    pending = {shard: gauges["pending"] for shard, gauges in result.gauges.items()}
    counted = dict(zip(COUNTED, result.counts, strict=True))
    if not counted["records"]:
        return Glimpse(collections.Counter(), None, [], pending)
    values, intervals = result.batch.values, result.intervals
    first_level, sources = intervals["level"] == 0, intervals["record"]
    judged = ~np.isnan(intervals["y"])
    # A forecast that meets a waiting outcome has two intervals, and only the first is its own.
    own = ~np.isnan(values["y_pred"][sources]) & (judged != np.isnan(values["y"][sources]))
    records, rejected = counted["records"] - counted["empty"], len(result.events_of(REJECTION))
    forecasts = int(np.count_nonzero(first_level & own))
    others = max(records - rejected - forecasts - counted["duplicates"], 0)
    if result.settings.forecast:  # No outcome waits, then.
        others = 0
    counts = collections.Counter(
        records=records,
        rejected=rejected,
        forecasts=forecasts,
        outcomes=min(others, int(np.count_nonzero(lone_outcomes(values)))),
        judged=int(np.count_nonzero(first_level & judged)),
        started=int(np.count_nonzero(intervals["seq"] == 0)),
    )
    reasons = [error.reason for error in result.error_records(_REASONS)] if rejected else []
    return Glimpse(counts, result.batch, reasons, pending)
