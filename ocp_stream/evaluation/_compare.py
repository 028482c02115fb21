"""Run methods side by side on the same series."""

import math
import os
from collections.abc import Mapping, Sequence
from datetime import timedelta
from pathlib import Path
from typing import Any

import msgspec
import numpy as np
from tqdm import tqdm

from ocp_stream._checks import check_alpha, check_count, check_positive, check_quantiles
from ocp_stream._jit import Array, Floats
from ocp_stream._names import METHOD_NAMES
from ocp_stream.evaluation import _text
from ocp_stream.evaluation._by_group import GroupCoverage
from ocp_stream.evaluation._figures import (
    QUANTILES,
    SKIP,
    Scored,
    figures,
    geometric_mean,
    known_mean,
    longest_run,
    pinball_losses,
    quantile_figures,
)
from ocp_stream.evaluation._makers import makers_of
from ocp_stream.evaluation._series import Series, yardstick_runs
from ocp_stream.evaluation._sources import from_arrays, from_frame
from ocp_stream.evaluation._yardstick import relative_score
from ocp_stream.methods import Method, PretrainedUP
from ocp_stream.methods._spec import corrected_alpha
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._encode import csv_rows
from ocp_stream.records._freq import Freq

SWEEP_ALPHAS = np.linspace(0.05, 0.25, 50)
PLOTS = ("rolling.png", "pareto.png", "calibration.png")
_WINDOW = 100
_COLUMNS = {
    "longest_miss_run": "miss run",
    "mean_size": "mean size",
    **dict(zip(QUANTILES, ("median", "75%", "90%", "95%"), strict=True)),
    "interval_score": "interval score",
    "relative_score": "relative",
}
_ABOUT_GUESSES = "\nNo forecast had an earlier error at its horizon, so these are first guesses."
_ABOUT_YARDSTICK = (
    "\nThe yardstick is split conformal on the earlier errors of all series, pooled by horizon. "
    "The last\ncolumn is the score over the yardstick's, in units of each series' mean error."
)


class Evaluation:
    """What `evaluate` returns. It shows as a table.

    Attributes
    ----------
    rows
        A dict of figures for each method, over all series together. `relative_score` is the
        geometric mean over series of the interval score against that of the first method. With
        quantiles, there are also `pinball_loss`, its `relative_pinball_loss`, and for each one
        such as `pinball_loss_0.9` and `at_or_below_0.9`.
    series_rows
        The same for each method and series, and for each `horizon` if there are any.
    group_rows
        With groups, the `outcomes` and the `coverage` for each `method` and `group`.
    yardstick
        For forecasts with horizons, the figures of split conformal on the pooled earlier errors of
        all series; else None. Each of `rows` then has `to_yardstick`, its mean interval score over
        the yardstick's, in units of each series' mean error.

    Examples
    --------
    >>> result = evaluate(np.arange(100.0) % 7, np.zeros(100), methods=["up", "kt"])
    >>> [row["method"] for row in result.rows]
    ['up', 'kt']
    """

    def __init__(
        self,
        series: Mapping[str, Series],
        methods: Sequence[str | Method] | None,
        alpha: float,
        skip: int | None,
        correction: float,
        progress: bool = True,
        are_repeats: bool = False,
        quantiles: Sequence[float] | None = None,
    ) -> None:
        self._quantiles = [] if quantiles is None else check_quantiles(quantiles)
        self._alpha = check_alpha(alpha)
        self._makers = makers_of(methods or METHOD_NAMES, self._alpha)
        self._correction = check_positive("correction", correction, or_zero=True)
        self._series, self._progress = series, progress
        every = {(key, h): own for key, one in series.items() for h, own in one.scores.items()}
        longest = max(map(len, every.values()), default=0)
        if skip is None and longest < 2 * SKIP:
            skips = _first_guesses(series)
        else:
            skips = dict.fromkeys(
                every, check_count("skip", SKIP if skip is None else skip, least=0)
            )
        self._are_guesses = skip is None and not any(skips.values())
        self._scores = {named: own for named, own in every.items() if len(own) > skips[named]}
        self._skips = [skips[named] for named in self._scores]
        self._skip = min(self._skips, default=skip or 0)
        if not self._scores:
            each = " at one horizon" if any(h != NO_HORIZON for _, h in every) else ""
            raise ValueError(
                f"no series has more than the {self._skip} first points that are left out "
                f"(--skip); the longest has {longest}{each}"
            )
        self._long_enough = {key: series[key] for key, _ in self._scores}
        self._too_short = len({key for key, _ in every}) - len(self._long_enough)
        self._horizons = {horizon for _, horizon in self._scores} - {NO_HORIZON}
        self._are_repeats = are_repeats  # Whether the series are runs of one experiment.
        numbers = {key: number for number, key in enumerate(self._long_enough)}
        counts = np.subtract([*map(len, self._scores.values())], self._skips)
        #: For each point that is judged, the number of its series.
        self._owners = np.repeat([numbers[key] for key, _ in self._scores], counts)
        self._first_losses: dict[str, Floats] = {}
        self.rows: list[dict[str, Any]] = []
        self.series_rows: list[dict[str, Any]] = []
        self.group_rows: list[dict[str, Any]] = []
        self._groups_left_out: list[str] = []
        self.yardstick: dict[str, Any] | None = None
        self._yardstick_scores = self._add_yardstick() if self._horizons else None
        for name in self._counted(self._makers, "methods"):
            self._add_rows(name)

    def __repr__(self) -> str:
        columns = _COLUMNS | ({"to_yardstick": "to yardstick"} if self.yardstick else {})
        lines = [
            [row["method"], f"{row['coverage']:.2%}"]
            + [_text.number(row.get(name, math.nan)) for name in columns]
            for row in filter(None, [*self.rows, self.yardstick])
        ]
        horizons = f" at {len(self._horizons):,} horizons" if len(self._horizons) > 1 else ""
        each = "at each horizon" if self._horizons else "of each"
        first = " to ".join(map(str, sorted({self._skip, max(self._skips)})))
        skipped = f", after the first {first} {each}" if self._skip else ""
        short = f"; {self._too_short} shorter series left out" if self._too_short else ""
        text = (
            f"{_text.table(['method', 'coverage', *columns.values()], lines)}\n\n"
            f"Target coverage {(1 - self._alpha) * 100:g}%. {len(self._owners):,} points of "
            f"{len(self._long_enough):,} series{horizons}{skipped}{short}.\n"
            "Size is upper - lower. The interval score adds a penalty for misses: lower is better."
            f"{_ABOUT_YARDSTICK if self.yardstick else ''}"
            f"{_ABOUT_GUESSES if self._are_guesses else ''}"
        )
        return text + (self._quantile_table() if self._quantiles else "") + self._group_table()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the figures as `.csv` or `.json`. The rows over all series have no key."""
        rows = [self._named(None) | row for row in self.rows] + self.series_rows
        kind = Path(path).suffix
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

        title, runs, window = self._over_time()
        sweep = {name: self._sweep(name) for name in self._counted(self._makers, "alpha sweep")}
        figures = (
            _plots.rolling(title, runs, self._alpha, self._skip, window),
            _plots.pareto(sweep, self._are_repeats),
            _plots.calibration(sweep, 1 - SWEEP_ALPHAS),
        )
        Path(folder).mkdir(parents=True, exist_ok=True)
        for name, figure in zip(PLOTS, figures, strict=True):
            figure.savefig(Path(folder, name), dpi=110)
        return [Path(folder, name) for name in PLOTS]

    def _over_time(self) -> tuple[str, dict[str, Scored], int]:
        """A title, each method's run, and the length of the window that is moved along it."""
        key, horizon = max(self._scores, key=lambda named: len(self._scores[named]))
        length = len(self._scores[key, horizon])
        if length < _WINDOW and len(self._scores) > 1:  # One of them alone would show only noise.
            means = {name: Scored.mean(self._runs(name, self._alpha)) for name in self._makers}
            return "Each method at each point, as a mean over all series", means, 1
        series, window = self._series[key], min(_WINDOW, (length - self._skip + 1) // 2)
        runs = {name: self._run(name, self._alpha, series)[horizon] for name in self._makers}
        which = (f" of {key}" if key else "") + f" at horizon {horizon}" * (horizon != NO_HORIZON)
        return f"Each method in a moving window of {window} points{which}", runs, window

    def _quantile_table(self) -> str:
        lines = [
            [
                row["method"],
                *(f"{row[f'at_or_below_{p}']:.2%}" for p in self._quantiles),
                *(_text.number(row[name]) for name in ("pinball_loss", "relative_pinball_loss")),
            ]
            for row in self.rows
        ]
        header = ("method", *map(str, self._quantiles), "pinball loss", "relative")
        return (
            f"\n\n{_text.table(header, lines)}\n\n"
            "Under each quantile is the share of outcomes at or below it. The pinball loss is the "
            "mean over\nthe quantiles: lower is better."
        )

    def _group_table(self) -> str:
        lines: dict[str, list[str]] = {}
        for row in self.group_rows:
            line = lines.setdefault(row["group"], [row["group"], f"{row['outcomes']:,}"])
            line.append(f"{row['coverage']:.1%}")
        shown = _text.table(("coverage of", "points", *self._makers), [*lines.values()])
        cut = "".join(f"\nLeft out: {what}." for what in self._groups_left_out)
        return f"\n\n{shown}{cut}" if lines else ""

    def _add_groups(self, name: str, covered: Array) -> None:
        if not (columns := next(iter(self._long_enough.values())).group_columns):
            return
        parts = zip(self._scores, self._skips, strict=True)
        names = [self._series[key].groups[horizon][skip:] for (key, horizon), skip in parts]
        found = GroupCoverage.of(columns, np.concatenate(names), covered)
        fields, self._groups_left_out = ("group", "outcomes", "coverage"), found.left_out
        for row in found.rows():
            self.group_rows.append({"method": name, **dict(zip(fields, row, strict=True))})

    def _add_yardstick(self) -> Floats | None:
        """Give it a row if it has any interval, and return its score at each point."""
        found, runs = yardstick_runs(self._series, self._alpha), []
        for ((key, horizon), errors), skip in zip(self._scores.items(), self._skips, strict=True):
            nothing = Scored.from_radii(errors, errors * math.nan)
            run = found[key][horizon] if key in found else nothing
            runs.append(run.take(slice(skip, None)))
        given = [run.take(~np.isnan(run.sizes)) for run in runs]
        if not any(len(run.sizes) for run in given):
            return None
        self.yardstick = {"method": "yardstick", **self._pooled(given), "to_yardstick": 1.0}
        return self._in_mean_errors(Scored.join(runs).scores(self._alpha))

    def _add_rows(self, name: str) -> None:
        runs = self._judged(name, self._alpha)
        own = [
            {**self._named(*named), "method": name, **figures(run, self._alpha)}
            for named, run in zip(self._scores, runs, strict=True)
        ]
        pooled, scores = self._pooled(runs), Scored.join(runs).scores(self._alpha)
        pooled["relative_score"] = self._relate(own, "interval_score", "relative_score", scores)
        if (theirs := self._yardstick_scores) is not None:
            ratio = relative_score(self._in_mean_errors(scores), theirs)
            pooled["to_yardstick"] = math.inf if np.isinf(scores + theirs).any() else ratio
        if self._quantiles:
            pooled |= self._add_quantiles(name, own)
        self.rows.append({"method": name, **pooled})
        self.series_rows += own
        self._add_groups(name, Scored.join(runs).covered)

    def _pooled(self, runs: list[Scored]) -> dict[str, float]:
        longest = max(longest_run(~run.covered) for run in runs)
        return figures(Scored.join(runs), self._alpha) | {"longest_miss_run": longest}

    def _in_mean_errors(self, scores: Floats) -> Floats:
        """Those of each point over its series' mean error; NaN in a series that has no error."""
        errors = (np.concatenate([*one.scores.values()]) for one in self._long_enough.values())
        return scores / np.array([own.mean() or math.nan for own in errors])[self._owners]

    def _add_quantiles(self, name: str, own: list[dict[str, Any]]) -> dict[str, float]:
        """Add their figures to a method's row for each series, and return those over all."""
        runs = {
            key: series.quantiles(self._method(name, self._alpha, series), self._quantiles)
            for key, series in self._long_enough.items()
        }
        parts = zip(self._scores, self._skips, strict=True)
        kept = [runs[key][horizon][skip:] for (key, horizon), skip in parts]
        for row, rows in zip(own, kept, strict=True):
            row |= quantile_figures(rows, self._quantiles)
        every = np.concatenate(kept)
        losses = pinball_losses(every[:, 0], every[:, 1:], self._quantiles).mean(axis=1)
        relative = self._relate(own, "pinball_loss", "relative_pinball_loss", losses)
        return quantile_figures(every, self._quantiles) | {"relative_pinball_loss": relative}

    def _relate(self, own: list[dict[str, Any]], figure: str, ratio: str, losses: Floats) -> float:
        """Add each row's ratio to the first method's, and return the geometric mean over series.

        `losses` has the figure at each point.
        """
        for row, first in zip(own, self.series_rows or own, strict=False):
            row[ratio] = row[figure] / first[figure] if first[figure] else math.nan
        firsts = self._first_losses.setdefault(figure, losses)
        both = ~np.isnan(losses + firsts)
        totals = (np.bincount(self._owners[both], each[both]).tolist() for each in (losses, firsts))
        return geometric_mean([mine / first for mine, first in zip(*totals, strict=True) if first])

    def _named(self, key: str | None, horizon: int = NO_HORIZON) -> dict[str, Any]:
        shown = None if horizon == NO_HORIZON else horizon
        return {"key": key, "horizon": shown} if self._horizons else {"key": key}

    def _sweep(self, name: str) -> Floats:
        """The coverage and mean size, for each alpha and series."""
        return np.array(
            [
                [(run.covered.mean(), known_mean(run.sizes)) for run in runs]
                for runs in (self._judged(name, alpha) for alpha in SWEEP_ALPHAS.tolist())
            ]
        )

    def _judged(self, name: str, alpha: float) -> list[Scored]:
        runs = zip(self._runs(name, alpha), self._skips, strict=True)
        return [run.take(slice(skip, None)) for run, skip in runs]

    def _runs(self, name: str, alpha: float) -> list[Scored]:
        """The intervals of each series and horizon."""
        runs = {key: self._run(name, alpha, one) for key, one in self._long_enough.items()}
        return [runs[key][horizon] for key, horizon in self._scores]

    def _run(self, name: str, alpha: float, series: Series) -> dict[int, Scored]:
        method = self._method(name, alpha, series)
        runs = series.run(method)
        # It is unbounded only before a series' first outcome. Others may be so at any time, to buy
        # coverage, and pay for that in full.
        if isinstance(method, PretrainedUP):
            return {horizon: run.without_unbounded() for horizon, run in runs.items()}
        return runs

    def _method(self, name: str, alpha: float, series: Series) -> Method:
        alpha = corrected_alpha(alpha, self._correction, max(map(len, series.scores.values())))
        early = np.concatenate([scores[: max(self._skip, 1)] for scores in series.scores.values()])
        return self._makers[name](alpha, early)

    def _counted(self, names: Any, what: str) -> Any:
        return tqdm(
            names, what, unit="method", leave=False, disable=None if self._progress else True
        )


def _first_guesses(series: Mapping[str, Series]) -> dict[tuple[str, int], int]:
    """How many points of each series and horizon had no past; or 0, if those are all there are."""
    counts = {(key, h): n for key, one in series.items() for h, n in one.first_guesses().items()}
    has_more = any(len(series[key].scores[h]) > n for (key, h), n in counts.items())
    return counts if has_more else dict.fromkeys(counts, 0)


def evaluate(
    y: Any,
    y_pred: Any = None,
    key: Any = None,
    *,
    methods: Sequence[str | Method] | None = None,
    alpha: float = 0.05,
    skip: int | None = None,
    correction: float = 0.0,
    progress: bool = True,
    quantiles: Sequence[float] | None = None,
    freq: str | float | timedelta | None = None,
    features: Sequence[str] | None = None,
    groups: Sequence[str] | None = None,
) -> Evaluation:
    """Run methods side by side on forecasts and their outcomes.

    Parameters
    ----------
    y, y_pred, key
        Arrays in time order; without `y_pred`, `y` holds the residuals. Or `y` is a pandas or
        Polars frame, which is read like a file: it may have other usual column names, any order of
        times, and horizons or cutoffs. `y_pred` and `key` then name its columns, one or several
        each. Rows with a missing value are skipped.
    methods
        Names as on the command line, or methods, which start afresh at `alpha`. All by default. A
        named method that needs the scale of the scores takes it from the points that are left out.
    alpha
        The share of outcomes that may be missed.
    skip
        How many first points of each series and horizon are left out of the figures, while the
        methods settle. By default 50; where none has 100, those forecast before the first outcome.
    correction
        The paper's alpha correction: run at `alpha - correction / sqrt(points in the series)`.
    progress
        Whether to show a progress bar on a terminal.
    quantiles
        Probabilities such as `[0.1, 0.5, 0.9]`, whose quantiles are judged too, by pinball loss.
    freq
        The step of a frame's times, such as `"1d"` or `"MS"`, by which horizons are then counted.
    features, groups
        Columns of a frame that are known before the outcome, for every method to follow.

    Examples
    --------
    >>> errors = np.random.default_rng(0).normal(size=3000)
    >>> [round(row["coverage"], 2) for row in evaluate(errors, methods=["adaptive-up", "kt"]).rows]
    [0.95, 0.93]
    """
    if methods is not None:
        methods = [methods] if isinstance(methods, str | Method) else list(methods)
        if not methods:
            raise ValueError("methods is empty: name some, or leave it out for all of them")
    if hasattr(y, "columns"):
        step = None if freq is None else Freq.of(freq)
        series = from_frame(y, y_pred, key, step, features=features, groups=groups)
    elif features or groups:
        raise ValueError("features and groups name the columns of a frame, and arrays have none")
    elif freq is None:
        series = from_arrays(y, y_pred, key)
    else:
        raise ValueError("freq is the step of a frame's times, and arrays have none")
    return Evaluation(series, methods, alpha, skip, correction, progress, quantiles=quantiles)
