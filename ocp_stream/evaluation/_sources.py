"""Users' files, frames and arrays, as series to compare methods on."""

import contextlib
import itertools
import logging
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

import numpy as np

from ocp_stream._checks import is_missing_value
from ocp_stream._columns.chooser import Chooser
from ocp_stream._errors import StreamError
from ocp_stream._files.input import Files
from ocp_stream._files.typed_tables import Frame
from ocp_stream._jit import Array, Floats
from ocp_stream.engine._join import Join
from ocp_stream.engine._markers import find_markers
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation._series import Columns, Late, Prompt, Series
from ocp_stream.records._batch import NO_HORIZON, REJECTED, USABLE, VALUES, Batch, join_arrays
from ocp_stream.records._fields import Layout
from ocp_stream.records._freq import Freq

_log = logging.getLogger("ocp_stream")


def from_arrays(y: Any, y_pred: Any, key: Any) -> dict[str, Series]:
    _require_one_index(y=y, y_pred=y_pred, key=key)
    outcomes = _numbers(y)
    for name, other in (("y_pred", y_pred), ("key", key)):
        if isinstance(other, str):
            raise ValueError(f"{name}={other!r} names a column, but y is not a frame")
        if outcomes.ndim != 1 or (other is not None and np.shape(other) != outcomes.shape):
            raise ValueError(f"y and {name} must be one-dimensional and equally long")
    forecasts = np.zeros_like(outcomes) if y_pred is None else _numbers(y_pred)
    scores = np.abs(outcomes - forecasts)
    if np.isinf(scores).any():
        raise ValueError(f"row {np.argmax(np.isinf(scores))} has an infinite error")
    known = ~np.isnan(scores)
    pairs = np.column_stack([outcomes, forecasts])[known]
    if key is None:
        return {"": Prompt(*pairs.T)}
    groups = _grouped(map(str, np.asarray(key, object)[known]), pairs)
    return {name: Prompt(*own.T) for name, own in groups.items()}


def _require_one_index(**given: Any) -> None:
    """Values are paired by position, which is wrong for pandas' Series with other labels."""
    indexes: dict[str, Any] = {name: getattr(own, "index", None) for name, own in given.items()}
    labelled = {
        name: index
        for name, index in indexes.items()
        if hasattr(index, "equals") and not np.array_equal(index, np.arange(len(index)))
    }
    for (name, index), (other_name, other) in itertools.pairwise(labelled.items()):
        if not index.equals(other):
            ours, theirs = (f"{len(own)} from {own[0]} to {own[-1]}" for own in (index, other))
            raise ValueError(
                f"the indexes differ: {name} has {ours}, and {other_name} has {theirs}. Align "
                "them, as with y.align(y_pred, join='inner'), or pass .to_numpy() to pair the "
                "values by position"
            )


def _numbers(given: Any) -> Floats:
    """With NaN for every kind of missing value."""
    values = np.asarray(given)
    if values.dtype == object:
        values = np.where(np.vectorize(is_missing_value, [bool])(values), np.nan, values)
    return np.where(
        np.ma.getmask(given) if np.ma.isMA(given) else False, np.nan, values.astype(float)
    )


def from_frame(
    frame: Any, y_pred: Any, key: Any, freq: Freq | None = None, **known: Any
) -> dict[str, Series]:
    given = {"y_pred": y_pred, "key": key}
    columns: dict[str, Any] = {
        n: _column_names(n, own) for n, own in given.items() if own is not None
    }
    layout = Layout(columns, _freq=freq, **known)
    try:
        return from_file(Frame(frame), layout)
    except StreamError as error:
        raise ValueError(
            f"{error}. In place of a flag, pass y_pred= or key=, or drop columns or rename them "
            "to key, ts, cutoff, y and y_pred"
        ) from None


def _column_names(argument: str, given: Any) -> list[str]:
    names = list(given) if isinstance(given, list | tuple) else [given]
    if not names or not all(isinstance(name, str) and name for name in names):
        raise ValueError(
            f"with a frame, {argument} must be the name of a column or a list of names. For "
            "values, add them to the frame, or pass y as an array too"
        )
    return names


def from_file(
    path: str | Frame, layout: Layout, sort: str = "auto", only: list[str] | None = None
) -> dict[str, Series]:
    """The series of a file or a frame, read as `run` reads it; perhaps `only` some of them."""
    name = path.name if isinstance(path, Frame) else path
    return _from_batches(name, _file_batches(path, layout, sort), only, layout)


def prompt_scores(path: str) -> dict[str, Floats]:
    """The scores of each series that has no horizons, in the file's order."""
    found = from_file(path, Layout(), "never")
    return {key: one.scores[NO_HORIZON] for key, one in found.items() if isinstance(one, Prompt)}


def _file_batches(path: str | Frame, layout: Layout, sort: str) -> Iterator[Batch]:
    files = Files([path], Chooser(layout), sort, {"files": {}, "sorting": None}, alone=True)
    with contextlib.closing(files):
        while not files.ended:
            if batch := files.poll(0.1):
                yield batch


def _from_batches(
    name: str, batches: Iterable[Batch], only: list[str] | None, layout: Layout
) -> dict[str, Series]:
    keys: list[str] = []
    known = Columns(layout.known, {name: [] for name in layout.known.columns})
    parts, rejected, first_rejection = [], 0, ""
    for batch in map(Join(Settings.of()), batches):
        bad = np.flatnonzero(batch.values["status"] == REJECTED)
        if len(bad) and not rejected:
            first_rejection = f"{batch.values['number'][bad[0]]}: {batch.payloads[bad[0]].reason}"
        rejected += len(bad)
        wanted = batch.values["status"] == USABLE
        if only:
            wanted &= np.isin(np.array(batch.keys, object), only)
        keys += map(batch.keys.__getitem__, np.flatnonzero(wanted).tolist())
        parts.append(batch.values[wanted])
        for column, own in known.values.items():
            own += itertools.compress(batch.known[column], wanted.tolist())
    if rejected:
        _log.warning(
            "%s: %d records are rejected, the first at line %s", name, rejected, first_rejection
        )
    values, rows = join_arrays(parts, VALUES), _grouped(keys, np.arange(len(keys)))
    markers = {key: find_markers(values[own]) for key, own in rows.items()}
    if count := sum(int(own.sum()) for own in markers.values()):
        _log.warning(
            "%s: %d records are left out for an absurd value that repeats; --missing names it",
            *(name, count),
        )
    rows = {key: own[~markers[key]] for key, own in rows.items()}
    try:
        series = {
            k: _series_of(values[own], layout._freq, known.take(own)) for k, own in rows.items()
        }
    except ValueError as error:
        raise StreamError(f"{name}: {error}") from None
    if not any(len(scores) for one in series.values() for scores in one.scores.values()):
        among = f" of the series {', '.join(only)}" if only else ""
        raise StreamError(f"{name} has no record{among} with both a forecast and an outcome")
    return series


def _series_of(values: Array, freq: Freq | None, known: Columns) -> Series:
    """Replayed by the pipeline if any forecast looks ahead, or meets its outcome in another row."""
    has_y, paired = ~np.isnan(values["y"]), ~np.isnan(values["y"] - values["y_pred"])
    apart = np.isin(values["time"][~has_y], values["time"][has_y]).any()
    ahead = (values["horizon"] != NO_HORIZON).any() or not np.isnan(values["cutoff"]).all()
    if ahead or values["role"].any() or apart or known.values:
        return Late(values, freq, known)
    return Prompt(values["y"][paired], values["y_pred"][paired])


def _grouped(keys: Iterable[str], values: Array) -> Mapping[str, Array]:
    rows: dict[str, list[int]] = {}
    for row, key in enumerate(keys):
        rows.setdefault(key, []).append(row)
    return {key: values[own] for key, own in rows.items()}
