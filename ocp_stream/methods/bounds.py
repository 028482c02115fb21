"""What is guaranteed after `steps` events, on any stream at all.

The miscoverage bounds limit `abs(miss rate - alpha)`. They assume that each score is learned
before the next radius is issued, and that the score at step t is at most `max_score * t**growth`.
For `UPOCP` the scores must also be above 0: an exact zero can be covered by a radius that was
clipped at 0, which only ever raises the coverage.
"""

import math

from ocp_stream._checks import check_alpha, check_count, check_positive
from ocp_stream.methods import _adaptive_up, _bettor, _groups

__all__ = [
    "adaptive_up_undercoverage",
    "group_undercoverage",
    "kt_miscoverage",
    "osd_miscoverage",
    "pretrained_up_undercoverage",
    "up_miscoverage",
    "up_regret",
]


def up_miscoverage(steps: int, alpha: float, max_score: float, growth: float = 0.0) -> float:
    """The paper's coverage bound for UP-OCP.

    Examples
    --------
    >>> round(up_miscoverage(10_000, alpha=0.05, max_score=100), 4)
    0.0153
    """
    _check(steps, alpha, max_score, growth)
    winnings = (1 - alpha) * max_score * (steps + 1) ** (growth + 1) / (growth + 1)
    return _excess_misses(steps, alpha, math.log1p(winnings) + _portfolio_regret(steps)) / steps


def kt_miscoverage(steps: int, alpha: float, max_score: float, growth: float = 0.0) -> float:
    """The paper's coverage bound for the KT bettor.

    Examples
    --------
    >>> round(kt_miscoverage(10_000, alpha=0.05, max_score=100), 4)
    0.0632
    """
    _check(steps, alpha, max_score, growth)
    winnings = (1 - alpha) * max_score * steps ** (growth + 1) / (growth + 1)
    return math.sqrt(2 * math.log(math.sqrt(24 * steps) * (1 + winnings)) / steps)


def osd_miscoverage(steps: int, lr: float, max_score: float, growth: float = 0.0) -> float:
    """The paper's coverage bound for online subgradient descent.

    Examples
    --------
    >>> osd_miscoverage(10_000, lr=1.0, max_score=100)
    0.0101
    """
    _check(steps, 0.5, max_score, growth)
    return (max_score * steps**growth / check_positive("lr", lr) + 1) / steps


def up_regret(steps: int, alpha: float, radius: float) -> float:
    """How much more pinball loss UP-OCP can suffer in all than the fixed `radius` does.

    This is the paper's regret theorem plus the starting wealth of 1, which the bettor can lose
    and the theorem leaves out: without it the bound fails for a radius near 0.

    Examples
    --------
    >>> round(up_regret(10_000, alpha=0.05, radius=2.0))
    1031
    """
    _check(steps, alpha, 1.0, 0.0)
    u = check_positive("radius", radius, or_zero=True)
    if u == 0:
        return 1.0
    log_term = math.log(4 * (1 - alpha)) + 1.5 / alpha * math.log(steps + 1) + 2 * math.log(u)
    log_term = max(log_term, 0) + math.log1p(math.exp(-abs(log_term)))
    return 1 + max(
        u * math.sqrt(2 * steps * alpha * (1 - alpha) * log_term),
        4 / 3 * u * (math.log(3 * u * math.sqrt(steps + 1)) - 1),
    )


def adaptive_up_undercoverage(
    steps: int, alpha: float, score_ratio: float, delay: int = 0
) -> float:
    """How far above alpha the miss rate of `AdaptiveUP` can be; see docs/proofs.md.

    `score_ratio` is the largest score over the smallest one that is not 0. `delay` is the most
    outcomes that are learned between a forecast and its own outcome. Nothing bounds the other
    direction, since ties can force the coverage above its target.

    Examples
    --------
    >>> round(adaptive_up_undercoverage(10_000, alpha=0.05, score_ratio=1e6), 4)
    0.0289
    """
    lowest_base = _adaptive_up.LOWEST_LEVEL * _adaptive_up.LOWEST_SCALE
    unforeseen = 2 + _doublings(score_ratio)
    return _bettor_undercoverage(steps, alpha, score_ratio, delay, lowest_base, unforeseen)


def pretrained_up_undercoverage(
    steps: int, alpha: float, score_ratio: float, delay: int = 0
) -> float:
    """The same for `PretrainedUP`, whatever its weights are; see docs/proofs.md.

    With asymmetric sides, it is twice the bound at half of alpha.

    Examples
    --------
    >>> round(pretrained_up_undercoverage(10_000, alpha=0.05, score_ratio=1e6), 4)
    0.0287
    """
    unforeseen = 5 + 2 * _doublings(score_ratio)
    return _bettor_undercoverage(steps, alpha, score_ratio, delay, 0.5, unforeseen)


def group_undercoverage(steps: int, score_ratio: float, delay: int = 0) -> float:
    """How far above alpha the miss rate can be within a group that has had `steps` outcomes.

    It holds for any method and alpha; see docs/proofs.md. `score_ratio` and `delay` are those of
    the whole series.

    Examples
    --------
    >>> round(group_undercoverage(10_000, score_ratio=1e6), 4)
    0.0279
    """
    check_count("steps", steps, most=1e18)
    _doublings(score_ratio)
    overlap = 1 + check_count("delay", delay, least=0)
    return (math.sqrt(overlap) * math.log1p(score_ratio) / _groups.LEAST_RATE + 3 * overlap) / steps


def _bettor_undercoverage(
    steps: int, alpha: float, score_ratio: float, delay: int, lowest_base: float, unforeseen: float
) -> float:
    """A bet of 1 reaches at least `lowest_base` times the smallest score.

    No bet covers `unforeseen` outcomes, for each forecast that can be pending at once.
    """
    _check(steps, alpha, 1.0, 0.0)
    overlap = 1 + check_count("delay", delay, least=0)
    # A bet this large covers every score that does not double the record.
    safe_bet = score_ratio / lowest_base
    log_wealth = overlap * math.log(safe_bet * (steps + 1) / (2 * _bettor.FIRST_WEALTH))
    while_betting = _excess_misses(steps, alpha, log_wealth + _portfolio_regret(steps))
    return (while_betting + overlap * unforeseen) / steps


def _doublings(score_ratio: float) -> float:
    if not check_positive("score_ratio", score_ratio) >= 1:
        raise ValueError(f"score_ratio must be 1 or more, not {score_ratio!r}")
    return math.log2(score_ratio)


def _portfolio_regret(steps: int) -> float:
    return math.log(math.pi * (steps + 1)) / 2


def _excess_misses(steps: int, alpha: float, divergence: float) -> float:
    """The most that misses can be off target when `steps * KL(miss rate, alpha) <= divergence`."""
    return divergence + math.sqrt(2 * alpha * (1 - alpha) * steps * divergence)


def _check(steps: int, alpha: float, max_score: float, growth: float) -> None:
    check_count("steps", steps, most=1e18)
    check_alpha(alpha)
    check_positive("max_score", max_score)
    check_positive("growth", growth, or_zero=True)
