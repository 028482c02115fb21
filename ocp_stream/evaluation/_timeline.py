"""The coverage and the width of a whole fleet over time, in a few hundred points."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ocp_stream._jit import Floats
from ocp_stream._time import parse_times
from ocp_stream.evaluation._figures import figures_by
from ocp_stream.evaluation._groups import numbered
from ocp_stream.evaluation._outputs import Alarm
from ocp_stream.evaluation._report_data import Fleet

_FEWEST_POINTS, _MOST_POINTS, _ENOUGH_OUTCOMES, _NEARLY_ALL = 20, 400, 100, 0.99


def timeline_of(fleet: Fleet) -> dict[str, Any] | None:
    """By the records' times if nearly all have one, and else by their `seq`.

    It has the number of alarms near each point, and where each of the fleet's begins and ends.
    """
    judged = fleet.judged
    has_time = ~np.isnan(judged["time"])
    is_timed = has_time.sum() >= _NEARLY_ALL * len(judged)
    rows = has_time if is_timed else slice(None)
    at = judged["time" if is_timed else "seq"][rows]
    ranks = numbered(at)
    if not ranks.any():
        return None
    # Neighbours are joined until each point has enough outcomes for its coverage to mean something.
    count = min(max(len(at) // _ENOUGH_OUTCOMES, _FEWEST_POINTS), _MOST_POINTS, ranks.max() + 1)
    groups = ranks * count // (ranks.max() + 1)
    found = figures_by(groups, count, fleet.covered[rows], fleet.relative_widths[rows])
    x, targets = (np.bincount(groups, own) / found.outcomes for own in (at, fleet.targets[rows]))

    def places(alarms: Sequence[Alarm]) -> Floats:
        seqs = np.array([a.seq if a.scope == "series" else math.nan for a in alarms], float)
        return parse_times([a.ts for a in alarms])[0] if is_timed and alarms else seqs

    of_series = (own for series, own in fleet.incidents.items() if series is not None)
    raised = places([incident.raised for own in of_series for incident in own])
    nearest = np.searchsorted((x[1:] + x[:-1]) / 2, raised[~np.isnan(raised)])
    spans = [(one.raised, one.cleared) for one in fleet.incidents.get(None, [])]
    return {
        "dated": bool(is_timed and judged["is_dated"].mean() >= _NEARLY_ALL),
        "x": x.round(3).tolist(),
        "coverage": found.coverage.round(4).tolist(),
        "target": targets.round(4).tolist(),
        "width": np.where(found.median_width > 0.001, found.median_width, np.nan).round(3).tolist(),
        "raised": np.bincount(nearest, minlength=len(x)).tolist(),
        "spans": [places([end for end in span if end]).tolist() for span in spans],
    }
