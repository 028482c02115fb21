"""Ways to raise alarms: the engine with its defaults, and its peers."""

from collections.abc import Callable, Iterator
from typing import Any

import numpy as np
from river import drift

from benchmarks.faults import Series
from ocp_stream.alarms._fleet import CHANGE, FLEET, PACE, PACES, judge
from ocp_stream.alarms._fleet_signal import Limits
from ocp_stream.engine._engine import Engine
from ocp_stream.engine._results import Result
from ocp_stream.engine._routing import Part
from ocp_stream.engine._settings import Settings
from ocp_stream.engine._steps import Steps, join
from ocp_stream.evaluation._series import records_of
from ocp_stream.records._batch import Batch

#: For each series, the steps at which an alarm is raised.
Rule = Callable[[list[Series]], list[list[int]]]
_FIRST_ERRORS, _WINDOW = 20, 100


def result_of(fleet: list[Series]) -> Result:
    """Series are named by their place, and their times are steps."""
    values = np.concatenate([records_of(one.y, one.y_pred) for one in fleet])
    values["time"] = np.concatenate([np.arange(len(one.y)) for one in fleet])
    keys = [key for i, one in enumerate(fleet) for key in [str(i)] * len(one.y)]
    batch = Batch(keys, values["time"].astype(int).tolist(), [], [], values)
    return Engine(Settings.of()).process(Part(batch))


def ours(fleet: list[Series]) -> list[list[int]]:
    found: list[list[int]] = [[] for _ in fleet]
    for alarm in result_of(fleet).alarm_records():
        if alarm.state == "raised":
            found[int(alarm.key)].append(alarm.ts)
    return found


def fleet_steps(fleet: list[Series]) -> np.ndarray:
    """The sums that the fleet alarm sees, in time order."""
    result = result_of(fleet)
    return join([Steps.of(result.steps, result.batch.keys)]).sums


def rung_at(steps: np.ndarray, limits: Limits) -> np.ndarray:
    fleet, paces, changes = np.zeros(1, FLEET), np.zeros(PACES, PACE), np.empty(len(steps), CHANGE)
    changes = changes[: judge(fleet, paces, steps, np.arange(len(steps)), limits, changes)]
    return steps["time"][changes["step"][changes["raised"]]]


def fleet_alarms(fleet: list[Series]) -> list[float]:
    return rung_at(fleet_steps(fleet), Limits()).tolist()


def peers() -> dict[str, Iterator[tuple[str, Rule]]]:
    """Each with its settings, from the quietest."""
    return {
        "ADWIN": (
            (f"delta={delta:g}", _each(_river, drift.ADWIN(delta)))
            for delta in 10.0 ** -np.array([64, 48, 32, 24, 16, 12, 8, 4, 2])
        ),
        "Page-Hinkley": (
            (f"threshold={limit}", _each(_river, drift.PageHinkley(threshold=limit, mode="up")))
            for limit in (6400, 3200, 1600, 800, 400, 200, 100, 50)
        ),
        "rolling z": (
            (f"above {limit}", _each(_rolling_z, limit)) for limit in (80, 60, 40, 30, 20, 12, 8)
        ),
    }


def alarms_of(detector: Any, values: np.ndarray) -> list[int]:
    found = []
    for i, value in enumerate(values.tolist()):
        detector.update(value)
        if detector.drift_detected:
            found.append(i)
    return found


def _each(rule: Callable[[Any, np.ndarray], list[int]], setting: Any) -> Rule:
    return lambda fleet: [rule(setting, one.errors) for one in fleet]


def _river(detector: Any, errors: np.ndarray) -> list[int]:
    """They are not free of units, so they get sizes over the mean of the first that are not 0."""
    first = np.abs(errors[errors != 0][:_FIRST_ERRORS])
    return alarms_of(detector.clone(), np.abs(errors) / first.mean()) if len(first) else []


def _rolling_z(limit: float, errors: np.ndarray) -> list[int]:
    """An error far from the mean of those before it, in their standard deviations."""
    if len(errors) <= _FIRST_ERRORS:
        return []
    padded = np.concatenate([np.full(_WINDOW, np.nan), errors[:-1]])
    windows = np.lib.stride_tricks.sliding_window_view(padded, _WINDOW)[_FIRST_ERRORS:]
    distance, spread = (
        np.abs(errors[_FIRST_ERRORS:] - np.nanmean(windows, 1)),
        np.nanstd(windows, 1),
    )
    return (_FIRST_ERRORS + np.flatnonzero((distance > limit * spread) & (spread > 0))).tolist()
