"""Made-up series: random mixes of noise, walks, seasons, trends, steps, spikes and promotions."""

from typing import NamedTuple, TypeVar

import numba
import numpy as np
from numpy.random import Generator

from ocp_stream._jit import Floats

_Choice = TypeVar("_Choice")
_PERIODS = {0: 5, 4: 2, 5: 0.2, 7: 2, 12: 4, 24: 3, 48: 1, 52: 0.7, 96: 0.4, 168: 0.4, 288: 0.3}


class Series(NamedTuple):
    y: Floats
    period: int
    #: What a model with outside inputs would know: y without its noise, and that noise's size.
    expected: Floats
    spread: Floats
    is_driven: bool = False  # Whether its past says little without those inputs.


def log_uniform(rng: Generator, low: float, high: float) -> float:
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def chance(rng: Generator, probability: float) -> bool:
    return rng.random() < probability


def pick(rng: Generator, weights: dict[_Choice, float]) -> _Choice:
    shares = np.cumsum(list(weights.values()))
    return list(weights)[int(shares.searchsorted(rng.random() * shares[-1]))]


@numba.njit
def autoregression(shocks: Floats, memory: float) -> Floats:
    values = shocks.copy()
    for t in range(1, len(values)):
        values[t] += memory * values[t - 1]
    return values


def drift(rng: Generator, length: int, steps: float) -> Floats:
    """Noise of variance 1 that forgets itself in about this many steps."""
    memory, shocks = 1 - 1 / steps, rng.normal(size=length)
    shocks[1:] *= np.sqrt(1 - memory**2)
    return autoregression(shocks, memory)


def made_up_series(rng: Generator) -> Series:
    period = pick(rng, _PERIODS)
    is_long = period > 52 or chance(rng, 0.5 if period >= 24 else 0.12)
    length = int(log_uniform(rng, 600, 4000) if is_long else log_uniform(rng, 40, 300))
    if is_long and chance(rng, 0.1):
        period = int(rng.integers(3, 200))
    return series_of(rng, length, period)


def series_of(rng: Generator, length: int, period: int) -> Series:
    season = _season(rng, length, period) if period else np.zeros(length)
    spread = _volatility(rng, length, period, season)
    if chance(rng, 0.08):
        return _driven(rng, season, spread, period)
    if chance(rng, 0.07):
        return _promoted(rng, season, period)
    known = season * log_uniform(rng, 0.3, 15) + _trend(rng, length) + _events(rng, length)
    unknown = _noise(rng, length) * spread + _level(rng, spread)
    y, expected, spread = _shaped(rng, known + unknown, known, spread)
    return Series(_measured(rng, y), period, expected, spread)


def _driven(rng: Generator, season: Floats, spread: Floats, period: int) -> Series:
    """Outside inputs move it widely, and its noise grows with it, or with a power of it."""
    length = len(season)
    inputs = drift(rng, length, log_uniform(rng, 1, 100) if chance(rng, 0.5) else 1)
    inputs = (inputs + season * chance(rng, 0.4)) * log_uniform(rng, 0.25, 2)
    expected = np.exp(inputs) if chance(rng, 0.6) else 0.01 + 1 / (1 + np.exp(-2 * inputs))
    power = pick(rng, {1.0: 3, 0.5: 1, 0.0: 1.5, rng.uniform(0, 1.2): 1.5})
    spread = (spread if chance(rng, 0.3) else 1) * expected**power * log_uniform(rng, 0.02, 0.4)
    noise = _noise(rng, length) if chance(rng, 0.3) else _shocks(rng, length)
    y = expected + spread * noise / noise.std()
    return Series(y.clip(0) if chance(rng, 0.6) else y, period, expected, spread, is_driven=True)


def _promoted(rng: Generator, season: Floats, period: int) -> Series:
    """Sales that are several times their usual now and then."""
    length, noise = len(season), log_uniform(rng, 0.08, 0.5)
    on = drift(rng, length, log_uniform(rng, 1, 3)) > rng.uniform(0.4, 1.9)
    known = on * rng.gamma(3, 1 / 3, length) * rng.uniform(0.5, 2) + season * rng.uniform(0, 0.2)
    level = drift(rng, length, log_uniform(rng, 5, 100)) * rng.uniform(0, 0.4)
    expected = np.exp(known.clip(max=5))
    y = expected * np.exp(level + noise * rng.normal(size=length))
    return Series(y, period, expected, expected * noise)


def _shocks(rng: Generator, length: int) -> Floats:
    freedom = log_uniform(rng, 2.5, 40)
    shocks = rng.standard_t(freedom, length)
    if chance(rng, 0.25):
        skew = rng.uniform(-0.25, 0.6)
        shocks = np.expm1(skew * shocks.clip(-6, 6)) / skew - skew / 2
    return shocks


def _noise(rng: Generator, length: int) -> Floats:
    noise = _shocks(rng, length)
    if chance(rng, 0.6):
        memory = rng.uniform(-0.3, 0.9) if chance(rng, 0.6) else 1 - log_uniform(rng, 0.005, 0.2)
        noise = autoregression(noise, memory)
        if chance(rng, 0.25):
            noise = autoregression(noise, rng.uniform(0, 0.8))
    if chance(rng, 0.25):
        spikes = (rng.random(length) < log_uniform(rng, 0.002, 0.08)) * rng.exponential(size=length)
        spikes *= log_uniform(rng, 3, 40) * (rng.choice([-1, 1], length) if chance(rng, 0.3) else 1)
        noise += autoregression(spikes, rng.uniform(0, 0.9) * chance(rng, 0.5))
    return noise


def _level(rng: Generator, spread: Floats) -> Floats:
    length, moves = len(spread), np.zeros(len(spread))
    if chance(rng, 0.6):
        moves += _shocks(rng, length) * spread * log_uniform(rng, 0.03, 3)
    if chance(rng, 0.25):
        jumps = (rng.random(length) < log_uniform(rng, 0.002, 0.04)) * rng.normal(size=length)
        moves += jumps * log_uniform(rng, 2, 15)
    return autoregression(moves, 1 - log_uniform(rng, 0.001, 0.05))


def _trend(rng: Generator, length: int) -> Floats:
    if chance(rng, 0.6):
        return np.zeros(length)
    slope = drift(rng, length, log_uniform(rng, 10, 1000)) * log_uniform(rng, 0.01, 0.6)
    return autoregression(slope, 0.997)


def _events(rng: Generator, length: int) -> Floats:
    """Promotions and other outside inputs, which only some models know of."""
    if chance(rng, 0.8):
        return np.zeros(length)
    if chance(rng, 0.5):
        return drift(rng, length, log_uniform(rng, 1, 5)) * log_uniform(rng, 1, 10)
    on = rng.random(length) < rng.uniform(0.03, 0.35)
    return on * rng.gamma(2, 0.5, length) * log_uniform(rng, 2, 10)


def _season(rng: Generator, length: int, period: int) -> Floats:
    """A profile that may be smooth or rough, and may change its strength and its shape."""
    phases, roughness = np.arange(length) % period, rng.uniform(0.2, 2)

    def profile() -> Floats:
        count = period // 2 + 1
        waves = (rng.normal(size=count) + 1j * rng.normal(size=count)) * (np.arange(count) > 0)
        shape = np.fft.irfft(waves / np.arange(count).clip(1) ** roughness, period)
        return (shape / shape.std())[phases]

    season = profile()
    if chance(rng, 0.5):
        change = drift(rng, length, period * log_uniform(rng, 1, 30)) * log_uniform(rng, 0.05, 0.7)
        season = season + profile() * change
    if period in (24, 48, 96) and chance(rng, 0.5):
        weekend = (np.arange(length) // period + rng.integers(7)) % 7 < 2
        season = season + weekend * (profile() - rng.uniform(0, 1)) * rng.uniform(0.1, 0.8)
    return season


def _volatility(rng: Generator, length: int, period: int, season: Floats) -> Floats:
    logs = np.zeros(length)
    if chance(rng, 0.6):
        logs += drift(rng, length, log_uniform(rng, 3, 300)) * rng.uniform(0.1, 0.9)
    if chance(rng, 0.15):
        jumps = (rng.random(length) < log_uniform(rng, 0.001, 0.02)) * rng.normal(size=length)
        logs += autoregression(jumps, 0.998)
    if period and chance(rng, 0.5 if period >= 24 else 0.2):
        logs += (season if chance(rng, 0.5) else _season(rng, length, period)) * rng.uniform(
            0.1, 0.8
        )
    return np.exp(logs)


def _shaped(rng: Generator, y: Floats, known: Floats, spread: Floats) -> tuple[Floats, ...]:
    """Leave a series plain, or make it positive, counts, lumpy or clipped."""
    kind = pick(rng, {"plain": 3, "positive": 4, "counts": 1.5, "lumpy": 1.2, "clipped": 0.8})
    middle, size = y.mean(), y.std()
    y, known, spread = (y - middle) / size, (known - middle) / size, spread / size
    if kind == "plain":
        offset = log_uniform(rng, 2, 100) * chance(rng, 0.75)
        return y + offset, known + offset, spread
    if kind == "clipped":
        low = rng.uniform(-1.5, 0.7)
        high = low + rng.uniform(1.5, 4) if chance(rng, 0.4) else np.inf
        return y.clip(low, high) - low, known.clip(low, high) - low, spread
    strength = log_uniform(rng, 0.08, 1.8 if kind == "positive" else 1.2)
    y, known = (np.exp(strength * part.clip(-6, 6)) for part in (y, known))
    if kind == "positive":
        return y, known, known * spread * strength
    if kind == "counts":
        mean = log_uniform(rng, 0.2, 300)
        return rng.poisson(mean * y).astype(float), mean * known, np.sqrt(mean * known)
    share, lot = log_uniform(rng, 0.03, 0.7), log_uniform(rng, 0.3, 50)
    sizes = np.ceil(lot * rng.lognormal(0, rng.uniform(0.1, 1.3), len(y)))
    if chance(rng, 0.5):  # Orders grow with their frequency.
        sizes = np.ceil(sizes * y ** rng.uniform(0, 1))
    return (rng.random(len(y)) < share * y) * sizes, share * known * sizes.mean(), known * lot


def _measured(rng: Generator, y: Floats) -> Floats:
    """Sometimes rounded, stuck for a while, or 0 for a while."""
    if chance(rng, 0.1) and (grain := np.abs(np.diff(y)).mean() * log_uniform(rng, 0.2, 4)):
        y = np.round(y / grain) * grain
    for _ in range(rng.integers(1, 4) * chance(rng, 0.1)):
        start = int(rng.integers(len(y)) * chance(rng, 0.8))
        y[start : start + int(log_uniform(rng, 1, len(y) / 4))] = y[start] * chance(rng, 0.5)
    return y
