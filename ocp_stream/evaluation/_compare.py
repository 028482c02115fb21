"""Run methods side by side on the same series."""

import math
import os
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from tqdm import tqdm

from ocp_stream._jit import Floats
from ocp_stream._names import METHOD_NAMES
from ocp_stream.connectors._encode import csv_rows
from ocp_stream.evaluation import _text
from ocp_stream.evaluation._figures import SKIP, figures, geometric_mean, sizes
from ocp_stream.methods import Method
from ocp_stream.methods._bands import corrected_alpha
from ocp_stream.methods._checks import check_alpha, check_count, check_positive
from ocp_stream.methods._method import METHODS

SWEEP_ALPHAS = np.linspace(0.05, 0.25, 50)
PLOTS = ("rolling.png", "pareto.png", "calibration.png")
# The methods whose step is in the units of the scores, and its share of the early largest score.
_SCALED = {"osd": ("lr", 0.1), "sf-ogd": ("lr", 1 / math.sqrt(3)), "pi": ("k_i", 1.0)}
_HEADER = ("method", "coverage", "miss run", "mean size", "median", "75%", "90%", "95%")
Maker = Callable[[float, Floats], Method]


class Evaluation:
    """What `evaluate` returns. `print` it for a table.

    Attributes
    ----------
    rows
        A dict of figures for each method, over all series together. `relative_score` is the
        geometric mean over series of the interval score against that of the first method.
    series_rows
        The same for each method and series.

    Examples
    --------
    >>> result = evaluate(np.arange(100.0) % 7, np.zeros(100), methods=["up", "kt"])
    >>> [row["method"] for row in result.rows]
    ['up', 'kt']
    """

    def __init__(
        self,
        series: Mapping[str, Floats],
        makers: Mapping[str, Maker],
        alpha: float,
        skip: int,
        correction: float,
        progress: bool,
    ) -> None:
        self._series = {key: scores for key, scores in series.items() if len(scores) > skip}
        self._too_short = len(series) - len(self._series)
        if not self._series:
            raise ValueError(f"no series has more than the {skip} first points that are left out")
        self._makers, self._alpha, self._skip = makers, alpha, skip
        self._correction, self._progress = correction, progress
        self._scores = np.concatenate([scores[skip:] for scores in self._series.values()])
        self._are_repeats = False  # Whether the series are runs of one experiment.
        self.rows: list[dict[str, Any]] = []
        self.series_rows: list[dict[str, Any]] = []
        reference: list[float] = []
        for name in self._counted(makers, "methods"):
            radii = [self._radii(name, alpha, scores)[skip:] for scores in self._series.values()]
            own = [
                {"key": key, "method": name, **figures(scores[skip:], radius, alpha)}
                for (key, scores), radius in zip(self._series.items(), radii, strict=True)
            ]
            reference = reference or [row["interval_score"] for row in own]
            for row, first in zip(own, reference, strict=True):
                row["relative_score"] = row["interval_score"] / first if first else math.nan
            pooled = figures(self._scores, np.concatenate(radii), alpha)
            pooled["longest_miss_run"] = max(row["longest_miss_run"] for row in own)
            pooled["relative_score"] = geometric_mean([row["relative_score"] for row in own])
            self.rows.append({"method": name, **pooled})
            self.series_rows += own

    def __str__(self) -> str:
        lines = [
            [name, f"{coverage:.2%}", *map(_text.number, rest)]
            for name, coverage, *rest in map(dict.values, self.rows)
        ]
        short = f"; {self._too_short} shorter series left out" if self._too_short else ""
        return (
            f"{_text.table((*_HEADER, 'interval score', 'relative'), lines)}\n\n"
            f"Target coverage {(1 - self._alpha) * 100:g}%. {len(self._scores):,} points of "
            f"{len(self._series):,} series, after the first {self._skip} of each{short}.\n"
            "Size is upper - lower. The interval score adds a penalty for misses: lower is better."
        )

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figures as `.csv` or `.json`. The rows over all series have no key."""
        rows, kind = (
            [{"key": None, **row} for row in self.rows] + self.series_rows,
            Path(path).suffix,
        )
        if kind.lower() == ".csv":
            header = f"{','.join(rows[0])}\n".encode()
            Path(path).write_bytes(header + csv_rows(rows, list(rows[0])))
        elif kind.lower() == ".json":
            Path(path).write_bytes(msgspec.json.format(msgspec.json.encode(rows)) + b"\n")
        else:
            raise ValueError(f"{path}: the figures are written as .csv or .json")

    def plot(self, folder: str | os.PathLike[str]) -> list[Path]:
        """Save the paper's three plots in a folder, and return their paths."""
        from ocp_stream.evaluation import _plots  # Matplotlib is slow to import.

        key, scores = max(self._series.items(), key=lambda item: len(item[1]))
        radii = {name: self._radii(name, self._alpha, scores) for name in self._makers}
        sweep = {name: self._sweep(name) for name in self._counted(self._makers, "alpha sweep")}
        figures = (
            _plots.rolling(key, scores, radii, self._alpha, self._skip),
            _plots.pareto(sweep, self._are_repeats),
            _plots.calibration(sweep, 1 - SWEEP_ALPHAS),
        )
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, figure in zip(PLOTS, figures, strict=True):
            figure.savefig(Path(folder, name), dpi=110)
        return [Path(folder, name) for name in PLOTS]

    def _sweep(self, name: str) -> Floats:
        """The coverage and mean size, for each alpha and series."""
        points = np.empty((len(SWEEP_ALPHAS), len(self._series), 2))
        for i, alpha in enumerate(SWEEP_ALPHAS.tolist()):
            for j, scores in enumerate(self._series.values()):
                radii = self._radii(name, alpha, scores)[self._skip :]
                points[i, j] = np.mean(scores[self._skip :] <= radii), sizes(radii).mean()
        return points

    def _radii(self, name: str, alpha: float, scores: Floats) -> Floats:
        alpha = corrected_alpha(alpha, self._correction, len(scores))
        return self._makers[name](alpha, scores[: max(self._skip, 1)]).update_many(scores)

    def _counted(self, names: Any, what: str) -> Any:
        return tqdm(
            names, what, unit="method", leave=False, disable=None if self._progress else True
        )


def evaluate(
    y: Any,
    y_pred: Any = None,
    key: Any = None,
    *,
    methods: Sequence[str | Method] | None = None,
    alpha: float = 0.05,
    skip: int = SKIP,
    correction: float = 0.0,
    progress: bool = True,
) -> Evaluation:
    """Run methods side by side on forecasts and their outcomes, given in time order.

    Parameters
    ----------
    y, y_pred, key
        Arrays; without `y_pred`, `y` holds the residuals. Or `y` is a pandas or Polars frame with
        the columns `y` and `y_pred`, or `residual`, and perhaps `key`. Rows with a NaN are skipped.
    methods
        Names as on the command line, or methods, whose alpha is replaced. All by default. A named
        method that needs the scale of the scores takes it from the points that are left out.
    alpha
        The share of outcomes that may be missed.
    skip
        How many first points of each series are left out of the figures.
    correction
        The paper's alpha correction: run at `alpha - correction / sqrt(points in the series)`.
    progress
        Whether to show a progress bar on a terminal.

    Examples
    --------
    >>> errors = np.random.default_rng(0).normal(size=3000)
    >>> [round(row["coverage"], 2) for row in evaluate(errors, methods=["adaptive-up", "kt"]).rows]
    [0.95, 0.93]
    """
    makers: dict[str, Maker] = {}
    for method in methods or METHOD_NAMES:
        name, maker = _maker(method)
        makers[name] = maker
    return Evaluation(
        _scores_by_series(y, y_pred, key),
        makers,
        check_alpha(alpha),
        check_count("skip", skip, least=0),
        check_positive("correction", correction, or_zero=True),
        progress,
    )


def _maker(method: str | Method) -> tuple[str, Maker]:
    if isinstance(method, Method):
        defaults = type(method)()._get_params()  # type: ignore[call-arg]
        changed = [
            f"{name}={value}"
            for name, value in method._get_params().items()
            if name != "alpha" and value != defaults[name]
        ]
        return " ".join([method._name, *changed]), lambda alpha, _: method.clone({"alpha": alpha})
    if method not in METHODS:
        raise ValueError(f"there is no method {method!r}; there are {', '.join(METHOD_NAMES)}")

    def make(alpha: float, early: Floats) -> Method:
        params = {}
        if method in _SCALED:
            name, share = _SCALED[method]
            params[name] = share * float(early.max()) or 1.0
        return METHODS[method](alpha, **params)  # type: ignore[arg-type]

    return method, make


def _scores_by_series(y: Any, y_pred: Any, key: Any) -> dict[str, Floats]:
    if hasattr(y, "columns"):
        frame, columns = y, set(y.columns)
        if not ({"y", "y_pred"} <= columns or "residual" in columns):
            raise ValueError(f"a frame needs y and y_pred, or residual, but has {list(y.columns)}")
        y, y_pred = (
            (frame["y"], frame["y_pred"]) if "y_pred" in columns else (frame["residual"], None)
        )
        key = frame["key"] if "key" in columns else None
    outcomes = np.asarray(y, float)
    for name, other in (("y_pred", y_pred), ("key", key)):
        if outcomes.ndim != 1 or (other is not None and np.shape(other) != outcomes.shape):
            raise ValueError(f"y and {name} must be one-dimensional and equally long")
    scores = np.abs(outcomes if y_pred is None else outcomes - np.asarray(y_pred, float))
    if np.isinf(scores).any():
        raise ValueError(f"row {np.argmax(np.isinf(scores))} has an infinite error")
    known = ~np.isnan(scores)
    if key is None:
        return {"": scores[known]}
    rows: dict[str, list[int]] = {}
    for row, name in zip(
        np.flatnonzero(known).tolist(), np.asarray(key, object)[known], strict=True
    ):
        rows.setdefault(str(name), []).append(row)
    return {name: scores[own] for name, own in rows.items()}
