"""AdaptiveUP: a forecast of the score's quantile, with UP-OCP betting on top of it.

docs/proofs.md describes the rule and proves its guarantee.
"""

import math
from datetime import timedelta
from statistics import NormalDist
from typing import Any

import numpy as np

from ocp_stream._checks import check_alpha
from ocp_stream._jit import Array, Floats, Struct, inlined, kernel
from ocp_stream.methods import _bettor, _season
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, issued_struct, params_struct, state_struct
from ocp_stream.methods._season_length import SeasonLength

RATES = (1.0, 1 / 4, 1 / 32, 1 / 512)
FAST, MEDIUM, SLOW = 1, 2, 3
PLAIN = len(RATES)
SCALES = PLAIN + 2  # With a season: its profile times a slow and a fast average.

_COUNT, _MOST_COUNT = np.dtype("u4"), 2**30
_PARAMS = params_struct("finds_season")
_STATE = state_struct(
    "typical",
    "top",
    "level",
    "deseasoned",
    "growth",  # Of the bettor's wealth.
    averages=PLAIN,
    shares=SCALES,
    age=_COUNT,  # The scores since the first that was not 0.
    nonzero=_COUNT,
    bet_steps=_COUNT,
    bet_misses=_COUNT,
    bet_lag=_COUNT,
    season=_season.SEASON,  # The memory is the season's too.
)
_ISSUED = issued_struct("base", "cap", scales=SCALES)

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
_FEWEST_OTHERS, _DWARFED, _FAR_DWARFED = 8, 10.0, 1e4


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    ratio = _season.usual_ratio(state.season, memory, issued.step) if state.season.period else 0.0
    for k in range(PLAIN):
        issued.scales[k] = state.averages[k]
    issued.scales[PLAIN] = ratio * state.averages[SLOW]
    issued.scales[PLAIN + 1] = ratio * state.deseasoned
    issued.base = state.level * max(_blend(state, issued), state.typical * LOWEST_SCALE)
    issued.cap = 2 * state.top
    return min(issued.base * (1 + _bettor.bet(params.alpha, state)), issued.cap)


@inlined
def _blend(state: Struct, issued: Struct) -> float:
    total = 0.0
    for k in range(SCALES):
        total += state.shares[k] * issued.scales[k]
    return total


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    # No bet could have covered a score beyond the cap.
    if 0 < issued.cap >= score:
        _bettor.settle(params.alpha, state, score > issued.radius, lag)
    if issued.base > 0:
        push = _SLOWEST_PUSH if state.age > _SLOWEST_PUSH**-2 else 1 / math.sqrt(state.age)
        push *= (score > issued.base) - params.alpha
        level = state.level * _grow((push / math.sqrt(1 + lag) if lag else push) / 8)
        state.level = min(max(level, LOWEST_LEVEL), HIGHEST_LEVEL)
        # With a count that is known at each call, the loops are unrolled.
        if state.season.period:
            _move_shares(state, issued, push, SCALES)
        else:
            _move_shares(state, issued, push, PLAIN)
    if 0 < _DWARFED * score < state.typical and _began_wild(state):
        _start_afresh(params, state, memory, issued.step)
    state.top = max(state.top, score)
    if state.top > 0:
        score = _learn_typical(state, issued, score)
        _learn_season(params, state, memory, issued.step, score)
        youth = _slow_rate(state.age)
        for k in range(PLAIN):
            state.averages[k] += (score - state.averages[k]) * max(RATES[k], youth)


@inlined
def _began_wild(state: Struct) -> bool:
    """Whether `typical` is little but the first score, which alone is learned uncut."""
    fast, medium, slow = state.averages[FAST], state.averages[MEDIUM], state.averages[SLOW]
    if _DWARFED * fast >= state.typical or medium > slow or state.nonzero < _FEWEST_OTHERS:
        return False
    faded = math.exp(min(1 - state.nonzero * RATES[SLOW], 0.0))
    tops = state.typical / (state.top * faded * _slow_rate(state.nonzero))
    # Markers of missing values come several at a time, but then stand out far more.
    return 0.9 < tops < (4.0 if _FAR_DWARFED * fast < state.typical else 1.1)


@kernel
def _start_afresh(params: Struct, state: Struct, memory: Floats, step: float) -> None:
    """`top` and the bettor stay as they are, since the guarantee rests on them."""
    state.age = state.nonzero = state.typical = 0
    for k in range(PLAIN):
        state.averages[k] = 0
    # Covering everything has worn the level down. This is about the one for Gaussian errors.
    state.level = max(state.level, math.sqrt(-2 * math.log(params.alpha)))
    _season.begin(state.season, memory, state.season.period, step)


@inlined
def _grow(rate: float) -> float:
    """Close to `exp(8 * rate)`, positive for rates above -1, and far cheaper."""
    factor = 1 + rate + rate * rate / 2
    factor *= factor
    factor *= factor
    return factor * factor


@inlined
def _move_shares(state: Struct, issued: Struct, push: float, count: int) -> None:
    """After a miss, favour the scales that were larger than the blend; else the smaller ones."""
    largest, blend, total = state.typical, _blend(state, issued), 0.0
    for k in range(count):
        largest = max(largest, issued.scales[k])
    gain = push / max(largest, blend)
    for k in range(count):
        state.shares[k] *= _grow(gain * (issued.scales[k] - blend))
        total += state.shares[k]
    keep = (1 - _UNIFORM_SHARE) / total
    for k in range(count):
        state.shares[k] = state.shares[k] * keep + _UNIFORM_SHARE / count


@inlined
def _learn_typical(state: Struct, issued: Struct, score: float) -> float:
    """Returns the score as the averages should see it: neither a glitch nor quite 0."""
    if state.age:
        score = min(score, _GLITCH * max(issued.radius, state.typical))
    # A step back by whole cycles of searches and trials changes nothing at such an age.
    state.age += 1 if state.age < _MOST_COUNT else 1 - _season.HISTORY_BITS * _TRIAL_STEPS
    if score > 0:
        state.nonzero = min(state.nonzero + 1, _MOST_COUNT)
        state.typical += (max(score, TINY) - state.typical) * _slow_rate(state.nonzero)
    # Averages that decayed to subnormal numbers would be slow to compute with.
    return max(score, state.typical * 1e-9)


@inlined
def _slow_rate(count: float) -> float:
    return RATES[SLOW] if count * RATES[SLOW] >= 1 else 1 / count


@inlined
def _learn_season(params: Struct, state: Struct, memory: Floats, step: float, score: float) -> None:
    season = state.season
    if not season.period:
        # Short seasons stand out against the fast average, and long ones against the slow one.
        histories = int(state.age - 1) // _season.HISTORY_BITS
        high = score > _HIGH_SCORE * state.averages[SLOW if histories % 2 else FAST]
        if _season.search(season, memory, step, high, histories == 0):
            state.deseasoned = state.averages[FAST]
            _give_season(state, 0.5)
    elif state.age == 1:
        state.deseasoned, season.mark = score, step
    else:
        deseasoned = score / _season.usual_ratio(season, memory, step)
        state.deseasoned += (deseasoned - state.deseasoned) * RATES[FAST]
        _season.learn_ratio(season, memory, step, score / state.averages[SLOW])
        if params.finds_season and _season_failed(state, step):
            _season.begin(season, memory, 0, step)
            _give_season(state, 0.0)


@inlined
def _season_failed(state: Struct, step: float) -> bool:
    return (
        int(state.age) % _TRIAL_STEPS == 0
        and step - state.season.mark >= max(float(_TRIAL_STEPS), 10 * state.season.period)
        and state.shares[PLAIN] + state.shares[PLAIN + 1] < _USEFUL_SHARE
    )


@inlined
def _give_season(state: Struct, share: float) -> None:
    """Set the seasonal scales' share of the blend; the others keep their proportions."""
    plain = 1 - state.shares[PLAIN] - state.shares[PLAIN + 1]
    for k in range(PLAIN):
        state.shares[k] *= (1 - share) / plain
    state.shares[PLAIN] = state.shares[PLAIN + 1] = share / 2


_OF_ONE_LEVEL = {"level", *(_bettor.BETTOR.names or ())}
_INHERITED = (*(name for name in _STATE.names or () if name not in _OF_ONE_LEVEL), "memory")
_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE, _ISSUED, _INHERITED)


class AdaptiveUP(ScoreMethod, name="adaptive-up", rule=_RULE):
    """Symmetric intervals with nothing to tune, in little time and memory.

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
        period, self._step_seconds = SeasonLength.of(season)
        shared = SCALES if period else PLAIN
        state = {
            "level": _gaussian_level(check_alpha(alpha), sides=2),
            "growth": 1,
            "shares": [1 / shared] * shared + [0] * (SCALES - shared),
            "season": (period, 0),
        }
        super().__init__(alpha, {"finds_season": season is None}, state, _season.memory_for(period))

    def _identity(self) -> dict[str, Any]:
        return {"season": SeasonLength.of(self.season).spelled}

    def _initial_state_of_one_side(self) -> Array:
        state = self._initial_state.copy()
        state["level"] = _gaussian_level(self.alpha, sides=1)
        state["shares"][0, :PLAIN] *= _ONE_SIDED_TILT
        return state


def _gaussian_level(alpha: float, sides: int) -> float:
    """The level that suits Gaussian errors. Under delay, a poor start would take long to mend."""
    mean_score = sides / math.sqrt(2 * math.pi)
    return max(-NormalDist().inv_cdf(max(alpha / sides, TINY)) / mean_score, LOWEST_LEVEL)
