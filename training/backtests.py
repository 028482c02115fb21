"""Made-up backtests: forecasts of many steps at once, from one origin after another."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator

from ocp_stream._jit import Array, Floats
from training.forecasts import half_widths, informed, shifted
from training.series import Series, chance, drift, log_uniform, pick, series_of

_PERIODS = {0: 4, 4: 2, 5: 0.2, 7: 3, 12: 4, 24: 3, 48: 0.4, 52: 0.7}
_MODELS = {
    **{"naive": 1.5, "drift": 0.5, "seasonal naive": 1.5, "seasonal mean": 1, "mean": 0.7},
    **{"smoothing": 2, "Holt-Winters": 4.5, "AR": 1},
}
_MOST_HORIZONS, _WILD_SHARE = 48, 0.04


class Backtest(NamedTuple):
    """Each matrix has a row for each origin, and a column for each step after it."""

    origins: Array
    y: Floats
    y_pred: Floats
    half_width: Floats  # Of the model's own bounds; NaN without them.
    is_made: Array  # Some horizons are never forecast, and some only from a later origin on.
    is_wild: Array
    period: int  # 0 unless the user names it.
    copies: bool  # Whether a horizon that comes later begins as a copy of the one before it.


def made_up_backtest(rng: Generator) -> Backtest:
    period = pick(rng, _PERIODS)
    steps = _steps(rng, period)
    origins = _origins(rng, steps, period)
    series = _grown(rng, series_of(rng, origins[-1] + steps + 1, period))
    times = origins[:, None] + np.arange(1, steps + 1)
    y, y_pred = series.y[times], _forecasts(rng, series, origins, times)
    half_width = np.full(y.shape, np.nan)
    if chance(rng, 0.15):
        y, y_pred = y.cumsum(1), y_pred.cumsum(1)
    elif chance(rng, 0.12):
        half_width = _half_widths(rng, series, times, y_pred)
    elif chance(rng, 0.04):
        y, y_pred = y - y_pred, np.zeros(y.shape)
    is_wild = np.zeros(y.shape, bool)
    if chance(rng, _WILD_SHARE):
        is_wild = times == rng.choice(times.ravel())
        spoilt = y if chance(rng, 0.8) else y_pred
        spoilt[is_wild] += np.abs(y - y_pred).mean() * 100 * log_uniform(rng, 1, 1e3) ** 2
    named_period = period * (origins[1] - origins[0] == 1 and chance(rng, 0.1))
    is_made, copies = _made(rng, y.shape), chance(rng, 0.5)
    return Backtest(origins, y, y_pred, half_width, is_made, is_wild, named_period, copies)


def _steps(rng: Generator, period: int) -> int:
    """Often whole seasons, so that a horizon is always the same hour of the day."""
    if period and chance(rng, 0.45):
        return max(2, min(int(period * pick(rng, {0.5: 1, 1: 3, 2: 1, 4: 0.3})), _MOST_HORIZONS))
    return int(log_uniform(rng, 2.5, _MOST_HORIZONS + 1))


def _origins(rng: Generator, steps: int, period: int) -> Array:
    stride = pick(rng, {"window": 6, "step": 3, "between": 1, "apart": 0.7})
    if stride == "step":
        gap, count = 1, int(log_uniform(rng, steps + 4, 12 * steps + 100))
    else:
        low, high = (1, steps) if stride == "between" else (steps, 4 * steps)
        gap = steps if stride == "window" else int(log_uniform(rng, low, high + 1))
        count = int(log_uniform(rng, 14, 100) if chance(rng, 0.15) else rng.integers(5, 15))
    return 2 * period + int(log_uniform(rng, 10, 100)) + gap * np.arange(count)


def _made(rng: Generator, shape: tuple[int, ...]) -> Array:
    windows, steps = shape
    is_made = np.ones(shape, bool)
    if chance(rng, 0.1):
        is_made[: rng.integers(1, windows), rng.integers(1, steps) :] = False
    elif chance(rng, 0.04):
        is_made[:, rng.permutation(steps)[rng.integers(2, 6) :]] = False
    elif chance(rng, 0.03):
        is_made[:, : rng.integers(steps - 1)] = False
    return is_made


def _grown(rng: Generator, series: Series) -> Series:
    """Some positive series grow for years, or come in waves like an epidemic."""
    length = len(series.y)
    if series.y.min() < 0 or chance(rng, 0.8):
        return series
    if chance(rng, 0.6):
        logs = np.arange(length) * rng.normal(0.6, 0.8) * log_uniform(rng, 0.3, 2) / length
    else:
        rate = drift(rng, length, log_uniform(rng, 5, 100))
        logs = (rate - rate.mean()).cumsum()
        logs *= log_uniform(rng, 0.05, 1.5) / logs.std()
    factor = np.exp(logs)
    y = series.y * factor
    y = y.round() if (series.y == series.y.round()).all() else y
    return series._replace(y=y, expected=series.expected * factor, spread=series.spread * factor)


def _forecasts(rng: Generator, series: Series, origins: Array, times: Array) -> Floats:
    y = series.y
    if series.is_driven:
        y_pred = series.expected[times]
    elif chance(rng, 0.12):
        y_pred = series.expected[times] + (informed(rng, series) - series.expected)[origins, None]
    elif y.min() >= 0 and y.any() and chance(rng, 0.25):
        offset = 1.0 if y.min() == 0 and (y == y.round()).all() else 0.01 * y.mean()
        logs = np.log(y + offset)
        fitted = _extrapolated(rng, logs, series.period, origins, times)
        y_pred = np.exp(fitted.clip(max=logs.max() + 1)) - offset
    else:
        y_pred = _extrapolated(rng, y, series.period, origins, times)
    if chance(rng, 0.12):
        is_relative = chance(rng, 0.5)
        y_pred = y_pred * rng.lognormal(0, 0.15) if is_relative else shifted(rng, y[times], y_pred)
    if y.min() >= 0 and chance(rng, 0.85):
        y_pred = y_pred.clip(0)
    return y_pred.round() if (y == y.round()).all() and chance(rng, 0.15) else y_pred


def _extrapolated(rng: Generator, y: Floats, period: int, origins: Array, times: Array) -> Floats:
    model, period = pick(rng, _MODELS), max(1, period * chance(rng, 0.9))
    last, ahead = origins[:, None], times - origins[:, None]
    if model in ("naive", "drift"):
        return y[last] + ahead * (y[last] - y[0]) / last * (model == "drift")
    if model in ("seasonal naive", "seasonal mean", "mean"):
        period = 1 if model == "mean" else period
        count = 1 if model == "seasonal naive" else int(log_uniform(rng, 2, 6 + 40 / period))
        newest = times + -ahead // period * period
        back = np.minimum(np.arange(count), newest[..., None] // period)
        return y[newest[..., None] - back * period].mean(-1)
    if model == "AR":
        centred = y - y.mean()
        memory = centred[1:] @ centred[:-1] / (centred @ centred or 1.0)
        means = y.cumsum()[last] / (last + 1)
        return means + (y[last] - means) * memory**ahead
    level = log_uniform(rng, 0.05, 0.9)
    if model == "smoothing":
        return holt_winters(y, level, 0.0, 0.0, 1.0, 1, origins, times.shape[1])
    trend = log_uniform(rng, 0.01, 0.3) * chance(rng, 0.6)
    season, damping = log_uniform(rng, 0.05, 0.5) * (period > 1), 1 - log_uniform(rng, 0.005, 0.2)
    return holt_winters(y, level, trend, season, damping, period, origins, times.shape[1])


def _half_widths(rng: Generator, series: Series, times: Array, y_pred: Floats) -> Floats:
    """Bounds that grow with the horizon, more or less as the errors do."""
    errors, ahead = np.abs(series.y[times] - y_pred), np.arange(1, times.shape[1] + 1)
    own = series._replace(y=series.y[times].ravel(), spread=series.spread[times].ravel())
    widths = half_widths(rng, own, y_pred.ravel()).reshape(times.shape)
    power = np.polyfit(np.log(ahead), np.log(errors.mean(0) + 0.1 * widths.mean()), 1)[0]
    growth = ahead ** np.clip(power + rng.normal(0, 0.15), 0, 1)
    # They allow for the noise alone, and so are often far too narrow.
    return widths * growth / growth.mean() / (log_uniform(rng, 1, 5) if chance(rng, 0.4) else 1)


@numba.njit
def holt_winters(
    y: Floats,
    level_rate: float,
    trend_rate: float,
    season_rate: float,
    damping: float,
    period: int,
    origins: Array,
    steps: int,
) -> Floats:
    """A row of forecasts for each origin."""
    level, trend, window = y[:period].mean(), 0.0, 0
    season, forecasts = y[:period] - level, np.empty((len(origins), steps))
    for t in range(origins[-1] + 1):
        error = y[t] - level - trend - season[t % period]
        level += trend + level_rate * error
        trend = damping * trend + level_rate * trend_rate * error
        season[t % period] += season_rate * (1 - level_rate) * error
        if t == origins[window]:
            for ahead in range(1, steps + 1):
                rise = trend * (1 - damping**ahead) / (1 - damping) if trend else 0.0
                forecasts[window, ahead - 1] = level + rise + season[(t + ahead) % period]
            window += 1
    return forecasts
