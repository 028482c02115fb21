"""Takes back a wild error, once the errors after it show that nothing has changed.

Every error is learned at once, so a lasting change is followed without delay. One that dwarfs all
before it also opens a trial, which keeps the mean of the other errors. If more like it come, the
trial ends and leaves no trace. If not, it is pardoned: the summary is rebuilt from that mean.

Training sees only `summary.py`, so none of this changes the network's examples.
"""

import math

import numpy as np

from ocp_stream._jit import Floats, Struct, inlined, kernel
from ocp_stream.methods._pretrained import errors, summary, values
from ocp_stream.methods._pretrained.errors import MEDIUM
from ocp_stream.methods._units import error_in_units

# An error opens a trial at so many times the largest so far, and so many times the expected one.
_RECORD, _UNEXPECTED = 4.0, 8.0
# These are multiples of the mean of the other errors.
_WILD, _WILD_IF_GROWN, _BEYOND_PEAK, _ABSURD, _BEYOND_DOUBT = 25.0, 38.0, 200.0, 1e3, 1e5
_ALIKE, _MOST_ALIKE = 6.0, 3  # An error is like the wild one within this factor.
# In outcomes: the calm ones that a pardon needs, after a wild error and after an old one.
_CALM, _LONG_CALM, _FEWEST_OTHERS, _YOUNG, _GROWN, _LONGEST = 3, 32, 6, 16, 32, 255
# Errors that are wild this often are part of the series. A pardon is recent for the longest count.
_MOST_PARDONS = 3
_UNTRIED, _TRIED, _PARDONED = range(3)  # Each recent pardon adds 1 to the last.
_DOUBTED_NEGATIVE = 2  # In `had_negative`, to which a value that is believed adds the bit 1.
_MOSTLY, _LEAST_DENSITY, _STALE_UNIT = 0.6, 1 / 32, 1.5
_SURPRISE_CODES, _LEAST_SURPRISE = 128, 0.3
# Errors of these shares of the forecasts' size allow for peaks, if those are steady or vary widely.
_VOLATILE, _VOLATILE_IF_VARIED, _PEAK_AGE = 0.25, 0.04, 100
_FAR_FORECAST, _FAR_FIRST_FORECAST = 50.0, 1e4  # Times the largest outcome.


@inlined
def was_pardoned(known: Struct) -> bool:
    """Whether the largest error or the floor may ever have been taken back."""
    return known.trial.history >= _PARDONED


@inlined
def is_on_trial(known: Struct, size: float) -> bool:
    """Whether an error of this size needs `judge`. Few do."""
    top, trial = known.errors.top, known.trial
    return trial.calm or trial.since or size > _RECORD * top or 0 < size * _old_limit(trial) < top


@kernel
def judge(
    known: Struct, forecast: Struct, noted: Struct, y: float, lag: float, unit: float
) -> tuple[bool, bool]:
    """Weigh an error before it is learned. Returns whether it is doubted, and a pardon is due.

    Errors are multiplied by `unit` where they are compared with the series' values.
    """
    past, trial, size = known.errors, known.trial, abs(error_in_units(forecast, y))
    if not trial.calm and trial.since:
        _after_pardon(known, noted, lag)
    calm, density = _calm_of(known), _density(known)
    if size > _RECORD * past.top and size > _UNEXPECTED * _expected(known, forecast, y):
        # An earlier error that looks wild too stays in doubt.
        if not (trial.calm and trial.wild and past.top * density > _WILD * calm > 0):
            calm = _open(known)
        trial.history = max(trial.history, _TRIED)
    elif not trial.calm:
        if 0 < size * _old_limit(trial) < past.top:  # The largest error may be an old wild one.
            _open(known)
            _set_calm(known, size, past.top)
            known.values.had_negative = _DOUBTED_NEGATIVE * (known.values.had_negative > 0)
        return False, False
    elif not _is_alike(known, size, calm / density):
        is_repeat = y == known.values.last_y and known.values.count > 0
        return False, _weigh_calm(known, size, is_repeat, unit)
    elif not trial.wild:
        _close(known)
        return False, False
    trial.wild, trial.since = trial.wild + 1, 0
    _set_calm(known, calm, errors.next_top(past, size))
    if trial.wild > _MOST_ALIKE:
        _close(known)
    return trial.calm > 0, False


@inlined
def _old_limit(trial: Struct) -> float:
    """How far an old error must stand out. Earlier releases stored errors that were never tried."""
    return _ABSURD if trial.history == _UNTRIED else _BEYOND_DOUBT


@inlined
def _expected(known: Struct, forecast: Struct, y: float) -> float:
    """By the smaller of the outcome and the forecast, so that neither excuses its own error."""
    log_size = values.log_size(known.values, min(abs(y), abs(forecast.anchor)))
    return known.errors.unit * max(values.error_factor(known.values, log_size), 1.0)


@inlined
def _density(known: Struct) -> float:
    """Below 1 if few outcomes say anything about the size of errors, as in sparse demand."""
    share = 1 - max(known.errors.exact_share, known.values.share_at_low)
    return min(max(share / _MOSTLY, _LEAST_DENSITY), 1.0)


@inlined
def _calm_of(known: Struct) -> float:
    code = np.uint64(known.trial.calm)
    return np.uint64(code << np.uint64(46)).view(np.float64) * known.errors.top if code > 1 else 0.0


@inlined
def _set_calm(known: Struct, calm: float, top: float) -> None:
    """It is kept as a share of the largest error, in the leading bits of a float. 1 is for 0."""
    bits = np.float64(min(max(calm / top, 1e-307), 1.0)).view(np.uint64)
    known.trial.calm = (bits + np.uint64(1 << 45)) >> np.uint64(46) if calm else np.uint64(1)


@inlined
def _open(known: Struct) -> float:
    """Begin a trial, and return the mean size of the errors so far."""
    past, trial = known.errors, known.trial
    _close(known)
    share = past.surprises[MEDIUM] / past.sizes[MEDIUM] if past.unit else 1.0
    trial.surprise = math.ceil(min(share * _SURPRISE_CODES, 255))
    return past.unit * past.sizes[MEDIUM]


@inlined
def _close(known: Struct) -> None:
    known.trial.calm = known.trial.wild = 0
    known.trial.since = (
        known.trial.history > _PARDONED
    )  # It goes on counting while pardons are recent.
    known.values.had_negative = known.values.had_negative > 0


@inlined
def _is_alike(known: Struct, size: float, usual: float) -> bool:
    past, trial = known.errors, known.trial
    if not trial.wild:
        return size * _old_limit(trial) > _ALIKE * past.top
    others = max(past.nonzero - trial.wild, 0)  # The mean of a few can be small by chance.
    return size * _ALIKE > past.top or size > usual * (_WILD + _ABSURD / others**2) > 0


@inlined
def _weigh_calm(known: Struct, size: float, is_repeat: bool, unit: float) -> bool:
    """Count an error that is unlike the doubted one, and say whether a pardon is due."""
    past, trial, density = known.errors, known.trial, _density(known)
    if is_repeat and not trial.wild:  # A lull says nothing against the errors before it.
        return False
    trial.since = min(trial.since + 1, _LONGEST)
    others = past.age + 1 - trial.wild if trial.wild else trial.since + 1
    calm = _calm_of(known)
    calm += (size - calm) * max(1 / 32, 1 / others)
    _set_calm(known, calm, past.top)
    needed, limit = (
        (_CALM, _new_limit(known, calm, unit)) if trial.wild else (_LONG_CALM, _old_limit(trial))
    )
    # Without any other error, only the size of the values can show that this one was wild.
    usual = calm / density or abs(known.values.last_y) / unit * _ABSURD / limit
    is_wild = past.top > limit * usual > 0
    is_absurd = past.top > _ABSURD * usual > 0
    is_early = trial.since * density < needed or others < _FEWEST_OTHERS
    if (trial.since < needed if is_absurd else is_early) or not (calm or is_wild):
        return False
    if not is_wild:
        _close(known)
    # The guarantee needs a true error to stand as the smallest, and the largest may have hidden it.
    return is_wild and (size > 0 or not calm or errors.smallest_of(past) < _WILD * usual)


@inlined
def _new_limit(known: Struct, calm: float, unit: float) -> float:
    """How far a new error must stand out. It does more harm to a young series."""
    if known.trial.history >= _PARDONED + _MOST_PARDONS:
        return math.inf
    if _may_be_peak(known, calm * unit, known.errors.top * unit):
        return _BEYOND_PEAK
    return _WILD if known.errors.age < _GROWN else _WILD_IF_GROWN


@inlined
def _may_be_peak(known: Struct, calm: float, top: float) -> bool:
    """Demand that is hard to forecast has true peaks of a hundred times its usual error.

    An older series would have had one before.
    """
    seen = known.values
    is_above = seen.high - seen.last_forecast > top / 2
    is_promotion = is_above and not seen.had_negative and calm > _VOLATILE * seen.size > 0
    in_proportion = calm > _VOLATILE_IF_VARIED * seen.size or top < seen.size / 2
    is_varied = seen.log_size_square > 1 and in_proportion
    return (is_promotion or is_varied) and known.errors.age < _PEAK_AGE


@inlined
def _after_pardon(known: Struct, noted: Struct, lag: float) -> None:
    trial = known.trial
    if lag >= trial.since and noted.unit > _STALE_UNIT * known.errors.unit:
        # The forecast went out during the trial, with guesses that came from the wild error.
        noted.guesses[1] = noted.guesses[2] = noted.surprise = 0
    trial.since = trial.since + 1 if trial.since < _LONGEST else 0
    if not trial.since and trial.history > _PARDONED:
        trial.history -= 1
        trial.since = trial.history > _PARDONED


@kernel
def pardon(
    setup: Struct, known: Struct, memory: Floats, forecast: Struct, noted: Struct, y: float
) -> bool:
    """Rebuild the summary from the other errors. Returns whether the wild one was old."""
    past, seen, trial = known.errors, known.values, known.trial
    calm, size, is_old = _calm_of(known), abs(error_in_units(forecast, y)), not trial.wild
    is_spoilt, density = past.age <= _YOUNG or (is_old and past.unit > 4 * calm), _density(known)
    summary.forget(setup, known, memory, forecast.step - trial.since, trial.wild, is_spoilt)
    seen.had_negative &= 1
    if seen.count:
        top, usual = past.top * forecast.unit, calm / density * forecast.unit
        values.forget(seen, forecast.anchor, y, top, usual, trial.since, is_spoilt)
    # The regressions have lost the last errors, so even a very regular series will surprise them.
    surprise = max(trial.surprise / _SURPRISE_CODES, _LEAST_SURPRISE)
    errors.rebuild(past, calm, surprise, density, trial.since, trial.wild == 1, size)
    noted.guesses[1] = noted.guesses[2] = noted.surprise = 0
    trial.history = min(max(trial.history, _PARDONED) + 1, _PARDONED + _MOST_PARDONS)
    _close(known)
    return is_old


@inlined
def learn(
    setup: Struct,
    known: Struct,
    memory: Floats,
    forecast: Struct,
    noted: Struct,
    y: float,
    lag: float,
    is_doubted: bool,
) -> None:
    """`summary.learn`, less what shows at once to be wild: a forecast far from every outcome."""
    seen, anchor = known.values, forecast.anchor
    had_negative, low, high, is_first = seen.had_negative, seen.low, seen.high, not seen.count
    kept = seen.size, seen.last_forecast, seen.recent_log_size, seen.log_size_square, seen.power
    times = _FAR_FORECAST if seen.count >= _CALM else _FAR_FIRST_FORECAST
    far = times * max(abs(low), abs(high), abs(seen.last_y), seen.size)
    is_astray = abs(anchor) > max(far, times * abs(y)) > 0
    is_marker = y == anchor and abs(y) > far > 0  # It stands for both values.
    if is_doubted and known.errors.nonzero >= _FEWEST_OTHERS:
        beyond = max(min(low, y) - anchor, anchor - max(high, y))
        is_astray |= beyond > _WILD * known.errors.unit * forecast.unit
    summary.learn(setup, known, memory, forecast, noted, y, lag)
    if is_doubted:
        seen.had_negative = had_negative or _DOUBTED_NEGATIVE * seen.had_negative
    if not ((is_astray or is_marker) and seen.count):
        return
    seen.size, seen.last_forecast, seen.recent_log_size, seen.log_size_square, seen.power = kept
    if is_first:
        seen.size, seen.last_forecast = abs(y), y
    if is_marker:
        seen.had_negative, seen.low, seen.high = had_negative, low, high
    else:
        seen.had_negative = had_negative | (y < 0)
