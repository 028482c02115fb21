"""Forecasts of made-up series, by everyday models with random constants."""

from typing import NamedTuple

import numba
import numpy as np
from numpy.random import Generator

from ocp_stream._jit import Floats
from training.series import Series, chance, drift, log_uniform, made_up_series, pick

_MODELS = {"naive": 2, "seasonal naive": 1.5, "smoothing": 3, "Holt-Winters": 3.5, "AR": 1.5}


class Stream(NamedTuple):
    y: Floats
    y_pred: Floats
    half_width: Floats  # Of the model's own bounds; NaN without them.
    lags: np.ndarray  # How many earlier outcomes are still missing at each forecast.
    period: int  # 0 unless the user names it.
    unsigned: bool  # Whether only the sizes of the errors are given.


def made_up_stream(rng: Generator) -> Stream:
    series = made_up_series(rng)
    y, length = series.y, len(series.y)
    lag = int(log_uniform(rng, 1, 49)) * chance(rng, 0.3)
    lags = np.arange(length) % (lag + 1) if chance(rng, 0.15) else np.full(length, lag)
    # A model may look further ahead than its outcomes are late, or less far.
    ahead = int(log_uniform(rng, 1, 30)) if chance(rng, 0.12) else 1 + lag * chance(rng, 0.6)
    if series.is_driven:
        y_pred = series.expected
    elif chance(rng, 0.15):
        y_pred = informed(rng, series)
    else:
        y_pred = _extrapolated(rng, series, ahead)
    if chance(rng, 0.15):
        y_pred = y_pred * rng.lognormal(0, 0.15) if chance(rng, 0.5) else shifted(rng, y, y_pred)
    if y.min() >= 0 and chance(rng, 0.85):
        y_pred = y_pred.clip(0)
    if (y == y.round()).all() and chance(rng, 0.15):
        y_pred = y_pred.round()
    half_width = half_widths(rng, series, y_pred) if chance(rng, 0.1) else np.full(length, np.nan)
    unsigned = chance(rng, 0.06) and np.isnan(half_width[0])
    if unsigned or chance(rng, 0.12):
        y, y_pred = y - y_pred, np.zeros(length)
    start = int(rng.integers(1, max(2, min(length // 3, 2 * series.period + 12))))
    period = series.period * chance(rng, 0.1)
    return Stream(y[start:], y_pred[start:], half_width[start:], lags[start:], period, unsigned)


def _extrapolated(rng: Generator, series: Series, ahead: int) -> Floats:
    model, y = pick(rng, _MODELS), series.y
    period = max(1, series.period * chance(rng, 0.9) * (3 * series.period < len(y)))
    if model == "naive":
        return _delayed(y, ahead)
    if model == "seasonal naive":
        return _delayed(y, -(-ahead // period) * period)
    if y.min() >= 0 and y.any() and chance(rng, 0.3):
        offset = 1.0 if y.min() == 0 and (y == y.round()).all() else 0.01 * y.mean()
        logs = np.log(y + offset)
        return np.exp(_fitted(rng, model, logs, period, ahead).clip(max=logs.max() + 2)) - offset
    return _fitted(rng, model, y, period, ahead)


def _fitted(rng: Generator, model: str, y: Floats, period: int, ahead: int) -> Floats:
    if model == "AR":
        past = [_delayed(y, ahead + back) for back in range(rng.integers(1, 4))]
        inputs = np.column_stack([*past, np.ones(len(y))])
        return inputs @ np.linalg.lstsq(inputs, y)[0]
    level = log_uniform(rng, 0.05, 0.9)
    if model == "smoothing":
        return _holt_winters(y, level, 0.0, 0.0, 1, ahead)
    trend = log_uniform(rng, 0.01, 0.2) * chance(rng, 0.6)
    return _holt_winters(y, level, trend, log_uniform(rng, 0.05, 0.5) * (period > 1), period, ahead)


def informed(rng: Generator, series: Series) -> Floats:
    """A model with outside inputs, which knows the pattern and follows the level slowly."""
    y, expected = series.y, series.expected
    rate = log_uniform(rng, 0.005, 0.3)
    if expected.min() > 0:
        means = (
            _holt_winters(part, rate, 0.0, 0.0, 1, 1) for part in (y + 0.1 * expected, expected)
        )
        return expected * next(means) / next(means) / 1.1
    return expected + _holt_winters(y - expected, rate, 0.0, 0.0, 1, 1)


def shifted(rng: Generator, y: Floats, y_pred: Floats) -> Floats:
    return y_pred + rng.normal() * np.abs(y - y_pred).mean()


def half_widths(rng: Generator, series: Series, y_pred: Floats) -> Floats:
    """Bounds that know more or less about the errors, and may be too wide or too narrow."""
    shape = (series.spread + 0.05 * series.spread.mean()) ** (
        rng.uniform(0.5, 1) * chance(rng, 0.7)
    )
    shape = shape * np.exp(drift(rng, len(shape), log_uniform(rng, 1, 50)) * rng.uniform(0, 0.3))
    usual = np.mean(np.abs(series.y - y_pred) / shape) or 1.0
    return shape * usual * 2.6 * rng.lognormal(0, 0.2 if chance(rng, 0.6) else 0.6)


def _delayed(y: Floats, steps: int) -> Floats:
    return y[(np.arange(len(y)) - steps).clip(0)]


@numba.njit
def _holt_winters(
    y: Floats, level_rate: float, trend_rate: float, season_rate: float, period: int, ahead: int
) -> Floats:
    level, trend = y[:period].mean(), 0.0
    season, forecasts = y[:period] - level, np.full(len(y), y[0])
    for t in range(len(y) - ahead):
        error = y[t] - level - trend - season[t % period]
        level += trend + level_rate * error
        trend = 0.95 * trend + level_rate * trend_rate * error
        season[t % period] += season_rate * (1 - level_rate) * error
        forecasts[t + ahead] = level + min(ahead, 10) * trend + season[(t + ahead) % period]
    return forecasts
