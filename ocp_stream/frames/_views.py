"""The methods by which a notebook looks at what a calibrator has seen."""

from collections.abc import Sequence
from typing import Any

from ocp_stream.engine._settings import Settings
from ocp_stream.frames._history import History


class Views:
    _history: History
    _settings: Settings

    def backtest(self) -> Any:
        """The frame that `fit` was given, with the interval that each forecast would have had.

        It also has columns such as `LGBM-covered-95`.
        """
        if not self._history.backtest_frame:
            raise ValueError("only the calibrator that was fitted has its backtest")
        return self._history.backtest_frame().to_native()

    def coverage(self, by: str | Sequence[str] | None = None) -> Any:
        """A frame with the coverage and the width of each model's intervals, at each level.

        `by` is `"horizon"`, `"series"`, a column of `groups`, or a list of those. It counts the
        backtest and the forecasts that this object has settled since, of which it keeps the last
        million or so. The widths leave out the intervals that are counted as `unbounded`.
        """
        names = [] if by is None else [by] if isinstance(by, str) else list(dict.fromkeys(by))
        if not set(names) <= {"horizon", "series", *self._settings.known.groups}:
            raise ValueError(
                f"by must be 'horizon', 'series', a column of groups or a list of those, not {by!r}"
            )
        return self._history.coverage_frame(names).to_native()

    def alarms(self) -> Any:
        """A frame of the alarms that were raised or cleared since `fit` or `load`.

        Its columns are the fields of the command's alarm records.
        """
        return self._seen().alarm_frame().to_native()

    def restated(self) -> Any:
        """A frame of the outcomes since `load` that differ from those learned for their times."""
        return self._seen().restated_frame().to_native()

    def plot(
        self, series: Any = None, model: str | None = None, *, last: int = 100, ax: Any = None
    ) -> Any:
        """Draw one series with its past intervals, and its last forecast in a fan of the levels.

        It returns a figure of Matplotlib.

        Parameters
        ----------
        series
            Its value in the key column, or a tuple for several columns. By default, the first.
        model
            By default, the first.
        last
            How many outcomes to show.
        ax
            Axes of Matplotlib to draw in.
        """
        from ocp_stream.frames._plot import plot

        return plot(self._history, series, model, last, ax)

    def _seen(self) -> History:
        if not self._history.library:
            raise ValueError("this calibrator has not been given a frame yet")
        return self._history
