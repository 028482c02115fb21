"""AdaptiveUP: a forecast of the score's quantile, with UP-OCP betting on top of it.

docs/adaptive-up.md describes the rule and proves its guarantee.
"""

import math
from datetime import timedelta
from statistics import NormalDist

import numpy as np

from ocp_stream._jit import Floats, inlined
from ocp_stream._time import parse_duration
from ocp_stream.methods import _season
from ocp_stream.methods._checks import check_alpha, check_count
from ocp_stream.methods._method import Method
from ocp_stream.methods._rule import ALPHA, OWN_NOTES, RADIUS, STEP, Rule
from ocp_stream.methods._up import compound, payoff, stake

RATES = (1.0, 1 / 4, 1 / 32, 1 / 512)
FAST, SLOW = 1, 3
PLAIN = len(RATES)
SCALES = PLAIN + 2  # With a season: its profile times a slow and a fast average.

SEARCHING = 1
AGE, NONZERO, TYPICAL, TOP, LEVEL, DESEASONED = range(1, 7)
GROWTH, BET_STEPS, BET_MISSES, BET_LAG, AVERAGES = range(7, 12)
SHARES = AVERAGES + PLAIN
SEASON = SHARES + SCALES
BASE, CAP, ISSUED_SCALES = range(OWN_NOTES, OWN_NOTES + 3)

FIRST_WEALTH = 1e-6
LOWEST_LEVEL, HIGHEST_LEVEL = 0.25, 1e6
LOWEST_SCALE = 1e-3  # Of the typical non-zero score.
TINY = 1e-290
_SLOWEST_PUSH = 0.03
_UNIFORM_SHARE = 1e-4
# Half the scores of one side are 0, so its fast averages are mostly noise. These have a mean of 1.
_ONE_SIDED_TILT = (0.05, 0.2, 1.5, 2.25)
_GLITCH = 20
_HIGH_SCORE = 1.75
_TRIAL_STEPS, _USEFUL_SHARE = 1024, 0.1
_STEP_CHOICES, _MOST_PHASES = (1, 60, 300, 900, 1800, 3600, 86_400, 604_800), 400


@inlined
def _radius(params: Floats, row: Floats, ticket: Floats) -> float:
    season, scales = row[SEASON:], ticket[ISSUED_SCALES:]
    ratio = _season.usual_ratio(season, ticket[STEP]) if season[_season.PERIOD] else 0.0
    for k in range(PLAIN):
        scales[k] = row[AVERAGES + k]
    scales[PLAIN] = ratio * row[AVERAGES + SLOW]
    scales[PLAIN + 1] = ratio * row[DESEASONED]
    base = row[LEVEL] * max(_blend(row, scales), row[TYPICAL] * LOWEST_SCALE)
    ticket[BASE], ticket[CAP] = base, 2 * row[TOP]
    return min(base * (1 + _bet(params[ALPHA], row)), ticket[CAP])


@inlined
def _blend(row: Floats, scales: Floats) -> float:
    total = 0.0
    for k in range(SCALES):
        total += row[SHARES + k] * scales[k]
    return total


@inlined
def _bet(alpha: float, row: Floats) -> float:
    """UP-OCP's radius, in units of the base."""
    if row[BET_STEPS] == 0:
        return 0.0
    return FIRST_WEALTH * row[GROWTH] * max(0.0, stake(alpha, row[BET_MISSES], row[BET_STEPS]))


@inlined
def _update(params: Floats, row: Floats, ticket: Floats, score: float, lag: float) -> None:
    alpha = params[ALPHA]
    # No bet could have covered a score beyond the cap.
    if 0 < ticket[CAP] >= score:
        _settle_bet(alpha, row, score > ticket[RADIUS], lag)
    if ticket[BASE] > 0:
        push = _SLOWEST_PUSH if row[AGE] > _SLOWEST_PUSH**-2 else 1 / math.sqrt(row[AGE])
        push *= (score > ticket[BASE]) - alpha
        level = row[LEVEL] * _grow((push / math.sqrt(1 + lag) if lag else push) / 8)
        row[LEVEL] = min(max(level, LOWEST_LEVEL), HIGHEST_LEVEL)
        _move_shares(row, ticket[ISSUED_SCALES:], push)
    row[TOP] = max(row[TOP], score)
    if row[TOP] > 0:
        _learn_scales(params, row, ticket, score)


@inlined
def _grow(rate: float) -> float:
    """Close to `exp(8 * rate)`, positive for rates above -1, and far cheaper."""
    factor = 1 + rate + rate * rate / 2
    factor *= factor
    factor *= factor
    return factor * factor


@inlined
def _settle_bet(alpha: float, row: Floats, missed: bool, lag: float) -> None:
    misses, steps = row[BET_MISSES] + missed, row[BET_STEPS] + 1
    if misses <= alpha * steps:
        # Back on target. Starting afresh, the bettor banks no credit and never ages.
        row[GROWTH] = 1
        row[BET_STEPS] = row[BET_MISSES] = row[BET_LAG] = 0
        return
    # Bets that overlap share their winnings: the growth is a root of UP-OCP's, by the longest lag.
    if lag > row[BET_LAG]:
        row[GROWTH] **= (1 + row[BET_LAG]) / (1 + lag)
        row[BET_LAG] = lag
    factor = payoff(alpha, row[BET_MISSES], row[BET_STEPS], missed)
    row[GROWTH] = compound(row[GROWTH], factor, row[BET_LAG])
    row[BET_MISSES], row[BET_STEPS] = misses, steps


@inlined
def _move_shares(row: Floats, scales: Floats, push: float) -> None:
    """After a miss, favour the scales that were larger than the blend; else the smaller ones."""
    if row[SEASON + _season.PERIOD]:
        _reweigh(row, scales, push, SCALES)
    else:
        _reweigh(row, scales, push, PLAIN)


@inlined
def _reweigh(row: Floats, scales: Floats, push: float, count: int) -> None:
    largest, blend, total = row[TYPICAL], _blend(row, scales), 0.0
    for k in range(count):
        largest = max(largest, scales[k])
    gain = push / max(largest, blend)
    for k in range(count):
        row[SHARES + k] *= _grow(gain * (scales[k] - blend))
        total += row[SHARES + k]
    keep = (1 - _UNIFORM_SHARE) / total
    for k in range(count):
        row[SHARES + k] = row[SHARES + k] * keep + _UNIFORM_SHARE / count


@inlined
def _learn_scales(params: Floats, row: Floats, ticket: Floats, score: float) -> None:
    if row[AGE]:
        score = min(score, _GLITCH * max(ticket[RADIUS], row[TYPICAL]))
    row[AGE] += 1
    if score > 0:
        row[NONZERO] += 1
        row[TYPICAL] += (max(score, TINY) - row[TYPICAL]) * _slow_rate(row[NONZERO])
    # Averages that decayed to subnormal numbers would be slow to compute with.
    score = max(score, row[TYPICAL] * 1e-9)
    _learn_season(params, row, ticket[STEP], score)
    youth = _slow_rate(row[AGE])
    for k in range(PLAIN):
        row[AVERAGES + k] += (score - row[AVERAGES + k]) * max(RATES[k], youth)


@inlined
def _slow_rate(count: float) -> float:
    return RATES[SLOW] if count * RATES[SLOW] >= 1 else 1 / count


@inlined
def _learn_season(params: Floats, row: Floats, step: float, score: float) -> None:
    season = row[SEASON:]
    if not season[_season.PERIOD]:
        # Short seasons stand out against the fast average, and long ones against the slow one.
        histories = int(row[AGE] - 1) // _season.HISTORY_BITS
        high = score > _HIGH_SCORE * row[AVERAGES + (SLOW if histories % 2 else FAST)]
        if _season.search(season, step, high, hurry=histories == 0):
            row[DESEASONED] = row[AVERAGES + FAST]
            _give_season(row, 0.5)
    elif row[AGE] == 1:
        row[DESEASONED], season[_season.MARK] = score, step
    else:
        deseasoned = score / _season.usual_ratio(season, step)
        row[DESEASONED] += (deseasoned - row[DESEASONED]) * RATES[FAST]
        _season.learn_ratio(season, step, score / row[AVERAGES + SLOW])
        if params[SEARCHING] and _season_failed(row, step):
            _season.begin(season, 0, step)
            _give_season(row, 0.0)


@inlined
def _season_failed(row: Floats, step: float) -> bool:
    trial = max(_TRIAL_STEPS, 10 * row[SEASON + _season.PERIOD])
    return (
        int(row[AGE]) % _TRIAL_STEPS == 0
        and step - row[SEASON + _season.MARK] >= trial
        and row[SHARES + PLAIN] + row[SHARES + PLAIN + 1] < _USEFUL_SHARE
    )


@inlined
def _give_season(row: Floats, share: float) -> None:
    """Set the seasonal scales' share of the blend; the others keep their proportions."""
    plain = 1 - row[SHARES + PLAIN] - row[SHARES + PLAIN + 1]
    for k in range(PLAIN):
        row[SHARES + k] *= (1 - share) / plain
    row[SHARES + PLAIN] = row[SHARES + PLAIN + 1] = share / 2


_RULE = Rule(_radius, _update, params=2, ticket=ISSUED_SCALES + SCALES)


class AdaptiveUP(Method, name="adaptive-up", rule=_RULE):
    """The default method: nothing to tune, at any scale and any age.

    A blend of moving averages of the score does the daily work. UP-OCP bets on top of it and
    bounds the excess misses, however bad that blend is.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    season
        The period with which errors rise and fall: a number of steps, or a duration such as
        `"1d"`, which is read from the timestamps. By default it is looked for in the scores.

    Examples
    --------
    >>> import numpy as np
    >>> scores = np.abs(np.random.default_rng(0).normal(size=5000))
    >>> radii = AdaptiveUP(alpha=0.05).update_many(scores)
    >>> print(f"{np.mean(scores <= radii):.2f}, {np.median(radii):.1f}")
    0.95, 2.0
    """

    def __init__(self, alpha: float = 0.05, season: int | str | timedelta | None = None) -> None:
        self.season = season
        period = 0
        if isinstance(season, timedelta) or (isinstance(season, str) and not season.isdigit()):
            period, self._step_seconds = _phases_of(parse_duration(season, "season"))
        elif season is not None:
            period = check_count("season", int(season) if isinstance(season, str) else season, 2)
        # One spelling for each season, by which stored settings are compared.
        self._season_name = (
            f"{round(period * self._step_seconds, 6):.15g}s"
            if self._step_seconds
            else period or None
        )
        words = math.ceil(period / 8) or _season.SEARCH_WORDS
        row = np.zeros(SEASON + _season.MEMORY + words)
        row[LEVEL], row[GROWTH] = _gaussian_level(check_alpha(alpha), sides=2), 1
        shared = SCALES if period else PLAIN
        row[SHARES : SHARES + shared] = 1 / shared
        row[SEASON + _season.PERIOD] = period
        super().__init__(alpha, [season is None], row)

    def _first_row_of_one_side(self) -> Floats:
        row = self._first_row.copy()
        row[LEVEL] = _gaussian_level(self.alpha, sides=1)
        row[SHARES : SHARES + PLAIN] *= _ONE_SIDED_TILT
        return row


def _gaussian_level(alpha: float, sides: int) -> float:
    """The level that suits Gaussian errors. Under delay, a poor start would take long to mend."""
    mean_score = sides / math.sqrt(2 * math.pi)
    return max(-NormalDist().inv_cdf(max(alpha / sides, TINY)) / mean_score, LOWEST_LEVEL)


def _phases_of(seconds: float) -> tuple[int, float]:
    """Cut a duration at the finest usual sampling rate that keeps its profile small."""
    step = next((s for s in _STEP_CHOICES if seconds / s <= _MOST_PHASES), seconds / _MOST_PHASES)
    period = max(2, round(seconds / step))
    return period, seconds / period
