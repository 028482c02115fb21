"""Each method in plain Python, written from its published description. They yield radii."""

import math
from fractions import Fraction
from statistics import NormalDist, linear_regression
from types import SimpleNamespace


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


def top(past):
    second, first = sorted([0.0, 0.0, *past])[-2:]
    return min(first, 2 * second) if second else first


def saocp(scores, alpha, lifetime=32):
    """With the scale read from the last 100 scores."""
    experts = {}

    def bet(expert):
        return expert.gains / expert.age * (1 + expert.winnings) if expert.age else 0.0

    def blend():
        priors = {i: 1 / (i * i * i.bit_length()) for i in experts}
        weights = {i: priors[i] * max(0, bet(experts[i])) for i in experts}
        weights = weights if any(weights.values()) else priors
        return sum(w * experts[i].radius for i, w in weights.items()) / (sum(weights.values()) or 1)

    def loss(radius, score):
        return gradient(radius, score, alpha) * (radius - score)

    for t, score in enumerate(scores, 1):
        yield (radius := blend())
        largest = top(scores[max(0, t - 100) : t])
        experts = {i: e for i, e in experts.items() if e.age <= lifetime * math.gcd(i, 2**12)}
        experts[t] = SimpleNamespace(radius=radius, age=0, gains=0.0, winnings=0.0, squares=0.0)
        blend_loss = loss(blend(), score)
        for expert in experts.values():
            saved, stake = blend_loss - loss(expert.radius, score), bet(expert)
            if abs(saved) > 1e-12 * largest:
                gain = saved / (math.sqrt(3) * largest * max(alpha, 1 - alpha))
                gain = min(max(gain, -1 if stake > 0 else 0), 1)
                expert.gains, expert.winnings = expert.gains + gain, expert.winnings + gain * stake
            if abs(score - expert.radius) > 1e-12 * largest:
                g = gradient(expert.radius, score, alpha)
                expert.squares += g * g
                expert.radius -= largest * g / math.sqrt(expert.squares)
            expert.radius, expert.age = min(max(expert.radius, 0), 2 * largest), expert.age + 1


def agaci(scores, alpha, window=500):
    """For scores that never repeat. The aggregation is that of the R package opera."""
    gammas = [0, 5e-6, 5e-5, *(k * 10**e for e in (-4, -3, -2) for k in range(1, 10))]
    experts = [aci(scores, alpha, gamma, window) for gamma in gammas]
    totals, squares, largest, rates = ([0.0] * 30 for _ in range(4))
    for t, (score, *radii) in enumerate(zip(scores, *experts, strict=True)):
        cap = 1.25 * top(scores[max(0, t - window) : t])
        weights = [math.exp(rate * total) for rate, total in zip(rates, totals, strict=True)]
        radius = sum(w * min(r, cap) for w, r in zip(weights, radii, strict=True)) / sum(weights)
        yield radius
        for k in range(30 if cap else 0):
            regret = gradient(radius, score, alpha) * (radius - min(radii[k], cap)) / cap
            squares[k], largest[k] = squares[k] + regret**2, max(largest[k], abs(regret))
            rates[k] = 1e6
            if largest[k]:
                rates[k] = min(1e6, 1 / (2 * largest[k]), math.sqrt(math.log(30) / squares[k]))
            totals[k] += regret - rates[k] * regret**2


def splitmix64():
    state = 0
    while True:
        z = state = (state + 0x9E3779B97F4A7C15) % 2**64
        z = (z ^ z >> 30) * 0xBF58476D1CE4E5B9 % 2**64
        z = (z ^ z >> 27) * 0x94D049BB133111EB % 2**64
        yield ((z ^ z >> 31) >> 11) / 2**53


def mvp(scores, alpha, buckets=40, window=100):
    v = [0.0] * buckets
    for t, (score, draw) in enumerate(zip(scores, splitmix64(), strict=False)):
        past, middle = sorted(scores[max(0, t - window) : t]), buckets // 2
        unit = min([*past, math.inf][math.ceil((1 - alpha) * (len(past) + 1)) - 1], top(past))
        edges = range(middle, 0, -1) if v[middle] > 0 else range(middle, buckets)
        if i := next((i for i in edges if v[i - 1] * v[i] <= 0), None):
            chance = abs(v[i]) / (abs(v[i]) + abs(v[i - 1])) if v[i] or v[i - 1] else 1
            q = (i if draw <= chance else i + 0.001) / buckets
        else:
            q = 0 if v[middle] > 0 else 1 - 0.999 / buckets
        radius = unit * q / (1 - q)
        yield radius
        if unit:
            v[max(math.ceil(q * buckets - 1e-6) - 1, 0)] += alpha - (score > radius)


def theta(past):
    n, fits = len(past), []
    slope = linear_regression(range(n), past).slope if n > 1 else 0
    for rate in (0.05, 0.1, 0.2, 0.4, 0.8):
        level, squares = past[0], 0.0
        for score in past:
            level, squares = rate * score + (1 - rate) * level, squares + (score - level) ** 2
        fits.append((squares, level + slope / 2 * (1 - (1 - rate) ** n) / rate))
    least = min(squares for squares, _ in fits)
    return max(0, next(forecast for squares, forecast in fits if squares <= least * (1 + 1e-12)))


def pid(scores, alpha, lr=0.1, window=100, c_sat=5.0):
    """For positive scores."""
    radius = offset = excess = 0.0
    for t, score in enumerate(scores, 1):
        yield radius
        error, past = (score > radius) - alpha, scores[max(0, t - window) : t]
        unit, excess = top(past), excess + error
        offset = min(max(offset + lr * unit * error, -unit), unit)
        angle = excess * math.log(t) / (c_sat * t)
        term = unit * math.tan(angle) if abs(angle) < math.pi / 2 else angle * math.inf
        radius = theta([min(old, unit) for old in past]) + offset + term


def trivial(scores, alpha):
    share = 1 - Fraction(str(alpha))
    for i, _ in enumerate(scores):
        yield math.inf if math.floor((i + 1) * share) > math.floor(i * share) else 0.0


def adaptive_up(scores, alpha):
    """From docs/proofs.md, for positive scores in which no season is found."""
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
        yield radius if n > 1 else math.inf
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
