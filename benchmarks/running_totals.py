"""Intervals for running totals, beside the sum of each step's bounds, from five windows on.

A cell is the interval score over that of the summed bounds, and then the coverage. Collections
count alike. `--data` is a folder of unique_id,ds,cutoff,y,y_pred files.
"""

from collections.abc import Iterator

import numpy as np
import pandas as pd

from benchmarks.backtests import backtests_in
from benchmarks.common import Context
from benchmarks.real_series import Cells, overall, row_of
from ocp_stream import Calibrator
from ocp_stream.evaluation._text import table
from ocp_stream.evaluation._yardstick import Backtest, interval_scores, relative_score, windows_of

BOUNDS, FEWEST_WINDOWS = ["y_pred-lo-95", "y_pred-hi-95"], 5


def cells(backtest: Backtest) -> Cells:
    """Of the summed bounds and of ours, over all steps; then of both at the last step alone."""
    fields = {"key": "series", "ts": "time", "cutoff": "cutoff", "y": "y", "y_pred": "y_pred"}
    frame = pd.DataFrame({name: getattr(backtest, field) for name, field in fields.items()})
    steps, totals = (
        Calibrator(95, cumulative=cumulative, accept_extremes=True).fit(frame).backtest()
        for cumulative in (False, True)
    )
    summed = steps.groupby(["key", "cutoff"])[["y", "y_pred", *BOUNDS]].cumsum()
    sums = backtest._replace(y=summed["y"].to_numpy(), y_pred=summed["y_pred"].to_numpy())
    both = [own[BOUNDS].to_numpy().T for own in (summed, totals)]
    scores = [interval_scores(sums, *bounds, 0.05) for bounds in both]
    is_late = windows_of(backtest)[0] >= FEWEST_WINDOWS
    return [
        (
            relative_score(own[rows], scores[0][rows]),
            np.mean(((lower <= sums.y) & (sums.y <= upper))[rows]),
        )
        for rows in (is_late, is_late & (backtest.horizon == backtest.horizon.max()))
        for own, (lower, upper) in zip(scores, both, strict=True)
    ]


def run(context: Context) -> Iterator[str]:
    found = {name: cells(own) for name, own in backtests_in(context.data, context.quick).items()}
    rows = [row_of(name, own) for name, own in ({"all": overall(found.values())} | found).items()]
    yield table(["", "summed bounds", "cumulative", "summed, last step", "cumulative"], rows)
