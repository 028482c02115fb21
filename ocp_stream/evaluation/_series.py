"""One series, as something that a method can be run over."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Protocol

import numpy as np

from ocp_stream._jit import Array, Floats
from ocp_stream.engine import _events
from ocp_stream.engine._pipeline import Pipeline
from ocp_stream.engine._results import Result
from ocp_stream.engine._settings import Settings
from ocp_stream.evaluation._figures import Scored
from ocp_stream.evaluation._origins import origins_of
from ocp_stream.evaluation._yardstick import Backtest, yardstick_bounds
from ocp_stream.methods import UPOCP, Bands, Method
from ocp_stream.methods._known import TOO_MANY_GROUPS, Known, Value
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.records._batch import NO_HORIZON, VALUES, Batch
from ocp_stream.records._freq import Freq


class Columns(NamedTuple):
    """The features and groups of some records."""

    names: Known
    values: dict[str, list[Value]]

    def take(self, places: Array) -> "Columns":
        chosen = places.tolist()
        return self._replace(
            values={n: [own[at] for at in chosen] for n, own in self.values.items()}
        )


NO_COLUMNS = Columns(Known(), {})


class Series(Protocol):
    #: The size of each error, by horizon.
    scores: dict[int, Floats]
    #: With groups, a row for each of those errors, which names its group in each column.
    group_columns: tuple[str, ...]
    groups: dict[int, Array]

    def first_guesses(self) -> dict[int, int]:
        """How many forecasts of each horizon were made before its first outcome."""
        ...

    def run(self, method: Method) -> dict[int, Scored]:
        """How the method's intervals fare at each of those errors."""
        ...

    def quantiles(self, method: Method, probabilities: Sequence[float]) -> dict[int, Floats]:
        """A row for each of those errors: its outcome, and then the quantiles that it was given."""
        ...


class Prompt:
    """Each outcome is known before the next forecast."""

    def __init__(self, y: Floats, y_pred: Floats) -> None:
        self.y, self.y_pred = y, y_pred
        self.group_columns: tuple[str, ...] = ()
        self.groups: dict[int, Array] = {}
        self.scores = {NO_HORIZON: np.abs(y - y_pred)}

    def first_guesses(self) -> dict[int, int]:
        return {NO_HORIZON: 1}

    def run(self, method: Method) -> dict[int, Scored]:
        scores = self.scores[NO_HORIZON]
        if isinstance(method, ScoreMethod):  # Its bounds would show an empty set as a point.
            return {NO_HORIZON: Scored.from_radii(scores, method.update_many(scores))}
        lower, upper = method.learn_many(self.y_pred, self.y)
        covered = (lower <= self.y) & (self.y <= upper)
        return {NO_HORIZON: Scored.from_bounds(self.y, lower, upper, covered)}

    def quantiles(self, method: Method, probabilities: Sequence[float]) -> dict[int, Floats]:
        records = records_of(self.y, self.y_pred)
        return {NO_HORIZON: _replayed_quantiles(records, method, probabilities)}


class Late:
    """Outcomes come late or have features, so the pipeline replays the records as `run` would."""

    def __init__(
        self, values: Array, freq: Freq | None = None, known: Columns = NO_COLUMNS
    ) -> None:
        self._values, self._freq, self._known = values, freq, known
        result = _replayed(values, UPOCP(), None, freq, known)
        rejections = result.events_of(_events.REJECTION)
        for column in rejections["events"][rejections["cause"] == _events.TOO_MANY_GROUPS].tolist():
            raise ValueError(TOO_MANY_GROUPS.format(column=known.names.groups[column]))
        settled = _settled(result)
        own = settled["in_own_row"]
        if (settled["horizon"][own] != 1).any():  # One at a time, and learned as one.
            settled["horizon"][own] = NO_HORIZON
        horizons, errors = settled["horizon"], np.abs(settled["y"] - settled["y_pred"])
        self._places = {h: np.flatnonzero(horizons == h) for h in np.unique(horizons).tolist()}
        self._settled = settled
        self.scores = {horizon: errors[places] for horizon, places in self._places.items()}
        self.group_columns, self.groups = known.names.groups, {}
        if result.groups is not None:
            names = result.groups[~np.isnan(result.intervals["y"])]
            self.groups = {horizon: names[places] for horizon, places in self._places.items()}

    def run(self, method: Method) -> dict[int, Scored]:
        settled = _settled(_replayed(self._values, method, None, self._freq, self._known))
        return self.by_horizon(_scored(settled, len(self._settled)))

    def by_horizon(self, scored: Scored) -> dict[int, Scored]:
        return {horizon: scored.take(places) for horizon, places in self._places.items()}

    def first_guesses(self) -> dict[int, int]:
        _, cutoff, time, *_ = self.backtest(0)
        early = {h: (cutoff[own] < time[own].min()).sum() for h, own in self._places.items()}
        return {horizon: max(int(count), 1) for horizon, count in early.items()}

    def backtest(self, number: int) -> Backtest:
        """Its judged forecasts, as the series of this number."""
        settled, series = self._settled, np.full(len(self._settled), number)
        cutoff, time = (self._values[name][settled["record"]] for name in ("cutoff", "time"))
        if np.isnan(time).any():
            time = np.arange(float(len(time)))
        if np.isnan(cutoff).any():
            ahead = np.where(settled["horizon"] == NO_HORIZON, 1, settled["horizon"])
            cutoff, time = origins_of(np.zeros_like(series), time, ahead)
        return Backtest(series, cutoff, time, *(settled[n] for n in ("horizon", "y", "y_pred")))

    def quantiles(self, method: Method, probabilities: Sequence[float]) -> dict[int, Floats]:
        rows = _replayed_quantiles(self._values, method, probabilities, self._freq, self._known)
        return {horizon: rows[places] for horizon, places in self._places.items()}


def yardstick_runs(series: Mapping[str, Series], alpha: float) -> dict[str, dict[int, Scored]]:
    """How the yardstick fares on the series with horizons. A size is NaN where it has none."""
    ahead = {
        key: one
        for key, one in series.items()
        if isinstance(one, Late) and set(one.scores) - {NO_HORIZON}
    }
    parts = [one.backtest(number) for number, one in enumerate(ahead.values())]
    whole = Backtest(*map(np.concatenate, zip(*parts, strict=True)))
    lower, upper = yardstick_bounds(whole, alpha)
    scored = Scored.from_bounds(whole.y, lower, upper, (lower <= whole.y) & (whole.y <= upper))
    ends = np.cumsum([len(part.y) for part in parts]).tolist()
    return {
        key: one.by_horizon(scored.take(slice(start, end)))
        for (key, one), start, end in zip(ahead.items(), [0, *ends], ends, strict=False)
    }


def records_of(y: Floats | float, y_pred: Floats | float) -> Array:
    values = np.zeros(np.broadcast(y, y_pred).size, VALUES)
    values["y"], values["y_pred"], values["horizon"] = y, y_pred, NO_HORIZON
    for absent in ("lower", "upper", "time", "cutoff"):
        values[absent] = np.nan
    return values


def _replayed(
    values: Array,
    method: Method,
    quantiles: Sequence[float] | None = None,
    freq: Freq | None = None,
    known: Columns = NO_COLUMNS,
) -> Result:
    bands = Bands(method, model_bounds="ignore", quantiles=quantiles, **known.names._asdict())
    # Paired records were checked as they were read, and must all be scored.
    is_paired = not np.isnan(values["y"] + values["y_pred"]).any()
    pipeline = Pipeline(Settings.of(bands, shards=1, accept_extremes=is_paired, freq=freq))
    ids: list[Any] | None = [] if values["role"].any() else None  # They are joined already.
    result, *_ = pipeline.process(
        Batch([""] * len(values), [None] * len(values), [], [], values, ids, known=known.values)
    )
    assert isinstance(result, Result)
    return result


def _settled(result: Result) -> Array:
    """The intervals that got their outcome."""
    return result.intervals[~np.isnan(result.intervals["y"])]


def _replayed_quantiles(
    values: Array,
    method: Method,
    probabilities: Sequence[float],
    freq: Freq | None = None,
    known: Columns = NO_COLUMNS,
) -> Floats:
    result = _replayed(values, method, probabilities, freq, known)
    assert result.quantiles is not None
    y = result.intervals["y"]
    return np.column_stack([y, result.quantiles])[~np.isnan(y)]


def _scored(settled: Array, expected: int) -> Scored:
    if len(settled) != expected:
        raise ValueError("a season that is a duration needs a time in every record")
    return Scored.from_bounds(*(settled[name] for name in ("y", "lower", "upper", "covered")))
