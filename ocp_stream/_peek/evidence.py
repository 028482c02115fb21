"""The evidence for a diagnosis, taken from the first records without running them."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream._diagnosis.evidence import Evidence
from ocp_stream._diagnosis.glimpse import Glimpse
from ocp_stream._jit import Array
from ocp_stream.records._batch import EMPTY, REJECTED, Batch, lone_forecasts, lone_outcomes


def evidence_of(batches: Sequence[Batch]) -> Evidence:
    """What a run would have seen if its input ended with these batches."""
    seen = Evidence()
    if not batches:
        return seen
    batch = Batch.join(list(batches))
    usable, status = batch.usable(), batch.values["status"]
    has_forecast, has_y = (~np.isnan(usable.values[name]) for name in ("y_pred", "y"))
    outcomes = _targets(usable, lone_outcomes(usable.values))
    met = sum(map(set(outcomes).__contains__, _targets(usable, lone_forecasts(usable.values))))
    reasons = [batch.payloads[index].reason for index in np.flatnonzero(status == REJECTED)]
    counts = collections.Counter(
        records=int(np.sum(status != EMPTY)),
        rejected=len(reasons),
        forecasts=int(has_forecast.sum()),
        outcomes=len(outcomes),
        judged=int(np.sum(has_forecast & has_y)) + met,
        started=len({usable.keys[index] for index in np.flatnonzero(has_forecast)}),
    )
    seen.add(Glimpse(counts, batch, reasons, {}))
    return seen


def _targets(batch: Batch, chosen: Array) -> list[Any]:
    """What joins each chosen record to the other side: its id, or else its series and its time."""
    ids, times = batch.ids or [None] * len(batch), batch.values["time"].tolist()
    places = np.flatnonzero(chosen).tolist()
    return [(batch.keys[i], times[i]) if ids[i] is None else str(ids[i]) for i in places]
