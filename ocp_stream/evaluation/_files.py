"""Users' files as the arrays that `evaluate` takes."""

import logging
from typing import Any

import numpy as np

from ocp_stream._errors import StreamError
from ocp_stream._jit import Floats
from ocp_stream.connectors._files.input import Files
from ocp_stream.records._batch import REJECTED, USABLE
from ocp_stream.records._fields import Layout

_log = logging.getLogger("ocp_stream")


def read_pairs(
    path: str, layout: Layout, sort: str = "auto", only: list[str] | None = None
) -> tuple[Floats, Floats, list[str]]:
    """The outcomes, forecasts and keys of the paired records, perhaps of `only` some keys."""
    files = Files([path], layout, sort, {"files": {}, "sorting": None}, alone=True)
    parts: list[Any] = []
    keys: list[str] = []
    rejected, first_rejection, incomplete = 0, "", 0
    while not files.ended:
        if not (batch := files.poll(0.1)):
            continue
        values = batch.values
        if (values["horizon"] > 1).any() or not np.isnan(values["cutoff"]).all():
            raise StreamError(
                f"{path} has horizons or cutoffs, but this comparison takes each outcome as known "
                "before the next forecast; compare methods on it with ocp-stream run --method"
            )
        bad = np.flatnonzero(values["status"] == REJECTED)
        if len(bad) and not rejected:
            first_rejection = f"line {values['number'][bad[0]]}: {batch.payloads[bad[0]].reason}"
        whole = (values["status"] == USABLE) & ~np.isnan(values["y"] + values["y_pred"])
        rejected += len(bad)
        incomplete += len(batch) - len(bad) - int(whole.sum())
        if only:
            whole &= np.isin(np.array(batch.keys, object), only)
        pairs = batch.take(np.flatnonzero(whole))
        parts.append([pairs.values["y"], pairs.values["y_pred"]])
        keys += pairs.keys
    files.close()
    if rejected:
        _log.warning(
            "%s: %d records are rejected, the first at %s", path, rejected, first_rejection
        )
    if incomplete:
        _log.info("%s: %d records lack a forecast or an outcome and are left out", path, incomplete)
    if not keys:
        among = f" of the series {', '.join(only)}" if only else ""
        raise StreamError(f"{path} has no record{among} with both a forecast and an outcome")
    y, y_pred = np.concatenate(parts, axis=1)
    return y, y_pred, keys
