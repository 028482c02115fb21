"""What a calibrator keeps for a notebook to look at. It is not stored, and shapes no interval."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ocp_stream._jit import Array
from ocp_stream._time import parse_time
from ocp_stream.evaluation._figures import GroupFigures, figures_by
from ocp_stream.frames._arguments import level_name
from ocp_stream.frames._arrays import Groups, as_times, new_frame
from ocp_stream.frames._intervals import Intervals
from ocp_stream.frames._run import Outputs, Restated
from ocp_stream.records._batch import NO_HORIZON
from ocp_stream.records._outputs import AlarmRecord

#: Beside the backtest, so that a calibrator that lives long does not grow for ever.
MOST_KEPT = 1_000_000
_ALARM_NUMBERS: dict[str, type] = {"seq": int, "events": int, "horizon": int}
_ALARM_NUMBERS |= dict.fromkeys(("alpha", "observed", "expected", "severity"), float)


class History(NamedTuple):
    #: That of the last frame, as narwhals calls it.
    library: Any = None
    time_dtype: Any = None
    backtest: Intervals | None = None
    #: Makes the frame of the backtest with its intervals.
    backtest_frame: Callable[[], Any] | None = None
    settled: tuple[Intervals, ...] = ()
    predicted: Intervals | None = None
    alarms: tuple[AlarmRecord, ...] = ()
    restated: tuple[Restated, ...] = ()

    def after(self, outputs: Outputs, is_backtest: bool = False) -> "History":
        intervals, settled = outputs.intervals, self.settled
        if not is_backtest and len((judged := intervals.judged()).table):
            settled = (*settled, judged)
        while settled[1:] and sum(len(own.table) for own in settled) > MOST_KEPT:
            settled = settled[1:]
        return self._replace(
            library=intervals.labels.implementation,
            time_dtype=intervals.time_dtype,
            backtest=intervals if is_backtest else self.backtest,
            settled=settled,
            alarms=(*self.alarms, *outputs.alarms)[-MOST_KEPT:],
            restated=(*self.restated, *outputs.restated)[-MOST_KEPT:],
        )

    def judged(self) -> list[Intervals]:
        return [*([self.backtest.judged()] if self.backtest else []), *self.settled]

    def alarm_frame(self) -> Any:
        columns: dict[str, Any] = {}
        for field in AlarmRecord.__struct_fields__:
            columns[field] = values = [getattr(alarm, field) for alarm in self.alarms]
            if kind := _ALARM_NUMBERS.get(field):
                numbers = np.array(values, float)
                whole: Array = np.ma.array(np.nan_to_num(numbers), int, mask=np.isnan(numbers))
                columns[field] = whole if kind is int else numbers
            elif field in ("ts", "since"):
                columns[field] = self._times(values)
        return new_frame(columns, self.library)

    def restated_frame(self) -> Any:
        columns: dict[str, Any] = {
            "key": [own.key for own in self.restated],
            "ts": self._times([own.ts for own in self.restated]),
            "y": np.array([own.y for own in self.restated], float),
            "learned": np.array([own.learned for own in self.restated], float),
        }
        return new_frame(columns, self.library)

    def coverage_frame(self, by: list[str]) -> Any:
        """A row for each model and level, and for each horizon, series or group that is in `by`."""
        parts = self.judged()
        if not any(len(part.table) for part in parts):
            raise ValueError("no forecast has met its outcome yet; fit or update comes first")
        models = list(dict.fromkeys(name for part in parts for name in part.models))
        alphas = sorted({alpha for part in parts for alpha in part.settings.alphas}, reverse=True)
        series: dict[tuple[Any, ...], int] = {}
        found: dict[str, list[Array]] = {}
        group_columns, names = parts[0].settings.known.groups, dict[bytes, int]()
        for part in parts:
            table, own = part.table, {}
            own["model"] = np.array([*map(models.index, part.models)])[table["model"]]
            if "series" in by:
                labels = part.labels.iter_rows() if part.labels.columns else [()]
                codes = [series.setdefault(label, len(series)) for label in labels]
                own["series"] = np.array(codes)[table["series"]]
            own["horizon"] = table["horizon"] - NO_HORIZON
            for place, column in enumerate(group_columns):
                given = part.table["groups"][:, place].tolist() if column in by else ()
                own[f"by {column}"] = np.array(
                    [names.setdefault(n, len(names)) for n in given], int
                )
            for level, alpha in enumerate(part.settings.alphas):
                own["level"] = np.full(len(table), alphas.index(alpha))
                own["covered"] = table["covered"][:, level]
                own["width"] = table["upper"][:, level] - table["lower"][:, level]
                for name, values in own.items():
                    found.setdefault(name, []).append(values)
        joined = {name: np.concatenate(values) for name, values in found.items()}
        fields = [f"by {name}" if name in group_columns else name for name in by]
        joined = {name: values for name, values in joined.items() if len(values)}
        several = (Groups.of(joined[name]) for name in ("model", "level", *fields))
        groups = Groups.crossed(several, len(joined["model"]))
        first = {name: values[groups.first_rows] for name, values in joined.items()}
        columns: dict[str, Any] = {"model": [models[code] for code in first["model"]]}
        columns["level"] = np.array([float(level_name(alpha)) for alpha in alphas])[first["level"]]
        for name in by:
            if name in group_columns:
                spelled = [own.decode() for own in names]
                columns[name] = [spelled[code] for code in first[f"by {name}"]]
                continue
            if name == "horizon":
                columns[name] = np.ma.masked_equal(first[name].astype(int) + NO_HORIZON, NO_HORIZON)
                continue
            for column, labels in zip(
                parts[0].labels.columns, zip(*series, strict=True), strict=True
            ):
                columns[column] = [labels[code] for code in first[name]]
        count = len(groups.first_rows)
        figures = figures_by(groups.of_row, count, joined["covered"], joined["width"])
        return new_frame(
            columns | dict(zip(GroupFigures._fields, figures, strict=True)), self.library
        )

    def _times(self, written: list[Any]) -> list[Any]:
        """As dates if the frames had dates, and else as they were written."""
        times = as_times((parse_time(time)[0] for time in written), self.time_dtype)
        is_alike = len(set(map(type, written)) - {type(None)}) < 2
        return times or (written if is_alike else [time and str(time) for time in written])
