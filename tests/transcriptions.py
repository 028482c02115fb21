"""Each method in plain Python, written from its published description. They yield radii."""

import math
from fractions import Fraction
from statistics import NormalDist


def up(scores, alpha):
    wealth, misses = 1.0, 0
    for t, score in enumerate(scores, 1):
        lam = (misses + 0.5) / t
        radius = max(0.0, wealth * (lam - alpha) / (alpha * (1 - alpha)))
        yield radius
        if score > radius:
            misses, wealth = misses + 1, wealth * lam / alpha
        else:
            wealth *= (1 - lam) / (1 - alpha)


def gradient(radius, score, alpha):
    return (radius >= score) - (1 - alpha)


def kt(scores, alpha):
    wealth, beta, radius = 1.0, 0.0, 0.0
    for t, score in enumerate(scores, 1):
        yield radius
        g = gradient(radius, score, alpha)
        wealth -= g * radius
        beta = t / (t + 1) * beta - g / (t + 1)
        radius = beta * wealth


def osd(scores, alpha, lr=1.0):
    radius = 0.0
    for score in scores:
        yield radius
        radius -= lr * gradient(radius, score, alpha)


def sf_ogd(scores, alpha, lr=1.0):
    radius = squares = 0.0
    for score in scores:
        yield radius
        g = gradient(radius, score, alpha)
        squares += g * g
        radius -= lr * g / math.sqrt(squares + 1e-6)


def quantile(past, level):
    if level >= 1:
        return 0.0
    if level <= 0 or not past:
        return math.inf
    return sorted(past)[math.ceil((1 - level) * len(past)) - 1]


def aci(scores, alpha, gamma=0.005, window=500):
    level = alpha
    for t, score in enumerate(scores):
        radius = quantile(scores[max(0, t - window) : t], level)
        yield radius
        level += gamma * (alpha - (score > radius))


def dtaci(scores, alpha, window=500):
    gammas = [0.001 * 2**k for k in range(8)]
    levels, weights = [alpha] * 8, [1.0] * 8
    for t, score in enumerate(scores):
        past = scores[max(0, t - window) : t]
        yield quantile(
            past, sum(w * a for w, a in zip(weights, levels, strict=True)) / sum(weights)
        )
        beta = sum(old >= score for old in past) / len(past) if past else 1.0
        losses = [(alpha if beta >= a else alpha - 1) * (beta - a) for a in levels]
        weights = [w * math.exp(-math.e * loss) for w, loss in zip(weights, losses, strict=True)]
        weights = [0.999 * w + sum(weights) * 0.001 / 8 for w in weights]
        levels = [
            a + gamma * (alpha - (score > quantile(past, a)))
            for a, gamma in zip(levels, gammas, strict=True)
        ]


def pi(scores, alpha, lr=0.1, window=100, k_i=1.0, c_sat=1.0):
    state = term = excess = 0.0
    for t, score in enumerate(scores, 1):
        yield state + term
        error, past = (score > state + term) - alpha, scores[max(0, t - 1 - window) : t - 1]
        state += lr * (max(past) - min(past) if past else 1) * error
        excess += error
        angle = excess * math.log(t) / (c_sat * t)
        if k_i:
            term = k_i * math.tan(angle) if abs(angle) < math.pi / 2 else angle * math.inf


def p(scores, alpha, lr=0.1, window=100):
    return pi(scores, alpha, lr, window, k_i=0)


def trivial(scores, alpha):
    share = 1 - Fraction(str(alpha))
    for i, _ in enumerate(scores):
        yield math.inf if math.floor((i + 1) * share) > math.floor(i * share) else 0.0


def adaptive_up(scores, alpha):
    """From docs/adaptive-up.md, for positive scores in which no season is found."""
    rates, scales, shares = [1, 1 / 4, 1 / 32, 1 / 512], [0.0] * 4, [0.25] * 4
    level, typical, top = NormalDist().inv_cdf(1 - alpha / 2) * math.sqrt(math.pi / 2), 0.0, 0.0
    wealth, steps, misses = 1e-6, 0, 0

    def grow(x):
        return (1 + x / 8 + x * x / 128) ** 8

    for n, score in enumerate(scores):
        blend = sum(share * scale for share, scale in zip(shares, scales, strict=True))
        base, lam = level * max(blend, typical / 1000), (misses + 0.5) / (steps + 1)
        bet = wealth * max(0, lam - alpha) / (alpha * (1 - alpha)) if steps else 0
        radius = min(base * (1 + bet), 2 * top)
        yield radius
        if n:
            if score <= 2 * top:
                wealth *= lam / alpha if score > radius else (1 - lam) / (1 - alpha)
                steps, misses = steps + 1, misses + (score > radius)
                if misses <= alpha * steps:
                    wealth, steps, misses = 1e-6, 0, 0
            push = max(0.03, n**-0.5) * ((score > base) - alpha)
            level, largest = max(level * grow(push), 0.25), max(*scales, typical)
            shares = [
                share * grow(8 * push * (scale - blend) / largest)
                for share, scale in zip(shares, scales, strict=True)
            ]
            shares = [share / sum(shares) * (1 - 1e-4) + 1e-4 / 4 for share in shares]
        top, capped = max(top, score), min(score, 20 * max(radius, typical)) if n else score
        typical += (capped - typical) * max(1 / 512, 1 / (n + 1))
        scales = [
            s + (capped - s) * max(r, 1 / (n + 1)) for s, r in zip(scales, rates, strict=True)
        ]


def pretrained_up(scores, alpha, reach):
    """On scores alone, with a network that always answers `reach` units."""
    averages, rates = [0.0] * 3, (1 / 4, 1 / 32, 1 / 512)
    unit = top = smallest = 0.0
    log_stretch, wealth, misses, steps = 0.06, 1e-6, 0, 0
    for n, score in enumerate(scores, 1):
        fraction = log_stretch % 1
        stretch = 2 ** (log_stretch // 1) * (1 + fraction - 0.345 * fraction * (1 - fraction))
        base, share = reach * unit * stretch, (misses + 0.5) / (steps + 1)
        bet = wealth * max(0, share - alpha) / (alpha * (1 - alpha)) if steps else 0
        radius = max(base, min(base + bet * max(base, smallest), 2 * top))
        yield radius
        missed = score > radius
        if unit:
            log_stretch = min(max(log_stretch + 0.03 / math.log(2) * (missed - alpha), -2), 20)
        if 0 < 2 * top >= score:
            wealth *= share / alpha if missed else (1 - share) / (1 - alpha)
            misses, steps = misses + missed, steps + 1
            if misses <= alpha * steps:
                wealth, misses, steps = 1e-6, 0, 0
        top, smallest = max(top, score), min(smallest or score, score)
        averages = [a + (score - a) * max(r, 1 / n) for a, r in zip(averages, rates, strict=True)]
        unit = 0.1 * averages[0] + 0.8 * averages[1] + 0.1 * averages[2]
