"""The calibrator, which is the command for those who have data frames."""

import contextlib
import functools
import os
import warnings
from collections.abc import Collection, Iterator, Sequence
from typing import Any, Self

import numpy as np

from ocp_stream._columns import names
from ocp_stream._columns.doubts import OR_AUTO
from ocp_stream._columns.memory import Memory
from ocp_stream._errors import StreamError
from ocp_stream._files.typed_tables import Frame
from ocp_stream._pickling import PICKLE_FORMAT, check_format
from ocp_stream._state.checkpoint import Checkpoint
from ocp_stream._state.folder import StateFolder
from ocp_stream.engine._settings import Settings
from ocp_stream.frames import _arguments
from ocp_stream.frames._arguments import in_python, level_name, settings_of
from ocp_stream.frames._arrays import eager, with_columns
from ocp_stream.frames._awaited_totals import AwaitedTotals
from ocp_stream.frames._choosing import FrameChooser
from ocp_stream.frames._decoding import Decoded, decode
from ocp_stream.frames._history import History
from ocp_stream.frames._intervals import column_names
from ocp_stream.frames._limits import refuse_limits_of_single_values
from ocp_stream.frames._run import Outputs, run
from ocp_stream.frames._running_totals import as_running_totals
from ocp_stream.frames._state import FilesInMemory, State, read_folder
from ocp_stream.frames._total_rows import as_given
from ocp_stream.frames._totals import groupings_in, with_totals
from ocp_stream.frames._views import Views
from ocp_stream.methods import Method
from ocp_stream.records._input import Positions

Columns = str | Sequence[str] | None
Levels = float | Sequence[float] | None
# The entry of the stored positions that has the arguments which the stored settings lack.
_ARGUMENTS = "calibrator"
_AWAITED_TOTALS = "totals"


class Calibrator(Views):
    """Intervals for forecasts in pandas or Polars frames, or Arrow tables.

    Each series learns from its own errors, at each horizon and for each model. The numbers are
    those that the command gives for the same rows in a file. A bad row raises `ValueError` with its
    position, and a call that raises or is interrupted changes nothing.

    Parameters
    ----------
    level
        The percentage of outcomes that an interval should hold, or a list of them; 95 by default.
        Alarms watch the first.
    quantiles
        Probabilities, such as `[0.5, 0.9]`, at which to give quantiles too.
    key_col, time_col, y_col, pred_col, cutoff_col, horizon_col
        The columns, where their names are not usual ones. `key_col` and `time_col` can be lists of
        columns to join, and `pred_col` a list of models. A level of the index counts as a column.
    cumulative
        Give the bounds and quantiles of the running total, from the origin up to each row.
    totals
        Lists of columns, such as `[["store"], []]`. Each adds rows for the sums over the series
        that agree in those columns, here over each store and over everything.
    features, groups
        Columns that are known before the outcome. The interval follows them all, and each value of
        a group gets its own guarantee of coverage.
    method
        A method, or its name such as `"up"`, in place of the default.
    **options
        Others of the command's flags, such as `floor=0`, `sides="upper"`, `season="7d"`,
        `freq="B"`, `missing=[-9999]`, `lower_col`, `false_alarm_every` or `max_memory`. `param` is
        a dict, and `alpha` can take the place of `level`. `forecast="auto"` forecasts values that
        have none, and `p_values=True` adds `p_value` to what `update` and `backtest` return.

    Examples
    --------
    >>> import pandas as pd
    >>> backtest = pd.DataFrame({"ds": [1, 2, 3, 4], "y": [57, 61, 66, 60], "forecast": 60})
    >>> calibrator = Calibrator(level=[80, 95]).fit(backtest)
    >>> list(calibrator.predict(pd.DataFrame({"ds": [5], "forecast": [62]})))
    ['ds', 'forecast', 'forecast-lo-95', 'forecast-lo-80', 'forecast-hi-80', 'forecast-hi-95']
    >>> calibrator.update(pd.DataFrame({"ds": [5], "y": [63]}))["forecast-covered-95"].tolist()
    [True]
    """

    def __init__(
        self,
        level: Levels = None,
        quantiles: Sequence[float] | None = None,
        *,
        key_col: Columns = None,
        time_col: Columns = None,
        y_col: str | None = None,
        pred_col: Columns = None,
        cutoff_col: str | None = None,
        horizon_col: str | None = None,
        cumulative: bool | None = None,
        totals: Sequence[Sequence[str]] | None = None,
        features: Columns = None,
        groups: Columns = None,
        method: str | Method | None = None,
        **options: Any,
    ) -> None:
        named: dict[str, Any] = {"level": level, "quantiles": quantiles, "method": method}
        named |= {"key_col": key_col, "time_col": time_col, "y_col": y_col, "pred_col": pred_col}
        named |= {"cutoff_col": cutoff_col, "horizon_col": horizon_col}
        named |= {"cumulative": cumulative, "totals": totals}
        named |= {"features": features, "groups": groups}
        self._groupings = groupings_in([] if totals is None else totals)
        self._arguments = _arguments.checked(named | options)
        with _naming_arguments():
            self._settings = settings_of(self._arguments)
            self._layout = _arguments.layout_of(self._arguments, self._settings)
            self._settings.spec  # noqa: B018 - Refuses a bad season or param.
        if self._settings.forecast and (cumulative or totals):
            raise ValueError("totals are made of a model's forecasts, and not of forecast='auto'")
        if totals and self._settings.known.columns:
            raise ValueError(
                "a sum over series has no features or groups; leave out those or totals"
            )
        self._state, self._history = State.new(self._settings), History()
        self._folder_versions: set[str] = set()  # Those that it has loaded or saved.

    def fit(self, backtest: Any) -> Self:
        """Forget all, and learn from past forecasts with their outcomes.

        The rows may be in any order. With a cutoff or a horizon, each forecast is judged by what
        was known when it was made.
        """
        given = eager(backtest)
        decoded, outputs = self._run(State.new(self._settings), Frame(backtest), is_backtest=True)
        intervals = outputs.intervals
        if np.isnan(intervals.table["y"]).all():
            hint = "" if decoded.choice.has_forecasts or self._settings.forecast else OR_AUTO
            raise ValueError(
                in_python(f"the backtest has no forecast with an outcome, to learn from{hint}")
            )
        rows = self._with_totals(given, decoded).clone()
        frame = functools.partial(
            intervals.beside_forecasts, rows, _models_of(decoded), self._settings, True
        )
        self._keep(outputs, History(backtest_frame=frame).after(outputs, is_backtest=True))
        return self

    def predict(
        self,
        forecasts: Any,
        level: Levels = None,
        quantiles: Sequence[float] | None = None,
        *,
        remember: bool = True,
    ) -> Any:
        """The same frame, with columns such as `LGBM-lo-95`, `LGBM-hi-95` and `LGBM-q-90`.

        A column of outcomes is not read. A side without a bound is infinite, and a missing forecast
        has missing bounds. The same forecasts get the same intervals again.

        With `forecast="auto"`, a frame without forecasts has the next time of each series. It
        gains `y_pred` with its bounds, which are those that `update` will judge that value by.

        Parameters
        ----------
        forecasts
            A frame with the series, the time and a column for each model.
        level, quantiles
            Those to give, in place of the calibrator's. A new one starts from what each series
            knows, and is learned from then on.
        remember
            Keep the intervals, for `update` to judge. With False, nothing changes at all.
        """
        given, frame, asked = eager(forecasts), Frame(forecasts), self._asked(level, quantiles)
        if self._lacks_forecasts(frame):
            return self._predict_next(given, asked, remember)
        known = [c for c in given.iter_columns() if str(c.name) in self._models]
        added = [n for c in known for n in column_names(str(c.name), asked.alphas, asked.quantiles)]
        # Models are found by their numbers.
        if known and all(column.null_count() == len(column) for column in known):
            return _with_empty(given, added).to_native()
        state = self._state.at_levels(asked.alphas, asked.quantiles)
        decoded, outputs = self._run(state, frame, only_forecasts=True)
        rows = self._with_totals(given, decoded)
        found = outputs.intervals.beside_forecasts(rows, _models_of(decoded), asked)
        found = _with_empty(found, [name for name in added if name not in found.columns])
        history = self._history.after(outputs)._replace(predicted=outputs.intervals)
        self._keep(outputs, history, remember)
        return found.to_native()

    def update(self, outcomes: Any) -> Any:
        """Learn from outcomes, and return the forecasts that they settled.

        The result has a row for each outcome and horizon. It has the outcome, and for each model
        the forecast, its bounds and a column such as `LGBM-covered-95`.

        The frame may have forecasts beside its outcomes, as a newer backtest does. An outcome that
        was learned before is skipped; if its value has changed, there is a warning, and `restated`
        lists it.
        """
        eager(outcomes)
        decoded, outputs = self._run(self._state, Frame(outcomes))
        if not {"y", "residual"} & set(decoded.choice.found):
            raise ValueError(in_python(f"the frame has {decoded.choice.sample.lacking('y')}"))
        settled = outputs.intervals.judged().as_settled(decoded)
        self._keep(outputs, self._history.after(outputs))
        return settled.to_native()

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a state folder, for `load` or for the command's `--state`.

        It replaces what the folder held, whole or not at all, and `ocp-stream state --undo` takes
        that back. It logs a warning if this calibrator had not loaded or saved that state, and
        raises `StreamError` while another process uses the folder.
        """
        positions = self._state.copy_of_positions()
        positions[_ARGUMENTS] = _arguments.beside_the_identity(self._arguments, self._settings)
        state = self._state.with_positions(positions)
        folder = StateFolder(os.fspath(path))
        folder.save(state.settings, state.written_to, self._folder_versions)
        self._folder_versions.add(folder.version)

    @classmethod
    def load(cls, path: str | os.PathLike[str], **arguments: Any) -> Self:
        """Go on from a state folder, which `save` or the command has written.

        The calibrator has the arguments that the folder was made with, but for those given here.
        Another `level` or other `quantiles` keep what was learned.
        """
        made = []

        def settings_for(identity: dict[str, Any], positions: Positions) -> Settings:
            stored = _arguments.arguments_of(identity) | positions.get(_ARGUMENTS, {})
            for given, replaced in (("level", "alpha"), ("method", "param")):
                if given in arguments:
                    stored.pop(replaced, None)
            made.append(cls(**stored | arguments))
            return made[0]._settings

        state, version = read_folder(path, settings_for)
        vars(made[0]).update(_state=state, _folder_versions={version})
        return made[0]

    def __repr__(self) -> str:
        settings, models = self._state.settings, self._models
        parts = [f"level {', '.join(map(level_name, settings.alphas))}"]
        parts += [f"quantiles {', '.join(map(str, settings.quantiles))}"] * bool(settings.quantiles)
        parts += [f"method {settings.spec.method_name}"]
        if count := self._state.series_count:
            parts += [f"{count:,} series{' in all' * (len(models) > 1)}"]
            parts[-1] += f" of {', '.join(models)}" * bool(models)
        else:
            parts += ["nothing learned yet"]
        history = self._history
        raised = sum(alarm.state == "raised" for alarm in history.alarms)
        for count, what in ((raised, "raised in alarms()"), (len(history.restated), "restated()")):
            parts += [f"{count:,} {what}"] * bool(count)
        return f"<Calibrator: {'; '.join(parts)}>"

    def __getstate__(self) -> dict[str, Any]:
        files = FilesInMemory()
        return {
            "format": PICKLE_FORMAT,
            "arguments": self._arguments,
            "settings": self._state.settings.identity,
            "checkpoint": self._state.written_to(files).encode(),
            "files": files.kept,
        }

    def __setstate__(self, stored: dict[str, Any]) -> None:
        check_format(self, stored)
        Calibrator.__init__(self, **stored["arguments"])
        identity, files = stored["settings"], FilesInMemory(stored["files"])
        settings = self._settings.continuing(identity).as_stored(identity, files.holder)
        checkpoint = Checkpoint.decode(stored["checkpoint"], files.holder)
        self._state = State.read(settings, checkpoint, files)

    @property
    def _models(self) -> list[str]:
        return Memory(self._state.copy_of_positions()).models

    def _asked(self, level: Levels, quantiles: Sequence[float] | None) -> Settings:
        """The calibrator's settings, at these levels and quantiles if they are given."""
        own = self._settings
        asked = settings_of(_arguments.checked({"level": level, "quantiles": quantiles}))
        return own.at_levels(
            own.alphas if level is None else asked.alphas,
            own.quantiles if quantiles is None else asked.quantiles,
        )

    def _lacks_forecasts(self, frame: Frame) -> bool:
        """Whether ours are to take their place."""
        named = {*self._models, *self._layout.names("y_pred"), *self._layout.names("lower")}
        return self._layout._forecasts and not any(
            name in named or names.match("y_pred", name) or names.is_known_model(name)
            for name in frame.header
        )

    def _predict_next(self, given: Any, asked: Settings, remember: bool) -> Any:
        """An interval never depends on its outcome, so a copy of the state is given any."""
        state = self._state.at_levels(asked.alphas, asked.quantiles)
        values = [c for c in given.columns if names.match("y", str(c)) >= names.Match.USUAL]
        outcomes = {name: np.zeros(len(given)) for name in self._layout.names("y") or ["y"]}
        frame = with_columns(given.drop(values), outcomes)
        decoded, outputs = self._run(state, Frame(frame.to_native()))
        if len(decoded.series.first_rows) < len(given):
            raise ValueError("forecast='auto' goes one step ahead: give one row for each series")
        intervals = outputs.intervals
        intervals.table["y"] = np.nan
        if remember:
            self._state, self._history = state, self._history._replace(predicted=intervals)
        return intervals.beside_forecasts(given, ["y_pred"], asked).to_native()

    def _run(
        self, state: State, frame: Frame, is_backtest: bool = False, only_forecasts: bool = False
    ) -> tuple[Decoded, Outputs]:
        positions = state.copy_of_positions()
        chooser = FrameChooser(self._layout, Memory(positions), state.settings.spec, is_backtest)
        choose = chooser.choose_forecasts_in if only_forecasts else chooser.choose_in
        with _naming_arguments():
            decoded = decode(frame, *choose(frame, _our_quantiles_in(frame.header, state.settings)))
            chooser.check_times(decoded.choice, decoded.sample)
            given, is_update = decoded, not (is_backtest or only_forecasts)
            if self._groupings:
                awaited = AwaitedTotals(positions.get(_AWAITED_TOTALS))
                decoded = with_totals(decoded, self._groupings, awaited, is_update)
                positions[_AWAITED_TOTALS] = awaited.stored()
                chooser.warnings += awaited.warnings
            if state.settings.cumulative:
                times = [state.reached(model.keys) for model in decoded.models if is_update]
                decoded = as_running_totals(
                    decoded, is_backtest, np.min(times, 0) if times else None
                )
            refuse_limits_of_single_values(given, decoded, self._arguments)
            outputs = run(state.with_positions(positions), decoded)
        return decoded, outputs._replace(warnings=chooser.warnings + outputs.warnings)

    def _with_totals(self, given: Any, decoded: Decoded) -> Any:
        return as_given(decoded, given) if self._groupings else given

    def _keep(self, outputs: Outputs, history: History, remember: bool = True) -> None:
        """End a call. Its warnings come first, since the caller may have made them errors."""
        for line in outputs.warnings:
            warnings.warn(in_python(line), stacklevel=3)
        if remember:
            self._state, self._history = outputs.state, history


def _models_of(decoded: Decoded) -> list[str]:
    """The column of each model's forecasts."""
    columns = (model.forecast.column for model in decoded.models)
    return [column.name if column else "y_pred" for column in columns]


def _with_empty(frame: Any, names: Sequence[str]) -> Any:
    return with_columns(frame, {name: np.full(len(frame), np.nan) for name in names})


def _our_quantiles_in(header: Collection[str], settings: Settings) -> list[str]:
    """The columns of quantiles that `predict` has added, which are not a model's own bounds."""
    found = []
    for model in header if settings.quantiles else ():
        if all(name in header for name in column_names(model, settings.alphas, settings.quantiles)):
            found += column_names(model, (), settings.quantiles)
    return found


@contextlib.contextmanager
def _naming_arguments() -> Iterator[None]:
    """Raise the command's refusals as ValueError, with arguments in place of flags."""
    try:
        yield
    except (StreamError, ValueError) as error:
        if type(error) not in (StreamError, ValueError):
            raise
        raise ValueError(in_python(str(error))) from None
