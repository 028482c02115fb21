"""Strongly adaptive online conformal prediction.

The order of the arithmetic is that of the `online_conformal` package, because a gain that is only
a rounding error can give one expert all the weight, and so change every later radius. With a
fixed scale that is kept, to give the package's numbers. Otherwise such gains are ignored.
"""

import math

from ocp_stream._checks import LARGEST, check_count, check_positive
from ocp_stream._intrinsics import struct_at
from ocp_stream._jit import Floats, Struct, inlined, kernel
from ocp_stream._structs import float_count, float_struct
from ocp_stream.methods import _window
from ocp_stream.methods._score_method import ScoreMethod
from ocp_stream.methods._score_rule import ScoreRule, params_struct, state_struct

WINDOW, DOUBLINGS = 100, 12
_ROUNDING, _MOST_WINNINGS = 1e-12, 1e100
_PARAMS = params_struct("max_scale", "lifetime", "window_at")  # A `max_scale` of 0 is None.
# The memory holds the experts, oldest first, and then a window of scores unless the scale is given.
_STATE = state_struct("blend", "experts")
_EXPERT = float_struct("born", "prior", "radius", "squared_gradients", "gains", "winnings")
_EXPERT_SIZE = float_count(_EXPERT)


@inlined
def _radius(params: Struct, state: Struct, memory: Floats, issued: Struct) -> float:
    # Experts that have settled on a repeated score must not miss it by a rounding error.
    return state.blend if params.max_scale else state.blend * (1 + 4 * _ROUNDING)


@inlined
def _update(
    params: Struct, state: Struct, memory: Floats, issued: Struct, score: float, lag: float
) -> None:
    scale, highest, rounding = params.max_scale, math.inf, 0.0
    if not scale:
        window = memory[int(params.window_at) :]
        _window.add(window, state.learned - 1, score)
        top = _window.top(_window.ranked(window, state.learned))
        # Without a highest radius, old experts would stay far out when the steps become small.
        scale, highest, rounding = math.sqrt(3) * top, 2 * top, _ROUNDING * top
        score = min(score, 2 * highest)  # A glitch would round the differences of losses away.
    _renew(params, state, memory)
    level = 1 - params.alpha
    blend_loss = _pinball(level, score, _blend(state, memory, state.learned - 1))
    for i in range(int(state.experts)):
        expert = struct_at(memory, i * _EXPERT_SIZE, _EXPERT)
        saved = blend_loss - _pinball(level, score, expert.radius)
        if scale > 0 and abs(saved) > rounding:
            _settle(expert, saved / scale / max(level, 1 - level), state.learned - 1)
        gradient = -level if score > expert.radius else 1 - level
        if gradient and abs(score - expert.radius) > rounding:
            expert.squared_gradients += gradient * gradient
            rate = scale / math.sqrt(3) / math.sqrt(expert.squared_gradients)
            expert.radius = max(0.0, expert.radius - rate * gradient)
        expert.radius = min(expert.radius, highest)
    state.blend = _blend(state, memory, state.learned)


@inlined
def _renew(params: Struct, state: Struct, memory: Floats) -> None:
    """Drop the experts whose time is up, and add one that starts from the blend."""
    t, kept = state.learned, 0
    for i in range(int(state.experts)):
        born = int(struct_at(memory, i * _EXPERT_SIZE, _EXPERT).born)
        # `born & -born` is the largest power of two that divides it.
        if t - born <= params.lifetime * min(born & -born, 2**DOUBLINGS):
            for field in range(_EXPERT_SIZE):
                memory[kept * _EXPERT_SIZE + field] = memory[i * _EXPERT_SIZE + field]
            kept += 1
    new = struct_at(memory, kept * _EXPERT_SIZE, _EXPERT)
    new.born, new.radius = t, state.blend
    new.prior = 1 / (t * t * (1 + math.floor(math.log2(t))))
    new.squared_gradients = new.gains = new.winnings = 0.0
    state.experts = kept + 1


@kernel
def _blend(state: Struct, memory: Floats, seen: float) -> float:
    """The experts' radii, weighted by prior times bet; by the prior alone if none of them bets."""
    priors = weights = blend = 0.0
    end = int(state.experts) * _EXPERT_SIZE
    for at in range(0, end, _EXPERT_SIZE):
        priors += struct_at(memory, at, _EXPERT).prior
    for at in range(0, end, _EXPERT_SIZE):
        expert = struct_at(memory, at, _EXPERT)
        weights += expert.prior / priors * max(0.0, _bet(expert, seen))
    for at in range(0, end, _EXPERT_SIZE):
        expert = struct_at(memory, at, _EXPERT)
        share = expert.prior / priors
        if weights > 0:
            share = share * max(0.0, _bet(expert, seen)) / weights
        blend += share * expert.radius
    return blend


@inlined
def _bet(expert: Struct, seen: float) -> float:
    """What the expert stakes on beating the blend, once the series has `seen` scores."""
    age = seen - expert.born + 1
    return expert.gains / age * (1 + expert.winnings) if age else 0.0


@inlined
def _settle(expert: Struct, gain: float, seen: float) -> None:
    bet = _bet(expert, seen)
    gain = min(max(gain, -1.0 if bet > 0 else 0.0), 1.0)
    expert.gains += gain
    expert.winnings = min(expert.winnings + gain * bet, _MOST_WINNINGS)


@inlined
def _pinball(level: float, score: float, radius: float) -> float:
    return max(level * (score - radius), (1 - level) * (radius - score))


_RULE = ScoreRule(_radius, _update, _PARAMS, _STATE)


class SAOCP(ScoreMethod, name="saocp", rule=_RULE):
    """Starts a copy of `SFOGD` at every score, and blends the copies that have lately done well.

    The paper needs a bound on the scores. By default that is read from the last 100 of them, as
    their largest times the root of 3, where the largest counts for at most twice the next one.
    No radius then exceeds twice that largest score. To bound the state, no copy lives for more
    than 4,096 times `lifetime`. The paper's bounds are not proved for these changes.

    A late score is judged against each copy's present radius, so delay can lower the coverage.

    Parameters
    ----------
    alpha
        The share of outcomes that may be missed.
    max_scale
        A fixed bound on the scores. With it and `lifetime=8`, the radii are those that the
        `online_conformal` package gives for that bound, for the first 40,000 scores.
    lifetime
        A copy lives for this many scores, times the largest power of two that divides its number.
        Shorter lives take less time and state, but cover too little, above all on a single side.

    Examples
    --------
    >>> SAOCP(alpha=0.1).update_many([1.0, 3.0, 2.0, 2.0]).round(3)
    array([0.   , 1.   , 2.479, 2.179])

    References
    ----------
    Bhatnagar, Wang, Xiong, Bai (2023). Improved Online Conformal Prediction via Strongly
    Adaptive Online Learning.
    """

    def __init__(
        self, alpha: float = 0.05, max_scale: float | None = None, lifetime: int = 32
    ) -> None:
        self.max_scale = None if max_scale is None else check_positive("max_scale", max_scale)
        if self.max_scale and self.max_scale > LARGEST:
            raise ValueError(f"max_scale can be at most {LARGEST:g}, not {max_scale!r}")
        self.lifetime = check_count("lifetime", lifetime, most=1000)
        # Those of one power of two are born twice that far apart. The last power has two such sets.
        window_at = (DOUBLINGS + 2) * (self.lifetime // 2 + 1) * _EXPERT_SIZE
        super().__init__(
            alpha,
            {"max_scale": self.max_scale or 0, "lifetime": self.lifetime, "window_at": window_at},
            memory=window_at + (0 if self.max_scale else _window.memory_for(WINDOW)),
        )
