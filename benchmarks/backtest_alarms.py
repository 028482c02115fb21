"""How often incidents are raised in multi-step backtests, and how soon for gross faults.

A time of a series counts once, however many horizons it has. A fault starts with the tenth
window, and is caught if it brings an incident sooner than the untouched series has one.
"""

from collections.abc import Callable, Iterator

import numpy as np

from benchmarks.backtests import backtests_in, replay, rolling
from benchmarks.common import Context
from ocp_stream import PretrainedUP
from ocp_stream.alarms._registry import ALARMS, kinds_of
from ocp_stream.engine._events import ALARM
from ocp_stream.evaluation._text import table
from ocp_stream.evaluation._yardstick import Backtest, windows_of

_SOUND_WINDOWS = 9
_INCIDENTS = [kinds_of(ALARMS).index(kind) for alarm in ALARMS for kind in alarm.causes]
#: From a backtest and each row's usual error, the outcomes that a fault would make.
FAULTS: dict[str, Callable[[Backtest, np.ndarray], np.ndarray]] = {
    "errors x10": lambda own, usual: own.y_pred + 10 * (own.y - own.y_pred),
    "shift of 10 errors": lambda own, usual: own.y + 10 * usual,
    "stuck at 0": lambda own, usual: np.zeros_like(own.y),
}


def incidents(backtest: Backtest) -> tuple[np.ndarray, np.ndarray]:
    """The series and the time of each one that is raised."""
    events = replay(backtest, PretrainedUP()).events
    is_raised = (events["category"] == ALARM) & events["raised"]
    events = events[is_raised & np.isin(events["cause"], _INCIDENTS)]
    return backtest.series[events["record"]], events["time"]


def rate_of(backtest: Backtest) -> str:
    """In 100,000 times. Those after a series' last cutoff are not learned yet."""
    last = np.zeros(backtest.series.max() + 1)
    np.maximum.at(last, backtest.series, backtest.cutoff)
    is_learned = backtest.time <= last[backtest.series]
    times = len(np.unique((backtest.series + 1j * backtest.time)[is_learned]))
    return f"{1e5 * len(incidents(backtest)[0]) / times:.0f}"


def catches(backtest: Backtest) -> Iterator[str]:
    """For each fault, the share of series in which it is caught, and the median steps to that."""
    series, is_sound = backtest.series, windows_of(backtest)[0] < _SOUND_WINDOWS
    errors = np.abs(backtest.y - backtest.y_pred)
    usual = np.bincount(series, errors * is_sound) / np.bincount(series, is_sound)
    start = np.full(len(usual), np.inf)
    np.minimum.at(start, series[~is_sound], backtest.time[~is_sound])

    def delays(y: np.ndarray) -> np.ndarray:
        rung, times = incidents(backtest._replace(y=np.where(is_sound, backtest.y, y)))
        steps, first = times - start[rung] + 1, np.full(len(usual), np.inf)
        np.minimum.at(first, rung[steps > 0], steps[steps > 0])
        return first[start < np.inf]

    anyway = delays(backtest.y)
    for fault in FAULTS.values():
        steps = delays(fault(backtest, usual[series]))
        caught = steps < anyway
        yield f"{caught.mean():.0%}, {np.median(steps[caught]):.0f}" if caught.any() else "0%"


def run(context: Context) -> Iterator[str]:
    rows = []
    for name, own in backtests_in(context.data, context.quick).items():
        rolled = rolling(own)
        one_step = Backtest(*(column[rolled.horizon == 1] for column in rolled))
        rows.append([name, *map(rate_of, (own, rolled, one_step)), *catches(own)])
    yield table(["collection", "in 100k", "every origin", "one step", *FAULTS], rows)
